import numpy as np
import pytest
from pytest import approx

import epilab as el
from epilab.papers import media_sis, seir, vaccination


def test_media_coverage_has_the_reference_values():
    model = media_sis.model()
    assert media_sis.reproduction_number(model) == approx(1.133333)
    assert media_sis.endemic_state(model) == approx({"S": 18.675161, "I": 1.324839}, abs=5e-7)
    assert media_sis.invasion_rate(model) == approx(0.035)
    assert media_sis.invasion_rate(media_sis.model(sigma=0.4)) == approx(-0.04)
    assert media_sis.stochastic_reproduction_number(model) == approx(0.34 / 0.305)
    assert media_sis.critical_noise(model) == approx(0.282843, abs=5e-7)
    law = media_sis.population_law(model)
    assert (law.mean(), law.var()) == approx((20, 400 / 39))


def test_another_media_function_moves_the_level_and_not_the_threshold():
    model = media_sis.model(f="1 - exp(-k*I)", k=0.5)
    S, I = media_sis.endemic_state(model).values()
    assert (0.017 - 0.008 * (1 - np.exp(-0.5 * I))) * S == approx(0.3)
    assert I < 0.5
    assert media_sis.invasion_rate(model) == approx(0.035)


def test_ou_noise_on_the_death_rate_runs_from_no_noise_to_stratonovich_noise():
    plain = media_sis.model().deterministic()
    white = plain.with_noise(el.WhiteNoise("mu", 0.4, calculus="stratonovich"))
    fast, slow = (plain.with_noise(el.OU("mu", theta, 0.4 * theta)) for theta in (1e5, 1e-6))
    assert media_sis.invasion_rate(white) == approx(0.017 * 4 / 0.12 - 0.3)
    assert media_sis.population_law(white).mean() == approx(4 / 0.12)
    assert media_sis.invasion_rate(fast) == approx(media_sis.invasion_rate(white), rel=1e-4)
    assert media_sis.invasion_rate(slow) == approx(0.04, rel=1e-4)


def test_vaccination_has_the_reference_values():
    model = vaccination.model()
    assert vaccination.reproduction_number(model) == approx(0.864277, abs=5e-7)
    assert vaccination.critical_beta(model) == approx(3.586813, abs=5e-7)
    assert vaccination.fold(model) == approx({"beta": 2.979593, "I": 0.125356}, abs=5e-7)
    levels = [state["I"] for state in vaccination.endemic_states(model)]
    assert levels == approx([0.057233, 0.203355], abs=5e-7)
    assert vaccination.invasion_rate(model) == approx(0.51 * (0.864277 - 1) - 0.005, abs=5e-7)
    assert vaccination.disease_free_law(model).mean() == approx(0.015 / 0.32)
    counts = [len(vaccination.endemic_states(vaccination.model(beta=b))) for b in (2.9, 3, 3.6)]
    assert counts == [0, 2, 1]


def test_the_time_to_decline_feels_the_noise_on_s_as_well():
    model = vaccination.model()
    law, rate = vaccination.decline_time_law(model, np.exp(5)), vaccination.invasion_rate(model)
    assert law.mean() == approx(5 / -rate)
    assert law.mean() ** 3 / law.var() == approx(25 / (0.01 + 0.409**2 * 0.01), rel=1e-3)


def test_seir_has_the_reference_values():
    model = seir.model()
    assert seir.reproduction_number(model) == approx(1.543210, abs=5e-7)
    state = list(seir.endemic_state(model).values())
    assert state == approx([63.333333, 6.111111, 5.658436, 22.633745], abs=5e-7)
    rates = [seir.invasion_rate(seir.model(sigma2=s, sigma3=s)) for s in (0.1, 0.45, 0.5, 0.7)]
    assert rates == approx([0.066358, 0.015296, 0.002079, -0.067309], abs=5e-7)
    assert seir.critical_noise(model) == approx(0.507355, abs=5e-7)
    assert (edge := seir.sufficient_noise(model)) == approx(0.371137, abs=5e-7)
    assert seir.sufficient_number(seir.model(sigma2=edge, sigma3=edge)) == approx(1)
    assert 0.25 * seir.ratio_law(model).mean() - 0.275 == approx(rates[0])
    assert seir.disease_free_law(model).mean() == approx(100)


@pytest.mark.parametrize("gamma", [0.2, 5])
@pytest.mark.parametrize("sigma", [0, 1e-200, 1e-7, 1e-5, 1e-3, 1e-2])
def test_the_bessel_ratio_tends_to_the_eigenvalue_as_the_noise_vanishes(sigma, gamma):
    eigenvalue = np.linalg.eigvals([[-0.3, 0.5], [0.25, -0.07 - gamma]]).max()
    rate = seir.invasion_rate(seir.model(sigma2=sigma, sigma3=sigma, gamma=gamma))
    assert eigenvalue - sigma**2 / 2 - 1e-9 <= rate <= eigenvalue - sigma**2 / 5 + 1e-9


def with_ou(paper, parameter):
    return paper.model().deterministic().with_noise(el.OU(parameter, 1, 1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: media_sis.model(beta=1), "Did you mean beta"),
        (lambda: media_sis.model(S=1), "S"),
        (lambda: media_sis.model(f=np.tanh), "must be text"),
        (lambda: media_sis.model(f="1 + I"), "be 0 at I = 0"),
        (lambda: media_sis.model(f="I/S"), "I alone"),
        (lambda: media_sis.model(f="k*I"), "uses k"),
        (lambda: media_sis.endemic_state(media_sis.model(f="I*exp(-I)")), "f falls"),
        (lambda: media_sis.invasion_rate(with_ou(media_sis, "mu")), "infinite"),
        (lambda: media_sis.population_law(with_ou(media_sis, "mu")), "does not cover"),
        (lambda: media_sis.reproduction_number(seir.model()), "differ"),
        (lambda: vaccination.model(D=1), "no parameter"),
        (lambda: vaccination.fold(vaccination.model(sigma=0)), "forward"),
        (lambda: vaccination.fold(vaccination.model(sigma=0.9)), "forward"),
        (lambda: vaccination.invasion_rate(with_ou(vaccination, "beta")), "does not cover"),
        (lambda: vaccination.decline_time_law(vaccination.model(beta=4), 10), "negative"),
        (lambda: vaccination.decline_time_law(vaccination.model(), 0.1), "above 1"),
        (lambda: seir.invasion_rate(with_ou(seir, "mu")), "does not cover"),
        (lambda: seir.critical_noise(seir.model(beta=0.1)), "even without noise"),
    ],
)
def test_a_question_outside_a_formula_is_refused(call, message):
    with pytest.raises(el.EpilabError, match=message):
        call()
