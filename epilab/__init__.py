"""Epidemic models in a noisy environment."""

import importlib
from typing import Any

from epilab._version import __version__ as __version__
from epilab.errors import EpilabError as EpilabError
from epilab.errors import EpilabWarning as EpilabWarning

_HOMES = {
    "Model": "models.model",
    **dict.fromkeys(
        ["WhiteNoise", "OU", "LogOU", "SurrogateOU", "Proportional", "Diffusion"], "models.noise"
    ),
    "solve": "integrators.ode",
    "simulate": "integrators.ensemble",
    "simulate_space": "integrators.space",
    "equilibria": "analysis.equilibrium",
    "reproduction_number": "analysis.reproduction",
    "bifurcation": "analysis.continuation",
    **dict.fromkeys(["Estimate", "invasion_rate", "critical_value"], "analysis.invasion"),
    "stationary": "analysis.settling",
    "stationary_density": "analysis.density",
    "extinction_times": "analysis.extinction",
    "sweep": "analysis.sweeps",
    **dict.fromkeys(["Fit", "fit"], "analysis.fitting"),
    "read_cases": "data.cases",
    **dict.fromkeys(["explore", "explorer"], "widgets"),
    "check": "course.checking",
}


def __getattr__(name: str) -> Any:
    if name in ("papers", "data", "plot"):
        return importlib.import_module(f"epilab.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"epilab.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'epilab' has no attribute {name!r}")
