"""The invaders' growth rate while they are rare, as a function of the residents."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import sympy

from epilab.analysis.deterministic.totals import exact_coefficients, weights_annihilating
from epilab.analysis.stochastic.formula.algebra import NoFormulaError
from epilab.analysis.stochastic.formula.environment import Environment
from epilab.analysis.stochastic.formula.residents import Residents
from epilab.analysis.stochastic.generator import Diffusion
from epilab.errors import shown
from epilab.models.absence import at_zero, slopes_from_above
from epilab.models.calculus import TIME
from epilab.models.terms import Vector
from epilab.models.time_dependence import late_form

_UNDEFINED = sympy.nan, sympy.zoo, sympy.oo, -sympy.oo


def linearised(
    each: list[Diffusion],
    invaders: frozenset[sympy.Symbol],
    infectious: Vector,
    start: dict[sympy.Symbol, sympy.Expr],
    environment: Environment,
) -> Residents:
    """The residents in the long run, with the growth rate of each group of the `infectious`."""
    absent = _absent(each, invaders, [x for x, value in start.items() if value == 0])
    late = [own.rewritten(_late) for own in each]

    def cleared(equations: list[Diffusion]) -> tuple[Diffusion, ...]:
        return tuple(own.rewritten(partial(at_zero, zeros=absent)) for own in equations)

    others = tuple(x for x in start if x not in absent)
    residents = Residents(cleared(late), others, (), environment)
    functions = _growth_rates(late, infectious, absent, residents)
    needed = residents.needed_by(sympy.Tuple(*functions))
    # A total must be conserved at all times, or its value in the long run is not known.
    return replace(residents, functions=functions).at(_from_totals(cleared(each), needed, start))


def _absent(
    each: list[Diffusion], invaders: frozenset[sympy.Symbol], empty: Iterable[sympy.Symbol]
) -> frozenset[sympy.Symbol]:
    """The invaders, and those of the `empty` states that nothing feeds without them."""
    absent, coordinates = invaders.union(empty), each[0].coordinates
    fields = [field for own in each for field in (own.drift, *own.columns)]
    while fed := {
        x for x in absent if any(at_zero(f[coordinates.index(x)], absent) != 0 for f in fields)
    }:
        if fed & invaders:
            raise NoFormulaError(f"{min(map(str, fed & invaders))} has an inflow from outside")
        absent -= fed
    return absent


def _from_totals(
    each: tuple[Diffusion, ...], states: Vector, start: dict[sympy.Symbol, sympy.Expr]
) -> dict[sympy.Symbol, sympy.Expr]:
    """One of the `states` from each total that they conserve, in terms of the others."""
    if not states:
        return {}
    rows = [each[0].coordinates.index(x) for x in states]
    fields = (field for own in each for field in (own.drift, *own.columns, *own.jump_fields))
    table = [row for field in fields for row in exact_coefficients([field[i] for i in rows])]
    values = {}
    for weights in weights_annihilating(table, len(states)).tolist():
        x = states[weights.index(1)]
        values[x] = x + sum(w * (start[y] - y) for w, y in zip(weights, states, strict=True))
    return values


def _growth_rates(
    each: list[Diffusion], rare: Vector, absent: frozenset[sympy.Symbol], residents: Residents
) -> tuple[Vector, ...]:
    """For each group of invaders that feed one another, its growth rate in each regime.

    The invasion rate is the greatest of their means.
    """
    linear = [_Linear(own, rare, absent) for own in each]
    matrices = [matrix for own in linear for matrix in (own.drift, *own.noises)]
    size = len(rare)
    links = sympy.Matrix(size, size, lambda i, j: int(any(M[i, j] != 0 for M in matrices)))
    rates = []
    for group in map(sorted, links.strongly_connected_components()):
        if len(group) == 1:
            rates.append(tuple(own.log_growth(group[0]) for own in linear))
            continue
        names = f"the infected states {', '.join(rare[i].name for i in group)} feed one another"
        block, *others = {sympy.ImmutableMatrix(own.drift[group, group]) for own in linear}
        if (
            others
            or any(own.has_noise(group) for own in linear)
            or block.has(*residents.environment.variables)
            or not all(map(residents.is_deterministic, residents.needed_by(block)))
        ):
            raise NoFormulaError(f"{names}, so it depends on how their proportions fluctuate")
        if len(group) > 2:
            raise NoFormulaError(f"{names}, so it is a root of a polynomial of degree {len(group)}")
        a, b, c, d = block  # and its greater eigenvalue:
        rates.append(((a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2,) * len(each))
    return tuple(rates)


class _Linear:
    """One regime's equations of the `rare` states y, as dy = drift y dt + Σ noises[j] y dW_j."""

    def __init__(self, own: Diffusion, rare: Vector, absent: frozenset[sympy.Symbol]) -> None:
        rows = [own.coordinates.index(y) for y in rare]

        def slopes(field: Vector) -> sympy.Matrix:
            sides = [at_zero(field[i], absent - {*rare}) for i in rows]
            matrix = slopes_from_above(sides, rare).xreplace(dict.fromkeys(rare, sympy.S.Zero))
            if matrix.has(*_UNDEFINED):
                raise NoFormulaError("near 0 the equations of the infected are not linear")
            if any(power.base == 0 for power in matrix.atoms(sympy.Pow)):
                raise NoFormulaError("a parameter is the power of an infected state")
            return matrix

        self.drift, self.noises = slopes(own.drift), [slopes(column) for column in own.columns]
        self.jumps = [(jump.rate, [jump.sizes[i] for i in rows]) for jump in own.jumps]

    def log_growth(self, i: int) -> sympy.Expr:
        """L(ln y) for a state that feeds itself alone."""
        ito_correction = sympy.Add(*(G[i, i] ** 2 / 2 for G in self.noises))
        jumps = sum(rate * sympy.log(1 + sizes[i]) for rate, sizes in self.jumps)
        return self.drift[i, i] - ito_correction + jumps

    def has_noise(self, group: list[int]) -> bool:
        jumps = [rate * sizes[i] for rate, sizes in self.jumps for i in group]
        return any(g != 0 for g in [*jumps, *(g for G in self.noises for g in G[group, group])])


def _late(node: sympy.Expr) -> sympy.Expr:
    """What `node` approaches as t grows. Sines and cosines of t stay."""
    late = late_form(node)
    waves = {wave: sympy.Dummy() for wave in late.atoms(sympy.sin, sympy.cos)}
    for term in sympy.Add.make_args(late):
        if term.xreplace(waves).has(TIME):
            raise NoFormulaError(f"{shown(str(term))} has no known limit as t grows")
    return late
