"""The terms that noise and pulses add to the equations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from epilab import arguments
from epilab.errors import EpilabError, shown
from epilab.models.calculus import evaluate

Vector = tuple[sympy.Expr, ...]

#: Of one kind in one run. Solvers start afresh at each, so this many take about a minute.
MAX_PULSES = 100_000


@dataclass(frozen=True)
class Column:
    """The coefficients of one Brownian motion: `intensity` times `shape`, an entry per state."""

    intensity: sympy.Expr
    shape: Vector
    stratonovich: bool = False
    counts: bool = False  # whether it moves numbers of individuals, which stop at 0

    @cached_property
    def entries(self) -> Vector:
        return tuple(g if g is sympy.S.Zero else self.intensity * g for g in self.shape)


@dataclass(frozen=True)
class Jump:
    """At this `rate`, each state is multiplied by 1 + its entry in `sizes`."""

    rate: sympy.Expr
    sizes: Vector
    compensated: bool

    def check(self, values: Mapping[str, float], states: Sequence[str]) -> None:
        arguments.non_negative(evaluate(self.rate, values), "The rate of the jumps")
        for state, size in zip(states, self.sizes, strict=True):
            if (value := arguments.number(evaluate(size, values), f"The jump of {state}")) <= -1:
                raise EpilabError(
                    f"The jump of {state} is {value:g}, which would leave nothing or less. A size "
                    "is a fraction of the state, so it must be above -1: -0.3 removes 30%."
                )


@dataclass(frozen=True)
class Impulse:
    """At each of its times, the states change by `change`.

    That moves the share `size` of the state `source` to `target`, or with no source adds that
    amount. The times are `first`, `first` + `every` and so on, or else those `at`.
    """

    arrow: str
    source: int | None
    target: int | None
    size: sympy.Expr
    change: Vector
    every: sympy.Expr | None
    first: sympy.Expr | None
    at: Vector

    @property
    def settings(self) -> Vector:
        return self.size, *(x for x in (self.every, self.first) if x is not None), *self.at

    def check(self, values: Mapping[str, float]) -> None:
        name, size = f"the pulse {shown(self.arrow.strip())}", evaluate(self.size, values)
        if self.source is None:
            arguments.non_negative(size, f"The amount of {name}")
        elif not 0 <= arguments.number(size, f"The share of {name}") <= 1:
            raise EpilabError(
                f"The share of {name} is {size:g}, but a share is from 0 to 1. For 30%, give 0.3."
            )
        if self.every is not None:
            arguments.positive(evaluate(self.every, values), f"every, the period of {name},")
            arguments.non_negative(evaluate(self.first, values), f"first, the start of {name},")
        for time in self.listed_times(values):
            arguments.non_negative(time, f"A time in at, for {name},")

    def period(self, values: Mapping[str, float]) -> float:
        """The time between pulses, or 0 if they do not repeat."""
        return 0.0 if self.every is None else float(evaluate(self.every, values))

    def listed_times(self, values: Mapping[str, float]) -> list[float]:
        return [float(time if time.is_Number else evaluate(time, values)) for time in self.at]

    def times(self, values: Mapping[str, float], start: float, end: float) -> np.ndarray:
        """Its times in order, from a little before `start` to a little after `end`."""
        if not (period := self.period(values)):
            return np.sort(self.listed_times(values))
        first = float(evaluate(self.first, values))
        if (count := (end - first) / period) > MAX_PULSES:
            raise EpilabError(
                f"The pulse {shown(self.arrow.strip())} would come {count:.3g} times by t = "
                f"{end:g}, and the limit is {MAX_PULSES:,}. Shorten the run, or use an arrow with "
                "a rate: a share p every T is about a rate of -log(1 - p)/T."
            )
        low, high = (math.floor(max(time - first, 0) / period) for time in (start, end))
        return first + period * np.arange(low, high + 2)
