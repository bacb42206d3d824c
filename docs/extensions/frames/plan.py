"""Which settings of an explorer's controls get a frame.

A *state* gives each control's position among its stops. Two sliders make a grid. With more, a
state has at most one of them away from its start. Buttons, boxes and a play button are few-valued
or change what the picture is of, so they combine with every position of the sliders.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import ipywidgets

State = tuple[int, ...]

# Frames for one explorer, unless even its coarsest stops need more. This holds the site to 80 MB.
_BUDGET = 100
# Stops of one slider. Fewer show no trend, and more are under a fingertip apart on a phone.
_FEWEST, _MOST = 5, 21
_FEWEST_PLAYED = 10  # fewer would not look like motion
_STRIDES = sorted({m * 10**k for k in range(9) for m in (1, 2, 5, 25)})  # these give round values


@dataclass
class Control:
    """One of an explorer's controls, cut down to the values that get frames."""

    name: str
    label: str
    kind: str  # slider, play, buttons, menu, checkbox, or fixed for one that has no list of values
    first: Any
    stops: list[tuple[str, Any]]  # each value, after its readout
    finer: list[list[tuple[str, Any]]] = field(default_factory=list)  # longer lists to choose from
    alone: bool = False  # whether moving it sends the other such controls back to their starts
    duration: int = 0  # of a play button's whole run, in milliseconds

    @property
    def start(self) -> int:
        return [value for _, value in self.stops].index(self.first)


def plan(widgets: dict[str, Any]) -> list[Control]:
    """The controls of an explorer, with as many stops as the budget allows."""
    controls = [_control(name, widget) for name, widget in widgets.items()]
    sliders = [control for control in controls if control.kind in ("slider", "play")]
    for control in controls:
        crowded = control.kind == "slider" and len(sliders) > 2
        control.alone = crowded or is_hidden(widgets[control.name])
    # Each choice repeats the sliders' frames. The square root shares that cost with their stops.
    choices = math.prod(len(c.stops) for c in controls if c not in sliders and not c.alone)
    budget = _BUDGET * math.sqrt(choices)
    while coarse := [control for control in controls if control.finer]:
        control = min(coarse, key=lambda control: len(control.stops))
        before, control.stops = control.stops, control.finer.pop(0)
        if sum(1 for _ in states(controls)) > budget:
            control.stops, control.finer = before, []
    return controls


def states(controls: Sequence[Control]) -> Iterator[State]:
    """Every state that gets a frame. Those with no lone control moved come first."""
    moves: list[dict[int, int]] = [{}]
    for i, control in enumerate(controls):
        if control.alone:
            moves += [{i: stop} for stop in range(len(control.stops)) if stop != control.start]
    for move in moves:
        yield from itertools.product(
            *(
                [move.get(i, control.start)] if control.alone else range(len(control.stops))
                for i, control in enumerate(controls)
            )
        )


def is_hidden(widget: Any) -> bool:
    return bool(widget.layout.display == "none")


def _control(name: str, widget: Any) -> Control:
    def made(kind: str, stops: Any, *finer: Any, duration: int = 0) -> Control:
        return Control(
            name, widget.description, kind, widget.value, stops, [*finer], False, duration
        )

    if isinstance(widget, ipywidgets.Play):
        duration = widget.interval * (widget.max - widget.min) // widget.step
        return made("play", *_ladder(widget, int, _FEWEST_PLAYED), duration=duration)
    if isinstance(widget, ipywidgets.FloatLogSlider):
        return made("slider", *_ladder(widget, lambda x: float(f"{widget.base**x:.12g}")))
    if isinstance(widget, ipywidgets.IntSlider | ipywidgets.FloatSlider):
        return made("slider", *_ladder(widget, type(widget.value)))
    if isinstance(getattr(widget, "index", None), int):
        kinds = {ipywidgets.SelectionSlider: "slider", ipywidgets.ToggleButtons: "buttons"}
        return made(kinds.get(type(widget), "menu"), _options(widget))
    if isinstance(widget.value, bool):
        return made("checkbox", [("no", False), ("yes", True)])
    return made("fixed", [(str(widget.value), widget.value)])


def _options(widget: Any) -> list[tuple[str, Any]]:
    options = list(widget.options.items() if isinstance(widget.options, dict) else widget.options)
    paired = all(isinstance(option, tuple | list) and len(option) == 2 for option in options)
    return [(str(a), b) for a, b in (options if paired else zip(options, options, strict=True))]


def _ladder(
    slider: Any, value_at: Callable[[float], Any], fewest: int = _FEWEST
) -> list[list[tuple[str, Any]]]:
    """Lists of a slider's stops, from coarse to fine: its ends, its start and round values."""
    low, high = slider.min, slider.max
    step = slider.step or (high - low) / 100 or 1
    steps, offset = math.floor((high - low) / step + 1e-9), round(low / step)
    ladder: list[list[tuple[str, Any]]] = []
    for stride in _STRIDES:
        inner = range(-offset % stride, steps, stride)
        if len(inner) <= _MOST:
            # A round value very near an end would repeat that end's picture.
            kept = [0, *(k for k in inner if stride / 2 <= k <= steps - stride / 2), steps]
            values = [value_at(float(f"{low + k * step:.12g}")) for k in kept]
            values = [v for v in values if not math.isclose(v, slider.value)] + [slider.value]
            stops = [(_readout(value), value) for value in sorted(set(values))]
            if not ladder or fewest <= len(stops) < len(ladder[0]):
                ladder.insert(0, stops)
    return ladder


def _readout(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.5g}".replace("-", "−")
