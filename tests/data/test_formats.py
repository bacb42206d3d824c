"""Unusual spellings of times: each is read, or refused with a `date_format` that reads it."""

import json
import re

import pandas as pd
import pytest

import epilab as el

WEEKS = pd.date_range("2020-12-14", periods=6, freq="7D")  # through a week 53
SPRING = pd.date_range("2021-02-08", periods=3, freq="7D")  # whose numbers could be months'
MONTHS = pd.date_range("2020-11-01", periods=4, freq="MS")
DAYS = pd.date_range("2021-02-26", periods=5)


def written(time, form):
    """Code by code, since on Windows strftime refuses letters outside the code page."""
    return re.sub("%.", lambda code: time.strftime(code[0]), form)


def down(cells):
    return "when;cases\n" + "".join(f"{cell};{n * n}\n" for n, cell in enumerate(cells, 1))


def across(cells):
    counts = ";".join(str(n * n) for n in range(1, len(cells) + 1))
    return f"area;{';'.join(cells)}\nNorth;{counts}\nSouth;{counts}\n"


def line_list(cells):
    return "sex;when\n" + "".join(f"F;{cell}\n" * n * n for n, cell in enumerate(cells, 1))


def offered(read, text, **options):
    """The formats in a refusal, as a student would copy them."""
    with pytest.raises(el.EpilabError) as refusal:
        read(text, **options)
    return [json.loads(form) for form in re.findall(r'date_format=(".*?") if', str(refusal.value))]


def assert_counts_at(series, times):
    assert series.to_dict() == {time: n * n for n, time in enumerate(times, 1)}


@pytest.mark.parametrize(
    ("form", "times"),
    [
        ("Year %G Week %V", WEEKS),
        ("Jahr %G KW %V", SPRING),
        ("Week %V of year %G", SPRING),
        ("Année %G, semaine %V", SPRING),
        ("%Y年%m月%d日", DAYS),
        ("%Y년 %m월 %d일", DAYS),
        ("%Y年%m月%d日(月)", DAYS),
        ("%Y年%m月", MONTHS),
    ],
)
def test_a_time_with_words_for_its_parts_is_read(read, form, times):
    assert_counts_at(read(down([written(time, form) for time in times])), times)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        (down, {}),
        (down, {"time": "when"}),
        (down, {"date_format": "%d/%m/%Y"}),
        (across, {"count": "North"}),
        (across, {"count": "South"}),
        (line_list, {"count": None}),
    ],
)
@pytest.mark.parametrize(
    ("form", "times"),
    [
        ("Rok %G tydzień %V", WEEKS),
        ("vecka %V år %G", SPRING),
        ("%G年第%V週", WEEKS),
        ("SE%G%V (%%)", SPRING),
        ("Rok %Y miesiąc %m", MONTHS),
        ("Year %Y month %m", MONTHS[2:]),
        ("den %d. %m. roku %Y", DAYS),
        ("as at %a %b %d, %Y", DAYS),
    ],
)
def test_the_first_format_offered_reads_the_file(read, form, times, layout, options):
    text = layout([written(time, form) for time in times])
    first = offered(read, text, **options)[0]
    assert_counts_at(read(text, **options | {"date_format": first}), times)


def test_both_readings_are_offered_where_the_cells_allow_both(read):
    text = down(["2021 kk 06", "2021 kk 07"])
    starts = [read(text, date_format=form).index[0] for form in offered(read, text)]
    assert starts == [pd.Timestamp("2021-02-08"), pd.Timestamp("2021-06-01")]


def test_a_format_is_offered_for_weeks_with_no_year(read):
    text = down([f"第{time:%V}週" for time in WEEKS])
    assert_counts_at(read(text, year=2020, date_format=offered(read, text, year=2020)[0]), WEEKS)


def test_no_format_is_offered_where_none_would_work(read):
    for last in ["2020-03-0x", "2020-02-31", "17"]:
        assert offered(read, down(["2020-03-01", "2020-03-02", last])) == []


def test_a_format_with_weeks_follows_the_calendar_asked_for(read):
    text, form = down(["2014 uke 52", "2014 uke 53", "2015 uke 1"]), "%Y uke %V"
    with pytest.raises(el.EpilabError, match='Line 3.*weeks="mmwr"'):
        read(text, date_format=form)
    series = read(text, date_format=form, weeks="mmwr")
    assert_counts_at(series, pd.date_range("2014-12-21", periods=3, freq="7D"))
    assert series.attrs["period"] == "week from Sunday"


@pytest.mark.parametrize("form", ["{}月{}日", "{:02}月{:02}日", "{}월 {}일", "{}月{}日（月）"])
def test_an_east_asian_date_takes_the_year_given(read, form):
    times = pd.date_range("2021-03-01", periods=2)  # never 3 January and 3 February
    text = down([form.format(time.month, time.day) for time in times])
    assert_counts_at(read(text, year=2021), times)
    with pytest.raises(el.EpilabError, match="have no year"):
        read(text)


@pytest.mark.parametrize(
    "cells", [["1/2", "2/2"], ["30 Jan", "31 Feb"], ["13/1", "1/14"], ["Week 1", "Week 54"]]
)
def test_a_refusal_quotes_no_year_of_its_own(read, cells):
    with pytest.raises(el.EpilabError, match=f'"({"|".join(cells)})"') as refusal:
        read(down(cells), year=1999)
    assert "20" not in str(refusal.value)


def test_a_day_that_its_year_lacks_is_quoted_as_written(read):
    with pytest.raises(el.EpilabError, match='"2月29日", which is not a date in 2021'):
        read(down(["2月28日", "2月29日"]), year=2021)
