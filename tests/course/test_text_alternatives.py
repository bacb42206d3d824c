"""Every picture in the lessons and the manual has a text alternative.

A lesson keeps it in its cell's metadata, under myst-nb's key, where the site and the decks read it.
"""

import re
from pathlib import Path

import nbformat
import pytest
from markdown_it import MarkdownIt
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
FEWEST_WORDS = 15  # a title or a file's name is shorter, and states no finding
GOOD = "Cases against time, with and without noise. With noise they fall to zero within a year."


def faults_of_text(text):
    """A screen reader speaks the text as it stands, so it can hold no markup."""
    if len(text.split()) < FEWEST_WORDS:
        return [f"say what is plotted and what it shows, not {text!r}"]
    return [f"write {text!r} without LaTeX"] if re.search(r"[$\\{}]", text) else []


def faults_of_markdown(source):
    found = []
    for block in MarkdownIt().parse(source):
        for token in [block, *(block.children or [])]:
            if token.type == "image":
                found += faults_of_text(token.content)
            elif token.type.startswith("html") and "<img" in token.content:
                found.append("write the picture as ![text](file)")
    return found


def faults_of_cell(cell):
    if cell.cell_type == "markdown":
        return faults_of_markdown(cell.source)
    pictures = sum(
        any(kind.startswith("image/") for kind in output.get("data", {}))
        for output in cell.get("outputs", [])
    )
    text = cell.metadata.get("mystnb", {}).get("image", {}).get("alt")
    if pictures > 1:
        return ["draw one picture to a cell, since a cell has one text"]
    if text is None:
        return ['add {"mystnb": {"image": {"alt": "..."}}} to the metadata'] * pictures
    return faults_of_text(text) if pictures else ["remove the text, since there is no picture"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_picture_in_a_lesson_has_one(path):
    cells = nbformat.read(path, as_version=4).cells
    found = [f"{cell.source[:50]!r}: {fault}" for cell in cells for fault in faults_of_cell(cell)]
    assert not found, "\n".join(found)


def test_each_picture_in_the_manual_has_one():
    found = [
        f"{page.name}: {fault}"
        for page in PAGES
        for fault in faults_of_markdown(page.read_text(encoding="utf-8"))
    ]
    assert not found, "\n".join(found)


def drawing(pictures, text=None):
    outputs = [new_output("display_data", {"image/png": ""})] * pictures
    metadata = {} if text is None else {"mystnb": {"image": {"alt": text}}}
    return new_code_cell(outputs=outputs, metadata=metadata)


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        (drawing(1), "to the metadata"),
        (drawing(1, "A plot of the cases"), "what it shows"),
        (drawing(1, GOOD + r" Here $\sigma = 1$."), "without LaTeX"),
        (drawing(2, GOOD), "one picture to a cell"),
        (drawing(0, GOOD), "no picture"),
        (new_markdown_cell("See ![](cases.png)."), "what it shows"),
        (new_markdown_cell('<img src="cases.png">'), "![text](file)"),
    ],
)
def test_a_missing_or_poor_text_is_caught(cell, remedy):
    (fault,) = faults_of_cell(cell)
    assert remedy in fault
