"""Measuring an invasion rate in short windows, between which slow residents run alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from epilab._kernels.sde.equations import Equations
from epilab.analysis import time_scales
from epilab.analysis.stochastic.linearisation import Linearisation
from epilab.analysis.stochastic.rare_events import Events
from epilab.integrators.sde.stepsize import REACH
from epilab.models.calculus import along, jacobian
from epilab.models.driven import Chain
from epilab.models.model import Model, system_of
from epilab.models.terms import Vector
from epilab.models.trees import replaced, symbols_of

_MIXING_TIMES = 10  # of the invaders' proportions, which leave e^-10 of a disturbance
_FEWEST_STEPS = 64  # between two windows, so that Python's part of the work stays small
_WORTHWHILE = 4  # windows must save this factor in steps
SLOW = 1_000  # steps in the residents' relaxation time. With fewer, a run is quick anyway
_COMMON = 0.05  # the fraction of windows that must feel each regime and jump
#: A chain this many times faster than the residents is white noise to them. Their variance is then
#: out by 1%, and is itself only about 1% of their squared mean.
_WHITE = 100


class Windows(NamedTuple):
    """Short measurements of this `length`. In the `gap` between two, the residents run alone."""

    equations: Equations  # with the invaders held constant
    step: float
    gap: float
    length: float
    averaged: bool  # whether the `equations` do without the chain, whose regime is then lost


def windows_for(linear: Linearisation, step: float, events: Events) -> Windows | None:
    """How to let slow residents, such as hosts that live 70 years, run alone at a long step.

    They never feel the invaders, so their law is right at each window. That does not hold for the
    proportions of separate groups of invaders whose lead changes with the residents, which never
    forget. Nor would windows meet a regime or a jump that is felt only rarely.
    """
    equations, count, model = linear.equations, linear.count, linear.model
    gap = linear.relaxation_time
    if linear.constant_residents or linear.period or linear.relaxing or gap < SLOW * step:
        return None
    if equations.lags:  # a window would begin with a past that the invaders did not have
        return None
    matrix = time_scales.linear_parts(model, equations, linear.invaders)[0]
    groups = connected_components(matrix != 0, connection="strong")[1]
    slopes = jacobian(equations.drift[:count], linear.invaders)
    within = (slopes[i, j] for i, j in np.argwhere(groups[:, None] == groups).tolist())
    *others, top = np.sort(np.linalg.eigvals(matrix).real)
    if top in others or (groups.any() and any(slope.has(*linear.residents) for slope in within)):
        return None
    alone, mixing, averaged = _without_invaders(equations, count), linear.mixing_time, False
    pace = time_scales.fastest_rate(model, equations, linear.residents)
    if (chain := system_of(model).chain) is None or chain not in equations.drivers:
        pace = _pace(model, alone, linear.residents)
    elif (limit := _averaged(model, alone, events)) is not None:
        forgetting, own = chain.rates(model.parameters)[0], _pace(model, limit, linear.residents)
        if averaged := forgetting > _WHITE * own:
            alone, pace, mixing = limit, own, max(mixing, 1 / forgetting)
    long_step = min(REACH / pace, gap / _FEWEST_STEPS)
    # A window a quarter as costly as the gap keeps the invaders' own noise down at no great price.
    length = max(_MIXING_TIMES * mixing, step * gap / long_step / 4)
    if _WORTHWHILE * (gap / long_step + 2 * length / step) > gap / step:
        return None
    on_invaders = any(len({*jump.sizes[:count]}) > 1 for jump in equations.jumps)
    felt = (
        events.probabilities
        @ events.rates[:, events.regimes :]
        * (length if on_invaders else 1 / pace)
    )
    if min([*events.probabilities, *felt[felt > 0]]) < _COMMON:
        return None
    return Windows(alone, long_step, gap, length, averaged)


def _without_invaders(equations: Equations, count: int) -> Equations:
    def held(field: Vector) -> Vector:
        return (*[sympy.S.Zero] * count, *field[count:])

    return replace(
        equations,
        drift=held(equations.drift),
        columns=tuple(map(held, equations.columns)),
        jumps=tuple(replace(jump, sizes=held(jump.sizes)) for jump in equations.jumps),
    )


def _pace(model: Model, alone: Equations, residents: Vector) -> float:
    """The residents' fastest rate. A driver that they do not feel is exact at any step."""
    used = symbols_of([*alone.expressions, *(s for j in alone.jumps for s in (j.rate, *j.sizes))])
    felt = tuple(driver for driver in alone.drivers if not used.isdisjoint(driver.parameters))
    return time_scales.fastest_rate(model, replace(alone, drivers=felt), residents)


def _averaged(model: Model, alone: Equations, events: Events) -> Equations | None:
    """The diffusion that the residents follow if the chain is fast, and acts on them directly.

    With the stationary law π and the deviation matrix D, which is the integral of exp(Qt) less its
    limit, the regimes' drifts f gain the covariance Σ πᵢ Dᵢⱼ (fᵢ fⱼᵀ + fⱼ fᵢᵀ) in unit time, and
    the drift Σ πᵢ Dᵢⱼ (fᵢ·∇) fⱼ.
    """
    chain = next((driver for driver in alone.drivers if isinstance(driver, Chain)), None)
    settings = symbols_of(s for d in alone.drivers if d is not chain for s in d.settings)
    if chain is None or alone.jumps or not settings.isdisjoint(chain.symbols):
        return None
    levels = [
        {p: sympy.Float(own[p.name]) for p in chain.symbols}
        for own in chain.typical(model.parameters, 0)
    ]
    share, Q = events.probabilities, events.rates - np.diag(events.rates.sum(axis=1))
    fastest = np.abs(Q).max()  # in its unit of time, so that the inverse is well conditioned
    memory = share[:, None] * (np.linalg.inv(share - Q / fastest) - share) / fastest
    drifts = [sympy.Matrix(replaced(alone.drift, level)) for level in levels]
    # The rows and columns of `memory` add up to 0, so what all regimes share drops out.
    gaps, memory = [f - drifts[0] for f in drifts[1:]], memory[1:, 1:]

    def combined(weights: np.ndarray) -> sympy.Matrix:
        return sum((float(w) * f for w, f in zip(weights, gaps, strict=True)), 0 * drifts[0])

    drift = drifts[0] + combined(share[1:])
    for f, weights in zip(gaps, memory, strict=True):
        drift += sympy.Matrix(along([*combined(weights)], [*f], alone.states))
    variances, directions = np.linalg.eigh(memory + memory.T)
    columns = [tuple(combined(weights)) for weights in (directions * np.sqrt(abs(variances))).T]
    for column in alone.columns:
        if symbols_of(column).isdisjoint(chain.symbols):
            columns.append(column)
            continue
        for level, size in zip(levels, np.sqrt(share).tolist(), strict=True):
            columns.append(tuple(size * g for g in replaced(column, level)))
    moving = tuple(column for column in columns if any(g != 0 for g in column))
    return replace(alone, drift=tuple(drift), columns=moving)
