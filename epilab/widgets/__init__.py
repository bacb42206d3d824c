"""Pictures with sliders, for Jupyter."""

from epilab.widgets.panel import explorer
from epilab.widgets.views import explore

__all__ = ["explore", "explorer"]
