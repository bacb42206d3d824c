"""The threshold view of `explore`: the invasion rate against one parameter."""

import contextlib
import functools
import itertools
import math
import time
from typing import Any

import ipywidgets
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epilab import plot
from epilab.analysis.deterministic.disease_free import disease_free
from epilab.analysis.deterministic.reproduction import reproduction_number
from epilab.analysis.estimate import Estimate
from epilab.analysis.stochastic.invasion import invasion_rate
from epilab.errors import EpilabError
from epilab.models.model import Model, noise_free, system_of
from epilab.plot.style import plain, symbol
from epilab.widgets import rendering

_SLOW_SECONDS = 0.1  # for one invasion rate. A curve takes ten, so a rough picture comes first


class ThresholdView:
    """For one explorer, with each parameter's range and the time that its other views show."""

    def __init__(self, ranges: dict[str, tuple[float, float]], horizon: float) -> None:
        self._ranges, self._horizon = ranges, horizon
        self._compiled = False  # the first rate with noise takes a second or two longer

    def draw(
        self, figure: Figure, model: Model, parameter: str, seed: int, screen: ipywidgets.Image
    ) -> str:
        """Draw and describe the rates. If that is slow, `screen` first gets a rough picture."""
        if parameter not in self._ranges:
            rate = _rate(model, self._horizon, seed).value
            raise EpilabError(f"There is no parameter to vary. The invasion rate is {rate:.3g}.")
        ax = plot.panels(figure=figure, xlabel=plain(symbol(parameter)), ylabel="invasion rate λ")

        def curve(variant: Model, color: str, label: str) -> None:
            x, rates = _rates(variant, parameter, self._ranges[parameter], self._horizon, seed)
            ax.plot(x, rates, ".-", color=plot.color(color), linewidth=1.2, label=label)

        curve(noise_free(model), "black", "without noise")
        noisy, last = bool(system_of(model).source.noises), screen.value
        try:
            if noisy and not self._compiled:
                _preview(ax, screen)
            begun, here = time.monotonic(), _rate(model, self._horizon, seed)
            if noisy and self._compiled and time.monotonic() - begun > _SLOW_SECONDS:
                _preview(ax, screen)
            self._compiled = True
            disease_free(model).warn_if_exhausted()  # as a remembered rate does not warn again
            if noisy:
                curve(model, "I", "with noise")
        except BaseException:
            screen.value = last  # a preview would promise rates that are not coming
            raise
        plot.mark(y=0, color="gray", label="threshold", ax=ax)
        plot.mark(x=model.parameters[parameter], y=here.value, color="I", label="now", ax=ax)
        return _verdict(model, here)


def _preview(ax: Axes, screen: ipywidgets.Image) -> None:
    canvas: Any = ax.figure.canvas
    ax.set_title("Without noise. The rates with noise are on their way…")
    screen.value = rendering.png(rendering.pixels(canvas))
    ax.set_title("")


def _verdict(model: Model, rate: Estimate) -> str:
    fate = "grows" if rate.value > 0 else "dies out"
    fate = fate if abs(rate.value) > 2 * rate.error + 1e-12 else "is too near its threshold to call"
    text = f"λ = {rate}: a rare infection {fate}."
    # R0 needs more than the invasion rate does, such as knowing which terms are new infections.
    with contextlib.suppress(EpilabError):
        text += f" Without noise, R₀ = {reproduction_number(model):.3g}."
    return text


def _rates(model: Model, parameter: str, ends: Any, horizon: float, seed: int) -> np.ndarray:
    """Values of the parameter and the invasion rate at each, closer together where it turns 0."""

    def point(value: float) -> tuple[float, float]:
        try:
            return value, _rate(model.with_parameters({parameter: value}), horizon, seed).value
        except EpilabError:  # a value at which the rate does not exist is a gap in the curve
            return value, math.nan

    points = [point(value) for value in np.linspace(ends[0], ends[1], 7)]
    for _ in range(3):
        crossings = [(a + b) / 2 for (a, f), (b, g) in itertools.pairwise(points) if f * g < 0]
        points = sorted(points + [point(value) for value in crossings])
    return np.transpose(points)


@functools.lru_cache(256)
def _rate(model: Model, horizon: float, seed: int) -> Estimate:
    # An error of this size changes the infected by a factor of e over the time shown.
    return invasion_rate(model, seed=seed, tolerance=1 / horizon, progress=False)
