"""Results of ``simulate_space``, as maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgb

from epilab import arguments
from epilab.errors import EpilabError
from epilab.plot import inputs
from epilab.plot.figures import annotate, target
from epilab.plot.style import plain, state_color, time_label


@inputs.shared_options
def space_time(
    runs: Any,
    state: str,
    *,
    path: int = 0,
    limits: tuple[float, float] | None = None,
    time_unit: str = "days",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one `path` of a run along a line, with position across and time upwards.

    A front that moves at a steady speed is a straight edge. `limits` are the values at the two
    ends of the colour scale, by default 0 and the largest.
    """
    values, ink, scale = _one_path(runs, state, path, limits, "time x")
    ax = _map(values.transpose("time", "x"), ink, scale, ax)
    return annotate(ax, title, "position x", time_label(time_unit))


@inputs.shared_options
def field(
    runs: Any,
    state: str,
    *,
    time: float | None = None,
    path: int = 0,
    limits: tuple[float, float] | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one `path` of a run on a plane, at the saved time nearest `time` (default: the last).

    `limits` are the values at the two ends of the colour scale. By default they are 0 and the
    largest value at any time, so that frames can be compared.
    """
    values, ink, scale = _one_path(runs, state, path, limits, "time x y")
    times = values["time"].values
    frame = -1 if time is None else np.abs(times - arguments.non_negative(time, "time")).argmin()
    ax = _map(values.isel(time=frame).transpose("y", "x"), ink, scale, ax)
    ax.set_aspect("equal")
    title = f"{plain(state)} at time {times[frame]:g}" if title is None else title
    return annotate(ax, title, "position x", "position y")


def _one_path(
    runs: Any, state: str, path: int, limits: Any, shape: str
) -> tuple[xr.DataArray, str, tuple[float, float]]:
    runs, [name] = inputs.variables(runs, [state], "simulate_space", f"path {shape}", shape)
    path, count = arguments.whole(path, "path", 0), runs.sizes.get("path", 1)
    if path >= count:
        raise EpilabError(f"There is no path {path}: they are numbered 0 to {count - 1}.")
    values = runs[name].isel(path=path, missing_dims="ignore")
    if limits is None:
        limits = (min(0.0, float(values.min())), max(0.0, float(values.max())) or 1.0)
    return values, state_color(name, runs.data_vars), arguments.interval(limits, "limits")


def _map(values: xr.DataArray, ink: str, scale: tuple[float, float], ax: Axes | None) -> Axes:
    shades = LinearSegmentedColormap.from_list("", ["#fdfbf7", ink, 0.35 * np.array(to_rgb(ink))])
    up, across = (_edges(values[name].values) for name in values.dims)
    ax = target(ax)
    image = ax.pcolorfast(across, up, values.values, cmap=shades, vmin=scale[0], vmax=scale[1])
    bar = ax.figure.colorbar(image, ax=ax, fraction=0.05, pad=0.03)
    bar.ax.tick_params(labelsize=9)
    bar.ax.set_xlabel(plain(values.name))
    bar.ax.locator_params(axis="y", nbins=5)
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
