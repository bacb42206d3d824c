"""How cost grows with paths, horizon and workers."""

import statistics
import subprocess
import sys
import time
from typing import Any

import epilab as el
from epilab.papers import host_parasite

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
        printed = subprocess.check_output([sys.executable, "-c", _MILLION])
        results["memory added by a million paths, MB"] = float(printed)
    return [{"quantity": name, "measured": value} for name, value in results.items()]
