"""The climb from a start to near a maximum, by covariance matrix adaptation (Hansen's CMA-ES).

It goes by the ranks of the values alone, so that it bears their noise, and filters that fail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST_SPREAD = 0.5  # in a logarithm
_GENERATIONS = 60
_PATIENCE, _GAIN = 6, 0.5  # it stops when so many generations gain less log-likelihood than this
_WIDEST = 1.5  # the spread along any axis, which would otherwise grow without end where it is level


class Summit(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray


def climb(
    measure: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> Summit:
    """`measure` takes a point in each row. The rates of learning are Hansen's usual ones."""
    n = len(x)
    children = 8 + 4 * n
    weights = np.log((children + 1) / 2) - np.log(np.arange(1, children // 2 + 1))
    weights /= weights.sum()
    mass = 1 / np.sum(weights**2)
    step_rate, path_rate = (mass + 2) / (n + mass + 5), (4 + mass / n) / (n + 4 + 2 * mass / n)
    damping = 1 + step_rate + 2 * max(0, np.sqrt((mass - 1) / (n + 1)) - 1)
    rank_one = 2 / ((n + 1.3) ** 2 + mass)
    rank_many = min(0.9 - rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
    usual_length = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))

    step, shape, step_path, path, history = _FIRST_SPREAD, np.eye(n), np.zeros(n), np.zeros(n), []
    for _ in range(_GENERATIONS):
        squares, axes = np.linalg.eigh(shape)
        lengths = np.sqrt(squares.clip(1e-14 * squares.max(), (_WIDEST / step) ** 2))
        shape = axes * lengths**2 @ axes.T
        z = rng.standard_normal((children // 2, n))
        points = np.clip(x + step * np.vstack([z, -z]) * lengths @ axes.T, *bounds)
        values = np.fmax(measure(points), -np.inf)
        best = np.argsort(-values, kind="stable")[: len(weights)]
        if values[best[0]] == -np.inf:
            step /= 2
            continue
        moves = (points[best] - x) / step
        move = weights @ moves
        x = x + step * move
        white = axes @ (move @ axes / lengths)
        step_path = (1 - step_rate) * step_path + np.sqrt(
            step_rate * (2 - step_rate) * mass
        ) * white
        path = (1 - path_rate) * path + np.sqrt(path_rate * (2 - path_rate) * mass) * move
        shape *= 1 - rank_one - rank_many
        shape += rank_one * np.outer(path, path) + rank_many * (moves.T * weights) @ moves
        step *= np.exp(min(step_rate / damping * (np.linalg.norm(step_path) / usual_length - 1), 1))
        history.append(np.median(values[best]))
        recent = history[-_PATIENCE:]
        # A wide population may gain nothing while it is still narrowing on the summit.
        gathered = values[best[0]] < recent[-1] + 2 * n + 2
        if (
            gathered
            and len(history) > _PATIENCE
            and max(recent) < max(history[:-_PATIENCE]) + _GAIN
        ):
            break
    return Summit(x, step**2 * shape)
