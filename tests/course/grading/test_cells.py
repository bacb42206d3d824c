"""Each cell of each assignment is deleted, duplicated, moved and stripped, and nothing is lost."""

import copy
import random

import pytest
from nbformat import v4, validate
from nbgrader.preprocessors import ClearHiddenTests, ClearSolutions, ComputeChecksums
from nbgrader.utils import is_grade, is_locked, is_solution

from epilab.course.folders import shipped
from epilab.course.grading.cells import Template, name_of, restore


@pytest.fixture(scope="module", params=shipped("assignments"), ids=lambda path: path.stem)
def work(request):
    """An assignment as it was set, and the cells of a student who answered it all."""
    source = v4.reads(request.param.read_text(encoding="utf-8"))
    stored = copy.deepcopy(source)
    for step in (ClearSolutions, ComputeChecksums):
        stored, _ = step().preprocess(stored, {})
    released = copy.deepcopy(stored)
    for step in (ClearHiddenTests, ComputeChecksums):
        released, _ = step().preprocess(released, {})
    cells = copy.deepcopy(released.cells)
    for cell, answer in zip(cells, source.cells, strict=True):
        if not is_locked(cell):
            cell.source = f"{answer.source}\n# {cell.id}"
    return Template([*filter(name_of, stored.cells)], released.cells), cells


def mended(template, cells):
    """Restore the cells, and check what must hold whatever was done to them."""
    found = restore(cells, template)
    validate(v4.new_notebook(cells=found.cells))
    names = [name for name in map(name_of, found.cells) if name]
    assert sorted(names) == sorted(map(name_of, template.cells))
    for at, original in enumerate(template.cells):
        place = names.index(name_of(original))
        if is_locked(original):
            assert original in found.cells
        if is_locked(original) and is_grade(original):
            assert {*map(name_of, template.cells[:at])} <= {*names[:place]}
    if "setup" in names:
        assert next(x for x in found.cells if x.cell_type == "code" and name_of(x)).id == "setup"
    given = {cell.source for cell in template.released}
    written = [cell.source for cell in cells if cell.source not in given]
    assert [cell.source for cell in found.cells if cell.source in written] == written
    return found


def labels(cells):
    return [(name_of(cell), cell.source) for cell in cells]


def bare(cell):
    return (v4.new_code_cell if cell.cell_type == "code" else v4.new_markdown_cell)(cell.source)


def test_a_sound_notebook_has_no_mishap(work):
    found = mended(*work)
    assert found.mishaps == found.strayed == []
    assert [cell.id for cell in found.cells] == [cell.id for cell in work[1]]


def test_any_cell_may_be_deleted(work):
    template, cells = work
    for at, cell in enumerate(cells):
        found = mended(template, cells[:at] + cells[at + 1 :])
        assert found.mishaps == ([f"Cells were missing: {cell.id}."] if name_of(cell) else [])
        assert [*filter(None, map(name_of, found.cells))] == [*map(name_of, template.cells)]
    assert mended(template, []).mishaps == ["Cells were missing: most cells."]


def test_any_cell_may_be_duplicated(work):
    template, cells = work
    for at, cell in enumerate(cells):
        found = mended(template, [*cells[:at], copy.deepcopy(cell), *cells[at:]])
        assert found.mishaps == ([f"Cells were duplicated: {cell.id}."] if name_of(cell) else [])


def test_a_blank_copy_of_an_answer_does_not_undo_it(work):
    template, cells = work
    found = mended(template, cells + [*filter(is_solution, template.released)])
    assert labels(found.cells) == labels(mended(*work).cells)


def test_any_cell_and_every_cell_may_lose_its_metadata(work):
    template, cells = work
    sound = labels(mended(*work).cells)
    for at, cell in enumerate(cells):
        assert labels(mended(template, [*cells[:at], bare(cell), *cells[at + 1 :]]).cells) == sound
    assert labels(mended(template, [*map(bare, cells)]).cells) == sound


def test_any_order_and_any_mixture_is_mended(work):
    template, cells = work
    assert mended(template, cells[::-1]).mishaps == ["Cells were out of order."]
    draw = random.Random(1)
    for _ in range(10):
        chosen = [copy.deepcopy(cell) for cell in draw.choices(cells, k=len(cells))]
        mended(template, [bare(cell) if draw.random() < 0.3 else cell for cell in chosen])


def test_what_was_typed_into_a_locked_cell_is_kept(work):
    template, cells = work
    cells = copy.deepcopy(cells)
    cells[-1 if is_locked(cells[-1]) else 0].source += "\nmine = 1"
    assert "Locked cells were edited" in mended(template, cells).mishaps[0]
