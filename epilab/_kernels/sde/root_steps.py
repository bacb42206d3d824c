"""The code of a step of noise under a root, such as `Demographic`."""

import math
from collections.abc import Sequence
from functools import lru_cache

import sympy

from epilab._kernels.intrinsics import maximum, minimum
from epilab._kernels.sde.stage import Stage
from epilab.models.calculus import along

_NEAR_WALL = 5.0  # standard deviations of ΔW. From further off, a step crosses once in 3 million
_TAIL = 3.0  # in units of √h + h/distance: the one-sided variable has under 1% of its mean beyond
_SQUARE_UP_TO = 1.5  # Andersen's switch: the square exists up to a variance of 2, the other from 1


def root_step(s: Stage, j: int, near: bool) -> Stage:
    """A step for noise such as √x dW, which can reach 0.

    Far from 0 it is the explicit scheme of weak order 2 in Kloeden and Platen (1992), "Numerical
    Solution of Stochastic Differential Equations". Near 0, ΔW gives way to a variable of the same
    mean and variance that cannot take a wall, which is a factor under a root, past 0. That does
    not vectorise, so unless `near`, such paths are only flagged.
    """
    equations = s.equations
    rows = [row for row, entry in enumerate(equations.columns[j]) if entry != 0]
    column, x = [_real(s, j, equations.columns[j][row]) for row in rows], [s.x[row] for row in rows]
    g, root, z = s.at(column, s.x), s.line("sqrt(h)"), s.normal(j)
    walls = equations.rough[j]
    speeds = along(walls, column, [equations.states[row] for row in rows])
    gaps = {
        wall: s.at([wall, speed], s.x)
        for wall, speed in zip(walls, speeds, strict=True)
        if speed != 0
    }
    if near:
        distances = [_distance(s, j, wall, *gap) for wall, gap in gaps.items()]
        dw, far = _bounded_increment(s, j, distances or ["1e300"])
    else:
        dw, margin = s.increment(j), s.line(f"{_NEAR_WALL} * {{}}", root)
        clear = [s.line("abs({}) >= abs({}) * {}", *pair, margin) for pair in gaps.values()]
        far = s.fold("{} & {}", [s.line(f"abs({{}}) < {_NEAR_WALL}", z), *clear])

    def among_all(values: Sequence[str]) -> list[str]:
        """`values` for the states that this noise moves. The others stay as they are."""
        moved = dict(zip(rows, values, strict=True))
        return [moved.get(row, name) for row, name in enumerate(s.x)]

    # x + g ΔW + [(g₊ + g₋ - 2g) ΔW + (g₊ - g₋)(ΔW² - h)/√h]/4, where g± = g(x ± g √h).
    up = s.at(column, among_all(s.each("{} + {} * {}", x, root, g)))
    down = s.at(column, among_all(s.each("{} - {} * {}", x, root, g)))
    square = s.line("({0} * {0} - h) * {1}", dw, s.line("1.0 / {}", root))
    extra = s.each("({0} + {1} - 2.0 * {2}) * {3} + ({0} - {1}) * {4}", up, down, g, dw, square)
    plain = s.each("{} + {} * {}", x, g, dw)
    new = s.each("{} + 0.25 * {}", plain, extra)
    if near:
        # ΔW stops at the wall, but the second-order term could still carry a state past it.
        safe = s.fold("{} & {}", [far, *s.each("(({} >= 0.0) | ({} < 0.0))", new, x)])
        new = s.each("select({}, {}, {})", safe, new, plain)
        new = s.each("select(abs({0}) < 1e-13 * {1}, 0.0, {0})", new, x)  # 0, but for rounding
        return s.store(among_all(new), ok=s.in_bounds(new))
    ok = s.line("{} & {}", far, s.in_bounds(new))
    return s.store(among_all(s.each("select({}, {}, {})", ok, new, x)), ok=ok)


def _real(s: Stage, j: int, g: sympy.Expr) -> sympy.Expr:
    """An entry of noise `j`, with a root of a negative number taken as 0."""
    counts = j in s.equations.counts  # a rate without a state in it may go negative too
    return g.replace(
        lambda node: (
            s.equations.is_root(node) or (counts and node.is_Pow and node.exp == sympy.S.Half)
        ),
        _from_zero,
    )


@lru_cache(maxsize=4_096)  # each noise asks for those of its neighbours, and sympy's Max is slow
def _from_zero(root: sympy.Pow) -> sympy.Expr:
    return sympy.Max(root.base, 0) ** root.exp


def _distance(s: Stage, j: int, wall: sympy.Expr, height: str, speed: str) -> str:
    """The -ΔW that would take `wall` from `height` to 0, or to what other noises need of it.

    A non-negative variable of mean 0 has no variance. So a count that this noise had emptied would
    lose the variance of its inflows, and they keep their fraction of it, up to a step's inflow.
    """
    if inflows := [_real(s, j, g) for g in s.equations.inflows(j, wall)]:
        theirs = s.fold("{} + {}", [s.line("{0} * {0}", g) for g in s.at(inflows, s.x)])
        share = s.line("ratio({0}, {0} + {1} * {1})", theirs, speed)
        height = s.line("{0} - minimum({0} * {1}, h * {2})", height, share, theirs)
    return s.line("{} / {}", height, speed)


def _bounded_increment(s: Stage, j: int, distances: list[str]) -> tuple[str, str]:
    """A stand-in for ΔW that passes none of the walls, and whether they are all far away."""
    below, above = (
        s.fold("minimum({}, {})", [s.line(side, d) for d in distances])
        for side in ("select({0} >= 0.0, abs({0}), 1e300)", "select({0} < 0.0, -{0}, 1e300)")
    )
    far = s.line(f"minimum({{}}, {{}}) > {_NEAR_WALL} * sqrt(h)", below, above)
    return s.line("between_walls({}, h, {}, {})", s.normal(j), below, above), far


def between_walls(z: float, h: float, below: float, above: float) -> float:
    """What takes the place of ΔW = z√h, from -`below` to `above`. The generated code calls it."""
    near, other, root = minimum(below, above), maximum(below, above), math.sqrt(h)
    away = 1.0 if below <= above else -1.0
    if near > _NEAR_WALL * root:
        dw = root * z
    elif other < _TAIL * (root + h / near):
        # A second wall would cut off the one-sided variable's tail, and so shift its mean. So this
        # takes two values, with a mean of 0, and a variance of h or the most that there can be.
        down = minimum(near, root)
        up = minimum(h / down, other)
        dw = away * (up if _tail(away * z) * (down + up) < down else -down)
    else:
        dw = away * (near * (_one_sided(away * z, h / (near * near)) - 1.0))
    return maximum(-below, minimum(above, dw))


def _one_sided(z: float, variance: float) -> float:
    """A non-negative variable of mean 1 and this `variance`, from a normal `z`.

    This is the quadratic-exponential step of Andersen (2008), "Simple and efficient simulation of
    the Heston stochastic volatility model".
    """
    if variance < _SQUARE_UP_TO:  # (b + z)²/(1 + b²)
        r = 2.0 / variance
        b_squared = r - 1.0 + math.sqrt(r * (r - 1.0))
        return (math.sqrt(b_squared) + z) ** 2 / (1.0 + b_squared)
    # 0 with probability 1 - q, and else an exponential variable of mean 1/q.
    q, tail = 2.0 / (variance + 1.0), _tail(z)
    return math.log(q / tail) / q if tail < q else 0.0


def _tail(z: float) -> float:
    """P(Z > z)."""
    return 0.5 * math.erfc(z * 0.5**0.5)
