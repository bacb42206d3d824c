"""Long steps for the burn-in of a slow model.

The default step follows the fastest rate, such as that of an incubation. But a fast mode forgets
within days what the scheme did to it, and passes to the slow ones only the sum of the noise that it
was given. So on the way to the stationary law it need only stay stable. Before each look at the law
come `FINISH` ordinary steps, in which the fast modes take their true spread.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epilab._kernels.sde.equations import equations_of
from epilab._kernels.sde.guard import TOLERANCE
from epilab.integrators.sde.stepsize import REACH
from epilab.models.calculus import TIME, derivative, evaluate, evaluate_all
from epilab.models.driven import OrnsteinUhlenbeck
from epilab.models.model import Model, system_of
from epilab.models.noise import Reverting
from epilab.models.slopes import Slopes
from epilab.models.terms import Vector
from epilab.models.time_dependence import time_dependence
from epilab.models.trees import parts_of, symbols_of

FINISH = 400  # ordinary steps
_FORGOTTEN = 5  # e-folds. A mode that decays by this many in the finish is a fast one
_RESOLVED = 0.2  # the step times a slow mode's rate, which shifts its variance by 0.3% to 0.7%
_STABLE = 1.5  # the step times a fast mode's rate. Runge–Kutta's limit is 2.78
_DAMPING = 0.0025  # of a slow cycle's amplitude, which the scheme may take in a relaxation time
_KICK = 0.15  # of a state: what noise may typically move it by in a step. Errors go as its square
_RARELY = 0.01  # the fraction of steps that may be left to the guard, which is slow
_DRAW = 2.6  # standard deviations, which that fraction of normal variables exceed
_MULTIPLES = (16, 12, 8, 6, 5, 4, 3, 2, 1.5)  # of the ordinary step, tried in turn
_UNCORRELATED = 1.9  # θh. At 2 the stand-in for an OU process has no memory left to give up


class Cloud(NamedTuple):
    """Places where paths are: the times, x[state, place], and the parameters' values at each."""

    t: np.ndarray
    x: np.ndarray
    values: dict[str, Any]


def allows_long_steps(model: Model) -> bool:
    """Whether all the noise is smooth, and the state holds all that the model remembers."""
    system = system_of(model)
    equations = equations_of(system)
    sudden = system.chain or system.jumps or system.pulses or system.lags
    return not (sudden or equations.rough or equations.superlinear)


def long_step(model: Model, cloud: Cloud, step: float, relaxation: float) -> float:
    """The longest multiple of the ordinary `step` that is good enough throughout `cloud`."""
    system = system_of(model)
    equations = equations_of(system)
    slopes = Slopes(system, equations.split_drift)
    modes = np.linalg.eigvals(slopes.at(cloud.t, cloud.x, cloud.values)[0])
    is_fast = -modes.real * FINISH * step > _FORGOTTEN
    fastest, slow = np.abs(modes).max(axis=1), np.abs(modes * ~is_fast).max(axis=1)
    drift = _relative(model, equations.drift, cloud)
    calm = _relative(model, equations.drift, cloud._replace(values=dict(model.parameters)))
    driven = np.mean((drift - calm) ** 2, axis=1)
    white = sum((_relative(model, g, cloud) ** 2 for g in equations.columns), 0 * drift)

    def is_good(h: float) -> bool:
        # The guard's test, for linear equations, after a draw that is exceeded that rarely.
        moves = (h * np.abs(drift) + _DRAW * np.sqrt(h * white) * h * fastest).max(axis=0)
        guarded = moves * (h * fastest) ** 2 / 2 > TOLERANCE
        inexact = guarded | (h * fastest > _STABLE) | (h * slow > _RESOLVED)
        damping = np.mean((h * slow) ** 6) / 144 * relaxation / h  # Runge–Kutta's, on a cycle
        kick = math.sqrt((h**2 * driven + h * white.mean(axis=1)).max())
        return bool(inexact.mean() <= _RARELY and damping <= _DAMPING and kick <= _KICK)

    longest = min(_longest_for_drivers(model), _longest_for_seasons(model))
    candidates = (float(f"{k * step:.2g}") for k in _MULTIPLES)
    return next((h for h in candidates if h <= longest and is_good(h)), step)


def for_steps_of(model: Model, h: float) -> Model:
    """The model with OU noise that has its true effect when it is held still for steps of `h`.

    Held values with the variance v and the correlation ρ add up to the variance vh(1 + ρ)/(1 - ρ)
    in unit time. That is the true 2v/θ if ρ = (2 - θh)/(2 + θh), a little below exp(-θh).
    """
    system, noises = system_of(model), []
    drivers = {d.symbol.name: d for d in system.drivers if isinstance(d, OrnsteinUhlenbeck)}
    for noise in system.source.noises:
        if isinstance(noise, Reverting) and noise.parameter in drivers:
            theta, xi = _settings(drivers[noise.parameter], model)
            faster = 2 * math.atanh(theta * h / 2) / (theta * h)
            noise = replace(noise, theta=theta * faster, xi=xi * math.sqrt(faster))
        noises.append(noise)
    return model._copy(replace(system.source, noises=tuple(noises)))


def _settings(driver: OrnsteinUhlenbeck, model: Model) -> tuple[float, float]:
    theta, xi = (float(evaluate(s, model.parameters)) for s in (driver.theta, driver.xi))
    return theta, xi


def _longest_for_drivers(model: Model) -> float:
    """`for_steps_of` is exact only for what is linear in an OU process."""
    system, longest = system_of(model), math.inf
    slopes = [derivative(f, p) for f in system.drift for p in system.driven]
    switches = [part for part in parts_of(system.drift) if part.is_Function]
    noise = [g for column in system.columns for g in column.entries]
    linear = symbols_of([*slopes, *switches, *noise]).isdisjoint(system.driven)
    for driver in system.drivers:
        assert isinstance(driver, OrnsteinUhlenbeck)
        theta, xi = _settings(driver, model)
        # The square in exp(y) has the fraction v/2 of its variance, and gains (θh/2)² of that.
        spread = xi / math.sqrt(2 * theta) * driver.logarithmic
        reach = min(_UNCORRELATED, _RESOLVED / spread if spread else math.inf) if linear else 0
        longest = min(longest, max(reach / theta, REACH / driver.rates(model.parameters)[1]))
    return longest


def _longest_for_seasons(model: Model) -> float:
    forcing = time_dependence(model)
    rate = forcing.fastest_rate(forcing.period)[0] if forcing.period else 0
    return _RESOLVED / rate if rate else math.inf


def _relative(model: Model, field: Vector, cloud: Cloud) -> np.ndarray:
    """[state, place]: each entry of `field` over its state, or 0 where that state is 0."""
    point = {**cloud.values, TIME.name: cloud.t, **dict(zip(model.states, cloud.x, strict=True))}
    entries = np.array(np.broadcast_arrays(cloud.t, *evaluate_all(field, point))[1:])
    return entries / np.where(cloud.x == 0, np.inf, cloud.x)
