"""`stationary`: an ensemble, run until its law has stopped moving."""

import itertools
import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import xarray as xr

from epilab import arguments
from epilab.analysis.stochastic.rare_events import Events
from epilab.analysis.stochastic.schedule import USUAL_STEPS, Schedule, pilot, schedule
from epilab.analysis.stochastic.tails import pareto_tail
from epilab.errors import warn
from epilab.integrators import randomness, results
from epilab.integrators.ensemble import Ensemble
from epilab.integrators.parallel import WorkerPool
from epilab.integrators.sde.underflow import warn_if_lost
from epilab.models.features import DELAYS_AND_PULSES, STANDARD
from epilab.models.model import Model, require_model, system_of

_FEWEST_PATHS = 4_096  # with fewer, a law could move a long way unseen
#: A move of this fraction of a variable's size is none, so that an extinct state can settle.
_UNSEEN = 1e-6
#: Two samples of n from one law differ by more than this over √n about once in 10,000 times.
_CHANCE = 3.15
_LONG = 2 * USUAL_STEPS  # before the earliest end. A pilot then costs little beside the run
_ENOUGH = 10  # paths that feel a regime or a jump. Fewer give its effect to worse than 30%
#: A tail's shape, fitted to 10,000 paths, is good to 6%. From 1/2 there is no variance.
_NO_VARIANCE = 0.6
_FAR_OUT = 30  # times a variable's usual size. A state that is dying out has no values there


def stationary(
    model: Model,
    *,
    paths: int = 10_000,
    seed: int | None = None,
    t_max: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Where a noisy model is in the long run: a sample of its stationary law.

    Parameters
    ----------
    model
        Any model. The run doubles in length until, twice in a row, no variable's distribution has
        moved by more than chance (Kolmogorov and Smirnov's distance).
    t_max
        When to give up, by default after 16,000 steps or more. The law is then compared with that
        at half the time. Without it, a long run that plainly will not settle is cut short.
    paths, seed, workers, executor, progress
        As in `simulate`.

    Returns
    -------
    xarray.Dataset
        A variable per state and per driven parameter, over `path`. ``attrs["settled"]`` is 1, or
        else 0 with a warning, and ``attrs["time"]`` is when the run ended.

    Notes
    -----
    An escape too rare to move 3% of 10,000 paths in that time goes unseen. There is a warning if a
    rare regime, rare jumps or a heavy tail would spoil the sample's means. A law that follows
    seasons or pulses never settles: the sample is taken after a whole number of periods, unless
    `t_max` comes first. Without `t_max`, a slow model with one stable equilibrium starts there, and
    the attribute ``initial`` records it. It also takes long steps until shortly before each check,
    and ``dt`` records those.

    Examples
    --------
    >>> pool = el.Model(["-> X : 5", "X -> : X"], parameters={}, initial={"X": 1})
    >>> law = el.stationary(pool.with_noise(el.Proportional({"X": 0.2})), seed=1)
    >>> law.attrs["settled"], round(float(law["X"].mean()), 1)
    (1, 5.0)
    """
    system = require_model(model, "stationary", handles=STANDARD | DELAYS_AND_PULSES)
    system.warn_of_shares(model.initial)
    paths, seed = arguments.whole(paths, "paths"), randomness.chosen_seed(seed)
    t_max = None if t_max is None else arguments.positive(t_max, "t_max")
    pool = WorkerPool(workers, executor, progress)
    results.allocate((5 * len(system.states + system.driven), paths), "Run fewer paths.")
    plan = schedule(model, t_max)
    run = Ensemble(plan.ordinary, max(paths, _FEWEST_PATHS), seed, pool)
    names, starts = run.solver.names, (model.initial, plan.ordinary.model.initial)
    scale = np.min([[start.get(name, 0) for name in names] for start in starts], axis=0)
    if t_max is None and (last := _hopeless(plan, scale)):
        whole = plan.period or plan.burn_in.dt
        sample = plan.advance(run, whole * math.ceil(USUAL_STEPS * plan.burn_in.dt / whole))
        remedy = f"since t = {last.since:g}. The run was cut short at t = {run.time:g}. Give t_max"
    else:
        last = _checks(plan, run, scale)
        sample, remedy = last.sample, f"since t = {last.since:g}. Raise t_max"
    time = run.time
    if plan.period and last.passed:
        later = (plan.advance(run, time + k * plan.period) for k in (0.2, 0.5))
        last = last._replace(move=np.max([_moves(sample, x, last.scale) for x in later], axis=0))
        remedy = "within one period, as the rates are seasonal. Use simulate to follow the year"
        if system.pulses:
            remedy = "within one period of the pulses. Use simulate to follow that period"
    run.warn_of_violations(paths)
    lost = warn_if_lost(run)
    if not (last.passed or lost):
        warn(
            f"The law has not settled by t = {last.time:g}: that of {names[last.move.argmax()]} "
            f"has shifted by {last.move.max():.0%} of the paths {remedy}, or treat the result as "
            "a snapshot."
        )
    settled = last.passed and not lost
    if settled and (
        cause := _rare_event(model, plan.stops[0], run.paths) or _heavy(names, sample, last.scale)
    ):
        warn(f"{cause}. The sample's quantiles hold, but its means and variances may be far off.")
    law = run.dataset(sample[:, :paths], {}, time=time, settled=int(settled))
    return law.assign_attrs(dt=plan.burn_in.dt)


class _Check(NamedTuple):
    """The `sample` at `time`, and how far each variable's law had moved `since` the one before."""

    sample: np.ndarray
    time: float
    since: float
    move: np.ndarray
    scale: np.ndarray  # each variable's usual size

    @property
    def passed(self) -> bool:
        return bool(self.move.max() <= _CHANCE / math.sqrt(self.sample.shape[1]))


def _checks(plan: Schedule, run: Ensemble, scale: np.ndarray) -> _Check:
    """Run on until two checks in a row have passed, or none is left. Returns the last."""
    after, passed = plan.advance(run, plan.stops[0]), False
    for since, time in itertools.pairwise(plan.stops):
        before, after = after, plan.advance(run, time)
        scale = np.maximum(scale, np.median(np.abs(before), axis=1))
        check = _Check(after, time, since, _moves(before, after, scale), scale)
        if passed and check.passed:
            break
        passed = check.passed
    return check


def _hopeless(plan: Schedule, scale: np.ndarray) -> _Check | None:
    """Before a long run, a pilot's last check, if even so few paths show a law that moves."""
    if plan.stops[:3][-1] < _LONG * plan.burn_in.dt:
        return None
    last = _checks(plan, pilot(plan.ordinary), scale)
    return None if last.passed else last


def _rare_event(model: Model, memory: float, paths: int) -> str:
    """Words for a regime, or a jump within the time `memory`, that too few paths will have met."""
    system = system_of(model)
    events = Events.of(model, system.chain, system.jumps)
    if (rarest := events.probabilities.min()) * paths < _ENOUGH:
        return (
            f"Regime {events.probabilities.argmin()} has probability {rarest:.2g}, "
            f"and it takes {_ENOUGH / rarest:,.0f} paths to sample it"
        )
    for rate in events.probabilities @ events.rates[:, events.regimes :]:
        if 0 < rate * memory * paths < _ENOUGH:
            return (
                f"Jumps at the rate {rate:.2g} are so rare that it takes "
                f"{_ENOUGH / (rate * memory):,.0f} paths to sample their effect"
            )
    return ""


def _heavy(names: list[str], sample: np.ndarray, scale: np.ndarray) -> str:
    """Words for a variable whose law has a heavy tail."""
    for name, values, size in zip(names, sample, scale, strict=True):
        tail = pareto_tail(values)
        if tail.shape > _NO_VARIANCE and tail.largest > _FAR_OUT * size:
            return f"A few paths carry the mean of {name}, whose law has a heavy tail"
    return ""


def _moves(before: np.ndarray, after: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each row, the largest gap between two distribution functions, given a little slack."""
    moves = []
    for a, b, slack in zip(np.sort(before), np.sort(after), _UNSEEN * scale, strict=True):
        ahead = np.arange(1, len(a) + 1)
        gaps = [ahead - np.searchsorted(y, x + slack, side="right") for x, y in ((a, b), (b, a))]
        moves.append(np.max(gaps) / len(a))
    return np.array(moves)
