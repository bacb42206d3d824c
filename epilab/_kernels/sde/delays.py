"""Delays in a stochastic equation: what a path records as it goes, and how it recalls that.

A signal is a part of the equations that holds only values at one earlier time, such as
S(t - τ) I(t - τ). Over each stretch of drift, a cell, a path records the signal's mean, which the
Runge–Kutta step adds up like a state. A later stretch uses the mean over the cells that lie τ
before it, each weighted by its overlap. This is the midpoint rule, so the weak order stays 2
whether or not τ is a multiple of the step. Unlike the interpolation of states, it gives back
exactly what was recorded, so those who enter a state for a fixed time all leave it again.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from epilab._kernels.compiler import kernel, lanes
from epilab._kernels.random import LANES, normals_from
from epilab._kernels.sde.equations import Equations
from epilab._kernels.sde.refinement import advance_refined
from epilab._kernels.sde.splitting import SUCCESS, Code, Failure, Steps, advance, copy_rows
from epilab.models.calculus import TIME, fraction
from epilab.models.delays import lags_in, undelayed

# A stretch that is longer than a delay needs its own mean. Each trial run cuts the error of that
# by the rate times half the step, which is at most 0.13 by default.
_TRIALS = 3
_SHORTER = 1 - 1e-9  # than a stretch, beyond rounding


class Signal(NamedTuple):
    value: sympy.Expr  # in the present states, as it is recorded
    delay: sympy.Expr
    in_noise: bool  # then it is recalled for a whole step, and never from the stretch under way


@lru_cache(maxsize=256)
def with_signals(equations: Equations) -> tuple[Equations, tuple[Signal, ...]]:
    """The equations without lagged values: for each signal, a tally and a recalled value."""
    recalled: dict[Signal, sympy.Symbol] = {}
    fixed = {TIME, *equations.parameters} - {*equations.driven}

    def delay_of(node: sympy.Expr) -> sympy.Expr | None:
        """The delay, if all that varies at random in `node` has that one."""
        lags = lags_in([node])
        delays = {lag.delay for lag in lags}
        return delays.pop() if len(delays) == 1 and node.free_symbols <= fixed | {*lags} else None

    def rewritten(node: sympy.Expr, in_noise: bool) -> sympy.Expr:
        if not lags_in([node]):
            return node
        if node.is_Add:
            return sympy.Add(*(rewritten(term, in_noise) for term in node.args))
        factors, found = list(sympy.Mul.make_args(node)), []
        # A divisor alone is no signal, as 0/0 could then no longer be 0.
        for delay in dict.fromkeys(filter(None, map(delay_of, fraction(node)[0]))):
            # A seasonal factor goes with it, as it did when that flow came in.
            timed = [f for f in factors if f.has(TIME) and f.free_symbols <= fixed and not in_noise]
            own = [f for f in factors if delay_of(f) == delay or f in timed]
            factors = [f for f in factors if f not in own]
            value = undelayed(sympy.Mul(*own)).xreplace({TIME: TIME + delay})
            name = sympy.Symbol(f"signal {len(recalled)}")
            found.append(recalled.setdefault(Signal(value, delay, in_noise), name))
        for factor in factors:
            parts = (rewritten(part, in_noise) for part in factor.args)
            found.append(factor.func(*parts) if lags_in([factor]) else factor)
        return sympy.Mul(*found)

    drift = tuple(rewritten(f, False) for f in equations.drift)
    columns = [tuple(rewritten(g, True) for g in column) for column in equations.columns]
    zeros = (sympy.S.Zero,) * len(recalled)
    return replace(
        equations,
        states=(*equations.states, *(sympy.Symbol(f"tally of {x}") for x in recalled.values())),
        drift=(*drift, *(signal.value for signal in recalled)),
        columns=tuple(column + zeros for column in columns),
        jumps=tuple(replace(jump, sizes=jump.sizes + zeros) for jump in equations.jumps),
        tallies=len(recalled),
        recalled=tuple(recalled.values()),
    ), tuple(recalled)


class Memory(NamedTuple):
    """The past of a block. Cell j runs from `edges[j]` to `edges[j + 1]`."""

    edges: np.ndarray  # with those of the cells to come
    known: int  # the number of cells that are recorded already
    offset: int
    means: np.ndarray  # a ring: [(offset + j) % its length, signal, lane]
    delays: np.ndarray
    in_noise: np.ndarray


@kernel
def advance_delayed(
    code: Code, memory: Memory, steps: Steps, fused: bool, block: np.ndarray, room: np.ndarray,
    live: int, violations: np.ndarray, z: np.ndarray, stream: np.ndarray, out: np.ndarray,
    first: int, stop: np.ndarray, work: np.ndarray, failed: np.ndarray, refined: bool | None,
) -> Failure:  # fmt: skip
    """As `splitting.advance`, one cell at a time: a `fused` stretch of drift, or else a whole step.

    `room` holds three blocks with the rows of `with_signals`. `refined` is True or None.
    """
    edges, cell, offset, means, delays, in_noise = memory
    signals, (x, copy, before) = len(delays), (room[0], room[1], room[2])
    tally, recalled = code.states - signals, len(x) - 1 - signals  # the first row of each
    rows = np.empty(len(block) - 1, dtype=np.int64)  # where those of `block` are in `x`
    for row in range(len(rows)):
        rows[row] = row + signals * (row >= tally)
        _scale(x, rows[row], block, row, 1.0)
    shortest, trial = np.inf, np.zeros((signals, LANES))
    for s in range(signals):
        shortest = shortest if in_noise[s] else min(shortest, delays[s])
    drift = Code(code.stages, code.fields, code.constants, code.states, code.kinds[:1], code.noises)
    nodes, unsaved, still_open = np.zeros(2), np.full(1, -1), np.zeros(1, dtype=np.bool_)
    nowhere, unheeded = np.empty((0, 0, 0)), np.zeros((2, LANES))
    for k in range(len(steps.slots)):
        begin, end = steps.nodes[k], steps.nodes[k + 1]
        saving, target = steps.slots[k] >= 0 and len(out) > 0, x
        draws = normals_from(z, stream, k), stream[:0]
        # A step's last half of drift is a cell of its own if the step is closed. If the step is
        # only saved, that half is taken on a copy, so that saving does not change the run.
        for closing in range(1 + int(fused and (saving or steps.closed[k]))):
            if stop[0]:
                return SUCCESS
            on_copy = closing and not steps.closed[k]
            if on_copy:
                target = copy
                copy_rows(copy, x)
            a, b = edges[cell], (begin + end) / 2 if fused and not closing else end
            nodes[0], nodes[1] = end if closing else begin, end
            step = Steps(nodes, unsaved, still_open, a, steps.before + k, 0.0)
            slot, trials = (offset + cell) % len(means), _TRIALS * (shortest < _SHORTER * (b - a))
            if trials:
                copy_rows(before, target)
                copy_rows(trial, means[(slot - 1) % len(means)])
            for left in range(trials, -1, -1):
                if left < trials:
                    copy_rows(target, before)
                    for i in range(LANES):
                        failed[i] = False
                for s in range(signals):
                    low, high = (begin, end) if in_noise[s] else (a, b)
                    high = min(high - delays[s], b if trials and not in_noise[s] else a)
                    window = low - delays[s], high, cell, slot
                    _recall(target, recalled + s, window, edges, means, trial, s)
                    for i in lanes(LANES):
                        target[tally + s, i] = 0.0
                noted, stages = unheeded if left else violations, drift if closing else code
                run = (stages, step, target, live, noted, *draws, nowhere, first, stop, work)
                if refined is None:  # noqa: SIM108
                    failure = advance(*run, failed)
                else:
                    failure = advance_refined(*run, failed)
                if failure[0] >= 0 and not left:
                    return failure
                for s in range(signals if left else 0):
                    _scale(trial, s, target, tally + s, 1 / (b - a))
            for s in range(0 if on_copy else signals):
                _scale(means[slot], s, x, tally + s, 1 / (b - a) if b > a else 0.0)
            cell += not on_copy
        for row in range(len(rows) if saving else 0):
            for i in range(live):
                out[row, first + i, steps.slots[k]] = target[rows[row], i]
    for row in range(len(rows)):
        _scale(block, row, x, rows[row], 1.0)
    return SUCCESS


def _recall(
    x: np.ndarray, row: int, window: tuple[float, float, int, int], edges: np.ndarray,
    ring: np.ndarray, trial: np.ndarray, s: int,
) -> None:  # fmt: skip
    """x[row] becomes the mean of signal `s` over the times from `low` to `high`.

    The `window` also has the cell under way, whose mean is `trial`, and its slot in the ring.
    """
    low, high, cell, slot = window
    j, after = 0, cell  # by bisection, the last known cell that begins by `low`
    while after - j > 1:
        middle = (j + after) // 2
        j, after = (middle, after) if edges[middle] <= low else (j, middle)
    at = (slot + j - cell) % len(ring)
    if not low < high:
        _scale(x, row, ring[at], s, 1.0)
        return
    _scale(x, row, ring[at], s, max(min(high, edges[j + 1]) - low, 0.0) / (high - low))
    while j < cell and edges[j + 1] < high:
        j, at = j + 1, (at + 1) % len(ring)
        if j < cell:
            _add(x, row, ring[at], s, (min(high, edges[j + 1]) - edges[j]) / (high - low))
        else:
            _add(x, row, trial, s, (high - max(low, edges[j])) / (high - low))


def _scale(target: np.ndarray, row: int, source: np.ndarray, at: int, factor: float) -> None:
    for i in lanes(LANES):
        target[row, i] = factor * source[at, i]


def _add(target: np.ndarray, row: int, source: np.ndarray, at: int, factor: float) -> None:
    for i in lanes(LANES):
        target[row, i] += factor * source[at, i]
