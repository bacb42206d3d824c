"""Exact simulation of single events, for ``method="gillespie"``.

Each path has two random streams of its own, one for its events and one for its environment. So it
does not depend on other paths or on the times saved, and its environment not on its events.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from epilab import arguments
from epilab._kernels.events import eventcode
from epilab._kernels.events.eventcode import CLOSES, NOW, OPENS, STATES, WIDTH, WORK
from epilab._kernels.events.loop import run_paths
from epilab._kernels.random import LANES, next_uniforms
from epilab.errors import EpilabError, shown
from epilab.integrators import randomness
from epilab.integrators.ensemble import Batch, Solver
from epilab.integrators.ode import probe
from epilab.integrators.parallel import Progress, WorkerPool
from epilab.integrators.pulses import apply_pulses, binomial, pulse_stops, stops_at_zero
from epilab.integrators.sde.stepsize import REACH, fastest_rate
from epilab.integrators.timeline import Stop, legs
from epilab.models.calculus import TIME, evaluate, evaluate_all
from epilab.models.driven import LogOrnsteinUhlenbeck, OrnsteinUhlenbeck
from epilab.models.features import Feature
from epilab.models.model import Model, require_model, system_of
from epilab.models.system import System

# White noise passes this check, to be refused in words of its own.
_HANDLED = Feature.WHITE_NOISE | Feature.OU_NOISE | Feature.SWITCHING | Feature.TIME
_HANDLED |= Feature.PULSES
MAX_EVENTS_PER_PATH = 1e10  # minutes
MAX_EVENTS = 1e12  # hours
_FIRST_FORECAST = 30_000_000  # a path this long is not one that chance is about to end
_CHECKS = 200  # times at which rates that hold t are checked for their sign, even with no event


def event_step(model: Model, t_end: float, dt: float | None) -> float:
    """The longest a path goes without a pause, once the model is known to have events at all."""
    system, horizon = system_of(model), t_end or 1.0
    if not system.transitions:
        raise EpilabError(
            "Event simulation needs transitions, and equations do not say what an event is. "
            'Write the model with arrows, as in Model(["S -> I : beta*S*I/N", ...], ...).'
        )
    require_model(model, 'method="gillespie"', handles=_HANDLED)
    if system.columns:
        raise EpilabError(
            "White noise has no meaning for single events, as it makes rates negative at every "
            "instant. Remove it with .deterministic(), and put LogOU noise on a parameter instead."
        )
    for state, count in model.initial.items():
        if not math.isclose(count, round(count), rel_tol=1e-12) or count > 1e15:
            raise EpilabError(
                f"Events move individuals, but the initial {state} is {count:.15g}. Give whole "
                "numbers of individuals, up to 1e15, and not proportions of the population."
            )
    for pulse in system.pulses:
        if pulse.source is None and (amount := evaluate(pulse.size, model.parameters)) % 1:
            raise EpilabError(
                f"Events move individuals, but the pulse {shown(pulse.arrow.strip())} adds "
                f"{amount:.15g}. Give a whole number."
            )
    dt = None if dt is None else arguments.positive(dt, "The step dt")
    if _holds_drivers(system):
        # A tenth of the usual step: to hold a parameter is of first order, like Euler's scheme.
        return dt or float(f"{min(REACH / fastest_rate(model, horizon)[0], horizon / 20) / 10:.2g}")
    return horizon / _CHECKS if eventcode.depends_on_time(system) else math.inf


def _holds_drivers(system: System) -> bool:
    """Whether some driver is held still between steps. A chain is not: it switches exactly."""
    return any(driver is not system.chain for driver in system.drivers)


class _Plan(NamedTuple):
    start: float
    times: np.ndarray
    steps: int = 0


@dataclass(frozen=True)
class EventPaths(Solver):
    """Gillespie's direct method, one path after another.

    With `below`, a path stops when its infected total is at most that, and saves only the time.
    """

    below: float | None = None

    @property
    def names(self) -> list[str]:
        return super().names if self.below is None else ["time"]

    @property
    def recorded_step(self) -> float | None:
        return self.dt if _holds_drivers(system_of(self.model)) else None

    def name_rows(self, values: np.ndarray) -> None:
        if self.below is None:
            super().name_rows(values)
            for d in system_of(self.model).drivers:
                if isinstance(d, LogOrnsteinUhlenbeck):  # exp(ln 3) is not 3
                    saved = values[self.names.index(d.symbol.name), :, 0]
                    start = evaluate(d.start, self.model.parameters)
                    saved[saved == np.exp(np.log(start))] = start

    def pieces(self, pool: WorkerPool, paths: int, saves: int) -> list[range]:
        size = len(super().pieces(pool, paths, saves)[0])
        size = min(size, math.ceil(paths / pool.workers))  # a few long paths are shared too
        return [range(paths)[first : first + size] for first in range(0, paths, size)]

    def start(self, batch: Batch, seed: int) -> None:
        """Two streams of four words for each path, seeded by the Generator of the path's block."""
        first, skip = divmod(batch.paths.start, LANES)
        blocks = range(first, batch.paths.stop // LANES + 1)
        words = [randomness.generator(seed, k).bit_generator.random_raw(8 * LANES) for k in blocks]
        batch.streams = np.reshape(words, (-1, 2, 4))[skip : skip + len(batch.paths)].copy()
        batch.x = self.first_states(batch.paths, seed)
        batch.x[: len(self.model.states)] = batch.x[: len(self.model.states)].round()
        batch.violations = np.full((2, len(batch.paths)), np.inf)
        _pulse(stops_at_zero(system_of(self.model).pulses, self.model.parameters), batch)

    def plan(self, start: float, times: np.ndarray, steps: int) -> _Plan:
        nobody = Batch(range(0), 0, np.empty((0, 0)), np.empty((0, 2, 4), dtype=np.uint64))
        self._leg(nobody, _Plan(start, times), np.empty((0, 0, 0)), 0, Progress())  # this compiles
        return _Plan(start, times)

    def run(
        self, batch: Batch, plan: _Plan, out: np.ndarray, first: int, progress: Progress
    ) -> None:
        model = self.model
        stops = pulse_stops(system_of(model).pulses, model.parameters, plan.start, plan.times)
        if not stops:
            return self._leg(batch, plan, out, first, progress)
        saved, start = out[:, first : first + len(batch.paths)], plan.start
        saved[:], within = np.inf, progress.unseen()
        for saves, end, due in legs(plan.times, stops, plan.start):
            times = np.append(plan.times[saves], end)
            own = np.zeros((len(out), len(batch.paths), len(times)))
            self._leg(batch, _Plan(start, times), own, 0, within)
            if self.below is None:
                saved[:, :, saves] = own[:, :, :-1]
            else:
                saved[0, :, 0] = np.minimum(saved[0, :, 0], own[0, :, 0])
                if np.isfinite(saved).all():
                    return None
            _pulse(due, batch)
            progress.report(((start := end) - plan.start) / (plan.times[-1] - plan.start))
        return None

    def _leg(
        self, batch: Batch, plan: _Plan, out: np.ndarray, first: int, progress: Progress
    ) -> None:
        """Run to the last of the times, with no pulse on the way."""
        system, piece, end = system_of(self.model), batch.paths, plan.times[-1]
        code, constants = eventcode.compiled(system)
        c = np.array(evaluate_all(constants, self.model.parameters), dtype=float)
        blank = np.zeros(STATES + len(batch.x))
        blank[NOW], blank[WIDTH] = plan.start, 1.0 if eventcode.depends_on_time(system) else np.inf
        blank[OPENS], blank[CLOSES] = plan.start, plan.start + blank[WIDTH]
        below = -1.0 if self.below is None else self.below
        w, cursor, forecast_at = blank.copy(), np.zeros(4, dtype=np.int64), _FIRST_FORECAST
        course = plan.times, self.dt, below
        while run_paths(code, c, blank, batch.x, *course, batch.streams, w, cursor, out, first):
            done, work = cursor[:2]
            if done == len(piece):
                return
            progress.report((done + w[NOW] / (end or 1)) / len(piece))
            if done and work > _FIRST_FORECAST:
                _afford(system, work / done, batch.total)
            if w[WORK] < _FIRST_FORECAST:
                forecast_at = _FIRST_FORECAST
            elif w[WORK] > forecast_at:
                so_far = f"One path has taken {w[WORK]:.0e} events to reach t = {w[NOW]:.4g}. "
                _afford(system, w[WORK] + self._forecast(w, end), batch.total, so_far)
                forecast_at *= 2
        raise EpilabError(self._bad_rate(w))

    def _forecast(self, w: np.ndarray, end: float) -> float:
        """The events and steps that are left to a path, by the noise-free equations."""
        system, left = system_of(self.model), np.array([end - w[NOW]])
        counts = w[STATES : STATES + len(system.states)].tolist()
        total = sympy.Add(*(e.rate for e in system.transitions)).xreplace({TIME: TIME + w[NOW]})
        total = total.xreplace(system.chain.means) if system.chain else total
        values = [*self.model.parameters.values()]
        # If the equations blow up or stall, go by the pace until then.
        visited = probe(system, values, counts, left, tallies=[total], rtol=1e-3).visited
        pace = abs(visited[-1, -1]) / max(visited[-1, 0], 1e-30) if len(visited) else 0.0
        return (pace + 1 / self.dt) * float(left[0])

    def _bad_rate(self, w: np.ndarray) -> str:
        """The refusal for the record of a path that met a negative or undefined rate."""
        system = system_of(self.model)
        names, row = super().names, w[STATES:]
        row = np.append(row, np.zeros(len(names) - len(row)))
        super().name_rows(row)
        point = dict(zip(names, row, strict=True))
        values = {**self.model.parameters, **point, "t": w[NOW]}
        counts = w[STATES : STATES + len(system.states)]
        rates = {e: evaluate(e.rate, values) for e in system.transitions if all(counts >= e.takes)}
        event = min(rates, key=lambda e: rates[e] if np.isfinite(rates[e]) else -np.inf)
        used = {symbol.name for symbol in event.rate.free_symbols}
        where = "".join(f", {name} = {point[name]:.6g}" for name in names if name in used)
        signed = [p for p in system.driven if p.name in used and point[p.name] < 0]
        remedy = "Rewrite it, for instance with max(0, ...)."
        if signed and any(isinstance(d, OrnsteinUhlenbeck) for d in system.drivers):
            remedy = f"OU noise can take {signed[0]} below 0: use LogOU, as log-OU stays positive."
        return (
            f"The rate of {shown(event.text)} is {rates[event]:.3g} at t = {w[NOW]:.4g}{where}, "
            f"but an event's rate cannot be negative, infinite or undefined. {remedy}"
        )


def _pulse(stops: list[Stop], batch: Batch) -> None:
    """Each path draws from its own stream of events."""
    apply_pulses(stops, batch.x, partial(binomial, partial(next_uniforms, batch.streams[:, 0])))


def _afford(system: System, each: float, paths: int, so_far: str = "") -> None:
    if each > MAX_EVENTS_PER_PATH or each * paths > MAX_EVENTS:
        what = "events and steps of dt" if _holds_drivers(system) else "events"
        raise EpilabError(
            f"{so_far}This run could need about {each:.0e} {what} per path, "
            f"{each * paths:.0e} in all, and the limits are {MAX_EVENTS_PER_PATH:.0e} and "
            f"{MAX_EVENTS:.0e}. Use fewer individuals, fewer paths or a shorter run, or else "
            'method="splitting".'
        )
