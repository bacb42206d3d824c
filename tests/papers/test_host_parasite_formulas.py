import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import epilab as el
from epilab.papers import host_parasite as hp


def stratonovich(sigma):
    return hp.model(None).with_noise(el.WhiteNoise("mu", sigma, calculus="stratonovich"))


def test_thresholds_and_equilibria_without_noise_are_the_papers():
    model = hp.model()
    assert hp.demographic_number(model) == approx(40)
    assert hp.reproduction_number(model) == approx(1.5234375)
    assert hp.disease_free_state(model) == approx({"S": 9.75, "I": 0})
    assert hp.endemic_state(model) == approx({"S": 6.4, "I": 2.0615385})


@pytest.mark.parametrize(
    "xi, demographic, r0, rate, S, I, variance",
    [
        (0.01, 39.66942, 1.522319, 0.083615, 6.4033, 2.0582, 0.02449),
        (0.05, 33.10345, 1.495823, 0.080365, 6.4833, 1.9782, 0.60556),
        (0.2, 9.230769, 1.153017, 0.029583, 7.7333, 0.7282, 8.0222),
        (0.25, 6.442953, 0.995825, -0.000885, 8.4479, 0, 11.000),
    ],
)
def test_the_surrogate_has_the_tabulated_values(xi, demographic, r0, rate, S, I, variance):
    for model in hp.model(xi=xi), hp.model("white", sigma=xi / np.sqrt(0.6)):
        assert hp.stochastic_demographic_number(model) == approx(demographic, abs=5e-6)
        assert hp.stochastic_reproduction_number(model) == approx(r0, abs=5e-7)
        assert hp.invasion_rate(model) == approx(rate, abs=5e-7)
        assert hp.stationary_means(model) == approx({"S": S, "I": I}, abs=5e-5)
        assert hp.stationary_variance(model) == approx(variance, rel=2e-4)


def test_critical_values_separate_the_three_regimes():
    model = hp.model(xi=0.25)
    assert hp.critical_noise(model) == approx(0.248689, abs=5e-7)
    assert hp.critical_noise(model, of="host") == approx(0.684105, abs=5e-7)
    assert hp.critical_theta(model) == approx(0.303172, abs=5e-7)
    assert hp.critical_theta(model, of="host") == approx(0.040064, abs=5e-7)
    assert [hp.regime(hp.model(xi=xi)) for xi in (0.248, 0.249, 0.684, 0.685)] == [
        "disease persists",
        "disease dies out",
        "disease dies out",
        "host dies out",
    ]
    sigma = hp.critical_noise(hp.model("white"))
    assert hp.invasion_rate(hp.model("white", sigma=sigma)) == approx(0, abs=1e-12)


def test_without_hosts_the_infected_fall_at_their_own_death_rate():
    model = hp.model(xi=0.9)
    assert hp.host_invasion_rate(model) == approx(0.39 - 0.675)
    assert hp.invasion_rate(model) == approx(-0.16 - 0.675)
    assert hp.stationary_means(model) == {"S": 0, "I": 0}


def test_the_host_alone_is_gamma():
    law = hp.disease_free_law(hp.model(xi=0.25))
    assert (law.mean() ** 2 / law.var(), law.mean() / law.var()) == approx((6.488, 0.768))


def test_noise_without_an_ito_term_keeps_the_noise_free_rate_and_means():
    for model in hp.model("ou", xi=0.1), hp.model("log-ou", xi=1), stratonovich(0.3):
        assert hp.invasion_rate(model) == approx(0.08375)
        assert hp.stationary_means(model) == approx({"S": 6.4, "I": 2.0615385})


def test_stratonovich_noise_is_ito_noise_at_a_lower_death_rate():
    ito = hp.model("white", sigma=0.1, mu=0.005)
    assert hp.stationary_variance(stratonovich(0.1)) == approx(hp.stationary_variance(ito))
    assert hp.disease_free_law(stratonovich(0.1)).var() == approx(hp.disease_free_law(ito).var())


def test_true_ou_noise_loses_the_variance_and_then_the_mean():
    assert hp.burst_noise(hp.model("ou")) == approx(0.1697, abs=5e-5)
    assert hp.burst_noise(hp.model("ou"), moment=2) == approx(0.12)


def test_the_ou_death_rate_is_often_negative_and_the_log_ou_one_has_the_same_mean():
    shares = [hp.death_rate_law(hp.model("ou", xi=xi)).cdf(0) for xi in (0.01, 0.05, 0.2, 0.25)]
    assert shares == approx([0.219, 0.438, 0.485, 0.488], abs=5e-4)
    assert hp.death_rate_law(hp.model("log-ou", xi=1)).mean() == approx(0.01)
    for noise in "ou", "log-ou":
        assert hp.death_rate_law(hp.model(noise), time=1e-9).mean() == approx(0.001)


@pytest.mark.parametrize("T", [1e-6, 0.003, 0.004, 1, 100])
def test_the_variance_of_the_average_is_the_ito_isometry(T):
    exact = integrate.quad(lambda s: (0.05 * np.expm1(-0.3 * s) / (0.3 * T)) ** 2, 0, T)[0]
    assert hp.average_death_rate_variance(hp.model("ou"), T) == approx(exact, rel=1e-7)
    assert hp.average_death_rate_variance(hp.model("white"), [T]) == approx([0.01 / T])


@pytest.mark.parametrize("f, level", [(0.25, 2.136698), (0.75, 2.278669), (1, 2.344563)])
def test_breeding_by_the_infected_moves_the_level_and_not_the_rate(f, level):
    assert hp.endemic_state(hp.ebert_model(f=f)) == approx({"S": 6.4, "I": level}, abs=5e-7)
    assert hp.invasion_rate(hp.ebert_model(f=f)) == hp.invasion_rate(hp.model())


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: hp.model(bta=1), "Did you mean beta"),
        (lambda: hp.model("white", xi=1), "noise='white' has no parameter"),
        (lambda: hp.model("OU"), "Did you mean ou"),
        (lambda: hp.model(xi="0.1"), "must be a number"),
        (lambda: hp.invasion_rate(hp.model), "Call it"),
        (lambda: hp.invasion_rate(hp.model(c=0)), "c must be positive"),
        (lambda: hp.invasion_rate(el.papers.media_sis.model()), "differ"),
        (lambda: hp.critical_noise(hp.model("ou")), "needs SurrogateOU or WhiteNoise"),
        (lambda: hp.critical_noise(stratonovich(0.1)), "no threshold"),
        (lambda: hp.critical_noise(hp.model(beta=0.01)), "even without noise"),
        (lambda: hp.stationary_means(hp.model("ou", xi=0.25)), "above 0.1697"),
        (lambda: hp.stationary_means(stratonovich(0.6)), "grows for ever"),
        (lambda: hp.stationary_means(hp.ebert_model()), "Ebert"),
        (lambda: hp.stationary_variance(hp.model("ou")), "OU"),
        (lambda: hp.disease_free_law(hp.model(xi=0.9)), "host dies out"),
        (lambda: hp.endemic_state(hp.model(beta=0.01)), "no endemic state"),
        (lambda: hp.death_rate_law(hp.model()), "needs OU or LogOU"),
        (lambda: hp.average_death_rate_variance(hp.model("ou"), [1, 0]), "positive"),
    ],
)
def test_a_question_outside_a_formula_is_refused(call, message):
    with pytest.raises(el.EpilabError, match=message):
        call()


@pytest.mark.parametrize(
    "noise",
    [
        el.WhiteNoise("beta", 0.1),
        el.WhiteNoise("alpha", 0.1),
        el.WhiteNoise("mu", "0.1*sin(t)"),
        el.OU("beta", 1, 0.1),
        el.Proportional({"S": 0.1, "I": 0.1}),
    ],
)
def test_noise_of_another_kind_gets_no_number(noise):
    with pytest.raises(el.EpilabError, match="does not cover"):
        hp.invasion_rate(hp.model(None).with_noise(noise))
