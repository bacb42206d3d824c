"""A problem as it is printed: its data from the sheet, and its answers from the solutions."""

import re
from pathlib import Path

import numpy as np
import sympy

from tests.sheets.calculus import SDE
from tests.sheets.latex import RELATION, boxes, chains, symbols, tex

SHEETS = Path(__file__).parents[2] / "docs" / "sheets"
PAGES = {f"sheet-{n}": f"solutions-{n}" for n in range(1, 7)} | {"exam": "exam-solutions"}
POINTS = 20_000  # enough for a hundred to meet the narrowest of the problems' hypotheses
ROUNDING = 1e-9  # cancellation costs some of a float's 16 digits


def read(page):
    return (SHEETS / f"{page}.md").read_text(encoding="utf-8")


def sections(page):
    """The text of each problem by its number, such as "1.2" or "Question 1"."""
    parts = re.split(r"^## (\d\.\d|Question \d)", read(page), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def checks(number):
    """Make a test of a function that checks this problem. It must account for every box."""

    def decorate(check):
        def test():
            [(sheet, solutions)] = [pair for pair in PAGES.items() if number in sections(pair[0])]
            Problem(sections(sheet)[number], sections(solutions)[number]).run(check)

        return test

    return decorate


class Problem:
    def __init__(self, statement, solution):
        self.statement, self.solution = chains(statement), chains(solution)
        self.unchecked, self.definitions, self.hypotheses = boxes(solution), {}, []
        pairs = re.findall(r"\$(\\?[A-Za-z]+(?:_\w|\^\*)?|\\Delta \w) = (-?[\d.]+)\$", statement)
        self.values = {tex(name): tex(value) for name, value in pairs}

    def run(self, check):
        check(self)
        assert not self.unchecked, f"No check for {self.unchecked}"

    def printed(self, left, nth=0, page=None):
        """The last side of the statement's nth formula that begins with `left`."""
        return tex(_find(page or self.statement, left, nth)[-1])

    def define(self, names="", values=(), page=None):
        """Abbreviations: those that the statement defines, and others with their values."""
        self.definitions |= {tex(name): self.printed(name, page=page) for name in names.split()}
        self.definitions |= {tex(name): value for name, value in dict(values).items()}

    def expand(self, expression):
        expression = sympy.sympify(expression)
        while expression.free_symbols & self.definitions.keys():
            expression = expression.xreplace(self.definitions)
        return expression

    def number(self, expression):
        return self.expand(expression).subs(self.values)

    def assume(self, *hypotheses):
        self.hypotheses += hypotheses

    def sde(self, names, nth=0):
        """The statement's equations for these states."""
        dt, noises, lines = tex("dt"), set(), []
        for name in names.split():
            ordinary = any(chain[:2] == [f"{name}'", "="] for chain in self.statement)
            line = self.printed(f"{name}'") * dt if ordinary else self.printed(f"d{name}", nth)
            lines.append(self.expand(line))
            noises |= {symbol for symbol in line.free_symbols if symbol.name.startswith("dW")}
        noise = [[line.diff(dW) for dW in sorted(noises, key=str)] or [0] for line in lines]
        return SDE(symbols(names), [line.diff(dt) for line in lines], noise)

    def box(self, start, value):
        """The next box begins with `start`, and ends with this value."""
        assert self.unchecked, f"No box for {start}"
        left, relation, right = (part.strip() for part in RELATION.split(self.unchecked.pop(0)))
        assert f"{left} {relation}" == start
        answer = tex(right)
        if answer.is_number:
            value = self.number(value)
        if relation == r"\approx":
            assert f"{float(value):.{len(right.partition('.')[2])}f}" == right, start
        else:
            self.holds(answer, "=", value)

    def claim(self, left, value=None, nth=0):
        """What the statement asks to be shown of `left`, which has this value."""
        self._follow(_find(self.statement, left, nth), value)

    def steps(self, left, value=None, nth=0):
        """Each line of the solution's working for `left`, which has this value."""
        self._follow(_find(self.solution, left, nth), value)

    def _follow(self, chain, value):
        sides = [tex(chain[0]) if value is None else value, *map(tex, chain[2::2])]
        for left, relation, right in zip(sides, chain[1::2], sides[1:], strict=False):
            self.holds(left, relation, right)

    def holds(self, left, relation, right):
        """Try the relation at random points that meet the hypotheses."""
        sides = [self.expand(left), self.expand(right)]
        hypotheses = [self.expand(hypothesis) for hypothesis in self.hypotheses]
        names = sorted(set().union(*(each.free_symbols for each in sides + hypotheses)), key=str)
        points = 10 ** np.random.default_rng(1).uniform(-1, 1, (len(names), POINTS))
        for hypothesis in hypotheses:
            points = points[:, _evaluate(hypothesis, names, points)]
        assert points.shape[1] >= 100, "The hypotheses leave too few points."
        a, b = (_evaluate(side, names, points) for side in sides)
        close = np.isclose(a, b, rtol=ROUNDING, atol=ROUNDING)
        true = {"=": close, r"\le": close | (a < b), r"\ge": close | (a > b)}[relation]
        assert np.all(true), f"{left} {relation} {right} is false."


def _find(formulas, left, nth):
    return [chain for chain in formulas if chain[0] == left and len(chain) > 1][nth]


def _evaluate(expression, names, points):
    if expression.is_number:
        return float(expression)
    return sympy.lambdify(names, expression, "numpy", dummify=True)(*points)
