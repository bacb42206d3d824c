"""10,000 paths to day 600, final values only: epilab against its peers."""

import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import epilab as el
from benchmarks import peers
from benchmarks.peers import DAYS, FIGURE_7, PATHS, SEIR, TRUE_OU, Run
from benchmarks.timing import Timing, timed

MOMENTS = ("E S", "E I", "Var S")
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "work-against-accuracy.png"


def ours(model: el.Model = FIGURE_7, paths: int = PATHS, **options: Any) -> Run:
    def run(seed: int) -> np.ndarray:
        runs = el.simulate(model, DAYS, paths=paths, seed=seed, save=[DAYS], **options)
        return np.array([runs[state].values[:, 0] for state in model.states])

    return run


def moments(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """MOMENTS and their standard errors, without the few paths that a peer's coarse step loses."""
    ends = ends[:, np.isfinite(ends).all(axis=0)]
    samples = np.array([*ends, (ends[0] - ends[0].mean()) ** 2])
    return samples.mean(axis=1), samples.std(axis=1) / math.sqrt(ends.shape[1])


@cache
def reference() -> tuple[np.ndarray, np.ndarray]:
    return moments(ours(paths=2_000_000, dt=0.125)(0))


def errors(timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """The errors of MOMENTS in per cent, over the paths of all repeats, and their uncertainty."""
    (found, spread), (true, doubt) = moments(np.hstack(timing.results)), reference()
    return 100 * (found / true - 1), 100 * np.hypot(spread, doubt) / true


def _described(timing: Timing) -> dict[str, str]:
    named = zip(MOMENTS, *errors(timing), strict=True)
    return {f"{name} error, %": f"{error:+.1f} ± {spread:.1f}" for name, error, spread in named}


@cache
def _timing(tool: str, dt: float | None) -> Timing:
    if tool == "epilab":
        return timed(ours(dt=dt), 200)
    return timed(
        {"diffrax Heun": peers.diffrax_heun, "NumPy Euler": peers.numpy_euler}[tool](dt), 15
    )


def figure_7() -> list[dict[str, Any]]:
    step, few = el.simulate(FIGURE_7, DAYS).attrs["dt"], 5
    timings = {
        f"epilab, default step {step}": _timing("epilab", None),
        "diffrax Heun, 0.5": _timing("diffrax Heun", 0.5),
        "NumPy Euler, 0.05": _timing("NumPy Euler", 0.05),
        "pyito Euler, 0.05": timed(peers.pyito_euler(0.05), 3),
    }
    rows: list[dict[str, Any]] = [
        {"tool": name, "seconds": t.seconds, "× epilab": None, "first call, s": t.first}
        | _described(t)
        for name, t in timings.items()
    ]
    slow = timed(peers.sdeint_euler(0.05, few), 3).seconds * PATHS / few
    rows.append({"tool": f"sdeint Euler, 0.05, scaled from {few} paths", "seconds": slow})
    normals = timed(peers.only_normals(PATHS * math.ceil(DAYS / step)), 50).seconds
    rows.append({"tool": "only drawing as many normals in numba", "seconds": normals})
    return [row | {"× epilab": row["seconds"] / rows[0]["seconds"]} for row in rows]


def work_against_accuracy() -> list[dict[str, Any]]:
    """Each tool at several steps, and the time at which its trend meets epilab's default error."""
    steps = {
        "epilab": [1.4, 1, None, 0.5],
        "diffrax Heun": [1, 0.75, 0.5, 0.25],
        "NumPy Euler": [0.3, 0.2, 0.1, 0.05],
    }
    default = _timing("epilab", None)
    target, rows = np.abs(errors(default)[0]).max(), []
    ax = Figure(figsize=(6.5, 4), layout="constrained").subplots()
    for colour, (tool, sizes) in enumerate(steps.items()):
        timings = [_timing(tool, dt) for dt in sizes]
        seconds = np.array([timing.seconds for timing in timings])
        error, spread = np.abs([errors(timing) for timing in timings]).transpose(1, 0, 2)
        worst = np.arange(len(sizes)), error.argmax(axis=1)
        error, spread = error[worst], spread[worst]
        ink = el.plot.color(colour)
        ax.errorbar(seconds, error, spread, marker="o", label=tool, color=ink)
        for dt, point in zip(sizes, zip(seconds, error, strict=True), strict=True):
            shift = (-22, -11) if tool == "NumPy Euler" else (7, 3)
            label = f"{dt or 'default'}"
            ax.annotate(label, point, shift, textcoords="offset points", size=8, color=ink)
        slope, level = np.polyfit(np.log(seconds), np.log(error), 1, w=error / spread)
        needed = default.seconds if tool == "epilab" else np.exp((np.log(target) - level) / slope)
        rows.append(
            {
                "tool": tool,
                f"seconds for an error of {target:.1f}%": float(needed),
                "× epilab": float(needed / default.seconds),
            }
        )
    ax.set(xscale="log", yscale="log", xlabel="seconds for 10,000 paths")
    ax.set(
        ylabel="largest error of E S, E I and Var S (%)",
        title="epilab is faster and closer (labels give the step)",
    )
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.margins(x=0.1)
    ax.legend(frameon=False, loc="lower right")
    ax.figure.savefig(PICTURE, dpi=110)
    return rows


def other_models() -> list[dict[str, Any]]:
    rows = []
    for name, model, peer in [
        ("SEIR, four noises", SEIR, peers.diffrax_seir),
        ("host–parasite, true OU", TRUE_OU, peers.diffrax_true_ou),
    ]:
        here, there = timed(ours(model), 15), timed(peer(0.5))
        means = [np.hstack(t.results)[model.states.index("I")].mean() for t in (here, there)]
        rows.append(
            {
                "model": name,
                "epilab, s": here.seconds,
                "diffrax Heun at 0.5, s": there.seconds,
                "ratio": there.seconds / here.seconds,
                "E I from each": "{:.3f}, {:.3f}".format(*means),
            }
        )
    return rows
