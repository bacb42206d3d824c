"""Models with many groups: their algebra and their default step."""

import numpy as np
import pytest
import sympy

import epilab as el
from epilab.integrators.sde.stepsize import REACH, default_step
from epilab.models.calculus import along, evaluate_all
from epilab.models.trees import factored, replaced, symbols_of

x, y, a = sympy.symbols("x y a")


def alike(groups):
    """SIR in groups that mix evenly, and so follow the one-group model."""
    each = range(groups)
    arrows = [f"S{i} -> I{i} : b/{groups}*S{i}*I{j}" for i in each for j in each]
    arrows += [f"I{i} -> R{i} : I{i}/10" for i in each]
    start = {f"{s}{i}": v for i in each for s, v in {"S": 0.3, "I": 0.001, "R": 0}.items()}
    return el.Model(arrows, parameters={"b": 10}, initial=start)


@pytest.mark.slow
def test_a_large_model_is_solved_like_the_small_one_that_it_repeats():
    small, large = (el.solve(alike(groups), 20) for groups in (1, 12))
    np.testing.assert_allclose(large["I11"], small["I0"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [2, 10, 17])
def test_the_step_of_a_large_model_follows_the_peak_of_its_outbreak(groups):
    # X is lost at the rate 100 I, which is fastest at the peak: I₀ + S₀ - (1 + ln R₀) γ/b.
    model = alike(groups)
    arrows = [*model.__getstate__()["source"]["transitions"], "X -> : 100*I0*X"]
    model = el.Model(arrows, parameters=model.parameters, initial={**model.initial, "X": 1})
    peak = 0.301 - (1 + np.log(30)) / 100
    assert default_step(model, 50) == pytest.approx(REACH / (100 * peak), rel=0.03)


def test_shared_parts_are_visited_once():
    tower = x + y
    for _ in range(40):  # written out, it has 2^40 terms
        tower = sympy.Add(*(sympy.Mul(k, tower, evaluate=False) for k in (a, y)), evaluate=False)
    assert symbols_of([tower]) == {x, y, a}
    assert evaluate_all((tower,), {"x": 1, "y": 0.5, "a": 0.5}) == [1.5]
    assert replaced([tower], {sympy.Symbol("z"): x})[0] is tower
    assert along([tower], [1], [sympy.Symbol("z")]) == (0,)


@pytest.mark.parametrize(
    ("expression", "factors"),
    [
        (x - x**2, {x}),
        (-a * x * y - a * x**3, {a, x}),
        (a * x / y + a / y**2, {a, 1 / y}),
        (x + 1 / x, set()),
        (y * (x + a * x) + sympy.sqrt(x), {sympy.sqrt(x)}),
    ],
)
def test_common_factors_are_taken_out(expression, factors):
    result = factored(expression)
    assert sympy.expand(result - expression) == 0
    outside = {f for f in sympy.Mul.make_args(result) if not f.is_Add and f != -1}
    assert outside == factors
