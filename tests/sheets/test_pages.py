"""The sheets as a set, and the checker of their answers."""

import re
from pathlib import Path

import pytest
import sympy

from tests.sheets.latex import boxes, symbols, tex
from tests.sheets.problems import PAGES, Problem, read, sections

PROBLEMS = [number for sheet in PAGES for number in sections(sheet)]


def test_every_problem_has_one_test():
    source = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    assert sorted(re.findall(r'^@checks\("(.*)"\)', source, re.M)) == sorted(PROBLEMS)


@pytest.mark.parametrize(("sheet", "solutions"), PAGES.items())
def test_each_part_is_solved_and_only_on_the_page_of_solutions(sheet, solutions):
    def outline(page):
        return re.findall(r"^## .*|^\*\*\(\w\)\*\*", read(page), re.M)

    assert outline(sheet) == outline(solutions)
    assert not boxes(read(sheet))
    assert boxes(read(solutions)) == boxes("".join(sections(solutions).values()))


@pytest.mark.parametrize("sheet", [page for page in PAGES if page != "exam"])
def test_a_sheet_goes_from_routine_to_a_proof_in_about_two_hours(sheet):
    grades, times = zip(*re.findall(r"^\*(\w+), (\d+) minutes", read(sheet), re.M), strict=True)
    assert len(grades) == len(sections(sheet))
    assert re.fullmatch("(Routine)+(Standard)+Proof", "".join(grades))
    assert sum(map(int, times)) == 120 and "Allow two hours" in read(sheet)


def test_the_sheets_alone_fill_the_grid_of_papers_and_topics():
    rows = re.findall(r"^\| (\w+)'s \|(.*)\|$", read("index"), re.M)
    assert [author for author, _ in rows] == ["Cai", "Guo", "Chen", "Liu"]
    for author, row in rows:
        cells = [re.findall(r"\[(\d\.\d)\]", cell) for cell in row.split("|")]
        assert len(cells) == 4 and all(cells)
        for number in sum(cells, []):
            assert number in sections(f"sheet-{number[0]}"), (author, number)


def test_latex_is_read_as_a_mathematician_would():
    a, b, x = symbols("a b x")
    assert tex(r"a(b - x)/2 - \tfrac12x^2b") == a * (b - x) / 2 - x**2 * b / 2
    assert tex(r"-\frac{a}{b + 1}e^{-2x}") == -a / (b + 1) * sympy.exp(-2 * x)
    assert tex(r"2\sqrt{ab} - a\ln x") == 2 * sympy.sqrt(a * b) - a * sympy.log(x)


def third(p):
    p.box("y =", tex("x") / 3)
    p.box(r"y \approx", tex("x") / 3)
    p.steps("z", tex("x") ** 2 + 1)


RIGHT = r"$\boxed{y = x/3}$, $\boxed{y \approx 0.67}$ and $z = 1 + x^2 \ge 2x$"


def test_a_right_solution_passes():
    Problem("$x = 2$", RIGHT).run(third)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("x/3", "x^2/6"),  # which is right at the problem's own value
        ("0.67", "0.66"),
        ("y = ", "y < "),
        (r"\ge 2x", r"\ge 2.1x"),
        (" and", r" $\boxed{w = 1}$ and"),
        ("$x = 2$", "$x = 3$"),
    ],
)
def test_a_wrong_page_or_an_unchecked_box_fails(right, wrong):
    with pytest.raises(AssertionError):
        Problem("$x = 2$".replace(right, wrong), RIGHT.replace(right, wrong)).run(third)
