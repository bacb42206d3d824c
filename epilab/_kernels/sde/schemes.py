"""The three schemes, written out for given equations as loops over a block of paths.

The generated source has a function ``stage(live, t, h, x, z, c)`` for each stage of a step, which
moves the paths through it and returns how many it flagged. A guarded stage also has
``field(t, side, x, c, out, width, live)``, its vector field at the first `live` points of
x[row, point], whose rows are `width` apart.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations, product

import numpy as np
import sympy

from epilab._kernels.codegen import NAMES
from epilab._kernels.compiler import generated
from epilab._kernels.drivers import driver_step
from epilab._kernels.sde.equations import Equations
from epilab._kernels.sde.jump_steps import jump_factors, jump_step
from epilab._kernels.sde.root_steps import between_walls, root_step
from epilab._kernels.sde.runge_kutta import CALLED, guarded_stage
from epilab._kernels.sde.splitting import DIRECT, DRIFT, FLOW
from epilab._kernels.sde.stage import Stage
from epilab.errors import EpilabError
from epilab.models.calculus import along, evaluate, fraction
from epilab.models.terms import Vector
from epilab.models.trees import product_of

#: The most that a path's step times its `superlinear_rates` may be, before the step is halved.
LONGEST = 0.5


@dataclass(frozen=True)
class Scheme:
    """Compiled stages: the addresses of their functions, and what `splitting` must know."""

    stages: np.ndarray
    fields: np.ndarray
    kinds: np.ndarray
    noises: np.ndarray  # for a FLOW stage, the Brownian motion that it follows
    constants: Vector  # the expressions whose values make up `c`
    refined: bool  # whether an extra last stage flags steps that are too long, for `refinement`


def _factored(rate: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
    """`rate` with `x` taken out of the terms that it multiplies, which saves operations."""
    inside, outside = [], []
    for term in sympy.Add.make_args(rate):
        factors = sympy.Mul.make_args(term)
        # Outside a fraction, x = 0 could no longer turn 0/0 into 0.
        if x in factors and not fraction(term)[1]:
            inside.append(product_of([factor for factor in factors if factor != x]))
        else:
            outside.append(term)
    return x * sympy.Add(*inside) + sympy.Add(*outside)


def _proportional(s: Stage) -> Stage:
    """The exact step of dx = Σ s_j x dW_j: x grows by exp(Σ s_j ΔW_j - s_j² h/2)."""
    new = list(s.x)
    for i, x in enumerate(s.x):
        sizes = {j: s.at([m[i]], s.x)[0] for j, m in s.equations.proportional.items() if m[i] != 0}
        if sizes:
            variance = s.fold("{} + {}", [s.line("{0} * {0}", size) for size in sizes.values()])
            terms = [s.line("-0.5 * h * {}", variance)]
            for j, size in sizes.items():
                terms.append(s.line("{} * {}", s.line("{} * sqrt(h)", size), s.normal(j)))
            new[i] = s.line("{} * {}", x, s.line("exp({})", s.fold("{} + {}", terms)))
    return s.store(new)


def _driven(s: Stage, j: int, exact: bool) -> Stage:
    """The step of driver `j`."""
    z = s.normal(len(s.equations.columns) + j)
    moved = driver_step(s, s.equations.drivers[j], s.drivers[j], z, exact)
    return s.store([moved], first=len(s.x) + j)


def _step_test(s: Stage) -> Stage:
    """Move nothing, and flag the paths on which superlinear noise is too strong for this step."""
    rates = s.at(s.equations.superlinear_rates, s.x, "t")
    too_long = s.each(f"({{}} * h > {LONGEST}) & ({{}} != 0.0)", rates, s.x)
    return s.store([], ok=s.line("not {}", s.fold("{} | {}", too_long)))


def _textbook(s: Stage, milstein: bool) -> Stage:
    """Euler–Maruyama, or Milstein for commuting noise, with nothing added."""
    # x + f h + Σ g_j ΔW_j, and for Milstein + ½ Σ (g_j·∇)g_k (ΔW_j ΔW_k - δ_jk h).
    equations, columns = s.equations, s.equations.columns
    terms = [(equations.drift, "h"), *((g, s.increment(j)) for j, g in enumerate(columns))]
    for j, k in product(range(len(columns)), repeat=2) if milstein else ():
        weight = s.line(
            "0.5 * ({} * {} - {})", s.increment(j), s.increment(k), "h" if j == k else "0"
        )
        terms.append((along(columns[k], columns[j], equations.states), weight))
    new = s.x
    for field, weight in terms:
        values = zip(new, field, s.at(field, s.x, "t"), strict=True)
        new = [x if f == 0 else s.line("{} + {} * {}", x, name, weight) for x, f, name in values]
    for j in range(len(equations.jumps)):
        new = s.each("{} + {} * ({} - 1.0)", new, s.x, jump_factors(s, j)[0])
    for j in range(len(equations.drivers)):
        _driven(s, j, exact=False)
    return s.store(new, ok=s.in_bounds(new))


def _commute(equations: Equations) -> bool:
    """Whether the noises commute, judged at a few arbitrary points."""
    if any(g.has(*equations.driven) for column in equations.columns for g in column):
        return False
    points = equations.sample_points()
    for a, b in combinations(equations.columns, 2):
        for ab, ba in zip(
            along(a, b, equations.states), along(b, a, equations.states), strict=True
        ):
            with np.errstate(all="ignore"):
                if np.any(np.abs(evaluate(ab - ba, points)) > 1e-6 * np.abs(evaluate(ab, points))):
                    return False
    return True


def _generate(
    equations: Equations, method: str, refined: bool
) -> tuple[str, list[tuple[int, int]], Vector]:
    """The module's source, the kind and noise of each stage, and the constants that it reads."""
    constants: dict[sympy.Expr, int] = {}
    kinds: list[tuple[int, int]] = []
    functions: list[str] = []
    fresh = partial(Stage, equations, constants)

    # A refined path runs alone, and keeps its last state in the next lane.
    def direct(stage: Stage, retry: Stage | None = None) -> None:
        functions.append(stage.source(f"stage{len(kinds)}", live_only=refined, retry=retry))
        kinds.append((DIRECT, 0))

    def guarded(field: Vector, noise: int | None = None) -> None:
        functions.append(guarded_stage(fresh, len(kinds), field, noise, live_only=refined))
        kinds.append((DRIFT, 0) if noise is None else (FLOW, noise))

    if method != "splitting":
        direct(_textbook(fresh(), method == "milstein"))
    else:
        guarded(tuple(map(_factored, equations.split_drift, equations.states)))
        if equations.proportional:
            direct(_proportional(fresh()))
        for j in equations.flows:
            guarded(equations.columns[j], j)
        for j in equations.rough:
            direct(root_step(fresh(), j, near=False), root_step(fresh(), j, near=True))
        for j in range(len(equations.jumps)):
            direct(jump_step(fresh(), j, few=True), jump_step(fresh(), j, few=False))
        for j in range(len(equations.drivers)):
            direct(_driven(fresh(), j, exact=True))
    if refined:
        functions.append(_step_test(fresh()).source(f"stage{len(kinds)}", live_only=True))
    return "\n".join(functions), kinds, tuple(constants)


@lru_cache(maxsize=256)
def compiled(equations: Equations, method: str) -> Scheme:
    """The stages of `method`: "splitting", "euler" or "milstein"."""
    if method == "milstein" and not _commute(equations):
        raise EpilabError(
            "The noises of this model do not commute, so Milstein's scheme would be no better than "
            'Euler\'s. Use method="splitting" or "euler".'
        )
    refined = method == "splitting" and equations.superlinear
    source, stages, constants = _generate(equations, method, refined)
    addresses = generated(source, NAMES | CALLED | {"between_walls": between_walls})
    functions = (
        np.array([addresses.get(f"{name}{k}", 0) for k in range(len(stages) + refined)])
        for name in ("stage", "field")
    )
    kinds, noises = np.array(stages, dtype=np.int64).T.copy()
    return Scheme(next(functions), next(functions), kinds, noises, constants, refined)
