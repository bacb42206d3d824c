"""`stationary` against exact moments and laws, and its verdict on whether a law has settled."""

import json

import numpy as np
import pytest
from scipy import stats

import epilab as el
from epilab.integrators.sde.stepsize import default_step
from epilab.papers import host_parasite, media_sis
from tests.gallery import GALLERY, MU


def errors_off(sample, exact):
    return abs(float(sample.mean()) - exact) / float(sample.std() / np.sqrt(sample.size))


def test_weak_noise_has_settled_by_day_600_on_the_exact_means():
    law = el.stationary(host_parasite.model(xi=0.05), seed=1, t_max=600)
    assert law.attrs["settled"] == 1
    assert dict(law.sizes) == {"path": 10_000}
    assert errors_off(law["S"], 6.4833) < 4 < errors_off(law["S"], 6.4)
    assert errors_off(law["I"], 1.9782) < 4 < errors_off(law["I"], 2.0615)


@pytest.mark.parametrize("paths", [50, 10_000])
def test_figure_6_has_not_settled_by_day_600(paths):
    with pytest.warns(el.EpilabWarning, match="not settled by t = 600: that of I"):
        law = el.stationary(host_parasite.model(xi=0.25), paths=paths, seed=2, t_max=600)
    assert (law.attrs["settled"], law.attrs["time"], law.sizes["path"]) == (0, 600, paths)


def test_a_slowly_settling_law_is_run_for_longer():
    law = el.stationary(host_parasite.model(xi=0.2), seed=3)
    assert law.attrs["settled"] == 1
    assert law.attrs["time"] > 600
    assert errors_off(law["I"], 0.7282) < 4 < errors_off(law["I"], 0.85)


@pytest.mark.slow
def test_a_disease_that_has_died_out_has_settled():
    law = el.stationary(media_sis.model(sigma=0.4), seed=4)
    assert law.attrs["settled"] == 1
    assert float(law["I"].quantile(0.97)) < 1e-6
    total = law["S"] + law["I"]
    assert stats.kstest(total, stats.invgamma(3.5, scale=50).cdf).pvalue > 1e-3
    assert stats.kstest(total, stats.invgamma(3.5, scale=53).cdf).pvalue < 1e-3


def test_an_ou_rate_is_part_of_the_result():
    law = el.stationary(host_parasite.model("ou"), seed=5)
    assert stats.kstest(law["mu"], stats.norm(0.01, 0.05 / 0.6**0.5).cdf).pvalue > 1e-3
    assert errors_off(law["S"], 6.4) < 4 < errors_off(law["S"], 6.55)


def relaxing(level):
    plain = el.Model.from_equations({"X": f"{level} - X"}, parameters={}, initial={"X": 5})
    return plain.with_noise(el.Proportional({"X": 0.2}))


def test_a_late_change_of_rates_is_waited_for():
    law = el.stationary(relaxing("1 + step(t - 500)"), seed=6)
    assert errors_off(law["X"], 2) < 4


def test_a_seasonal_law_never_settles_and_is_taken_after_whole_periods():
    with pytest.warns(el.EpilabWarning, match="seasonal"):
        law = el.stationary(relaxing("2 + cos(t)"), seed=7)
    assert law.attrs["settled"] == 0
    assert errors_off(law["X"], 2.5) < 4


def test_without_noise_the_law_is_the_equilibrium():
    law = el.stationary(host_parasite.model(None), paths=3)
    assert law.attrs["settled"] == 1
    np.testing.assert_allclose(law["I"], 2.0615385, rtol=1e-5)


def test_a_seed_fixes_the_sample():
    first, again = (el.stationary(media_sis.model(), paths=9, seed=8) for _ in range(2))
    assert first.identical(again)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"paths": 0}, "paths"), ({"t_max": -1}, "t_max"), ({"paths": 1e15}, "memory")],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(el.EpilabError, match=cause):
        el.stationary(media_sis.model(), **options)


@pytest.mark.slow
def test_a_stiff_virus_takes_long_steps_and_keeps_its_exact_means():
    model = GALLERY["HIV in a host"].with_noise(el.Proportional({"T": 0.01, "I": 0.1, "V": 0.1}))
    law = el.stationary(model, seed=9)
    assert law.attrs["settled"] == 1 and law.attrs["dt"] > 0.04
    # The mean drifts of T + I and of V, and those of ln I and ln V, are 0.
    assert (
        errors_off(0.01 * law["T"] + law["I"], 1e4)
        < 4
        < errors_off(0.01 * law["T"] + law["I"], 9.7e3)
    )
    assert errors_off(2.4e-8 * law["T"] * law["V"] / law["I"], 1.005) < 4
    assert (
        errors_off(3000 * law["I"] / law["V"], 23.005)
        < 4
        < errors_off(3000 * law["I"] / law["V"], 23.03)
    )
    linear = el.gaussian_approximation(model)["covariance"].sel(row="T", column="T")
    assert law["T"].var() == pytest.approx(float(linear), rel=0.02 + 4 * 0.0142)


@pytest.mark.slow
def test_measles_from_its_first_cases_has_the_linear_laws_variance():
    model = GALLERY["measles"].with_initial(S=5e6, E=0, I=10, R=0)
    model = model.with_noise(el.LogOU("b", 0.1, 0.003))
    law, linear = el.stationary(model, seed=10), el.gaussian_approximation(model)
    assert law.attrs["settled"] == 1
    assert errors_off(law["I"], float(linear["equilibrium"].sel(row="I"))) < 4
    assert law["I"].var() == pytest.approx(
        float(linear["covariance"].sel(row="I", column="I")), rel=4 * 0.0142
    )


def test_a_disease_with_long_troughs_rests_at_its_endemic_state():
    law = el.stationary(GALLERY["SIR with 70-year lives"], paths=1)
    assert law["S"].item() == pytest.approx(5e6 * (1 / 3 + MU) / 0.5)


def test_a_disease_lost_on_the_way_is_not_blamed_on_t_max():
    with pytest.warns(el.EpilabWarning, match="underflow") as caught:
        law = el.stationary(GALLERY["SIR with 70-year lives"], paths=1, t_max=20_000)
    assert law.attrs["settled"] == 0 and len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIR with 70-year lives", "cholera"])
def test_steps_longer_than_the_memory_of_the_noise_keep_every_variance(name):
    model = GALLERY[name].with_noise(el.LogOU("b", 0.1, 2e-4))
    law, linear = el.stationary(model, seed=11), el.gaussian_approximation(model)
    assert law.attrs["settled"] == 1 and law.attrs["dt"] > 7
    for x in law:  # noise that was simply held for such steps would add up to a fifth
        exact = float(linear["covariance"].sel(row=x, column=x))
        assert law[x].var() == pytest.approx(exact, rel=4 * 0.0142)


@pytest.mark.slow
def test_a_rival_that_dies_out_does_not_keep_a_slow_model_from_its_equilibrium():
    model = GALLERY["two strains"].with_noise(el.LogOU("b", 0.1, 0.001))
    law = el.stationary(model, seed=12, paths=4096)
    assert law.attrs["settled"] == 1 and float(law["J"].max()) < 1e-100
    assert json.loads(law.attrs["initial"])["J"] > 0  # so that noise could have let it in
    # The mean drift of S + I is 0.
    balance = (MU * law["S"] + (0.2 + MU) * law["I"]) / MU
    assert errors_off(balance, 1) < 4 < errors_off(balance, 1.03)


@pytest.mark.slow
def test_a_seasonal_disease_is_not_started_through_a_trough_that_would_end_it():
    model = GALLERY["seasonal mosquitoes"].with_noise(el.LogOU("b", 0.1, 0.001))
    with pytest.warns(el.EpilabWarning, match="seasonal") as caught:
        law = el.stationary(model, seed=13, paths=4096)
    orbit = el.solve(model.with_initial(json.loads(law.attrs["initial"])), 365 * 200, save=365)
    assert len(caught) == 1
    assert float(law["I"].mean()) == pytest.approx(float(orbit["I"][-1]), rel=0.005)


@pytest.mark.slow
def test_a_law_that_plainly_never_settles_is_given_up_early():
    model = GALLERY["growing population"].with_noise(el.LogOU("b", 0.1, 0.01))
    with pytest.warns(el.EpilabWarning, match="not settled.* cut short at t = "):
        law = el.stationary(model, seed=14, paths=3)
    total = law["S"] + law["I"] + law["R"]
    assert law.attrs["settled"] == 0 and law.attrs["time"] <= 16_001 * law.attrs["dt"]
    np.testing.assert_allclose(total, 1_000_010 * np.exp(4e-5 * law.attrs["time"]), rtol=1e-6)


def test_a_trough_that_the_solver_loses_does_not_set_the_step():
    model = GALLERY["seasonal mosquitoes"]
    assert default_step(model, 280 * 365) > 0.5
