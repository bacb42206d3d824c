"""The log-likelihood of a noisy model over the values being estimated, as filters measure it.

A point holds the logarithms of the estimates, and then of the data's scatter if the law has one.
"""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from tqdm import tqdm

from epilab.errors import EpilabError, collected_warnings
from epilab.inference import particles
from epilab.inference.filtering import TOGETHER, Replicates, replicated
from epilab.inference.likelihoods import LAWS, LEAST_SCATTER, SIZES
from epilab.inference.particles import Filtering, Job
from epilab.integrators import randomness
from epilab.integrators.ode import integrate
from epilab.integrators.parallel import QUIET_SECONDS, Team, Watch
from epilab.integrators.sde.stepsize import default_step
from epilab.models.model import Model, system_of

# A search must not wander to where one filter takes hours. At 40 steps a row the fastest process
# turns over ten times between rows, and the data can hardly tell it from a faster one.
_MOST_STEPS_A_ROW = 40
_STEPS_OVER_GUESS = 4  # or this many times the steps of a start, if those are more
_EVENTS_OVER_GUESS = 30  # and this many times its events, or the cases in the data
_REDRAW = 0.2  # seconds between redrawings of the progress, which a notebook sends one by one
_SHARED_STEP = 1.3  # points whose steps are within this factor all take the shortest, side by side


class Landscape:
    """Measures points, and shows a watcher how the search goes."""

    def __init__(
        self, filtering: Filtering, model: Model, names: list[str], seed: int, executor: Any
    ) -> None:
        self.filtering, self.model, self.names = filtering, model, names
        self.law, self.rng = LAWS[filtering.likelihood], randomness.generator(seed)
        self.team = Team(executor=executor, progress=False)
        self.stage = "Starting"
        self._screen, self._begun = Team().screen(), time.monotonic()
        #: How many filters have been run.
        self.count = 0
        self._bar: Any = None
        #: The highest value measured, and where.
        self.highest: tuple[float, np.ndarray | None] = (-np.inf, None)
        rows = filtering.rows
        self._least_step = filtering.usual_gap / _MOST_STEPS_A_ROW
        cases = abs(rows.values).sum() / rows.observable.share(model.parameters)
        self._most_events = _EVENTS_OVER_GUESS * (cases + len(rows.values))
        #: The greatest value of each coordinate.
        self.ceiling = np.array(
            [0 if name == rows.observable.reported else np.inf for name in names]
            + [np.inf] * bool(self.law.dispersion_name)
        )

    def model_at(self, x: np.ndarray) -> Model:
        values = dict(zip(self.names, np.exp(x).tolist(), strict=False))
        states = {name: values.pop(name) for name in self.names if name in self.model.states}
        return self.model.with_parameters(values).with_initial(states)

    def dispersion_at(self, x: np.ndarray) -> float:
        """The scatter is the standard deviation, or 1/√k, so that for both laws 0 means none."""
        if not self.law.dispersion_name:
            return np.inf
        if self.law.counts:
            return float(np.exp(np.clip(-2 * x[-1], *np.log(SIZES))))
        return max(math.exp(x[-1]), LEAST_SCATTER * abs(self.filtering.rows.values).max())

    def point(self, estimates: np.ndarray, dispersion: float) -> np.ndarray:
        """From the logarithms of the estimates."""
        scatter = dispersion**-0.5 if self.law.counts else dispersion
        return np.append(estimates, math.log(scatter)) if self.law.dispersion_name else estimates

    def allow(self, x: np.ndarray) -> None:
        """Let the search spend on a filter a few times what it would at this start."""
        with suppress(EpilabError):
            step, events = self._work(self.model_at(x))
            self._least_step = min(self._least_step, step / _STEPS_OVER_GUESS)
            if events < np.inf:
                self._most_events = max(self._most_events, _EVENTS_OVER_GUESS * events)

    def affordable(self, x: np.ndarray, slack: float = 1) -> bool:
        """Whether a filter here takes at most `slack` times the work allowed."""
        try:
            step, events = self._work(self.model_at(x))
        except EpilabError:
            return True  # it fails at once
        return step * slack >= self._least_step and events <= slack * self._most_events

    def _work(self, model: Model) -> tuple[float, float]:
        """The default step, and for exact events about how many a path takes."""
        end, events = self.filtering.rows.stops[-1:], 0.0
        if self.filtering.method == "gillespie":
            system, events = system_of(model), np.inf
            total = sympy.Add(*(event.rate for event in system.transitions))
            values = [*model.parameters.values()], [*model.initial.values()]
            with suppress(EpilabError):
                path = integrate(system, *values, end, tallies=[total], rtol=1e-3, visited=[])
                events = path[-1, -1]
        with np.errstate(all="ignore"):
            return default_step(model, end[0] or 1.0, quiet=True), events

    def measure(self, points: np.ndarray, size: int, slack: float = 1) -> np.ndarray:
        """One filter of `size` particles at each point: its log-likelihood, and its `roughness`.

        The value is minus infinity where the model or the filter fails, and NaN where it is not
        affordable.
        """
        found, ready = np.array([np.full(len(points), -np.inf), np.ones(len(points))]), []
        with collected_warnings():  # those that matter come again at the estimates
            for i, x in enumerate(points):
                if not self.affordable(x, slack):
                    found[0, i] = np.nan
                    continue
                with suppress(EpilabError):
                    model = self.model_at(x)
                    ready.append((self.filtering.step(model), i, model))
            groups = self._groups(sorted(ready), size)
            jobs = [self._job(group, points, size) for group in groups]
            places = {id(job): [i for _, i, _ in g] for job, g in zip(jobs, groups, strict=True)}

            def collect(job: Job, values: np.ndarray) -> None:
                found[:, places[id(job)]] = values
                self._show(len(job.models))

            self.team.run(_totals, jobs, collect)
        if (values := np.fmax(found[0], -np.inf)).max() > self.highest[0]:
            self.highest = values.max(), points[values.argmax()]
        return found

    def best(self) -> str:
        """The values with the highest likelihood so far, in words, if there are any."""
        pairs = zip(self.names, [] if self.highest[1] is None else self.highest[1], strict=False)
        return ", ".join(f"{name} = {math.exp(x):.3g}" for name, x in pairs)

    def replicates(self, x: np.ndarray, size: int, **options: Any) -> Replicates:
        model, spread = self.model_at(x), self.dispersion_at(x)
        return replicated(self.filtering, model, spread, size, self._seed(), self.team, **options)

    def _groups(self, ready: list[tuple[float, int, Model]], size: int) -> list[list[Any]]:
        most = 1 if self.filtering.method == "gillespie" else TOGETHER // 2 // size
        groups: list[list[Any]] = []
        for entry in ready:
            if not groups or len(groups[-1]) >= most or entry[0] > _SHARED_STEP * groups[-1][0][0]:
                groups.append([])
            groups[-1].append(entry)
        return groups

    def _job(self, group: list[Any], points: np.ndarray, size: int) -> Job:
        steps, indices, models = zip(*group, strict=True)
        spreads = tuple(self.dispersion_at(points[i]) for i in indices)
        return Job(self.filtering, models, spreads, size, steps[0], self._seed())

    def _seed(self) -> int:
        return int(self.rng.integers(2**62))

    def _show(self, more: int) -> None:
        self.count += more
        if self._screen and time.monotonic() - self._begun > QUIET_SECONDS:
            if self._bar is None:
                look: dict[str, Any] = {"bar_format": "{desc}", "mininterval": _REDRAW}
                self._bar = tqdm(
                    desc=self.stage, file=self._screen, leave=False, miniters=1, **look
                )
            text = f"{self.stage}: {self.count:,} filters in {time.monotonic() - self._begun:.0f} s"
            best = f", best log-likelihood about {self.highest[0]:.0f}"
            self._bar.set_description_str(
                text + best * (self.highest[1] is not None), refresh=False
            )
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def roughness(effective: np.ndarray, size: int) -> np.ndarray:
    """The variance that each filter's total would have if the rows' errors were independent.

    The true variance is a multiple of this that changes slowly from point to point.
    """
    return (1 / np.maximum(effective, 1) - 1 / size).sum(axis=1).clip(0)


def _totals(job: Job, watch: Watch) -> np.ndarray:
    try:
        found = particles.run(job, watch)
        return np.array([found.parts.sum(axis=1), roughness(found.effective, job.size)])
    except EpilabError:  # such as a particle that blows up, which must not fail its neighbours
        if len(job.models) == 1:
            return np.array([[-np.inf], [1.0]])
    pairs = zip(job.models, job.dispersions, strict=True)
    return np.hstack(
        [_totals(replace(job, models=(m,), dispersions=(k,)), watch) for m, k in pairs]
    )
