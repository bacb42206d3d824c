"""The vaccination model on 128 × 128 cells to day 200, with a disc cleared of disease."""

from collections.abc import Callable
from typing import Any

import numpy as np

import epilab as el
from benchmarks.timing import timed
from epilab.papers import vaccination

MODEL = vaccination.model()
LENGTH, CELLS, DAYS = 100, 128, 200
PEER_STEP = 0.1  # explicit Euler is unstable from about 0.14 on this grid
_CENTRES = (np.arange(CELLS) + 0.5) * LENGTH / CELLS - LENGTH / 2
_CLEARED = np.hypot(*np.meshgrid(_CENTRES, _CENTRES)) < 25
_FREE, _ENDEMIC = vaccination.disease_free_state(MODEL), vaccination.endemic_state(MODEL)
START = {state: np.where(_CLEARED, _FREE[state], _ENDEMIC[state]) for state in MODEL.states}


def _epilab(noisy: bool) -> Callable[[int], float]:
    model = MODEL if noisy else MODEL.deterministic()
    grid = {"length": (LENGTH, LENGTH), "cells": (CELLS, CELLS), "initial": START, "save": [DAYS]}
    options = {"diffusion": dict.fromkeys(START, 1), "correlation": 5 if noisy else None}
    return lambda seed: float(el.simulate_space(model, DAYS, seed=seed, **grid, **options).I.mean())


def _py_pde(noisy: bool) -> Callable[[int], float]:
    """Its noise is independent from cell to cell, which spares it the work of smoothing."""
    import pde

    names = {"S": "s", "I": "i", "R": "r"}  # S and I mean other things to its parser
    values = {**MODEL.parameters, **names}
    drift = MODEL.drift.subs({x: values[x.name] for x in MODEL.drift.free_symbols})
    grid = pde.CartesianGrid([(0, LENGTH)] * 2, CELLS)
    equation = pde.PDE(
        {x: f"laplace({x}) + {side}" for x, side in zip(names.values(), drift, strict=True)},
        bc={"derivative": 0},
        noise={x: f"{0.01 * grid.cell_volumes.mean()} * {x}**2" for x in "sir"} if noisy else 0,
    )
    start = pde.FieldCollection([pde.ScalarField(grid, START[state]) for state in names])
    advance = pde.EulerSolver(equation, backend="numba").make_stepper(start, PEER_STEP)

    def run(seed: int) -> float:
        state = start.copy()
        advance(state, 0, DAYS)
        return float(state[1].average)

    return run


def measure() -> list[dict[str, Any]]:
    rows = []
    for noisy in (False, True):
        here, there = timed(_epilab(noisy), 3), timed(_py_pde(noisy), 3)
        rows.append(
            {
                "noise": "yes" if noisy else "no",
                "epilab, s": here.seconds,
                f"py-pde Euler at {PEER_STEP}, s": there.seconds,
                "ratio": there.seconds / here.seconds,
                "first call of each, s": f"{here.first:.1f}, {there.first:.1f}",
                "mean I from each": f"{here.results[0]:.4f}, {there.results[0]:.4f}",
            }
        )
    return rows
