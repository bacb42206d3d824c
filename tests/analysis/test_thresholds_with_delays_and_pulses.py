"""R0, the invasion rate and critical values, against closed forms and against each other."""

import math

import numpy as np
import pytest
import sympy
from scipy.special import lambertw

import epilab as el
from tests.delay_models import GROWTH, PULSED, SIR, SIRS, mean_susceptible, seir

CLOSED = SIR.with_parameters(mu=0, beta=0.5, gamma=0.2).with_initial(S=0.99, R=0)


def root(gain, loss, tau):
    """Of λ = gain exp(-λτ) - loss."""
    return lambertw(gain * tau * math.exp(loss * tau)).real / tau - loss if tau else gain - loss


def agrees(estimate, exact):
    return abs(estimate.value - exact) <= 4 * estimate.error + 1e-12


@pytest.mark.parametrize("infected", [["E", "I"], ["I"]])
@pytest.mark.parametrize("tau", [5, 0])
@pytest.mark.parametrize("mu", [0.02, 0])
@pytest.mark.parametrize("beta", [0.5, 0.01])
def test_a_latent_period_has_the_papers_thresholds(beta, mu, tau, infected):
    """At β = 0.01 the rate is below -μ, the false root of the equation for E."""
    model, gain = seir(mu, infected=infected, beta=beta, tau=tau), beta * math.exp(-mu * tau)
    assert el.reproduction_number(model) == pytest.approx(gain / (0.2 + mu))
    assert el.invasion_rate(model).value == pytest.approx(root(gain, 0.2 + mu, tau))
    assert el.invasion_rate(model).error == 0


def test_its_formula_its_critical_value_and_its_elasticity():
    beta, gamma, mu, tau = sympy.symbols("beta gamma mu tau")
    formula = el.reproduction_number(seir(), symbolic=True)
    assert sympy.simplify(formula - beta * sympy.exp(-mu * tau) / (gamma + mu)) == 0
    longest = el.critical_value(seir(), "tau", (0, 80)).value
    assert longest == pytest.approx(math.log(0.5 / 0.22) / 0.02)
    table = el.sensitivity(el.reproduction_number, seir(), ["tau"])
    assert table["elasticity"].item() == pytest.approx(-0.1)


@pytest.mark.parametrize("tau", [5, 0])
@pytest.mark.parametrize("entering", ["E", "I"])
def test_equations_may_name_the_infection_or_its_delayed_copy(entering, tau):
    terms = {"E": "b*S*I", "I": "b*exp(-mu*tau)*S(t - tau)*I(t - tau)"}
    model = el.Model.from_equations(
        {
            "S": "mu - b*S*I - mu*S",
            "E": "{E} - {I} - mu*E".format(**terms),
            "I": "{I} - (0.2 + mu)*I".format(**terms),
        },
        parameters={"b": 0.5, "mu": 0.02, "tau": tau},
        initial={"S": 0.9, "E": 0, "I": 0.01},
        infected=["E", "I"],
        new_infections={entering: terms[entering]},
    )
    assert el.reproduction_number(model) == pytest.approx(0.5 * math.exp(-0.02 * tau) / 0.22)


@pytest.mark.parametrize("mu", [0.02, 0])
def test_the_exposed_may_infect_too(mu):
    survive = math.exp(-5 * mu)
    exact = 0.5 * (0.3 * ((1 - survive) / mu if mu else 5) + survive / (0.2 + mu))
    assert el.reproduction_number(seir(mu, 0.3)) == pytest.approx(exact)
    assert el.critical_value(seir(mu, 0.3), "beta", (0.01, 1)).value == pytest.approx(0.5 / exact)


@pytest.mark.parametrize("b", [0.5, 0.1])
def test_a_fixed_infectious_period(b):
    model = el.Model(
        ["S -> I : b*S*I", "I -> R : b*S(t - 4)*I(t - 4)"],
        parameters={"b": b},
        initial={"S": 0.99, "I": 0.01, "R": 0},
        infected=["I"],
    )
    rate = el.invasion_rate(model).value
    assert el.reproduction_number(model) == pytest.approx(4 * b)
    assert b * -math.expm1(-4 * rate) / rate == pytest.approx(1)  # Euler and Lotka's equation


@pytest.mark.slow
def test_a_delayed_recovery_is_no_infection():
    model = el.Model(
        ["-> I : b*I", "I -> : g*I(t - 1)"],
        parameters={"b": 0.5, "g": 0.2},
        initial={"I": 1},
        infected=["I"],
    )
    assert el.reproduction_number(model) == pytest.approx(2.5)
    assert agrees(el.invasion_rate(model), root(-0.2, -0.5, 1))


@pytest.mark.slow
def test_a_late_recovery_can_be_unstable_below_an_r0_of_1():
    model = el.Model(
        ["-> I : 0.25*I", "I -> : 0.3*I + 0.3*I(t - 8)"],
        parameters={},
        initial={"I": 1},
        infected=["I"],
    )
    with pytest.warns(el.EpilabWarning, match="need not die out"):
        assert el.reproduction_number(model) == pytest.approx(0.25 / 0.6)
    assert agrees(el.invasion_rate(model), root(-0.3, 0.05, 8))


@pytest.mark.slow
def test_a_rate_that_the_false_root_hides_draws_a_warning():
    model = el.Model(
        ["-> I : force", "I -> : force(t - 5)"],
        where={"force": "0.1*(1 + cos(t)/100)*I"},
        parameters={},
        initial={"I": 1},
        infected=["I"],
    )
    with pytest.warns(el.EpilabWarning, match="at most 0, and may be far less"):
        el.invasion_rate(model)
    assert el.reproduction_number(model) == pytest.approx(0.5, rel=1e-4)


def test_an_infection_may_be_named_without_its_delay():
    model = el.Model.from_equations(
        {"S": "1 - S - 1.2*S*I", "I": "1.2*S*I(t - 3) - 0.2*I"},
        parameters={},
        initial={"S": 1, "I": 0.01},
        infected=["I"],
    )
    for term in ("1.2*S*I", "1.2*S*I(t - 3)"):
        assert el.reproduction_number(model, new_infections={"I": term}) == pytest.approx(6)


def test_naming_a_latent_class_as_the_invader_takes_in_its_strain():
    assert el.invasion_rate(seir(), invader="E") == el.invasion_rate(seir())


@pytest.mark.parametrize(("R", "susceptible"), [(0.2, 1), (0, 1), (0.3, 0.9)])
def test_the_immune_return_as_far_as_the_past_sends_them_and_they_exist(R, susceptible):
    model = SIRS.with_initial(S=0.98 - R, R=R)
    assert el.reproduction_number(model) == pytest.approx(2 * susceptible)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0.01, 0])
def test_the_residents_may_have_a_delay_of_their_own(mu):
    """A vaccine that lasts 20 days."""
    model = el.Model(
        ["-> S : mu", "S -> V : 0.1*S", "V -> S : 0.1*exp(-20*mu)*S(t - 20)", "S -> I : S*I"]
        + ["I -> : 0.2*I", "S -> : mu*S", "V -> : mu*V"],
        parameters={"mu": mu},
        initial={"S": 0.99, "V": 0, "I": 0.01},
        history={"S": 0},
        infected=["I"],
    )
    S = 1 / (1 + 0.1 * (-math.expm1(-20 * mu) / mu if mu else 20))
    assert el.reproduction_number(model) == pytest.approx(S / 0.2)
    assert el.invasion_rate(model).value == pytest.approx(S - 0.2)
    if mu:
        restocked = model.with_pulses(el.Pulse("-> S", 0.15, every=15))  # as many as are born
        assert el.reproduction_number(restocked) == pytest.approx(2 * S / 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        el.WhiteNoise("g", 0.3),
        el.LogOU("b", 0.3, 0.4),
        el.Switching({"b": [0.4, 2]}, [[0, 0.001], [0.5, 0]]),
        el.Jumps({"I": -0.5}, 0.2),
    ],
    ids=repr,
)
def test_the_rate_with_noise_and_a_delay_is_that_of_long_paths(noise):
    """Each noise moves the rate by at least 15 standard errors."""
    model = GROWTH.with_noise(noise)
    I = el.simulate(model, 600, paths=2048, seed=2, save=[100, 600], dt=0.125)["I"]
    rates, found = np.log(I[:, 1] / I[:, 0]) / 500, el.invasion_rate(model, seed=1)
    error = math.hypot(found.error, rates.std() / math.sqrt(rates.size))
    assert abs(found.value - rates.mean()) < 4 * error < abs(found.value - 0.1013) / 3


def test_pulse_vaccination_has_the_threshold_of_the_mean_of_s():
    assert el.reproduction_number(PULSED) == pytest.approx(0.932223, abs=1e-6)
    assert el.invasion_rate(PULSED).value == pytest.approx(-0.067777, abs=1e-6)
    assert el.critical_value(PULSED, "p", (0, 1)).value == pytest.approx(0.182094, abs=1e-6)
    grid = el.sweep(el.reproduction_number, PULSED, {"p": [0, 0.5, 1]})
    np.testing.assert_allclose(grid, [3 * mean_susceptible(p, 5) for p in (0, 0.5, 1)], rtol=1e-6)


@pytest.mark.parametrize("first", [0, 1.3, 5, 22])
def test_it_does_not_depend_on_when_the_campaigns_begin(first):
    model = SIR.with_pulses(el.Pulse("S -> R", 0.2, every=5, first=first))
    assert el.reproduction_number(model) == pytest.approx(0.932223, abs=1e-6)


def test_two_campaigns_in_turn_are_one_at_half_the_period():
    model = SIR.with_pulses(*(el.Pulse("S -> R", 0.2, every=10, first=first) for first in (2, 7)))
    assert el.reproduction_number(model) == pytest.approx(0.932223, abs=1e-6)


@pytest.mark.slow
def test_noise_takes_half_its_variance_off_the_rate_under_pulses():
    found = el.invasion_rate(PULSED.with_noise(el.Proportional({"I": 0.3})), seed=1)
    assert agrees(found, 3 * mean_susceptible(0.2, 5) - 1 - 0.045) and found.error < 1e-3


def test_culls_act_as_a_mean_rate_of_removal():
    model = GROWTH.with_parameters(tau=0).with_pulses(el.Pulse("I ->", "q", every=7), q=0.5)
    assert el.reproduction_number(model) == pytest.approx(0.5 / (0.2 + math.log(2) / 7))
    assert el.critical_value(model, "q", (0, 1)).value == pytest.approx(-math.expm1(-2.1))
    total = model.with_parameters(q=1)
    assert (el.reproduction_number(total), el.invasion_rate(total).value) == (0, -math.inf)


def test_a_cull_with_a_delay_of_one_period_does_so_too():
    """The solution is then exp(λt) times a function with the period of the delay."""
    model = GROWTH.with_pulses(el.Pulse("I ->", 0.5, every=5))
    assert el.reproduction_number(model) == pytest.approx(0.5 / (0.2 + math.log(2) / 5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (seir().with_pulses(el.Pulse("S -> R", 0.3, every=20)), "beta"),
        (seir(eps=0.3).with_pulses(el.Pulse("S -> R", 0.3, every=3)), "beta"),
        (GROWTH.with_pulses(el.Pulse("I ->", 1, every=7)), "b"),
    ],
)
def test_with_delays_and_pulses_dividing_by_r0_gives_a_rate_of_0(model, name):
    """The two come from different methods: an operator's spectrum, and stepping in time."""
    critical = model.parameters[name] / el.reproduction_number(model)
    assert abs(el.invasion_rate(model.with_parameters({name: critical})).value) < 1e-6
    assert el.invasion_rate(model.with_parameters({name: 1.01 * critical})).value > 1e-4


def test_a_single_campaign_counts_in_the_long_run_but_not_at_the_start():
    model = CLOSED.with_pulses(el.Pulse("S -> R", 0.3, at=[10]))
    assert el.reproduction_number(model) == pytest.approx(1.75)
    assert el.invasion_rate(model).value == pytest.approx(0.15)
    assert el.reproduction_number(model, at="initial") == pytest.approx(2.5)


@pytest.mark.parametrize("times", [{"at": [0, 10]}, {"every": 10, "first": 0}])
def test_a_campaign_at_time_0_counts_at_the_start(times):
    model = CLOSED.with_pulses(el.Pulse("S -> R", "share", **times), share=0.3)
    assert el.reproduction_number(model, at="initial") == pytest.approx(1.75)
    formula = el.reproduction_number(model, at="initial", symbolic=True)
    assert float(formula.subs({**model.parameters, "share": 0.6})) == pytest.approx(1)


def test_campaigns_with_no_births_leave_nobody_and_say_so():
    with pytest.warns(el.EpilabWarning, match="no susceptibles left"):
        R0 = el.reproduction_number(CLOSED.with_pulses(el.Pulse("S -> R", 0.3, every=10)))
    assert pytest.approx(0, abs=1e-9) == R0


@pytest.mark.parametrize(
    "pulse", [el.Pulse("-> I", 0.01, at=[3]), el.Pulse("S -> I", 0.01, every=9)]
)
@pytest.mark.parametrize(
    "threshold",
    [el.reproduction_number, el.invasion_rate, lambda m: el.critical_value(m, "beta", (0.1, 9))],
)
def test_a_pulse_of_infected_is_an_import(threshold, pulse):
    with pytest.raises(el.EpilabError, match="no disease-free state.*pulse.*imports"):
        threshold(SIR.with_pulses(pulse))


@pytest.mark.parametrize(
    ("model", "word"),
    [
        (GROWTH, "delays"),
        (PULSED, "pulses"),
        (CLOSED.with_pulses(el.Pulse("S ->", 0.1, at=1)), "pulses"),
    ],
)
def test_the_rate_as_a_formula_is_refused_by_name(model, word):
    with pytest.raises(el.EpilabError, match=f"the model has {word}"):
        el.invasion_rate(model, symbolic=True)


@pytest.mark.parametrize("cured", [0, 0.5, 1])
def test_a_deep_low_season_is_not_taken_for_a_pulse_that_ends_the_disease(cured):
    events = ["S -> I : 2*gamma*(1 + 0.9*cos(2*pi*t/365))*S*I/(S + I)", "I -> S : gamma*I"]
    model = el.Model(events, parameters={"gamma": 400}, initial={"S": 99, "I": 1}, infected=["I"])
    model = model.with_pulses(el.Pulse("I -> S", cured, every=365)) if cured else model
    exact = 800 / (400 - math.log(1 - cured) / 365) if cured < 1 else 0
    assert el.reproduction_number(model) == pytest.approx(exact, rel=1e-7)
