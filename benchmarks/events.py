"""Events a second in an SIR outbreak among 100,000 people, on one core unless it says otherwise."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import epilab as el
from benchmarks.timing import timed

START = {"S": 99_900, "I": 100, "R": 0}
BETA, GAMMA, DAYS, PATHS = 0.3 / 100_000, 0.1, 300, 100
Run = Callable[[int], list[Any]]  # the final states of each path


def _epilab(workers: int | None) -> Run:
    arrows = ["S -> I : beta*S*I", "I -> R : gamma*I"]
    model = el.Model(arrows, parameters={"beta": BETA, "gamma": GAMMA}, initial=START)
    options = {"paths": PATHS, "save": [DAYS], "method": "gillespie", "workers": workers}
    return lambda seed: [el.simulate(model, DAYS, seed=seed, **options)]


def _rebop() -> Run:
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(BETA, ["S", "I"], ["I", "I"])
    model.add_reaction(GAMMA, ["I"], ["R"])
    return lambda seed: [model.run(START, DAYS, 1, rng=seed * PATHS + k) for k in range(PATHS)]


def _gillespy2() -> Run:
    import gillespy2 as g

    # Its compiler looks for scons on PATH, and a virtual environment need not be activated.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    model = g.Model("sir", tspan=np.array([0, DAYS]))
    model.add_species([g.Species(name, count, mode="discrete") for name, count in START.items()])
    model.add_parameter([g.Parameter("b", BETA), g.Parameter("c", GAMMA)])
    model.add_reaction(g.Reaction("infect", {"S": 1, "I": 1}, {"I": 2}, rate="b"))
    model.add_reaction(g.Reaction("recover", {"I": 1}, {"R": 1}, rate="c"))
    solver = g.SSACSolver(model)
    return lambda seed: list(model.run(solver=solver, number_of_trajectories=PATHS, seed=seed))


def measure() -> list[dict[str, Any]]:
    rows = []
    for name, run in {
        "epilab": _epilab(1),
        "epilab, all cores": _epilab(None),
        "rebop": _rebop(),
        "GillesPy2, C++ solver": _gillespy2(),
    }.items():
        timing = timed(run)
        s, r = (np.hstack([np.asarray(x[k])[..., -1] for x in timing.results[-1]]) for k in "SR")
        events = (START["S"] - s + r).sum()
        speed = float(events / timing.seconds / 1e6)
        rows.append({"tool": name, "million events a second": speed, "final size": r.mean()})
    return rows
