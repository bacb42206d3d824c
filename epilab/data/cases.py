"""From a published case file to a series of counts in time order."""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from epilab import arguments
from epilab.data.numbers import is_number, read_numbers, value
from epilab.data.tables import Row, Table, as_text, label, read_table
from epilab.data.times import DAY, MONTH, WEEK, YEAR, fold, kind, plain, read_times, usual_kind
from epilab.errors import EpilabError, shown, suggestion, warn

_MAX_TIMES = 100_000
_TOTAL = re.compile(r"\b((sub)?tota+l\w*|sum|summe|suma|(ins)?gesamt\w*|^all|mean|average)\b")
_NOTE = re.compile(r"#(?![a-z/0]+[!?]|n/a)|//|©|(source|quelle|fuente|not[ae]s?|copyright)\b")


def read_cases(
    path: str | os.PathLike[str],
    *,
    count: str,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """Read one column of counts from a CSV, TSV or xlsx file.

    The result is a Series of floats in time order, indexed by dates or by plain numbers, with NaN
    for blanks. Titles, comments, totals and notes are passed over. Names are matched whatever their
    letter case and spacing. Where the file can be read in two ways, the error names the argument
    that chooses. A file may have 200 MB and 2,000,000 rows, of which 100,000 may be selected.

    Parameters
    ----------
    path
        The file.
    count
        The name of the column of counts.
    time
        The name of the column of times, or names such as ``("year", "week")`` or
        ``("year", "month", "day")``. A week or a month is dated by its first day.
    where
        The rows to keep, such as ``{"region": "North"}``.
    dayfirst
        Whether 01/02/2024 is the first of February.
    date_format
        A :meth:`~datetime.datetime.strptime` format, for dates in an unusual spelling.
    decimal
        The decimal mark, ``"."`` or ``","``. The other one then marks thousands.
    encoding
        The code page of a text file, such as ``"cp1250"``.
    sheet
        The name of a workbook's sheet.
    """
    if not isinstance(path, str | os.PathLike) or re.search(r"^\w+://|[\n\0]", str(path)):
        raise EpilabError(f'path must name a saved file, such as "cases.csv", not {shown(path)}.')
    dayfirst = None if dayfirst is None else arguments.flag(dayfirst, "dayfirst")
    if decimal is not None and not (isinstance(decimal, str) and decimal in (".", ",")):
        raise EpilabError(f'decimal must be "." or ",", not {shown(decimal)}.')
    for what, option in {"date_format": date_format, "encoding": encoding, "sheet": sheet}.items():
        if option is not None:
            _name(option, what)
    names = [time] if isinstance(time, str) else [] if time is None else time
    names = [_name(name, "time") for name in arguments.sequence(names, "time", '["year", "week"]')]
    wanted = _wanted({} if where is None else where)
    words = [_name(count, "count"), *names, *wanted, *wanted.values()]

    table = read_table(Path(os.path.expanduser(path)), count, words, encoding, sheet)
    header, counts = table.header, _column(table.header, count)
    rows = _select(table, {_column(header, name): text for name, text in wanted.items()})
    columns = [_column(header, name) for name in names]
    columns = columns or _time_columns(header, rows[:200], counts, date_format)
    if counts in columns:
        raise EpilabError(f"{shown(count)} cannot be both the count and the time. Change one.")
    rows, times = _dated(table, rows, columns, counts, date_format)
    name = " ".join(header[column] for column in columns).lstrip("# ")
    index = read_times(times, name, dayfirst, date_format, decimal)
    _refuse_repeats(index, header, rows, [counts, *columns])
    others = (cell for _, cells in rows[:1000] for cell in cells)
    values = read_numbers([(line, cells[counts]) for line, cells in rows], decimal, others)
    series = pd.Series(values, index, name=header[counts]).sort_index()
    if series.isna().all():
        raise EpilabError(f"{shown(count)} is blank in every row read. Choose another column.")
    return series


def _name(name: object, what: str) -> str:
    if not isinstance(name, str) or not name.strip() or "\0" in name:
        raise EpilabError(f"{what} must be a name in quotes, not {shown(name)}.")
    return name


def _wanted(where: object) -> dict[str, str]:
    wanted = arguments.mapping(where, "where", '{"region": "North"}')
    for name, one in wanted.items():
        if not pd.api.types.is_scalar(one):
            raise EpilabError(
                f"where takes one value for {shown(name)}, not {shown(one)}. "
                "Read each on its own, and add the series."
            )
    return {_name(name, "Each key of where"): as_text(one) for name, one in wanted.items()}


def _column(header: list[str], name: str) -> int:
    found = [i for i, cell in enumerate(header) if cell == name]
    found = found or [i for i, c in enumerate(header) if label(c) == label(name)]
    if not found:
        hint = suggestion(name, filter(None, header))
        raise EpilabError(f"The file has no column {shown(name)}. {hint}")
    if len(found) > 1:
        raise EpilabError(f"{len(found)} columns are called {shown(name)}. Rename all but one.")
    return found[0]


def _select(table: Table, wanted: dict[int, str]) -> list[Row]:
    """The rows that `where` keeps."""
    keys = {column: _key(text) for column, text in wanted.items()}
    seen: dict[int, dict[str, Any]] = {column: {} for column in wanted}
    rows: list[Row] = []
    size, after_kept = 0, False
    for line, cells in table.rows:
        _refuse_swallowed_rows(table, line, cells)
        here = {column: "".join(cells[column : column + 1]) for column in wanted}
        for column, text in here.items():
            if text not in seen[column]:
                seen[column][text] = _key(text)
        wrong = [here[c] for c in wanted if seen[c][here[c]] != keys[c]]
        if wrong and not any(wrong) and after_kept and len(rows) == 1:
            warn(
                f"Line {line} was left out, as it is blank in a column named in where. If a "
                "label stands for the rows below it too, repeat it on each of them."
            )
        if after_kept := not wrong:
            rows.append((line, cells))
            size += max(len(cells), len(table.header))
        if len(rows) > _MAX_TIMES or size > 50 * _MAX_TIMES:
            raise EpilabError(
                f"Over {len(rows) - 1:,} rows are too many for one series. Keep one group with "
                f"where={{column: value}}. {suggestion('', filter(None, table.header))}"
            )
    for column, text in wanted.items():
        if keys[column] not in seen[column].values():
            hint = suggestion(text, (cell[:60] for cell in islice(seen[column], 5000) if cell))
            raise EpilabError(f"No row has {shown(text)} in {shown(table.header[column])}. {hint}")
    if not rows:
        cause = "No row matches all of where" if wanted else "There are no rows below the header"
        raise EpilabError(f"{cause}. Check the file.")
    return rows


def _key(text: str) -> str | float:
    """What `where` compares, so that 7 matches "07" and "7.0"."""
    return float(text) if re.fullmatch(r"\d{1,15}(\.0*)?", text) else fold(text)


def _refuse_swallowed_rows(table: Table, line: int, cells: list[str]) -> None:
    """A stray quotation mark turns the rows after it into one long cell."""
    inner = "".join(cells).split("\n")[1:] if table.separator else []
    if any(
        re.search(r"\d", s) and s.count(table.separator) >= len(table.header) - 1 for s in inner
    ):
        raise EpilabError(
            f"A quotation mark on line {line - len(inner)} is not closed on that line, and hides "
            "the rows after it. Remove it."
        )


def _time_columns(header: list[str], rows: list[Row], counts: int, form: str | None) -> list[int]:
    """The one column, or group of columns, that can hold the times."""
    kinds = {}
    for i in range(len(header)):
        cells = [row[i] for _, row in rows if i < len(row) and row[i]]
        if i != counts and 3 * sum(bool(kind(cell, form)) for cell in cells) >= len(cells):
            kinds[i] = usual_kind(cells, form)

    prefixes = "iso|epi|mmwr|report|melde|kalender"

    def named(words: str) -> list[int]:
        pattern = rf"(# ?)?([a-z]+[ _.]|{prefixes})?({words})s?([ _]?(\(.*|n[or]\b.*|num.*|of.*))?"
        return [
            i for i in kinds if kinds[i] == "number" and re.fullmatch(pattern, plain(header[i]))
        ]

    year, month, week, day = map(named, [YEAR, MONTH, WEEK, DAY])
    for options in (
        [[i] for i in kinds if kinds[i] == "date"],
        [[y, m, d] for y in year[:3] for m in month[:3] for d in day[:3]],
        [[i] for i in kinds if kinds[i] in ("week", "period")],
        [[y, part] for y in year[:3] for part in (week or month)[:3]],
        [[i] for i in named(f"{YEAR}|{MONTH}|{WEEK}|{DAY}|t|time|date|hour|zeit|datum")],
        [[i] for i in kinds if kinds[i] == "number" and (i, len(header)) == (0, 2)],
    ):
        if len(options) == 1:
            return options[0]
        if options:
            listed = " and ".join(shown(" ".join(header[i] for i in o)) for o in options[:5])
            raise EpilabError(f"{listed} could each be the time. Name one with time=.")
    raise EpilabError(
        "No column is plainly the time. Name it with time=, and give date_format= if its dates "
        f"are unusual. {suggestion('', (name[:60] for name in header if name))}"
    )


def _dated(
    table: Table, rows: list[Row], columns: list[int], counts: int, form: str | None
) -> tuple[list[Row], list[tuple[int, str]]]:
    """The rows of data and their times. A row with a count is never lost in silence."""
    width = len(table.header)
    data: list[Row] = []
    times, undated, total = [], [], 0.0
    for line, given in rows:
        cells = given + [""] * (width - len(given))
        parts = [cells[i] for i in columns if cells[i]]
        if len(columns) > 1:  # a year written 2020.0 is 2020
            parts = [f"{v:g}" if (v := value(part, ".")) else part for part in parts]
        text, number = "-".join(parts), cells[counts]
        above = data[-1][1] if data else []
        labels = [text] if text else [cell for cell in cells if cell not in above]
        if kind(text, form) and len(parts) == len(columns):
            spaced = table.separator.startswith(" ") and 1 < len(given) < width
            if table.separator and (any(cells[width:]) or spaced):
                raise EpilabError(
                    f"Line {line} has {len(given)} cells under {width} column names. Put quotes "
                    "round any cell that holds the separator, and write NA in an empty one."
                )
            data.append((line, cells))
            times.append((line, text))
            total += value(re.sub("[.,](?=[0-9]{3})", "", number), ".") or 0
        elif _NOTE.match(plain(cells[0])) or any(_TOTAL.search(plain(cell)) for cell in labels):
            continue
        elif re.match(r"\d\S*\d$", text) or (is_number(number) and re.search(r"\d", text)):
            raise EpilabError(
                f"Line {line} has {shown(text)} where a time should be. Correct it, name another "
                'column with time=, or spell out the form, as in date_format="%d/%m/%Y".'
            )
        elif is_number(number) and total not in (value(number, "."), value(number, ",")):
            undated.append(line)
    if not data:
        raise EpilabError(
            f"{shown(table.header[columns[0]])} holds no dates or numbers. Name another column "
            'with time=, or spell out the form, as in date_format="%d/%m/%Y".'
        )
    if undated:
        warn(
            f"Rows with a count but no time were left out: {len(undated)}, the first on line "
            f"{undated[0]}. Give them a time to keep them."
        )
    return data, times


def _refuse_repeats(index: pd.Index, header: list[str], rows: list[Row], used: list[int]) -> None:
    if index.is_unique:
        return
    repeated = index[index.duplicated()][0]
    group = [row for row, same in zip(rows, index == repeated, strict=True) if same]
    first = group[0][1]
    sizes = {i: len({cells[i] for _, cells in group}) for i in range(len(header)) if i not in used}
    differing = [i for i, size in sizes.items() if size > 1 and header[i]]
    # A label is text, or else a code with fewer values in the whole file than a count has.
    differing.sort(
        key=lambda i: (is_number(first[i]) or not first[i], len({r[i] for _, r in rows}))
    )
    remedy = "No other column tells them apart: remove or merge the repeats in the file."
    if differing:
        name, example = shown(header[differing[0]]), shown(first[differing[0]])
        remedy = f"They differ in {name}: keep one series, as in where={{{name}: {example}}}."
    raise EpilabError(
        f"The time {as_text(repeated)} is repeated, on lines {group[0][0]} and {group[1][0]}. "
        + remedy
    )
