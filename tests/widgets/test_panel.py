import base64
import gc
import html
import io
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import ipywidgets
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from PIL import Image

import epilab as el
from epilab.errors import warn

DECAY = el.Model(["X -> : k*X"], parameters={"k": 1}, initial={"X": 1}, name="<b>decay</b>")


def draw(figure, k):
    model = DECAY.with_parameters(k=k)
    if k > 4:
        raise el.EpilabError("k is <too> large.")
    if k > 3:
        warn("k is large.")
    el.plot.mark(x=0.5, y=k, ax=el.plot.panels(figure=figure))
    return f"k <is> {k}", model


def parts(widget, kind):
    found = [widget] if isinstance(widget, kind) else []
    return found + [
        part for child in getattr(widget, "children", ()) for part in parts(child, kind)
    ]


def page(panel):
    return "".join(part.value for part in parts(panel, ipywidgets.HTML))


def buttons(panel):
    return {button.description: button for button in parts(panel, ipywidgets.Button)}


@pytest.fixture
def panel():
    return el.explorer(draw, k=(0.0, 5.0, 1.0, "k, decay rate"))


def test_a_slider_changes_the_picture_but_not_its_size(panel):
    first = panel.image.value
    panel.controls["k"].value = 0.1 + 0.2
    assert panel.image.value != first and panel.text == "k <is> 0.3"
    assert Image.open(io.BytesIO(panel.image.value)).size == (800, 360)
    assert "k &lt;is&gt; 0.3" in page(panel)


def test_a_refusal_shows_in_place_and_keeps_the_picture(panel):
    first = panel.image.value
    panel.controls["k"].value = 5
    assert panel.image.value == first and "k is &lt;too&gt; large." in page(panel)
    assert "epilab-busy" not in panel._dom_classes
    panel.controls["k"].value = 2
    assert "large" not in page(panel)


def test_a_warning_shows_in_place_every_time(panel):
    for k in (3.5, 3.6):
        panel.set(k=k)
        assert "k is large." in page(panel)


def overshoot(model=DECAY):
    """Draws a warning that Euler's scheme went negative."""
    return el.simulate(model, 3, method="euler", dt=3, save=[3]).X


def page_after(action):
    return page(el.explorer(lambda figure: (action(), figure.subplots())))


def test_a_warning_from_numpy_shows_unless_a_filter_says_otherwise():
    for action in ("default", "ignore"):
        with warnings.catch_warnings(action=action):
            assert ("divide by zero" in page_after(lambda: np.ones(1) / 0)) == (action == "default")
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="by zero"):
        page_after(lambda: np.ones(1) / 0)


def test_a_warning_from_a_sweeps_threads_shows_too():
    with ThreadPoolExecutor(1) as pool:
        swept = page_after(lambda: el.sweep(overshoot, DECAY, {"k": [1]}, executor=pool))
    assert "negative" in swept


def test_draw_may_silence_or_record_a_warning_itself():
    def silenced(category):
        with warnings.catch_warnings(action="ignore", category=category):
            overshoot()

    def recorded():
        with pytest.warns(el.EpilabWarning, match="negative"):
            overshoot()

    assert "negative" in page_after(lambda: silenced(DeprecationWarning))
    assert "negative" not in page_after(lambda: silenced(el.EpilabWarning))
    assert "negative" not in page_after(recorded)


def test_a_redraw_on_one_thread_neither_takes_nor_loses_the_warnings_of_another():
    drawing, finish = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool, pytest.warns(el.EpilabWarning) as caught:
        filters = list(warnings.filters)
        other = pool.submit(page_after, lambda: (drawing.set(), finish.wait(60)))
        assert drawing.wait(60)
        during = list(warnings.filters)
        overshoot()
        with warnings.catch_warnings():  # entered during the redraw, and left after it
            finish.set()
            assert "negative" not in other.result()
        overshoot()
        assert during == filters == warnings.filters
    assert sum("negative" in str(warning.message) for warning in caught) == 2


@pytest.mark.parametrize(
    ("values", "words"),
    [({"k": 5}, "large"), ({"K": 1}, "mean k"), ({"k": "two"}, "cannot be set")],
)
def test_set_raises_errors(panel, values, words):
    with pytest.raises(el.EpilabError, match=words):
        panel.set(**values)


def test_the_shown_code_rebuilds_the_present_model(panel):
    panel.set(k=2.5)
    assert "<b>" not in page(panel)
    namespace = {"el": el}
    exec(html.unescape(re.search("<pre>(.*)</pre>", page(panel), re.S)[1]), namespace)
    assert namespace["model"] == DECAY.with_parameters(k=2.5)


def test_the_seed_holds_until_asked_and_reset_draws_once(panel):
    calls = []

    def record(figure, a, n, seed):
        calls.append((a, n, seed))
        figure.subplots()

    seeded = el.explorer(record, a=(0, 1, 0), n=(1, 9, 3))
    seeded.set(a=0.5, n=4)
    buttons(seeded)["new randomness"].click()
    buttons(seeded)["reset"].click()
    assert calls == [(0, 3, 1), (0.5, 4, 1), (0.5, 4, 2), (0, 3, 1)]
    assert isinstance(calls[0][1], int)
    assert "new randomness" not in buttons(panel) and "show code" not in buttons(seeded)


def test_a_play_button_gets_a_slider_and_drives_the_picture():
    panel = el.explorer(draw, k=ipywidgets.Play(min=0, max=3, description="day"))
    [slider] = parts(panel, ipywidgets.IntSlider)
    assert (slider.max, slider.description) == (3, "day")
    panel.controls["k"].value = 2
    assert panel.text == "k <is> 2"


def test_a_logarithmic_slider_is_set_by_its_value_and_not_its_exponent():
    slider = ipywidgets.FloatLogSlider(3, min=-1, max=1)
    panel = el.explorer(lambda figure, k: (figure.subplots(), f"{k:g}"), k=slider)
    panel.set(k=10)
    assert panel.text == "10"
    panel.reset()
    assert panel.text == "3"
    with pytest.raises(el.EpilabError, match="from 0.1 to 10"):
        panel.set(k=0)


def test_a_reader_without_a_kernel_gets_a_still(panel):
    bundle = panel._repr_mimebundle_()
    assert Image.open(io.BytesIO(base64.b64decode(bundle["image/png"]))).height > 360
    assert "application/vnd.jupyter.widget-view+json" in bundle


@pytest.mark.slow
def test_redraws_keep_no_figures(panel):
    def figures():
        gc.collect()
        return sum(type(item) is Figure for item in gc.get_objects())

    before = figures()
    for step in range(10):
        panel.set(k=step / 10)
    assert figures() <= before


@pytest.mark.slow
def test_two_threads_can_typeset_at_once(panel):
    failures = []

    def typeset(letter):
        for power in range(40):
            try:
                MathTextParser("path").parse(rf"$\frac{{{letter}^{{{power}}}}}{{\sqrt{{\beta}}}}$")
            except Exception as error:
                failures.append(error)

    threads = [threading.Thread(target=typeset, args=(letter,)) for letter in "xy"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert failures == []


@pytest.mark.parametrize(
    ("function", "sliders", "words"),
    [
        (DECAY, {}, "el.explore"),
        (draw, {}, "missing a required argument: 'k'"),
        (draw, {"k": (0, 2, 1), "q": (0, 2, 1)}, "'q'"),
        (draw, {"k": (0, 2)}, "low, high, start"),
        (draw, {"k": 1}, "low, high, start"),
        (draw, {"k": (2, 0, 1)}, "lower end first"),
        (draw, {"k": (0, 1, 2)}, "outside"),
        (draw, {"k": (0, 1, float("nan"))}, "finite"),
        (draw, {"k": (0, 1, 0.5, 0.1)}, "label"),
        (lambda figure: None, {}, "empty"),
    ],
)
def test_bad_input_is_refused(function, sliders, words):
    with pytest.raises(el.EpilabError, match=re.escape(words)):
        el.explorer(function, **sliders)
