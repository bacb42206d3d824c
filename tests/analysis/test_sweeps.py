"""`sweep`, here and on executors."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import epilab as el
from epilab.papers import host_parasite

MODEL = host_parasite.model()
GRID = {"xi": [0.05, 0.2, 0.3], "theta": [0.3, 1]}
RATE = partial(el.invasion_rate, seed=1, tolerance=1e-3)


def test_each_value_sits_at_its_own_parameters():
    grid = el.sweep(lambda m: m.parameters["xi"] / m.parameters["theta"], MODEL, GRID)
    assert grid.dims == ("xi", "theta")
    np.testing.assert_array_equal(grid, grid["xi"] / grid["theta"])


def test_the_two_routes_agree_over_a_grid():
    exact = el.sweep(host_parasite.invasion_rate, MODEL, GRID)
    np.testing.assert_allclose(el.sweep(RATE, MODEL, GRID), exact, atol=4e-3)  # four errors


def test_by_default_the_measure_runs_in_the_callers_thread(capsys):
    here = threading.current_thread()
    assert el.sweep(lambda m: threading.current_thread() is here, MODEL, GRID).all()
    assert capsys.readouterr() == ("", "")


def test_a_large_grid_is_sent_in_pieces_and_put_back_in_order():
    with ThreadPoolExecutor(2) as pool:
        grid = el.sweep(lambda m: m.parameters["a"], MODEL, {"a": range(1_027)}, executor=pool)
    np.testing.assert_array_equal(grid, np.arange(1_027))


def test_a_process_pool_gives_the_local_result():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert el.sweep(RATE, MODEL, GRID, executor=pool).identical(el.sweep(RATE, MODEL, GRID))
        with pytest.raises(el.EpilabError, match="not as a lambda"):
            el.sweep(lambda m: 0, MODEL, GRID, executor=pool)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((MODEL, RATE, GRID), "measure must be a function"),
        ((RATE, MODEL, {"x1": [1]}), "not a parameter"),
        ((RATE, MODEL, {"xi": 0.1}), "must be a list"),
        ((RATE, MODEL, {"xi": []}), "empty"),
        ((RATE, MODEL, {"xi": [np.nan]}), "finite"),
        ((RATE, MODEL, ["xi"]), "must be a dict"),
        ((RATE, MODEL, {"theta": [1, -1]}), "At theta = -1: theta"),
        ((RATE, MODEL, dict.fromkeys(["a", "c", "xi"], range(101))), "limit"),
        ((lambda m: None, MODEL, GRID), "one number"),
        ((lambda m: [1, 2], MODEL, GRID), "one number"),
    ],
)
def test_refusals_name_the_cause(arguments, cause):
    with pytest.raises(el.EpilabError, match=cause):
        el.sweep(*arguments)
