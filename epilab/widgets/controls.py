"""Sliders and the other controls of an explorer."""

import math
import numbers
from typing import Any

import ipywidgets

from epilab import arguments
from epilab.errors import EpilabError, shown


def control(name: str, given: Any) -> ipywidgets.ValueWidget:
    """The control for one argument of ``draw``, from a tuple or a ready-made widget."""
    if isinstance(given, ipywidgets.ValueWidget):
        widget = given
    elif isinstance(given, tuple | list) and len(given) in (3, 4):
        widget = _slider(name, *given)
    else:
        raise EpilabError(
            f"The slider {name} must be (low, high, start) or an ipywidgets control, "
            f"not {shown(given)}."
        )
    widget.description = widget.description or name
    return widget


def dressed(widget: ipywidgets.ValueWidget) -> ipywidgets.Widget:
    """The control as it appears in the panel. A play button gets a slider that moves with it."""
    if isinstance(widget, ipywidgets.Play):
        traits = ("min", "max", "step", "value", "description")
        slider = ipywidgets.IntSlider(**{trait: getattr(widget, trait) for trait in traits})
        ipywidgets.jslink((widget, "value"), (slider, "value"))
        widget.tooltip = widget.tooltip or "Play or pause"
        return ipywidgets.HBox([dressed(slider), widget]).add_class("epilab-wide")
    wide = isinstance(widget, ipywidgets.ToggleButtons)
    return widget.add_class("epilab-wide" if wide else "epilab-control")


def _slider(name: str, low: Any, high: Any, start: Any, meaning: Any = "") -> Any:
    counts = all(isinstance(value, numbers.Integral) for value in (low, high, start))
    low, high = arguments.interval((low, high), f"the range of {name}")
    start = arguments.number(start, f"The start of {name}")
    if not low <= start <= high:
        raise EpilabError(
            f"The slider {name} starts at {start:g}, outside {low:g} to {high:g}. "
            "The order is (low, high, start)."
        )
    if not isinstance(meaning, str):
        raise EpilabError(f"The fourth item of {name} is its label: text, not {shown(meaning)}.")
    if counts and high - low > 1:
        return ipywidgets.IntSlider(int(start), int(low), int(high), description=meaning)
    step = 10.0 ** math.floor(math.log10((high - low) / 50))
    digits = max(0, -round(math.log10(step)))
    # Steps count from the low end, so the readout needs that end's digits too, and the start's.
    digits += sum(
        any(abs(round(x, digits + k) - x) > 1e-6 * step for x in (low, start)) for k in (0, 1)
    )
    style = f".{digits}f" if digits <= 5 and max(-low, high) < 1e6 else ".3g"
    return ipywidgets.FloatSlider(
        start, min=low, max=high, step=step, description=meaning, readout_format=style
    )
