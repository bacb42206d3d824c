"""What a fresh process pays, and how cost grows with paths, horizon and workers."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

import epilab as el
from epilab.papers import host_parasite

_FIRST_RESULT = """
import time
from epilab import simulate
from epilab.papers import {paper}
start = time.perf_counter()
simulate({paper}.model(), 600, paths=100, seed=1)
print(time.perf_counter() - start)
"""
_MILLION = """
import re
from epilab import simulate
from epilab.papers import host_parasite
def megabytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
simulate(host_parasite.model(xi=0.2), 600, paths=1_000, seed=1, save=[600])
before = megabytes("VmRSS")
simulate(host_parasite.model(xi=0.2), 600, paths=1_000_000, seed=1, save=[600])
print(megabytes("VmHWM") - before)
"""


def _printed(script: str, **variables: str) -> float:
    return float(
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables)
    )


def startup() -> list[dict[str, Any]]:
    cases = {
        "empty cache: the engine and the host–parasite model compile": "host_parasite",
        "a new model, SEIR": "seir",
        "a cached model": "host_parasite",
    }
    seconds: dict[str, list[float]] = {case: [] for case in cases}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for case, paper in cases.items():
                script = _FIRST_RESULT.format(paper=paper)
                seconds[case].append(_printed(script, EPILAB_CACHE_DIR=cache))
    return [
        {"first result in a fresh process": case, "seconds beyond imports": statistics.median(each)}
        for case, each in seconds.items()
    ]


def measure() -> list[dict[str, Any]]:
    model = host_parasite.model(xi=0.2)

    def seconds(days: int = 600, paths: int = 10_000, workers: int | None = None) -> float:
        start = time.perf_counter()
        el.simulate(model, days, paths=paths, seed=1, save=[days], workers=workers)
        return time.perf_counter() - start

    def ratio(above: dict[str, int], below: dict[str, int]) -> float:
        """In alternating pairs, so that a change in the machine's speed cancels."""
        return statistics.median(seconds(**above) / seconds(**below) for _ in range(31))

    large = {"paths": 100_000}
    results = {
        "time for ten times the paths, ×": ratio(large, {}),
        "time for ten times the horizon, ×": ratio({"days": 6_000}, {}),
        "speed of two workers over one, ×": ratio({"workers": 1}, {"workers": 2}),
        "the same at 100,000 paths, ×": ratio(large | {"workers": 1}, large | {"workers": 2}),
    }
    if sys.platform == "linux":
        results["memory added by a million paths, MB"] = _printed(_MILLION)
    return [{"quantity": name, "measured": value} for name, value in results.items()]
