"""Generated lines as functions of a bounded length, since LLVM's time grows faster than a function.

A long calculation is cut anywhere. What a later piece needs of an earlier one waits in `scratch`.
"""

import ast
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

#: Operations in a piece. A longer one takes longer to compile, line for line.
LONGEST = 300
_NAME = re.compile(r"\bv\d+\b")
_ELEMENT = re.compile(r"[a-z]\[[^]]*]")


def function(name: str, parameters: Mapping[str, str], lines: Iterable[str]) -> str:
    """The source of a function, whose `parameters` are given with their annotations."""
    listed = ", ".join(f"{parameter}: {kind}" for parameter, kind in parameters.items())
    return "\n    ".join([f"def {name}({listed}):", *lines]) + "\n"


@dataclass(frozen=True)
class Loop:
    """Statements that nest, and go through at most `width` values of `i`. It may be a name."""

    statements: Sequence[str]
    width: int | str

    def around(self, lines: Iterable[str]) -> list[str]:
        opening = ["    " * depth + line for depth, line in enumerate(self.statements)]
        return opening + ["    " * len(opening) + line for line in lines]


def in_pieces(
    name: str,
    parameters: Mapping[str, str],
    loop: Loop,
    head: Sequence[str],
    body: Sequence[str],
    stores: Sequence[str],
) -> str:
    """A function that runs `head` once, and then `body` and `stores` in the `loop`.

    The first two are assignments to new names, and are left out where nothing uses them. The stores
    may add to `flagged`, which is returned.
    """
    codes = {line.partition(" ")[0]: line.partition(" = ")[2] for line in (*head, *body)}
    before = {line.partition(" ")[0]: k for k, line in enumerate(head)}
    needed = _needed(stores, codes)
    # To read an element again costs no more than to read `scratch`.
    made = [
        v for v in codes if v in needed and v not in before and not _ELEMENT.fullmatch(codes[v])
    ]
    steps = [*((v, f"{v} = {codes[v]}") for v in made), *((None, line) for line in stores)]
    size = math.ceil(len(steps) / math.ceil(len(steps) / LONGEST)) if steps else 1
    last_use = {v: k // size for k, (_, line) in enumerate(steps) for v in _NAME.findall(line)}

    pieces, scratch = [], _Scratch(loop.width)
    for number, first in enumerate(range(0, len(steps), size)):
        lines, known = [], set()
        for own, line in steps[first : first + size]:
            known.add(own)
            for v in _NAME.findall(line):
                if v not in known and v not in before:
                    lines.append(f"{v} = {scratch.read(v, codes[v])}")
                known.add(v)
            lines.append(line)
            if own and last_use[own] > number:
                lines.append(f"{scratch.place(own)} = {own}")
        scratch.release(v for v in known if v and last_use[v] == number)
        outside = sorted(_needed([v for v in known if v in before], codes), key=before.__getitem__)
        start = [*(f"{v} = {codes[v]}" for v in outside), "flagged = 0"]
        pieces.append([*start, *loop.around(lines), "return flagged"])
    if len(pieces) < 2:
        return function(name, parameters, pieces[0] if pieces else ["return 0"])
    more = {**parameters, "scratch": "floats"}
    calls = [f"flagged += _{name}_{k}({', '.join(more)})" for k in range(len(pieces))]
    start = [f"flagged, scratch = 0, empty({next(scratch.unused)} * {loop.width})"]
    parts = (function(f"_{name}_{k}", more, lines) for k, lines in enumerate(pieces))
    return "".join([function(name, parameters, [*start, *calls, "return flagged"]), *parts])


def _needed(lines: Iterable[str], codes: Mapping[str, str]) -> set[str]:
    """The names that `lines` use, directly or through others."""
    found: set[str] = set()
    pending = list(lines)
    while pending:
        new = set(_NAME.findall(pending.pop())) - found
        found |= new
        pending += [codes[v] for v in new]
    return found


def _is_condition(code: str) -> bool:
    match ast.parse(code, mode="eval").body:
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(ast.Not()):
            return True
    return code.startswith("bool(")


class _Scratch:
    """Rows of `width` floats. One is used again once its value is no longer needed."""

    def __init__(self, width: int | str) -> None:
        self.width, self.unused = width, count()
        self._rows: dict[str, int] = {}
        self._free: list[int] = []

    def place(self, name: str) -> str:
        if name not in self._rows:
            self._rows[name] = self._free.pop() if self._free else next(self.unused)
        return f"scratch[i + {self.width} * {self._rows[name]}]"

    def read(self, name: str, code: str) -> str:
        """What gives `name` its value again, from its row if it has one. `code` first made it."""
        if name not in self._rows:
            return code
        return f"bool({self.place(name)})" if _is_condition(code) else self.place(name)

    def release(self, names: Iterable[str]) -> None:
        self._free += sorted(self._rows.pop(name) for name in names if name in self._rows)
