"""Each patch to another library gives way to that library's ordinary behaviour.

The canvas has its tests in widgets/test_canvas.py.
"""

import functools
import gc
import subprocess
import sys
import warnings

import numpy as np
import pytest
from matplotlib import mathtext
from scipy import integrate
from scipy.integrate import _odepack_py, odeint

import epilab as el
from epilab import _compat


def test_loading_the_patches_loads_none_of_the_libraries():
    script = f"import runpy, sys; runpy.run_path({_compat.__file__!r}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in loaded and not {"matplotlib", "scipy"} & {*loaded}


def decay(**options):
    return _compat.odeint(lambda x, t: -2 * x, [1.0], [0.0, 3.0], rtol=1e-10, atol=0, **options)


@functools.wraps(odeint)
def decorated(*arguments, **options):
    return odeint(*arguments, **options)


def with_other_defaults(*arguments, tfirst=True, mxordn=12, **options):
    return odeint(*arguments, tfirst=tfirst, mxordn=mxordn, **options)


def test_a_failure_of_odeint_is_none_and_no_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert decay()[-1, 0] == pytest.approx(np.exp(-6), rel=1e-7)
        assert decay(mxstep=2) is None
    assert not caught


@pytest.mark.parametrize("changed", [decorated, with_other_defaults, functools.partial(odeint)])
def test_odeint_is_called_plainly_if_scipy_changes_it(changed, monkeypatch):
    expected = decay()
    monkeypatch.setattr(integrate, "odeint", changed)
    assert np.array_equal(decay(), expected)
    with pytest.warns(integrate.ODEintWarning):
        assert decay(mxstep=2) is None
    with warnings.catch_warnings(action="error"):
        assert decay(mxstep=2) is None


def test_success_is_recognised_in_any_wording(monkeypatch):
    monkeypatch.setitem(_odepack_py._msgs, 2, "Done.")
    monkeypatch.setattr(integrate, "odeint", functools.partial(odeint))
    assert decay()[-1, 0] == pytest.approx(np.exp(-6), rel=1e-7)


def picture():
    return el.explorer(lambda figure: figure.subplots().set_title(r"$\beta$")).image.value


@pytest.mark.parametrize("parser", [None, type("Renamed", (), {})])
def test_an_explorer_draws_if_the_mathtext_parser_cannot_be_locked(parser, monkeypatch):
    expected = picture()
    monkeypatch.setattr(_compat, "lock_mathtext", _compat.lock_mathtext.__wrapped__)
    monkeypatch.setattr(mathtext, "MathTextParser", parser)
    if parser is None:
        monkeypatch.delattr(mathtext, "MathTextParser")
    assert picture() == expected


def test_an_explorer_draws_if_the_garbage_collector_has_no_thresholds(monkeypatch):
    expected = picture()
    monkeypatch.delattr(gc, "set_threshold")
    assert picture() == expected
