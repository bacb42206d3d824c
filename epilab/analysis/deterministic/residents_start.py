"""Where the residents start without the invaders, which in a closed population decides their end.

The invaders go back to where they came from. Delayed flows and single pulses then move the start
on: those who recovered before t = 0 lose their immunity later, and a campaign on day 10 leaves
fewer susceptibles for good.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from epilab.analysis.deterministic.totals import terms
from epilab.integrators.ode import integrate
from epilab.models.calculus import TIME, evaluate, exact, exact_numbers, fraction
from epilab.models.delays import lags_in, undelayed
from epilab.models.model import Model, start_formulas, system_of
from epilab.models.pulses import Pulse
from epilab.models.system import System
from epilab.models.time_dependence import TimeDependence

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)  # for the integral of a history
_TRACE = 1e-6  # of the largest state: too little to reorder the flows that are not 0 already
_ROUNDING = 1e-9  # of what a state loses
_SETTLING = 100  # delays after the last single pulse, by when the past is taken to be constant


def exact_start(model: Model) -> dict[sympy.Symbol, sympy.Expr]:
    """The initial values in exact numbers, and in the parameters that they follow."""
    typed = {x: exact(value) for x, value in model.initial.items()}
    return {sympy.Symbol(x): value for x, value in (typed | start_formulas(model)).items()}


def cleared(model: Model, invaders: list[int], amounts: np.ndarray) -> np.ndarray:
    """`amounts`, with each invader's added to that of the resident up its strongest inflow."""
    start = np.array([*model.initial.values()])
    # With a trace of each invader, so that the flows into an empty one can be compared too.
    traces = _TRACE * start.max() * np.isin(np.arange(len(start)), invaders)
    values = {**model.parameters, **dict(zip(model.states, start + traces, strict=True)), "t": 0}
    links = sorted(
        (-np.nan_to_num(evaluate(undelayed(flow), values)), -start[i], model.states[i], i, j)
        for i, j, flow in _flows(system_of(model), tuple(invaders))
    )
    origins = {i: i for i in range(len(start)) if i not in invaders}
    # Strongest first, so that a relapse or a trickle from outside does not hide the main way in.
    while link := next(((i, j) for *_, i, j in links if i in origins and j not in origins), None):
        origins[link[1]] = origins[link[0]]
    for j in invaders:
        if j in origins:
            amounts[origins[j]] += amounts[j]
    amounts[invaders] *= 0
    return amounts


@lru_cache(maxsize=256)
def _flows(system: System, invaders: tuple[int, ...]) -> list[tuple[int, int, sympy.Expr]]:
    """Each flow from a state into an invader, with its rate."""
    if system.transitions:
        return [
            (i, j, event.rate)
            for event in system.transitions
            for j in invaders
            if event.change[j] > 0
            for i, change in enumerate(event.change)
            if change < 0
        ]
    # In plain equations, a flow is a gain that is a multiple of another state's loss.
    sides = [[*map(undelayed, terms(side))] for side in system.rhs]
    return [
        (i, j, gain)
        for j, (i, losses) in itertools.product(invaders, enumerate(sides))
        for gain, loss in itertools.product(sides[j], losses if i != j else ())
        if loss.as_coeff_Mul()[0] < 0 < gain.as_coeff_Mul()[0]
        and loss.free_symbols <= gain.free_symbols
        and not (gain / loss).has(*system.states)
        and not fraction(gain / loss)[1]
    ]


def pending_flows(model: Model, invaders: Sequence[int], start: np.ndarray) -> list[sympy.Expr]:
    """What the invaders' past adds to each resident at `start`, in the parameters.

    A flow into or out of an invader is left out, as `start` has those individuals back already.
    No state gives more than it holds.
    """
    system, values = system_of(model), model.parameters
    rare = {system.states[i] for i in invaders}
    known = {frozenset(lags_in([term])) for i in invaders for term in terms(system.rhs[i])}
    pending = [sympy.S.Zero] * len(start)
    for i in {*range(len(start))} - {*invaders}:
        for term in terms(system.rhs[i]):
            lags = lags_in([term])
            delays = [lag.delay for lag in lags if lag.state in rare]
            if delays and frozenset(lags) not in known:
                span = min(delays, key=lambda delay: evaluate(delay, values))
                pending[i] += _integral(model, term, span)
    amounts = np.array([float(evaluate(amount, values)) for amount in pending])
    held = min([1.0, *(start[amounts < 0] / -amounts[amounts < 0])])
    return pending if held > 1 - _ROUNDING else [exact(held * amount) for amount in amounts]


def _integral(model: Model, term: sympy.Expr, span: sympy.Expr) -> sympy.Expr:
    """Of `term` from 0 to `span`, with lagged values from the history and others at their start."""
    system, start = system_of(model), exact_start(model)
    past = {
        lag: (start | system.history)[lag.state].xreplace({TIME: TIME - lag.delay})
        for lag in lags_in([term])
    }
    flow = exact_numbers(term.xreplace(start | past))
    if not flow.has(TIME):
        return span * flow
    end = float(evaluate(span, model.parameters))
    edges = np.array([0, *TimeDependence([flow], model.parameters).break_points(end), end])
    times = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2
    flows = evaluate(flow, {**model.parameters, TIME.name: times})
    return exact(np.diff(edges) @ flows @ _WEIGHTS / 2)


def after_pulses_at_zero(model: Model, start: Sequence[sympy.Expr]) -> tuple[sympy.Expr, ...]:
    """`start`, in the parameters, once any pulses at time 0 have acted on it."""
    system = system_of(model)
    for pulse in system.pulses:
        for _ in range(np.sum(pulse.times(model.parameters, 0, 0) == 0)):
            before = dict(zip(system.states, start, strict=True))
            changes = (exact_numbers(change).xreplace(before) for change in pulse.change)
            start = [*map(sympy.Add, start, changes)]
    return tuple(start)


def after_single_pulses(model: Model, invaders: Sequence[int], start: np.ndarray) -> np.ndarray:
    """The residents, from `start` and without noise, once every pulse at a listed time is over."""
    system, values = system_of(model), model.parameters
    if not (times := [time for pulse in system.pulses for time in pulse.listed_times(values)]):
        return start
    end = np.array([max(times) + _SETTLING * max(system.delays(values), default=0)])
    return np.maximum(integrate(system, [*values.values()], start, end, held=invaders)[0], 0)


def in_the_long_run(model: Model, invaders: Sequence[int]) -> Model:
    """The model without single pulses or the invaders' past. Other pulses begin in (0, every]."""
    system, values = system_of(model), model.parameters
    if not (system.pulses or system.history):
        return model
    pulses = []
    for typed, pulse in zip(system.source.pulses, system.pulses, strict=True):
        if isinstance(typed, Pulse) and (period := pulse.period(values)):
            first = math.fmod(float(evaluate(pulse.first, values)), period)
            first = first if first > _ROUNDING * period else period
            same = first == evaluate(pulse.first, values)  # then models can share their equations
            moved = Pulse(typed.arrow, typed.share, every=typed.every, first=first)
            pulses.append(typed if same else moved)
    kept = {x for i, x in enumerate(model.states) if i not in invaders}
    singles = len(pulses) < len(system.pulses)
    history = tuple((x, past) for x, past in system.source.history if x in kept and not singles)
    return model._copy(replace(system.source, pulses=tuple(pulses), history=history))
