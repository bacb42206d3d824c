"""The whole of a fit with noise: starts, the climb, the intervals, and a check of the result."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from epilab.analysis.estimate import Estimate
from epilab.errors import EpilabError, collected_warnings, warn
from epilab.inference.curves import curve
from epilab.inference.filtering import Replicates
from epilab.inference.intervals import cost_limit
from epilab.inference.noisy.chart import chart_around
from epilab.inference.noisy.evolution import Summit, climb
from epilab.inference.noisy.landscape import Landscape, roughness
from epilab.inference.noisy.profiles import Profiles, profile
from epilab.inference.particles import Filtering
from epilab.inference.search import Problem
from epilab.integrators.randomness import LANES
from epilab.integrators.results import allocate
from epilab.models.model import Model, system_of

MAX_ESTIMATES = 12  # the surface's points grow with their number, and its cost with the cube
_RANGE = np.log(1e5)  # the climb stays within this factor of its start
_NOISE_RANGE = np.log(30)  # starts try each setting of the noise this far from its guess
_TRIES = 16  # for each coordinate that they vary
_FURTHER_BOXES = 2  # of that width, which reach 24 million times the guess
_FELT = 1.0  # the weights' relative variance, summed over the rows, below which noise does little
_TARGET = 0.4  # the standard deviation of one filter's total that the particles are chosen for
_MOST_PARTICLE_ROWS, _AT_LEAST = 200_000, 2048  # unless that is dearer than both of these
_FINAL = 4  # times the particles, for the likelihood that is reported
_AT_EDGE = 1e-4  # in the chart: the optimiser's error
_HELD_BACK = 0.3  # an end would move by this share of what an edge did. On a ridge it is about 1.
_UNSETTLED = 1.0  # in log-likelihood: an error or a last move that makes a result unreliable
# A filter's likelihood is unbiased, so by Markov's inequality it is e^d too high with a chance of
# at most e^-d. This is d, less the logarithm of the number of filters.
_BEYOND_LUCK = 5.0


class Estimates(NamedTuple):
    model: Model
    intervals: np.ndarray
    dispersion: float
    log_likelihood: Estimate


def estimate(
    filtering: Filtering,
    model: Model,
    guess: dict[str, float],
    particles: int | None,
    seed: int,
    executor: Any,
) -> Estimates:
    """Maximise the particle filter's likelihood over the values in `guess`."""
    if len(guess) > MAX_ESTIMATES:
        raise EpilabError(
            f"A fit with noise takes at most {MAX_ESTIMATES} estimates, not {len(guess)}. Fit "
            "without noise first, and keep the best determined values fixed."
        )
    if particles:  # the last filters keep a sample at each row
        width = len(model.states) + len(system_of(model).drivers)
        allocate((width, len(filtering.rows.series), _FINAL * particles), "Use fewer particles.")
    land = Landscape(filtering, model, list(guess), seed, executor)
    try:
        return _estimate(land, np.log(list(guess.values())), particles)
    except KeyboardInterrupt as interrupt:
        if best := land.best():
            interrupt.add_note(f"The best values so far, to start again from: {best}")
        raise
    finally:
        land.close()


def _estimate(land: Landscape, guess: np.ndarray, particles: int | None) -> Estimates:
    rows, n = land.filtering.rows, len(guess)
    given = particles and LANES * math.ceil(particles / LANES)
    small = max(LANES, (given or 0) // 8 // LANES * LANES)
    settings = _noise_settings(land)
    with collected_warnings():  # those that matter come again at the estimates
        summit = _summit(land, guess, settings, small)
        size, factor = _calibrated(land, summit.x, given)
        vanishing = np.append(settings, np.ones(len(summit.x) - n, dtype=bool))
        chart = chart_around(land, summit.x, vanishing, size)
        fall = cost_limit(len(rows.values), n, bool(land.law.dispersion_name)) / 2
        found = profile(land, chart, summit, size, factor, fall)
    best = np.minimum(found.chart.point(found.peak), land.ceiling)
    final = land.replicates(best, _FINAL * size, sampled=True)
    final.require_survivors()
    intervals = _intervals(land, found)
    _warn_of_doubts(land, found, final, intervals, settings, size)
    return Estimates(land.model_at(best), intervals, land.dispersion_at(best), final.total)


def _noise_settings(land: Landscape) -> np.ndarray:
    """Which estimates have no part in the noise-free curve."""
    counted, calm = land.filtering.rows.observable, system_of(land.model.deterministic())
    used = {x.name for f in (*calm.rhs, counted.quantity, *calm.states) for x in f.free_symbols}
    return np.array([name not in used and name != counted.reported for name in land.names])


def _summit(land: Landscape, guess: np.ndarray, settings: np.ndarray, size: int) -> Summit:
    """The best of the climbs from the guess and from the noise-free fit."""
    starts = _starts(land, guess, settings)
    for start in starts:
        land.allow(start)
    # Where noise does not help, the top is at the edge, next to the noise-free fit.
    calm = starts[-1] - np.log(1e3) * np.append(settings, np.zeros(len(starts[-1]) - len(guess)))
    summits = [Summit(calm, np.zeros((len(calm),) * 2))]
    for number, start in enumerate(starts, 1):
        land.stage = f"Searching from start {number} of {len(starts)}"
        if (x := _livelier(land, start, settings, size)) is not None:
            bounds = x - _RANGE, np.minimum(x + _RANGE, land.ceiling)
            summits.append(climb(lambda p: land.measure(p, size)[0], x, bounds, land.rng))
    totals = np.array([land.measure(np.tile(s.x, (4, 1)), 4 * size, 2)[0] for s in summits])
    heights = np.fmax(totals, -np.inf)
    if heights.max() == -np.inf:
        land.replicates(starts[0], 4 * size).require_survivors()
        raise EpilabError(
            "The filter failed at nearly all the values tried. Find a first guess at which "
            "el.particle_filter gives a likelihood, or use more particles."
        )
    return summits[np.logaddexp.reduce(heights, axis=1).argmax()]


def _starts(land: Landscape, guess: np.ndarray, settings: np.ndarray) -> list[np.ndarray]:
    """The guess and the noise-free fit, each with the dispersion that suits its curve."""
    rows, calm = land.filtering.rows, land.model.deterministic()
    names = np.array(land.names)[~settings].tolist()
    ceiling = land.ceiling[: len(guess)][~settings]
    problem = Problem(
        lambda x: curve(calm, rows, names, x)[rows.used],
        rows.values,
        land.law,
        guess[~settings],
        ceiling,
    )
    places = [guess, guess.copy()] if names else [guess]
    if names:
        places[1][~settings] = problem.search().x
    # A curve far from the data has a dispersion under which no row says anything.
    level = land.law.dispersion(rows.values, np.full(len(rows.values), rows.values.mean()))
    starts = []
    for x in places:
        own = land.law.dispersion(rows.values, problem.mean(x[~settings]))
        starts.append(np.minimum(land.point(x, own), land.point(x, level)))
    return starts


def _livelier(
    land: Landscape, start: np.ndarray, settings: np.ndarray, size: int
) -> np.ndarray | None:
    """The best of many sizes of the noise, and of the scatter that it leaves. None if all fail."""
    low, high = start.copy(), start.copy()
    low[: len(settings)] -= _NOISE_RANGE * settings
    high[: len(settings)] += _NOISE_RANGE * settings
    low[len(settings) :] -= np.log(10)
    shares = stats.qmc.Halton(len(start), scramble=False).random(_TRIES * np.sum(high > low) + 1)
    points = box = np.vstack([start, low + (high - low) * shares])
    values, rough = land.measure(points, size)
    # If the best of them is as good as noise-free, a setting may be of the wrong size altogether.
    for turn in range(1, _FURTHER_BOXES + 1):
        if not settings.any() or size * rough[_best(values)] > _FELT:
            break
        axes = np.eye(len(start))[np.flatnonzero(settings)]
        further = np.vstack([box + 2 * turn * _NOISE_RANGE * axis for axis in axes])
        points = np.vstack([points, further])
        values, rough = np.hstack([[values, rough], land.measure(further, size)])
    best = _best(values)
    return points[best] if values[best] > -np.inf else None


def _best(values: np.ndarray) -> int:
    return int(np.fmax(values, -np.inf).argmax())


def _calibrated(land: Landscape, x: np.ndarray, given: int | None) -> tuple[int, float]:
    """How many particles to use, and the variance of a filter's total over its roughness."""
    most = max(_MOST_PARTICLE_ROWS // len(land.filtering.rows.series), _AT_LEAST)
    size = given or 2 * LANES
    while True:
        found = land.replicates(x, size, count=24)
        totals = found.running[:, -1]
        alive = totals > -np.inf
        variance = totals[alive].var(ddof=1) if alive.sum() > 1 else 1 / _TARGET**2
        wanted = min(size * (variance / _TARGET**2 + 4 * (1 - alive.mean())), most)
        if given or wanted < 1.5 * size:
            break
        size = LANES * round(wanted / LANES)
    rough = roughness(np.vstack([group.effective for group in found.groups]), size)
    return size, max(variance / max(np.median(rough), 1e-12), 1.0) if variance > 1e-6 else 1.0


def _intervals(land: Landscape, found: Profiles) -> np.ndarray:
    """[estimate, low or high]. An end at the edge of the chart is 0, the ceiling or infinity."""
    n, chart = len(land.names), found.chart
    ends = np.array([found.ends[i, :, i] for i in range(n)])
    values = np.exp(ends) - chart.shift[:n, None]
    open_ = np.column_stack([ends[:, 0] - chart.low[:n], chart.high[:n] - ends[:, 1]]) < _AT_EDGE
    # An end that is held back by another estimate's edge, as ξ's is by θ's, is no end either.
    for i, side in np.ndindex(n, 2):
        end = found.ends[i, side]
        slope, cut = found.surface.slope(end), (chart.high - end < _AT_EDGE) & chart.costly
        open_[i, side] |= (slope[cut] > _HELD_BACK * abs(slope[i])).any()
    return np.where(open_, np.column_stack([np.zeros(n), np.exp(land.ceiling[:n])]), values)


def _warn_of_doubts(
    land: Landscape,
    found: Profiles,
    final: Replicates,
    intervals: np.ndarray,
    settings: np.ndarray,
    size: int,
) -> None:
    names, total, chart = np.array(land.names), final.total, found.chart
    more = f"particles={4 * size}"
    final.warn_of_collapse()
    # The surface is checked against filters that had no part in making it.
    miss = abs(total.value - found.surface.height(found.peak))
    lead = land.highest[0] - total.value - 3 * total.error
    if lead > math.log(land.count) + _BEYOND_LUCK:
        warn(
            "The fit did not converge, and is unreliable: the search met values that are much more "
            f"likely. Fit again from {land.best()}, with {more}."
        )
    elif found.gain > _UNSETTLED or miss > _UNSETTLED + 3 * total.error:
        warn(
            "The fit did not converge, so its estimates and intervals are unreliable. Fit again "
            f"from its .model with {more}, or estimate fewer values."
        )
    elif (swamped := np.maximum(found.errors, found.moves).max(axis=1) > _UNSETTLED).any():
        warn(
            f"Monte Carlo error swamps the interval of {', '.join(names[swamped])}, so its ends "
            f"are unreliable, and other intervals may be short. Fit again from .model with {more}, "
            "or estimate fewer values."
        )
    unbounded = intervals[:, 1] == np.inf
    cut = ((chart.high - found.ends[:, 1] < _AT_EDGE) & chart.costly).any(axis=1)
    if (fast := unbounded & cut & (intervals[:, 0] > 0)).any():
        warn(
            f"The data set no upper end on {', '.join(names[fast])} among the values tried. The "
            "search stops where the model is far faster than the rows and the first guess, and "
            "there OU noise is as good as white. To go further, start from a larger guess."
        )
    # That a noise may be 0 is a finding, and no fault of the fit.
    if (loose := (unbounded | ((intervals[:, 0] == 0) & ~settings)) & ~fast).any():
        warn(
            f"The data cannot determine {', '.join(names[loose])}: very different values fit about "
            "as well. Fix one from other knowledge, and leave it out of estimate."
        )
