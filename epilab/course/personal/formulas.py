"""A student's formulas: lines of ``name = formula``, which are read as text and never run."""

import re
import unicodedata
from collections.abc import Iterable

import sympy

from epilab.errors import EpilabError, shown
from epilab.models.expressions import MAX_LENGTH, MAX_NESTING, normal, parse
from epilab.models.model import Model

MAGIC = "formulas"
ANSWERS = ("R0", "lambda", "V")
LARGE, SMALL = "M", "c"  # constants that V may leave unset

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SPELLINGS = {"ln": "log", "lam": "lambda"}
_HEADER = re.compile(rf"(?:[ \t]*(?:#.*)?\r?\n)*[ \t]*%%{MAGIC}\b")
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
#: What a word processor or a pasted formula has for a sign. The parser knows − and ×.
_SIGNS = str.maketrans(
    dict.fromkeys("·⋅∙∗", "*") | {"–": "-", "÷": "/", "½": "(1/2)", "¼": "(1/4)"}
)


def formulas_in(cell: str) -> str | None:
    """What follows ``%%formulas``, if the cell has only comments above that."""
    header = _HEADER.match(cell)
    return header and cell[header.end() :]


class Formulas:
    """The definitions in a notebook's formula cells.

    A name means its latest definition above the place of use, or else its first one below.
    `ignored` says why any line defines nothing.
    """

    def __init__(self, model: Model, cells: Iterable[str] = ()) -> None:
        self.model, self.ignored = model, list[str]()
        self._taken = {*model.states, *model.parameters}
        self._lines = [("N", " + ".join(model.states))]
        self._cells: list[tuple[list[str], range]] = []  # the names and the lines of each
        for cell in cells:
            self.add(cell)

    def add(self, cell: str) -> list[str]:
        """Read the text of a cell, and return the names that it sets or leaves blank."""
        text = "\n".join(line.partition("#")[0] for line in cell.splitlines())
        text = _RAISED.sub(lambda power: f"^({normal(power[0])})", text.translate(_SIGNS))
        names, self.ignored, start = [], [], len(self._lines)
        # A line with no = continues the one before.
        for entry in filter(str.strip, re.split(r"\n(?=[^\n]*=)", text)):
            name, equals, formula = (" ".join(part.split()) for part in entry.partition("="))
            name, formula = self._spelt(name), formula.strip("\"' ")
            if not equals or not name.isidentifier():
                self.ignored.append(f"{shown(entry.strip())} is not of the form name = formula.")
            elif name in self._taken:
                self.ignored.append(f"{name} is in the model. Call yours {name}_star, say.")
            else:
                names.append(name)
                if formula.strip(".…"):
                    self._lines.append((name, formula))
        self._cells.append((names, range(start, len(self._lines))))
        return names

    def attempts(self, answer: str) -> list[int]:
        """The line of each cell's last formula for `answer`, with the likeliest first.

        In a cell that answers another question, the name may be only a step on the way.
        """
        found = []
        for names, lines in self._cells:
            if places := [at for at in self._places(answer) if at in lines]:
                found.append((not {*names} & {*ANSWERS} - {answer}, places[-1]))
        return [at for _, at in sorted(found, reverse=True)]

    def mentions(self, answer: str) -> bool:
        """Whether any cell sets `answer`, or leaves it blank."""
        return any(answer in names for names, _ in self._cells)

    def undefined(self) -> set[str]:
        """The names with a subscript that are used and never defined, spelt as in a model."""
        used = {name for _, formula in self._lines for name in _NAME.findall(formula)}
        free = {_plain(name) for name in used if not self._places(self._spelt(name))}
        return {name for name in free if re.fullmatch("[A-Za-z]+[1-9]", name)}

    def text(self, answer: str, line: int | None = None) -> str:
        """The formula for `answer` on this `line`, or the last, with its names written out."""
        written: dict[int, str] = {}

        def expanded(at: int, depth: int) -> str:
            def replaced(match: re.Match[str]) -> str:
                name = self._spelt(match[0])
                places = self._places(name)
                above = [place for place in places if place < at]
                return f"({expanded((above[::-1] or places)[0], depth + 1)})" if places else name

            name, formula = self._lines[at]
            if depth > MAX_NESTING:
                raise EpilabError(f"{name} is defined through itself. Use the model's parameters.")
            if at not in written:
                written[at] = _NAME.sub(replaced, formula[: MAX_LENGTH + 1])
            if max(len(formula), len(written[at])) > MAX_LENGTH:
                raise EpilabError(f"{name} is over {MAX_LENGTH:,} characters in full. Simplify it.")
            return written[at]

        if not (places := self._places(answer)):
            raise EpilabError(f"Not attempted yet. Write {answer} = and then your formula.")
        return expanded(places[-1] if line is None else line, 0)

    def expression(self, answer: str, line: int | None = None) -> sympy.Expr:
        """The same, parsed. Only V may use the states."""
        names, allowed = [*self.model.parameters], "a parameter or a name that you defined"
        if answer == "V":
            names, allowed = [*self._taken, LARGE, SMALL], f"a state, {allowed}"
        scope = {name: sympy.Symbol(name) for name in sorted(names)}
        expression = parse(self.text(answer, line), scope, allowed)
        used = {symbol.name for symbol in expression.free_symbols}
        if "t" in used or not used & {*self.model.parameters}:
            raise EpilabError(
                f"{answer} must be a formula in the parameters: by name, not value, and without t."
            )
        return expression

    def _places(self, name: str) -> list[int]:
        return [at for at, (defined, _) in enumerate(self._lines) if defined == name]

    def _spelt(self, name: str) -> str:
        """The model's spelling of a name such as β_3, or else the name itself."""
        plain = _plain(name)
        return plain if plain in {*self._taken, *ANSWERS, "log"} else normal(name)


def with_constants(V: str, values: dict[str, float]) -> str:
    """The text `V` with numbers for the constants that it left unset."""
    return _NAME.sub(lambda match: str(values.get(match[0], match[0])), V)


def _plain(name: str) -> str:
    plain = "".join(map(_spelt_out, normal(name))).replace("_", "")
    return _SPELLINGS.get(plain, plain)


def _spelt_out(letter: str) -> str:
    words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] != ["GREEK"]:
        return letter
    return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
