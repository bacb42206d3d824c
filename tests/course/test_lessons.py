"""The stored form of every lesson. Tests that need its kernel are in live_lesson.py."""

import base64
import importlib
import io
import re
import runpy
from pathlib import Path

import nbformat
import numpy as np
import pytest
from PIL import Image

from epilab.course.folders import shipped

ROOT = Path(__file__).parents[2]
LESSONS = sorted((ROOT / "notebooks").glob("[0-9][0-9]*_*.ipynb"))
REFRESHER = runpy.run_path(str(ROOT / "tools" / "refresh_notebooks.py"))
problems = REFRESHER["problems"]


@pytest.fixture(params=LESSONS, ids=lambda path: path.stem)
def path(request):
    return request.param


@pytest.fixture
def lesson(path):
    return nbformat.read(path, as_version=4)


def tagged(lesson, tag):
    return [cell for cell in lesson.cells if tag in cell.metadata.get("tags", [])]


def prose(lesson):
    return "\n\n".join(cell.source for cell in lesson.cells if cell.cell_type == "markdown")


def test_is_stored_run_and_tidy(path, lesson):
    nbformat.validate(lesson)
    assert problems(lesson) == []
    assert path.stat().st_size < 700_000


def test_has_the_parts_of_a_lesson(path, lesson):
    assert lesson.cells[0].source.startswith(f"# {path.name.partition('_')[0]} · ")
    for part in ("**Time.**", "**You need.**", "**Predict.**", "**Try.**", "## What to remember"):
        assert part in prose(lesson)
    assert "## Sources" in prose(lesson)


def test_the_first_code_is_the_current_cell_for_colab_and_shows_nothing(lesson):
    [cell] = tagged(lesson, "colab")
    assert cell is lesson.cells[1] and cell.outputs == []
    assert cell.source == (ROOT / "tools" / "colab_cell.py").read_text(encoding="utf-8").strip()


def test_explorers_are_stored_as_pictures(lesson):
    shown = [out.get("data", {}) for cell in lesson.cells for out in cell.get("outputs", [])]
    explorers = [data for data in shown if data.get("text/plain", "").startswith("<explorer")]
    assert len(explorers) >= 2
    assert all("image/png" in data for data in explorers)


def test_every_check_has_an_untouched_starter_a_hint_and_a_solution(path, lesson):
    number = path.name.partition("_")[0]
    checks = importlib.import_module(f"epilab.course.exercises.lesson{number}")
    starters, solutions = tagged(lesson, "exercise"), tagged(lesson, "solution")
    assert len(starters) == len(solutions) >= 3
    names = [re.findall(r'el\.check\(\s*"(.*?)"', starter.source)[-1] for starter in starters]
    assert len(set(names)) == len(names)
    for name, starter, solution in zip(names, starters, solutions, strict=True):
        of_lesson, _, count = name.partition(".")
        assert of_lesson == number and hasattr(checks, f"exercise_{count}")
        feedback = starter.outputs[-1].data["text/plain"]
        assert feedback.startswith(f"Exercise {name}: not attempted yet")
        assert re.findall("<summary>(.*?)</summary>", solution.source) == ["Hint", "Solution"]


def test_links_lead_to_files_and_to_the_neighbouring_lessons(path, lesson):
    links = set(re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)[^)]*\)", prose(lesson)))
    assert {link for link in links if not (path.parent / link).exists()} == set()
    place = LESSONS.index(path)
    for neighbour in LESSONS[max(place - 1, 0) : place + 2]:
        assert neighbour == path or neighbour.name in lesson.cells[-1].source


def test_the_glossary_is_tidy_text_that_the_first_lesson_links():
    glossary = nbformat.read(ROOT / "notebooks" / "glossary.ipynb", as_version=4)
    assert problems(glossary) == []
    assert {cell.cell_type for cell in glossary.cells} == {"markdown"}
    assert "(glossary.ipynb)" in prose(nbformat.read(LESSONS[0], as_version=4))
    assert "glossary.ipynb" in [path.name for path in shipped("notebooks")]


def test_a_cell_that_only_the_site_would_collapse_is_unfit_to_store():
    lesson = nbformat.read(LESSONS[0], as_version=4)
    del tagged(lesson, "hide-input")[0].metadata["jupyter"]
    assert "untidy metadata" in " ".join(problems(lesson))


def test_a_warning_a_path_and_a_live_widget_are_unfit_to_store():
    lesson = nbformat.read(LESSONS[0], as_version=4)
    widget = {"application/vnd.jupyter.widget-view+json": {}}
    next(cell for cell in lesson.cells if cell.cell_type == "code").outputs = [
        nbformat.v4.new_output("stream", name="stderr", text="/home/ada/a.py: overflow"),
        nbformat.v4.new_output("display_data", data=widget),
    ]
    found = " ".join(problems(lesson))
    assert "warning" in found and "local path" in found and "live widget" in found


def test_a_stored_picture_keeps_the_colour_of_a_band():
    pixels = np.full((60, 60, 3), 237, np.uint8)
    pixels[:30] = np.random.default_rng(1).integers(128, 256, (30, 60, 3))  # as at lines' edges
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "png")
    picture = {"image/png": base64.b64encode(file.getvalue()).decode()}
    output = nbformat.v4.new_output("display_data", picture)
    REFRESHER["tidy"](nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(outputs=[output])]))
    stored = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
    assert stored.mode == "P" and (np.asarray(stored.convert("RGB"))[30:] == 237).all()
