"""An Itô equation as the schemes see it, with its noises sorted by the step that each can take."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy

from epilab.models.calculus import TIME, along, evaluate_all
from epilab.models.delays import Lagged, lags_in
from epilab.models.driven import Driver
from epilab.models.system import System
from epilab.models.terms import Jump, Vector
from epilab.models.trees import factored, parts_of, symbols_in

# With `schemes.LONGEST`, this keeps c²X²h below 1/16 under the noise cX², whose flow then reaches
# infinity only on an increment of four standard deviations.
_RISE_WEIGHT = 8
_SAMPLES = 256
_LESS_HALF = sympy.Rational(-1, 2)


@dataclass(frozen=True)
class Equations:
    """dx = drift dt + Σ columns[j] dW_j, in which each of `drivers` has a path of its own.

    A run takes a normal variate per step for each column, then one for each driver, and then one
    for each of `jumps`. The columns `counts` move numbers of individuals, which stop at 0.

    Equations with lagged values are compiled in the form that `delays.py` gives them. There the
    last `tallies` states only add up, and each symbol `recalled` has a row after the drivers'.
    """

    states: tuple[sympy.Symbol, ...]
    parameters: tuple[sympy.Symbol, ...]
    drift: Vector
    columns: tuple[Vector, ...]
    drivers: tuple[Driver, ...]
    jumps: tuple[Jump, ...] = ()
    counts: frozenset[int] = frozenset()
    tallies: int = 0
    recalled: tuple[sympy.Symbol, ...] = ()

    @property
    def rows(self) -> int:
        """How many numbers a path has."""
        return len(self.states) + len(self.drivers) + len(self.recalled)

    @cached_property
    def lags(self) -> tuple[Lagged, ...]:
        return lags_in(self.expressions)

    @property
    def noises(self) -> int:
        return len(self.columns) + len(self.drivers) + len(self.jumps)

    @property
    def driven(self) -> list[sympy.Symbol]:
        return [p for driver in self.drivers for p in driver.parameters]

    @cached_property
    def expressions(self) -> Vector:
        return *self.drift, *(g for column in self.columns for g in column)

    def _moved(self, j: int) -> list[tuple[sympy.Expr, sympy.Symbol]]:
        """The entries of column `j` that are not 0, each with its state."""
        pairs = zip(self.columns[j], self.states, strict=True)
        return [(g, x) for g, x in pairs if g is not sympy.S.Zero]

    def _states_in(self, expression: sympy.Expr) -> frozenset[sympy.Symbol]:
        return symbols_in(expression) & self._state_set

    @cached_property
    def _state_set(self) -> frozenset[sympy.Symbol]:
        return frozenset(self.states)

    @cached_property
    def proportional(self) -> dict[int, Vector]:
        """The columns that are a multiple of each state, and those multiples."""
        found = {}
        for j in range(len(self.columns)):
            moved = self._moved(j)
            if j in self.counts or any(self._states_in(g) - {x} for g, x in moved):
                continue
            multiples = dict.fromkeys(self.states, sympy.S.Zero)
            multiples |= {x: factored(g) / x for g, x in moved}
            if not any(map(self._states_in, multiples.values())):
                found[j] = tuple(multiples.values())
        return found

    @cached_property
    def rough(self) -> dict[int, Vector]:
        """The columns with a root of a state, and their factors, which must stop at 0."""
        found = {}
        for j in range(len(self.columns)):
            moved = self._moved(j)
            bases = [root.base for root in parts_of(g for g, _ in moved) if self.is_root(root)]
            if bases or (j in self.counts and moved):
                factors = {x for g, x in moved if j in self.counts or x in _factors(g)}
                factors.update(f for base in bases for f in _factors(base) if self._states_in(f))
                found[j] = tuple(sorted(factors, key=sympy.default_sort_key))
        return found

    def inflows(self, j: int, x: sympy.Expr) -> list[sympy.Expr]:
        """The entries for the state `x` of the `counts`, other than `j`, that act even at x = 0."""
        if j not in self.counts or x not in self.states:
            return []
        entries = (self.columns[k][self.states.index(x)] for k in sorted(self.counts - {j}))
        return [g for g in entries if g != 0 and not any(x in _factors(f) for f in _factors(g))]

    def is_root(self, node: sympy.Basic) -> bool:
        """Whether `node` is a power of the states that may lie between 0 and 1."""
        if not node.is_Pow or not self._states_in(node.base):
            return False
        return bool(0 < node.exp < 1) if node.exp.is_number else True

    @cached_property
    def flows(self) -> list[int]:
        """All other columns, which are followed as vector fields."""
        special = {*self.proportional, *self.rough, *self.counts}
        return [j for j in range(len(self.columns)) if j not in special]

    @cached_property
    def split_drift(self) -> Vector:
        """The drift, less what following the `flows` adds to it: Stratonovich's correction."""
        drift = self.drift
        for j in self.flows:
            bend = along([*map(factored, self.columns[j])], self.columns[j], self.states)
            drift = tuple(
                f if b == 0 else f + _LESS_HALF * b for f, b in zip(drift, bend, strict=True)
            )
        return drift

    @cached_property
    def superlinear_rates(self) -> Vector:
        """For each state, the rate that limits a path's step where noise outgrows the state.

        It is 0 if that never happens. With u = g/x the relative intensity of a noise g, it is the
        rate (g·∇)u at which that noise raises u. It includes u² itself where other noises can raise
        u, as under dX = XY dW1, dY = XY dW2, unless g only moves individuals between states.
        """
        nonlinear = [j for j in (*self.flows, *self.rough) if j not in self.counts]
        movers = Counter(x for j in nonlinear for _, x in self._moved(j))
        rates = dict.fromkeys(self.states, sympy.S.Zero)
        for j in nonlinear:
            moved = self._moved(j)
            entries, states = tuple(g for g, _ in moved), [x for _, x in moved]
            by_others = (movers - Counter(states)).keys()
            relative = [factored(g) / x for g, x in moved]
            rises = along(relative, entries, states)
            imbalance = sympy.Add(*entries) ** 2 - 1e-20 * _square(entries)
            unbalanced, *rising = self._can_be_positive((imbalance, *rises))
            for (g, x), u, rise, positive in zip(moved, relative, rises, rising, strict=True):
                if positive:
                    rates[x] += _RISE_WEIGHT * sympy.Max(0, rise, evaluate=False)
                if unbalanced and x in _factors(g) and symbols_in(u) & by_others:
                    rates[x] += u**2
        return tuple(rates.values())

    @property
    def superlinear(self) -> bool:
        return any(rate != 0 for rate in self.superlinear_rates)

    def sample_points(self) -> dict[str, np.ndarray]:
        """Arbitrary positive values of every symbol, over five decades, to test an identity."""
        return self._sample_points

    @cached_property
    def _sample_points(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(0)
        symbols = (TIME, *self.states, *self.parameters, *self.lags, *self.recalled)
        return {x.name: np.exp(rng.uniform(-5, 7, _SAMPLES)) for x in symbols}

    def _can_be_positive(self, expressions: Vector) -> list[bool]:
        points = self.sample_points()
        # Noise may outgrow only a state that is huge.
        huge = points | {x.name: 1e9 * points[x.name] for x in self.states}
        pairs = zip(*(evaluate_all(expressions, values) for values in (points, huge)), strict=True)
        return [bool(np.any(a > 0) or np.any(b > 0)) for a, b in pairs]


def _square(vector: Vector) -> sympy.Expr:
    return sympy.Add(*(entry**2 for entry in vector))


def _factors(expression: sympy.Expr) -> list[sympy.Expr]:
    """The factors at whose zeros `expression` vanishes."""
    powers = sympy.Mul.make_args(factored(expression))
    return [p.base if p.is_Pow else p for p in powers if not (p.is_Pow and p.exp.is_negative)]


@lru_cache(maxsize=256)
def equations_of(system: System) -> Equations:
    """The Itô equation of a model."""
    # With a delay of 0, F - exp(-μτ) F must cancel here. Rounding would never pass the guard.
    zeros = dict.fromkeys(system.source.zero_delays, sympy.S.Zero)
    fields = system.drift, *(column.entries for column in system.columns)
    drift, *columns = (
        tuple(f.xreplace(zeros) for f in field) if zeros else field for field in fields
    )
    counts = frozenset(j for j, column in enumerate(system.columns) if column.counts)
    others = tuple(system.drivers), tuple(system.jumps), counts
    return Equations(system.states, system.parameters, drift, tuple(columns), *others)
