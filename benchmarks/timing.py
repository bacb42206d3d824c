"""The stopwatch that the benchmarks share."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float  # the median of the repeats
    first: float  # the call before them, which compiles
    results: list[Any]


def timed(run: Callable[[int], Any], repeats: int = 5) -> Timing:
    """Call `run(seed)` with a new seed each time."""
    seconds, results = [], []
    for seed in range(1, repeats + 2):
        start = time.perf_counter()
        results.append(run(seed))
        seconds.append(time.perf_counter() - start)
    return Timing(statistics.median(seconds[1:]), seconds[0], results)
