"""The threshold view of `explore`: the invasion rate against one parameter."""

import contextlib
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import ipywidgets
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epilab import plot
from epilab.analysis.deterministic.disease_free import disease_free
from epilab.analysis.deterministic.reproduction import reproduction_number
from epilab.analysis.estimate import Estimate
from epilab.analysis.stochastic.invasion import invasion_rate, known_rate
from epilab.errors import EpilabError, collected_warnings, warn
from epilab.models.demographic import Demographic
from epilab.models.model import Model, noise_free, system_of
from epilab.models.switching import Switching
from epilab.plot.style import plain, symbol
from epilab.widgets import rendering

_SLOW_SECONDS = 0.1  # for one invasion rate. A curve takes ten, so a rough picture comes first
_ROUNDING = 1e-12  # a rate smaller than this has no sign


class _Rate(NamedTuple):
    """An invasion rate, and the warnings that it cannot be trusted."""

    value: float
    error: float
    warnings: tuple[str, ...] = ()

    @property
    def sign(self) -> int:
        """1 or -1, or 0 if that is not known."""
        known = not self.warnings and abs(self.value) > 2 * self.error + _ROUNDING
        return int(np.sign(self.value)) if known else 0


class ThresholdView:
    """For one explorer, with each parameter's range and the time that its other views show."""

    def __init__(self, ranges: dict[str, tuple[float, float]], horizon: float) -> None:
        self._ranges = ranges
        # An error of this size changes the infected by a factor of e over the time shown.
        self._tolerance = 1 / horizon
        self._compiled = False  # the first rate with noise also waits for imports and the compiler

    def draw(
        self, figure: Figure, model: Model, parameter: str, seed: int, screen: ipywidgets.Image
    ) -> str:
        """Draw and describe the rates. If that is slow, `screen` first gets a rough picture."""
        environmental = _without_demographic_noise(model)
        rate = functools.partial(_rate, tolerance=self._tolerance, seed=seed)
        if parameter not in self._ranges:
            value = rate(environmental).value
            raise EpilabError(f"There is no parameter to vary. The invasion rate is {value:.3g}.")
        ax = plot.panels(figure=figure, xlabel=plain(symbol(parameter)), ylabel="invasion rate λ")

        def along(measure: Callable[[Model], _Rate]) -> dict[float, _Rate]:
            return _curve(measure, environmental, parameter, self._ranges[parameter])

        without_noise = along(lambda varied: rate(varied.deterministic()))
        _draw_curve(ax, without_noise, "black", "without noise")
        if system_of(environmental).source.noises:
            last = screen.value
            try:
                if known_rate(disease_free(environmental)) is None:
                    here = self._first_rate(lambda: rate(environmental), ax, screen)
                else:
                    here = rate(environmental)
                rates = along(rate)
                _draw_curve(ax, rates, "I", "with noise")
            except BaseException:
                screen.value = last  # a preview would promise rates that are not coming
                raise
        else:
            here, rates = rate(environmental), without_noise
        initial = _initial_rate(model)
        if initial.sign and initial.sign != rate(environmental.deterministic()).sign:
            _draw_curve(ax, along(_initial_rate), "gray", "at the start, without noise")
        plot.mark(y=0, color="gray", label="threshold", ax=ax)
        plot.mark(x=model.parameters[parameter], y=here.value, color="I", label="now", ax=ax)
        elsewhere = [
            f"At {symbol(parameter)} = {x:.3g}: {message}"
            for x, found in rates.items()
            for message in found.warnings
        ]
        for message in here.warnings or elsewhere[:1]:
            warn(message)
        disease_free(environmental).warn_if_exhausted()
        text = _verdict(model, here, initial)
        if environmental is not model:
            text += " λ leaves out Demographic noise, which can end any small outbreak by chance."
        return text

    def _first_rate(self, rate: Callable[[], _Rate], ax: Axes, screen: ipywidgets.Image) -> _Rate:
        """One simulated rate, and a preview if the others will be slow to come."""
        if not self._compiled:
            _preview(ax, screen)
        begun, found = time.monotonic(), rate()
        if self._compiled and time.monotonic() - begun > _SLOW_SECONDS:
            _preview(ax, screen)
        self._compiled = True
        return found


def _preview(ax: Axes, screen: ipywidgets.Image) -> None:
    canvas: Any = ax.figure.canvas
    ax.set_title("Without noise. The rates with noise are on their way…")
    screen.value = rendering.png(rendering.pixels(canvas))
    ax.set_title("")


def _without_demographic_noise(model: Model) -> Model:
    """That noise is of size √I, so it swamps any growth as I → 0, and has no invasion rate."""
    noises = system_of(model).source.noises
    if not any(isinstance(noise, Demographic) for noise in noises):
        return model
    others = [noise for noise in noises if not isinstance(noise, Demographic | Switching)]
    switching_only = noise_free(model)
    return switching_only.with_noise(*others) if others else switching_only


def _verdict(model: Model, rate: _Rate, initial: _Rate) -> str:
    fates = {1: "grows", -1: "dies out", 0: "is too near its threshold to call"}
    fate = "may grow or die out (see the warning)" if rate.warnings else fates[rate.sign]
    text = f"λ = {Estimate(rate.value, rate.error)}: "
    if initial.sign in (0, rate.sign):
        text += f"a rare infection {fate}."
    else:
        text += (
            f"in the long run, after any change in the hosts or the rates, a rare infection {fate}."
            f" At the start, without noise, its growth rate is {initial.value:.3g}."
        )
    # R0 needs more than the invasion rate does, such as knowing which terms are new infections.
    with contextlib.suppress(EpilabError):
        text += f" Without noise, R₀ = {reproduction_number(model):.3g}."
    return text


def _curve(
    measure: Callable[[Model], _Rate], model: Model, parameter: str, ends: tuple[float, float]
) -> dict[float, _Rate]:
    """The rate at each of some values of the parameter, closer together where it crosses 0."""

    def at(value: float) -> _Rate:
        try:
            return measure(model.with_parameters({parameter: value}))
        except EpilabError:  # a value at which the rate does not exist is a gap in the curve
            return _Rate(math.nan, 0.0)

    rates = {value: at(value) for value in np.linspace(*ends, 7).tolist()}
    for _ in range(3):
        for a, b in itertools.pairwise(sorted(rates)):
            if rates[a].value * rates[b].value < 0:
                rates[(a + b) / 2] = at((a + b) / 2)
    return dict(sorted(rates.items()))


def _draw_curve(ax: Axes, rates: dict[float, _Rate], color: str, label: str) -> None:
    """With bars of two standard errors, and a cross on each rate that came with a warning."""
    x, ink = np.array([*rates]), plot.color(color)
    y, error = np.transpose([(rate.value, rate.error) for rate in rates.values()])
    ax.plot(x, y, ".-", color=ink, linewidth=1.2, label=label)
    if error.any():
        ax.vlines(x, y - 2 * error, y + 2 * error, color=ink, linewidth=1)
    if warned := [i for i, rate in enumerate(rates.values()) if rate.warnings]:
        ax.plot(x[warned], y[warned], "x", color=ink, markersize=8, label="not to be trusted")


def _initial_rate(model: Model) -> _Rate:
    """The growth rate of a rare infection at time 0, without noise, if it has one at an instant."""
    free = disease_free(model.deterministic())
    if system_of(model).lags or free.pulses_on(free.invaders):
        return _Rate(math.nan, 0.0)
    return _Rate(free.initial_growth_rate, 0.0)


@functools.lru_cache(256)
def _rate(model: Model, tolerance: float, seed: int) -> _Rate:
    if (exact := known_rate(disease_free(model))) is not None:
        return _Rate(exact, 0.0)
    with collected_warnings() as messages:
        found = invasion_rate(model, seed=seed, tolerance=tolerance, progress=False)
    with collected_warnings() as harmless:  # that the susceptibles run out leaves the rate right
        disease_free(model).warn_if_exhausted()
    return _Rate(found.value, found.error, tuple(m for m in messages if m not in harmless))
