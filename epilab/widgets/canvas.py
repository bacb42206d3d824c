"""A canvas that draws what matplotlib's own would, without repeating work from frame to frame.

Half of a plain redraw goes on lettering that has not changed, on building a new object for each
tick, and on measuring a legend again at each level of its nesting. Whatever is unusual, such as a
polar plot or a clipped text, is left to matplotlib.
"""

import functools
import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, Tick, XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.offsetbox import OffsetBox

_MOST_TEXTS = 200  # several frames' worth, and a few megabytes at most
_SLACK = 1e-10  # of an axis's length. Matplotlib draws a tick that lies this far outside


class Canvas(FigureCanvasAgg):
    """Keep one for all the frames of an explorer, and give it a new figure for each."""

    def __init__(self, figure: Any = None) -> None:
        super().__init__(figure)
        self._label_sizes: dict[Any, Any] = {}

    def get_renderer(self) -> RendererAgg:
        size = (*self.get_width_height(physical=True), self.figure.dpi)
        old = getattr(self, "renderer", None)
        if old is None or (old.width, old.height, old.dpi) != size:
            self.renderer = _Renderer(*size)
        return self.renderer

    def draw(self) -> None:
        if len(self._label_sizes) > _MOST_TEXTS:
            self._label_sizes.clear()
        for ax in self.figure.axes:
            if ax.name == "rectilinear":
                vars(ax)["draw"] = functools.partial(_draw_axes, ax, self._label_sizes)
        super().draw()


class _Renderer(RendererAgg):
    """It keeps the pixels of each line of text, and pastes them when that line comes again."""

    def __init__(self, width: int, height: int, dpi: float) -> None:
        super().__init__(width, height, dpi)
        self._lettering = functools.lru_cache(_MOST_TEXTS)(self._letter)

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        clipped = gc.get_clip_rectangle() is not None or gc.get_clip_path()[0] is not None
        if clipped or angle not in (0, 90) or not gc.get_antialiased():
            return super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
        # Where a text lies within a pixel changes its look, and older matplotlib rounds halves to
        # even, so only even numbers of pixels are taken off or added. y counts downwards.
        column, row = 2 * math.floor(x / 2), 2 * math.floor(y / 2)
        within = x - column, y - row
        pixels, left, below = self._lettering(s, prop.copy(), angle, ismath, gc.get_rgb(), within)
        self.draw_image(self.new_gc(), column - left, self.height - row - below, pixels)

    def _letter(
        self, s: str, prop: FontProperties, angle: float, ismath: Any, ink: Any, within: Any
    ) -> tuple[np.ndarray, int, int]:
        """The text on a clear ground, bottom row first, and the margins left of and below it."""
        length, height, descent = self.get_text_width_height_descent(s, prop, ismath)
        spare = 2 * math.ceil(self.points_to_pixels(prop.get_size_in_points()) / 4 + 2)
        along, under = 2 * math.ceil(length / 2) + 2 * spare, 2 * math.ceil(descent / 2) + spare
        across = 2 * math.ceil(height / 2) + under + spare
        if angle:
            sheet, left, below = RendererAgg(across, along, self.dpi), across - under, spare
        else:
            sheet, left, below = RendererAgg(along, across, self.dpi), spare, under
        gc = sheet.new_gc()
        gc.set_foreground(ink)
        x, y = left + within[0], sheet.height - below + within[1]
        sheet.draw_text(gc, x, y, s, prop, angle, ismath)
        return np.array(sheet.buffer_rgba())[::-1].copy(), left, below


def _draw_axes(ax: Axes, sizes: dict[Any, Any], renderer: RendererAgg) -> None:
    """Draw `ax` with our way of drawing an axis, and with each part of its legend measured once."""
    quicker: list[tuple[Any, str, Any]] = [
        (axis, "draw", functools.partial(_draw_axis, axis, sizes)) for axis in (ax.xaxis, ax.yaxis)
    ]
    if legend := ax.get_legend():
        parts: list[Any] = legend.findobj(OffsetBox)
        quicker += [(part, "get_bbox", functools.cache(part.get_bbox)) for part in parts]
    for artist, name, method in quicker:
        setattr(artist, name, method)
    try:
        type(ax).draw(ax, renderer)
    finally:
        for artist, name, _ in quicker:
            delattr(artist, name)


def _draw_axis(axis: Axis, sizes: dict[Any, Any], renderer: RendererAgg) -> None:
    """Draw the axis's first tick at each place in turn, unless its ticks may differ in style."""
    alike = len(axis.majorTicks) == 1 and isinstance(axis.get_minor_locator(), ticker.NullLocator)
    marks = _marks(axis) if alike and axis.get_visible() else []
    if not marks:
        return type(axis).draw(axis, renderer)
    [tick] = axis.majorTicks

    def moved(place: float, label: str) -> Tick:
        tick.update_position(place)
        tick.label1.set_text(label)
        tick.label2.set_text(label)
        return tick

    def depth(mark: tuple[float, str]) -> float:
        text = tick.label1 if tick.label1.get_visible() else tick.label2
        key = mark[1], hash(text.get_fontproperties()), text.get_rotation()
        if key not in sizes:
            moved(*mark)
            sizes[key] = text.get_window_extent(renderer).size
        return sizes[key][1 if isinstance(axis, XAxis) else 0]

    *others, (place, label) = sorted(marks, key=depth)
    for mark in others:
        moved(*mark).draw(renderer)
    # Matplotlib draws the tick that reaches furthest out, and so puts the axis's name beyond it.
    locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
    last = ticker.FixedFormatter([label])
    last.set_offset_string(formatter.get_offset())
    axis.major.locator, axis.major.formatter = ticker.FixedLocator([place]), last
    try:
        type(axis).draw(axis, renderer)
    finally:
        axis.major.locator, axis.major.formatter = locator, formatter


def _marks(axis: Axis) -> list[tuple[float, str]]:
    """The place and the label of each major tick that is in view."""
    places, scale = axis.get_majorticklocs(), axis.get_transform()
    labels = axis.get_major_formatter().format_ticks(list(places))
    low, high = sorted(scale.transform(axis.get_view_interval()))
    slack = _SLACK * (high - low)
    return [
        (place, label)
        for place, label in zip(places, labels, strict=True)
        if low - slack <= scale.transform(place) <= high + slack
    ]
