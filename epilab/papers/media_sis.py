r"""An SIS epidemic in which news of the disease makes people careful.

W. Guo, Y. Cai, Q. Zhang and W. Wang, "Stochastic persistence and stationary distribution in an SIS
epidemic model with media coverage", *Physica A*, 2018. The model is the paper's (4):

.. math::

    dS &= [\Lambda - \mu S - (\beta_1 - \beta_2 f(I)) SI + \gamma I] \, dt + \sigma S \, dB \\
    dI &= [(\beta_1 - \beta_2 f(I)) SI - (\mu + \gamma) I] \, dt + \sigma I \, dB

We had only the paper's first two pages, so the default values and every formula are ours.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use
import sympy

from epilab import arguments
from epilab.errors import EpilabError, collected_warnings, shown
from epilab.models.calculus import derivative, evaluate
from epilab.models.features import STANDARD
from epilab.models.model import Model, require_model, system_of
from epilab.models.noise import Proportional
from epilab.papers.hypotheses import filled, rates, shared_environment, uncovered, white_environment

__all__ = [
    "bracket_determinant",
    "critical_noise",
    "disease_free_state",
    "endemic_state",
    "invasion_rate",
    "mean_population",
    "model",
    "population_law",
    "reproduction_number",
    "stochastic_reproduction_number",
]

_RATES = {"Lambda": 4.0, "mu": 0.2, "gamma": 0.1, "beta1": 0.017, "beta2": 0.008}
_PROBES = 1001  # values of I, across the whole population, at which f is seen to rise
_ROUNDING = 1e-12  # a fall in f, which is at most 1, that is too small to be real
_XTOL = 1e-300  # so that only brentq's relative tolerance acts, however small I is


def model(*, f: str = "I/(b + I)", **parameters: float) -> Model:
    """The paper's SIS epidemic with media coverage: model (4), from S = 19 and I = 1.

    Parameters
    ----------
    f
        The response to the news, an expression in I that rises from 0 towards 1. It may bring
        parameters of its own.
    parameters
        Values to change. The defaults are ``Lambda=4, mu=0.2, gamma=0.1, b=10, sigma=0.1`` and
        ``beta1=0.017, beta2=0.008``.

    Examples
    --------
    >>> el.papers.media_sis.model(f="1 - exp(-k*I)", k=0.2).parameters["k"]
    0.2
    """
    if not isinstance(f, str):
        raise EpilabError(f'f must be text such as "1 - exp(-I/b)", not {shown(f)}.')
    defaults = _RATES | {"b": 10.0, "sigma": 0.1}
    plain = _without_noise(f, defaults | parameters)
    own = {x.name: 0.0 for x in system_of(plain).where["f"].free_symbols}
    filled(defaults | own, parameters, "media_sis.model")
    _response(plain)
    return plain.with_noise(Proportional({"S": "sigma", "I": "sigma"}, shared=True))


def _without_noise(f: Any, parameters: dict[str, float]) -> Model:
    arrows = ["-> S : Lambda", "S -> I : (beta1 - beta2*f)*S*I", "I -> S : gamma*I"]
    with collected_warnings():  # these arrows are not mistyped, whatever the values
        return Model(
            [*arrows, "S -> : mu*S", "I -> : mu*I"],
            where={"f": f},
            parameters=parameters,
            initial={"S": 19, "I": 1},
            infected=["I"],
            name="SIS with media coverage",
        )


def _response(model: Model) -> Callable[[Any], Any]:
    f = system_of(model).where["f"]
    if f.has(*sympy.symbols("S t")) or evaluate(f, {**model.parameters, "I": 0}) != 0:
        raise EpilabError(
            'f must depend on I alone and be 0 at I = 0, as "I/(b + I)" is for a positive b.'
        )
    return lambda infected: evaluate(f, {**model.parameters, "I": infected})


def _rates(model: Model) -> SimpleNamespace:
    system = require_model(model, "This closed form", handles=STANDARD)
    f = dict(system.source.where).get("f")
    ours = f is not None and model.states == ("S", "I") and _RATES.keys() <= model.parameters.keys()
    reference = _without_noise(f, dict(model.parameters)) if ours else _without_noise("I", _RATES)
    p = rates(model, reference, positive=("Lambda", "mu"))
    p.f = _response(model if ours else reference)
    return p


def reproduction_number(model: Model) -> float:
    r"""The basic reproduction number R0 of the model without noise.

    Notes
    -----
    Derived here. The media are absent from it because f(0) = 0.

    .. math:: R_0 = \frac{\beta_1 \Lambda}{\mu (\mu + \gamma)}

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.reproduction_number(guo.model()), 4)
    1.1333
    """
    p = _rates(model)
    return p.beta1 * p.Lambda / (p.mu * (p.mu + p.gamma))


def disease_free_state(model: Model) -> dict[str, float]:
    r"""The disease-free equilibrium of the model without noise. Derived here.

    Notes
    -----
    S and I, with :math:`S = \Lambda/\mu`.

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> guo.disease_free_state(guo.model())
    {'S': 20.0, 'I': 0.0}
    """
    p = _rates(model)
    return {"S": p.Lambda / p.mu, "I": 0.0}


def endemic_state(model: Model) -> dict[str, float]:
    r"""The endemic equilibrium of the model without noise. Derived here.

    It needs R0 > 1 and an increasing f, for which it is unique.

    Notes
    -----
    S and I, which solve

    .. math:: (\beta_1 - \beta_2 f(I)) (\Lambda/\mu - I) = \mu + \gamma, \qquad
        S = \Lambda/\mu - I

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.endemic_state(guo.model())["I"], 4)
    1.3248
    """
    p = _rates(model)
    total = p.Lambda / p.mu
    if not np.all(np.diff(p.f(np.linspace(0, total, _PROBES))) >= -_ROUNDING):
        raise EpilabError("f falls somewhere, so there may be several states. Use equilibria.")
    if (r0 := reproduction_number(model)) <= 1:
        raise EpilabError(f"R0 is {r0:.4g}: there is no endemic state. Raise beta1.")
    I = scipy.optimize.brentq(
        lambda I: (p.beta1 - p.beta2 * p.f(I)) * (total - I) - p.mu - p.gamma, 0, total, xtol=_XTOL
    )
    return {"S": total - I, "I": I}


def mean_population(model: Model) -> float:
    r"""The stationary mean of the population N = S + I. Derived here.

    The noise may be the paper's, or white or OU noise on mu.

    Notes
    -----
    It is :math:`\Lambda/\mu` for the paper's noise and :math:`\Lambda/(\mu - \sigma^2/2)` for
    Stratonovich's. With OU noise on :math:`\mu` it is the recruits of each age s who survive:

    .. math:: \Lambda \int_0^\infty \exp\left[-\mu s + \frac{\xi^2}{2\theta^2}
        \left(s - \frac{1 - e^{-\theta s}}{\theta}\right)\right] ds

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.mean_population(guo.model()), 4)
    20.0
    """
    p, noise = _rates(model), shared_environment(model)
    if noise.process == "log-ou":
        raise uncovered("log-OU noise")
    gain = (noise.xi / noise.theta) ** 2 / 2 if noise.process else float(noise.induced_drift[0])
    if (decay := p.mu - gain) <= 0:
        raise EpilabError("The noise is so strong that the mean of N is infinite. Lower it.")
    if not noise.process:
        return p.Lambda / decay

    def survivors(u: float) -> float:
        return math.exp(-u + gain * math.expm1(-noise.theta * u / decay) / noise.theta)

    return p.Lambda / decay * scipy.integrate.quad(survivors, 0, math.inf)[0]


def _removal(model: Model) -> float:
    p, noise = _rates(model), shared_environment(model)
    return float(p.mu + p.gamma + noise.covariance[1, 1] / 2 - noise.induced_drift[1])


def invasion_rate(model: Model) -> float:
    r"""The growth rate of ln I while the disease is rare. Below 0 the disease dies out.

    The noise may be as in `mean_population`.

    Notes
    -----
    Derived here, with E N the `mean_population`:

    .. math:: \lambda = \beta_1 \, E N - (\mu + \gamma + \sigma^2/2)

    OU and Stratonovich noise on :math:`\mu` have no :math:`\sigma^2/2`.

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.invasion_rate(guo.model()), 4)
    0.035
    """
    return _rates(model).beta1 * mean_population(model) - _removal(model)


def stochastic_reproduction_number(model: Model) -> float:
    r"""R0, corrected for noise: `invasion_rate` as a ratio. Below 1 the disease dies out.

    It is derived here, and need not be the number that the paper calls by the same name. The noise
    may be as in `mean_population`.

    Notes
    -----
    :math:`R_0^s = \beta_1 E N / (\mu + \gamma + \sigma^2/2)`.

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.stochastic_reproduction_number(guo.model()), 4)
    1.1148
    """
    return _rates(model).beta1 * mean_population(model) / _removal(model)


def critical_noise(model: Model) -> float:
    r"""The intensity of the paper's noise above which the disease dies out. Derived here.

    It needs R0 > 1.

    Notes
    -----
    .. math:: \sigma = \sqrt{2 (\mu + \gamma) (R_0 - 1)}

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.critical_noise(guo.model()), 4)
    0.2828
    """
    p, noise = _rates(model), shared_environment(model)
    if noise.process or noise.induced_drift.any() or system_of(model).surrogates:
        raise uncovered("OU, surrogate or Stratonovich noise")
    if (r0 := reproduction_number(model)) <= 1:
        raise EpilabError("The disease dies out even without noise, so there is no threshold.")
    return math.sqrt(2 * (p.mu + p.gamma) * (r0 - 1))


def bracket_determinant(model: Model, *, S: float, I: float) -> float:
    r"""The determinant in Hörmander's condition, which holds at (S, I) if it is not 0.

    Any response f will do.

    Notes
    -----
    It is derived here, in lesson 15. With g the noise, F the Stratonovich drift, N = S + I and
    :math:`[g, F] = (\nabla F) g - (\nabla g) F`,

    .. math:: \det(g, [g, F]) = \sigma^2 I \,
        [\Lambda + NS (\beta_1 - \beta_2 (f(I) + I f'(I)))]

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(guo.bracket_determinant(guo.model(), S=19, I=1), 6)
    0.099324
    """
    p, noise = _rates(model), white_environment(model)
    S, I = arguments.positive(S, "S"), arguments.positive(I, "I")
    slope = derivative(system_of(model).where["f"], sympy.Symbol("I"))
    response = p.f(I) + I * evaluate(slope, {**model.parameters, "I": I})
    bracket = p.Lambda + (S + I) * S * (p.beta1 - p.beta2 * response)
    return float(noise.covariance[0, 0] * I * bracket)


def population_law(model: Model) -> Any:
    r"""The stationary distribution of the population N = S + I, with or without disease.

    The noise may be the paper's, or white noise on mu. It returns a scipy distribution.

    Notes
    -----
    Derived here: inverse-gamma, with shape :math:`2\mu/\sigma^2 + 1` (1 less for Stratonovich
    noise) and scale :math:`2\Lambda/\sigma^2`.

    Examples
    --------
    >>> guo = el.papers.media_sis
    >>> round(float(guo.population_law(guo.model()).std()), 4)
    3.2026
    """
    p, noise = _rates(model), white_environment(model)
    if (variance := noise.covariance[0, 0]) == 0:
        raise EpilabError("There is no noise, so N settles at one value. mean_population gives it.")
    return scipy.stats.invgamma(
        2 * (p.mu - noise.induced_drift[0]) / variance + 1, scale=2 * p.Lambda / variance
    )
