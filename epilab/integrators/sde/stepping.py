"""`Stepper`: the door from plain Python to a compiled scheme."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from epilab._kernels.random import LANES, aligned
from epilab._kernels.sde.blocks import advance_all
from epilab._kernels.sde.delays import Memory, advance_delayed, with_signals
from epilab._kernels.sde.equations import Equations
from epilab._kernels.sde.guard import workspace
from epilab._kernels.sde.refinement import advance_refined
from epilab._kernels.sde.schemes import compiled
from epilab._kernels.sde.splitting import Code, Failure, Steps, advance
from epilab.errors import EpilabError
from epilab.integrators.failures import blew_up
from epilab.integrators.randomness import stream_of
from epilab.integrators.sde.past import Past
from epilab.integrators.timeline import Chunk
from epilab.models.calculus import evaluate, evaluate_all

_NO_SAVES = np.empty((0, 0, 0))
_NO_STREAM = np.empty(0, dtype=np.uint64)
_NO_STOP = np.zeros(1, dtype=np.uint8)


@dataclass
class Block:
    """LANES paths, which the CPU moves side by side. The first `live` count.

    `x` has a column per path, and a row per state, then one per driver's coordinate,
    then one of scratch. `violations` is as in a `Batch`.
    """

    x: np.ndarray
    live: int
    violations: np.ndarray
    past: Past | None = None  # if the equations have delays


class Stepper:
    """A scheme for some equations, compiled, with the values of their parameters."""

    def __init__(self, equations: Equations, values: Mapping[str, float], method: str) -> None:
        self.equations, scheme = equations, compiled(equations, method)
        self.constants = np.array(evaluate_all(scheme.constants, values), dtype=float)
        functions = scheme.stages, scheme.fields, self.constants
        self.code = Code(*functions, len(equations.states), scheme.kinds, scheme.noises)
        self.refined = scheme.refined

    def blocks(self, x: np.ndarray, violations: np.ndarray) -> list[Block]:
        """The paths x[row, path], copied into blocks. Spare lanes repeat the last path."""
        firsts = range(0, x.shape[1], LANES)
        rows, noted = aligned(len(firsts), len(x) + 1), np.full((len(firsts), 2, LANES), np.inf)
        rows[-1, :-1] = x[:, -1:]
        blocks = [
            Block(rows[k], min(LANES, x.shape[1] - i), noted[k]) for k, i in enumerate(firsts)
        ]
        for i, block in zip(firsts, blocks, strict=True):
            block.x[:-1, : block.live] = x[:, i : i + LANES]
            block.violations[:, : block.live] = violations[:, i : i + LANES]
        return blocks

    def gathered(self, blocks: list[Block]) -> tuple[np.ndarray, np.ndarray]:
        """The reverse: x[row, path] and the violations."""
        x = np.concatenate([block.x[:-1, : block.live] for block in blocks], axis=1)
        return x, np.concatenate([block.violations[:, : block.live] for block in blocks], axis=1)

    def advance(
        self,
        block: Block,
        chunk: Chunk,
        noise: np.ndarray | np.random.Generator,
        out: np.ndarray = _NO_SAVES,
        first: int = 0,
        stop: np.ndarray = _NO_STOP,
    ) -> None:
        """Take the steps of `chunk`, by the normal variables noise[step, noise, lane] or new ones.

        The rows of `block.x` are saved to out[row, first + lane, slot]. Unless the chunk's last
        step is closed, `block.x` is left half a drift step short. Setting stop[0] ends it early.
        """
        paths = block.x, block.live, block.violations
        run = advance_refined if self.refined else advance
        with self._draws(noise) as z:
            _check(run(self.code, _steps(chunk), *paths, *z, out, first, stop, *self.workspace()))

    @contextmanager
    def _draws(self, noise: np.ndarray | np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        """The arguments `z` and `stream` of a kernel."""
        if isinstance(noise, np.ndarray):
            yield noise, _NO_STREAM
        else:
            with stream_of(noise) as stream:
                yield aligned(1, self.equations.noises), stream

    def workspace(self) -> tuple[np.ndarray, np.ndarray]:
        """Room for the guard, and for marking the paths that fail."""
        states, rows = len(self.equations.states), self.equations.rows
        return workspace(states, rows), np.zeros(LANES, dtype=bool)


class DelayStepper(Stepper):
    """The same for equations with delays. Each block must be given its `past`."""

    def __init__(self, equations: Equations, values: Mapping[str, float], method: str) -> None:
        rewritten, self.signals = with_signals(equations)
        super().__init__(rewritten, values, method)
        self.delays = np.array([float(evaluate(signal.delay, values)) for signal in self.signals])
        self._in_noise = np.array([signal.in_noise for signal in self.signals])
        self._fused = method == "splitting" and not self.refined

    def advance(
        self,
        block: Block,
        chunk: Chunk,
        noise: np.ndarray | np.random.Generator,
        out: np.ndarray = _NO_SAVES,
        first: int = 0,
        stop: np.ndarray = _NO_STOP,
    ) -> None:
        past, ends = block.past, chunk.nodes[1:]
        assert past is not None
        if self._fused:  # a stretch of drift ends at each step's middle, and where one is closed
            ends = np.sort(np.concatenate([(chunk.nodes[:-1] + ends) / 2, ends[chunk.closed]]))
        known = past.extend(ends, self.delays.max())
        memory = Memory(past.edges, known, past.offset, past.means, self.delays, self._in_noise)
        paths = block.x, aligned(3, self.equations.rows + 1), block.live, block.violations
        with self._draws(noise) as z:
            run = self.code, memory, _steps(chunk), self._fused, *paths, *z, out, first, stop
            _check(advance_delayed(*run, *self.workspace(), self.refined or None))


def stepper_for(equations: Equations, values: Mapping[str, float], method: str) -> Stepper:
    return (DelayStepper if equations.lags else Stepper)(equations, values, method)


class WideStepper:
    """Steps many particles or cells in one call, since their runs are short and wide.

    `steppers` differ only in their numbers, and each moves an equal fraction of the paths. It has a
    workspace, so is for one thread.
    """

    def __init__(self, *steppers: Stepper) -> None:
        self._code, equations = steppers[0].code, steppers[0].equations
        self._constants = np.array([stepper.constants for stepper in steppers])
        self._block = aligned(len(equations.states) + len(equations.drivers) + 1)
        self._z, self._work = aligned(1, equations.noises), steppers[0].workspace()
        self._refined = steppers[0].refined or None

    def advance(
        self,
        x: np.ndarray,
        violations: np.ndarray,
        chunk: Chunk,
        stop: np.ndarray,
        *,
        streams: np.ndarray | None = None,
        normals: np.ndarray | None = None,
    ) -> None:
        """Move x[row, path] in place, drawing from `streams`, or else by normals[noise, path]."""
        if len(chunk) > len(self._z):
            self._z = aligned(len(chunk), self._z.shape[1])
        run = self._code, self._constants, _steps(chunk), x, violations, streams, normals
        z = self._z[: len(chunk)]
        _check(advance_all(*run, self._block, z, stop, *self._work, self._refined))


def _steps(chunk: Chunk) -> Steps:
    return Steps(chunk.nodes, chunk.slots, chunk.closed, float(chunk.clock), chunk.index)


def _check(failure: Failure) -> None:
    if failure[0] >= 0:
        raise EpilabError(blew_up(*failure, "A path"))
