"""Runs on other processes equal local ones, bit for bit."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import psutil
import pytest

import epilab as el
from epilab.papers import host_parasite

MODEL = host_parasite.model(xi=0.2)
EVENTS = el.Model(["-> X : 5", "X -> : X"], parameters={}, initial={"X": 0})


def results(executor):
    return [
        el.simulate(MODEL, 100, paths=3_000, seed=1, save=25, executor=executor),
        el.simulate(EVENTS, 3, paths=600, seed=1, method="gillespie", executor=executor),
        el.sweep(el.reproduction_number, MODEL, {"beta": [0.01, 0.02, 0.03]}, executor=executor),
    ]


def assert_as_local(executor):
    for local, remote in zip(results(None), results(executor), strict=True):
        assert remote.identical(local)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("dask.distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_as_local(pool)


def test_a_dask_cluster(client):
    assert_as_local(client.get_executor())


def test_a_dask_worker_may_be_killed_mid_run(client):
    options = {"paths": 100_000, "seed": 1, "save": [2_000]}
    address, worker = next(iter(client.run(lambda: psutil.Process().pid).items()))
    finished, killed = threading.Event(), threading.Event()

    def kill_once_busy():
        while not finished.wait(0.01):
            if client.processing().get(address):
                psutil.Process(worker).kill()
                return killed.set()

    killer = threading.Thread(target=kill_once_busy)
    killer.start()
    try:
        remote = el.simulate(MODEL, 2_000, executor=client.get_executor(), **options)
    finally:
        finished.set()
        killer.join()
    assert killed.is_set()
    assert remote.identical(el.simulate(MODEL, 2_000, **options))
