"""`reproduction_number`: the spectral radius of the next-generation matrix.

F and V are those of van den Driessche and Watmough (2002), "Reproduction numbers and sub-threshold
endemic equilibria for compartmental models of disease transmission".
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from epilab import arguments
from epilab.analysis.deterministic import renewal, seasons_with_delays
from epilab.analysis.deterministic.disease_free import DiseaseFree, disease_free
from epilab.analysis.deterministic.reproduction_formula import formula
from epilab.analysis.deterministic.seasons import Seasons
from epilab.errors import EpilabError, shown, warn
from epilab.models.absence import at_zero, slopes_from_above
from epilab.models.calculus import TIME, evaluate
from epilab.models.delays import delayed_outflow, undelayed
from epilab.models.features import DELAYS_AND_PULSES, NOISE, Feature
from epilab.models.model import Model, require_model
from epilab.models.noise import Setting, setting
from epilab.models.system import System
from epilab.models.terms import Vector

_ROUNDING = 1e-12  # beside the largest entry of F and V
_AGREES = 1e-6  # a formula with the number: the disease-free state is known to about 1e-7


def reproduction_number(
    model: Model,
    *,
    symbolic: bool = False,
    new_infections: Iterable[str] | Mapping[str, Setting] | None = None,
    at: str = "equilibrium",
) -> Any:
    """R0: how many new infections one case causes while the disease is rare. Noise is ignored.

    The disease can invade if R0 is above 1.

    Parameters
    ----------
    model
        A model that lists every state that carries the disease as `infected`.
    symbolic
        Whether to give a formula in the parameters. It has numbers for what comes from `initial`.
        Where there is no short formula, the result is the number, with a warning.
    new_infections
        What counts as a new infection, to match a paper: arrows such as ``["S -> I"]``, or a dict
        such as ``{"I": "beta*S*I"}``. By default every arrow that raises the infected total
        counts, so a bite in each direction is a generation, and so is shedding into water. The
        choice changes R0, but not which side of 1 it is on.
    at
        ``"equilibrium"`` is where the model goes without the disease. ``"initial"`` is its start,
        with the infected returned to the states that they came from, after any pulse at time 0.

    Returns
    -------
    float or sympy expression
        The spectral radius of F/V, where F is the Jacobian of the new infections and -V that of
        every other flow of the infected. It is ``inf`` if the infectious never stop infecting.
        With periodic rates or pulses it is Bacaër's R0: the divisor of F that puts the Floquet
        multiplier at 1. A delayed copy of an infection term, as ends a latent period, belongs to F.

    Examples
    --------
    >>> sir = el.Model(
    ...     ["S -> I : beta*S*I", "I -> R : gamma*I"],
    ...     parameters={"beta": 0.5, "gamma": 0.2},
    ...     initial={"S": 0.99, "I": 0.01, "R": 0},
    ...     infected=["I"],
    ... )
    >>> el.reproduction_number(sir)
    2.5
    >>> el.reproduction_number(sir, symbolic=True)
    beta/gamma
    """
    handles = Feature.TIME | DELAYS_AND_PULSES
    system = require_model(model, "reproduction_number", handles=handles, ignores=NOISE)
    symbolic = arguments.flag(symbolic, "symbolic")
    at = arguments.choice(at, "at", ["equilibrium", "initial"])
    free = disease_free(model.deterministic())
    rows = free.infectious if system.with_all_delays.lags else free.invaders
    gains = tuple(zip(free.invaders, _gains(free, new_infections), strict=True))
    variables, matrices = _matrices(free.field.system, rows, gains, free.singular)
    state = free.outset if at == "initial" else free.limit
    if state is None and not free.seasonal:
        raise free.refusal()
    lagged, found = len(variables) > len(rows), None
    timed = free.pulses_on(rows) or any(at_zero(f, free.zeros).has(TIME) for f in matrices)
    if state is None or timed:
        seasons = Seasons(free, rows, matrices, state)
        if lagged:
            value = seasons_with_delays.reproduction_number(seasons, variables)
        else:
            value = seasons.reproduction_number(_radius(*seasons.averages))
    else:
        summed = renewal.summed_over_delays(matrices, variables, free.zeros) if lagged else matrices
        entries = system.function(summed.flat())(0.0, state, free.field.parameters)
        value = _radius(*np.reshape(entries, (2, summed.cols, -1)))
        found = formula(free, summed, state) if symbolic and math.isfinite(value) else None
    if lagged and value < 1:
        _warn_of_delayed_losses(free, rows, variables, matrices)
    if at == "equilibrium":
        free.warn_if_exhausted()
    if not symbolic:
        return value
    if found is not None and system.chain:
        found = found.xreplace(system.chain.means)
    values = {**model.parameters, TIME.name: 0.0}
    if found is None or not math.isclose(evaluate(found, values), value, rel_tol=_AGREES):
        warn("No short formula for R0 was found, so the result is its value at these parameters.")
        return sympy.Float(value)
    return found


def _warn_of_delayed_losses(
    free: DiseaseFree, rows: tuple[int, ...], variables: Vector, matrices: sympy.Matrix
) -> None:
    """Warn if an R0 below 1 need not mean a decline, as a loss can overshoot below 0."""
    model, system = free.model, free.field.system
    values = {**model.parameters, **dict(zip(model.states, free.start, strict=True)), "t": 0.0}
    for k, i in enumerate(rows):
        own = [
            (j, x) for j, x in enumerate(variables) if x in system.lags and x.state == variables[k]
        ]
        # x' = ax - b x(t - τ) with a < b is stable at least while bτ ≤ 1.
        lateness = sum(undelayed(matrices[len(rows) + k, j]) * x.delay for j, x in own)
        twice = delayed_outflow(system.rhs[i]) != 0 and any(p.source == i for p in system.pulses)
        if twice or evaluate(sympy.S(lateness), values) > 1:
            warn(
                f"R0 is below 1, but {model.states[i]} need not die out: its delayed outflow can "
                "remove more than it holds, and so make it swing below 0. Check the model with "
                "solve, and the threshold with invasion_rate."
            )
            return


def _gains(free: DiseaseFree, chosen: Any) -> Vector:
    """The rate of new infections into each infected state."""
    system, rows = free.field.system.with_all_delays, free.invaders
    if hasattr(chosen, "items"):
        gains = {}
        for state, text in arguments.mapping(chosen, "new_infections", '{"I": "b*S*I"}').items():
            if (row := system.index(state, "new_infections")) not in rows:
                raise EpilabError(f"new_infections enter {state}, so list it in `infected`.")
            gains[row] = system.parse(setting(text, f"{state} in new_infections"), delays=True)
        if not gains:
            raise EpilabError('new_infections is empty. Give a rate, as in {"I": "beta*S*I"}.')
        return tuple(gains.get(i, sympy.S.Zero) for i in rows)
    if not system.transitions:
        if chosen is None and system.new_infections:
            return tuple(system.new_infections[i] for i in rows)
        raise EpilabError(
            "Equations have no arrows, and do not say which terms are infections. Give them as a "
            'dict, as in new_infections={"I": "beta*S*I"}.'
        )
    counted = [sum(event.change[i] for i in rows) > 0 for event in system.transitions]
    if chosen is not None:
        listed = [chosen] if isinstance(chosen, str) else chosen
        if not (arrows := arguments.sequence(listed, "new_infections", '["S -> I"]')):
            raise EpilabError('new_infections is empty. List an arrow, as in ["S -> I"].')
        counted = np.any([_matching(system, rows, arrow) for arrow in arrows], axis=0)
    events = [event for event, new in zip(system.transitions, counted, strict=True) if new]
    return tuple(sympy.Add(*(max(e.change[i], 0) * e.rate for e in events)) for i in rows)


def _matching(system: System, rows: tuple[int, ...], text: Any) -> list[bool]:
    """Which transitions into the states `rows` are the arrow `text`, at its rate if it has one."""
    entering = [e for e in system.transitions if any(e.change[i] > 0 for i in rows)]
    if isinstance(text, str):
        arrow, _, given = text.partition(":")
        ends = system.arrow(arrow)
        rate = system.parse(given, delays=True) if given.strip() else None
        if found := [e for e in entering if (e.takes, e.gives) == ends and rate in (None, e.rate)]:
            return [event in found for event in system.transitions]
    known = dict.fromkeys(shown(event.text.partition(":")[0].strip()) for event in entering[:10])
    raise EpilabError(
        f"new_infections lists {shown(text)}, which is not a transition into an infected state. "
        f"Choose from {', '.join(known)}."
    )


@lru_cache(maxsize=256)
def _matrices(
    system: System,
    rows: tuple[int, ...],
    gains: tuple[tuple[int, sympy.Expr], ...],
    zeros: frozenset[sympy.Symbol],
) -> tuple[Vector, sympy.ImmutableMatrix]:
    """The states in `rows` and their lagged values, and F above V with a column for each of those.

    They hold at any state without disease, and with the parameters `zeros` at 0.
    """
    new, every, typed = dict(gains), tuple(gain for _, gain in gains), system.with_all_delays
    for i in rows if typed.lags else ():
        new[i] = system.without_zero_delays(renewal.infections_in(typed, i, new[i], every))
    sides = [*(new[i] for i in rows), *(new[i] - system.rhs[i] for i in rows)]
    variables = renewal.with_lags(tuple(system.states[i] for i in rows), sides)
    slopes = slopes_from_above([at_zero(side, zeros) for side in sides], variables)
    return variables, sympy.ImmutableMatrix(slopes)


def _radius(F: np.ndarray, V: np.ndarray) -> float:
    """The spectral radius of F/V, under the hypotheses of van den Driessche and Watmough."""
    if not np.isfinite([F, V]).all():
        raise EpilabError(
            "R0 is undefined: the infection rate has no finite slope at the disease-free state, as "
            "with sqrt(I). Use solve to see what happens."
        )
    slack = _ROUNDING * np.abs([F, V]).max()
    transfers = np.diag(V.diagonal()) - V
    # Only states that lie between two infections matter: another may keep its cases for ever.
    leads, follows = F.any(axis=0), F.any(axis=1)
    for _ in F:
        leads |= transfers[leads].any(axis=0)
        follows |= transfers[:, follows].any(axis=1)
    matter = np.ix_(leads & follows, leads & follows)
    slowest, anywhere = (np.linalg.eigvals(M).real.min(initial=np.inf) for M in (V[matter], V))
    if min(F.min(), transfers.min(), anywhere) < -slack:
        raise EpilabError(
            "R0 is undefined: new infections must be non-negative, and without them the infected "
            "must not multiply. Check the signs of the rates, and what counts as a new infection."
        )
    if slowest <= slack / 100:
        return math.inf
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(V[matter], F[matter]))).max(initial=0))
