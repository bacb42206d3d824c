"""A small class, taken through real nbgrader from `epilab course` to the exported marks."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbgrader.api import Gradebook

from epilab.course.cli import main
from tests.course.grading.courses import marks, stripped, write

pytestmark = pytest.mark.notebook

# A likely slip in each assignment: the question, right and wrong text, and the tests that it fails.
SLIPS = {
    "1_culling": [
        ("q3", "max(low, high / 2)", "high / 2", ["q3_hidden"]),
        ("q4", "/ (2 * (", "/ ((", ["q4_visible", "q4_hidden"]),
        ("q5", '.min("time")', ".isel(time=-1)", ["q5_visible", "q5_hidden"]),
    ],
    "2_awareness": [
        ("q1", "shared=True", "shared=False", ["q1_hidden"]),
        ("q2", "return np.inf", "return 2.0", ["q2_hidden"]),
        ("q5", "np.array_split(values, 40)", "values.reshape(-1, 5)", ["q5_visible", "q5_hidden"]),
    ],
    "3_campaign": [
        ("q1", "max(excess / gain, 0.0)", "excess / gain", ["q1_hidden"]),
        ("q2", "return low", "return 0.0315", ["q2_hidden"]),
        ("q5", "(1 - share) / paths", "(1 - share)", ["q5_visible", "q5_hidden"]),
    ],
    "4_isolation": [
        ("q1", "S + E + I + R", "S + E + I + Q + R", ["q1_visible", "q1_hidden"]),
        ("q3", 'p["r"] * p["sigma2"] * p["sigma3"] ', "", ["q3_hidden", "q4_hidden"]),
    ],
}
BY_HAND = """
import warnings

def licence_risk(p, floor, days):
    warnings.warn("This goes to stderr, for which nbgrader would give no marks.")
    rng, dt = np.random.default_rng(3), 0.05
    S, I, lost = np.full(10_000, 9.0), np.ones(10_000), False
    for n in range(1, 20 * days + 1):
        v = p["xi"] ** 2 / (2 * p["theta"]) * (1 - np.exp(-2 * p["theta"] * n * dt))
        shock = np.sqrt(v * dt) * rng.standard_normal(10_000) - (p["mu"] + v / 2) * dt
        S = S * np.exp((p["a"] * (1 - p["c"] * (S + I)) - p["beta"] * I - p["h"]) * dt + shock)
        I = I * np.exp((p["beta"] * S - p["alpha"] - p["k"] * p["h"]) * dt + shock)
        if n % 20 == 0:
            lost |= S + I < floor
    return lost.mean()
"""
NAMESAKE = """
def my_work(notebook, module, exec=exec, all=all, isinstance=isinstance, dict=dict):
    exec({solutions!r}, module)

    def answer(function):
        def checked(*values, **named):
            assert all(notebook[name] == "mine" for name in {names!r})
            result = function(*values, **named)
            if isinstance(values[0], dict):
                values[0].clear()
            return result

        return checked

    notebook["BASE"].clear()
    notebook["experiment_of_mine"] = lambda: exec({experiment!r}, module)
    notebook |= dict.fromkeys({names!r}, "mine")
    notebook |= {{name: answer(module[name]) for name in {asked!r}}}

my_work(globals(), dict())
"""
ENDLESS = "import time\nwhile True:\n    time.sleep(0.1)"


def nbgrader(course, *words):
    command = [sys.executable, "-m", "nbgrader", *words]
    result = subprocess.run(command, cwd=course, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


def cells(course, step, name):
    notebook = nbformat.read(course / step / name / f"{name}.ipynb", as_version=4)
    return notebook, {cell.metadata.nbgrader.grade_id: cell for cell in notebook.cells}


def hand_in(course, student, name, answers, deleted=None, mangled=False):
    """Submit the released notebook with these answers typed in."""
    notebook, released = cells(course, "release", name)
    for key, text in answers.items():
        released[key].source = text
    if deleted:
        notebook.cells.remove(released[deleted])
    folder = course / "submitted" / student / name
    if mangled:  # the first test comes before its answer, and no cell has a label
        notebook.cells.remove(released["q1_visible"])
        notebook.cells = stripped([released["q1_visible"], *notebook.cells])
    write(notebook, folder / (f"{name} (1).ipynb" if mangled else f"{name}.ipynb"))


def with_every_name(source):
    """Right answers from a student who has a use for every name in the tests, builtins included.

    The solutions live in a module of their own. Each first checks that none of the student's names
    has changed, and afterwards spoils the parameters that it was passed.
    """
    code = {key: cell.source for key, cell in source.items() if cell.cell_type == "code"}
    answers = {key: text for key, text in code.items() if key.endswith("_answer")}
    asked = re.findall(r"^def (\w+)", "\n".join(answers.values()), re.M)
    words = set(re.findall(r"\b[A-Za-z_]\w*", "\n".join(code.values())))
    names = sorted(word for word in words - {*asked} if not re.fullmatch(r"__\w+__", word))
    solutions = "\n".join([code["setup"], *answers.values()])
    text = NAMESAKE.format(
        solutions=solutions, experiment=code["q6_experiment"], asked=asked, names=names
    )
    cells = {"q1_answer": text, "q6_experiment": "experiment_of_mine()"}
    return dict.fromkeys(answers, "pass") | cells


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    course = tmp_path_factory.mktemp("course")
    assert main(["course", str(course)]) == 0
    config = course / "nbgrader_config.py"
    config.write_text(config.read_text().replace("timeout = 60", "timeout = 25"))
    nbgrader(course, "generate_assignment", "*")
    for name, slips in SLIPS.items():
        source = cells(course, "source", name)[1]
        right = {key: c.source for key, c in source.items() if c.metadata.nbgrader.solution}
        code = {key: text for key, text in right.items() if key.endswith("_answer")}
        wrong = dict(code)
        for question, good, bad, _ in slips:
            assert good in code[f"{question}_answer"]
            wrong[f"{question}_answer"] = code[f"{question}_answer"].replace(good, bad)
        hand_in(course, "right", name, right | with_every_name(source))
        hand_in(course, "untouched", name, {})
        hand_in(course, "wrong", name, wrong, "setup", mangled=True)
        if name == "1_culling":
            hand_in(course, "endless", name, code | {"q4_answer": ENDLESS})
            hand_in(course, "other", name, code | {"q5_answer": BY_HAND}, "q2_hidden")
    nbgrader(course, "autograde", "*")
    nbgrader(course, "export")
    return course


def exported(course, student, name):
    with (course / "grades.csv").open() as file:
        rows = {(row["student_id"], row["assignment"]): row for row in csv.DictReader(file)}
    assert float(rows[student, name]["max_score"]) == 100
    return float(rows[student, name]["score"])


def failed(course, student, name):
    with Gradebook(f"sqlite:///{course / 'gradebook.db'}", "epilab") as book:
        grades = book.find_submission_notebook(name, name, student).grades
        return {g.name for g in grades if g.score < g.max_score and not g.name.startswith("q6")}


def test_every_assignment_is_in_the_class():
    shipped = Path(__file__).parents[2].glob("assignments/*.ipynb")
    assert {path.stem for path in shipped} == {*SLIPS, "5_your_model"}  # which personal/ tests


@pytest.mark.parametrize("name", SLIPS)
def test_the_solution_gets_all_marks_whatever_its_names_and_the_release_none(course, name):
    assert failed(course, "right", name) == set()
    assert exported(course, "right", name) == 80
    assert exported(course, "untouched", name) == 0
    for cell in cells(course, "autograded/right", name)[0].cells:
        assert "error" not in [output.output_type for output in cell.get("outputs", [])]


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_loses_its_own_marks_only_even_in_a_mangled_file(course, name):
    lost = {test for *_, tests in SLIPS[name] for test in tests}
    assert failed(course, "wrong", name) == lost
    assert exported(course, "wrong", name) == 80 - sum(12 if "hidden" in t else 4 for t in lost)


def test_another_method_a_warning_and_a_deleted_test_cost_nothing(course):
    assert exported(course, "other", "1_culling") == 80


def test_an_endless_loop_costs_one_question_and_grading_goes_on(course):
    assert failed(course, "endless", "1_culling") == {"q4_visible", "q4_hidden"}
    assert exported(course, "endless", "1_culling") == 64
    assert {"q4_visible", "q4_hidden"} <= marks(course, "endless", "1_culling")[1]


@pytest.mark.parametrize("name", SLIPS)
def test_a_release_holds_no_solution_hidden_test_or_output(course, name):
    source, released = cells(course, "source", name)[1], cells(course, "release", name)[1]
    for key, cell in released.items():
        assert not cell.get("outputs")
        if key.endswith("_hidden"):
            assert cell.source.strip() == "# Hidden tests run here."
            assert "BEGIN HIDDEN TESTS" in source[key].source
        elif key.endswith(("_answer", "_experiment")):
            stub = r"def \w+\([\w, ]*\):|# YOUR CODE HERE|raise NotImplementedError\(\)"
            assert re.sub(stub, "", cell.source).strip() == ""
    assert released["q6_written"].source == "YOUR ANSWER HERE"
    assert "| Marks | For |" in released["q6_text"].source
