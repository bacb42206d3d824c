"""Dates, weeks and plain numbers. A whole column is read one way, or refused."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
import pandas as pd

from epilab.data.numbers import Column, is_number, read_numbers
from epilab.errors import EpilabError, shown

T = TypeVar("T")

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
YEAR = r"year|yr|jahr|annee|ann?o|jaar"
MONTH = r"month|monat|mois|mese?|maand"
WEEK = r"week|wk|woche|kw|semaine|semana|settimana"
DAY = r"day|tag|jour|dia|giorno|dag"
_MONTHS = [
    *["jan|ene|gen", "fe[bv]", "ma[ae]?r|mr[tz]", "a[bpv]r", "ma[giy]|mei", "jun|juin|giu"],
    *["jul|juil|lug", "aug|aou|ago", "se[pt]", "o[cktu]t", "nov", "de[cz]|dic"],
]
_FILLER = re.compile(r"\b((mon|tue|wed|thu|fri|sat|sun)[a-z]*|of|de)\b|(?<=\d)(st|nd|rd|th|er)\b")
_CLOCK = re.compile(
    r"[t ](\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|gmt)? ?(?:[-+]\d\d:?\d*)?$"
)
_YEAR = r"(?P<year>(?:1[6-9]|20)\d\d)"
_SHAPES = [
    ("week", rf"{_YEAR}[-/_, ]*(?:{WEEK}|c?w|s)[-. ]*(?P<part>\d\d?)(?:-(?P<day>[1-7]))?"),
    ("week", rf"(?:{WEEK}|c?w)[-. ]*(?P<part>\d\d?)[-/, ]+{_YEAR}"),
    ("date", rf"{_YEAR}(0[1-9]|1[0-2])([0-3]\d)"),
    ("date", r"(\d{1,4}|[a-z]{3,10})[-/., ]+(\d\d?|[a-z]{3,10})[-/., ]+(\d{1,4})\.?"),
    ("date", r"(\d\d?)([a-z]{3})(\d{4})"),
    ("period", rf"{_YEAR}(?:[-/_ m]|(?=\d\d))(?P<part>[0-4]?\d|5[0-3])"),
    ("period", rf"(?P<part>\d\d?|[a-z]{{3,10}})[-/, ]+{_YEAR}"),
    ("period", rf"{_YEAR}[-/ ](?P<part>[a-z]{{3,10}})"),
    ("number", rf"(?:{WEEK}|{DAY}|[wd]) ?(\d+)"),
]


def fold(text: str) -> str:
    """A name without its letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", re.sub("[\0\ufeff\u200b]", "", text))
    return " ".join(text.casefold().split())


def plain(text: str) -> str:
    """Short text folded to unaccented ASCII, for matching against the words above."""
    text = re.sub("[‐-―年月]", "-", fold(text[:100])).strip("'*†日 ")
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


def kind(text: str, date_format: str | None) -> str | None:
    """What a cell looks like: a date, a week, a period (week or month), a number, or no time."""
    if date_format:
        return "date" if _attempt(partial(_formatted, date_format), text) else None
    return _shape(text)[0] or ("number" if is_number(text) else None)


def usual_kind(texts: Iterable[str], date_format: str | None) -> str | None:
    """The commonest kind of time in a column."""
    kinds = Counter(filter(None, (kind(text, date_format) for text in texts)))
    return max(kinds, key=kinds.__getitem__, default=None)


def read_times(
    cells: Column, name: str, dayfirst: bool | None, date_format: str | None, decimal: str | None
) -> pd.Index:
    """The index that a column of times spells."""
    usual, word = usual_kind((text for _, text in cells[:200]), date_format), plain(name)
    if usual == "number":
        return _numbers(cells, name, decimal)
    ways: dict[str, Callable[[str], datetime]]
    if date_format:
        ways = {"formatted": partial(_formatted, date_format)}
    elif usual == "date":
        orders = {None: ["dmy", "mdy", "ymd"], True: ["dmy"], False: ["mdy"]}[dayfirst]
        ways = {order: partial(_date, order) for order in orders}
    else:
        ways = {"iso": partial(_week, False), "mmwr": partial(_week, True), "month": _month}
        if "mmwr" in word:
            del ways["iso"]
        if usual == "week" or re.search(WEEK, word):
            del ways["month"]
        elif re.search(MONTH, word):
            ways = {"month": _month}
    readings: dict[str, list[datetime]] = {way: [] for way in ways}
    for line, text in cells:
        for way in list(readings):
            if date := _attempt(ways[way], text):
                readings[way].append(date)
            else:
                del readings[way]
        if not readings.keys() - {"ymd"}:  # alone, that order would read 31/02/20 as 2031
            raise EpilabError(
                f"Line {line} has {shown(text)}, which is not a date "
                + ("in the order of the other lines" if dayfirst is None else f"with {dayfirst=}")
                + '. Correct it, or spell out the form, as in date_format="%d/%m/%Y".'
            )
    return pd.DatetimeIndex(np.array(_settle(readings, cells), "datetime64[us]"), name=name)


def _settle(readings: dict[str, list[datetime]], cells: Column) -> list[datetime]:
    """The one reading that the column allows."""
    span = {way: max(dates) - min(dates) for way, dates in readings.items()}
    if "iso" in readings:
        readings.pop("mmwr", None)
    if "ymd" in readings and span["ymd"] > min(span.values()):
        del readings["ymd"]  # 13/03/20 and 14/03/20 are a day apart, not a year
    if len({date.year for date in readings.get("month", [])}) > 1:
        return readings["month"]  # weeks would have passed 12 on the way to a new year
    first, *others = readings.values()
    for other in others:
        for (line, text), one, two in zip(cells, first, other, strict=True):
            if one == two:
                continue
            remedy = "dayfirst=True if the day comes first, or dayfirst=False if the month does"
            if "month" in readings:
                form = re.sub(r"\d\d?", "%m", re.sub(r"\d{4}", "%Y", text, count=1))
                remedy = f'date_format="{form}" for months, or put "week" in the column\'s name'
            elif "ymd" in readings:
                remedy += ', or the like of date_format="%y/%m/%d" if the year does'
            raise EpilabError(
                f"{shown(text)} on line {line} could be {one.day} {one:%B %Y} or "
                f"{two.day} {two:%B %Y}, and no other line settles it. Pass {remedy}."
            )
    return first


def _numbers(cells: Column, name: str, decimal: str | None) -> pd.Index:
    bare = [(line, re.sub(r"^[^\W\d]+ ?(?=\d)", "", text)) for line, text in cells]
    times = np.array(read_numbers(bare, decimal, ()))
    if re.search("date|datum|fecha", plain(name)) and 10_000 < times.min() <= times.max() < 80_000:
        return pd.to_datetime(times, unit="D", origin="1899-12-30").as_unit("us").rename(name)
    if re.search(WEEK, plain(name)) and times.max() <= 53 and (abs(np.diff(times)) > 50).any():
        raise EpilabError(
            f"The weeks in {shown(name)} start again at the new year. Name a column of years too, "
            'as in time=("year", "week").'
        )
    whole = (abs(times) < 2**53).all() and (times % 1 == 0).all()
    return pd.Index(times.astype(np.int64) if whole else times, name=name)


@lru_cache(maxsize=4096)
def _shape(text: str) -> tuple[str | None, re.Match[str] | None]:
    text = _FILLER.sub("", _CLOCK.sub("", plain(text))).strip("., ()")
    for name, pattern in _SHAPES:
        if match := re.fullmatch(pattern, text, re.ASCII):
            words = [part for part in match.groups("") if part.isalpha()]
            if all(_attempt(_part, word) for word in words):
                return name, match
    return None, None


def _fields(text: str, *kinds: str) -> re.Match[str]:
    name, match = _shape(text)
    if match is None or name not in kinds:
        raise ValueError(text)
    return match


def _attempt(read: Callable[[str], T], text: str) -> T | None:
    try:
        return read(text)
    except (ValueError, OverflowError, re.error):
        return None


def _part(text: str) -> int:
    """The number that digits or a month's name stand for."""
    return next((n for n, name in enumerate(_MONTHS, 1) if re.match(name, text)), 0) or int(text)


def _formatted(date_format: str, text: str) -> datetime:
    return datetime.strptime(text, date_format).replace(tzinfo=None)


def _date(order: str, text: str) -> datetime:
    a, b, c = parts = _fields(text, "date").groups()
    if a.isalpha() or b.isalpha() or len(a) == 4 or (order == "ymd" and len(c) == 4):
        order = "mdy" if a.isalpha() else "ymd" if len(a) == 4 else "dmy" if b.isalpha() else ""
    year, month, day = (_part(parts[order.index(letter)]) for letter in "ymd")
    if (digits := len(parts[order.index("y")])) not in (2, 4):
        raise ValueError(text)
    date = datetime(year if digits == 4 else 1950 + (year - 50) % 100, month, day)
    if clock := _CLOCK.search(plain(text)):
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        hour = hour % 12 + 12 * (clock[4] == "pm") if clock[4] else hour
        return date.replace(hour=hour, minute=minute, second=second)
    return date


def _week(sunday: bool, text: str) -> datetime:
    """A week's first day. Week 1 holds 4 January, whether weeks start on Monday or on Sunday."""
    fields = _fields(text, "week", "period").groupdict()
    anchor = datetime(int(fields["year"]), 1, 4)
    start = anchor + timedelta(7 * (int(fields["part"]) - 1) - (anchor.weekday() + sunday) % 7)
    if (start + timedelta(3)).year != anchor.year:
        raise ValueError(text)
    return start + timedelta(int(fields.get("day") or 1) - 1)


def _month(text: str) -> datetime:
    fields = _fields(text, "period")
    return datetime(int(fields["year"]), _part(fields["part"]), 1)
