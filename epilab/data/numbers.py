"""Numbers as agencies and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

from epilab.errors import EpilabError, shown, warn

Column = list[tuple[int, str]]  # each cell's line number and text

_MISSING = re.compile(r"[-–—.…:?*]*|#?n[./]?[adv]\.?|nan|<na>|null|none|missing|unknown", re.I)
_SUPPRESSED = re.compile(r"(<=?|≤) ?\d+")
_SPELLINGS = {
    point: re.compile(
        rf"[-+]?(?=[{point}]?\d)(\d*|[1-9]\d{{0,2}}([ '{group}]\d\d)*([ '{group}]\d{{3}})+)"
        rf"([{point}]\d*)?(e[-+]?\d+)?",
        re.I | re.ASCII,
    )
    for point, group in [(".", ","), (",", ".")]
}
_PLAIN = str.maketrans("−–’\u00a0\u202f\u2009０１２３４５６７８９．，", "--'   0123456789.,")


def value(text: str, decimal: str) -> float | None:
    """The number in a cell under one decimal mark, or None. A footnote mark may follow it."""
    text = text.translate(_PLAIN).lstrip("'").rstrip("*†‡ ")
    if len(text) > 50 or not _SPELLINGS[decimal].fullmatch(text):
        return None
    result = float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    return result if math.isfinite(result) else None


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return value(text, ".") is not None or value(text, ",") is not None


def read_numbers(cells: Column, decimal: str | None, others: Iterable[str]) -> list[float]:
    """A column's numbers, NaN where missing. `others` are cells that may show the decimal mark."""
    hidden = [(line, text) for line, text in cells if _SUPPRESSED.fullmatch(text)]
    given = [c for c in cells if not (_MISSING.fullmatch(c[1]) or _SUPPRESSED.fullmatch(c[1]))]
    marks = [decimal] if decimal else [".", ","]
    for line, text in given:
        fitting = [mark for mark in marks if value(text, mark) is not None]
        if not fitting:
            under = f' when the decimal mark is "{marks[0]}"' if is_number(text) else ""
            raise EpilabError(
                f"Line {line} has {shown(text)}, which is not a number{under}. "
                "Correct that cell, or empty it if the value is missing."
            )
        marks = fitting
    doubtful = [c for c in given if value(c[1], marks[0]) != value(c[1], marks[-1])]
    mark = _decimal_mark(given, doubtful, others) if doubtful else marks[0]
    if hidden:
        warn(
            f"{len(hidden)} of the counts are only bounds, such as {shown(hidden[0][1])} on line "
            f"{hidden[0][0]}, and were read as missing. Replace them in the file to use them."
        )
    return [math.nan if (v := value(text, mark)) is None else v for _, text in cells]


def _decimal_mark(cells: Column, doubtful: Column, others: Iterable[str]) -> str:
    """Settle a column in which every mark is followed by exactly three digits."""
    line, text = doubtful[0]
    used, unused = (".", ",") if "." in text else (",", ".")
    hundreds = any(re.fullmatch(r"\d{3}", cell) for _, cell in cells)
    if hundreds and any(re.match(r"\d[.,]", cell) for _, cell in doubtful):
        return unused  # counts that pass from 980 to 1.234 have crossed a thousand
    seen = {tuple(m for m in ".," if value(cell, m) is not None) for cell in others}
    if len(proven := seen & {(".",), (",",)}) == 1:
        return proven.pop()[0]
    raise EpilabError(
        f"{shown(text)} on line {line} could be {value(text, unused):g} or {value(text, used):g}. "
        f'Pass decimal="{unused}" for the first, or decimal="{used}" for the second.'
    )
