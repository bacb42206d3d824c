"""The code of a classical Runge–Kutta step for a block, along the drift or along a noise.

A path that fails the guard's test is left where it was, and flagged. A short vector field is
written out four times, so that a path stays in registers for the whole step. A long one is written
once and called four times, which compiles in under half the time.
"""

from collections.abc import Callable

import numpy as np

from epilab._kernels.compiler import lanes, select
from epilab._kernels.intrinsics import TINY, maximum
from epilab._kernels.pieces import function
from epilab._kernels.random import LANES
from epilab._kernels.sde.guard import TOLERANCE
from epilab._kernels.sde.splitting import FLOW_PARTS
from epilab._kernels.sde.stage import STAGE, Stage, lanes_moved
from epilab.models.terms import Vector

_SHORT_FIELD = 80  # operations for each path. Beyond that the registers overflow anyway

_LOOPED = """\
lengths, point, k = empty({lanes}), empty({rows} * {lanes}), empty((4, {states} * {lanes}))
live = {live}
for i in lanes(live):
    lengths[i] = {length}
for turn in range(4):
    reach = next_point(turn, live, x, lengths, k, point)
    {field}({time}, t + 0.5 * h, point, c, k[turn], {lanes}, live)
return finish(live, x, lengths, k, {tested}, {rows})"""


def guarded_stage(
    fresh: Callable[..., Stage], number: int, field: Vector, noise: int | None, live_only: bool
) -> str:
    """The source of a stage along `field`, which is the drift or else `noise`, and of the field."""
    s, name = fresh(at_points=True), f"field{number}"
    slopes = s.at(field, s.x, "t")
    if len(s.body) - s.equations.rows <= _SHORT_FIELD:
        stage = _written_out(fresh(), field, noise).source(f"stage{number}", live_only)
        return stage + s.field_source(name, slopes, vectorised=False)
    equations, drift = s.equations, noise is None
    lines = _LOOPED.format(
        lanes=LANES,
        live=lanes_moved(live_only),
        rows=equations.rows,
        states=len(field),
        tested=len(field) - equations.tallies,
        length="h" if drift else f"sqrt(h) * z[i + {LANES * (noise or 0)}] * {1 / FLOW_PARTS}",
        time="t + reach * h" if drift else "t + 0.5 * h",
        field=name,
    )
    stage = function(f"stage{number}", STAGE, lines.splitlines())
    return stage + s.field_source(name, slopes, vectorised=True)


def _written_out(s: Stage, field: Vector, noise: int | None) -> Stage:
    length = "h" if noise is None else s.line(f"{{}} * {1 / FLOW_PARTS}", s.increment(noise))
    first, last = ("t", s.line("t + h")) if noise is None else (None, None)
    half = s.line("0.5 * {}", length)
    k1 = s.at(field, s.x, first)
    k2 = s.at(field, s.each("{} + {} * {}", s.x, half, k1))
    k3 = s.at(field, s.each("{} + {} * {}", s.x, half, k2))
    k4 = s.at(field, s.each("{} + {} * {}", s.x, length, k3), last)
    new = s.each("stepped({}, {}, {}, {}, {}, {})", s.x, length, k1, k2, k3, k4)
    tests = s.each("bool(passes({}, {}, {}, {}, {}, {}, {}))", new, s.x, length, k1, k2, k3, k4)
    ok = s.fold("{} & {}", tests[: len(tests) - s.equations.tallies])
    return s.store(s.each("select({}, flushed({}), {})", ok, new, s.x), ok=ok)


# What that source calls. A block is a flat array there.


def stepped(x: float, h: float, k1: float, k2: float, k3: float, k4: float) -> float:
    return x + h * (1 / 6) * (k1 + k4 + 2.0 * (k2 + k3))


def passes(new: float, x: float, h: float, k1: float, k2: float, k3: float, k4: float) -> bool:
    """Whether the step from `x` is accurate and finite, and does not cross 0."""
    error = abs(h) * (1 / TOLERANCE) * (abs(k3 - k2) + abs(k1 - 2.0 * k3 + k4))
    size = maximum(maximum(abs(x), TINY / TOLERANCE), abs(new))
    return ((error <= size) | (x == 0.0)) & (size < 1e300) & ((new >= 0.0) | (x < 0.0))


def flushed(x: float) -> float:
    return select(abs(x) < TINY, 0.0, x)


def next_point(
    turn: int, live: int, x: np.ndarray, lengths: np.ndarray, k: np.ndarray, point: np.ndarray
) -> float:
    """Set `point` for the slope k[turn], and return how far through the step that is."""
    reach = (0.0, 0.5, 0.5, 1.0)[turn]
    if turn == 0:  # with the rows after the states, which hold still
        for i in lanes(len(point)):
            point[i] = x[i]
        return reach
    for row in range(0, k.shape[1], LANES):
        for i in lanes(live):
            point[row + i] = x[row + i] + reach * lengths[i] * k[turn - 1, row + i]
    return reach


def finish(
    live: int, x: np.ndarray, lengths: np.ndarray, k: np.ndarray, tested: int, rows: int
) -> int:
    """Take the step where the first `tested` states pass, and return how many paths do not."""
    flags, flagged = x[rows * LANES :], 0
    for i in lanes(live):
        flags[i] = 0.0
    for row in range(0, k.shape[1], LANES):
        for i in lanes(live):
            at = row + i
            given = x[at], lengths[i], k[0, at], k[1, at], k[2, at], k[3, at]
            k[0, at] = new = stepped(*given)
            flags[i] = select(passes(new, *given) | (row >= tested * LANES), flags[i], 1.0)
    for row in range(0, k.shape[1], LANES):
        for i in lanes(live):
            x[row + i] = select(flags[i] == 0.0, flushed(k[0, row + i]), x[row + i])
    for i in lanes(live):
        flagged += flags[i] != 0.0
    return flagged


CALLED = {f.__name__: f for f in (stepped, passes, flushed, next_point, finish)}
