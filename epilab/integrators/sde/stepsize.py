"""The default step, from the time scales of the model itself."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from epilab._kernels.sde.equations import equations_of
from epilab.errors import warn
from epilab.integrators.failures import Stalled
from epilab.integrators.ode import probe
from epilab.models.calculus import evaluate, evaluate_all
from epilab.models.delays import lags_in, undelayed
from epilab.models.driven import Values
from epilab.models.model import Model, system_of
from epilab.models.slopes import Slopes
from epilab.models.terms import Vector
from epilab.models.time_dependence import TimeDependence

#: The step times the fastest rate. Splitting shifts a variance by about (rate * step)²/6, or 1.1%.
REACH = 0.26
# The errors from drift and noise add. Noise of intensity σ costs as much as a rate of up to 1.5 σ².
_NOISE_WEIGHT = 1.5
_FEWEST_STEPS = 20  # for a model with no rate of its own, such as pure Brownian motion
_MANY_STEPS = 300_000  # about half a minute for 10,000 paths
# A driver that forgets at the rate θ and is held still for steps of h acts (θh/2) coth(θh/2) times
# too strongly on a variance: 8% at this θh, 31% at twice it.
_COARSE = 1.0
_POINTS = 64  # along the noise-free path, at which the rates are measured
_SMALL = 24  # states. With more, each point costs so much that not all are looked at
_LONGEST_STRIDE = 8  # between the points looked at first. An outbreak's peak spans more
_MOST_APART = 4  # drivers that are moved one at a time. More are moved in this many groups
_RUNAWAY = 1e6  # times the largest start: a solver that stalls this far below 0 has blown up
_OVERSHOOT = 4  # times the level at which noise holds a state back: paths seldom go further
# Recalling the past changes a delayed feedback at the frequency ω by up to (ωh)²/5, and a variance
# by Q times that, where Q is the gain of the loop. With this weight on ω√Q that is under 1%.
_RESONANCE_WEIGHT = 1.5
_MOST_GAIN = 100  # at a Hopf point the gain is infinite, and nonlinear terms set the variance
_FREQUENCIES = 200
# Noise cannot use the step under way, so its delay should be two steps. One that is shorter still
# costs an order of accuracy, for which the step is at most this many times shorter.
_SHORT_DELAY = 16


def default_step(model: Model, t_end: float, *, quiet: bool = False) -> float:
    """REACH over the fastest rate met along the noise-free path, rounded down to two digits."""
    rate, cause = fastest_rate(model, t_end)
    step = min(REACH / rate if rate else math.inf, t_end / _FEWEST_STEPS)
    digit = math.floor(math.log10(step)) - 1
    step = float(f"{math.floor(step / 10.0**digit * (1 + 1e-6))}e{digit}")
    if t_end / step > _MANY_STEPS and not quiet:
        warn(
            f"This run takes {t_end / step:,.0f} steps and will be slow: the step of {step:g} is "
            f"set by {cause}, {rate:.3g} per unit of time. Shorten the run, or slow that process."
        )
    return step


def warn_if_coarse(model: Model, method: str, dt: float, times: Any) -> None:
    """Warn if steps of at most `dt`, which end at `times`, outlast the memory of a driver."""
    system, step = system_of(model), min(dt, np.diff(times, prepend=0).max())
    for driver in system.drivers:
        if driver is system.chain and method == "gillespie":  # its switches are events
            continue
        rate = system.driver_rates(driver, model.parameters)[0]
        if rate * step <= _COARSE * (1 + 1e-9):
            continue
        levels = (driver.typical(values, times[-1]) for values in system.regimes(model.parameters))
        if any(found.count(found[0]) < len(found) for found in levels):  # it does move
            warn(
                f"Steps of {step:.3g} outlast the memory of the noise on "
                f"{', '.join(map(str, driver.parameters))}, which is {1 / rate:.3g}. The noise is "
                "held still for each step, so the states can spread too widely. "
                f"Leave out dt, or give dt={REACH / rate:.2g} or less."
            )


@lru_cache(maxsize=256)
def fastest_rate(model: Model, t_end: float, drift: bool = True) -> tuple[float, str]:
    """The fastest rate in the model up to `t_end`, and words for it. `drift` can be left out."""
    system = system_of(model)
    equations = equations_of(system)
    rates = [(0.0, "nothing"), *_rates_on_path(model, t_end, drift)]
    for driver in equations.drivers:
        names = ", ".join(map(str, driver.parameters))
        rates.append((system.driver_rates(driver, model.parameters)[1], f"the noise on {names}"))
    rate, part = TimeDependence(equations.expressions, model.parameters).fastest_rate(t_end)
    if rate:
        rates.append((rate, f"the change in {part}"))
    otherwise = max(rates)[0]
    for lag in lags_in(g for column in equations.columns for g in column) if system.lags else ():
        wanted = 2 * REACH / float(evaluate(lag.delay, model.parameters))
        rate = min(wanted, _SHORT_DELAY * otherwise)
        rates.append((rate, f"the delay of {lag} in the noise"))
    return max(rates)


def _rates_on_path(model: Model, t_end: float, drift: bool) -> Iterator[tuple[float, str]]:
    system = system_of(model)
    equations = equations_of(system)
    t, x = noise_free_path(model, t_end)
    fields = [Slopes(system, f) for f in dict.fromkeys([equations.drift, equations.split_drift])]
    noises = [Slopes(system, g) for g in equations.columns]

    def of_drift(field: Slopes, values: Values, points: list[int]) -> np.ndarray:
        return field.in_full(field.extremes(t[points], x[:, points], values))

    def of_noise(values: Values, points: list[int]) -> np.ndarray:
        total = np.zeros((1 + bool(system.lags), len(points), len(x), len(x)))
        for j, noise in enumerate(noises):
            # Below one individual, the step for roots takes over and needs no shorter step.
            there = np.maximum(x[:, points], 1) if j in equations.counts else x[:, points]
            matrices = noise.extremes(t[points], there, values)
            total[noise.block] += matrices @ matrices
        return total

    for values in _environments(model, t_end):
        radii = (_largest_radius(partial(of_drift, f, values), *x.shape) for f in fields)
        rate, state = max(radii) if drift else (0.0, 0)
        cause = f"the rate at which {model.states[state]} changes"
        if equations.columns:
            square, state = _largest_radius(partial(of_noise, values), *x.shape)
            if _NOISE_WEIGHT * square > rate:
                cause = f"the squared intensity of the noise on {model.states[state]}"
            rate = math.hypot(rate, _NOISE_WEIGHT * square)
        for jump in equations.jumps:
            often, *sizes = (abs(evaluate(s, values)) for s in (jump.rate, *jump.sizes))
            # Jumps move the mean at the rate often × size, and the variance at often × size².
            shocks = float(often * max(sizes) * (1 + _NOISE_WEIGHT * max(sizes)))
            rate, cause = math.hypot(rate, shocks), "the jumps" if shocks > rate else cause
        yield rate, cause
    if system.lags and drift:
        yield _resonance(model, t, x), "the feedback through a delay"


def _resonance(model: Model, t: np.ndarray, x: np.ndarray) -> float:
    """The rate that stands for a delayed feedback, around the mean of the path's second half."""
    system, values = system_of(model), system_of(model).averaged(model.parameters)
    late = x[:, t >= t.max() / 2].mean(axis=1, keepdims=True)
    slopes = Slopes(system, system.drift)
    now, lagged = map(slopes.in_full, slopes.at(t[-1:], late, values))
    highest = _radius(np.abs(now) + np.abs(lagged).sum(axis=0))[0]  # that any cycle can have
    omega = highest * np.linspace(1, 0, _FREQUENCIES, endpoint=False)
    phases = np.exp(-1j * np.outer(omega, system.delays(values)))
    feedback = np.einsum("wk,kij->wij", phases, lagged[:, 0])
    response = np.linalg.pinv(1j * omega[:, None, None] * np.eye(len(x)) - now - feedback)
    gain = np.abs(np.linalg.eigvals(response @ feedback)).max(axis=1)
    return _RESONANCE_WEIGHT * float((omega * np.sqrt(np.minimum(gain, _MOST_GAIN))).max())


def noise_free_path(model: Model, t_end: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and states at points along the noise-free path, close together where it moves fast."""
    start, values = [*model.initial.values()], [*model.parameters.values()]
    look = partial(probe, system_of(model), values, start, np.array([t_end]), rtol=1e-3)
    _, visited, error = look()
    lowest = -_RUNAWAY * max(start) if isinstance(error, Stalled) else 0
    if error and (visited < lowest).any():
        # At this tolerance a deep trough can end below 0. If the equations really go there and
        # blow up, the paths will show it.
        _, visited, error = look(floored=True)
    ceilings = _ceilings(model, visited)
    # After a stall, the part covered will do. Noise that holds a state back may stop a blow-up.
    if error and not isinstance(error, Stalled) and np.isinf(ceilings).all():
        raise error
    visited[:, 1:] = np.minimum(visited[:, 1:], ceilings)
    points = np.vstack([(0.0, *start), visited[:: len(visited) // _POINTS + 1], visited[-1:]]).T
    t, x = points[0], points[1:]
    # A root such as √I is infinitely steep at 0, which must not drive the step to 0.
    floor = 0.01 * np.where(x[:, 0] > 0, x[:, 0], np.abs(x).max(axis=1))[:, None]
    return t, np.where(x < -floor, x, np.maximum(x, floor))


def _ceilings(model: Model, visited: np.ndarray) -> np.ndarray:
    """For each state, the level at which superlinear noise holds it back, or else infinity.

    From there on Itô's correction outweighs the growth of ln x, so paths stay near that level. It
    counts only if the noise-free path, the rows (t, *x) of `visited`, ends far above it.
    """
    system, ceilings = system_of(model), np.full(len(model.states), np.inf)
    equations = equations_of(system)
    if not equations.superlinear or not len(visited):
        return ceilings
    point = {**model.parameters, **dict(zip(("t", *model.states), visited.T, strict=True))}

    def on_path(field: Vector) -> np.ndarray:
        field = tuple(map(undelayed, field)) if system.lags else field
        return np.array(np.broadcast_arrays(visited[:, 0], *evaluate_all(field, point))[1:])

    x = visited[:, 1:].T
    with np.errstate(all="ignore"):
        correction = sum((on_path(g) / x) ** 2 for g in equations.columns) / 2
        growth = on_path(equations.drift) / x - correction

    def above(held: np.ndarray) -> np.ndarray:
        # The lowest level above which it is held back everywhere. NaN is overflow, and no growth.
        levels = np.where(~held & np.isfinite(growth), x, x[:, :1]).max(axis=1)
        levels = np.maximum(levels, x[:, 0])
        return np.where((x.max(axis=1) > _OVERSHOOT * levels) & (levels > 0), levels, np.inf)

    if np.isinf(above(growth < 0)).all():
        return ceilings
    return above((growth < 0) & (on_path(equations.superlinear_rates) > 0))


def _environments(model: Model, t_end: float) -> list[dict[str, Any]]:
    """The parameters in each regime: as they are set, and with each driver at typical values."""
    system, found = system_of(model), []
    drivers = [driver for driver in system.drivers if driver is not system.chain]
    for values in system.regimes(model.parameters):
        found.append(values)
        for first in range(min(len(drivers), _MOST_APART)):
            levels = [driver.typical(values, t_end) for driver in drivers[first::_MOST_APART]]
            for moved in zip_longest(*levels, fillvalue={}):
                found.append(values | dict(ChainMap(*moved)))
    return found


def _largest_radius(
    matrices_at: Callable[[list[int]], np.ndarray], size: int, points: int
) -> tuple[float, int]:
    """The largest `_radius` along a path. `matrices_at` gives [any, point, row, column].

    A large model is looked at in a few places, and then ever closer to the worst of them.
    """
    found: dict[int, tuple[float, int]] = {}
    stride = min(2 ** (size // _SMALL).bit_length(), _LONGEST_STRIDE)
    wanted = {*range(0, points, stride), points - 1}
    while True:
        if new := sorted(wanted - found.keys()):
            found |= zip(new, map(_radius, matrices_at(new).swapaxes(0, 1)), strict=True)
        worst = max(found, key=lambda point: found[point][0])
        if not (stride := stride // 2):
            return found[worst]
        wanted = {max(worst - stride, 0), min(worst + stride, points - 1)}


def _radius(matrices: Any) -> tuple[float, int]:
    """The largest eigenvalue in size, and the state with the fastest rate of its own there."""
    radii = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    worst = radii.argmax()
    return float(radii[worst]), int(np.abs(matrices[worst].diagonal()).argmax())
