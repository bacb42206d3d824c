"""Equal groups that mix evenly are one population, however their long code is cut up."""

import numpy as np
import pytest

import epilab as el

pytestmark = pytest.mark.slow

GROUPS = 12  # enough for the vector field to be looped over, and cut into pieces


def groups(n, recovery="gamma"):
    pairs = [(i, j) for i in range(n) for j in range(n)]
    return el.Model(
        [f"S{i} -> I{i} : c{i}_{j}*beta*(1 + sin(t)/2)*S{i}*I{j}/N{j}" for i, j in pairs]
        + [f"I{i} -> S{i} : {recovery}*I{i}" for i in range(n)],
        where={f"N{j}": f"S{j} + I{j}" for j in range(n)},
        parameters={"beta": 0.6, "gamma": 0.2} | {f"c{i}_{j}": 1 / n for i, j in pairs},
        initial={f"{x}{i}": start for i in range(n) for x, start in [("S", 990), ("I", 10)]},
    )


def runs(model, paths=300, **options):
    return el.simulate(model, 20, paths=paths, seed=1, save=5, **{"dt": 0.125} | options)


@pytest.mark.parametrize(
    ("noise", "method"),
    [
        (el.LogOU("beta", 0.5, 0.3), "splitting"),
        (el.LogOU("beta", 0.5, 0.3), "euler"),
        (el.WhiteNoise("gamma", 0.1), "splitting"),
    ],
)
def test_each_group_follows_the_path_of_one_population(noise, method):
    one, many = (runs(groups(n).with_noise(noise), method=method) for n in (1, GROUPS))
    assert one["I0"].sel(time=20).std() > 20
    for i in range(GROUPS):
        np.testing.assert_allclose(many[f"I{i}"], one["I0"], rtol=1e-9)


def test_the_guard_takes_over_a_step_that_is_far_too_long():
    noise = el.LogOU("beta", 0.1, 0.3)
    one, many = (runs(groups(n).with_noise(noise), dt=5) for n in (1, GROUPS))
    np.testing.assert_allclose(many[f"I{GROUPS - 1}"], one["I0"], rtol=1e-7)
    exact = el.solve(groups(1), 20, save=5)["I0"]
    still = groups(GROUPS).with_noise(el.LogOU("beta", 0.1, 0))
    np.testing.assert_allclose(runs(still, 1, dt=5)["I3"][0], exact, rtol=0.03)


def test_the_first_paths_of_a_larger_run_are_those_of_a_smaller_one():
    model = groups(GROUPS).with_noise(el.LogOU("beta", 0.5, 0.3))
    assert runs(model, 3).equals(runs(model).isel(path=slice(3)))


def test_a_delay_in_a_long_field_is_recalled_as_in_a_short_one():
    noise = el.LogOU("beta", 0.5, 0.3)
    models = (groups(n, recovery="gamma*S0(t - 1.3)/1000") for n in (1, GROUPS))
    one, many = (runs(model.with_noise(noise), 20) for model in models)
    np.testing.assert_allclose(many["I5"], one["I0"], rtol=1e-9)
