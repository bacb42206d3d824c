"""How `stationary` runs: from where, at what steps, and when it checks for convergence."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from epilab._kernels.sde.equations import equations_of
from epilab.analysis import time_scales
from epilab.analysis.deterministic.attractor import attractor
from epilab.analysis.deterministic.vector_field import Field, is_stable
from epilab.analysis.stochastic.gaussian import LinearNoise, linear_noise
from epilab.analysis.stochastic.long_steps import (
    FINISH,
    Cloud,
    allows_long_steps,
    for_steps_of,
    long_step,
)
from epilab.errors import EpilabError
from epilab.integrators.ensemble import Ensemble
from epilab.integrators.parallel import WorkerPool
from epilab.integrators.sde.paths import SdePaths
from epilab.integrators.sde.stepsize import default_step, noise_free_path
from epilab.models.calculus import TIME
from epilab.models.model import Model, system_of
from epilab.models.time_dependence import averaged_model

USUAL_STEPS, _MOST_STEPS = 16_000, 250_000  # about 1 and 15 seconds for 10,000 paths
_FEWEST_STEPS = 16  # before the first check
_SEASONAL_SPAN = 4  # relaxation times in which to seek the fastest rate, as each season is costly
_DOUBLINGS = 5  # of the first check's time, if the steps allow
_SLOW = 250  # steps before the first check, past which a start at equilibrium pays
_WIDEST = 1.0  # standard deviation over mean. A wider law is too far from the Gaussian to use it
_FORGOTTEN = math.exp(-2)  # the fraction of a variance still missing after one relaxation time
_TRACE = 1e-3  # of the infected: where a rival that would die out starts, as noise may let it in
_TROUGH = 1e-12  # of a state's equilibrium: less than one individual in any population
_SETTLING = 4  # relaxation times, which leave 2% of a distance from the cycle
_PILOT_PATHS = 256  # as many as the CPU moves side by side anyway
_LOOKS = 64  # at the pilot
_ENTRIES = 8_192  # states times places in a cloud, as each place needs its eigenvalues
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, less whole numbers, keep in step with no season


class Schedule(NamedTuple):
    ordinary: SdePaths  # with the start to use
    burn_in: SdePaths  # the same with a longer step, if the model allows one
    stops: list[float]  # each twice the last
    period: float  # of the rates, or 0

    def advance(self, run: Ensemble, time: float) -> np.ndarray:
        """values[variable, path] at `time`."""
        finish = time - FINISH * self.ordinary.dt
        if self.burn_in is not self.ordinary and finish > run.time:
            run.solver = self.burn_in
            run.run([finish])
        run.solver = self.ordinary
        return run.run([time])[:, :, 0]


def schedule(model: Model, t_max: float | None) -> Schedule:
    """The first check comes after one relaxation time, and the last at `t_max` or a like limit."""
    system = system_of(model)
    equations, field = equations_of(system), Field(model)
    forcing = time_scales.bounded_forcing(model, equations.expressions, system.pulses)
    settling, period = forcing.settling_time, forcing.period
    timed = any(f.has(TIME) for f in system.rhs)
    equilibrium = None if timed else attractor(field, field.initial).state
    there = model if equilibrium is None else _started_at(model, equilibrium)
    relaxation = time_scales.relaxation_time(there, equations, system.states)
    first = max(relaxation, settling, period) or 1.0
    ahead = first * (_SEASONAL_SPAN if period else _FEWEST_STEPS)
    step = default_step(model, min(t_max or math.inf, ahead), quiet=not t_max)
    slow = not (t_max or settling or system.lags or system.pulses) and first > _SLOW * step
    if slow and equilibrium is not None:
        model, step, first = _from_equilibrium(model, equilibrium, step, first)
    elif slow and timed and period:
        model, first = _past_troughs(model, period, step, first)
    ordinary = burn_in = SdePaths(model, "splitting", step)
    if slow and first > FINISH * step and allows_long_steps(model):
        longer = long_step(model, _cloud(ordinary, first), step, first)
        if longer > step:
            burn_in = SdePaths(for_steps_of(model, longer), "splitting", longer)
    return Schedule(ordinary, burn_in, _stops(first, burn_in.dt, period, t_max), period)


def pilot(solver: SdePaths) -> Ensemble:
    """A few paths to plan by. Their seed is fixed, so that the plan does not follow the user's."""
    return Ensemble(solver, _PILOT_PATHS, 0, WorkerPool(progress=False))


def _stops(first: float, step: float, period: float, t_max: float | None) -> list[float]:
    first = max(first, _FEWEST_STEPS * step)
    end = t_max or _last_check(first, step)
    if period and t_max is None:
        end = period * 2 ** max(1, math.floor(math.log2(end / period)))
    halvings = max(1, math.floor(math.log2(end / first)))
    stops = [end / 2**k for k in range(halvings, -1, -1)]
    if period and end >= 2 * period:
        stops[:-1] = [period * max(1, round(stop / period)) for stop in stops[:-1]]
    return sorted(set(stops))


def _last_check(first: float, step: float) -> float:
    """When to give up. Checks come at its halves, so a long run ends at a doubling of `first`."""
    doublings = round(math.log2(_MOST_STEPS * step / first))
    if doublings < 2:
        return _MOST_STEPS * step
    return max(USUAL_STEPS * step, first * 2 ** min(doublings, _DOUBLINGS))


def _looks(solver: SdePaths, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Times up to `span`, and a pilot's values[variable, path, time] there."""
    span = min(span, _MOST_STEPS * solver.dt)
    times = np.sort(span * (np.arange(1, _LOOKS + 1) * _GOLDEN % 1))
    return times, pilot(solver).run(times)


def _cloud(solver: SdePaths, span: float) -> Cloud:
    """Places that paths visit up to `span`. The noise-free path adds those of a brief outbreak."""
    model, size = solver.model, len(solver.model.states)
    times, values = _looks(solver, span)
    paths = max(1, min(_ENTRIES // (size * _LOOKS), _PILOT_PATHS))
    t, x = noise_free_path(model, span)
    calm = [*x, *(np.full(len(t), model.parameters[name]) for name in solver.names[size:])]
    rows = np.hstack([calm, values[:, :paths].reshape(len(values), -1)])
    driven = dict(zip(solver.names[size:], rows[size:], strict=True))
    return Cloud(np.append(t, np.tile(times, paths)), rows[:size], {**model.parameters, **driven})


def _started_at(model: Model, x: np.ndarray) -> Model:
    return model.with_initial(dict(zip(model.states, x, strict=True)))


def _past_troughs(model: Model, period: float, step: float, first: float) -> tuple[Model, float]:
    """A seasonal model's start and relaxation time.

    Seasons often have several attractors, so the start is kept unless it leads through a trough
    that no disease would survive. Then it is sought from the equilibrium under the mean rates.
    """
    field = Field(mean := averaged_model(model, period))
    if (equilibrium := attractor(field, field.initial).state) is None:
        return model, first
    states = _looks(SdePaths(model, "splitting", step), first)[1][: len(equilibrium)]
    if not (np.median(states, axis=1).min(axis=1) < _TROUGH * equilibrium).any():
        return model, first
    there, _, relaxation = _from_equilibrium(mean, equilibrium, step, first)
    if there is mean:
        return model, first
    # That is still some way from the seasonal cycle, which a pilot reaches at little cost.
    solver = SdePaths(model.with_initial(there.initial), "splitting", step)
    turns = math.ceil(min(_SETTLING * relaxation, _MOST_STEPS * step) / period)
    states = pilot(solver).run([turns * period])[: len(equilibrium), :, 0]
    return _started_at(model, states.mean(axis=1)), max(relaxation, period)


def _from_equilibrium(
    model: Model, equilibrium: np.ndarray, cautious: float, relaxation: float
) -> tuple[Model, float, float]:
    """A start at `equilibrium`, a step, and a relaxation time from the Gaussian approximation.

    A 70-year life is a slow mode, but noise may not excite it. The start matters, and is kept, if
    there is another stable state, a tally, or noise that can end the disease. Without that
    approximation, the step is at most the `cautious` one.
    """
    equations, field = equations_of(system_of(model)), Field(model)
    infected = equilibrium[np.isin(model.states, model.infected)].max(initial=0)
    if equations.rough or field.tallies or not (equilibrium.all() or infected):
        return model, cautious, relaxation
    if sum(is_stable(field.eigenvalues(x)) for x in field.scattered_roots([equilibrium])) != 1:
        return model, cautious, relaxation
    absent = (equilibrium == 0) & bool(equations.noises)
    traces = np.where(absent, np.minimum(field.initial, _TRACE * infected), 0)
    if (field.weights @ traces).any():  # they would change a conserved total
        return model, cautious, relaxation
    there = _started_at(model, equilibrium + traces)
    step = default_step(there, relaxation, quiet=True)
    if not equations.noises:
        return there, step, step
    try:
        linear = linear_noise(there)
    except EpilabError:
        return there, min(step, cautious), relaxation
    covariance = linalg.solve_continuous_lyapunov(linear.J, -linear.G @ linear.G.T)
    variances, states = _variances(linear, covariance), slice(len(equilibrium))
    if traces.any() or (variances[states] > (_WIDEST * equilibrium) ** 2).any():
        return there, min(step, cautious), relaxation
    # A variance that is only rounding, beside the state's size, has no say.
    excited = variances > (1e-9 * linear.centre) ** 2

    def fraction(part: np.ndarray) -> float:
        return float(np.abs(_variances(linear, part)[excited] / variances[excited]).max(initial=0))

    # The longest time counts, as a damped cycle hides its variance in one state and then another.
    times = np.geomspace(relaxation, step, 40)
    decays = (linalg.expm(linear.J * t) for t in times)
    pending = (
        t for t, E in zip(times, decays, strict=True) if fraction(E @ covariance @ E.T) > _FORGOTTEN
    )
    return there, step, next(pending, step)


def _variances(linear: LinearNoise, covariance: np.ndarray) -> np.ndarray:
    return np.einsum("ij,jk,ik->i", linear.spread, covariance, linear.spread)
