"""Figures to PNG, on whichever thread asks."""

import contextlib
import functools
import gc
import io
import textwrap
import threading
from collections.abc import Iterator
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from PIL import Image

from epilab.plot.figures import WIDTH

_FIGURE_OBJECTS = 100_000  # several times what a figure of four panels holds


def _serialise_mathtext() -> None:
    # Matplotlib has one mathtext parser for the whole process, and no lock on it. Sliders draw on
    # another thread than cells, whose plots never pass through our code, so the lock goes here.
    lock, parse = threading.RLock(), MathTextParser.parse

    @functools.wraps(parse)
    def locked(*args: Any, **options: Any) -> Any:
        with lock:
            return parse(*args, **options)

    MathTextParser.parse = locked  # type: ignore[method-assign]


_serialise_mathtext()


@contextlib.contextmanager
def short_lived() -> Iterator[None]:
    """Hold back the garbage collector while a figure is built, drawn and dropped.

    A figure that outlives two collections counts as old, and every few old figures set off a
    collection of the whole process, which stalls a slider for half a second.
    """
    youngest, *older = gc.get_threshold()
    gc.set_threshold(youngest and max(youngest, _FIGURE_OBJECTS), *older)  # 0 means switched off
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)


def blank(canvas: FigureCanvasAgg) -> Figure:
    """A new figure on an old canvas, whose renderer remembers the text it has measured."""
    # A figure is full of cycles and waits long for the garbage collector. Its data need not.
    for ax in canvas.figure.axes:
        for artist in (*ax.lines, *ax.collections, *ax.images):
            artist.remove()
    canvas.figure = Figure((WIDTH, 3.6), dpi=100, facecolor="white", layout="constrained")
    canvas.figure.set_canvas(canvas)
    return canvas.figure


def pixels(canvas: FigureCanvasAgg) -> Image.Image:
    """Draw the canvas once. ``savefig`` would draw it twice."""
    canvas.draw()
    size = canvas.get_width_height(physical=True)
    return Image.frombuffer("RGBA", size, canvas.buffer_rgba()).convert("RGB")


def png(picture: Image.Image) -> bytes:
    """The picture as a file, compressed for speed."""
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1)
    return file.getvalue()


def still(frame: bytes, text: str, settings: str) -> bytes:
    """A frame with its live text and settings below it, for readers who have no kernel."""
    top = Image.open(io.BytesIO(frame))
    note = f"A still of an explorer: run the cell for its controls. {settings}"
    lines = [(line, "black") for line in textwrap.wrap(text, top.width // 7)]
    lines += [(line, "dimgray") for line in textwrap.wrap(note, top.width // 7)]
    canvas = FigureCanvasAgg(Figure((top.width / 100, 0.2 * len(lines) + 0.1), 100, facecolor="w"))
    for row, (line, ink) in enumerate(lines, 1):
        height = 1 - row / (len(lines) + 0.5)
        canvas.figure.text(0.02, height, line, color=ink, fontsize=9, parse_math=False)
    strip = pixels(canvas)
    whole = Image.new("RGB", (top.width, top.height + strip.height), "white")
    whole.paste(top)
    whole.paste(strip, (0, top.height))
    return png(whole)
