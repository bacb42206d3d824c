"""Parameters with a random path of their own: Ornstein–Uhlenbeck processes and Markov chains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from epilab import arguments
from epilab.errors import EpilabError
from epilab.models.calculus import evaluate
from epilab.models.terms import Vector

Values = Mapping[str, float]
#: A driver's own variable, such as the logarithm of its parameter. No user can give this name.
COORDINATE = sympy.Symbol("the coordinate")


class Driver(ABC):
    """One random coordinate, which sets the values of one or more parameters.

    In a driver's own expressions, the name of a driven parameter means the value set in the model.
    But a switched parameter has its level of the moment in the settings of the other drivers.
    """

    @property
    @abstractmethod
    def parameters(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Each parameter that it drives, as an expression in `COORDINATE`."""

    @property
    @abstractmethod
    def settings(self) -> tuple[sympy.Expr, ...]:
        """The expressions that its law depends on."""

    def values_at(self, coordinate: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """The value of each parameter that it drives, at a coordinate or an array of them."""
        point = {**values, COORDINATE.name: coordinate}
        return {p.name: evaluate(value, point) for p, value in self.parameters.items()}

    @abstractmethod
    def check(self, values: Values) -> None:
        """Refuse values of the parameters at which the process does not exist."""

    @abstractmethod
    def first(self, values: Values, uniforms: Callable[[], np.ndarray]) -> Any:
        """The coordinate at time 0: a number, or one for each of the random `uniforms()`."""

    @abstractmethod
    def rates(self, values: Values) -> tuple[float, float]:
        """The rate at which it forgets its start, and the fastest rate at which it changes."""

    @abstractmethod
    def typical(self, values: Values, t_end: float) -> list[dict[str, float]]:
        """Values that its parameters commonly take before `t_end`, besides those set."""

    @abstractmethod
    def in_generator(self, set_values: Mapping[sympy.Symbol, sympy.Expr]) -> Any:
        """Its term in the generator, with `set_values` standing for the values set in the model."""


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Driver):
    """dy = theta (level - y) dt + xi dB, where y is the parameter `symbol` itself."""

    symbol: sympy.Symbol
    theta: sympy.Expr
    xi: sympy.Expr
    start: sympy.Expr

    logarithmic = False

    @property
    def level(self) -> sympy.Expr:
        return self.symbol

    @property
    def settings(self) -> tuple[sympy.Expr, ...]:
        return self.theta, self.xi, self.level

    @property
    def parameters(self) -> dict[sympy.Symbol, sympy.Expr]:
        return {self.symbol: COORDINATE}

    def check(self, values: Values) -> None:
        arguments.positive(evaluate(self.theta, values), f"theta, for the noise on {self.symbol},")
        arguments.non_negative(evaluate(self.xi, values), f"xi, for the noise on {self.symbol},")
        arguments.number(evaluate(self.start, values), f"The start of {self.symbol}")

    def first(self, values: Values, uniforms: Callable[[], np.ndarray]) -> Any:
        return evaluate(self.start, values)

    def rates(self, values: Values) -> tuple[float, float]:
        theta, xi = (float(evaluate(setting, values)) for setting in (self.theta, self.xi))
        return theta, theta + self.logarithmic * xi**2 / 2

    def typical(self, values: Values, t_end: float) -> list[dict[str, float]]:
        theta, xi, start = (float(evaluate(s, values)) for s in (self.theta, self.xi, self.start))
        deviation = xi * math.sqrt(-math.expm1(-2 * theta * t_end) / (2 * theta))
        name = self.symbol.name
        return [{name: level} for level in {start, *self._one_deviation_away(values, deviation)}]

    def _one_deviation_away(self, values: Values, deviation: float) -> list[float]:
        return [values[self.symbol.name] + sign * deviation for sign in (-1, 1)]

    def in_generator(self, set_values: Mapping[sympy.Symbol, sympy.Expr]) -> Any:
        """The parameter's drift without noise, the Itô correction to that, and its diffusion."""
        theta, xi, level = (s.xreplace(set_values) for s in self.settings)
        return theta * (level - self.symbol), sympy.S.Zero, xi


@dataclass(frozen=True)
class LogOrnsteinUhlenbeck(OrnsteinUhlenbeck):
    """The same for y = ln p, around ln p̄ less `shift`. A shift of ξ²/4θ makes p̄ the mean."""

    shift: sympy.Expr

    logarithmic = True

    @property
    def level(self) -> sympy.Expr:
        return sympy.log(self.symbol) - self.shift

    @property
    def parameters(self) -> dict[sympy.Symbol, sympy.Expr]:
        return {self.symbol: sympy.exp(COORDINATE)}

    def check(self, values: Values) -> None:
        super().check(values)
        if min(evaluate(self.start, values), values[self.symbol.name]) <= 0:
            raise EpilabError(
                f"LogOU takes the logarithm of {self.symbol}, so make it and its start positive."
            )

    def first(self, values: Values, uniforms: Callable[[], np.ndarray]) -> Any:
        return evaluate(sympy.log(self.start), values)

    def _one_deviation_away(self, values: Values, deviation: float) -> list[float]:
        # The shift builds up as the variance does, and a smaller rate never sets the step.
        return [
            values[self.symbol.name] * math.exp(deviation - (self.shift != 0) * deviation**2 / 2)
        ]

    def in_generator(self, set_values: Mapping[sympy.Symbol, sympy.Expr]) -> Any:
        theta, xi, shift = (s.xreplace(set_values) for s in (self.theta, self.xi, self.shift))
        pull = theta * (sympy.log(set_values[self.symbol]) - sympy.log(self.symbol))
        return self.symbol * pull, self.symbol * (xi**2 / 2 - theta * shift), xi * self.symbol


@dataclass(frozen=True)
class Chain(Driver):
    """A Markov chain, whose coordinate is the regime.

    `levels` has a row per symbol. `switches` holds the transition rates, with 0 on its diagonal.
    """

    symbols: tuple[sympy.Symbol, ...]
    levels: tuple[Vector, ...]
    switches: tuple[Vector, ...]
    start: int | None

    @property
    def settings(self) -> Vector:
        return sum((*self.levels, *self.switches), ())

    @cached_property
    def regimes(self) -> list[dict[sympy.Symbol, sympy.Expr]]:
        return [dict(zip(self.symbols, row, strict=True)) for row in zip(*self.levels, strict=True)]

    @cached_property
    def parameters(self) -> dict[sympy.Symbol, sympy.Expr]:
        # Each level times 1 or 0, so that a saved path holds the very numbers that were typed.
        gaps = [COORDINATE - i - 0.5 for i in range(len(self.regimes) - 1)]
        above, below = ([sympy.Heaviside(sign * gap, 1) for gap in gaps] for sign in (1, -1))
        masks = [a * b for a, b in zip([1, *above], [*below, 1], strict=True)]
        return {p: self._weighted(p, masks) for p in self.symbols}

    def _weighted(self, p: sympy.Symbol, weights: Iterable[sympy.Expr]) -> sympy.Expr:
        return sympy.Add(*(w * regime[p] for w, regime in zip(weights, self.regimes, strict=True)))

    @cached_property
    def probabilities(self) -> list[sympy.Expr]:
        """The stationary law, by an elimination that never subtracts, so rare regimes stay exact.

        Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady state distributions
        for Markov chains", Operations Research, 1107–1116.
        """
        Q = sympy.Matrix(self.switches)
        for k in range(Q.rows - 1, 0, -1):
            Q[:k, k] /= sum(Q[k, :k])
            Q[:k, :k] += Q[:k, k] * Q[k, :k]
        weights = [sympy.S.One]
        for k in range(1, Q.rows):
            weights.append(sum(w * Q[i, k] for i, w in enumerate(weights)))
        return [w / sum(weights) for w in weights]

    @cached_property
    def means(self) -> dict[sympy.Symbol, sympy.Expr]:
        return {p: self._weighted(p, self.probabilities) for p in self.symbols}

    def _matrix(self, values: Values) -> np.ndarray:
        return np.array([[evaluate(rate, values) for rate in row] for row in self.switches])

    def check(self, values: Values) -> None:
        for (i, j), rate in np.ndenumerate(matrix := self._matrix(values)):
            arguments.non_negative(rate, f"The rate of switching from regime {i} to {j}")
        links = (matrix > 0) | np.eye(len(matrix), dtype=bool)
        reached = np.linalg.matrix_power(links, len(links))
        if not (both_ways := reached[0] & reached[:, 0]).all():
            raise EpilabError(
                f"The chain has no single stationary law over all its regimes: it cannot go both "
                f"ways between regimes 0 and {both_ways.argmin()}. "
                "Make a rate positive."
            )
        for regime in self.regimes:
            for p, level in regime.items():
                arguments.number(evaluate(level, values), f"Each level of {p}")

    def first(self, values: Values, uniforms: Callable[[], np.ndarray]) -> Any:
        if self.start is not None:
            return self.start
        edges = np.cumsum([evaluate(share, values) for share in self.probabilities[:-1]])
        return np.searchsorted(edges, uniforms(), side="right")

    def rates(self, values: Values) -> tuple[float, float]:
        matrix = self._matrix(values)
        roots = np.linalg.eigvals(matrix - np.diag(matrix.sum(axis=1)))
        return float(np.sort(-roots.real)[1]), float(np.abs(roots).max())

    def typical(self, values: Values, t_end: float) -> list[dict[str, float]]:
        return [{p.name: float(evaluate(x, values)) for p, x in r.items()} for r in self.regimes]

    def in_generator(self, set_values: Mapping[sympy.Symbol, sympy.Expr]) -> Any:
        """The matrix Q, whose term in regime i is Σ Q[i, j] V_j."""
        Q = sympy.Matrix(self.switches).xreplace(set_values)
        return Q - sympy.diag(*(sum(row) for row in Q.tolist()))
