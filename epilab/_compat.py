"""Every patch to another library: to scipy, Python's garbage collector and matplotlib.

A patch relies on something that its library does not promise. So each one is checked when it is
first needed, never on import, and gives way to the library's ordinary behaviour if it fails.
"""

from __future__ import annotations

import gc
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache, partial, wraps
from types import FunctionType, SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis, Tick
    from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg

# scipy

_LSODA = threading.RLock()  # older scipy keeps the solver's state in one place per process


def odeint(slope: Callable[..., Any], start: Any, times: Any, **options: Any) -> np.ndarray | None:
    """The solution from scipy's `odeint`, or None if it fails. `slope` takes (x, t).

    scipy warns when it fails, and to catch a warning changes the filters of every thread. So this
    calls a copy of `odeint` that does not warn. The fallback is `odeint` itself, with its warning.
    """
    from scipy import integrate

    with _LSODA:
        solver, success = _silent_odeint(integrate.odeint)
        try:
            path, report = solver(slope, start, times, full_output=True, tfirst=False, **options)
        except integrate.ODEintWarning:  # the fallback's warning, where warnings are errors
            return None
    return path if report["message"] == success else None


@cache
def _silent_odeint(plain: Any) -> tuple[Callable[..., Any], str]:
    """The copy, if it solves x' = -x as `plain` does, and the words that report a success."""

    def decay(solver: Any) -> tuple[float, str]:
        path, report = solver(lambda x, t: -x, [1.0], [0.0, 1.0], full_output=True, tfirst=False)
        return path[-1, 0], report["message"]

    end, success = decay(plain)
    with suppress(Exception):
        silent = SimpleNamespace(**vars(warnings) | {"warn": lambda *_, **__: None})
        names = plain.__globals__ | {"warnings": silent}
        copy = FunctionType(plain.__code__, names, None, plain.__defaults__, plain.__closure__)
        copy.__kwdefaults__ = plain.__kwdefaults__
        if not hasattr(plain, "__wrapped__") and decay(copy) == (end, success):
            return copy, success
    return plain, success


# Python's garbage collector

_FIGURE_OBJECTS = 100_000  # several times what a figure of four panels holds


@contextmanager
def delayed_collection() -> Iterator[None]:
    """Hold back the garbage collector, if it has thresholds, while a figure is made and dropped.

    A figure that outlives two collections counts as old, and every few old figures set off a
    collection of the whole process, which stalls a slider for half a second.
    """
    with ExitStack() as restore:
        with suppress(AttributeError, TypeError, ValueError):
            youngest, *older = gc.get_threshold()
            if 0 < youngest < _FIGURE_OBJECTS:  # else it is off, or another thread holds it back
                gc.set_threshold(_FIGURE_OBJECTS, *older)
                restore.callback(gc.set_threshold, youngest, *older)
        yield


# matplotlib

_MOST_TEXTS = 200  # several frames' worth, and a few megabytes at most
_SLACK = 1e-10  # of an axis's length. Matplotlib draws a tick that lies this far outside
_BLENDING = 2  # levels out of 256: pasted text is blended twice, and each blend rounds


@cache
def lock_mathtext() -> None:
    """Put a lock on matplotlib's parser of formulas, if it still has the method `parse`.

    There is one parser for the whole process. Sliders draw on another thread than cells, whose
    plots never pass through our code, so the lock has to be on the parser itself.
    """
    with suppress(ImportError, AttributeError, TypeError):
        from matplotlib.mathtext import MathTextParser

        lock, parse = threading.RLock(), MathTextParser.parse

        @wraps(parse)
        def locked(*arguments: Any, **options: Any) -> Any:
            with lock:
                return parse(*arguments, **options)

        MathTextParser.parse = locked  # type: ignore[method-assign]


def caching_canvas() -> FigureCanvasAgg:
    """An Agg canvas for a series of figures, which does not repeat work from one to the next.

    Half of a plain redraw goes on text that has not changed, on building a new object for each
    tick, and on measuring a legend again at each level of its nesting. The fallback is the plain
    redraw: from the start if a trial picture comes out differently, or else from the first error.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg()
    if _caching_draws_the_same():
        vars(canvas)["draw"] = _CachingDraw(canvas)
    return canvas


@cache
def _caching_draws_the_same() -> bool:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    def trial(caching: bool) -> np.ndarray:
        canvas = FigureCanvasAgg(Figure((2, 1), dpi=100))
        ax = canvas.figure.add_axes((0.3, 0.3, 0.6, 0.6), ylabel="y")
        ax.locator_params(nbins=2)
        ax.legend(ax.plot([0, 1]), ["line"], loc="center")
        (_CachingDraw(canvas) if caching else canvas.draw)()
        return np.array(canvas.buffer_rgba(), dtype=int)

    try:
        return bool(np.abs(trial(True) - trial(False)).max() <= _BLENDING)
    except Exception:
        return False


class _CachingDraw:
    """Stands in for a canvas's `draw`. What is unusual, like a polar plot, is drawn as ever."""

    def __init__(self, canvas: FigureCanvasAgg) -> None:
        self.canvas = canvas
        self.text_image = lru_cache(_MOST_TEXTS)(_text_image)
        self.label_sizes: dict[Any, Any] = {}

    def __call__(self) -> None:
        canvas, plain_draw = self.canvas, type(self.canvas).draw
        if len(self.label_sizes) > _MOST_TEXTS:
            self.label_sizes.clear()
        with suppress(Exception), ExitStack() as patches:
            renderer = canvas.get_renderer()
            _replace(patches, renderer, "draw_text", partial(self.draw_text, renderer))
            for ax in canvas.figure.axes:
                if ax.name == "rectilinear":
                    _replace(patches, ax, "draw", partial(self.draw_axes, ax))
            return plain_draw(canvas)
        plain_draw(canvas)  # an error here is the figure's own, and no reason to stop caching
        vars(canvas).pop("draw", None)

    def draw_text(
        self,
        renderer: RendererAgg,
        context: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        """Keep the pixels of each line of text, and paste them when that line comes again."""
        clipped = context.get_clip_rectangle() is not None or context.get_clip_path()[0] is not None
        if clipped or angle not in (0, 90) or not context.get_antialiased():
            return type(renderer).draw_text(renderer, context, x, y, s, prop, angle, ismath, mtext)
        # Where a text lies within a pixel changes its look, and older matplotlib rounds halves to
        # even, so only even numbers of pixels are taken off or added. y counts downwards.
        column, row = 2 * math.floor(x / 2), 2 * math.floor(y / 2)
        pixels, left, below = self.text_image(
            renderer, s, prop.copy(), angle, ismath, context.get_rgb(), (x - column, y - row)
        )
        renderer.draw_image(renderer.new_gc(), column - left, renderer.height - row - below, pixels)

    def draw_axes(self, ax: Axes, renderer: RendererAgg) -> None:
        """Draw `ax` with `draw_axis`, and with each part of its legend measured once."""
        from matplotlib.offsetbox import OffsetBox

        legend = ax.get_legend()
        parts: list[Any] = legend.findobj(OffsetBox) if legend else []
        with ExitStack() as patches:
            for axis in (ax.xaxis, ax.yaxis):
                _replace(patches, axis, "draw", partial(self.draw_axis, axis))
            for part in parts:
                _replace(patches, part, "get_bbox", cache(part.get_bbox))
            type(ax).draw(ax, renderer)

    def draw_axis(self, axis: Axis, renderer: RendererAgg) -> None:
        """Draw the first tick at each place in turn, unless the ticks may differ in style."""
        from matplotlib.ticker import FixedFormatter, FixedLocator, NullLocator

        alike = len(axis.majorTicks) == 1 and isinstance(axis.get_minor_locator(), NullLocator)
        marks = _ticks_in_view(axis) if alike and axis.get_visible() else []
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
            if key not in self.label_sizes:
                moved(*mark)
                self.label_sizes[key] = text.get_window_extent(renderer).size
            width, height = self.label_sizes[key]
            return height if axis is axis.axes.xaxis else width

        *others, (place, label) = sorted(marks, key=depth)
        for mark in others:
            moved(*mark).draw(renderer)
        # Matplotlib draws the tick that reaches furthest out, and puts the axis's name beyond it.
        locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
        last = FixedFormatter([label])
        last.set_offset_string(formatter.get_offset())
        axis.major.locator, axis.major.formatter = FixedLocator([place]), last
        try:
            type(axis).draw(axis, renderer)
        finally:
            axis.major.locator, axis.major.formatter = locator, formatter


def _replace(patches: ExitStack, owner: Any, method: str, replacement: Any) -> None:
    """Replace a method of one object until `patches` closes."""
    setattr(owner, method, replacement)
    patches.callback(delattr, owner, method)


def _text_image(
    renderer: RendererAgg, s: str, prop: Any, angle: float, ismath: Any, color: Any, offset: Any
) -> tuple[np.ndarray, int, int]:
    """The text on a clear ground, bottom row first, and the margins left of and below it."""
    length, height, descent = renderer.get_text_width_height_descent(s, prop, ismath)
    spare = 2 * math.ceil(renderer.points_to_pixels(prop.get_size_in_points()) / 4 + 2)
    along, under = 2 * math.ceil(length / 2) + 2 * spare, 2 * math.ceil(descent / 2) + spare
    across = 2 * math.ceil(height / 2) + under + spare
    if angle:
        sheet, left, below = type(renderer)(across, along, renderer.dpi), across - under, spare
    else:
        sheet, left, below = type(renderer)(along, across, renderer.dpi), spare, under
    context = sheet.new_gc()
    context.set_foreground(color)
    x, y = left + offset[0], sheet.height - below + offset[1]
    sheet.draw_text(context, x, y, s, prop, angle, ismath)
    return np.array(sheet.buffer_rgba())[::-1].copy(), left, below


def _ticks_in_view(axis: Axis) -> list[tuple[float, str]]:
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
