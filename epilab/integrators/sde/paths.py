"""The solver of a model's stochastic differential equations, for an `Ensemble`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from epilab import arguments
from epilab._kernels.random import LANES
from epilab._kernels.sde.equations import Equations, equations_of
from epilab.errors import EpilabError, warn
from epilab.integrators import randomness, results
from epilab.integrators.ensemble import Batch, Solver
from epilab.integrators.ode import probe
from epilab.integrators.parallel import Progress
from epilab.integrators.pulses import apply_pulses, like_binomial, pulse_stops, stops_at_zero
from epilab.integrators.sde.past import TOO_LONG, first_past
from epilab.integrators.sde.residue import forgive_residues
from epilab.integrators.sde.stepping import Block, DelayStepper, Stepper, stepper_for
from epilab.integrators.sde.stepsize import default_step
from epilab.integrators.timeline import Stop, Timeline
from epilab.models.absence import Inflows
from epilab.models.features import DELAYS_AND_PULSES, STANDARD, Feature
from epilab.models.model import Model, require_model, system_of
from epilab.models.terms import Impulse
from epilab.models.time_dependence import TimeDependence

# With the other kinds of noise, Milstein's scheme is no better than Euler's.
_MILSTEIN = Feature.WHITE_NOISE | Feature.OU_NOISE | Feature.TIME
_ROWS_PER_CHUNK = 256  # of LANES normal variables: half a megabyte, which stays in the CPU's cache
# Steps times rows and noises: a few milliseconds, so that threads seldom wait for the GIL.
_WORK_PER_CHUNK = 16_384
_FEW = 2  # in each of two states. Their variances are then 2% too low, and 9% at a quarter of it
_LOWER_ORDER = 10  # the textbook schemes have weak order 1, so their default step is this much less


def chosen_step(model: Model, t_end: float, dt: Any, method: str = "splitting") -> float:
    """The user's step `dt`, or else the default of `method` for a run to `t_end`."""
    handles = _MILSTEIN if method == "milstein" else STANDARD
    system = require_model(model, f'method="{method}"', handles=handles | DELAYS_AND_PULSES)
    if method == "milstein" and (lags := system.lags_in_noise):
        raise EpilabError(
            f'method="milstein" cannot handle delays in the noise, such as {lags[0]}: it would be '
            'no better than Euler\'s scheme. Use method="splitting" or "euler".'
        )
    system.warn_of_shares(model.initial)
    _warn_of_small_counts(model, t_end)
    if dt is None:
        dt = default_step(model, t_end or 1.0) / (1 if method == "splitting" else _LOWER_ORDER)
    return arguments.positive(dt, "The step dt")


def _warn_of_small_counts(model: Model, t_end: float) -> None:
    """Warn if demographic noise keeps moving individuals between states that are nearly empty.

    Between x and y a diffusion has room for a variance of only xy, where the events need about x.
    States that can empty for good are passed over: their small counts do not last.
    """
    system, start = system_of(model), [*model.initial.values()]
    if not equations_of(system).counts or (sum(start) < _FEW and any(x % 1 for x in start)):
        return  # or they look like proportions, which has its own warning
    path = probe(system, [*model.parameters.values()], start, np.array([t_end]), rtol=1e-3).path
    few = {i for i, x in enumerate(path[-1] if len(path) else ()) if x < _FEW}
    few -= Inflows(system, model.parameters, noise=True).staying(few)
    for event in system.transitions:
        changed = {i for i, change in enumerate(event.change) if change}
        if min(event.change) < 0 < max(event.change) and changed <= few:
            warn(
                f"{' and '.join(model.states[i] for i in sorted(changed))} average fewer than "
                f"{_FEW} individuals, so Demographic noise gives them too little variance. Remove "
                'it, and use method="gillespie", which is exact.'
            )
            return


def chunk_size(noises: int) -> int:
    """How many steps to take between draws."""
    return max(1, _ROWS_PER_CHUNK // max(1, noises))


@lru_cache(maxsize=16)
def _stepper(equations: Equations, model: Model, method: str) -> Stepper:
    return stepper_for(equations, model.parameters, method)


@dataclass(frozen=True)
class SdePaths(Solver):
    """Paths in blocks of LANES, each block with a random stream of its own."""

    @property
    def equations(self) -> Equations:
        return equations_of(system_of(self.model))

    @property
    def stepper(self) -> Stepper:
        return _stepper(self.equations, self.model, self.method)

    @property
    def pulses(self) -> Sequence[Impulse]:
        return system_of(self.model).pulses

    @property
    def leaves_residues(self) -> bool:
        """Whether a state a little below 0 may be the scheme's doing. See `residue.py`."""
        return bool(self.equations.lags) and self.method == "splitting"

    def start(self, batch: Batch, seed: int) -> None:
        batch.x = self.first_states(batch.paths, seed)
        batch.streams = [
            randomness.generator(seed, first // LANES) for first in batch.paths[::LANES]
        ]
        batch.violations = np.full((2, len(batch.paths)), np.inf)
        if stops := stops_at_zero(self.pulses, self.model.parameters):
            for k, rng in enumerate(batch.streams):
                self.pulse(stops, batch.x[:, k * LANES : (k + 1) * LANES], rng)

    def pulse(self, stops: Sequence[Stop], x: np.ndarray, rng: np.random.Generator) -> None:
        """Act on a block. Under demographic noise, how many move is a matter of chance too."""
        by_chance = partial(like_binomial, lambda: rng.random(LANES))
        apply_pulses(stops, x, by_chance if self.equations.counts else np.multiply)

    def plan(self, start: float, times: np.ndarray, steps: int) -> Timeline:
        stops = pulse_stops(self.pulses, self.model.parameters, start, times)
        forcing = TimeDependence(self.stepper.equations.expressions, self.model.parameters)
        jumps = forcing.break_points(float(times[-1]) or 1.0)
        return Timeline(times, self.dt, jumps, start, steps, stops)

    def blocks(self, batch: Batch, plan: Timeline) -> list[Block]:
        """The paths of `batch`, each block with its past if there are delays."""
        blocks = self.stepper.blocks(batch.x, batch.violations)
        self.attach_pasts(batch, blocks, plan, from_history=not plan.start)
        return blocks

    def attach_pasts(
        self, batch: Batch, blocks: list[Block], plan: Timeline, *, from_history: bool
    ) -> None:
        """Before the first run the past is the model's history, or else each path's present."""
        if not isinstance(stepper := self.stepper, DelayStepper):
            return
        if batch.pasts is None:
            span = min(stepper.delays.max(), plan.times[-1] - plan.start)
            cells = span / self.dt + np.sum(plan.times <= plan.start + span)
            results.allocate((int(cells), len(stepper.signals), batch.total), TOO_LONG)
            model, system, batch.pasts = self.model, system_of(self.model), []
            history = system.history if from_history else {}
            parameters = system.averaged(model.parameters)
            for block in blocks:
                now = dict(zip(map(str, self.equations.states), block.x, strict=False))
                values = {**parameters, **(model.initial if from_history else now)}
                batch.pasts.append(
                    first_past(stepper.signals, history, values, plan.start, self.dt)
                )
        for block, past in zip(blocks, batch.pasts, strict=True):
            block.past = past

    def run(
        self, batch: Batch, plan: Timeline, out: np.ndarray, first: int, progress: Progress
    ) -> None:
        stepper, noises, blocks = self.stepper, self.equations.noises, self.blocks(batch, plan)
        saved = out[: len(batch.x), first : first + len(batch.paths)]
        saved[:, :, 0] = batch.x
        for chunk in plan.chunks(max(1, _WORK_PER_CHUNK // (self.equations.rows + noises))):
            for k, (block, rng) in enumerate(zip(blocks, batch.streams, strict=True)):
                stepper.advance(block, chunk, rng, out, first + k * LANES, progress.stop)
                if chunk.stops:
                    self.pulse(chunk.stops, block.x, rng)
                    if (slot := chunk.slots[-1]) >= 0:
                        saved[:, k * LANES : (k + 1) * LANES, slot] = block.x[:-1, : block.live]
                progress.report(plan.fraction_before(chunk))
        batch.x, batch.violations = stepper.gathered(blocks)
        if self.leaves_residues:
            forgive_residues(self.model, plan, saved, batch.violations)
