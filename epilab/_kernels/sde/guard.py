"""The guard: a path whose vectorised step failed its test redoes that step alone, in sub-steps.

Nothing random is drawn here, so the other paths and the Brownian path stay as they were.
"""

import numpy as np

from epilab._kernels.intrinsics import TINY, call

#: A Runge–Kutta step passes if h(|k3 - k2| + |k1 - 2 k3 + k4|) is below this part of each state.
#: For x' = rx that allows |r|h up to about 0.65, where the step is off by 0.1%.
TOLERANCE = 0.1

_EXPLICIT_TRIES = 256  # after that many, the path is stiff and takes implicit steps
_MAX_TRIES = 200_000

# The rows of the workspace. A matrix with a row per state follows them.
X, NEW, ERROR, POINT, K1, K2, K3, K4, MATRIX = range(9)

#: A generated vector field: its address, its constants, and the time for steps of t.
Field = tuple[int, np.ndarray, float]


def workspace(states: int, rows: int) -> np.ndarray:
    """The array `w` of these functions, for paths of so many `rows`: the states, then drivers."""
    return np.zeros((MATRIX + states, rows))


def follow(field: Field, w: np.ndarray, t: float, pace: float, length: float) -> float:
    """Move w[X] along a vector field for a `length` of either sign, while time passes at `pace`.

    Returns -1, or the length covered before the solution ceased to exist.
    """
    n = len(w) - MATRIX
    done, h = 0.0, length / 2
    for j in range(n, w.shape[1]):  # parameters under OU noise hold still
        w[POINT, j] = w[X, j]
    for tries in range(_MAX_TRIES):
        last = abs(h) >= abs(length - done)
        if last:
            h = length - done
        now = t + pace * done
        if tries < _EXPLICIT_TRIES:
            _runge_kutta(field, w, now, pace, h)
        else:
            _implicit(field, w, now, pace, h)
        worst = _judge(field, w, now, pace, h)
        if worst <= 1:
            for i in range(n):
                w[X, i] = w[NEW, i] if abs(w[NEW, i]) >= TINY else 0.0
            if last:
                return -1.0
            done += h
            h *= 2.0 if worst < 0.1 else 1.25 if worst < 0.4 else 1.0
        else:
            h *= 0.6 if worst < 4 else 0.25
        if abs(h) <= 1e-15 * abs(done) + 1e-300:
            # A state that would vanish within a few such steps, as under x' = -√x, is there.
            vanished = False
            for i in range(n):
                if 0 < w[X, i] < -1e3 * h * w[K1, i] < np.inf:  # an overflow proves nothing
                    w[X, i], vanished = 0.0, True
            if not vanished:
                break
            h = length - done
    return abs(done)


def _slope(field: Field, w: np.ndarray, t: float, row: int) -> None:
    """w[row] becomes the field at w[POINT]."""
    address, constants, side = field
    call(address, t, side, w[POINT], constants, w[row], 1, 1)


def _runge_kutta(field: Field, w: np.ndarray, t: float, pace: float, h: float) -> None:
    n = len(w) - MATRIX
    for k in range(4):
        reach = h * ((k + 1) // 2) / 2
        for i in range(n):
            w[POINT, i] = w[X, i] + (reach * w[K1 + k - 1, i] if k else 0.0)
        _slope(field, w, t + pace * reach, K1 + k)
    for i in range(n):
        k1, k2, k3, k4 = w[K1, i], w[K2, i], w[K3, i], w[K4, i]
        w[NEW, i] = w[X, i] + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        w[ERROR, i] = abs(h) * (abs(k3 - k2) + abs(k1 - 2 * k3 + k4))


def _implicit(field: Field, w: np.ndarray, t: float, pace: float, h: float) -> None:
    """Linearly implicit Euler, whole and in two halves, extrapolated to second order.

    It is stable however stiff the path, and like any Runge–Kutta step it keeps conserved totals.
    """
    n = len(w) - MATRIX
    for part in range(3):
        size = h / 2 if part else h
        for i in range(n):
            w[POINT, i] = w[NEW, i] if part == 2 else w[X, i]
        middle = t + pace * h * (0.5, 0.25, 0.75)[part]
        _slope(field, w, middle, K1)
        for j in range(n):  # the matrix 1 - size * Jacobian, by differences
            x = w[POINT, j]
            nudge = 1e-4 * (abs(x) or abs(size * w[K1, j])) + TINY
            w[POINT, j] = x + nudge
            _slope(field, w, middle, K2)
            w[POINT, j] = x
            for i in range(n):
                w[MATRIX + i, j] = (i == j) - size * (w[K2, i] - w[K1, i]) / nudge
        for i in range(n):
            w[K2, i] = size * w[K1, i]
        _eliminate(w)
        for i in range(n):
            w[NEW if part else K3, i] = w[POINT, i] + w[K2, i]
    for i in range(n):
        gain = w[NEW, i] - w[K3, i]
        w[NEW, i] += gain
        w[ERROR, i] = 8 * abs(gain)


def _eliminate(w: np.ndarray) -> None:
    """Solve MATRIX y = w[K2] in place. Pivoting would mix large states into tiny ones."""
    n = len(w) - MATRIX
    for j in range(n):
        for i in range(n):
            factor = w[MATRIX + i, j] / w[MATRIX + j, j]
            if i != j and factor != 0:
                w[K2, i] -= factor * w[K2, j]
                for column in range(j, n):
                    w[MATRIX + i, column] -= factor * w[MATRIX + j, column]
    for i in range(n):
        w[K2, i] /= w[MATRIX + i, i]


def _judge(field: Field, w: np.ndarray, t: float, pace: float, h: float) -> float:
    """The error of the step from w[X] to w[NEW] over its tolerance; infinite past a bound."""
    n = len(w) - MATRIX
    worst = 0.0
    for i in range(n):
        x, new = w[X, i], w[NEW, i]
        if not abs(new) + w[ERROR, i] < 1e300:
            return np.inf
        if x != 0:  # growth from exactly 0 has no relative accuracy at any step
            worst = max(worst, w[ERROR, i] / (TOLERANCE * max(abs(x), abs(new)) + TINY))
    for i in range(n):
        if worst <= 1 and w[X, i] >= 0 and w[NEW, i] <= -TINY:
            outward = False  # may the equation itself cross 0, at either end of the step?
            for end in range(2):
                for j in range(n):
                    w[POINT, j] = 0.0 if j == i else w[NEW if end else X, j]
                _slope(field, w, t + pace * h * end, K2)
                outward |= h * w[K2, i] < 0
            if not outward:
                return np.inf
    return worst
