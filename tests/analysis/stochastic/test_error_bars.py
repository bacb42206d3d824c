"""An error bar covers what the sample has not seen, or there is a warning."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import eig

import epilab as el

SIS = el.Model(
    ["S -> I : b*S*I/(S + I)", "I -> S : 0.2*I"],
    parameters={"b": 0.3, "u": 1 / 3650, "v": 1, "low": 0.1995, "xi": 1},
    initial={"S": 990, "I": 10},
    infected=["I"],
)
BAD_DAYS = SIS.with_noise(el.Switching({"b": ["low", 3]}, [[0, "u"], ["v", 0]]))
LOG_OU = SIS.with_noise(el.LogOU("b", 0.5, "xi"))
HOSTS = el.Model(
    ["-> S : births", "S -> : 0.1*S", "S -> I : b*S*I", "I -> : 0.3*I"],
    parameters={"births": 1, "b": 0.04, "s": 1, "u": 1e-4, "v": 1, "k": 20, "c": 0.04},
    initial={"S": 5, "I": 1},
    infected=["I"],
)
NOISY_HOSTS = HOSTS.with_noise(el.Proportional({"S": "s", "I": 0.2}))
BOOMS = HOSTS.with_noise(el.Switching({"births": [1, "k"], "b": [0.04, "c"]}, [[0, "u"], ["v", 0]]))
SHOCKS = HOSTS.with_noise(el.Jumps({"S": "k"}, "u", compensated=False))
STAGES = el.Model.from_equations(
    {"E": "b*I - 0.2*E", "I": "0.2*E - 0.25*I"},
    parameters={"b": 0.2, "k": 20, "u": 1e-4, "v": 1},
    initial={"E": 1, "I": 1},
    infected=["E", "I"],
)
SWITCHED_STAGES = STAGES.with_noise(el.Switching({"b": [0.24, "k"]}, [[0, "u"], ["v", 0]]))


def agrees(estimate, exact, wrong):
    """Within four standard errors of `exact`, and further than that from `wrong`."""
    assert abs(estimate.value - exact) <= 4 * estimate.error < abs(estimate.value - wrong)


def booms_rate(model):
    """From the linear equations for the mean of S in each regime."""
    u, v, k, c = (model.parameters[name] for name in "uvkc")
    means = np.linalg.solve([[0.1 + u, -v], [-u, 0.1 + v]], np.array([v, k * u]) / (u + v))
    return means @ [0.04, c] - 0.3


def shocks_rate(model):
    return 0.04 / (0.1 - model.parameters["u"] * model.parameters["k"]) - 0.3


def modes(b):
    """The eigenvalues of STAGES, largest first, and the projection on each."""
    values, vectors = eig([[-0.2, b], [0.2, -0.25]])
    projections = np.einsum("ik,kj->kij", vectors, np.linalg.inv(vectors))
    order = np.argsort(-values.real)
    return values.real[order], projections[order]


def stages_rate(model):
    """By renewal: between two rare episodes the stages return to their usual proportions."""
    k, u, v = (model.parameters[name] for name in "kuv")
    ((usual, _), (P, _)), ((fast, slow), (A, B)) = modes(0.24), modes(k)

    def gain(t):
        return fast * t + math.log(np.trace(P @ (A + B * math.exp((slow - fast) * t))))

    episode = quad(lambda x: gain(x / v) * math.exp(-x), 0, np.inf)[0]
    return (usual / u + episode) / (1 / u + 1 / v)


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_one_bad_day_a_decade_turns_the_sign(seed):
    agrees(el.invasion_rate(BAD_DAYS, seed=seed), -5e-4 + 2.8005 / 3651, wrong=0)


def test_regimes_that_last_for_ages_have_their_stationary_shares():
    model = BAD_DAYS.with_parameters(u=1e-11, v=1e-8)
    agrees(el.invasion_rate(model, seed=1), -5e-4 + 2.8005 / 1001, wrong=0)


@pytest.mark.slow
def test_a_rare_regime_that_is_reached_only_from_another_is_found():
    rates = [[0, 1e-4, 0], [1, 0, 1e-4], [0.01, 0, 0]]
    model = SIS.with_noise(el.Switching({"b": [0.2, 0.2, 3]}, rates, start=0))
    exact = model.deterministic().parameters["b"] - 0.2
    agrees(el.invasion_rate(model, seed=1), exact, wrong=0.9 * exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (BOOMS.with_parameters(u=1e-7, k=1e5), booms_rate),
        (BOOMS.with_parameters(u=1e-7, v=2e-3, k=50, c=0.08), booms_rate),
        (SWITCHED_STAGES.with_parameters(u=1e-6), stages_rate),
        (SHOCKS.with_parameters(u=1e-8, k=1000), shocks_rate),
    ],
    ids=["births", "slow births", "two stages", "jumps"],
)
def test_what_no_path_would_meet_by_chance_is_sampled_on_purpose(model, exact):
    without = exact(model.with_parameters(u=1e-30))
    agrees(el.invasion_rate(model, seed=2), exact(model), wrong=without)


@pytest.mark.slow
def test_no_sample_understates_a_variance_that_a_few_paths_hold():
    model = BOOMS.with_parameters(u=1e-7, v=2e-3, k=50, c=0.08)
    for seed in range(8):
        agrees(el.invasion_rate(model, seed=seed), booms_rate(model), wrong=0.1)


@pytest.mark.slow
def test_rare_jumps_that_fall_close_together_multiply():
    model = SHOCKS.with_parameters(u=2e-5, k=1000)
    agrees(el.invasion_rate(model, seed=3, tolerance=3e-3), 0.2, wrong=0.18)  # 0.18 if they added


@pytest.mark.slow
def test_rare_jumps_of_one_stage_are_found():
    model = STAGES.with_noise(el.Jumps({"I": 1000}, 1e-6, compensated=False))
    (usual, _), (P, _) = modes(0.2)
    exact = usual + 1e-6 * math.log(np.trace(P @ np.diag([1, 1001])))
    agrees(el.invasion_rate(model, seed=4), exact, wrong=usual)


@pytest.mark.parametrize("high", [20, 1_000])
def test_a_critical_value_is_found_though_the_range_runs_on_to_an_infinite_mean(high):
    found = el.critical_value(SHOCKS.with_parameters(u=0.01, b=0.02), "k", (0, high))
    assert (found.value, found.error) == (pytest.approx(10 / 3), 0)  # 0.02/(0.1 - 0.01 k) = 0.3


def test_a_critical_value_allows_for_a_rare_regime():
    found = el.critical_value(BAD_DAYS.with_parameters(u=1e-5), "low", (0.1, 0.3), seed=5)
    assert found.value == pytest.approx(0.2 - 2.8e-5, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (NOISY_HOSTS, 0.01),
        (NOISY_HOSTS.with_parameters(s=3), None),
        (LOG_OU.with_parameters(xi=4), 0.1),
    ],
    ids=["no variance", "hardly a mean", "log-OU"],
)
def test_a_mean_that_a_few_paths_carry_is_warned_of(model, tolerance):
    with pytest.warns(el.EpilabWarning, match="a few paths carry") as caught:
        el.invasion_rate(model, seed=3, tolerance=tolerance)
    assert len(caught) == 1


@pytest.mark.slow
def test_a_heavy_tail_makes_no_false_threshold():
    """The rate is 0.08 at every s. The samples at s = 3 give about -0.2."""
    with pytest.raises(el.EpilabError, match="it is 0.08 at s = 0.1 and 0.08 at 3"):
        el.critical_value(NOISY_HOSTS, "s", (0.1, 3))
    # A trace of noise that is not linear leaves no formula, and the rate all but the same.
    simulated = NOISY_HOSTS.with_noise(el.Diffusion({"S": "1e-6*S/(1 + S)"}))
    with pytest.raises(el.EpilabError, match="not clearly change sign.*a few paths carry"):
        el.critical_value(simulated, "s", (0.1, 3), seed=6)


@pytest.mark.slow
def test_hosts_that_die_out_leave_no_heavy_tail():
    """The mean of S stays at 5, but on ever fewer paths."""
    arrows = ["S -> I : 0.1*S*I", "I -> : 0.3*I"]
    closed = el.Model(arrows, parameters={}, initial={"S": 5, "I": 0.1}, infected=["I"])
    estimate = el.invasion_rate(closed.with_noise(el.Proportional({"S": 0.3, "I": 0.2})), seed=7)
    agrees(estimate, -0.32, wrong=-0.31)


def random_models(rng):
    """Models of five structures, with their exact rates. The rare events span six decades."""

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    u, v = between(1e-7, 0.1), between(0.03, 2)
    booms = BOOMS.with_parameters(u=u, v=v, k=between(0.1, 10), c=between(0.01, 0.1))
    stages = SWITCHED_STAGES.with_parameters(u=between(1e-9, 1e-4), v=v, k=between(0.5, 20))
    shocks = SHOCKS.with_parameters(u=between(1e-8, 0.01), k=between(0.1, 3) - 1)
    b = between(0.02, 0.06)
    return [
        (booms, booms_rate(booms)),
        (stages, stages_rate(stages)),
        (shocks, shocks_rate(shocks)),
        (NOISY_HOSTS.with_parameters(s=between(0.05, 0.4), b=b), 10 * b - 0.32),
        (LOG_OU.with_parameters(xi=between(0.1, 1.3), b=10 * b), 10 * b - 0.2),
    ]


@pytest.mark.slow
def test_over_many_models_the_errors_cover_the_truth_as_often_as_they_claim():
    rng, z = np.random.default_rng(0), []
    for _ in range(40):
        for model, exact in random_models(rng):
            estimate = el.invasion_rate(model, seed=int(rng.integers(2**31)), tolerance=0.01)
            z.append((estimate.value - exact) / estimate.error)
    # Each share within three of its own standard errors, which rejects bars a third off.
    assert np.mean(np.abs(z) < 1) == pytest.approx(0.683, abs=3 * 0.033)
    assert np.mean(np.abs(z) < 2) == pytest.approx(0.954, abs=3 * 0.015)
    assert np.abs(z).max() < 4.5  # 200 normal numbers pass that once in 700 times


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (NOISY_HOSTS.with_initial(I=0), "few paths carry the mean of S"),
        (BOOMS.with_initial(I=0).with_parameters(u=1e-6, k=1e6), "Regime 1.*10,000,010 paths"),
        (SHOCKS.with_initial(I=0).with_parameters(u=1e-7, k=1000), "Jumps at the rate 1e-07"),
    ],
    ids=["heavy tail", "regime", "jumps"],
)
def test_a_stationary_sample_whose_mean_cannot_be_trusted_says_so(model, cause):
    with pytest.warns(el.EpilabWarning, match=cause):
        assert el.stationary(model, seed=8).attrs["settled"] == 1


def test_the_rate_of_a_second_strain_says_who_was_resident():
    model = el.Model(
        ["S -> I1 : a*S*I1", "I1 -> S : 0.2*I1", "S -> I2 : b*S*I2", "I2 -> S : 0.1*I2"],
        parameters={"a": 0.4, "b": 0.3},
        initial={"S": 0.98, "I1": 0.01, "I2": 0.01},
        infected=["I1", "I2"],
    )
    rate = el.invasion_rate(model, invader="I2")
    assert repr(rate) == repr(pickle.loads(pickle.dumps(rate))) == "0.05 (I2 invading S, I1)"
    assert rate == el.Estimate(rate.value, 0) and f"{rate}" == "0.05"
    unseeded = el.invasion_rate(model.with_initial(S=0.99, I1=0), invader="I2")
    assert str(unseeded) == "0.2 (I2 invading S; not resident, with a start of 0: I1)"
    assert "died out: I1" in repr(el.invasion_rate(model.with_parameters(a=0.1), invader="I2"))
    assert repr(el.critical_value(model, "b", (0.1, 1), invader="I2")) == "0.2 (I2 invading S, I1)"
    assert repr(el.invasion_rate(model)) == "0.2"


def test_an_estimate_with_no_bound_on_its_error_can_be_shown():
    assert repr(el.Estimate(-1.5, math.inf)) == "-1.5 ± inf"


LONG_LIVED = el.Model(
    ["-> S : births", "S -> : S/1000", "S -> I : b*S^2*I", "I -> : 0.3*I"],
    parameters={"births": 1e-3, "b": 0.3},
    initial={"S": 1, "I": 1},
    infected=["I"],
)


@pytest.mark.slow
def test_hosts_far_slower_than_a_chain_keep_the_variance_that_it_gives_them():
    model = LONG_LIVED.with_noise(el.Switching({"births": [0, 4e-3]}, [[0, 0.1], [0.3, 0]]))
    variance = 3 * 1e-3 / (1e-3 + 0.4)  # the births' relative variance, times μ/(μ + q₀ + q₁)
    agrees(el.invasion_rate(model, seed=1, tolerance=5e-4), 0.3 * variance, wrong=0)
