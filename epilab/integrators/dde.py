"""The noise-free solver for a model with delays. It keeps the past back to the longest delay."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from epilab._kernels import dde
from epilab.errors import EpilabError
from epilab.integrators.failures import blew_up, stalled
from epilab.models.calculus import TIME, evaluate_all
from epilab.models.delays import delayed_outflow, delays_of, lags_in
from epilab.models.system import System
from epilab.models.terms import Vector
from epilab.models.time_dependence import TimeDependence

_FIRST_ROOM, _MOST_ROOM = 2**15, 2**25  # floats in the past: 256 kB, and 256 MB
_ECHOES = 4  # a jump returns after each delay, one derivative smoother. Order 5 feels this many
_MOST_BREAKS = 2_000  # beyond the first echo. The control of the step finds the rest, more slowly
# A state with a delayed outflow is a difference of two integrals. So its error is relative to its
# peak, and not to what is left of it: per step down to the first fraction, in all the second.
_FLOOR, _LEFT_OVER = 1e-3, 1e2
_TOO_SOON = 1e-14  # of the run: a break point this near to 0 is the start itself
_OVERFLOW = 1e290


class DelayEquations:
    """The `sides` of some states of `system`, and of any tallies after them."""

    def __init__(self, system: System, sides: Vector, values: Mapping[str, float]) -> None:
        self.system, self.sides, self.values, self.lags = system, sides, values, lags_in(sides)
        self.delays = np.array(delays_of(self.lags, values))
        self.history = tuple(system.history.get(lag.state, lag.state) for lag in self.lags)
        self.cancelling = np.array([delayed_outflow(side) != 0 for side in sides])

    def break_points(self, jumps: list[float], end: float) -> np.ndarray:
        """The times up to `end` at which the start, the history's steps and `jumps` return."""
        backwards = [f.xreplace({TIME: -TIME}) for f in self.history]
        earlier = TimeDependence(backwards, self.values).break_points(self.delays.max() or 1.0)
        found, latest = [], np.array([0.0, *jumps, *-earlier])
        for echo in range(_ECHOES):
            if echo and latest.size * self.delays.size > _MOST_BREAKS:
                break
            latest = np.unique(np.add.outer(latest, self.delays))
            found.append(latest := latest[(latest > _TOO_SOON * end) & (latest < end)])
        return np.unique(np.concatenate(found))

    def compiled(self, expressions: Vector, variables: Vector) -> tuple[int, np.ndarray]:
        address, constants = dde.compiled(expressions, variables, self.system.parameters)
        return address, np.array(evaluate_all(constants, self.values), dtype=float)


class DelaySolver:
    """One run from `start` at time 0, of at most `budget` steps, which are listed in `visited`."""

    def __init__(
        self, equations: DelayEquations, start: np.ndarray, budget: float, visited: list[Any] | None
    ) -> None:
        self.equations, self.budget, self.visited = equations, budget, visited
        states = equations.system.states
        tallies = [sympy.Symbol(f"tally {i}") for i in range(len(states), len(start))]
        self._given = (
            *equations.compiled(equations.sides, (*states, *tallies, *equations.lags)),
            *equations.compiled(equations.history, states),
            start,
            np.array([states.index(lag.state) for lag in equations.lags]),
            equations.delays,
        )
        width = dde.HEAD + dde.COEFFICIENTS * len(start)
        self._past = np.empty((_FIRST_ROOM // width + 16, width))
        self._clock, self._cursor = np.zeros(2), np.zeros(2, dtype=np.int64)
        self._peaks = np.abs(start)

    def follow(
        self, x: np.ndarray, times: np.ndarray, *, rtol: float, atol: Any, hmax: float
    ) -> np.ndarray:
        """The solution at `times`, from `x` at the first of them, where the last call ended."""
        x, clock, cursor = x.copy(), self._clock, self._cursor
        floors, longest = _FLOOR * self.equations.cancelling, float(hmax or np.inf)
        problem = dde.Problem(*self._given, rtol, atol + np.zeros(len(x)), floors, longest)
        path, side = np.tile(x, (len(times), 1)), (times[0] + times[-1]) / 2
        clock[1], cursor[1] = clock[1] or 1e-3 * times[-1], 0
        while True:
            before = cursor[0]
            run = x, self._peaks, self._past, clock, cursor
            status = dde.follow(problem, side, times, path, *run)
            steps = self._past[before : cursor[0]]
            self.budget -= len(steps)
            if self.visited is not None:
                columns = [dde.BEGIN, *range(dde.HEAD, steps.shape[1], dde.COEFFICIENTS)]
                self.visited += steps[:, columns].tolist()
            if status == dde.DONE:
                path[times == times[-1]] = x
                return path
            if (size := np.abs(x).max()) > _OVERFLOW:
                raise EpilabError(blew_up(clock[0], size, "The noise-free solution"))
            if status == dde.STALLED or self.budget < 0 or self._past.size > _MOST_ROOM:
                raise stalled(clock[0])
            self._make_room()

    def _make_room(self) -> None:
        """Drop the steps that no delay reaches, and leave half of the rows or more free."""
        oldest = self._clock[0] - self.equations.delays.max()
        kept = self._past[max(0, self._past[:, dde.BEGIN].searchsorted(oldest) - 2) :]
        self._past = np.empty((max(len(self._past), 2 * len(kept)), kept.shape[1]))
        self._past[: len(kept)], self._cursor[0] = kept, len(kept)

    def residue(self, rtol: float) -> np.ndarray:
        """For each state, how far from 0 the solver's error can leave it once it has emptied."""
        return _LEFT_OVER * rtol * self._peaks * self.equations.cancelling
