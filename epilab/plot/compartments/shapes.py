"""The labels, boxes and arrows of a diagram, and the artist that draws them to scale."""

import functools
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from epilab.plot import style
from epilab.plot.figures import WIDTH

_BOX = 42 + 34j  # its least width and height, in points
NOISE_COLOR = style.SERIES[4]


@dataclass(frozen=True)
class Label:
    text: str
    points: float
    color: str = style.INK
    italic: bool = False

    @property
    def font(self) -> FontProperties:
        return FontProperties(size=self.points, style="italic" if self.italic else "normal")

    @functools.cached_property
    def size(self) -> complex:
        """Its width and height. Mathtext that cannot be drawn raises a ValueError."""
        measure = text_to_path.get_text_width_height_descent
        lines = [measure(x, self.font, x.startswith("$")) for x in self.text.splitlines()]
        height = sum(max(line[1], 1.15 * self.points) for line in lines)
        return complex(max((line[0] for line in lines), default=0), height)


_FUNCTIONS = "max|min|ln|sin|cos|tan|operatorname"  # how the TeX of a function's name starts


def formula(tex: str, plain: str, points: float, color: str = style.INK) -> Label:
    """`tex` as mathtext, or `plain` as it is if that is too long or cannot be typeset."""
    tex = re.sub(r"(?<!\^\{)(?<!\^\{- )\\frac", r"\\dfrac", tex)
    tex = re.sub(r"(?<=[\w}]) (?=\\mathrm)|(\\mathrm\{[^{}]*\}) (?=[\w\\])", r"\1\\,", tex)
    # TeX sets a thin space before a function's name, and mathtext does not.
    tex = re.sub(rf"(?:(?<=[\w}}])|(?<=\\right\))) (?=\\(?:{_FUNCTIONS}))", r"\\,", tex)
    label = Label(f"${tex}$", points, color)
    try:
        # Mathtext's fonts end with Cyrillic. Ordinary text can fall back on others.
        if (
            len(tex) < 1000
            and max(tex.replace("–", "-")) < "\u0530"
            and label.size.real < WIDTH * 72
        ):
            return label
    except (ValueError, RecursionError):
        pass
    lines = textwrap.wrap(plain.replace("**", "^"), 90, max_lines=3, placeholder=" …")
    return Label("\n".join(lines), points, color)


@dataclass(frozen=True)
class Box:
    label: Label
    color: str | None  # None for the junction of a flow with several sources or targets

    @property
    def size(self) -> complex:
        if self.color is None:
            return self.label.size + 12 + 10j
        return complex(max(_BOX.real, self.label.size.real + 16), _BOX.imag)


@dataclass(frozen=True)
class Arrow:
    source: int | None
    target: int | None
    label: Label
    wavy: bool = False
    noise: bool = False
    dashed: bool = False


class Drawing(Artist):
    """Adds the parts of a diagram, and scales their type and lines with the Axes at each draw.

    Labels that are clear of each other thus stay so in a figure of any size.
    """

    zorder = -1
    axes: Axes

    def __init__(self) -> None:
        super().__init__()
        self.set_in_layout(False)
        self.lengths: list[tuple[Artist, dict[str, float]]] = []

    def draw(self, renderer: Any) -> None:
        for artist, lengths in self.lengths:
            self._scale(artist, lengths)

    def _scale(self, artist: Artist, lengths: dict[str, float]) -> None:
        scale = abs(self.axes.transData.get_matrix()[0, 0]) * 72 / self.axes.figure.dpi
        artist.update({name: scale * length for name, length in lengths.items()})

    def _keep(self, artist: Artist, **lengths: float) -> None:
        self.axes.add_artist(artist).set(clip_on=False, in_layout=False)
        self.lengths.append((artist, lengths))
        self._scale(artist, lengths)

    def text(self, label: Label, centre: complex) -> None:
        if label.text:
            text = Text(centre.real, centre.imag, label.text, ha="center", va="center")
            text.set(color=label.color, fontproperties=label.font, usetex=False, parse_math=True)
            self._keep(text, fontsize=label.points)

    def box(self, box: Box, centre: complex, size: complex) -> None:
        corner = centre - size / 2
        patch = FancyBboxPatch(
            (corner.real, corner.imag),
            size.real,
            size.imag,
            boxstyle="round,pad=0,rounding_size=5",
            facecolor=box.color or "white",
            edgecolor=box.color or "darkgray",
        )
        self._keep(patch, linewidth=0.8)
        self.text(box.label, centre)

    def arrow(self, arrow: Arrow, line: np.ndarray) -> None:
        line = _wavy(line) if arrow.wavy else np.append(line[:-4], line[-1])
        patch = FancyArrowPatch(
            path=Path(np.column_stack([line.real, line.imag])),
            arrowstyle="-|>",
            color=NOISE_COLOR if arrow.wavy else style.INK,
        )
        self._keep(patch, linewidth=0.9 if arrow.noise else 1.2, mutation_scale=12)
        if arrow.dashed:  # gaps in the line alone, as a dashed patch would have a ragged head
            gaps = Line2D(line.real[:-1], line.imag[:-1], color="white", dashes=(0, 2, 1.2, 0))
            self._keep(gaps, linewidth=2.2)


def _wavy(line: np.ndarray) -> np.ndarray:
    """The line with whole waves along it, and a straight end for the arrow's head."""
    wavelength, height, head = 7, 1.5, 8
    along = np.append(0, np.cumsum(np.abs(np.diff(line))))
    s = np.arange(0, (along[-1] - head) // (wavelength / 2) * wavelength / 2 + 0.1, wavelength / 12)
    middle = np.interp(s, along, line)
    tangent = np.gradient(middle)
    waves = 1j * tangent / np.abs(tangent) * height * np.sin(2 * np.pi * s / wavelength)
    return np.append(middle + waves, line[-1])
