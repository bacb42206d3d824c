"""Pictures of models and results.

Each function draws on ``ax``, or on a new figure if there is none, and returns the Axes, so
pictures can be laid over each other and finished with matplotlib.

Titles and labels may hold mathtext between dollar signs. The names of states and parameters are
always shown as they are.
"""

import typing as _typing

from epilab import _loading

if _typing.TYPE_CHECKING:
    from epilab.plot.compartments.diagram import diagram
    from epilab.plot.distributions import histogram, joint, survival
    from epilab.plot.drift import drift_condition
    from epilab.plot.dynamics import bifurcation, phase_portrait, regime_map
    from epilab.plot.figures import panels
    from epilab.plot.series import curve, fan, fit, mark, paths
    from epilab.plot.space import field, space_time
    from epilab.plot.style import color
    from epilab.plot.tornado import sensitivity
else:
    __getattr__ = _loading.on_first_use(__name__)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "bifurcation",
    "color",
    "curve",
    "diagram",
    "drift_condition",
    "fan",
    "field",
    "fit",
    "histogram",
    "joint",
    "mark",
    "panels",
    "paths",
    "phase_portrait",
    "regime_map",
    "sensitivity",
    "space_time",
    "survival",
]
