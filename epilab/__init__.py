"""Epidemic models in a noisy environment."""

import typing as _typing

from epilab import _loading
from epilab._version import __version__

if _typing.TYPE_CHECKING:
    from epilab import data, papers, plot
    from epilab.analysis.deterministic.continuation import bifurcation
    from epilab.analysis.deterministic.equilibrium import equilibria
    from epilab.analysis.deterministic.reproduction import reproduction_number
    from epilab.analysis.estimate import Estimate
    from epilab.analysis.sensitivity import sensitivity
    from epilab.analysis.stochastic.critical import critical_value
    from epilab.analysis.stochastic.density import stationary_density
    from epilab.analysis.stochastic.extinction import extinction_times
    from epilab.analysis.stochastic.gaussian import gaussian_approximation
    from epilab.analysis.stochastic.generator import generator
    from epilab.analysis.stochastic.invasion import invasion_rate
    from epilab.analysis.stochastic.lyapunov.check import check_lyapunov
    from epilab.analysis.stochastic.stationary import stationary
    from epilab.analysis.sweeps import sweep
    from epilab.course.checking import check
    from epilab.data.cases import read_cases
    from epilab.errors import EpilabError, EpilabWarning
    from epilab.inference.filtering import particle_filter
    from epilab.inference.fitting import Fit, fit
    from epilab.integrators.ode import solve
    from epilab.integrators.simulation import simulate
    from epilab.integrators.space.reaction_diffusion import simulate_space
    from epilab.models.demographic import Demographic
    from epilab.models.jumps import Jumps
    from epilab.models.model import Model
    from epilab.models.noise import OU, Diffusion, LogOU, Proportional, SurrogateOU, WhiteNoise
    from epilab.models.pulses import Pulse
    from epilab.models.switching import Switching
    from epilab.widgets import explore, explorer
else:
    __getattr__ = _loading.on_first_use(__name__)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "OU",
    "Demographic",
    "Diffusion",
    "EpilabError",
    "EpilabWarning",
    "Estimate",
    "Fit",
    "Jumps",
    "LogOU",
    "Model",
    "Proportional",
    "Pulse",
    "SurrogateOU",
    "Switching",
    "WhiteNoise",
    "__version__",
    "bifurcation",
    "check",
    "check_lyapunov",
    "critical_value",
    "data",
    "equilibria",
    "explore",
    "explorer",
    "extinction_times",
    "fit",
    "gaussian_approximation",
    "generator",
    "invasion_rate",
    "papers",
    "particle_filter",
    "plot",
    "read_cases",
    "reproduction_number",
    "sensitivity",
    "simulate",
    "simulate_space",
    "solve",
    "stationary",
    "stationary_density",
    "sweep",
]
