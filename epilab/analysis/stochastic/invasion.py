"""`invasion_rate`: the stochastic threshold from the equations alone."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, NamedTuple

import numpy as np

from epilab import arguments
from epilab.analysis.deterministic.disease_free import DiseaseFree, disease_free
from epilab.analysis.deterministic.seasons import Seasons, pulse_matrices
from epilab.analysis.estimate import Estimate, with_remark
from epilab.analysis.stochastic.formula.rate import exact_rate, rate_formula
from epilab.analysis.stochastic.growth_rates import GrowthRates, Measurement
from epilab.analysis.stochastic.linearisation import Linearisation, linearise
from epilab.analysis.stochastic.tails import HEAVY
from epilab.errors import EpilabError, warn
from epilab.integrators import randomness
from epilab.integrators.parallel import WorkerPool
from epilab.integrators.sde.stepsize import REACH, fastest_rate
from epilab.models.calculus import TIME, jacobian
from epilab.models.features import DELAYS_AND_PULSES, STANDARD, Feature
from epilab.models.model import Model, require_model, system_of

HANDLED = STANDARD & ~Feature.DEMOGRAPHIC | DELAYS_AND_PULSES
#: The default tolerance, as a fraction of the model's fastest rate: with noise, and without.
_PRECISION, _NOISE_FREE_PRECISION = 2e-4, 1e-6
_MOST_STEPS = 2**19  # in one interval
_TAIL_STEPS = 2**16  # enough to tell a heavy tail from a skewed law, in about a second
_NEGLIGIBLE = 1e-3  # of the tolerance. No tail with a Pareto index above 1.001 adds that much more
_ROUNDING = 1e-12  # of the fastest rate
_SAME_RATE = 0.01  # as a survival factor that is typed to three digits moves a false rate
_RELATIVE = 0.003  # of the rate itself, which is enough by default if that comes sooner


def invasion_rate(
    model: Model,
    *,
    symbolic: bool = False,
    invader: str | Iterable[str] | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """How fast the disease grows while it is rare, with the noise: the stochastic threshold.

    A negative rate means that it dies out once it is rare. A positive one means that it persists,
    if the model stays bounded.

    Parameters
    ----------
    model
        A model that lists every state that carries the disease as `infected`.
    symbolic
        Return the exact rate as a sympy expression in the parameters. It is a ``Piecewise`` if it
        holds only under conditions, and takes each positive parameter to stay positive. Where no
        formula can be justified, as under quadratic noise, a refusal says why.
    invader
        The state or states that are rare, by default the infected. Name one strain to let it
        invade another. Its other stages are taken in with it.
    tolerance
        The error to reach, by default 2e-4 of the model's fastest rate, or 0.3% of the result if
        that is more. A looser one is quicker. One out of reach gives a warning and a larger error.
    seed, workers, executor, progress
        As in `simulate`. The few paths needed make one task, so more workers gain nothing.

    Returns
    -------
    Estimate or sympy.Expr
        The limit of ln ‖y(t)‖ / t, where y follows the invaders' equations linearised about 0 and
        the other states run without them. With constant rates and no noise this is an eigenvalue,
        or with delays a characteristic root, and the error is 0. Otherwise the error covers chance,
        the step and any transient. Rare regimes and jumps are sampled on purpose, and a mean that a
        heavy tail carries gives a warning. If the invaders have rivals, the display says who was
        resident.

    Examples
    --------
    >>> sis = el.Model(
    ...     ["S -> I : beta*S*I", "I -> S : 0.2*I"],
    ...     parameters={"beta": 0.3},
    ...     initial={"S": 0.99, "I": 0.01},
    ...     infected=["I"],
    ... )
    >>> rate = el.invasion_rate(sis.with_noise(el.WhiteNoise("beta", 0.5)), seed=1)
    >>> round(rate.value, 3)  # 0.3 - 0.2 - 0.5²/2
    -0.025
    >>> el.invasion_rate(sis.with_noise(el.WhiteNoise("beta", "s"), s=0.5), symbolic=True)
    beta - s**2/2 - 1/5
    """
    require_model(model, "invasion_rate", handles=HANDLED)
    tolerance = None if tolerance is None else arguments.positive(tolerance, "tolerance")
    rng = randomness.generator(randomness.chosen_seed(seed))
    pool = WorkerPool(workers, executor, progress)
    free = disease_free(model, invader_names(invader))
    if arguments.flag(symbolic, "symbolic"):
        formula = rate_formula(free)
        free.warn_if_exhausted()
        return formula
    found = estimated_rate(free, rng, pool, tolerance, 0 if tolerance else _RELATIVE)
    if found.warning:
        warn(found.warning)
    free.warn_if_exhausted()
    return with_remark(found.estimate, free.describe_residents(found.died_out))


def known_rate(free: DiseaseFree) -> float | None:
    """The rate by its formula, where there is one and it saves a simulation. Otherwise None."""
    system = system_of(free.model)
    constant = not system.source.noises and not any(f.has(TIME) for f in system.rhs)
    return None if constant and free.limit is not None else exact_rate(free)


def invader_names(invader: Any) -> Any:
    """`invader` in a form that can be read more than once."""
    listed = invader is not None and not isinstance(invader, str)
    return arguments.sequence(invader, "invader", '["E", "I"]') if listed else invader


class Rate(NamedTuple):
    estimate: Estimate
    warning: str = ""  # why the error is larger than was asked for, or cannot be trusted
    died_out: Sequence[str] = ()  # the residents that the simulation lost


def estimated_rate(
    free: DiseaseFree,
    rng: np.random.Generator,
    pool: WorkerPool,
    tolerance: float | None,
    relative: float,
) -> Rate:
    """The rate to within an absolute `tolerance` or a `relative` one, whichever is met first."""
    linear = linearise(free)
    if (constant := linear.constant_rate()) is not None:
        return Rate(Estimate(constant, 0.0))
    if _eliminated(linear):
        return Rate(Estimate(-math.inf, 0.0))
    if (seasonal := _floquet(free, linear)) is not None:
        return Rate(seasonal)
    return _simulated(free, linear, rng, pool, tolerance, relative)


def _simulated(
    free: DiseaseFree,
    linear: Linearisation,
    rng: np.random.Generator,
    pool: WorkerPool,
    tolerance: float | None,
    relative: float,
) -> Rate:
    span = linear.span or 1.0
    fastest = fastest_rate(linear.model, span)[0] or 1 / span
    # A cycle that a delay causes has no known period to average over, so it converges slowly.
    aperiodic = not (linear.period or linear.constant_residents)
    cycling = bool(linear.false_rates or (free.delay and aperiodic))
    if not (linear.equations.noises or cycling):
        relative, tolerance = relative / 1000, tolerance or fastest * _NOISE_FREE_PRECISION
    step, delays = REACH / fastest, system_of(free.model).delays(free.model.parameters)
    if (delay := max(delays, default=0)) > step:
        step = delay / math.ceil(delay / step)  # the twins' errors are then in proportion
    run = GrowthRates(linear, step, rng, pool)
    if run.steps(run.first_span) > _MOST_STEPS:
        raise EpilabError(
            f"The model takes a time of {span:.3g} to forget its start, but needs steps of "
            f"{run.step:.3g}: too many. Bring its slowest and fastest rates closer together."
        )
    estimate, warning = _converge(run, tolerance or fastest * _PRECISION, relative, cycling)
    error = math.hypot(estimate.error, _ROUNDING * fastest)
    for name, rate in linear.false_rates.items():
        if abs(estimate.value - rate) <= 4 * error + _SAME_RATE * abs(rate) + fastest * _PRECISION:
            warning = (
                f"The invasion rate is at most {rate + 0:.3g}, and may be far less. That is the "
                f"rate at which the equation for {name}, with its delayed outflow, forgets a past "
                "that does not fit the start, and it hides any faster decline."
            )
    return Rate(Estimate(estimate.value, error), warning, run.died_out())


def _converge(
    run: GrowthRates, tolerance: float, relative: float, cycling: bool
) -> tuple[Estimate, str]:
    """Measure over intervals that double until the error is small enough, or say why it is not.

    If the paths may be `cycling` in step, ln |y| has a ripple that each interval cuts at some
    phase. Two intervals can then agree by luck, so the largest ripple seen counts, and at least 1.
    """
    span, ripple = run.first_span, float(cycling)
    run.measure(span)  # the start is forgotten in this one
    now, steps = run.measure(span), 0.0
    while True:
        span *= 2
        before, now = now, run.measure(span)
        steps += run.steps(span)
        drift, goal = _drift(before, now), max(tolerance, relative * abs(now.rate.value))
        ripple = max(ripple, cycling * drift * span / 2)
        bias = max(drift, ripple / span)
        error = math.hypot(now.rate.error, now.correction.value / 2, bias, now.tail.unseen)
        estimate = Estimate(now.rate.value, error)
        last = run.steps(span) > _MOST_STEPS or steps > 4 * _MOST_STEPS
        settled = not (before.unsettled or now.unsettled)
        tail = _judge_tail(before, now, goal, last or (settled and steps > _TAIL_STEPS))
        if tail == "heavy":
            return _heavy_tail(estimate, before, now)
        if tail == "light" and error <= goal and abs(now.correction.value) <= goal:
            return estimate, ""
        if last:
            cause = "is still drifting" if bias > now.rate.error else "is too noisy"
            return estimate, (
                f"The invasion rate {cause} at t = {run.ensemble.time:.3g}, so its error is "
                f"{error:.2g}, not {goal:.2g}. Ask for a looser tolerance."
            )
        if abs(now.correction.value) > goal / 2 + 2 * now.correction.error:
            run.step, span = run.step / 2, span / 2


def _drift(before: Measurement, now: Measurement) -> float:
    """The bias that is left from the start, judged by the change since the last interval."""
    change = abs(now.rate.value - before.rate.value)
    chance = math.hypot(now.rate.error, before.rate.error)
    if before.unsettled or now.unsettled:
        # Near a resident's own threshold the bias goes as 1/√t: 2.4 times its last fall.
        return 2.4 * math.hypot(change, chance)
    return change if change >= 3 * chance else 0.0


def _judge_tail(
    before: Measurement, now: Measurement, goal: float, must_decide: bool
) -> Literal["light", "heavy", "undecided"]:
    """Whether rare excursions carry the mean. Two intervals must agree, unless time is up."""
    tails = before.tail, now.tail
    if all(t.shape + 3 * t.standard_error < HEAVY or t.largest < _NEGLIGIBLE * goal for t in tails):
        return "light"
    if not must_decide:
        return "undecided"
    heavy = before.tail.shape + now.tail.shape > 2 * HEAVY
    return "heavy" if heavy and now.tail.largest >= _NEGLIGIBLE * goal else "light"


def _heavy_tail(estimate: Estimate, before: Measurement, now: Measurement) -> tuple[Estimate, str]:
    error = math.hypot(estimate.error, before.tail.unseen, now.rate.value - before.rate.value)
    return Estimate(estimate.value, error), (
        "The invasion rate cannot be trusted: a few paths carry its mean, as the growth has a "
        f"heavy tail (Pareto index about {2 / (before.tail.shape + now.tail.shape):.2g}). Rarer "
        "excursions could move it by more than its error, and change its sign. Use less noise, or "
        "a formula for the mean."
    )


def _eliminated(linear: Linearisation) -> bool:
    """Whether pulses remove all the invaders at once, with no infection under way to follow."""
    if not linear.pulses or linear.invaders_delayed:
        return False
    rows = range(linear.count)
    matrices = pulse_matrices(linear.pulses, linear.model.parameters, rows, linear.period)
    return not all(matrix.any() for matrix in matrices.values())


def _floquet(free: DiseaseFree, rare: Linearisation) -> Estimate | None:
    """The rate under seasons alone, if the residents have a stable cycle of the same period."""
    equations, model = rare.equations, free.model
    if equations.noises or rare.invaders_delayed or not rare.period:
        return None
    rare_states = equations.states[: rare.count]
    rows = [model.states.index(y.name) for y in rare_states]
    rates = jacobian([free.field.system.drift[i] for i in rows], rare_states)
    if free.limit is None and not free.seasonal or system_of(model).source.noises:
        return None
    try:
        return Seasons(free, rows, rates.col_join(0 * rates), free.limit).growth_rate()
    except EpilabError:  # the rates or the residents do not repeat
        return None
