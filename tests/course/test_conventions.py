"""Every lesson follows the conventions of docs/writing-lessons.md."""

import re
from itertools import takewhile
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
LESSONS = sorted(NOTEBOOKS.glob("[0-9][0-9]*_*.ipynb"))
LABELS = "Theorem|Lemma|Stated by|Standard result|Erratum|Proved here|Heuristic|Observed|Practice"
ONE_SITTING = 75  # minutes

pytestmark = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)


@pytest.fixture
def cells(path):
    return nbformat.read(path, as_version=4).cells


@pytest.fixture
def prose(cells):
    return "\n\n".join(cell.source for cell in cells if not is_code(cell))


def is_code(cell):
    return cell.cell_type == "code"


def has_tag(cell, tag):
    return tag in cell.metadata.get("tags", [])


def fold(title):
    return f"<details><summary>{title}</summary>"


def test_a_prediction_is_answered_in_a_fold_after_its_cell(cells):
    answer = fold("What happened")
    for place, cell in enumerate(cells):
        _, asked, rest = cell.source.rpartition("**Predict.**")
        if not asked or "\n## " in rest:  # one that ends a section is about the lesson as a whole
            continue
        later = cells[place + 1 :]
        text = "\n".join(cell.source for cell in later)
        assert answer in re.split(r"\*\*Predict\.|\n## ", text)[0], f"after cell {place}"
        code = list(filter(is_code, takewhile(lambda cell: answer not in cell.source, later)))
        visible = "".join(cell.source for cell in code if not has_tag(cell, "hide-input"))
        assert code, f"No cell tests the prediction of cell {place}."
        assert not re.search(r"title\s*[=(]", visible), f"A title shows after cell {place}."


def test_things_to_try_have_folded_answers(cells):
    for place, cell in enumerate(cells):
        for things in cell.source.split("**Try.**")[1:]:
            assert fold("What you should see") in things, f"in cell {place}"


def test_explorers_are_collapsed_and_a_collapsed_cell_says_what_it_does(cells):
    for place, cell in enumerate(cells):
        if has_tag(cell, "hide-input"):
            assert is_code(cell) and cell.source.startswith("# "), f"cell {place}"
            assert not has_tag(cell, "exercise"), f"cell {place}"
    assert sum(has_tag(cell, "hide-input") and "el.explorer(" in cell.source for cell in cells)


def test_there_is_one_open_exercise_with_a_model_answer(cells):
    [exercise] = [cell.source for cell in cells if has_tag(cell, "open-exercise")]
    assert exercise.startswith("### Open exercise") and fold("Model answer") in exercise
    assert "el.check(" not in exercise


def test_every_exercise_states_its_precision(cells):
    for place, cell in enumerate(cells):
        if has_tag(cell, "exercise"):
            assert "**Precision.**" in cells[place - 1].source, f"before cell {place}"


def test_a_long_lesson_marks_its_break(prose):
    amount, unit = re.search(r"\*\*Time\.\*\*.*?(\d+) (minutes|hours)", prose).groups()
    if int(amount) * (60 if unit == "hours" else 1) > ONE_SITTING:
        assert re.search(r"^\*\*Break\.\*\*", prose, re.M)


def test_a_result_says_whose_it_is_and_how_firm(prose):
    assert "Derived here" not in prose
    labels = re.findall(r"\n\n> \*\*(.*?)\*\*", prose)
    assert [label for label in labels if not re.match(LABELS, label)] == []


def test_our_equations_are_numbered_by_lesson_and_only_once(path, prose):
    ours = re.findall(r"\\tag\{(\d+[a-z]?)\.(\w+)\}", prose)
    assert {lesson for lesson, _ in ours} <= {path.name.partition("_")[0].removeprefix("0")}
    assert len(set(ours)) == len(ours)


def test_folds_close_and_their_markdown_renders(cells):
    for place, cell in enumerate(cells):
        assert cell.source.count("<details>") == cell.source.count("</details>"), f"cell {place}"
        # Without a blank line on each side, the text inside is shown as it was typed.
        assert not re.search(r"</summary>(?!\n\n)|(?<!\n\n)</details>", cell.source), (
            f"cell {place}"
        )


def test_no_display_loses_its_first_bracket(prose):
    """MathJax takes a bracket there for an option, and drops it unless {} comes first."""
    assert not re.search(r"\\begin\{(aligned|gathered)\}[\s>]*\[", prose)
