"""Compartment diagrams say what the model says, and nothing in them overlaps."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

import epilab as el
from tests.gallery import GALLERY, build

PAPERS = {
    name: getattr(el.papers, name).model()
    for name in ("host_parasite", "media_sis", "seir", "vaccination")
}
ENZYME = build(
    "-> P : k; 2 P -> Q : k*P^2; Q -> 2 P : eps*Q; Q + E -> C : k*Q*E; C -> E + D : C;"
    "P + Q -> : P*Q",
    dict.fromkeys("PQECD", 1), "", k=1, eps=1,
)  # fmt: skip


def tangle(seed):
    """Ten states with twenty random flows, and deaths and noise at each."""
    random, names = np.random.default_rng(seed), [f"X{i}" for i in range(10)]
    pairs = random.permutation(list(itertools.permutations(names, 2)))[:20]
    rates = ["k*{}", "k*{}*X0/(1 + X1)", "(k + mu)*{}^2"]
    arrows = [f"{a} -> {b} : {random.choice(rates).format(a)}" for a, b in pairs]
    text = ";".join([*arrows, "-> X0 : k", " ".join([*names, "die"])])
    model = build(text, dict.fromkeys(names, 1), "", k=1, mu=1)
    return model.with_noise(el.Proportional(dict.fromkeys(names, 0.1)))


MODELS = GALLERY | PAPERS | {"enzyme": ENZYME, "tangle 1": tangle(1), "tangle 2": tangle(2)}


def drawn(model, size=(8, 5)):
    figure = Figure(size, dpi=150)
    ax = el.plot.diagram(model, ax=figure.add_axes((0, 0, 1, 1)))
    FigureCanvasAgg(figure).draw()
    return ax


def parts(ax, kind):
    return [patch for patch in ax.patches if isinstance(patch, kind)]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def assert_nothing_overlaps(ax):
    labels = [text.get_window_extent() for text in ax.texts]
    boxes = [box.get_window_extent() for box in parts(ax, FancyBboxPatch)]
    for (a, first), (b, second) in itertools.combinations(zip(labels, texts(ax), strict=True), 2):
        assert not a.overlaps(b), (first, second)
    for box, name in zip(boxes, labels, strict=False):  # the boxes' own texts come first
        assert box.count_contains(name.corners()) == 4
    solid = boxes + labels[len(boxes) :]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(solid, 2))
    assert all(ax.bbox.count_contains(extent.corners()) == 4 for extent in solid)
    for arrow in parts(ax, FancyArrowPatch):
        points = ax.transData.transform(arrow.get_path().interpolated(3).vertices)
        points = points[np.repeat(arrow.get_path().codes != 79, 3)[: len(points)]][:-3]
        assert not any(extent.padded(-1).count_contains(points) for extent in solid)


def flows(ax):
    """Each arrow's ends, as the names of the boxes that it touches, and the label nearest to it."""
    boxes = [box.get_bbox().padded(5) for box in parts(ax, FancyBboxPatch)]
    names = texts(ax)[: len(boxes)]
    found = set()
    for arrow in parts(ax, FancyArrowPatch):
        path = arrow.get_path()
        line, head = np.split(path.vertices, np.flatnonzero(path.codes == path.MOVETO)[1:])
        source, target = (
            next((name for name, box in zip(names, boxes, strict=True) if box.contains(*end)), "")
            for end in (line[0], head[1])
        )
        anchor = line.mean(axis=0) if source and target else head[1] if source else line[0]
        label = min(
            ax.texts[len(boxes) :], key=lambda x: np.linalg.norm(x.get_position() - anchor)
        ).get_text()
        for markup in ("$", " ", "\\,", "\\left", "\\right", "\\", "_", "{", "}"):
            label = label.replace(markup, "")
        noisy = to_hex(arrow.get_edgecolor()) != "#222222"
        found.add(f"{source} {'~>' if noisy else '->'} {target} : {label}".strip())
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_no_label_touches_a_label_a_box_or_an_arrow(name):
    assert_nothing_overlaps(drawn(MODELS[name]))


@pytest.mark.slow
def test_labels_stay_apart_when_the_figure_shrinks_after_drawing():
    ax = drawn(PAPERS["vaccination"])
    ax.figure.set_size_inches(3, 2.5)
    ax.figure.canvas.draw()
    assert_nothing_overlaps(ax)


def test_flows_both_ways_and_shared_noise_on_the_states_are_shown():
    assert flows(drawn(PAPERS["media_sis"])) == {
        "-> S : Lambda",
        "S -> I : (beta1-beta2f)SI",
        "I -> S : gammaI",
        "S ->  : muS",
        "I ->  : muI",
        "~> S : sigmaSdW",
        "~> I : sigmaIdW",
    }


@pytest.mark.slow
def test_the_vaccination_model_has_the_flows_of_its_equations_and_a_box_for_v():
    ax = drawn(PAPERS["vaccination"].deterministic())
    assert flows(ax) == {
        "-> S : mu(1-alpha)",
        "-> V : mualpha",
        "S -> I : betaSI",
        "V -> I : sigmabetaVI",
        "S -> V : varphiS",
        "V -> S : thetaV",
        "I -> R : gammaI",
        "R -> S : nuR",
        *(f"{x} ->  : mu{x}" for x in "SIRV"),
    }
    assert "Flows inferred from the equations." in texts(ax)


@pytest.mark.parametrize(
    ("rate", "tex"),
    [
        ("f*I", "f I"),
        ("epsilon*I", r"\varepsilon I"),
        ("I*max(0, I)", r"I\,\max\left(0, I\right)"),
    ],
)
def test_a_rate_is_typeset_as_a_paper_would_print_it(rate, tex):
    settings = {"parameters": {"epsilon": 1}, "initial": {"I": 1}, "where": {"f": "1/(1 + I)"}}
    assert f"${tex}$" in texts(drawn(el.Model([f"I -> : {rate}"], **settings)))


def test_a_loss_that_two_states_share_is_two_flows():
    sides = {"E": "-(k + m)*E", "I": "p*k*E", "A": "(1 - p)*k*E"}
    model = el.Model.from_equations(
        sides, parameters={"p": 0.3, "k": 1, "m": 1}, initial={"E": 1, "I": 0, "A": 0}
    )
    assert flows(drawn(model)) == {"E -> I : pkE", "E -> A : k(1-p)E", "E ->  : mE"}


def test_arrows_with_one_net_change_add_up():
    model = build(
        "S + I -> 2 I : b*S*I; S -> I : c*S*I; I -> I : b", {"S": 1, "I": 1}, "I", b=1, c=1
    )
    assert flows(drawn(model)) == {"S -> I : (b+c)SI"}


@pytest.mark.parametrize(
    ("noise", "expected", "note"),
    [
        (el.WhiteNoise("b", 1), {"S ~> I : bSI", "I -> S : gI"}, "white noise"),
        (el.OU("g", 1, 1), {"S -> I : bSI", "I ~> S : g(t)I"}, "Ornstein"),
        (
            el.Switching({"b": [1, 2]}, [[0, 1], [1, 0]]),
            {"S ~> I : b(t)SI", "I -> S : gI"},
            "Markov switching",
        ),
        (el.Demographic(), {"S ~> I : bSI", "I ~> S : gI"}, "demographic"),
        (el.Jumps({"I": -0.5}, 1), {"S -> I : bSI", "I -> S : gI", "~> I : -0.5IdtildeNJ"}, ""),
        (el.Diffusion({"I": "I^2"}), {"S -> I : bSI", "I -> S : gI", "~> I : I^2dW"}, ""),
    ],
)
def test_noise_is_marked_where_it_acts_and_nowhere_else(noise, expected, note):
    model = build("S -> I : b*S*I; I -> S : g*I", {"S": 9, "I": 1}, "I", b=1, g=1)
    ax = drawn(model.with_noise(noise))
    assert flows(ax) == expected
    assert note in texts(ax)[-1]


def test_a_chain_reads_from_left_to_right_in_the_colours_of_the_course():
    boxes = parts(drawn(PAPERS["seir"]), FancyBboxPatch)
    assert [to_hex(box.get_facecolor()) for box in boxes] == [el.plot.color(x) for x in "SEIR"]
    assert np.ptp([box.get_y() for box in boxes]) == 0
    assert np.all(np.diff([box.get_x() for box in boxes]) > 0)


def test_a_rate_too_long_to_typeset_is_shortened_below_the_diagram():
    rate = " + ".join(f"sin({k}*t)^2" for k in range(1, 40))
    ax = drawn(build(f"not_yet_ill -> I : {rate}", {"not_yet_ill": 1, "I": 0}, "I"))
    assert texts(ax)[:3] == ["not_yet_ill", "I", "$r_{1}$"]
    assert texts(ax)[3].startswith("r1 = sin(t)^2")
    assert_nothing_overlaps(ax)


@pytest.mark.parametrize(
    ("sides", "reason"),
    [
        ({"X": "X*(1 - X)"}, "no term leaves one equation and enters another"),
        ({"X": "-Y", "Y": "X"}, "X loses Y even when it is empty"),
        ({"X": "-X", "Y": "X", "Z": "X"}, "several states gain"),
        ({"X": "-X*Y", "Y": "-X*Y", "Z": "X*Y"}, "several states lose"),
    ],
)
def test_equations_without_clear_flows_are_refused_and_get_no_view(sides, reason):
    model = el.Model.from_equations(sides, parameters={}, initial=dict.fromkeys(sides, 0.5))
    with pytest.raises(el.EpilabError, match=f"{reason}.*with arrows"):
        el.plot.diagram(model)
    assert "diagram" not in el.explore(model, t_end=1).controls["view"].options


def test_a_model_too_large_to_read_is_refused():
    names = [f"X{i}" for i in range(31)]
    with pytest.raises(el.EpilabError, match="too large"):
        el.plot.diagram(build(" ".join([*names, "die"]), dict.fromkeys(names, 1), "", mu=1))


def test_explore_has_the_diagram_as_a_view():
    panel = el.explore(GALLERY["SIRS"], t_end=10)
    first = bytes(panel.image.value)
    panel.set(view="diagram")
    assert bytes(panel.image.value) != first
    assert "flow" in panel.text
