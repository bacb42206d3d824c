"""`sweep`, here and on executors."""

import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import ModuleType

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


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def defined_in(module, code, monkeypatch):
    """The function `measure`, from a module that a new process does not have."""
    namespace = vars(sys.modules[module])
    for name in ("measure", "scale"):
        monkeypatch.setitem(namespace, name, None)
    exec(code, namespace)
    return namespace["measure"]


@pytest.mark.slow
def test_a_process_pool_gives_the_local_result(processes):
    assert el.sweep(RATE, MODEL, GRID, executor=processes).identical(el.sweep(RATE, MODEL, GRID))


@pytest.mark.slow
def test_a_lambda_or_a_notebooks_function_reaches_a_new_process(processes, monkeypatch):
    for scale in (2, 3):  # the cell is edited and run again
        cell = f"scale = {scale}\ndef measure(model): return scale * model.parameters['xi']"
        measure = defined_in("__main__", cell, monkeypatch)
        grid = el.sweep(measure, MODEL, {"xi": [1, 2]}, executor=processes)
        assert grid.values.tolist() == [scale, 2 * scale]
    assert (el.sweep(lambda model: 7, MODEL, GRID, executor=processes) == 7).all()


@pytest.mark.slow
def test_a_warning_in_another_process_reaches_the_callers_line(processes):
    decay = el.Model(["X -> : k*X"], parameters={"k": 1}, initial={"X": 1})

    def overshoot(model):
        return el.simulate(model, 1, method="euler", dt=1, save=[1]).X

    with pytest.warns(el.EpilabWarning, match="negative") as caught:
        grid = el.sweep(overshoot, decay, {"k": [0.5, 3]}, executor=processes)
    assert grid.values.tolist() == [0.5, -2] and [w.filename for w in caught] == [__file__]


def test_work_that_cannot_travel_is_refused_and_the_pool_lives_on(processes, monkeypatch):
    lock = threading.Lock()
    with pytest.raises(el.EpilabError, match="cannot be sent.*lock"):
        el.sweep(lambda model: lock.locked(), MODEL, GRID, executor=processes)
    with ThreadPoolExecutor(1) as threads:
        assert not el.sweep(lambda model: lock.locked(), MODEL, GRID, executor=threads).any()
    monkeypatch.setitem(sys.modules, "only_here", ModuleType("only_here"))
    measure = defined_in("only_here", "def measure(model): return 1", monkeypatch)
    with pytest.raises(el.EpilabError, match="could not load.*only_here"):
        el.sweep(measure, MODEL, GRID, executor=processes)
    assert el.sweep(lambda model: 1, MODEL, GRID, executor=processes).all()


@pytest.mark.slow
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
        ((RATE, MODEL, {"xi": range(10**20)}), "100,000,000,000,000,000,000 points"),
        ((RATE, MODEL, {"xi": ["not read"] * 1_000_001}), "1,000,001 points"),
        ((RATE, MODEL, {"xi": iter(range(1_001)), "a": iter(range(1_000))}), "1,001,000 points"),
        ((lambda m: 1 / 0, MODEL, {"xi": [0, 1], "theta": [1, 2, 0]}), "At xi = 0, theta = 0"),
        ((lambda m: None, MODEL, GRID), "one number"),
        ((lambda m: [1, 2], MODEL, GRID), "one number"),
    ],
)
def test_refusals_name_the_cause(arguments, cause):
    with pytest.raises(el.EpilabError, match=cause):
        el.sweep(*arguments)
