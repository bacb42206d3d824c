"""From a file to the right fit: what a row's date means, the share reported, and the checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import epilab as el

SIR = el.Model(
    ["S -> I : beta*S*I/1e5", "I -> R : gamma*I"],
    parameters={"beta": 0.4, "gamma": 0.2},
    initial={"S": 99_990, "I": 10, "R": 0},
)
# Cases arrive at the rate a*t, so a period from u to v has a (v² - u²)/2: a shift in time shows.
RAMP = el.Model(["-> X : a*t"], parameters={"a": 1, "rho": 0.5}, initial={"X": 0})
STEADY = el.Model(["-> X : a"], parameters={"a": 20, "rho": 0.3}, initial={"X": 0})
MONDAYS = pd.date_range("2021-01-04", periods=16, freq="7D")
COUNTS = pd.Series([4, 19, 7, 2, 11, 30, 5, 9], index=range(1, 9))


def new_cases(model, edges):
    return -np.diff(el.solve(model, edges[-1], save=edges)["S"].values)


def ramp(edges):
    return np.diff(np.square(edges))  # for a = 2


def slope(series, **options):
    return el.fit(RAMP, series, observe="-> X", estimate="a", **options).parameters["a"]


def steady(series, **options):
    return el.fit(STEADY, series, **{"observe": "-> X", "estimate": "a", "start": 0, **options})


@pytest.fixture
def read(tmp_path):
    def read(values, unit="week"):
        rows = "".join(f"2021,{i},{value:.6f}\n" for i, value in enumerate(values, 1))
        (tmp_path / "cases.csv").write_text(f"year,{unit},cases\n{rows}")
        return el.read_cases(tmp_path / "cases.csv", count="cases")

    return read


@pytest.fixture
def weekly(read):
    return read(ramp(7 * np.arange(9)))


@pytest.mark.slow
def test_weekly_cases_from_a_file_give_the_true_rates(read):
    cases = read(new_cases(SIR, 7 * np.arange(17)))
    result = el.fit(SIR, cases, observe="S -> I", estimate="beta gamma", start="2021-01-04")
    assert result.parameters == pytest.approx({"beta": 0.4, "gamma": 0.2}, rel=1e-5)
    assert result.dated == "start" and "16 values dated by the start" in repr(result)
    predicted = pickle.loads(pickle.dumps(result)).predict()["mean"]
    assert list(predicted.index) == list(MONDAYS) == list(result.series.index)
    assert predicted.values == pytest.approx(cases.values, rel=1e-4)
    ax = el.plot.fit(result, ax=Figure().add_subplot())
    assert "start" in ax.get_xlabel() and "S → I" in ax.get_ylabel()


def test_each_month_has_its_own_length(read):
    assert slope(read(ramp([0, 31, 59, 90, 120]), "month")) == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.iloc[2:6],
        lambda s: s["2021-01-15":],
        lambda s: s / 2 + s / 2,
        lambda s: pd.concat([s, s], axis=1).mean(axis=1),
        lambda s: pd.DataFrame({"north": s / 4, "south": 3 * s / 4}).sum(axis=1),
        lambda s: s.rolling(1).mean(),
        lambda s: s.cumsum().diff(),
        lambda s: s.reindex(MONDAYS),
        lambda s: pickle.loads(pickle.dumps(s)),
        lambda s: pd.Series(s.values, pd.period_range("2021-01-04", periods=8, freq="W")),
    ],
)
def test_the_meaning_of_a_date_travels_with_the_series(weekly, change):
    assert slope(change(weekly), start="2021-01-04") == pytest.approx(2)


@pytest.mark.slow
def test_dated_says_which_end_of_its_period_dates_a_row(weekly):
    values = weekly.to_numpy()
    assert slope(pd.Series(values, MONDAYS[:8]), dated="start") == pytest.approx(2)
    assert slope(pd.Series(values, 7 * np.arange(8)), dated="start") == pytest.approx(2)
    assert slope(pd.Series(values, MONDAYS[1:9]), start=MONDAYS[0]) == pytest.approx(2)
    assert slope(weekly, dated="end", start="2020-12-28") == pytest.approx(2)


def test_prevalence_ignores_dated(read):
    level = read(np.square(7 * np.arange(8)))
    result = el.fit(RAMP, level, observe="X", estimate="a", dated="start")
    assert result.parameters["a"] == pytest.approx(2) and "dated" not in repr(result)


def test_a_start_one_period_early_is_questioned_unless_dated_is_given(read):
    later = read(ramp(7 * np.arange(1, 9)))
    with pytest.warns(el.EpilabWarning, match="one week before"):
        assert slope(later, start="2020-12-28") == pytest.approx(2)
    assert slope(later, start="2020-12-28", dated="start") == pytest.approx(2)


@pytest.mark.slow
def test_dates_that_were_moved_or_never_clear_are_questioned(weekly):
    sundays = weekly.shift(6, freq="D")
    with pytest.warns(el.EpilabWarning, match="have been moved"):
        assert slope(sundays, start="2021-01-03") == pytest.approx(2)
    sundays.attrs["dated"] = "unknown"
    with pytest.warns(el.EpilabWarning, match="begins or ends its week"):
        slope(sundays, start="2021-01-03")
    assert slope(sundays, start="2021-01-03", dated="end") == pytest.approx(2)


def test_days_summed_into_months_are_questioned():
    days = pd.Series(ramp(np.arange(121)), pd.date_range("2021-01-01", periods=120))
    with pytest.warns(el.EpilabWarning, match="first of a month"):
        slope(months := days.resample("MS").sum())
    assert slope(months, dated="start") == pytest.approx(2)


def test_an_absent_week_is_named_and_does_not_bend_the_fit(weekly):
    with pytest.warns(el.EpilabWarning, match="no row at 2021-02-15"):
        assert slope(weekly.drop(MONDAYS[6])) == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "remedy", "mend"),
    [
        (MONDAYS[:9], 'asfreq("7D")', lambda s: s.asfreq("7D")),
        (
            pd.date_range("2021-03-25", periods=9, tz="Europe/Rome"),
            'asfreq("1D")',
            lambda s: s.asfreq("1D"),
        ),
        (pd.date_range("2021-01-31", periods=9, freq="ME"), '("ME")', lambda s: s.asfreq("ME")),
        (pd.Index(range(0, 63, 7)), "range(0, 57, 7)", lambda s: s.reindex(range(0, 57, 7))),
    ],
)
def test_the_remedy_for_a_gap_gives_the_right_fit(index, remedy, mend):
    since = index - index[0]
    edges = since / pd.Timedelta(days=1) if since.dtype.kind == "m" else since
    series = pd.Series([np.nan, *ramp(edges)], index).drop(index[7])
    with pytest.warns(el.EpilabWarning, match="gap") as caught:
        assert slope(series) < 1.9
    assert remedy in str(caught[0].message)
    assert slope(mend(series)) == pytest.approx(2)


def test_the_long_last_period_of_eyam_is_no_gap():
    assert steady(-el.data.eyam()["S"].diff(), likelihood="poisson").parameters["a"] == (
        pytest.approx(171 / 4)
    )


@pytest.mark.slow
@pytest.mark.parametrize("weeks", [7, 16])
def test_a_running_total_is_pointed_out_even_before_it_levels_off(weeks):
    total = pd.Series(new_cases(SIR, 7 * np.arange(weeks + 1)).cumsum(), MONDAYS[:weeks])
    with pytest.warns(el.EpilabWarning, match="running total"):
        el.fit(SIR, total, observe="S -> I", estimate="beta", dated="start")


def test_new_cases_that_rise_to_a_level_are_no_running_total():
    sis = el.Model(
        ["S -> I + C : beta*S*I/100", "I -> S : I/5"],
        parameters={"beta": 0.3},
        initial={"S": 99, "I": 1, "C": 0},
    )
    cases = el.solve(sis, 150, save=10)["C"].to_series().diff().rename("total new cases")
    result = el.fit(sis, cases, observe="S -> I + C", estimate="beta")
    assert result.parameters["beta"] == pytest.approx(0.3)


def test_a_negative_count_is_pointed_out_but_a_measurement_may_be_negative():
    with pytest.warns(el.EpilabWarning, match="negative count, -1 at 4"):
        steady(COUNTS - 3)
    steady(COUNTS - 2.5)


def test_counts_with_rounding_error_are_whole():
    assert ((inexact := COUNTS / 100 * 100) % 1).any()
    assert steady(inexact, likelihood="poisson").parameters["a"] == pytest.approx(COUNTS.mean())


def test_a_known_reported_share_scales_the_curve():
    for reported in (0.3, "rho"):
        result = steady(COUNTS, reported=reported)
        assert result.parameters["a"] == pytest.approx(COUNTS.mean() / 0.3)
        assert result.predict()["mean"].values == pytest.approx(COUNTS.mean())
        assert "reported" in repr(result)
    level = steady(pd.Series([3.0, 6, 9], [1, 2, 3]), observe="X", reported=0.5)
    assert level.parameters["a"] == pytest.approx(6)


@pytest.mark.parametrize("size", [1, 1.7, 3])
def test_an_estimated_share_and_its_interval_stop_at_one(size):
    counts = (size * COUNTS).round()
    result = steady(counts, estimate="rho", reported="rho", likelihood="poisson")
    best, (low, high) = result.parameters["rho"], result.intervals["rho"]
    assert best == pytest.approx(min(counts.mean() / 20, 1), rel=1e-5)
    costs = [-2 * stats.poisson.logpmf(counts, 20 * rho).sum() for rho in (best, low, high)]
    assert costs[1] - costs[0] == pytest.approx(3.841, abs=0.01)
    assert high == 1 if size > 1 else costs[2] - costs[0] == pytest.approx(3.841, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reported": 30}, "give 0.3"),
        ({"reported": 0}, "above 0"),
        ({"reported": "a"}, "fraction a is 20"),
        ({"reported": "ro"}, "Did you mean rho"),
        ({"dated": "middle"}, "start, end"),
    ],
)
def test_a_refusal_names_its_cause(options, message):
    with pytest.raises(el.EpilabError, match=message):
        steady(COUNTS, **options)


@pytest.mark.slow
def test_a_guess_in_the_wrong_units_still_finds_the_rate():
    nation = el.Model(
        ["S -> I : beta*S*I", "I -> R : 0.4*I"],
        parameters={"beta": 5.7e-10},
        initial={"S": 1.4e9, "I": 100, "R": 0},
    )
    ill = el.solve(nation, 70, save=5)["I"].to_series()
    result = el.fit(nation.with_parameters(beta=0.001), ill, observe="I", estimate="beta")
    assert result.parameters["beta"] == pytest.approx(5.7e-10, rel=1e-5)


def test_a_guess_beyond_all_reach_is_blamed_and_the_data_are_not():
    decay = el.Model(["X -> : a*X"], parameters={"a": 1e-30}, initial={"X": 100})
    with pytest.warns(el.EpilabWarning, match="first guess, a = 1e-30"):
        el.fit(decay, pd.Series([100, 60, 37, 22]), observe="X", estimate="a")
