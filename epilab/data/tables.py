"""From a file's bytes to a header and the rows of text below it."""

import codecs
import contextlib
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from epilab.data.numbers import is_number
from epilab.data.times import fold
from epilab.errors import EpilabError, shown, suggestion

MAX_BYTES = 200_000_000
MAX_ROWS = 2_000_000
MAX_LINE = 100_000
_SAMPLE = 300  # the header is sought among this many rows
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949"]
_ALIGNED = "  "
_SEPARATORS = ["\t", ";", ",", "|", _ALIGNED, " "]
_TOO_LARGE = "Save the rows and columns that you need as a smaller CSV file."

Row = tuple[int, list[str]]  # the line number and the cells


def _stray(error: Any) -> tuple[str, int]:
    """A letter pasted into a UTF-8 file from Windows. Losing it would hide its row from where."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("epilab.stray", _stray)


class Table(NamedTuple):
    header: list[str]
    rows: Iterator[Row]
    separator: str  # empty for a workbook


def read_table(
    path: Path, count: str, words: list[str], encoding: str | None, sheet: str | None
) -> Table:
    """The table that has the column `count`. Its text should hold `words`, once decoded."""
    raw = _contents(path)
    if raw.startswith(b"PK\x03\x04"):
        layouts = _sheets(raw, sheet)
    elif sheet is not None:
        raise EpilabError(f"{shown(path.name)} is not a workbook, so leave out sheet=.")
    else:
        _limit_rows(max(raw.count(b"\n"), raw.count(b"\r")))
        codec = encoding or _encoding(raw, words)
        layouts = {separator: _split(raw, codec, separator) for separator in _SEPARATORS}
    samples = {key: list(islice(rows, _SAMPLE)) for key, rows in layouts.items()}
    found = {key: hit for key in samples if (hit := _header(samples[key], count))}
    if not found:
        rows = [cells for key in samples if key != " " for _, cells in samples[key][:30]]
        names = max(rows, key=lambda r: sum(bool(c) and not c[0].isdigit() for c in r), default=[])
        if not names:
            raise EpilabError(f"{shown(path.name)} is empty. Check that it was saved whole.")
        raise EpilabError(
            f"{shown(path.name)} has no column {shown(count)} beside a column of times. "
            + suggestion(count, (name[:60] for name in names if name))
            + ("" if count.isascii() else " If those letters look wrong, pass encoding=.")
        )
    workbook = list(layouts) != _SEPARATORS
    if workbook and len(found) > 1:
        raise EpilabError(
            f"The sheets {', '.join(map(shown, found))} each have a column {shown(count)}. "
            f"Choose one, as in sheet={shown(next(iter(found)))}."
        )
    key = max(found, key=lambda key: (found[key][1] > 0, bool(key.strip(" ")), found[key][1]))
    (_, header), *below = samples[key][found[key][0] :]
    header = header[header[0] == "#" and not key.strip(" ") :]  # a comment mark, not a column
    return Table(header, chain(below, layouts[key]), "" if workbook else key)


def _contents(path: Path) -> bytes:
    try:
        if not path.is_file():
            beside = path if path.is_dir() else path.parent
            files = [p.name for p in islice(beside.glob("[!.]*.*"), 1000)]
            raise EpilabError(
                f"There is no file {shown(str(path))}. {suggestion(path.name, files)}"
            )
        if path.stat().st_size > MAX_BYTES:
            raise EpilabError(f"The file is over the limit of {MAX_BYTES:,} bytes. {_TOO_LARGE}")
        raw = path.read_bytes()
    except OSError as error:
        raise EpilabError(f"{shown(str(path))} cannot be opened: {error.strerror}.") from None
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"<!DOCTYPE", b"<!doctype")):
        raise EpilabError(
            f"{shown(path.name)} is an old or locked workbook, an archive, a PDF or a web page. "
            "Save its table as CSV or xlsx."
        )
    return raw


def _encoding(raw: bytes, words: list[str]) -> str:
    """Digits are the same in every code page, so the right one is any that spells `words`."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if even + odd > len(raw[:2000]) / 5 and min(even, odd) < max(even, odd) / 5:
        return "utf-16-le" if odd > even else "utf-16-be"
    with contextlib.suppress(UnicodeError):
        raw.decode("utf-8")
        return "utf-8"
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in io.BytesIO(raw) if not line.isascii())
    sample = b"".join(islice(lines, 5000))[:1_000_000]
    guesses = [page for match in from_bytes(sample) for page in match.could_be_from_charset]
    pages = [page for page in ["cp1252", *guesses, *_CODE_PAGES] if not page.startswith("utf")]
    pages.append("utf-8")  # with a stray byte
    wanted = [fold(word) for word in words if not word.isascii()]
    texts = ((page, fold(sample.decode(page, "epilab.stray"))) for page in pages)
    return next((page for page, text in texts if all(w in text for w in wanted)), "cp1252")


def _split(raw: bytes, codec: str, separator: str) -> Iterator[Row]:
    lines = _lines(raw, codec)
    if separator == _ALIGNED:
        yield from _filled((n, re.split(r"\s{2,}", s.strip())) for n, s in enumerate(lines, 1))
        return
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        yield from _filled((reader.line_num, cells) for cells in reader)
    except csv.Error:
        raise EpilabError(
            f"A quotation mark before line {reader.line_num} is never closed. Remove it."
        ) from None


def _lines(raw: bytes, codec: str) -> Iterator[str]:
    try:
        text = io.TextIOWrapper(io.BytesIO(raw), codec, errors="epilab.stray")
        while line := text.readline(MAX_LINE + 1):
            if len(line) > MAX_LINE:
                raise EpilabError(f"A line is over {MAX_LINE:,} characters long. {_TOO_LARGE}")
            yield line.strip("\ufeff\x1a\0")
    except (LookupError, UnicodeError):
        raise EpilabError(
            f"The file cannot be read with encoding={shown(codec)}. "
            'Leave it out, or try one such as "cp1250".'
        ) from None


def _limit_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise EpilabError(f"The file is over the limit of {MAX_ROWS:,} rows. {_TOO_LARGE}")


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for line, cells in rows:
        _limit_rows(line)
        if any(cells := [cell.strip() for cell in cells]):
            yield line, cells


@contextlib.contextmanager
def _opening_workbook() -> Iterator[None]:
    try:
        yield
    except EpilabError:
        raise
    except Exception as error:  # a damaged workbook can make openpyxl raise almost anything
        raise EpilabError(
            "The file is an archive or a damaged workbook. Unpack it, or save it again as xlsx."
        ) from error


def _sheets(raw: bytes, sheet: str | None) -> dict[str, Iterator[Row]]:
    import openpyxl

    with _opening_workbook(), warnings.catch_warnings(action="ignore"):  # about styles, not values
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MAX_BYTES:
            raise EpilabError(f"The workbook unpacks to over {MAX_BYTES:,} bytes. {_TOO_LARGE}")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    pages = [page for page in book.worksheets if sheet is None or fold(page.title) == fold(sheet)]
    if not pages:
        raise EpilabError(f"There is no sheet {shown(sheet)}. {suggestion(sheet, book.sheetnames)}")
    return {page.title: _filled(_cells(page)) for page in pages}


def _cells(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record too small a range, which would lose rows
    size = 0
    with _opening_workbook():
        for line, row in enumerate(page.iter_rows(values_only=True), 1):
            if (size := size + len(row)) > MAX_BYTES // 10:
                raise EpilabError(f"The sheet has over {MAX_BYTES // 10:,} cells. {_TOO_LARGE}")
            yield line, [as_text(cell) for cell in row]


def as_text(cell: object) -> str:
    """A typed value as a file would spell it, with no room for doubt about the decimal mark."""
    text = "" if cell is None else str(cell).removesuffix(" 00:00:00")
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." else text


def label(name: str) -> str:
    """A column's name as it is compared, so that "# In Bed" matches "in_bed"."""
    return re.sub("[ _]", "", fold(name)).lstrip("#") or name


def _header(sample: list[Row], count: str) -> tuple[int, int] | None:
    """The header's place in the sample, and how many numbers stand below `count`.

    A title such as "Cases, by day" names the column too, but the true header soon follows it.
    """
    best, column, numbers = None, 0, 0
    for place, (_, cells) in enumerate(sample):
        names = [label(cell) for cell in cells] if numbers < 3 else []
        if label(count) in names and sum(map(bool, cells)) + (not cells[0]) > 1:
            if best is None or not (numbers and cells == sample[best][1]):
                best, column, numbers = place, names.index(label(count)), 0
        elif best is not None and column < len(cells):
            numbers += is_number(cells[column])
    return None if best is None else (best, numbers)
