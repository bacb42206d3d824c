r"""An SEIR epidemic with standard incidence and independent noise on each class.

Q. Liu, D. Jiang, N. Shi, T. Hayat and B. Ahmad, "Stationary distribution and extinction of a
stochastic SEIR epidemic model with standard incidence", *Physica A*, 2017. The model is the
paper's (1.2), with N = S + E + I + R, :math:`k_2 = \epsilon + \mu` and
:math:`k_3 = \gamma + \mu + \alpha`:

.. math::

    dS &= [\Lambda - \beta SI/N - \mu S] \, dt + \sigma_1 S \, dB_1 \\
    dE &= [\beta SI/N - k_2 E] \, dt + \sigma_2 E \, dB_2 \\
    dI &= [\epsilon E - k_3 I] \, dt + \sigma_3 I \, dB_3 \\
    dR &= [\gamma I - \mu R] \, dt + \sigma_4 R \, dB_4

We had only the paper's first two pages, so the default values and the stochastic formulas are ours.
"""

import math
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from epilab.errors import EpilabError
from epilab.models.model import Model
from epilab.models.noise import Proportional
from epilab.papers.hypotheses import environment, filled, rates, uncovered

__all__ = [
    "critical_noise",
    "disease_free_law",
    "disease_free_state",
    "endemic_state",
    "ergodic_number",
    "invasion_rate",
    "model",
    "ratio_law",
    "reproduction_number",
    "sufficient_noise",
    "sufficient_number",
]

_NO_NOISE = 1e-12  # a variance, over k2, that moves the growth rate by no more than that fraction
_PEAK = np.linspace(-12, 12, 97)  # in widths: far and fine enough to sum a Gaussian to rounding


def model(**parameters: float) -> Model:
    """The paper's SEIR epidemic: model (1.2), from (S, E, I, R) = (95, 3, 2, 0).

    Parameters
    ----------
    parameters
        Values to change. The defaults are ``Lambda=5, beta=0.5, epsilon=0.25, gamma=0.2``,
        ``mu=0.05, alpha=0.02``, ``sigma1 = sigma4 = 0.05`` and ``sigma2 = sigma3 = 0.1``.

    Examples
    --------
    >>> el.papers.seir.model(beta=0.8).infected
    ('E', 'I')
    """
    defaults = dict(Lambda=5, beta=0.5, epsilon=0.25, gamma=0.2, mu=0.05, alpha=0.02)
    defaults |= dict(sigma1=0.05, sigma2=0.1, sigma3=0.1, sigma4=0.05)
    course = ["-> S : Lambda", "S -> E : beta*S*I/N", "E -> I : epsilon*E", "I -> R : gamma*I"]
    deaths = ["S -> : mu*S", "E -> : mu*E", "I -> : (mu + alpha)*I", "R -> : mu*R"]
    return Model(
        course + deaths,
        where={"N": "S + E + I + R"},
        parameters=filled(defaults, parameters, "seir.model"),
        initial={"S": 95, "E": 3, "I": 2, "R": 0},
        infected=["E", "I"],
        name="SEIR with standard incidence",
    ).with_noise(Proportional({"S": "sigma1", "E": "sigma2", "I": "sigma3", "R": "sigma4"}))


_reference = cache(model)


def _rates(model: Model) -> SimpleNamespace:
    p = rates(model, _reference(), positive=("Lambda", "beta", "epsilon", "mu"))
    p.k2, p.k3 = p.epsilon + p.mu, p.gamma + p.mu + p.alpha
    return p


def _variances(model: Model) -> list[float]:
    noise = environment(model)
    if noise.induced_drift.any() or noise.covariance[1, 2]:
        raise uncovered("Stratonovich noise, or noise that E and I share")
    return noise.covariance.diagonal().tolist()


def reproduction_number(model: Model) -> float:
    r"""The basic reproduction number R0 of the model without noise.

    Notes
    -----
    The paper's :math:`R_0 = \beta\epsilon / k_2 k_3`, where :math:`k_2 = \epsilon + \mu` and
    :math:`k_3 = \gamma + \mu + \alpha`.

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(seir.reproduction_number(seir.model()), 4)
    1.5432
    """
    p = _rates(model)
    return p.beta * p.epsilon / (p.k2 * p.k3)


def disease_free_state(model: Model) -> dict[str, float]:
    r"""The disease-free equilibrium of the model without noise.

    Notes
    -----
    S, E, I and R, with the paper's :math:`S = \Lambda/\mu`.

    Examples
    --------
    >>> seir = el.papers.seir
    >>> seir.disease_free_state(seir.model())
    {'S': 100.0, 'E': 0.0, 'I': 0.0, 'R': 0.0}
    """
    p = _rates(model)
    return {"S": p.Lambda / p.mu, "E": 0.0, "I": 0.0, "R": 0.0}


def endemic_state(model: Model) -> dict[str, float]:
    r"""The endemic equilibrium of the model without noise. Derived here.

    It needs R0 > 1.

    Notes
    -----
    S, E, I and R. There S/N = 1/R0, and

    .. math:: I = \frac{\Lambda (R_0 - 1)}{\beta - \alpha}, \quad
        E = \frac{k_3 I}{\epsilon}, \quad R = \frac{\gamma I}{\mu}, \quad
        S = \frac{\Lambda - k_2 E}{\mu}

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(seir.endemic_state(seir.model())["I"], 4)
    5.6584
    """
    p = _rates(model)
    if (r0 := reproduction_number(model)) <= 1:
        raise EpilabError(f"R0 is {r0:.4g}: there is no endemic state. Raise beta.")
    I = p.Lambda * (r0 - 1) / (p.beta - p.alpha)
    E = p.k3 * I / p.epsilon
    return {"S": (p.Lambda - p.k2 * E) / p.mu, "E": E, "I": I, "R": p.gamma * I / p.mu}


def disease_free_law(model: Model) -> Any:
    r"""The stationary distribution of S without disease. Derived here.

    It needs sigma1 > 0. It returns a scipy distribution.

    Notes
    -----
    Inverse-gamma, with shape :math:`2\mu/\sigma_1^2 + 1` and mean :math:`\Lambda/\mu`.

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(float(seir.disease_free_law(seir.model()).mean()), 4)
    100.0
    """
    p, variance = _rates(model), _variances(model)[0]
    if variance == 0:
        raise EpilabError("S has no noise, so it settles at one value. See disease_free_state.")
    return scipy.stats.invgamma(2 * p.mu / variance + 1, scale=2 * p.Lambda / variance)


def _bessel_arguments(p: SimpleNamespace, v2: float, v3: float) -> tuple[float, float]:
    return 2 * (p.k3 - p.k2 + v3) / (v2 + v3) - 1, 4 * math.sqrt(p.beta * p.epsilon) / (v2 + v3)


def ratio_law(model: Model) -> Any:
    r"""The stationary distribution of E/I while the disease is rare. Derived here.

    It needs noise on E or I. It returns a scipy distribution.

    Notes
    -----
    Generalised inverse Gaussian, with scale :math:`\sqrt{\beta/\epsilon}`, and with p and w as in
    `invasion_rate`.

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(float(seir.ratio_law(seir.model()).mean()), 4)
    1.3654
    """
    p, (_, v2, v3, _) = _rates(model), _variances(model)
    order, w = _bessel_arguments(p, v2, v3) if v2 + v3 else (0, math.inf)
    if not 0 < scipy.special.kv(order, w) < math.inf:
        raise EpilabError("With so little noise E/I stays at one value. Raise sigma2 or sigma3.")
    return scipy.stats.geninvgauss(order, w, scale=math.sqrt(p.beta / p.epsilon))


def _growth(p: SimpleNamespace, v2: float, v3: float) -> float:
    if v2 + v3 < _NO_NOISE * p.k2:
        return math.sqrt((p.k2 - p.k3) ** 2 / 4 + p.beta * p.epsilon) - (p.k2 + p.k3) / 2
    order, w = _bessel_arguments(p, v2, v3)
    above, below = scipy.special.kve([order + 1, order], w)
    if not np.isfinite([above, below]).all():
        # Weak noise overflows K. Its integrand, exp(order*u - w*cosh u), is then one narrow peak.
        u = math.asinh(order / w) + _PEAK / math.hypot(order, w) ** 0.5
        weights = scipy.special.softmax(order * u - 2 * w * np.sinh(u / 2) ** 2)
        above, below = weights @ np.exp(u), 1.0
    return float(math.sqrt(p.beta * p.epsilon) * above / below - p.k3 - v3 / 2)


def invasion_rate(model: Model) -> float:
    r"""The exact growth rate of the disease while it is rare. Below 0 it dies out.

    Notes
    -----
    Derived here, with K the Bessel function:

    .. math::

        \lambda = \sqrt{\beta\epsilon} \, \frac{K_{p+1}(w)}{K_p(w)}
        - k_3 - \frac{\sigma_3^2}{2},
        \quad p = \frac{2 (k_3 - k_2 + \sigma_3^2)}{\sigma_2^2 + \sigma_3^2} - 1,
        \quad w = \frac{4 \sqrt{\beta\epsilon}}{\sigma_2^2 + \sigma_3^2}

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(seir.invasion_rate(seir.model()), 4)
    0.0664
    """
    return _growth(_rates(model), *_variances(model)[1:3])


def sufficient_number(model: Model) -> float:
    r"""A ratio that proves invasion when above 1, and nothing when below. Derived here.

    Notes
    -----
    .. math:: \frac{\beta\epsilon}{(k_2 + \sigma_2^2/2)(k_3 + \sigma_3^2/2)}

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(seir.sufficient_number(seir.model()), 4)
    1.4903
    """
    p, (_, v2, v3, _) = _rates(model), _variances(model)
    return p.beta * p.epsilon / ((p.k2 + v2 / 2) * (p.k3 + v3 / 2))


def ergodic_number(model: Model) -> float:
    r"""A ratio that proves a stationary distribution to exist when above 1, and nothing when below.

    It is derived here, in lesson 14. If all four classes have noise, the law is unique and ergodic.

    Notes
    -----
    .. math:: \tilde R = \frac{\mu\beta\epsilon}
        {(\mu + \sigma_1^2/2)(k_2 + \sigma_2^2/2)(k_3 + \sigma_3^2/2)}

    Examples
    --------
    >>> round(el.papers.seir.ergodic_number(el.papers.seir.model()), 4)
    1.454
    """
    mu = _rates(model).mu
    return sufficient_number(model) * mu / (mu + _variances(model)[0] / 2)


def sufficient_noise(model: Model) -> float:
    """The noise on E and I below which the disease is sure to invade. Derived here.

    The common sigma2 = sigma3 at which `sufficient_number` is 1. It needs R0 > 1.

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(seir.sufficient_noise(seir.model()), 4)
    0.3711
    """
    p, _ = _rates(model), _variances(model)
    if reproduction_number(model) <= 1:
        raise EpilabError("The disease dies out even without noise, so there is no threshold.")
    return math.sqrt(2 * _growth(p, 0, 0))


def critical_noise(model: Model) -> float:
    """The noise on E and I above which the disease dies out. Derived here.

    The common sigma2 = sigma3 at which `invasion_rate` is 0. It needs R0 > 1.

    Examples
    --------
    >>> seir = el.papers.seir
    >>> round(seir.critical_noise(seir.model()), 4)
    0.5074
    """
    low, p = sufficient_noise(model), _rates(model)
    high = 2 * low
    while _growth(p, high**2, high**2) > 0:
        high *= 2
    return scipy.optimize.brentq(lambda sigma: _growth(p, sigma**2, sigma**2), low, high)
