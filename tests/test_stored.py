"""Files that released versions wrote, each named for its version.

A file in stored/ is never made again: a release that changes a format adds one of its own. Fits,
verdicts and the later estimate are stored beside what they showed then.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import epilab as el

STORED = Path(__file__).parent / "stored"
NEEDS_PANDAS_3 = pytest.mark.skipif(pd.__version__ < "3", reason="pandas 3 pickled the series")


def loaded(file):
    return pickle.loads((STORED / file).read_bytes())


@NEEDS_PANDAS_3
@pytest.mark.parametrize(
    ("name", "caption"),
    [
        ("school", "I fitted to 14 values, normal"),
        ("eyam", "S -> I fitted to 7 values dated by the end"),
        ("weekly", "-> X fitted to 7 values dated by the end"),
    ],
)
def test_a_stored_fit_displays_predicts_and_draws_as_it_did(name, caption):
    result, predicted = loaded("fits-0.1.pickle")[name]
    assert isinstance(result, el.Fit) and result.reported == 1
    assert repr(result).startswith(caption) and "95% low" in result._repr_html_()
    assert result.log_likelihood.error == 0 and "±" not in repr(result)
    again = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(again.predict(), predicted, rtol=1e-5)
    data, curve = el.plot.fit(result, ax=Figure().add_subplot()).lines
    np.testing.assert_array_equal(data.get_ydata(), result.series)
    np.testing.assert_allclose(curve.get_ydata(), np.array(predicted)[:, 0], rtol=1e-5)


def test_a_stored_estimate_displays_and_converts():
    estimate = loaded("estimate-0.1.pickle")
    assert isinstance(estimate, el.Estimate)
    assert (repr(estimate), float(estimate), estimate.error) == ("0.1234 ± 0.0056", 0.1234, 0.0056)


@pytest.mark.parametrize("file", ["estimate-0.2.pickle", "estimate-0.3.pickle"])
def test_a_stored_invasion_rate_keeps_its_value_and_error(file):
    estimate, value, error, text = loaded(file)
    assert estimate == el.Estimate(value, error) and repr(estimate) == text
    assert pickle.loads(pickle.dumps(estimate)) == estimate


@NEEDS_PANDAS_3
def test_a_stored_noisy_fit_displays_predicts_and_draws():
    """Its model is dX = (a - X/2) dt + s dW, whose stationary mean is 2a and variance s²."""
    result, then = loaded("fits-0.2.pickle")["noisy"]
    assert repr(result).startswith("X fitted with noise to 40 values") and "±" in repr(result)
    assert "95% low" in result._repr_html_()
    assert [getattr(result, name) for name in ("parameters", "intervals", "aic")] == [
        then[name] for name in ("parameters", "intervals", "aic")
    ]
    assert result.log_likelihood == el.Estimate(*then["log_likelihood"])
    # The band is simulated, and a seed may give other paths in another version. Averaged over
    # 40 days of a memory of 2, the standard error of each column is under 0.05.
    band = pickle.loads(pickle.dumps(result)).predict()
    np.testing.assert_allclose(band.mean(), np.mean(then["predicted"], axis=0), atol=4 * 0.05)
    data = el.plot.fit(result, ax=Figure().add_subplot()).lines[0]
    np.testing.assert_array_equal(data.get_ydata(), result.series)


@pytest.mark.parametrize("name", ["holds", "bounded", "drifts"])
def test_a_stored_verdict_says_what_it_said(name):
    verdict, then = loaded("verdicts-0.2.pickle")[name]
    assert bool(verdict) == verdict.holds == then["holds"] == (name == "holds")
    assert (verdict.box, verdict.counterexample) == (then["box"], then["counterexample"])
    assert (repr(verdict), verdict._repr_markdown_()) == (then["text"], then["markdown"])
    assert pickle.loads(pickle.dumps(verdict)) == verdict


def first_models():
    text = {
        "parameters": {"beta": 0.3, "gamma": 0.2, "sigma": 0.1},
        "initial": {"S": 990, "I": 10},
        "infected": ["I"],
        "where": {"N": "S + I"},
    }
    arrows = el.Model(["S -> I : beta*S*I/N", "I -> S : gamma*I"], name="SIS β", **text)
    sides = {"S": "gamma*I - beta*S*I/N", "I": "beta*S*I/N - gamma*I"}
    noises = [
        el.WhiteNoise("beta", "sigma", calculus="stratonovich"),
        el.OU("beta", 1, "sigma", start=0.4),
        el.LogOU("gamma", 0.5, 0.2),
        el.SurrogateOU("gamma", 0.3, 0.05, start="gamma/2"),
        el.Proportional({"S": 0.1, "I": "sigma"}, shared=True),
        el.Diffusion({"I": "sigma*sqrt(I)"}),
    ]
    equations = el.Model.from_equations(sides, new_infections={"I": "beta*S*I/N"}, **text)
    return [equations, *map(arrows.with_noise, noises)]


def later_noises():
    return [
        [el.Switching({"beta": [0.1, "2*gamma"]}, [[0, 1], ["sigma", 0]], start=1)],
        [el.Jumps({"I": -0.5, "S": "sigma"}, 0.5, compensated=False)],
        [el.Demographic()],
        [el.LogOU("beta", 0.5, 0.3, center="median")],
        [
            el.Switching({"gamma": [0.1, 0.3]}, [[0, 1], [3, 0]]),
            el.Jumps({"I": 0.2}, "sigma"),
            el.Demographic(),
            el.WhiteNoise("beta", "sigma"),
        ],
    ]


def later_models():
    sis = first_models()[1].deterministic()
    return [sis.with_noise(*noises) for noises in later_noises()]


def pulses():
    return [
        el.Pulse("S -> I", "gamma/2", every=7, first=1),
        el.Pulse("I ->", 0.5, at=[2, 3.5]),
        el.Pulse("-> S", 20, every=10),
    ]


def models_with_a_past():
    text = {
        "parameters": {"beta": 0.5, "gamma": 0.2, "tau": 3, "N": 1000},
        "initial": {"S": "N - 10", "I": 10},
        "infected": ["I"],
        "history": {"I": "10*exp(t)"},
    }
    arrows = el.Model(["S -> I : beta*S*I(t - tau)/N", "I -> S : gamma*I"], **text)
    sides = {"S": "gamma*I - beta*S*I(t - tau)/N", "I": "beta*S*I(t - tau)/N - gamma*I"}
    pulsed = arrows.with_pulses(*pulses()).with_noise(el.LogOU("beta", 0.5, 0.2))
    return [arrows, el.Model.from_equations(sides, **text), pulsed]


@pytest.mark.parametrize(
    ("file", "models"),
    [
        ("models-0.1.pickle", first_models),
        ("models-0.2.pickle", later_models),
        ("models-0.3.pickle", models_with_a_past),
    ],
)
def test_a_stored_model_equals_the_same_one_typed_today(file, models):
    for old, new in zip(loaded(file), models(), strict=True):
        assert old == new and hash(old) == hash(new) and repr(old) == repr(new)
        assert (old.drift, old.diffusion) == (new.drift, new.diffusion)


def test_a_stored_model_keeps_its_past_its_pulses_and_a_start_that_follows_a_parameter():
    stored = loaded("models-0.3.pickle")[-1]
    assert stored.with_parameters(N=50).initial["S"] == 40
    assert (
        models_with_a_past()[0].with_pulses(*loaded("pulses-0.3.pickle")) == stored.deterministic()
    )
    then = xr.load_dataset(STORED / "solution-0.3.nc")
    xr.testing.assert_allclose(el.solve(stored, 20, save=1), then, rtol=1e-6)


@NEEDS_PANDAS_3
def test_a_stored_fit_of_a_delay_predicts_as_it_did():
    result, then = loaded("fits-0.3.pickle")["delay"]
    assert (result.parameters, result.intervals) == (then["parameters"], then["intervals"])
    np.testing.assert_allclose(result.predict(), then["predicted"], rtol=1e-5)


@pytest.mark.parametrize("name", ["global-solution", "extinction", "stationary"])
def test_a_stored_verdict_keeps_its_bound(name):
    verdict, then = loaded("verdicts-0.3.pickle")[name]
    assert (verdict.holds, verdict.bound, verdict.box) == (
        then["holds"],
        then["bound"],
        then["box"],
    )
    assert (repr(verdict), verdict._repr_markdown_()) == (then["text"], then["markdown"])


def test_stored_noises_can_be_added_to_a_model():
    stored, sis = loaded("noises-0.2.pickle"), first_models()[1].deterministic()
    assert stored == later_noises()
    assert [sis.with_noise(*noises) for noises in stored] == later_models()


def test_a_file_from_the_first_release_opens_and_can_be_saved_again(tmp_path):
    """It holds two paths of X' = -k X, in netCDF 3."""
    stored = xr.load_dataset(STORED / "runs-0.1.nc")
    assert stored.X.dims == ("path", "time") and stored.time.values.tolist() == [0, 1, 2]
    np.testing.assert_allclose(stored.X, [np.exp(-0.5 * stored.time)] * 2, rtol=1e-5)
    assert (stored.seed, stored.version) == (7, "0.1.0")
    assert json.loads(stored.parameters) == {"k": 0.5}
    stored.to_netcdf(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc").identical(stored)


@pytest.mark.parametrize(
    ("file", "variable", "dims", "first"),
    [
        ("runs-0.2.nc", "S", ("path", "time"), 990),
        ("filter-0.2.nc", "log_likelihood", ("time",), -1.588),
        ("gaussian-0.2.nc", "covariance", ("row", "column"), 4),
    ],
)
def test_a_stored_result_opens_and_can_be_saved_again(file, variable, dims, first, tmp_path):
    stored = xr.load_dataset(STORED / file)
    assert stored.version == "0.2.0" and stored[variable].dims == dims
    assert stored[variable].values.flat[0] == pytest.approx(first, abs=5e-4)
    stored.to_netcdf(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc").identical(stored)


def test_stored_runs_can_be_drawn():
    stored = xr.load_dataset(STORED / "runs-0.2.nc")
    first = el.plot.paths(stored, "I", ax=Figure().add_subplot()).lines[0]
    np.testing.assert_array_equal(first.get_ydata(), stored["I"][0])
