"""How values, and extinction times, are spread over the paths."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epilab import arguments
from epilab.errors import EpilabError, shown
from epilab.plot import inputs, style
from epilab.plot.figures import annotate, target
from epilab.plot.style import INK, plain, state_color, time_label

#: Values closer than this share of their size are one value, blurred by a long run's rounding.
ROUNDING = 1e-9
_TAIL = 0.005  # of the values, at each end: too few for their bars to be seen


@inputs.shared_options
def histogram(
    values: Any,
    state: str | None = None,
    *,
    density: Any = None,
    density_label: str = "theory",
    bins: int = 50,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    label: str | None = None,
    color: Any = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram, scaled as a probability density, with a theoretical density on top.

    Parameters
    ----------
    values, state
        A result of ``stationary`` or ``simulate`` and one of its states, or a list of numbers.
        Of a result that runs over time, the last time is drawn.
    density, density_label
        A result of ``stationary_density``, a SciPy distribution, or a function of an array, and its
        entry in the legend.
    bins, limits
        How many bars, and the range that they cover: by default all but a long tail's last 0.5%.
        Values outside it still count towards the total, so the bars stay comparable with `density`.
    log
        Use a logarithmic axis, and show the density per factor of ten.
    label, color, title, ax
        The entry in the legend, the colour (see `color`), the title and the axes to draw on (by
        default a new figure).

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> waits = np.random.default_rng(1).exponential(size=1000)
    >>> ax = el.plot.histogram(waits, density=lambda x: np.exp(-x))
    """
    name: Any = state
    among = [name]
    if isinstance(values, xr.Dataset):
        values, names = inputs.variables(values, state, "simulate", "path time", "path")
        if len(names) > 1:
            raise EpilabError(f'Name one state to draw, as in histogram(runs, "{names[-1]}").')
        values, among = values[names[0]], list(values.data_vars)
    if isinstance(values, xr.DataArray):
        name = values.name if state is None else state
        among = among if name in among else [name]
        values = values.isel(time=-1) if {"path", "time"} <= set(values.dims) else values
    sample = inputs.numbers(values, "values")
    usable = sample[np.isfinite(sample) & (sample > 0 if log else True)]
    if not usable.size:
        raise EpilabError(f"None of the values is {'positive' if log else 'finite'}: no histogram.")
    ends = None if limits is None else arguments.interval(limits, "limits")
    if log and ends and ends[0] <= 0:
        raise EpilabError("On a logarithmic axis both limits must be positive.")
    if log:
        usable, ends = np.log10(usable), ends and (np.log10(ends[0]), np.log10(ends[1]))
    counts, edges = np.histogram(usable, arguments.whole(bins, "bins"), ends or bulk(usable))
    heights = counts / (sample.size * np.diff(edges))
    grid = np.linspace(edges[0], edges[-1], 301)[1:]
    if log:
        edges, grid = 10**edges, 10**grid
    theory = None if density is None else _evaluated(density, grid)
    ink, ax = state_color(name, among, color), target(ax)
    entry = "simulation" if label is None and theory is not None else label
    # Matplotlib is slow to find the extent of many steps, so it is first shown the box round them.
    bars = ax.stairs([heights.max()], edges[[0, -1]], fill=True, color=ink, alpha=0.45, label=entry)
    bars.set_data(heights, edges)
    if theory is not None:
        theory = theory * grid * np.log(10) if log else theory
        ax.plot(grid, theory, color=INK, linewidth=1.6, label=density_label)
    if log:
        ax.set_xscale("log")
    height = "probability per factor of 10" if log else "probability density"
    return annotate(ax, title, plain(name or "value"), height)


@inputs.shared_options
def survival(
    times: Any,
    *,
    t_end: float | None = None,
    log: bool = False,
    label: str | None = None,
    color: Any = "I",
    time_unit: str = "days",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of paths that are not yet extinct, against time.

    Parameters
    ----------
    times
        A result of ``extinction_times``, or a list. An infinite time is a path that outlived the
        run.
    t_end
        Where the curve ends: by default the end of the run if the result records it, or else the
        last extinction.
    log
        Make the vertical axis logarithmic.
    label, color, time_unit, title, ax
        The entry in the legend, the colour (see `color`), the unit of time, the title and the axes
        to draw on (by default a new figure).

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = el.plot.survival([3, 5, 12, np.inf], t_end=20)
    """
    sample = np.sort(inputs.numbers(times, "times"))
    if not (sample >= 0).all():
        raise EpilabError("An extinction time is negative or NaN. Use inf for a path that lasts.")
    t_end = getattr(times, "attrs", {}).get("t_end") if t_end is None else t_end
    ended = sample[np.isfinite(sample)]
    if t_end is None and not ended.size:
        raise EpilabError("No path died out, so the curve has no end. Give t_end.")
    end = ended[-1] if t_end is None else arguments.positive(t_end, "t_end")
    steps = np.concatenate([[0], ended[ended <= end], [end]])
    alive = 1 - np.searchsorted(sample, steps, side="right") / sample.size
    ink, ax = style.color(color), target(ax)
    ax.plot(steps, alive, drawstyle="steps-post", color=ink, linewidth=1.8, label=label)
    ax.set_xmargin(0)
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.03)
    return annotate(ax, title, time_label(time_unit), "share not yet extinct")


def bulk(values: np.ndarray) -> tuple[float, float]:
    """The range of the values, less any tail that would squeeze the rest into a few bins."""
    least, low, high, most = np.quantile(values, [0, _TAIL, 1 - _TAIL, 1])
    if most - least <= ROUNDING * abs(most):
        return least - (0.05 * abs(least) or 0.5), most + (0.05 * abs(most) or 0.5)
    reach = 0.2 * (high - low) or np.inf
    return max(least, low - reach), min(most, high + reach)


def _evaluated(density: Any, grid: np.ndarray) -> np.ndarray:
    if isinstance(density, xr.DataArray) and density.ndim == 1:
        return np.interp(grid, density[density.dims[0]], density, left=0, right=0)
    function = getattr(density, "pdf", density)
    if not callable(function):
        raise EpilabError(
            "density must be a result of stationary_density, a SciPy distribution or a function, "
            f"not {shown(density)}."
        )
    return np.broadcast_to(arguments.function(function, "density", "an array")(grid), grid.shape)
