"""R0 as a formula in the parameters. The caller checks it against the number."""

import math

import numpy as np
import sympy

from epilab.analysis.deterministic.disease_free import DiseaseFree
from epilab.analysis.deterministic.residents_start import after_pulses_at_zero
from epilab.analysis.deterministic.totals import conserved_totals
from epilab.models.calculus import evaluate
from epilab.models.model import system_of

# Past these sizes sympy can take minutes, and its formula would be too long to read.
_MAX_INFECTED = 12
_MAX_TERMS = 3_000


def formula(
    free: DiseaseFree, matrices: sympy.ImmutableMatrix, state: np.ndarray
) -> sympy.Expr | None:
    """The spectral radius of F/V at `state`, if it is short. `matrices` is F above V."""
    model, size = free.model, matrices.cols
    if size > _MAX_INFECTED:
        return None
    if state is free.equilibrium:
        known = symbolic_equilibrium(free, state)
    elif state is free.outset:
        outset = after_pulses_at_zero(free.typed, free.symbolic_initial)
        known = dict(zip(free.field.system.states, outset, strict=True))
    else:  # far along a population's growth, where its size should cancel
        known = {x: _exact(value) for x, value in zip(free.field.system.states, state, strict=True)}
    if known is None:
        return None
    matrices = matrices.xreplace(known).applyfunc(tidy)
    F, V = matrices[:size, :], matrices[size:, :]
    if matrices.has(sympy.nan, sympy.zoo) or max(map(len, V.strongly_connected_components())) > 4:
        return None
    born = [i for i in range(size) if any(F.row(i))]
    try:
        stays = V.LUsolve(sympy.eye(size)[:, born], iszerofunc=lambda entry: entry == 0)
    except ValueError:  # V is singular
        return None
    K = (F[born, :] * stays).applyfunc(tidy)
    radii = []
    for group in K.strongly_connected_components():
        block = K[group, group]
        # A matrix of rank one, as under proportionate mixing, has its trace as its eigenvalue.
        trial = {p.name: 1 / (2 + i**0.5) for i, p in enumerate(system_of(model).parameters)}
        numbers = np.array([evaluate(k, trial) for k in block]).reshape(block.shape)
        if np.allclose(numbers @ numbers, numbers.trace() * numbers, rtol=1e-10, atol=0):
            radii.append(tidy(block.trace()))
        elif len(block.values()) == len(group):  # one cycle, as from host to vector and back
            radii.append(sympy.Pow(tidy(sympy.Mul(*block.values())), sympy.Rational(1, len(group))))
        elif len(group) == 2:
            a, b, c, d = block
            radii.append((a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2)
        else:
            return None
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else sympy.Add(*radii)


def symbolic_equilibrium(
    free: DiseaseFree, state: np.ndarray
) -> dict[sympy.Symbol, sympy.Expr] | None:
    """The disease-free state as formulas, by eliminating one state at a time."""
    model, system = free.model, free.field.system
    sides = dict(zip(system.states, system.mean_rhs, strict=True))
    values = {**model.parameters, **dict(zip(model.states, state, strict=True))}
    start = dict(zip(system.states, free.symbolic_start, strict=True))
    started = dict(zip(system.states, free.start, strict=True))
    # A state that is 0 only because some parameter is must stay in the formula.
    empty = (x for x in system.states if values[x.name] == 0 and (started[x] or start[x] == 0))
    known = dict.fromkeys(empty, sympy.S.Zero)
    while fed := [
        x for x in known if x.name not in model.infected and sides[x].xreplace(known) != 0
    ]:
        del known[fed[0]]
    used = sympy.Tuple(*system.mean_rhs).free_symbols
    equations = [side for x, side in sides.items() if x not in known and x in used]
    for weights in conserved_totals(system):
        pairs = zip(weights, system.states, strict=True)
        equations.append(sum(_exact(w) * (x - start[x]) for w, x in pairs))
    equations, known = _eliminated(equations, known, system.states, values)
    if any(equation.has(*system.states) for equation in equations):
        return None
    # What no equation fixes lies on a continuum, and keeps the value that it started with.
    rest = {x: start[x] for x in system.states if x not in known}
    if any(x in used and not math.isclose(values[x.name], started[x]) for x in rest):
        return None
    return {x: value.xreplace(rest) for x, value in known.items()} | rest


def _eliminated(
    equations: list[sympy.Expr],
    known: dict[sympy.Symbol, sympy.Expr],
    states: tuple[sympy.Symbol, ...],
    values: dict[str, float],
) -> tuple[list[sympy.Expr], dict[sympy.Symbol, sympy.Expr]]:
    """The equations left and the states known, after taking the simplest root at each turn.

    A root counts only if it has the state's numerical value.
    """
    for _ in states:
        equations = [tidy(equation.xreplace(known)) for equation in equations]
        options = [
            (equation, x, root)
            for equation in equations
            for x in states
            if equation.has(x)
            for root in _roots(equation, x)
            if math.isclose(evaluate(root, values), values[x.name], rel_tol=1e-7)
        ]
        if not options:
            break
        equation, x, root = min(options, key=lambda option: sympy.count_ops(option[2]))
        equations.remove(equation)
        known = {y: tidy(value.xreplace({x: root})) for y, value in known.items()} | {x: root}
    return equations, known


def _roots(equation: sympy.Expr, x: sympy.Symbol) -> list[sympy.Expr]:
    """The roots of those factors that are linear or quadratic in `x`."""
    roots = []
    for factor in sympy.Mul.make_args(equation):
        if factor.has(x) and _terms(factor) <= _MAX_TERMS and factor.is_polynomial(x):
            match sympy.Poly(factor, x).all_coeffs():
                case [a, b]:
                    roots.append(-b / a)
                case [a, b, c]:
                    roots += [
                        (sign * sympy.sqrt(b**2 - 4 * a * c) - b) / (2 * a) for sign in (1, -1)
                    ]
    return roots


def _exact(value: float) -> sympy.Expr:
    return sympy.Rational(f"{value:.12g}")


def _terms(node: sympy.Basic) -> float:
    """A bound on the number of terms over a common denominator."""
    sizes = [_terms(argument) for argument in node.args]
    if node.is_Pow and node.exp.is_Rational:
        return min(sizes[0] ** min(abs(node.exp.p), 20) * abs(node.exp.p), 1e9)
    if node.is_Add:
        below = {power for power in node.atoms(sympy.Pow) if power.exp.is_negative}
        return min(sum(sizes) * math.prod(_terms(power) for power in below), 1e9)
    return min(math.prod(sizes), 1e9)


def tidy(expression: sympy.Expr) -> sympy.Expr:
    """The expression in factors, where finding them is cheap."""
    if expression.is_Mul:
        return sympy.Mul(*map(tidy, expression.args))
    small = len(expression.free_symbols) <= 14 and _terms(expression) <= _MAX_TERMS
    return sympy.factor(expression) if small else expression
