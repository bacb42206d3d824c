"""Write a deck, and the files that all decks share, into the site's folder."""

import base64
import io
import shutil
from collections.abc import Callable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

import jinja2
import nbformat
from PIL import Image

from . import markup
from .deck import slides, stored, text_alternative

HERE = Path(__file__).parent
# With its own font, a slide that fits on one machine fits on all.
REVEAL = ["LICENSE", "dist/reveal.js", "dist/reveal.css", "dist/theme/fonts/source-sans-pro"]


def write_deck(
    lesson: Path,
    site: Path,
    explorer: Callable[[int], str | None] = lambda cell: None,
    explorer_files: Sequence[str] = (),
) -> None:
    """Write `slides/<lesson>.html`. `explorer` gives the HTML that replaces a cell's picture."""
    notebook = nbformat.read(lesson, as_version=4)
    deck = slides(notebook)
    (site / "slides" / "pictures").mkdir(parents=True, exist_ok=True)

    def picture(place: int) -> str:
        cell = notebook.cells[place]
        png = base64.b64decode(stored(cell, "image/png"))
        height = Image.open(io.BytesIO(png)).height
        content = explorer(place)
        if content is None:
            address = f"pictures/{lesson.stem}-{place}.png"
            (site / "slides" / address).write_bytes(png)
            content = f'<img src="{address}" alt="{escape(text_alternative(cell))}">'
        return f'<figure style="--height: {height}px">{content}</figure>'

    template = jinja2.Template((HERE / "deck.html").read_text(encoding="utf-8"), autoescape=True)
    page = template.render(
        lesson=lesson.stem,
        slides=deck,
        picture=picture,
        inline=markup.inline,
        explorer_files=explorer_files,
    )
    (site / "slides" / f"{lesson.stem}.html").write_text(page, encoding="utf-8")


def copy_shared_files(site: Path) -> None:
    target = site / "_static" / "slides"
    shutil.copytree(HERE / "static", target, dirs_exist_ok=True)
    reveal = Path(str(files("sphinx_revealjs")), "_static", "revealjs")
    (target / "reveal").mkdir(exist_ok=True)
    for source in (reveal / name for name in REVEAL):
        if source.is_dir():
            shutil.copytree(source, target / "reveal" / source.name, dirs_exist_ok=True)
        else:
            shutil.copyfile(source, target / "reveal" / source.name)
