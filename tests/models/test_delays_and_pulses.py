"""Typing delays and pulses in, and seeing them again."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import epilab as el
from tests.delay_models import GROWTH, PULSED, SIR, SIRS, seir

BOTH = seir().with_pulses(el.Pulse("S -> R", "p", every="T"), p=0.1, T=7)
BOTH = BOTH.with_pulses(el.Pulse("-> S", 5, at=[1, "2*T"])).with_noise(el.OU("beta", 1, 0.1))


def typed(rate, **options):
    parameters = {"tau": 2, "back": -1}
    return el.Model([f"-> I : {rate}"], parameters=parameters, initial={"I": 1, "S": 1}, **options)


@pytest.mark.parametrize("rate", ["I(-tau + t)", "I((t) - tau)", "I(t - 1 - tau + 1)", "I(t−tau)"])
def test_a_delay_may_be_spelt_in_any_way(rate):
    assert typed(rate).drift == typed("I(t - tau)").drift != typed("I").drift


def test_a_delayed_helper_shifts_its_states_its_time_and_its_own_delays():
    helper = typed("f(t - tau)", where={"f": "exp(t)*S*I(t - 1)"}).drift
    assert helper == typed("exp(t - tau)*S(t - tau)*I(t - tau - 1)").drift


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("I(t + 1)", "later time"),
        ("I(t - back)", "cannot be negative"),
        ("I(t - S)", "depends on S"),
        ("I(t - I(t - 1))", "depends on I"),
        ("I(t/2)", "depends on t"),
        ("I(t - tau*sin(t))", "depends on t"),
        ("I(1 - tau)", "lacks an operator"),
        ("I(t - exp(1000*tau))", "finite"),
    ],
)
def test_a_delay_that_is_not_fixed_and_in_the_past_is_refused(rate, message):
    with pytest.raises(el.EpilabError, match=message):
        typed(rate)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ({"I": -1}, "not negative"),
        ({"I": "1 + t"}, r"at t = -1\.0"),
        ({"I": "log(t)"}, "finite"),
        ({"I": "S"}, "cannot use S"),
        ({"I": "I(t - 1)"}, "only the rates and the noise"),
        ({"J": 1}, "not a state"),
    ],
)
def test_a_bad_history_is_refused(history, message):
    with pytest.raises(el.EpilabError, match=message):
        typed("I(t - tau)", history=history)


def test_a_delay_is_refused_where_only_the_present_is_known():
    with pytest.raises(el.EpilabError, match="only the rates and the noise"):
        el.generator(SIR, "I(t - 1)")
    with pytest.raises(el.EpilabError, match="only the rates and the noise"):
        typed("f", where={"f": "I(t - 1)"}).with_initial(S="f")


@pytest.mark.parametrize(
    ("model", "noise", "message"),
    [
        (GROWTH, el.Demographic(), "Demographic noise cannot be combined with delays"),
        (GROWTH.with_parameters(tau=0), el.Demographic(), "cannot be combined with delays"),
        (GROWTH, el.OU("tau", 1, 0.1), "delay in I.t - tau. uses tau, which has noise"),
        (GROWTH, el.WhiteNoise("tau", 0.1), "delay in I.t - tau. uses tau, which has noise"),
        (PULSED, el.WhiteNoise("p", 0.1), "uses p, which has noise"),
        (PULSED, el.LogOU("p", 1, 0.1), "uses p, which has noise"),
        (SIR, el.Pulse("S ->", 0.1, every=1), "Use with_pulses"),
    ],
)
def test_noise_that_has_no_meaning_with_them_is_refused(model, noise, message):
    with pytest.raises(el.EpilabError, match=message):
        model.with_noise(noise)


@pytest.mark.parametrize(
    ("arrow", "share", "times", "message"),
    [
        ("S -> R", 1.2, {"every": 1}, "from 0 to 1"),
        ("S -> R", -0.1, {"every": 1}, "from 0 to 1"),
        ("-> S", -1, {"every": 1}, "cannot be negative"),
        ("S -> R", 0.1, {"every": 0}, "must be positive"),
        ("S -> R", 0.1, {"every": 1, "first": -1}, "cannot be negative"),
        ("S -> R", 0.1, {"at": [1, -1]}, "cannot be negative"),
        ("S -> R", 0.1, {"at": []}, "empty"),
        ("S -> R", 0.1, {"at": range(10**9)}, "over 100,000"),
        ("S -> R", 0.1, {}, "in one way"),
        ("S -> R", 0.1, {"every": 1, "at": [1]}, "in one way"),
        ("S -> R : p*S", 0.1, {"every": 1}, "has no rate"),
    ],
)
def test_a_pulse_that_is_wrong_in_any_model_is_refused_at_once(arrow, share, times, message):
    with pytest.raises(el.EpilabError, match=message):
        el.Pulse(arrow, share, **times)


@pytest.mark.parametrize(
    ("arrow", "share", "message"),
    [
        ("S -> R", "beta", "is 3, but a share"),
        ("S -> R", "I", "cannot use I"),
        ("S -> R", "q", r"with_pulses\(\.\.\., q=0.1\)"),
        ("2 S -> R", 0.1, "from one state to another"),
        ("S -> S", 0.1, "from one state to another"),
        ("S -> V", 0.1, "not a state"),
    ],
)
def test_a_pulse_that_does_not_fit_the_model_is_refused(arrow, share, message):
    with pytest.raises(el.EpilabError, match=message):
        SIR.with_pulses(el.Pulse(arrow, share, every=1))


@pytest.mark.parametrize("run", [el.solve, el.simulate])
def test_absurdly_many_pulses_are_refused(run):
    with pytest.raises(el.EpilabError, match=r"would come 1e\+09 times"):
        run(PULSED.with_parameters(T=1e-8), 10)


@pytest.mark.parametrize("model", [BOTH, BOTH.with_parameters(tau=0)])
def test_they_survive_pickling_repr_and_the_removal_of_noise(model):
    assert pickle.loads(pickle.dumps(model)) == model == eval(repr(model), {"el": el})
    assert pickle.loads(pickle.dumps(model.drift)) == model.drift
    assert model.deterministic().with_noise(el.OU("beta", 1, 0.1)) == model
    assert model.with_parameters(tau=5) == BOTH


def test_they_are_typeset():
    text = BOTH._repr_markdown_()
    assert r"S(t - \tau) I(t - \tau)" in text and r"I(t) &= 0, \quad t < 0" in text
    assert (
        r"\Delta S &= - p S, \quad \Delta R = p S \quad \text{at } t = T,\, 2 T,\, \ldots" in text
    )
    assert r"\Delta S &= 5 \quad \text{at } t = 1,\, 2 T" in text


@pytest.mark.slow
def test_the_diagram_shows_a_delay_and_a_pulse_beside_a_flow_of_the_same_ends():
    ax = el.plot.diagram(
        SIRS.with_pulses(el.Pulse("I -> R", 0.25, every=3)), ax=Figure().add_subplot()
    )
    labels = [text.get_text() for text in ax.texts]
    assert {r"$I(t - \tau)$", "$I$", "$0.25 I$"} <= {*labels}
    assert any("pulse at" in label and r"3,\, 6" in label for label in labels)
    arrows = [patch.get_path().vertices for patch in ax.patches if hasattr(patch, "get_arrowstyle")]
    middles = np.array([vertices.mean(axis=0) for vertices in arrows])
    gaps = np.linalg.norm(middles[:, None] - middles, axis=2) + 1e9 * np.eye(4)
    assert gaps.min() > 10  # points


@pytest.mark.slow
def test_explore_has_sliders_for_them_which_work_at_both_ends():
    panel = el.explore(BOTH.deterministic(), t_end=60)
    for name in ("tau", "p", "T"):
        pictures = set()
        for end in (panel.controls[name].min, panel.controls[name].max):
            for view in ("threshold", "phase plane", "paths"):
                panel.set(**{name: end}, view=view)
            pictures.add(bytes(panel.image.value))
        assert len(pictures) == 2
        panel.reset()
