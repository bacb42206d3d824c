"""Thresholds under periodic rates and pulses: the Floquet exponent, and Bacaër's R0.

Averaging the rates first gives other numbers, and can give the wrong side of the threshold. R0 is
that of Bacaër and Guernaoui (2006), "The epidemic threshold of vector-borne diseases with
seasonality", found as in Wang and Zhao (2008), "Threshold dynamics for compartmental epidemic
models in periodic environments".
"""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import sympy
from scipy.linalg import expm
from scipy.optimize import brentq

from epilab.analysis.deterministic.disease_free import DiseaseFree
from epilab.analysis.estimate import Estimate
from epilab.analysis.time_scales import bounded_forcing
from epilab.errors import EpilabError, warn
from epilab.integrators.pulses import pulse_stops
from epilab.models.absence import at_zero
from epilab.models.calculus import numpy_function
from epilab.models.delays import delays_of, lags_in
from epilab.models.terms import Impulse

# Two exponentials, each of a blend of the matrices at the two Gauss points: Blanes and Moan (2006),
# "Fourth- and sixth-order commutator-free Magnus integrators for linear and non-linear dynamical
# systems".
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_BLEND = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
_FEWEST_STEPS, _MOST_STEPS = 64, 2**15  # in a period
_AGREED = 1e-7  # between two numbers of steps. The finer one is then good to about 1e-8
_WIDEST = 60  # doublings of the divisor, either way from the R0 of the averaged rates
_SAME_NODE = 1e-12  # of the period


class Seasons:
    """`matrices`, F above V, over a period: among residents at `state`, or else on their cycle.

    They are those of the invaders in `rows`. Any further columns are for lagged values.
    """

    def __init__(
        self,
        free: DiseaseFree,
        rows: Sequence[int],
        matrices: sympy.Matrix,
        state: np.ndarray | None,
    ) -> None:
        self.free, self.state, self.size, system = free, state, len(rows), free.field.system
        self.lags = lags_in(matrices)
        variables = system.states + self.lags
        self.entries = numpy_function(tuple(matrices), variables, system.parameters)
        residents = [f for i, f in enumerate(system.rhs) if i not in free.field.tallies]
        rates = [*matrices, *residents] if state is None else [*matrices]
        pulses = free.pulses_on(rows) + (free.pulses_on(free.residents) if state is None else ())
        forcing = bounded_forcing(free.model, tuple(at_zero(f, free.zeros) for f in rates), pulses)
        if forcing.kind != "periodic":
            subject = "The rates and pulses" if pulses else "The rates depend on t and"
            raise EpilabError(
                f"{subject} do not repeat with one period, so there is no R0. "
                "Use invasion_rate: the disease can invade when that is positive."
            )
        self.period = forcing.period
        self.pulses = pulse_matrices(system.pulses, free.model.parameters, rows, self.period)
        self.break_points = np.array([*forcing.break_points(self.period), *self.pulses])
        self.cycle = free.cycle(self.period) if state is None else None

    def nodes(self, steps: int, more: Sequence[float] | np.ndarray = ()) -> np.ndarray:
        """The period in so many steps, cut again at the break points and at `more` times."""
        even, near = np.linspace(0, self.period, steps + 1), _SAME_NODE * self.period
        nodes = np.unique(np.concatenate([even, self.break_points, more]))
        return nodes[np.diff(nodes, append=np.inf) > near]

    def at(self, t: np.ndarray) -> np.ndarray:
        """[F or V, time, row, column], at times within the period."""
        system, values = self.free.field.system, self.free.model.parameters
        x = [*self._residents(t)]
        for lag, delay in zip(self.lags, delays_of(self.lags, values), strict=True):
            x.append(self._residents((t - delay) % self.period)[system.states.index(lag.state)])
        table = np.array([row + 0 * t for row in self.entries(t, x, [*values.values()])])
        return table.reshape(2, self.size, -1, len(t)).transpose(0, 3, 1, 2)

    def _residents(self, t: np.ndarray) -> np.ndarray:
        if self.cycle is None:
            return np.asarray(self.state)
        rising, places = np.unique(t, return_inverse=True)
        return self.cycle(rising)[places].T

    def pulses_at(self, nodes: np.ndarray) -> np.ndarray:
        """For each of `nodes`, the matrix by which pulses multiply the invaders there."""
        factors = np.tile(np.eye(self.size), (len(nodes), 1, 1))
        for time, matrix in self.pulses.items():
            node = np.abs(nodes - time).argmin()
            factors[node] = matrix @ factors[node]
        return factors

    def _sampled(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, and [F or V, step, Gauss point, row, column] of the present values."""
        nodes = self.nodes(steps)
        t = (nodes[:-1, None] + np.diff(nodes)[:, None] * _GAUSS).ravel()
        return nodes, self.at(t)[..., : self.size].reshape(2, -1, 2, self.size, self.size)

    @cached_property
    def averages(self) -> np.ndarray:
        """F and V, averaged over the period. V has a steady flow in place of each pulse."""
        nodes, matrices = self._sampled(_FEWEST_STEPS)
        mean = np.einsum("s,msgij->mij", np.diff(nodes) / (2 * self.period), matrices)
        mean[1] += sum(np.eye(self.size) - P for P in self.pulses.values()) / self.period
        return mean

    def _refinements(self) -> Iterator[int]:
        """Numbers of steps, doubling. In none can the infected change by more than e^10."""
        fastest = np.abs(self.averages.diagonal(axis1=1, axis2=2)).max()
        steps = min(max(_FEWEST_STEPS, math.ceil(fastest * self.period / 10)), _MOST_STEPS // 2)
        while steps <= _MOST_STEPS:
            yield steps
            steps *= 2

    def _growth(self, steps: int) -> Callable[[float], float]:
        """The Floquet exponent of F/divisor - V, as a function of the divisor."""
        nodes, matrices = self._sampled(steps)
        blends = np.einsum("s,bg,msgij->msbij", np.diff(nodes), _BLEND, matrices)
        (F, V), P = blends.reshape(2, -1, self.size, self.size), self.pulses_at(nodes[1:])
        # States that no infection follows from, such as the dead, would add a multiplier of 1.
        leads = F.any(axis=(0, 1))
        for _ in leads:
            leads |= V[:, leads].any(axis=(0, 1)) | P[:, leads].any(axis=(0, 1))
        F, V, P = (M[:, leads][:, :, leads] for M in (F, V, P))

        def exponent(divisor: float) -> float:
            factors = expm(F / divisor - V)
            factors[1::2] = P @ factors[1::2]
            return _log_multiplier(factors) / self.period

        return cache(exponent)

    def growth_rate(self) -> Estimate:
        """The Floquet exponent of F - V."""
        scale, value = np.abs(self.averages.diagonal(axis1=1, axis2=2)).max(), math.inf
        for steps in self._refinements():
            before, value = value, self._growth(steps)(1.0)
            if abs(value - before) <= _AGREED * scale:
                break
        return Estimate(value, math.hypot(value - before, _AGREED * scale))

    def reproduction_number(self, guess: float) -> float:
        """The divisor of F that puts the exponent at 0. A `guess` of 0 or infinity is right."""
        if not 0 < guess < math.inf:
            return guess
        value = math.inf
        for k, steps in enumerate(self._refinements()):
            growth = self._growth(steps)
            if self.pulses and growth(guess) == -math.inf:  # a pulse ends every chain of infection
                return 0.0
            before, value = value, self._root(growth, guess, 1.001 if k else 2.0)
            if abs(value - before) <= _AGREED * value:
                return value
            guess = value
        warn(f"The rates change so fast that R0 is known only to {abs(value - before):.1g}.")
        return value

    def _root(self, growth: Callable[[float], float], guess: float, factor: float) -> float:
        low = high = guess
        for _ in range(_WIDEST):
            if growth(high) > 0:
                low, high = high, high * factor
            elif growth(low) < 0:
                low, high = low / factor, low
            else:
                return float(brentq(growth, low, high, xtol=1e-3 * _AGREED * low))
            factor = min(factor**2, 2.0)
        raise EpilabError("No R0 was found for these seasonal rates. Use invasion_rate.")


def pulse_matrices(
    pulses: Sequence[Impulse], values: Mapping[str, float], rows: Sequence[int], period: float
) -> dict[float, np.ndarray]:
    """For each time of a pulse within the `period`, what it multiplies the states in `rows` by."""
    moved: dict[float, np.ndarray] = {}
    for stop in pulse_stops(pulses, values, 0.0, np.array([period])):
        stop.action(moved.setdefault(stop.time, np.eye(len(pulses[0].change))[:, rows]))
    return {time: x[[*rows]] for time, x in moved.items()}


def _log_multiplier(factors: np.ndarray) -> float:
    """ln of the spectral radius of the product, later factors first, free of overflow."""
    total = 0.0
    while len(factors) > 1:
        if not (sizes := np.abs(factors).max(axis=(1, 2))).all():
            return -math.inf
        factors, total = factors / sizes[:, None, None], total + np.log(sizes).sum()
        pairs = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:pairs:2] @ factors[:pairs:2], factors[pairs:]])
    return total + math.log(max(np.abs(np.linalg.eigvals(factors[0])).max(), sys.float_info.min))
