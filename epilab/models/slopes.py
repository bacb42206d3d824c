"""Jacobians by finite differences, at many points at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from epilab.models.calculus import TIME, evaluate_all
from epilab.models.delays import present
from epilab.models.driven import Values
from epilab.models.system import System
from epilab.models.trees import replaced, symbols_of

_NUDGE = 1e-6  # of a state: far above rounding, and far below any curvature
_EMPTY = 1e-3  # of the largest state: the size at which one that is 0 is nudged
_INFINITE = 1e100


class Slopes:
    """The Jacobian of `field`, among the states that it moves or uses.

    Those are few for most noises, so a model with a noise for each arrow stays cheap. Of two
    one-sided differences the smaller counts, so a jump does not.
    """

    def __init__(self, system: System, field: Sequence[sympy.Expr]) -> None:
        self.system = system
        entries = {i: f for i, f in enumerate(field) if f is not sympy.S.Zero}
        entries = dict(zip(entries, replaced(entries.values(), system.steady), strict=True))
        used = symbols_of(entries.values())
        self._parameters = [x.name for x in used if present(x) not in system.positions]
        places = {system.positions.get(present(x)) for x in used} | entries.keys()
        self.states = sorted(i for i in places if i is not None)
        self._field = tuple(entries.get(i, sympy.S.Zero) for i in self.states)
        self._lags = [k for k, lag in enumerate(system.lags) if lag in used]
        #: Where its matrices lie within those for all the states.
        self.block: Any = (..., *np.ix_(self.states, self.states))

    def at(self, t: np.ndarray, x: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """For x[state, point], a matrix per point in the present states, and one per lag and point.

        The past is taken to equal the present.
        """
        system, size = self.system, len(self.states)
        lags = [system.lags[k] for k in self._lags]
        names = [symbol.name for symbol in (*(system.states[i] for i in self.states), *lags)]
        rows = [system.positions[lag.state] for lag in lags]
        centre, n = x[self.states + rows], len(names)
        nudge = _NUDGE * np.where(centre == 0, _EMPTY * (np.abs(x).max() or 1), np.abs(centre))
        shifts = np.concatenate([np.zeros((n, 1)), np.eye(n), -np.eye(n)], axis=1)
        points = centre[:, None] + shifts[:, :, None] * nudge[:, None]
        given = {name: t if name == TIME.name else values[name] for name in self._parameters}
        f = np.empty((size, *points.shape[1:]))
        given |= zip(names, points, strict=True)
        for i, row in enumerate(evaluate_all(self._field, given)):
            f[i] = row
        with np.errstate(all="ignore"):
            up, down = (f[:, 1 : n + 1] - f[:, :1]) / nudge, (f[:, :1] - f[:, n + 1 :]) / nudge
            slopes = np.where(np.abs(down) < np.abs(up), down, up)
        slopes = np.where(np.abs(slopes) < _INFINITE, slopes, 0.0).transpose(2, 0, 1)
        lagged = np.zeros((len(system.lags), len(t), size, size))
        for column, (k, row) in enumerate(zip(self._lags, rows, strict=True), size):
            lagged[k, :, :, self.states.index(row)] = slopes[:, :, column]
        return slopes[:, :, :size], lagged

    def extremes(self, t: np.ndarray, x: np.ndarray, values: Values) -> np.ndarray:
        """[way, point]: around a cycle, the past can be in step with the present or against it."""
        now, lagged = self.at(t, x, values)
        total = lagged.sum(axis=0)
        return np.stack([now + total, now - total] if self.system.lags else [now])

    def in_full(self, matrices: np.ndarray) -> np.ndarray:
        """The same matrices with a row and a column for every state."""
        size = len(self.system.states)
        full = np.zeros((*matrices.shape[:-2], size, size))
        full[self.block] = matrices
        return full
