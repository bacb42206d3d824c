"""A model's pulses, as the stops of a run."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from epilab.integrators.timeline import Stop
from epilab.models.calculus import evaluate
from epilab.models.terms import Impulse

_SAME_TIME = 1e-13  # of the time. The third pulse, one every 0.1, is at the saved time 0.3

#: How many of `count` individuals move at a share.
Taken = Callable[[Any, float], Any]


def pulse_stops(
    pulses: Sequence[Impulse],
    values: Mapping[str, float],
    start: float,
    saves: np.ndarray,
    *,
    counted: Mapping[Impulse, int] | None = None,
) -> list[Stop]:
    """The pulses after `start` up to the last of `saves`, in order. A `start` below 0 takes in 0.

    What a pulse moves is also added to its row in `counted`, if it has one.
    """
    stops, marks = [], np.append(start, saves)
    for pulse in pulses:
        size, tally = float(evaluate(pulse.size, values)), (counted or {}).get(pulse)
        gains = [row for row in (pulse.target, tally) if row is not None]
        action = partial(_move, pulse.source, gains, size)
        # Rounded, so that pulses of different periods that coincide act in the order listed.
        times = np.array([float(f"{t:.15g}") for t in pulse.times(values, start, saves[-1])])
        near = marks[np.searchsorted(marks, times * (1 - _SAME_TIME)).clip(max=len(saves))]
        times = np.where(np.abs(near - times) <= _SAME_TIME * times, near, times)
        stops += [Stop(time, action) for time in times.tolist() if start < time <= saves[-1]]
    return sorted(stops, key=lambda stop: stop.time)


def stops_at_zero(pulses: Sequence[Impulse], values: Mapping[str, float]) -> list[Stop]:
    """The pulses at time 0."""
    return pulse_stops(pulses, values, -1.0, np.zeros(1))


def apply_pulses(stops: Sequence[Stop], x: np.ndarray, taken: Taken) -> None:
    """Act on x[row, path] with some of `pulse_stops`. With `np.multiply` the exact share moves."""
    for stop in stops:
        move: Callable[..., Any] = stop.action
        move(x, taken)


def binomial(uniforms: Callable[[], np.ndarray], counts: np.ndarray, share: float) -> np.ndarray:
    """A binomial number of each of `counts`, by inversion, so that it takes one uniform each."""
    levels = uniforms()
    return (
        np.nan_to_num(scipy.stats.binom.ppf(levels, counts, share))
        if 0 < share < 1
        else share * counts
    )


def like_binomial(
    uniforms: Callable[[], np.ndarray], counts: np.ndarray, share: float
) -> np.ndarray:
    """The same mean and variance for counts n that are not whole: n Beta(p(n - 1), q(n - 1)).

    Of one individual or less, all or nothing moves.
    """
    levels, weight = uniforms()[: len(counts)], counts - 1
    if not 0 < share < 1:
        return share * counts
    fractions = scipy.special.betaincinv(share * weight, (1 - share) * weight, levels)
    return counts * np.where(weight > 0, fractions, levels > 1 - share)


def _move(
    source: int | None, gains: list[int], size: float, x: np.ndarray, taken: Taken = np.multiply
) -> None:
    moved = size
    if source is not None:
        moved = taken(x[source], size)
        x[source] -= moved
    for row in gains:
        x[row] += moved
