"""Delay differential equations without noise: Runge–Kutta steps that keep their interpolants.

The steps are the pair of orders 5 and 4 of Dormand and Prince (1980), "A family of embedded
Runge-Kutta formulae". A lagged value is read from the quartic of the step that it falls in, as in
the code RETARD of Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I". A step
that is longer than a delay reads its own quartic, so it is repeated until that stops changing.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from epilab._kernels.codegen import NAMES, Program
from epilab._kernels.compiler import generated, kernel
from epilab._kernels.intrinsics import call
from epilab.models.program import SIDE, TIME
from epilab.models.terms import Vector

# Butcher's tableau. Its last row is the step itself, so the last slope is the next step's first.
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array([
    [0, 0, 0, 0, 0, 0],
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_QUARTIC = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip

_REPEATS = 8  # of a step longer than a delay. Each gains one order, and five are needed
_ROUNDING = 1e-14  # of the time: no step can be shorter, and no delay is known better

#: A row of the past is a step: its start, its length, and then for each state these many numbers.
BEGIN, LENGTH, HEAD, COEFFICIENTS = 0, 1, 2, 5
#: Why `follow` returned.
DONE, FULL, STALLED = range(3)

_TEMPLATE = """
def function(t: float, side: float, x: floats, c: floats, out: floats):
    {body}
    return 0
"""


@lru_cache(maxsize=256)
def compiled(expressions: Vector, variables: Vector, parameters: Vector) -> tuple[int, Vector]:
    """The address of code that sets out[i] to each expression, and the constants `c` it reads."""
    constants: dict[sympy.Expr, int] = {}
    code = Program(set(parameters), constants)
    names = {x: code.line(f"x[{i}]") for i, x in enumerate(variables)} | {TIME: "t", SIDE: "side"}
    stores = [f"out[{i}] = {name}" for i, name in enumerate(code.emit(expressions, names))]
    source = _TEMPLATE.format(body="\n    ".join([*code.head, *stores]))
    return generated(source, NAMES)["function"], tuple(constants)


class Problem(NamedTuple):
    """x' = field(t, x and then the lagged values), with x = history(t, start) before t = 0."""

    field: int
    field_constants: np.ndarray
    history: int  # gives the lagged values
    history_constants: np.ndarray
    start: np.ndarray
    rows: np.ndarray  # for each lagged value, its state
    delays: np.ndarray
    rtol: float
    atol: np.ndarray
    floors: np.ndarray  # the relative error of a state counts down to this fraction of its peak
    longest: float  # step


@kernel
def follow(
    problem: Problem, side: float, times: np.ndarray, out: np.ndarray, x: np.ndarray,
    peaks: np.ndarray, past: np.ndarray, clock: np.ndarray, cursor: np.ndarray,
) -> int:  # fmt: skip
    """Move x on to the last of `times`, and save it at each in out[time, state].

    `clock` holds the time and the next step's length, and `cursor` the numbers of rows filled in
    `past` and in `out`. `side` is the time for steps of t. It returns early if `past` is full.
    """
    n, end, shortest = len(x), times[-1], np.inf
    for m in range(len(problem.delays)):
        shortest = min(shortest, problem.delays[m])
    k, point = np.zeros((7, n)), np.empty(n + len(problem.rows))
    work, hints = np.empty(n + len(problem.rows)), np.zeros(len(problem.rows), dtype=np.int64)
    first = 0  # the first slope that is not known yet
    while clock[0] < end:
        t, count, h = clock[0], cursor[0], min(clock[1], problem.longest)
        if count == len(past):
            return FULL
        if shortest < h < _REPEATS / 2 * shortest:  # several short steps cost less than repeats
            h = shortest
        last = t + h >= end - _ROUNDING * end
        if not (last or h > _ROUNDING * t + 1e-300):
            return STALLED
        h = end - t if last else h
        past[count, BEGIN], past[count, LENGTH] = t, h
        error = _step(
            problem, side, past, count, h > shortest, first, x, peaks, k, point, work, hints
        )
        first = 1
        if error <= 1:
            clock[0], cursor[0] = end if last else t + h, count + 1
            for i in range(n):
                x[i], k[0, i], peaks[i] = point[i], k[6, i], max(peaks[i], abs(point[i]))
            _save(past, cursor, times, clock[0], out)
        # The usual control of the step: to 0.9 of what its error allows, by at most a factor of 5.
        factor = min(5.0, max(0.2, 0.9 * error**-0.2))
        clock[1] = max(clock[1], h * factor) if last and factor > 1 else h * factor
    return DONE


def _step(
    problem: Problem, side: float, past: np.ndarray, count: int, overlaps: bool, first: int,
    x: np.ndarray, peaks: np.ndarray, k: np.ndarray, point: np.ndarray, work: np.ndarray,
    hints: np.ndarray,
) -> float:  # fmt: skip
    """Try the step of row `count`, from x to `point`. Returns its error over the tolerance."""
    step, t, h = past[count], past[count, BEGIN], past[count, LENGTH]
    for i in range(HEAD, len(step)):
        step[i] = 0.0
    for i in range(len(x)):  # the first guess at its quartic is Euler's line
        step[HEAD + COEFFICIENTS * i] = x[i]
        step[HEAD + COEFFICIENTS * i + 1] = h * k[0, i]
    for _ in range(_REPEATS):
        for stage in range(first, 7):
            for i in range(len(x)):
                slope = 0.0
                for j in range(stage):
                    slope += _WEIGHTS[stage, j] * k[j, i]
                point[i] = x[i] + h * slope
            _recall(problem, past, count, t + _NODES[stage] * h, hints, work, point)
            _slope(problem, t + _NODES[stage] * h, side, point, work, k, stage)
        error, change = _interpolate(problem, step, k, x, point, peaks)
        if change <= 1 or not overlaps:
            return error
    return np.inf


def _save(
    past: np.ndarray, cursor: np.ndarray, times: np.ndarray, now: float, out: np.ndarray
) -> None:
    """Save the `times` that fall in the last step, which ended `now`."""
    while cursor[1] < len(times) and times[cursor[1]] <= now:
        for i in range(out.shape[1]):
            out[cursor[1], i] = _value(past, cursor[0] - 1, i, times[cursor[1]])
        cursor[1] += 1


def _slope(
    problem: Problem, t: float, side: float, point: np.ndarray, work: np.ndarray, k: np.ndarray,
    stage: int,
) -> None:  # fmt: skip
    """k[stage] becomes the field at `point`."""
    call(problem.field, t, side, point, problem.field_constants, k[stage])
    total = 0.0
    for i in range(k.shape[1]):
        total += k[stage, i]
    if total != total:  # a trial step may overshoot 0 under a root, which the solution never does
        for i in range(len(point)):
            work[i] = max(point[i], 0.0)
        call(problem.field, t, side, work, problem.field_constants, k[stage])


def _recall(
    problem: Problem, past: np.ndarray, count: int, t: float, hints: np.ndarray, work: np.ndarray,
    point: np.ndarray,
) -> None:  # fmt: skip
    """Put the lagged values at time `t` after the states in `point`. Row `count` is under way."""
    n, h = len(point) - len(hints), past[count, LENGTH]
    for m in range(len(hints)):
        time = t - problem.delays[m]
        # Where the past has a jump, the side that counts is the one towards this step's middle.
        nudge = min(4 * _ROUNDING * (t + problem.delays[m]), h / 4)
        inside = time + (nudge if t < past[count, BEGIN] + h / 2 else -nudge)
        if inside < 0:
            start, constants = problem.start, problem.history_constants
            call(problem.history, min(time, 0.0), inside, start, constants, work)
            point[n + m] = work[m]
            continue
        j = hints[m] or count
        while j > 0 and past[j, BEGIN] > inside:
            j -= 1
        while j < count and past[j + 1, BEGIN] <= inside:
            j += 1
        hints[m], point[n + m] = max(j, min(count, 1)), _value(past, j, problem.rows[m], time)


def _value(past: np.ndarray, j: int, state: int, time: float) -> float:
    """The quartic of step `j`."""
    u, at = (time - past[j, BEGIN]) / past[j, LENGTH], HEAD + COEFFICIENTS * state
    inner = past[j, at + 2] + u * (past[j, at + 3] + (1 - u) * past[j, at + 4])
    return past[j, at] + u * (past[j, at + 1] + (1 - u) * inner)


def _interpolate(
    problem: Problem, step: np.ndarray, k: np.ndarray, x: np.ndarray, new: np.ndarray,
    peaks: np.ndarray,
) -> tuple[float, float]:  # fmt: skip
    """Write the quartic from x to `new`. Returns its error and its change, over the tolerance."""
    h, worst, moved = step[LENGTH], 0.0, 0.0
    for i in range(len(x)):
        error = quartic = 0.0
        for j in range(7):
            error, quartic = error + _ERROR[j] * k[j, i], quartic + _QUARTIC[j] * k[j, i]
        if not abs(new[i]) + abs(h * error) < 1e300:
            return np.inf, 0.0
        size = max(abs(x[i]), abs(new[i]), problem.floors[i] * peaks[i])
        tolerance, at = problem.atol[i] + problem.rtol * size, HEAD + COEFFICIENTS * i
        rise = new[i] - x[i]
        worst = max(worst, abs(h * error) / tolerance)
        moved = max(moved, abs(rise - step[at + 1]) / tolerance)
        step[at + 1], step[at + 2] = rise, h * k[0, i] - rise
        step[at + 3], step[at + 4] = rise - h * k[6, i] - step[at + 2], h * quartic
    return worst, moved
