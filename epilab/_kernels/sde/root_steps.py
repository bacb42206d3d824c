"""The code of a step of noise under a root, such as `Demographic`."""

from collections.abc import Sequence

import sympy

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
        lambda root: sympy.Max(root.base, 0) ** root.exp,
    )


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
    near, other = s.line("minimum({}, {})", below, above), s.line("maximum({}, {})", below, above)
    root, away = s.line("sqrt(h)"), s.line("select({} <= {}, 1.0, -1.0)", below, above)
    z = s.line("{} * {}", away, s.normal(j))
    tail = s.line(f"0.5 * erfc({{}} * {0.5**0.5})", z)
    variance = s.line("h / ({0} * {0})", near)
    one_wall = s.line("{} * ({} - 1.0)", near, _one_sided(s, z, tail, variance))
    # A second wall would cut off that variable's tail, and so shift its mean. Between two walls it
    # takes just two values, with a mean of 0, and a variance of h or the most that there can be.
    down = s.line("minimum({}, {})", near, root)
    up = s.line("minimum(h / {}, {})", down, other)
    two_walls = s.line("select({0} * ({1} + {2}) < {1}, {2}, -{1})", tail, down, up)
    squeezed = s.line(f"{{}} < {_TAIL} * ({{}} + h / {{}})", other, root, near)
    dw = s.line("{} * select({}, {}, {})", away, squeezed, two_walls, one_wall)
    far = s.line(f"{{}} > {_NEAR_WALL} * {{}}", near, root)
    dw = s.line("select({}, {}, {})", far, s.increment(j), dw)
    return s.line("maximum(-{}, minimum({}, {}))", below, above, dw), far


def _one_sided(s: Stage, z: str, tail: str, variance: str) -> str:
    """A non-negative variable of mean 1 and this `variance`, from a normal `z` and P(Z > z).

    This is the quadratic-exponential step of Andersen (2008), "Simple and efficient simulation of
    the Heston stochastic volatility model".
    """
    # For a variance v: (b + z)²/(1 + b²) with b² = 2/v - 1 + √(2/v (2/v - 1)). Or for a large v,
    # 0 with probability 1 - q and else an exponential of mean 1/q, where q = 2/(v + 1).
    r = s.line("2.0 / {}", variance)
    shift = s.line("{0} - 1.0 + sqrt(abs({0} * ({0} - 1.0)))", r)
    square = s.line("(sqrt(abs({0})) + {1}) ** 2 / (1.0 + {0})", shift, z)
    alive = s.line("2.0 / ({} + 1.0)", variance)
    exponential = s.line("select({1} < {0}, log({0} / {1}) / {0}, 0.0)", alive, tail)
    return s.line(f"select({{}} < {_SQUARE_UP_TO}, {{}}, {{}})", variance, square, exponential)
