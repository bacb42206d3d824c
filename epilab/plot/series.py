"""Quantities against time, or against a parameter."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from epilab import arguments
from epilab.errors import EpilabError, shown
from epilab.plot import inputs, style
from epilab.plot.figures import annotate, target
from epilab.plot.style import INK, plain, state_color, time_label

_TALL_BAND = 10  # times the data: a band this high would flatten them on a linear axis


@inputs.shared_options
def paths(
    runs: Any,
    states: Any = None,
    *,
    count: int = 20,
    log: bool = False,
    label: str | None = None,
    color: Any = None,
    linestyle: str = "-",
    time_unit: str = "days",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the result of ``solve``, or the first `count` paths of ``simulate``, against time.

    Parameters
    ----------
    runs, states
        The result, and a name or a list of names in it, by default all.
    count
        How many paths to draw.

    Examples
    --------
    >>> runs = el.simulate(el.papers.host_parasite.model("ou"), 100, paths=5, seed=1)
    >>> el.plot.paths(runs, "I", log=True).get_yscale()
    'log'
    """
    runs, names = inputs.variables(runs, states, "simulate or solve", "path time", "time")
    count, times = arguments.whole(count, "count"), runs["time"].values
    colors = [state_color(name, runs.data_vars, color) for name in names]
    ax = target(ax)
    for name, ink in zip(names, colors, strict=True):
        rows = np.atleast_2d(runs[name].transpose(..., "time").values)[:count]
        rows = np.where(np.isfinite(rows) & (rows > 0 if log else True), rows, np.nan)
        options: dict[str, Any] = {"color": ink, "linestyle": linestyle}
        width = 1.0 if len(rows) > 1 else 1.3 if "path" in runs.dims else 1.8
        ax.plot(times, rows[0], linewidth=width, label=_legend_entry(name, names, label), **options)
        if len(rows) > 1:
            lines = [np.column_stack([times, row]) for row in rows[1:]]
            alpha = max(0.1, len(rows) ** -0.35)
            ax.add_collection(
                LineCollection(lines, linewidth=0.8, alpha=alpha, zorder=1, **options)
            )
    return _against_time(ax, names, log, time_unit, title)


@inputs.shared_options
def fan(
    runs: Any,
    states: Any = None,
    *,
    log: bool = False,
    label: str | None = None,
    color: Any = None,
    time_unit: str = "days",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median of the paths against time, in bands that hold 50% and 90% of them.

    Parameters
    ----------
    runs, states
        A result of ``simulate``, and a name or a list of names in it, by default all.

    Examples
    --------
    >>> runs = el.simulate(el.papers.host_parasite.model("ou"), 100, paths=200, seed=1)
    >>> el.plot.fan(runs, "I").get_ylabel()
    'I'
    """
    runs, names = inputs.variables(runs, states, "simulate", "path time")
    times = runs["time"].values
    colors = [state_color(name, runs.data_vars, color) for name in names]
    ax = target(ax)
    for name, ink in zip(names, colors, strict=True):
        # A vectorised sort of each time's row is several times faster than numpy.quantile.
        ranked = np.array(runs[name].transpose("time", "path").values, dtype=float, order="C")
        ranked.sort()
        ranks = np.rint(np.array([0.05, 0.25, 0.5, 0.75, 0.95]) * (ranked.shape[1] - 1))
        levels = ranked[:, ranks.astype(int)].T
        for low, high in (levels[[0, 4]], levels[[1, 3]]):
            ax.fill_between(times, low, high, color=ink, alpha=0.2, linewidth=0)
        entry = _legend_entry(name, names, label) or "median"
        ax.plot(times, levels[2], color=ink, linewidth=1.8, label=entry)
    key = colors[0] if len(names) == 1 and label is None else "gray"
    for share, alpha in (("50%", 0.36), ("90%", 0.2)):
        ax.fill_between([], [], color=key, alpha=alpha, linewidth=0, label=f"{share} of paths")
    return _against_time(ax, names, log, time_unit, title)


@inputs.shared_options
def fit(
    result: Any,
    *,
    level: float = 0.95,
    color: Any = "I",
    time_unit: str = "days",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data of a fit as points, over the fitted curve and its band.

    New cases are drawn at the dates of their rows. The axis says so if those begin their periods.
    After a fit with noise, the band holds that noise. If it dwarfs the data, the axis is a log one.

    Parameters
    ----------
    result
        What ``el.fit`` returned.
    level
        The fraction of new observations that the band should hold.

    Examples
    --------
    >>> import pandas as pd
    >>> decay = el.Model(["I -> : gamma*I"], parameters={"gamma": 1}, initial={"I": 100})
    >>> ill = pd.Series([100, 58, 39, 21, 14], name="ill")
    >>> el.plot.fit(el.fit(decay, ill, observe="I", estimate=["gamma"])).get_ylabel()
    'ill (I)'
    """
    if not all(hasattr(result, name) for name in ("series", "observe", "predict")):
        raise EpilabError(f"The first argument must be a result of el.fit, not {shown(result)}.")
    ink, band, data = style.color(color), result.predict(level=level), result.series
    ax = target(ax)
    ax.plot(data.index, data.to_numpy(), "o", color=INK, markersize=4.5, zorder=3, label="data")
    ax.plot(band.index, band["mean"], color=ink, linewidth=1.8, label="fitted model")
    options: dict[str, Any] = {"color": ink, "alpha": 0.2, "linewidth": 0}
    ax.fill_between(band.index, band["low"], band["high"], label=f"{level:.0%} band", **options)
    if band["high"].max() > _TALL_BAND * (largest := data.abs().max()):
        least = data[data > 0].min() if (data > 0).any() else largest
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.5)
        ax.set_ylim(bottom=min(0, data.min(), band["low"].min()))
    dated = isinstance(data.index, pd.DatetimeIndex)
    if dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        short = data.index[-1] - data.index[0] < pd.Timedelta(days=180)
        wording = dates.DateFormatter("%d %b" if short else "%b %Y")
        ax.xaxis.set(major_locator=locator, major_formatter=wording)
    flow = result.observe.replace("->", "→")
    observed = flow if data.name is None else f"{data.name} ({flow})"
    when = "date" if dated else time_label(time_unit)
    if getattr(result, "dated", None) == "start":
        when += " at the start of each period"
    return annotate(ax, title, when, plain(observed))


@inputs.shared_options
def curve(
    x: Any,
    y: Any,
    *,
    error: Any = None,
    points: bool = False,
    label: str | None = None,
    color: Any = None,
    linestyle: str = "-",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `y` against `x`: theory as a line, or measurements as `points`.

    Parameters
    ----------
    x, y
        `x` is a list of numbers. `y` is one too, or a list of ``Estimate``, or a function of one
        number.
    error
        Standard errors. Measurements that have one are points with bars of two standard errors
        each way, which hold the truth 95% of the time.
    points
        Draw points in place of a line.

    Examples
    --------
    >>> ax = el.plot.curve(np.linspace(0, 1), lambda sigma: 0.1 - sigma**2 / 2, label="theory")
    """
    x = inputs.numbers(x, "x")
    y = [*map(arguments.function(y, "y", "one number"), x)] if callable(y) else y
    if isinstance(y, list | tuple) and y and all(hasattr(item, "error") for item in y):
        y, error = [item.value for item in y], [item.error for item in y]
    y = inputs.numbers(y, "y")
    bars = None if error is None else 2 * np.abs(inputs.numbers(error, "error"))
    if len(y) != len(x) or (bars is not None and len(bars) != len(x)):
        raise EpilabError(f"y, and error if any, must be as long as x, which has length {len(x)}.")
    points = points or bars is not None
    ink = style.color(color if color is not None else 0 if points else INK)
    ax = target(ax)
    if points:
        ax.plot(x, y, "o", color=ink, markersize=4.5, label=label, zorder=3)
    else:
        ax.plot(x, y, color=ink, linewidth=1.6, linestyle=linestyle, label=label)
    if bars is not None:
        ax.vlines(x, y - bars, y + bars, color=ink, linewidth=1.2)
    return annotate(ax, title)


@inputs.shared_options
def mark(
    *,
    x: float | None = None,
    y: float | None = None,
    label: str | None = None,
    color: Any = INK,
    linestyle: str = "--",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Mark a threshold: a vertical line at `x`, a horizontal one at `y`, or with both a point.

    Parameters
    ----------
    x, y
        Where the mark goes.

    Examples
    --------
    >>> ax = el.plot.curve([0, 1, 2], [0, 0, 0.5])
    >>> ax = el.plot.mark(x=1, label="threshold", ax=ax)
    """
    if x is None and y is None:
        raise EpilabError("Say where the mark goes: x=..., y=..., or both for a point.")
    at = [arguments.number(v, name) for name, v in (("x", x), ("y", y)) if v is not None]
    options: dict[str, Any] = {"color": style.color(color), "label": label}
    ax = target(ax)
    if len(at) == 2:
        ax.plot(*at, "o", markersize=8, markeredgecolor="white", zorder=4, clip_on=False, **options)
    else:
        (ax.axhline if x is None else ax.axvline)(
            *at, linestyle=linestyle, linewidth=1.1, **options
        )
    return annotate(ax, title)


def _legend_entry(name: str, names: list[str], label: str | None) -> str | None:
    """The legend's words for one of the states drawn. The axis label already names a lone one."""
    if len(names) == 1:
        return label
    return plain(name) if label is None else f"{plain(name)}, {label}"


def _against_time(ax: Axes, names: list[str], log: bool, unit: str, title: str | None) -> Axes:
    if log:
        ax.set_yscale("log", nonpositive="clip")
    ax.set_xmargin(0)
    ax.autoscale_view()
    return annotate(ax, title, time_label(unit), plain(", ".join(names)))
