"""Figures to PNG, on whichever thread asks."""

import io
import textwrap

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from epilab.plot.figures import WIDTH


def new_figure(canvas: FigureCanvasAgg) -> Figure:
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
    note = f"A still. For controls, run all the cells up to this one. {settings}"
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
