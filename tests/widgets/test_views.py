import re

import numpy as np
import pytest

import epilab as el
from epilab.widgets import rendering, views

SIS = el.Model(
    ["S -> I : beta*S*I/N", "I -> S : gamma*I"],
    where={"N": "S + I"},
    parameters={"beta": 0.3, "gamma": 0.2},
    initial={"S": 990, "I": 10},
    infected=["I"],
)
NOISY = SIS.with_noise(el.WhiteNoise("beta", "sigma"), sigma=0.1)
MODELS = {
    "host_parasite": el.papers.host_parasite.model,
    "media_sis": el.papers.media_sis.model,
    "vaccination": el.papers.vaccination.model,
    "seir": el.papers.seir.model,
    "sis": lambda: NOISY,
}


@pytest.fixture
def lines(monkeypatch):
    """The labelled lines of the latest picture's first panel, as rows of x and y."""
    found, pixels = {}, rendering.pixels

    def record(canvas):
        found.clear()
        found.update({x.get_label(): x.get_xydata().T for x in canvas.figure.axes[0].lines})
        return pixels(canvas)

    monkeypatch.setattr(rendering, "pixels", record)
    return found


@pytest.mark.parametrize("name", MODELS)
def test_each_view_of_a_model_is_a_picture_of_its_own(name):
    model = MODELS[name]()
    panel, pictures = el.explore(model), set()
    assert {p: panel.controls[p].value for p in model.parameters} == model.parameters
    for view in panel.controls["view"].options:
        panel.set(view=view)
        pictures.add(panel.image.value)
    assert len(pictures) == 5


def test_the_threshold_view_draws_the_exact_rate_and_names_the_regime(lines):
    panel = el.explore(NOISY, t_end=200)
    panel.set(view="threshold")
    sigma, rate = lines["with noise"]
    # The view asks for a standard error of 1/200, and the noise costs up to 25 times that.
    assert rate == pytest.approx(0.1 - sigma**2 / 2, abs=3 / 200)
    assert np.abs(sigma - 0.2**0.5).min() < 0.011
    assert lines["without noise"][1] == pytest.approx(0.1)
    assert "grows" in panel.text and "R₀ = 1.5" in panel.text
    panel.set(sigma=0.5, against="gamma")
    assert "dies out" in panel.text and "R₀ = 1.5" in panel.text
    gamma, rate = lines["without noise"]
    assert rate == pytest.approx(0.3 - gamma)


def test_the_joint_view_lays_the_gaussian_over_the_paths_where_it_applies(lines):
    panel = el.explore(NOISY, t_end=200)
    panel.set(view="joint law", sigma=0.05)
    S, I = lines["Gaussian, 90%"]
    sd = 0.05 * (2000 / 9) / 0.2**0.5
    assert np.allclose(S + I, 1000) and I.max() == pytest.approx(1000 / 3 + 2.146 * sd, 1e-3)
    assert f"deviation of {sd:.3g}." in panel.text
    panel.set(sigma=0.4)
    assert "too strong" in panel.text
    panel = el.explore(NOISY.with_initial(I=0), t_end=200)  # it stays at an unstable state
    panel.set(view="joint law")
    assert "No Gaussian" in panel.text and "Gaussian, 90%" not in lines


def test_a_slider_bends_the_paths_instead_of_reshuffling_them(lines):
    panel = el.explore(NOISY, t_end=400)
    before = np.diff(lines["I"][1])
    panel.set(beta=0.34, sigma=0.12)
    # 200 increments: unrelated noise would give a correlation of 0 ± 0.07.
    assert np.corrcoef(before, np.diff(lines["I"][1]))[0, 1] > 0.8


def test_the_step_is_held_until_it_would_be_too_long(monkeypatch):
    steps = []

    def simulate(model, t_end, **options):
        steps.append(options["dt"])
        assert options["dt"] <= el.simulate(model, t_end).attrs["dt"]
        return el.simulate(model, t_end, **options)

    monkeypatch.setattr(views, "simulate", simulate)
    panel = el.explore(NOISY, t_end=200)
    panel.set(beta=0.33)
    panel.set(beta=0.6, gamma=0.05, sigma=0.5)
    assert steps[0] == steps[1] >= 2 * steps[2]


@pytest.mark.parametrize("unit", [1, 365])
def test_the_default_time_shows_the_model_settling_in_any_unit(unit, lines):
    el.explore(SIS.with_parameters(beta=0.3 * unit, gamma=0.2 * unit))
    time, infected = lines["I"]
    assert infected[-1] == pytest.approx(1000 / 3, rel=0.01) and time[-1] * unit < 400


def test_awkward_names_and_a_parameter_that_divides(lines):
    values = {"seed": 1, "view": 2, "lambda": 0.5, "figure": 1}
    model = el.Model(["X -> : seed*lambda*figure*X/view"], parameters=values, initial={"X": 1})
    panel = el.explore(model, t_end=4)
    assert lines[next(iter(lines))][1][-1] == pytest.approx(np.exp(-1), rel=1e-4)
    assert panel.controls["view (parameter)"].min > 0 == panel.controls["lambda"].min


def test_a_half_saturation_constant_stays_above_zero():
    model = el.Model(["X -> : X/(h + X)"], parameters={"h": 2}, initial={"X": 1})
    assert el.explore(model).controls["h"].min == 0.2


def test_the_curve_without_noise_is_shown_before_the_rates_with_noise_are_found(lines):
    panel, shown = el.explore(NOISY), []
    panel.image.observe(lambda _: shown.append(set(lines)), "value")
    panel.set(view="threshold")
    assert len(shown) == 2 and shown[0] == {"without noise"}
    assert {"without noise", "with noise"} <= shown[1]


def test_a_refused_threshold_view_leaves_the_last_picture():
    panel = el.explore(SIS.with_noise(el.Demographic()))
    before = panel.image.value
    with pytest.raises(el.EpilabError, match="Demographic"):
        panel.set(view="threshold")
    assert panel.image.value == before


@pytest.mark.parametrize(
    ("view", "words"),
    [
        ("phase plane", "two different states"),
        ("distribution", "no noise"),
        ("threshold", "infected"),
        ("joint law", "no noise"),
    ],
)
def test_a_view_that_does_not_apply_says_why(view, words):
    panel = el.explore(el.Model(["X -> : X"], parameters={}, initial={"X": 1}))
    with pytest.raises(el.EpilabError, match=words):
        panel.set(view=view)


@pytest.mark.parametrize(
    ("model", "t_end", "words"),
    [
        ("sis", None, "Model"),
        (el.papers.seir.model, None, "()"),
        (SIS, -1, "t_end"),
        (SIS, "9", "t_end"),
    ],
)
def test_bad_input_is_refused(model, t_end, words):
    with pytest.raises(el.EpilabError, match=re.escape(words)):
        el.explore(model, t_end=t_end)
