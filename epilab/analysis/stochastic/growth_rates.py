"""The invaders' mean growth rate over one interval of time after another, with its errors."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epilab.analysis.estimate import Estimate
from epilab.analysis.stochastic.linearisation import Linearisation
from epilab.analysis.stochastic.rare_events import Events
from epilab.analysis.stochastic.tails import Tail, pareto_tail
from epilab.analysis.stochastic.twin_paths import PATHS, Sums, TwinPaths, normalised
from epilab.analysis.stochastic.windows import SLOW, windows_for
from epilab.integrators.ensemble import Ensemble
from epilab.integrators.parallel import WorkerPool
from epilab.models.calculus import evaluate
from epilab.models.driven import Chain
from epilab.models.model import system_of

_CONTROLS = 32  # control variates: with more, the regression would overfit
_PARTS = 64  # of an interval, at most. 256 paths then give the tail's shape to 5%
_FIRST_STEPS = 32  # in the first interval, at least
# With weights, a long interval is cut into repeats of this many first ones. Each brings new rare
# events, and is short enough for some to fall close together, where their effects may multiply.
_REPEAT = 4
_BURN_IN = 0.5  # of a repeat: six relaxation times
_WEIGHTED_COST = 4  # of a step, with the burn-in and Python's work between repeats
_PULSE_COST = 50  # in steps, as Python acts at each
_FREQUENT = 0.3  # jumps in a step. No path can miss those, and drawing them singly is slow
_GONE = 1e-3  # of its start: a resident that is below this on every path has died out
_NO_EVENTS = Events(np.zeros((1, 1)), np.zeros((1, 1)))


class Measurement(NamedTuple):
    rate: Estimate  # extrapolated to step 0
    correction: Estimate  # what that extrapolation added
    tail: Tail  # of the terms whose sum is the rate
    unsettled: bool  # whether the residents' law moved in the interval


class GrowthRates:
    """Twin paths, at `step` and at half of it, that run on with each measurement.

    `first_span` is the time in which they forget their start, in whole periods.
    """

    def __init__(self, linear: Linearisation, step: float, rng: Any, pool: WorkerPool) -> None:
        equations, model = linear.equations, linear.model
        chain = next((d for d in equations.drivers if isinstance(d, Chain)), None)
        drawn = _infrequent_jumps(linear, step)
        self.events = Events.of(model, chain, [equations.jumps[j] for j in drawn])
        parts = equations, linear.pulses, linear.count
        self.twins = TwinPaths(model, "splitting", step, *parts, rng, self.events, drawn)
        self.linear, self.ensemble, self.step = linear, Ensemble(self.twins, PATHS, 0, pool), step
        self.rng, self.windows = rng, windows_for(linear, step, self.events)
        self.history: list[Measurement] = []
        self._variance_rate = 0.0  # the last measurement's variance, times its span
        span = max(linear.span, _FIRST_STEPS * step)
        if self.events.rates.any():  # an event's effect lasts until the invaders have mixed again
            span = max(span, 2 * _FIRST_STEPS * step, min(3 * linear.mixing_time, SLOW * step))
        self.first_span = linear.period * math.ceil(span / linear.period) if linear.period else span

    def steps(self, span: float) -> float:
        """About how many steps it takes to run for `span`, or the same in other work."""
        cost = _WEIGHTED_COST if self.twins.events.weighted else 1
        if (windows := self.windows) is None:
            periods = (pulse.period(self.linear.model.parameters) for pulse in self.linear.pulses)
            return cost * span * (1 / self.step + sum(_PULSE_COST / period for period in periods))
        return cost * (span / windows.step + span / windows.gap * 2 * windows.length / self.step)

    def measure(self, span: float) -> Measurement:
        """The growth rate over the next `span`."""
        before = self._residents()
        repeats = max(1, round(span / (_REPEAT * self.first_span)))
        events = self.events.seen_within((1 + _BURN_IN) * span / repeats)
        was_weighted, self.twins = self.twins.events.weighted, replace(self.twins, events=events)
        if events.weighted or was_weighted:
            sums = _joined([self._weighted_sums(span / repeats) for _ in range(repeats)])
        else:
            sums = self._sums(span)
        # A move that outlasts the first interval is slow: it takes more to call it over.
        limit = 1 if len(self.history) > 1 and self.history[-1].unsettled else 3
        unsettled = self._shift(before, self._residents()) > limit
        tail = Tail() if self.linear.light_tailed else _tail(sums)
        rate, correction = _extrapolated(sums)
        earlier, self._variance_rate = self._variance_rate, span * rate.error**2
        if events.rates.any():
            # A few paths with unusual events can hold most of the variance, and a sample without
            # them would understate it. The interval before is a second chance to meet them.
            rate = Estimate(rate.value, math.sqrt(max(earlier, self._variance_rate) / span))
        self.history.append(Measurement(rate, correction, tail, unsettled))
        return self.history[-1]

    def _weighted_sums(self, span: float) -> Sums:
        """One part, in which rare events are common and each path has a weight.

        The paths start afresh in every regime. They first run unmeasured, so that the part holds
        the after-effects of earlier events too.
        """
        log_weight = self._draw_regimes()
        log_weight += self._sums(_BURN_IN * span).log_weight.sum(axis=-1)
        sums = Sums(*(field.sum(axis=-1, keepdims=True) for field in self._sums(span)))
        sums.log_weight[:, 0] += log_weight
        self._resample(np.exp(sums.log_weight[:, 0]))
        return sums

    def _draw_regimes(self) -> np.ndarray:
        """Put each path in a fresh regime. Returns the log-weights for the stationary law."""
        regimes, log_weight = self.twins.events.first_regimes(self.rng, PATHS)
        if self.twins.chain is not None:
            x = self.ensemble.states
            for twin in np.split(x, 2):
                twin[len(self.linear.equations.states) + 1 + self.twins.chain] = regimes
            self.ensemble.states = x
        return log_weight

    def _resample(self, weights: np.ndarray) -> None:
        """Give the paths equal weights again, by systematic resampling."""
        marks = (np.arange(PATHS) + self.rng.random()) / PATHS * weights.sum()
        self.ensemble.resample(weights.cumsum()[:-1].searchsorted(marks))

    def _run(self, span: float, **changes: Any) -> Sums:
        twins = self.ensemble.solver = replace(self.twins, **{"dt": self.step, **changes})
        return twins.sums(self.ensemble.run([self.ensemble.time + span])[:, :, 0])

    def _sums(self, span: float) -> Sums:
        """Run for `span`, in parts that are long enough to be about independent."""
        if (windows := self.windows) is None:
            length = max(self.linear.relaxation_time, self.twins.events.longest_wait, self.step)
            parts = 1 if self.linear.light_tailed else int(np.clip(span / length, 1, _PARTS))
            return self._run(span, parts=parts)
        measured = []
        for _ in range(math.ceil(span / windows.gap)):
            events = _NO_EVENTS if windows.averaged else self.twins.events
            alone = self._run(windows.gap, dt=windows.step, linear=windows.equations, events=events)
            if windows.averaged:
                alone.log_weight[:, 0] += self._draw_regimes()
            mixing = self._run(windows.length)  # for the invaders' proportions to catch up
            measured.append(self._run(windows.length))
            measured[-1].log_weight[:] += alone.log_weight + mixing.log_weight
        return _joined(measured)

    def _residents(self) -> np.ndarray:
        half_steps = np.split(self.ensemble.states, 2)[1]
        return half_steps[self.linear.count : len(self.linear.equations.states)]

    def died_out(self) -> list[str]:
        """The residents that are gone on every path."""
        start, peaks = self.linear.model.initial, self._residents().max(axis=1)
        pairs = zip(self.linear.residents, peaks, strict=True)
        return [x.name for x, peak in pairs if peak <= _GONE * start[x.name]]

    def _shift(self, before: np.ndarray, after: np.ndarray) -> float:
        """The largest move in the mean logarithm of a living resident, in standard errors."""
        changes = np.log(np.abs(after) + 1e-300) - np.log(np.abs(before) + 1e-300)
        moves = abs(changes.mean(axis=1)) / (changes.std(axis=1) / math.sqrt(PATHS) + 3e-5)
        gone = self.died_out()
        living = np.array([x.name not in gone for x in self.linear.residents], dtype=bool)
        return float(moves[living].max(initial=0))


def _infrequent_jumps(linear: Linearisation, step: float) -> tuple[int, ...]:
    """Which jumps to draw as events. One that only scales all the invaders needs no drawing."""
    regimes = system_of(linear.model).regimes(linear.model.parameters)
    return tuple(
        j
        for j, jump in enumerate(normalised(linear.equations, linear.count).jumps)
        if any(size != 0 for size in jump.sizes)
        and all(evaluate(jump.rate, values) * step < _FREQUENT for values in regimes)
    )


def _joined(parts: list[Sums]) -> Sums:
    return Sums(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _extrapolated(sums: Sums) -> tuple[Estimate, Estimate]:
    """The growth rate by Richardson's extrapolation for weak order 2, and its correction.

    The weights have mean 1, so they are one more control variate: Owen and Zhou (2000), "Safe and
    effective importance sampling".
    """
    weights, duration = np.exp(sums.log_weight), sums.duration[0].sum()
    time, growth, occupation, increments, counts = (
        (weights * field).sum(axis=-1) / duration
        for field in (sums.duration, sums.growth, sums.occupation, sums.increments, sums.counts)
    )
    weighted = [time - 1] if sums.log_weight.any() else []

    def mean(in_steps: float, in_half_steps: float) -> Estimate:
        shares = in_steps * occupation[0] + in_half_steps * occupation[1]
        controls = np.vstack([*weighted, shares, increments, counts])[:_CONTROLS]
        values = in_steps * growth[0] + in_half_steps * growth[1]
        return _mean(values, controls, robust=bool(counts.size))

    return mean(-1 / 3, 4 / 3), mean(-1 / 3, 1 / 3)


def _mean(values: np.ndarray, controls: np.ndarray, robust: bool) -> Estimate:
    """The mean of `values`, as the intercept of a regression on `controls` whose means are 0.

    Paths with and without events have residuals of different sizes. The `robust` error allows for
    that. It is HC3 of MacKinnon and White (1985), "Some heteroskedasticity-consistent covariance
    matrix estimators with improved finite sample properties".
    """
    sizes = np.abs(controls).max(axis=1, initial=0)
    design = np.vstack([np.ones(PATHS), controls[sizes > 0] / sizes[sizes > 0, None]]).T
    inverse = np.linalg.pinv(design, 1e-10)
    fit = inverse @ (values - values[0])
    residuals = values - values[0] - design @ fit
    if robust:
        leverages = np.einsum("ij,ji->i", design, inverse).clip(max=0.99)
        variance = np.sum((inverse[0] * residuals / (1 - leverages)) ** 2)
    else:
        variance = residuals @ residuals / (PATHS - len(fit)) * (inverse[0] @ inverse[0])
    return Estimate(float(values[0] + fit[0]), math.sqrt(variance))


def _tail(sums: Sums) -> Tail:
    """The heavier tail of the growth by drift and by noise. In their sum, one could hide it."""
    used = sums.duration[0] > 0
    durations, weights, tails = sums.duration[0, used], np.exp(sums.log_weight[:, used]), []
    for growth in sums.drift[:, used], (sums.growth[1] - sums.drift)[:, used]:
        excess = growth - durations * np.median(growth / durations)
        terms = weights * excess / (PATHS * durations.sum())
        rounding = np.abs(excess).max() < 1e-9 * (1 + np.abs(growth).max())
        tails.append(Tail() if rounding else pareto_tail(terms))
    return max(tails)
