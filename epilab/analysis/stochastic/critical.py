"""`critical_value`: where the invasion rate changes sign."""

import math
from collections.abc import Callable, Iterable
from functools import cache

from scipy.optimize import brentq

from epilab import arguments
from epilab.analysis.deterministic.disease_free import DiseaseFree, disease_free
from epilab.analysis.estimate import Estimate, with_remark
from epilab.analysis.stochastic.invasion import (
    HANDLED,
    Rate,
    estimated_rate,
    invader_names,
    known_rate,
)
from epilab.errors import EpilabError, shown, suggestion, warn
from epilab.integrators import randomness
from epilab.integrators.parallel import WorkerPool
from epilab.models.expressions import normal
from epilab.models.model import Model, require_model

_JUMP = 1e-4  # of the larger end: an exact rate that is still this far from 0 at a root is not 0
_HALVINGS = 20  # in search of the end of a formula, which place it to a millionth of the range


def critical_value(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    *,
    invader: str | Iterable[str] | None = None,
    seed: int | None = None,
) -> Estimate:
    """The value of a parameter at which the disease turns from dying out to growing.

    Parameters
    ----------
    model, invader, seed
        As in `invasion_rate`.
    parameter
        The name of any parameter, such as a rate or the intensity of a noise.
    interval
        Where to look, as (low, high). The invasion rate must have opposite signs at the two ends.
        If it crosses zero several times, the result is one of the crossings.

    Returns
    -------
    Estimate
        Its error is 0 where the rate has a formula or is an eigenvalue. Otherwise the rate is
        simulated, and the error is about 0.2% of the value or less.

    Examples
    --------
    >>> sis = el.Model(
    ...     ["S -> I : beta*S*I", "I -> S : 0.2*I"],
    ...     parameters={"beta": 0.3},
    ...     initial={"S": 0.99, "I": 0.01},
    ...     infected=["I"],
    ... )
    >>> el.critical_value(sis, "beta", (0.1, 1))
    0.2
    """
    require_model(model, "critical_value", handles=HANDLED)
    if not isinstance(parameter, str) or normal(parameter) not in model.parameters:
        raise EpilabError(
            f"critical_value needs a parameter's name, not {shown(parameter)}. "
            + suggestion(parameter, model.parameters)
        )
    low, high = arguments.interval(interval, f"The range of {parameter}")
    rng = randomness.generator(randomness.chosen_seed(seed))
    invader, pool = invader_names(invader), WorkerPool()
    model.with_parameters({parameter: high})  # to refuse it before any simulation at the low end

    def free_at(x: float) -> DiseaseFree:
        return disease_free(model.with_parameters({parameter: x}), invader)

    @cache
    def by_formula(x: float) -> float | None:
        return known_rate(free_at(x))

    def rate(x: float, tolerance: float | None = None, relative: float = 0.2) -> Rate:
        if (exact := by_formula(x)) is not None:
            return Rate(Estimate(exact, 0.0))
        return estimated_rate(free_at(x), rng, pool, tolerance, relative)

    low, high = _within_formula(by_formula, low, high)
    at_low, at_high = rate(low), rate(high)
    ends = at_low.estimate, at_high.estimate
    free_at((low + high) / 2).warn_if_exhausted()
    if ends[0].value * ends[1].value > 0 or any(abs(e.value) < 2 * e.error for e in ends):
        advice = at_low.warning or at_high.warning or "Widen the range, if there is a threshold."
        raise EpilabError(
            f"The invasion rate does not clearly change sign: it is {ends[0]} at {parameter} = "
            f"{low:g} and {ends[1]} at {high:g}. {advice}"
        )
    exact = not any(end.error for end in ends)
    width = 1e-12 if exact else 0.01
    known, loose = {low: at_low, high: at_high}, min(max(abs(e.value) / 50, e.error) for e in ends)

    def rough(x: float) -> float:
        if x not in known:
            known[x] = rate(x, loose)
        return known[x].estimate.value

    x = brentq(rough, low, high, xtol=1e-4 * width * (high - low), rtol=width)
    found = known[x]._replace(estimate=Estimate(x, 0.0))
    if not exact or known[x].estimate.error:
        found = _refined_root(rate, x, low, high)
    elif abs(known[x].estimate.value) > _JUMP * max(abs(end.value) for end in ends):
        warn(f"The invasion rate jumps from one sign to the other at {parameter} = {x:.3g}.")
    if found.warning:
        warn(f"The critical value is uncertain. Near {parameter} = {x:.3g}: {found.warning}")
    free = free_at(found.estimate.value)
    return with_remark(found.estimate, free.describe_residents(found.died_out))


def _within_formula(
    formula: Callable[[float], float | None], low: float, high: float
) -> tuple[float, float]:
    """If the rate has a formula at one end only, a range in which that changes sign, if any.

    A formula often ends where a mean turns infinite, and past there no simulation can be trusted.
    """
    inside, outside = (low, high) if formula(high) is None else (high, low)
    if not (start := formula(inside)) or formula(outside) is not None:
        return low, high
    for _ in range(_HALVINGS):
        if (value := formula(middle := (inside + outside) / 2)) is None:
            outside = middle
        elif value * start > 0:
            inside = middle
        else:
            return min(inside, middle), max(inside, middle)
    return low, high


def _refined_root(rate: Callable[..., Rate], x: float, low: float, high: float) -> Rate:
    """Newton's steps from `x` with fresh estimates, as the search favours those near 0."""
    reach = 0.04 * max(abs(x), 1e-3 * (high - low))
    left, right = max(low, x - reach), min(high, x + reach)
    below, above = rate(left, relative=0.1), rate(right, relative=0.1)
    rise = above.estimate.value - below.estimate.value
    slope = rise / (right - left)
    # The slope's relative error, with 2% for the curvature.
    slope_error = math.hypot(below.estimate.error / rise, above.estimate.error / rise, 0.02)
    for _ in range(4):
        here = rate(x, abs(slope) * reach / 20, relative=0)
        shift, error = here.estimate.value / slope, here.estimate.error / abs(slope)
        x = min(max(x - shift, low), high)
        if here.warning or abs(shift) * slope_error <= max(error / 2, 1e-5 * reach):
            break
    return here._replace(estimate=Estimate(x, math.hypot(error, shift * slope_error)))
