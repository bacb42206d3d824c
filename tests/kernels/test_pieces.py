"""The paths do not depend on where generated code is cut, or on whether a field is written out."""

import numpy as np
import pytest

import epilab as el
from epilab._kernels import pieces
from epilab._kernels.sde import runge_kutta, schemes
from epilab.integrators.sde import paths

# So few are ill that some paths take the slower way near a wall, or have many jumps in a step.
MIXED = el.Model(
    ["S -> I : beta*S*I/(S + I)", "I -> S : gamma*I*(1 + 0.5*sin(t))"],
    parameters={"beta": 0.3, "gamma": 0.2},
    initial={"S": 30, "I": 4},
).with_noise(
    el.Switching({"beta": [0.1, 0.5, 0.9], "sigma": [0.2, 0, 0.6]}, np.ones((3, 3)) - np.eye(3)),
    el.WhiteNoise("beta", "sigma"),
    el.LogOU("gamma", 1, 0.5),
    el.Proportional({"I": 0.2}),
    el.Jumps({"I": -0.1}, "20*sigma"),
    el.Demographic(),
    sigma=0,
)
# Its steps are halved, and its delay adds a tally and a recalled row.
STEEP = el.Model(
    ["X -> : a*X^2", "-> X : X(t - 1)"], parameters={"a": 1}, initial={"X": 2}
).with_noise(el.WhiteNoise("a", 1.5))


def fresh_run(model):
    try:
        return el.simulate(model, 3, paths=40, seed=1, dt=0.1, save=1).to_array().values
    finally:
        schemes.compiled.cache_clear()
        paths._stepper.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("model", [MIXED, STEEP], ids=["mixed", "steep"])
@pytest.mark.parametrize(("longest", "short_field"), [(3, 0), (7, 1000)])
def test_a_cut_may_fall_anywhere(model, longest, short_field, monkeypatch):
    whole = fresh_run(model)
    monkeypatch.setattr(pieces, "LONGEST", longest)
    monkeypatch.setattr(runge_kutta, "_SHORT_FIELD", short_field)
    np.testing.assert_allclose(fresh_run(model), whole, rtol=1e-9, atol=1e-9)
