"""The six kinds of noise. Each is a description; `Model.with_noise` puts it to work.

Every intensity, `theta` and `start` is a number or an expression in the model's parameters, so
that a slider or a sweep can move it. Each noise has Brownian motions of its own.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from epilab import arguments
from epilab.errors import EpilabError, shown
from epilab.models.expressions import normal

Setting = float | str


def setting(value: Any, what: str) -> Setting:
    """An expression as it was typed, or a finite number."""
    return str(value) if isinstance(value, str) else arguments.number(value, what)


@dataclass(frozen=True, repr=False)
class Noise:
    """What the kinds of noise share: they compare by value and print as their own call."""

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        parts = []
        for field in fields(self):
            value = getattr(self, field.name)
            text = repr(dict(value) if isinstance(value, tuple) else value)
            if not field.kw_only:
                parts.append(text)
            elif value != field.default:
                parts.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(parts)})"


def _parameter(name: Any) -> str:
    if not isinstance(name, str):
        raise EpilabError(
            f'A noise starts with the name of its parameter, such as "beta", not {shown(name)}.'
        )
    return normal(name)


def _by_state(settings: Any, what: str) -> tuple[tuple[str, Setting], ...]:
    items = arguments.mapping(settings, what, '{"S": 0.1}')
    if not items:
        raise EpilabError(f'{what} name no state. Give at least one, as in {{"S": 0.1}}.')
    return tuple((normal(x), setting(s, f"The noise on {shown(x)}")) for x, s in items.items())


@dataclass(frozen=True, repr=False)
class WhiteNoise(Noise):
    r"""White noise on a parameter, with one Brownian motion wherever the parameter appears.

    .. math:: p \to p + \sigma \, dW/dt

    The equations must be linear in the parameter. `sigma` may use the time `t`. `calculus` is
    ``"ito"`` or ``"stratonovich"``.
    """

    parameter: str
    sigma: Setting
    _: KW_ONLY
    calculus: str = "ito"

    def __post_init__(self) -> None:
        arguments.choice(self.calculus, "calculus", ["ito", "stratonovich"])
        self._store(parameter=_parameter(self.parameter), sigma=setting(self.sigma, "sigma"))


@dataclass(frozen=True, repr=False)
class Reverting(Noise):
    """A parameter that starts at `start` and is pulled back to its value at the rate `theta`."""

    parameter: str
    theta: Setting
    xi: Setting
    _: KW_ONLY
    start: Setting | None = None

    def __post_init__(self) -> None:
        self._store(
            parameter=_parameter(self.parameter),
            theta=setting(self.theta, "theta"),
            xi=setting(self.xi, "xi"),
            start=None if self.start is None else setting(self.start, "start"),
        )


class OU(Reverting):
    r"""A parameter that follows an Ornstein–Uhlenbeck process around its value :math:`\bar p`.

    .. math:: dp = \theta (\bar p - p) \, dt + \xi \, dB

    `start` defaults to :math:`\bar p`. The parameter can go negative. Results carry its path
    under its own name.
    """


class LogOU(Reverting):
    r"""A parameter whose logarithm is an Ornstein–Uhlenbeck process, so that it stays positive.

    .. math:: d \ln p = \theta (\ln \bar p - \xi^2 / 4\theta - \ln p) \, dt + \xi \, dB

    The shift makes the stationary mean of the parameter its value :math:`\bar p`, which is also
    the default `start`. Results carry its path under its own name.
    """


class SurrogateOU(Reverting):
    r"""Cai et al.'s stand-in for `OU`: Itô white noise around a relaxing mean.

    .. math::

        p \to \bar p + (p_0 - \bar p) e^{-\theta t} + \sigma(t) \, dB/dt, \qquad
        \sigma(t)^2 = \xi^2 (1 - e^{-2 \theta t}) / 2 \theta

    It is a different model from `OU`, with different thresholds. `start` is :math:`p_0`.
    """


@dataclass(frozen=True, repr=False, init=False)
class Proportional(Noise):
    r"""The Itô term :math:`s X \, dW` for each state X in `intensities`, such as ``{"S": 0.1}``.

    Each state has its own Brownian motion, unless `shared` is true. Intensities may use `t`.
    """

    intensities: tuple[tuple[str, Setting], ...]
    _: KW_ONLY
    shared: bool = False

    def __init__(self, intensities: Mapping[str, Setting], *, shared: bool = False) -> None:
        shared = arguments.flag(shared, "shared")
        self._store(intensities=_by_state(intensities, "The intensities"), shared=shared)


@dataclass(frozen=True, repr=False, init=False)
class Diffusion(Noise):
    """One Brownian motion with any Itô `coefficients`, such as ``{"I": "sigma*sqrt(I)"}``.

    The coefficients may use states, parameters, the names in `where` and `t`.
    """

    coefficients: tuple[tuple[str, Setting], ...]

    def __init__(self, coefficients: Mapping[str, Setting]) -> None:
        self._store(coefficients=_by_state(coefficients, "The coefficients"))
