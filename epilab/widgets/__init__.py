"""Pictures with sliders, for Jupyter."""

from epilab.widgets.panel import explorer

__all__ = ["explorer"]
