"""Values and derivatives of parsed expressions.

Everywhere in epilab 0/0 is 0 and step(0) is 1. An undefined value is NaN, with no warning.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from epilab.models.functions import BY_NODE, FUNCTIONS
from epilab.models.program import SIDE, Program
from epilab.models.program import TIME as TIME
from epilab.models.program import fraction as fraction
from epilab.models.trees import symbols_in, symbols_of

_ROUNDING = 1e-15  # what a few operations on floats can lose
_VARIABLE = re.compile(r"\b(v\d+)")

Symbols = tuple[sympy.Symbol, ...]


def evaluate(expression: sympy.Expr, values: Mapping[str, Any]) -> Any:
    """The value of one expression, given numbers or arrays by name."""
    return evaluate_all((expression,), values)[0]


def evaluate_all(expressions: tuple[sympy.Expr, ...], values: Mapping[str, Any]) -> list[Any]:
    """The value of each of `expressions`. What they share is worked out once."""
    symbols, function = _function_of_its_symbols(expressions)
    return [*map(_floats, function(None, [_floats(values[x.name]) for x in symbols], ()))]


def _floats(value: Any) -> Any:
    """A NumPy float, or an array of them. Older `np.float64` flattens an array of one number."""
    return np.asarray(value, dtype=float)[()]


@lru_cache(maxsize=4_096)
def _function_of_its_symbols(
    expressions: tuple[sympy.Expr, ...],
) -> tuple[Symbols, Callable[..., list[Any]]]:
    symbols = tuple(sorted(symbols_of(expressions), key=lambda x: x.name))
    program = Program()
    names = {x: f"x[{i}]" for i, x in enumerate(symbols)}
    return symbols, _defined(program, program.emit(expressions, names))


@lru_cache(maxsize=512)
def numpy_function(
    expressions: tuple[sympy.Expr, ...], states: Symbols, parameters: Symbols
) -> Callable[..., list[Any]]:
    """``f(t, x, p)``, the list of the values of `expressions` at the states x and parameters p.

    They may be numbers or arrays. A fourth argument replaces t inside any `step` of time.
    """
    program = Program(parameters)
    used = symbols_of(map(sympy.S, expressions))
    names = {TIME: "t", SIDE: "(t if side is None else side)"}
    for array, symbols in (("x", states), ("p", parameters)):
        names |= {s: program.line(f"{array}[{i}]") for i, s in enumerate(symbols) if s in used}
    return _defined(program, program.emit(expressions, names))


def _defined(program: Program, results: list[str]) -> Callable[..., list[Any]]:
    """The Python function that runs `program` with NumPy, and returns the variables `results`."""
    lines = [f"{name} = {code}" for code, name in program.names.items()]
    lines.append(f"return [{', '.join(results)}]")
    return _function("\n    ".join(["def f(t, x, p, side=None):", *_with_names_reused(lines)]))


def _with_names_reused(lines: list[str]) -> list[str]:
    """The same code, in which a value gives up its name after its last use, and so its memory."""
    new: dict[str, str] = {}
    free: list[str] = []
    rewritten = []
    for line in reversed(lines):  # so a value is met first at its last use
        pieces = _VARIABLE.split(line)
        uses = range(1, len(pieces), 2)
        if not pieces[0]:  # an assignment
            pieces[1], uses = new.pop(pieces[1], "_"), uses[1:]
            free += [pieces[1]] * (pieces[1] != "_")
        for k in uses:
            if pieces[k] not in new:
                new[pieces[k]] = free.pop() if free else f"w{len(new)}"
            pieces[k] = new[pieces[k]]
        rewritten.append("".join(pieces))
    return rewritten[::-1]


@lru_cache(maxsize=256)  # a large model has thousands of constants, but of only a few forms
def _function(source: str) -> Callable[..., list[Any]]:
    namespace = dict(_NAMESPACE)
    exec(source, namespace)
    return np.errstate(all="ignore")(namespace["f"])


def _ratio(above: Any, below: Any) -> Any:
    """above/below, with 0/0 = 0."""
    if isinstance(below, float) and below:
        return above / below
    return np.divide(above, np.where(above == 0, 1.0, below))


def _scaled(value: Any, factor: Any) -> Any:
    """value*factor, with 0*inf = 0."""
    if isinstance(factor, float) and abs(factor) < np.inf:
        return value * factor
    return value * np.where(value == 0, 1.0, factor)


_NAMESPACE = {function.compiled: function.numpy for function in FUNCTIONS}
_NAMESPACE |= {"sqrt": np.sqrt, "power": np.power, "ratio": _ratio, "scaled": _scaled}


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative. The jump of a `step` counts for nothing."""
    return along([expression], [sympy.S.One], [symbol])[0]


def jacobian(field: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]) -> sympy.Matrix:
    """The matrix of derivatives, a row per component of `field`."""
    matrix = sympy.zeros(len(field), len(symbols))
    for i, component in enumerate(field):
        used = symbols_in(component)
        for j, symbol in enumerate(symbols):
            if symbol in used:
                matrix[i, j] = derivative(component, symbol)
    return matrix


def along(
    field: Sequence[sympy.Expr], direction: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]
) -> tuple[sympy.Expr, ...]:
    """The derivative of each component of `field` along the vector `direction`."""
    known = {x: sympy.S(speed) for x, speed in zip(symbols, direction, strict=True)}

    def speed(node: sympy.Expr) -> sympy.Expr:
        if (result := known.get(node)) is None:
            result = known[node] = _tangent(node, speed)
        return result

    return tuple(map(speed, field))


def _tangent(node: sympy.Expr, speed_of: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    """One step of the chain rule.

    Unlike sympy's own, it lets the speeds within a conserved total cancel, and it does not write
    the derivative of x^p as p*x^p/x, which is 0/0 at x = 0.
    """
    if node.is_Atom or isinstance(node, sympy.Heaviside):
        return sympy.S.Zero
    terms = []
    for i, argument in enumerate(node.args):
        if (speed := speed_of(argument)) is sympy.S.Zero:
            continue
        if node.is_Mul:
            speed *= sympy.Mul(*node.args[:i], *node.args[i + 1 :])
        elif node.is_Pow:
            speed *= node * sympy.log(node.base) if i else node.exp * node.base ** (node.exp - 1)
        elif not node.is_Add:
            speed *= BY_NODE[type(node)].derivative(node, i)
        terms.append(speed)
    return sympy.Add(*terms) if terms else sympy.S.Zero


def sign_changes(
    expression: sympy.Expr, x: sympy.Symbol, values: Mapping[str, float], grid: np.ndarray
) -> np.ndarray:
    """Each `x` in the range of `grid` at which `expression` changes sign, by bisection."""

    def side(points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(evaluate(expression, {**values, x.name: points}) >= 0, points.shape)

    sides = side(grid)
    at = np.flatnonzero(sides[:-1] != sides[1:])
    low, high = grid[at], grid[at + 1]
    for _ in range(64 if at.size else 0):  # a halving for each bit of a float
        middle = (low + high) / 2
        before = side(middle) == sides[at]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


@lru_cache(maxsize=1024)
def exact(value: float) -> sympy.Rational:
    """The fraction that a float stands for, so that 0.1*3 - 0.3 is 0 however far it is scaled."""
    value = float(value)
    for guess in Fraction(f"{value:.12g}"), Fraction(value).limit_denominator(10**6):
        if abs(guess - Fraction(value)) <= _ROUNDING * abs(value):
            return sympy.Rational(guess)
    return sympy.Rational(repr(value))


def exact_numbers(expression: sympy.Expr) -> sympy.Expr:
    """`expression` with each float in it `exact`."""
    return expression.xreplace({x: exact(x) for x in expression.atoms(sympy.Float)})
