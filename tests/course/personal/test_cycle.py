"""The personal assignment through real nbgrader, from the list of ids to the feedback."""

import shutil
import subprocess
import sys

import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell
from nbgrader.api import Gradebook
from traitlets.config import Config

import epilab as el
from epilab.course.cli import main
from epilab.course.personal.family import Deal
from epilab.course.personal.handouts import KEY, NAME, dealt
from epilab.course.personal.marking import configure
from tests.course.personal.student import answers

pytestmark = pytest.mark.notebook

SECRET = "the key of a lecturer who chose her own"
STUDENTS = ["right", "rough", "copier", "blank"]
FILE = f"{NAME}.ipynb"


def nbgrader(course, *words):
    command = [sys.executable, "-m", "nbgrader", *words]
    result = subprocess.run(command, cwd=course, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr


def deal_to(course, *students):
    (roster := course.parent / "ids.txt").write_text("\r\n".join(students), encoding="utf-8-sig")
    return main(["course", str(course), "--students", str(roster)])


def filled(course, student, formulas):
    notebook = nbformat.read(course / "handouts" / student / FILE, as_version=4)
    cells = [cell for cell in notebook.cells if cell.source.startswith("%%formulas")]
    for cell, text in zip(cells, formulas, strict=False):
        cell.source = f"%%formulas\n{text}"
    return notebook


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    course = tmp_path_factory.mktemp("released") / "course"
    main(["course", str(course)])
    nbgrader(course, "generate_assignment", NAME)
    return course


@pytest.fixture
def course(released, tmp_path):
    return shutil.copytree(released, tmp_path / "course")


@pytest.fixture(scope="module")
def marked(released, tmp_path_factory):
    course = shutil.copytree(released, tmp_path_factory.mktemp("marked") / "course")
    (course / KEY).parent.mkdir()
    (course / KEY).write_text(SECRET)
    assert deal_to(course, *STUDENTS) == 0
    right, rough = (answers(Deal(SECRET.encode(), student)) for student in STUDENTS[:2])
    # It forgets Itô's term, and takes weights that are too small to reach the threshold.
    rough[1] = "lambda = gain - k"
    rough[2] = rough[2].replace("M*V1", "1000*(V1 - log(I))")
    work = {
        "right": filled(course, "right", right),
        "rough": filled(course, "rough", rough),
        "copier": filled(course, "right", right),  # another id's handout, and its answers
        "blank": filled(course, "blank", []),
    }
    # Scratch work may rebind any name, and a test may be deleted.
    scratch = "open('ran', 'w').close()\nmodel = el = accept_formulas = R0 = None"
    work["right"].cells.insert(3, nbformat.v4.new_code_cell(scratch))
    work["right"].cells.pop()
    for student, notebook in work.items():
        (folder := course / "submitted" / student / NAME).mkdir(parents=True)
        nbformat.write(notebook, folder / FILE)
    nbgrader(course, "autograde", NAME)
    nbgrader(course, "generate_feedback", NAME)
    return course


@pytest.mark.parametrize(
    ("student", "marks"),
    [("right", [10, 20, 25]), ("rough", [10, 0, 10])] + [(x, [0, 0, 0]) for x in STUDENTS[2:]],
)
def test_only_the_answers_for_the_folders_id_earn_marks(marked, student, marks):
    with Gradebook(f"sqlite:///{marked / 'gradebook.db'}", "epilab") as book:
        found = book.find_submission_notebook(NAME, NAME, student)
        scores = {grade.name: grade.score for grade in found.grades}
        assert [scores[f"q{n}_hidden"] for n in (1, 2, 3)] == marks
        assert (found.score, found.max_score) == (sum(marks), 100)


def test_no_code_is_run_and_the_key_is_in_no_other_file(marked):
    files = [path for path in marked.rglob("*") if path.is_file()]
    assert len([path for path in files if path.suffix == ".html"]) == len(STUDENTS)
    assert [path for path in files if SECRET.encode() in path.read_bytes()] == [marked / KEY]
    assert "ran" not in [path.name for path in files]


def test_the_marker_sees_the_model_that_was_dealt_and_the_one_worked_on(marked):
    text = (marked / "autograded" / "copier" / NAME / FILE).read_text(encoding="utf-8")
    assert all(arrow in text for arrow in dealt(marked, "copier").arrows)
    assert dealt(marked, "right").structure.words in text
    assert "On the model of `right` it would earn 25 of 25" in text


def test_a_handout_runs_and_says_how_it_read_each_formula(marked, capsys):
    shell, deal = InteractiveShell.instance(), dealt(marked, "right")
    try:
        for cell in filled(marked, "right", [answers(deal)[0], "lambda = k\nS = 1"]).cells:
            if cell.cell_type == "code":
                shell.run_cell(f"# A comment.\n{cell.source}").raise_error()
        assert shell.user_ns["model"] == deal.shown
    finally:
        InteractiveShell.clear_instance()
    said = capsys.readouterr().out
    for words in ("formula agrees", "where the model has", "S is in the model", "V: Not attempted"):
        assert words in said


def test_dealing_makes_a_private_key_and_overwrites_nothing(course, capsys):
    assert deal_to(course, "ada") == 0
    key, handout = (course / KEY).read_text().strip(), course / "handouts" / "ada" / FILE
    assert len(key) == 64 and (course / "private" / ".gitignore").read_text() == "*\n"
    assert sys.platform == "win32" or (course / KEY).stat().st_mode & 0o077 == 0
    assert "HIDDEN" not in handout.read_text(encoding="utf-8")
    handout.write_text("mine")
    assert deal_to(course, "ada", "", "late.comer@uni") == 0
    assert (course / KEY).read_text().strip() == key and handout.read_text() == "mine"
    assert dealt(course, "late.comer@uni").student == "late.comer@uni"
    said = capsys.readouterr().out
    assert "Kept your handouts/ada" in said and key not in said


def test_a_wrong_id_or_key_stops_the_marking_and_gives_no_zero(course, capsys):
    deal_to(course, "ada")
    with pytest.raises(el.EpilabError, match="another id"):
        dealt(course, "ada2")
    for key, cause in [(SECRET, "another key"), ("short", "guessed")]:
        (course / KEY).write_text(key)
        with pytest.raises(el.EpilabError, match=cause):
            dealt(course, "ada")
    (course / KEY).unlink()
    assert deal_to(course, "ben") == 1 and "put that file back" in capsys.readouterr().err
    assert not (course / KEY).exists()


@pytest.mark.parametrize("line", ["", "a/b", "..", "id,name", "Ada Byron"])
def test_a_list_that_is_not_of_ids_is_refused(course, capsys, line):
    assert deal_to(course, line) == 1 and "to a line" in capsys.readouterr().err
    assert not (course / "handouts").exists()


def test_dealing_says_what_must_be_done_first(course, capsys):
    shutil.rmtree(course / "release")
    assert deal_to(course, "ada") == 1 and "generate_assignment" in capsys.readouterr().err
    (course / "nbgrader_config.py").write_text("c = get_config()")
    assert deal_to(course, "ada") == 1 and "configure(c)" in capsys.readouterr().err


def test_a_lecturers_own_steps_are_kept():
    plain, extended = Config(), Config()
    extended.Autograde.autograde_preprocessors.append("mine.Step")
    configure(plain)
    configure(extended)
    steps = plain.Autograde.autograde_preprocessors
    assert extended.Autograde.autograde_preprocessors == [*steps, "mine.Step"]
