"""The loop over steps, the same for every model: it calls the stages that `schemes` generated.

A block is an array x[row, lane]: a column for each of LANES paths, and a row for each state, then
one for each driver's coordinate, then one in which a stage flags the paths that it could not move.
"""

import math
from typing import NamedTuple

import numpy as np

from epilab._kernels.compiler import kernel, lanes
from epilab._kernels.intrinsics import call
from epilab._kernels.random import LANES, normals_from
from epilab._kernels.sde.guard import X, follow

# The kinds of stage. The guard redoes the flagged paths of the first two.
DRIFT, FLOW, DIRECT = range(3)
#: A flow is followed in this many parts, so that even a 3-sigma increment seldom needs the guard.
FLOW_PARTS = 3

#: When a path ceased to exist, and its largest state then. The time is negative if none did.
Failure = tuple[float, float]
SUCCESS = (-1.0, 0.0)


class Code(NamedTuple):
    """A compiled scheme, with the numbers of one model."""

    stages: np.ndarray  # the address of each
    fields: np.ndarray  # for a guarded stage, that of its vector field
    constants: np.ndarray  # their array `c`
    states: int
    kinds: np.ndarray  # of each stage
    noises: np.ndarray  # for a FLOW stage, the Brownian motion that it follows


class Steps(NamedTuple):
    """Consecutive steps. Step k runs from `nodes[k]` to `nodes[k + 1]`."""

    nodes: np.ndarray
    slots: np.ndarray  # for each step, the index under which its end is saved, or -1
    closed: np.ndarray  # for each step, whether its last half may not be fused with the next step
    clock: float  # the time that the drift has reached: `nodes[0]`, or half a step before
    before: int  # the number of steps that came before
    origin: float = 0.0  # added to all these times, so that a tiny step keeps its length


@kernel
def advance(
    code: Code, steps: Steps, x: np.ndarray, live: int, violations: np.ndarray, z: np.ndarray,
    stream: np.ndarray, out: np.ndarray, first: int, stop: np.ndarray, work: np.ndarray,
    failed: np.ndarray,
) -> Failure:  # fmt: skip
    """Move the first `live` paths of a block, by the normal variables z[step, noise, lane].

    If `stream` is not empty they are drawn from it, and `z` is room for one step.

    A step is Strang's (1968) splitting: half a step of the drift, a step of each noise, and half a
    step of the drift. The halves of neighbouring steps are taken as one, so unless the last step
    is closed, `x` is left half a drift step short.

    Saves go to out[row, first + lane, slot]. Setting stop[0] ends the run early. `work` is the
    guard's. A path that ceases to exist is marked in `failed`, and the run ends with that step.
    """
    nodes, slots, closed, clock, before, origin = steps
    kinds, rows = code.kinds, len(x) - 1
    copy, failure = np.empty(x.shape), SUCCESS
    split = int(kinds[0] == DRIFT)  # the textbook schemes have a single stage
    for k in range(len(slots)):
        if stop[0] or failure[0] >= 0:
            break
        begin, end = nodes[k], nodes[k + 1]
        middle = (begin + end) / 2
        saving = slots[k] >= 0 and len(out) > 0
        target, draws = x, normals_from(z, stream, k)[0]
        for turn in range(len(kinds) + int(split and (saving or closed[k]))):
            stage, t, h = 0, clock, middle - clock
            if turn == len(kinds):
                t, h = middle, end - middle
                if not closed[k]:  # finish on a copy, so that saving does not change the run
                    target = copy
                    copy_rows(copy, x[:rows])
            elif turn >= split:
                # Reversing the noises on odd steps keeps the order at 2 when they do not commute.
                stage = len(kinds) - 1 - turn + split if (before + k) % 2 else turn
                t, h = begin, end - begin
            for _ in range(FLOW_PARTS if kinds[stage] == FLOW else 1):
                now = origin + t
                if call(code.stages[stage], live, now, h, target, draws, code.constants):
                    found = _repair(
                        code, stage, now, h, target, live, violations, draws, work, failed
                    )
                    failure = found if failure[0] < 0 else failure
        clock = end if closed[k] else middle
        if saving:
            for row in range(rows):
                for i in range(live):
                    out[row, first + i, slots[k]] = target[row, i]
    return failure


def copy_rows(target: np.ndarray, source: np.ndarray) -> None:
    """The first rows of one block become the rows of another."""
    for row in range(len(source)):
        for i in lanes(LANES):
            target[row, i] = source[row, i]


def _repair(
    code: Code, stage: int, t: float, h: float, x: np.ndarray, live: int, violations: np.ndarray,
    z: np.ndarray, work: np.ndarray, failed: np.ndarray,
) -> Failure:  # fmt: skip
    """Hand each path that a stage flagged to the guard, and note any that has left the bounds."""
    rows, kind, failure = len(x) - 1, code.kinds[stage], SUCCESS
    field = (code.fields[stage], code.constants, t + h / 2)
    for i in range(live):
        if x[rows, i] == 0 or failed[i]:
            continue
        if kind != DIRECT:
            for row in range(rows):
                work[X, row] = x[row, i]
            start, pace, length = t, 1.0, h
            if kind == FLOW:
                increment = z[code.noises[stage], i] * math.sqrt(h)
                start, pace, length = t + h / 2, 0.0, increment / FLOW_PARTS
            reached = follow(field, work, start, pace, length)
            size = 0.0
            for row in range(code.states):
                x[row, i] = work[X, row]
                size = max(size, abs(work[X, row]))
            if reached >= 0:
                failed[i] = True
                failure = (start + pace * reached, size) if failure[0] < 0 else failure
                continue
        for row in range(code.states):
            if t + h < violations[0, i] and not 0 <= x[row, i] < np.inf:
                violations[0, i], violations[1, i] = t + h, row
    return failure
