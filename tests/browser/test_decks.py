"""Every deck in Chromium, from its file with the network off. The explorers are stills here."""

import re
import runpy
import shutil
import sys
from importlib.resources import files
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "docs" / "extensions"))

from slides.deck import slides  # noqa: E402
from slides.pages import copy_shared_files, write_deck  # noqa: E402

LESSONS = sorted((ROOT / "notebooks").glob("[0-9][0-9]*_*.ipynb"))


@pytest.fixture(scope="module")
def checker(chromium):
    return runpy.run_path(str(ROOT / "tools" / "check_slides.py"))


@pytest.fixture(scope="module")
def deck_of(tmp_path_factory):
    site = tmp_path_factory.mktemp("decks")
    copy_shared_files(site)
    shutil.copytree(files("sphinx-mathjax-offline") / "static/mathjax", site / "_static/mathjax")

    def written(lesson):
        write_deck(lesson, site)
        return site / "slides" / f"{lesson.stem}.html"

    return written


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_every_slide_fits_and_is_legible_brief_and_typeset(chromium, checker, deck_of, lesson):
    assert checker["problems"](checker["measure"](chromium, deck_of(lesson))) == []


def test_a_bad_slide_is_caught(chromium, checker, deck_of, tmp_path):
    bad = {
        "runs off": "\n\n".join(f"Line {n}." for n in range(30)),
        "runs off by": "$$" + " + ".join(["x"] * 80) + "$$",
        "100 words": " ".join(["Word"] * 100) + ".",
        "fails to show": r"Take $\notacommand$.",
        "fails to show ['": r"Take $\frac{1}$.",
    }
    cells = [nbformat.v4.new_markdown_cell("# Bad")]
    for fault, source in bad.items():
        tag = "Line 0. … Line 29." if source.startswith("Line") else source[:4]
        cells.append(
            nbformat.v4.new_markdown_cell(source, metadata={"slides": [f"# {fault}", tag]})
        )
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "99_bad.ipynb")
    first, *rest = checker["measure"](chromium, deck_of(tmp_path / "99_bad.ipynb"))
    assert first.faults() == []
    for slide, fault in zip(rest, bad, strict=True):
        assert fault in " ".join(slide.faults())


def test_a_key_shows_the_answer_and_a_pdf_has_a_page_for_each_step(chromium, checker, deck_of):
    deck = slides(nbformat.read(LESSONS[0], as_version=4))
    number = next(number for number, slide in enumerate(deck, 1) if len(slide.steps()) > 1)
    with checker["open_deck"](chromium, deck_of(LESSONS[0]), f"#/{number}") as page:
        answer = page.locator("section.present .answer")
        assert "Predict." in page.locator("section.present").inner_text()
        assert answer.count() == 1 and not answer.is_visible()
        page.keyboard.press("ArrowRight")
        assert answer.is_visible()
    with checker["open_deck"](chromium, deck_of(LESSONS[0]), "?print-pdf") as page:
        page.wait_for_selector(".pdf-page")
        pdf = page.pdf(prefer_css_page_size=True, print_background=True)
    assert len(re.findall(rb"/Type /Page\b", pdf)) == sum(len(slide.steps()) for slide in deck)
