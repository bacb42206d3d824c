"""Mix-ups in the personal assignment."""

import pytest
from nbformat import read as read_file
from nbformat import v4
from nbgrader.validator import Validator

from epilab.course.cli import main
from epilab.course.personal import handouts
from epilab.course.personal.family import Deal
from tests.course.grading.courses import (
    IN_PROCESS,
    cell,
    formgrader,
    marks,
    read,
    stripped,
    succeeds,
    write,
)
from tests.course.personal.student import answers

pytestmark = [pytest.mark.slow, IN_PROCESS]

NAME = handouts.NAME
SECRET = "a key that only these tests will ever use"
FORMULAS = {"q1_hidden", "q2_hidden", "q3_hidden"}


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    main(["course", str(course := tmp_path_factory.mktemp("handouts"))])
    succeeds(formgrader(course).generate_assignment(NAME))
    (course / handouts.KEY).parent.mkdir()
    (course / handouts.KEY).write_text(SECRET)
    (course / "ids.txt").write_text("ada\nben\n")
    assert main(["course", str(course), "--students", str(course / "ids.txt")]) == 0
    return course


def worked(course, handout, on=None):
    """A handout with right answers to questions 1 and 2, for its own model or another."""
    notebook = read_file(course / "handouts" / f"{NAME}_{handout}.ipynb", as_version=4)
    for number, text in enumerate(answers(on or handouts.dealt(course, handout))[:2], 1):
        cell(notebook, f"q{number}_formula").source = f"%%formulas\n{text}"
    return notebook


def marked(course, notebook):
    """The score, the formulas that wait for a person, the warnings, and what the marker sees."""
    write(notebook, course / "submitted" / "ada" / NAME / f"{NAME}_ada.ipynb")
    log = succeeds(formgrader(course).autograde(NAME, "ada"))
    score, waiting, _ = marks(course, "ada", NAME)
    warnings = "\n".join(line for line in log.splitlines() if "[INFO]" not in line)
    seen = "\n".join(x.source for x in read(course, "autograded/ada", NAME).cells)
    return score, waiting & FORMULAS, warnings, seen


def test_a_handout_is_marked_under_the_name_it_was_sent_with(course):
    notebook = worked(course, "ada")
    cell(notebook, "q1_formula").source = "# Question 1\n\n  " + cell(
        notebook, "q1_formula"
    ).source.replace("\n", "\r\n")
    cell(notebook, "q2_formula").source = cell(notebook, "q2_formula").source.partition("\n")[2]
    *found, seen = marked(course, notebook)
    assert found == [30, set(), ""]
    assert seen.count("The model of `ada`") == seen.count("accept_formulas(model)") == 1


def test_validate_does_not_take_the_model_for_a_students_change(course):
    assert Validator()._get_changed_cells(worked(course, "ada")) == []


def test_a_classmates_handout_is_named_even_with_no_metadata(course):
    notebook = worked(course, "ben")
    notebook.cells = stripped(notebook.cells)
    score, waiting, warnings, seen = marked(course, notebook)
    assert (score, waiting) == (0, FORMULAS)
    assert "the handout of `ben`" in warnings and "would earn 20 of 20" in warnings
    assert all(handouts.described(handouts.dealt(course, x)) in seen for x in ("ada", "ben"))


def test_a_classmates_formulas_are_known_by_their_subscripts(course):
    score, waiting, warnings, _ = marked(
        course, worked(course, "ada", handouts.dealt(course, "ben"))
    )
    assert (score, waiting) == (0, FORMULAS) and "the handout of `ben`" in warnings


def test_the_right_answers_in_a_classmates_file_keep_their_marks(course):
    assert marked(course, worked(course, "ben", handouts.dealt(course, "ada")))[0] == 30


def test_last_years_handout_is_kept_for_the_marker(course):
    deal = Deal(b"the key of last year's course", "ada")
    handouts.fill(notebook := worked(course, "ada", deal), handouts.model_cells(deal))
    score, waiting, warnings, seen = marked(course, notebook)
    assert (score, waiting) == (0, FORMULAS) and "no model that was dealt" in warnings
    assert deal.is_in(seen)


def test_a_deleted_formula_cell_waits_for_a_person(course):
    notebook = worked(course, "ada")
    cell(notebook, "q2_formula").update(v4.new_code_cell("rate = 3"))
    assert marked(course, notebook)[:2] == (10, {"q2_hidden"})


def test_a_right_v_that_the_search_cannot_follow_waits_for_a_person(course):
    notebook, right = worked(course, "ada"), answers(handouts.dealt(course, "ada"))[2]
    cell(notebook, "q3_formula").source = f"%%formulas\n{right} + sin(S)"
    score, waiting, warnings, _ = marked(course, notebook)
    assert (score, waiting) == (30, {"q3_hidden"}) and "undecided" in warnings


def test_a_misnamed_folder_is_refused_with_the_name_that_it_should_have(course):
    write(worked(course, "ben"), course / "submitted" / "Benn" / NAME / f"{NAME}.ipynb")
    result = formgrader(course).autograde(NAME, "Benn")
    assert not result["success"] and "This notebook is ben's handout" in result["log"]
