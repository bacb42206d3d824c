"""Event simulation against exact laws. Estimates must lie within four standard errors."""

import _thread
import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import epilab as el
from epilab._kernels import random

SIS = el.Model(
    ["S -> I : beta*S*I/N", "I -> S : gamma*I"],
    where={"N": "S + I"},
    parameters={"beta": 1.5, "gamma": 1},
    initial={"S": 15, "I": 5},
    infected=["I"],
)
BIRTH_DEATH = el.Model(
    ["I -> 2 I : b*I", "I -> : d*I"], parameters={"b": 1, "d": 0.6}, initial={"I": 5}, infected="I"
)
IMMIGRATION = el.Model(["-> X : a", "X -> : d*X"], parameters={"a": 8, "d": 0.5}, initial={"X": 0})


def events(model, t_end, **options):
    return el.simulate(model, t_end, method="gillespie", **{"seed": 1, **options})


def assert_mean(sample, right, wrong):
    sample = np.asarray(sample, dtype=float)
    error = sample.std() / math.sqrt(sample.size)
    assert abs(sample.mean() - right) < 4 * error < abs(sample.mean() - wrong)


def assert_moments(sample, mean, variance):
    assert_mean(sample, mean, 1.03 * mean)
    assert_mean((sample - mean) ** 2, variance, 1.1 * variance)


def test_birth_and_death_has_its_exact_mean_and_variance():
    runs = events(BIRTH_DEATH, 3, paths=50_000, save=[1, 3])
    for time in (1, 3):
        growth = math.exp(0.4 * time)
        assert_moments(runs.I.sel(time=time), 5 * growth, 5 * 1.6 / 0.4 * growth * (growth - 1))


def test_immigration_and_death_is_poisson():
    counts = events(IMMIGRATION, 2, paths=50_000, save=[2]).X.values.ravel()
    mean = 16 * (1 - math.exp(-1))
    assert_moments(counts, mean, mean)
    assert_mean(counts <= 5, stats.poisson.cdf(5, mean), stats.poisson.cdf(5, 1.05 * mean))


def test_transitions_move_several_individuals_and_never_more_than_there_are():
    model = el.Model(
        ["-> 3 X : 2", "2 P -> Q : P^2"], parameters={}, initial={"X": 0, "P": 3, "Q": 0}
    )
    runs = events(model, 4, paths=50_000, save=[0.1, 4])
    assert_moments(runs.X.sel(time=4), 3 * 8, 9 * 8)
    assert_mean(runs.Q.sel(time=0.1), 1 - math.exp(-0.9), 1 - math.exp(-0.6))
    assert (runs.P + 2 * runs.Q == 3).all() and (runs.P.sel(time=4) == 1).all()


def test_two_ways_out_never_leave_a_negative_count():
    with pytest.warns(el.EpilabWarning, match="not 0 when I is"):
        model = el.Model(
            ["I -> R : 50*I", "I -> D : 50"], parameters={}, initial={"I": 2, "R": 0, "D": 0}
        )
    runs = events(model, 1, paths=500)
    assert runs.I.min() == 0 and (runs.I + runs.R + runs.D == 2).all()


def test_mean_extinction_time_of_a_small_sis_chain_solves_its_linear_system():
    i = np.arange(1, 21)
    up, down = 1.5 * i * (20 - i) / 20, 1.0 * i
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    exact = np.linalg.solve(generator, -np.ones(20))[4]
    times = el.extinction_times(SIS, 1e12, paths=40_000, seed=1, method="gillespie")
    assert_mean(times, exact, 1.05 * exact)


@pytest.mark.slow
@pytest.mark.parametrize("first", [1, 3])
def test_early_fade_out_has_probability_one_over_r0_for_each_first_case(first):
    model = SIS.with_parameters(beta=2).with_initial(S=10**9, I=first)
    times = el.extinction_times(model, 6.5, paths=8_000, seed=1, method="gillespie")
    by_then = (math.exp(6.5) - 1) / (2 * math.exp(6.5) - 1)  # 0.4996, on its way to 1/R0
    assert_mean(np.isfinite(times), by_then**first, 0.56**first)


def test_passage_times_belong_to_the_paths_that_simulate_gives():
    runs = events(SIS, 10, paths=300)
    times = el.extinction_times(SIS, 10, paths=300, seed=1, method="gillespie")
    assert ((runs.I == 0) == (runs.time >= times)).all()
    assert (el.extinction_times(SIS, 10, below=5, seed=1, method="gillespie") == 0).all()


@pytest.mark.slow
def test_rates_that_depend_on_time_give_the_exact_poisson_means():
    rates = {
        "1 + cos(7*t)": lambda t: 1 + np.cos(7 * t),
        "sin(t)^2/t^2": lambda t: np.sinc(t / np.pi) ** 2,
        "1/(t^2 - 4*t + 4.1)": lambda t: 1 / (t**2 - 4 * t + 4.1),
        "max(0, sin(3*t))*exp(-t/5)": lambda t: max(0, np.sin(3 * t)) * np.exp(-t / 5),
        "abs(t - 2)^1.5 + 2^-t": lambda t: abs(t - 2) ** 1.5 + 2**-t,
        "log(1 + t)*(1 - tanh(t - 3))": lambda t: np.log(1 + t) * (1 - np.tanh(t - 3)),
    }
    means = {text: integrate.quad(rate, 0, 5, limit=200)[0] for text, rate in rates.items()}
    means |= {"3e6*step(t - 2)*step(2.000001 - t)": 3, "step(sin(pi*t))": 3}
    arrows = [f"-> X{k} : {text}" for k, text in enumerate(means)]
    model = el.Model(arrows, parameters={}, initial={f"X{k}": 0 for k in range(len(means))})
    runs = events(model, 5, paths=30_000, save=[5])
    for counts, mean in zip(runs.values(), means.values(), strict=True):
        assert_mean(counts, mean, 1.05 * mean)
        assert_mean((counts - mean) ** 2, mean, 1.1 * mean)


def test_waiting_times_follow_a_rate_that_starts_at_zero():
    model = el.Model(["I -> : I*t*step(t - 1)"], parameters={}, initial={"I": 3}, infected="I")
    times = el.extinction_times(model, 50, below=2, paths=20_000, seed=1, method="gillespie")
    hazard = 3 * (times.values**2 - 1) / 2
    assert stats.kstest(hazard, "expon").pvalue > 1e-4
    assert stats.kstest(1.07 * hazard, "expon").pvalue < 1e-4


def test_counts_are_poisson_given_the_path_of_a_noisy_parameter():
    model = IMMIGRATION.with_parameters(d=0).with_noise(el.LogOU("a", 1, 0.8, start=3))
    runs = events(model, 6, paths=30_000, dt=0.5, save=0.5)
    exposure = 0.5 * runs.a[:, :-1].sum("time")
    assert_mean(runs.X[:, -1] / exposure, 1, 1.01)
    assert_mean((runs.X[:, -1] - exposure) ** 2 / exposure, 1, 1.1)
    assert_moments(runs.a[:, -1], 8 * math.exp(-0.002), 64 * math.expm1(0.32))
    assert runs.dt == 0.5 and (runs.a[:, 0] == 3).all()


def test_the_environment_does_not_depend_on_the_events_or_on_the_saves():
    model = SIS.with_noise(el.LogOU("beta", 1, 0.5))
    daily = events(model, 14, paths=20, dt=0.1, save=1)
    weekly = events(model, 14, paths=20, dt=0.1, save=[7, 14])
    xr.testing.assert_allclose(daily.sel(time=[7, 14]), weekly, rtol=1e-12)
    assert (
        events(model.with_initial(S=500), 14, paths=20, dt=0.1, save=1).beta == daily.beta
    ).all()


@pytest.mark.slow
def test_a_seed_fixes_each_path_whatever_else_is_asked_for():
    many = events(IMMIGRATION, 70, paths=1_000, save=1, workers=2)
    few = events(IMMIGRATION, 70, paths=10, save=7, workers=1)
    xr.testing.assert_equal(few, many.sel(path=few.path, time=few.time))
    assert len(np.unique(many.X, axis=0)) == 1_000
    assert not few.equals(events(IMMIGRATION, 70, paths=10, save=7, seed=2))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert many.equals(events(IMMIGRATION, 70, paths=1_000, save=1, executor=pool))


def test_the_streams_are_numpys_sfc64():
    reference = np.random.SFC64(5)
    words = reference.state["state"]["state"].copy()
    ours = [random.next_uniforms(words[None])[0] for _ in range(50)]
    np.testing.assert_allclose(ours, np.random.Generator(reference).random(50), rtol=0, atol=2e-16)


def test_an_empty_population_stays_empty_and_rounding_is_forgiven():
    assert (events(SIS.with_initial(S=0, I=0), 5).to_array() == 0).all()
    assert events(SIS.with_initial(I=0.07 * 100), 5, save=[0]).I.item() == 7
    model = el.Model(["-> X : a - b*X"], parameters={"a": 0.3, "b": 0.1}, initial={"X": 0})
    assert events(model, 1_000).X[0, -1] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SIS.with_initial(I=0.3), "initial I is 0.3. Give whole numbers"),
        (SIS.with_noise(el.WhiteNoise("beta", 0.1)), "White noise.*LogOU"),
        (SIS.with_noise(el.Proportional({"I": 0.1})), "White noise.*LogOU"),
        (SIS.with_noise(el.SurrogateOU("beta", 1, 0.1)), "White noise.*LogOU"),
        (SIS.with_noise(el.OU("gamma", 1, 3)), "I -> S.* is -.*gamma below 0: use LogOU"),
        (SIS.with_parameters(gamma=-1), "I -> S.* is -5 at t = 0, I = 5"),
        (el.Model(["-> X : 1e-6*(1 - t)"], parameters={}, initial={"X": 0}), "is -.* at t = 1"),
        (el.Model(["-> X : 1/X"], parameters={}, initial={"X": 0}), "is inf at t = 0"),
        (el.Model.from_equations({"X": "-X"}, parameters={}, initial={"X": 1}), "transitions"),
        (SIS.with_initial(S=1e12, I=1e11), r"about \de\+13 events per path"),
        (BIRTH_DEATH.with_parameters(b=3), "events per path"),
        (el.Model(["X -> 2 X : X^2"], parameters={}, initial={"X": 1}), r"3e\+07 events to reach"),
    ],
)
def test_refusals_name_the_cause(model, message):
    with pytest.raises(el.EpilabError, match=message):
        events(model, 50, paths=20, workers=1)


def test_too_many_long_paths_are_refused():
    with pytest.raises(el.EpilabError, match=r"1e\+06 events per path, 2e\+12 in all"):
        events(IMMIGRATION.with_parameters(a=1e6, d=0), 1, paths=2_000_000, save=[1], workers=1)


def test_an_interrupt_stops_a_run_of_minutes_and_the_next_call_works():
    before = events(IMMIGRATION, 5)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        events(IMMIGRATION.with_parameters(a=1e6), 2_000, paths=20)
    assert events(IMMIGRATION, 5).equals(before)
