"""The value that a state had a fixed time ago, as in I(t - tau)."""

from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

import sympy

from epilab.models.calculus import evaluate
from epilab.models.program import TIME
from epilab.models.trees import symbols_in, symbols_of


class Lagged(sympy.Symbol):
    """The value of `state` at t - `delay`. To the algebra it is a variable of its own.

    In the equations with noise, `state` can also be a parameter that has a path of its own.
    """

    __slots__ = ("delay", "state")
    state: sympy.Symbol
    delay: sympy.Expr

    def __new__(cls, state: sympy.Symbol, delay: sympy.Expr) -> "Lagged":
        text = f"({delay})" if delay.is_Add else str(delay)
        self = sympy.Symbol.__xnew__(cls, f"{state}(t - {text})")
        self.state, self.delay = state, delay
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.state, self.delay), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return *super()._hashable_content(), self.delay


def lags_in(expressions: Iterable[sympy.Expr]) -> tuple[Lagged, ...]:
    """The lagged values that `expressions` use, in a fixed order."""
    found = {x for x in symbols_of(map(sympy.S, expressions)) if isinstance(x, Lagged)}
    return tuple(sorted(found, key=str))


def present(symbol: sympy.Symbol) -> sympy.Symbol:
    """The state that `symbol` is an earlier value of, or else `symbol` itself."""
    return symbol.state if isinstance(symbol, Lagged) else symbol


@lru_cache(maxsize=20_000)
def present_symbols(expression: sympy.Basic) -> frozenset[sympy.Symbol]:
    """The symbols that `expression` uses, with each lagged value counted as its state."""
    return frozenset(map(present, symbols_in(expression)))


def delay_of(symbol: sympy.Symbol) -> sympy.Expr:
    """How long ago `symbol` is read, which is 0 unless it is a lagged value."""
    return symbol.delay if isinstance(symbol, Lagged) else sympy.S.Zero


def delays_of(symbols: Iterable[sympy.Symbol], values: Mapping[str, float]) -> list[float]:
    """The delay of each symbol, at these `values` of the parameters."""
    return [float(evaluate(delay_of(x), values)) for x in symbols]


@lru_cache(maxsize=20_000)
def undelayed(expression: sympy.Expr) -> sympy.Expr:
    """`expression` with the past equal to the present, as it is at an equilibrium."""
    lags = lags_in([expression])
    return expression.xreplace({lag: lag.state for lag in lags}) if lags else expression


def shifted(
    expression: sympy.Expr, delay: sympy.Expr, states: Collection[sympy.Symbol]
) -> sympy.Expr:
    """The value that an expression in t and the `states` had `delay` ago."""
    earlier: dict[sympy.Symbol, sympy.Expr] = {TIME: TIME - delay}
    for x in symbols_in(expression):
        if present(x) in states:
            total = delay + delay_of(x)
            earlier[x] = present(x) if total == 0 else Lagged(present(x), total)
    return expression.xreplace(earlier)


def delayed_outflow(side: sympy.Expr) -> sympy.Expr:
    """The losses in a state's equation that use a lagged value.

    They remove what entered earlier, so the state is non-negative only if its past fits its start.
    """
    terms = sympy.Add.make_args(sympy.expand_mul(side)) if lags_in([side]) else ()
    return -sympy.Add(*(f for f in terms if lags_in([f]) and f.as_coeff_Mul()[0] < 0))
