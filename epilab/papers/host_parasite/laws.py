"""The stationary moments and distributions of the host–parasite model and its death rate."""

import math
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from epilab import arguments
from epilab.errors import EpilabError
from epilab.models.model import Model
from epilab.models.noise import OU, LogOU, WhiteNoise
from epilab.papers.host_parasite.equations import checked_rates, endemic_state
from epilab.papers.host_parasite.thresholds import corrected_rates, only_noise, regime
from epilab.papers.hypotheses import shared_environment, uncovered, white_environment

# θT below which rounding takes more from the variance of an average than its Taylor series omits.
_SHORT = 1e-3


def stationary_means(model: Model) -> dict[str, float]:
    r"""The stationary means of S and I.

    Ebert's model is covered only if the disease dies out.

    Notes
    -----
    Derived here: the paper's (32) and (33) are equalities. With m for :math:`\mu` plus the
    `noise_penalty`,

    .. math:: E S = (\alpha + m)/\beta, \qquad E I = (a - m - ac \, E S)/(ac + \beta)

    Where the disease dies out they are :math:`\max(a - m, 0)/ac` and 0 (the paper's).

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> round(cai.stationary_means(cai.model())["I"], 4)
    1.9782
    """
    p = corrected_rates(model)
    if regime(model) != "disease persists":
        return {"S": max(p.a - p.m, 0) / (p.a * p.c), "I": 0.0}
    if p.f:
        raise uncovered("Ebert's model while the disease persists")
    if shared_environment(model).induced_drift[0] >= p.alpha + p.mu:
        raise uncovered("Stratonovich noise so strong that the mean of I grows for ever")
    S = (p.alpha + p.m) / p.beta
    return {"S": S, "I": (p.a - p.m - p.a * p.c * S) / (p.a * p.c + p.beta)}


def _half_variance(model: Model) -> float:
    return float(white_environment(model).covariance[0, 0]) / 2


def stationary_covariance(model: Model) -> float:
    r"""The stationary covariance of S and I. Derived here.

    It holds for model (1), with the surrogate or white noise.

    Notes
    -----
    It is :math:`-h \, E I / \beta`. Here h is half the squared intensity of the white noise, which
    is the `noise_penalty` unless that noise is Stratonovich's.

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> round(cai.stationary_covariance(cai.model()), 4)
    -0.1649
    """
    infected, h = stationary_means(model)["I"], _half_variance(model)
    return -h * infected / model.parameters["beta"] if infected else 0.0


def stationary_variance(model: Model) -> float:
    r"""The stationary variance of S. Derived here.

    It holds for model (1), with the surrogate or white noise.

    Notes
    -----
    With h as in `stationary_covariance`,

    .. math:: \operatorname{Var} S = [h \, E S - (ac + \beta) \operatorname{Cov}(S, I)] / ac

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> round(cai.stationary_variance(cai.model()), 4)
    0.6056
    """
    p, S = checked_rates(model), stationary_means(model)["S"]
    coupling = (p.a * p.c + p.beta) * stationary_covariance(model)
    return (_half_variance(model) * S - coupling) / (p.a * p.c)


def mean_square_distance(model: Model) -> float:
    r"""The stationary mean of (S - S*)², where S* is the endemic equilibrium. Derived here.

    It holds for model (1) with the surrogate or Itô white noise, if the disease persists.

    Notes
    -----
    It is exact, from the Lyapunov function of lesson 14. With q the `noise_penalty`,

    .. math:: E (S - S^*)^2 = \frac{q}{ac} \left(S^* + \frac{ac + \beta}{\beta} I^*\right)

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> round(cai.mean_square_distance(cai.model(xi=0.05)), 4)
    0.6125
    """
    p, q = checked_rates(model), _half_variance(model)
    if p.f or shared_environment(model).induced_drift[0]:
        raise uncovered("Ebert's model, or Stratonovich noise")
    if (fate := regime(model)) != "disease persists":
        raise EpilabError(
            f"The {fate}, so there is no endemic distribution. Lower the noise or raise beta."
        )
    rest, ac = endemic_state(model), p.a * p.c
    return q * (rest["S"] + (ac + p.beta) / p.beta * rest["I"]) / ac


def small_noise_covariance(model: Model) -> np.ndarray:
    r"""The covariance matrix of S and I about the endemic state, for weak noise. Derived here.

    It holds for model (1) with R0 > 1, and any one noise on its death rate.

    Notes
    -----
    Two rows and two columns, in the order S, I. Put :math:`A = acS^*`, :math:`B = (ac + \beta) S^*`
    and :math:`D = \beta B I^*`. For white noise of intensity :math:`\sigma`, and for OU noise with
    :math:`\xi = \sigma\theta`,

    .. math:: \operatorname{Var} I = \frac{\sigma^2 I^{*2}}{2AD} (D + B^2), \qquad
        \operatorname{Var} I = \frac{\sigma^2 I^{*2}}{2AD} \,
        \frac{\theta [\theta D + (\theta + A) B^2]}{\theta^2 + A\theta + D}

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> cai.small_noise_covariance(cai.model("ou", xi=0.01)).round(4).tolist()
    [[0.1085, -0.0523], [-0.0523, 0.0704]]
    """
    p, noise = checked_rates(model), shared_environment(model)
    if p.f:
        raise uncovered("Ebert's model")
    S, I = endemic_state(model).values()
    A, B = p.a * p.c * S, (p.a * p.c + p.beta) * S
    D = p.beta * B * I
    # The transfer function from the death rate to the states is (fast·s + slow)/(s² + As + D).
    fast, slow = np.outer([S, I], [S, I]), (B * I) ** 2 * np.array([[1, -1], [-1, 1]])
    if not noise.process:
        return noise.covariance[0, 0] * (D * fast + slow) / (2 * A * D)
    theta, xi = noise.theta, noise.xi * (p.mu if noise.process == "log-ou" else 1)
    below = 2 * A * D * theta * (theta**2 + A * theta + D)
    return xi**2 * (theta * D * fast + (theta + A) * slow) / below


def disease_free_law(model: Model) -> Any:
    r"""The stationary distribution of S without disease. Derived here.

    It needs the surrogate or white noise. It returns a scipy distribution.

    Notes
    -----
    Gamma, with shape :math:`(a - m)/h` and rate :math:`ac/h`. Here m is :math:`\mu` plus the
    `noise_penalty`, and h is as in `stationary_covariance`.

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> round(float(cai.disease_free_law(cai.model()).mean()), 4)
    9.6979
    """
    p, h = corrected_rates(model), _half_variance(model)
    if h == 0 or p.a <= p.m:
        cause = "The host dies out" if h else "There is no noise"
        raise EpilabError(f"{cause}, so S settles at one value. stationary_means gives it.")
    return scipy.stats.gamma((p.a - p.m) / h, scale=h / (p.a * p.c))


def death_rate_law(model: Model, *, time: float | None = None) -> Any:
    r"""The distribution of an OU death rate at a `time`, or by default its stationary one.

    These are the paper's (8) and (9). It needs OU or log-OU noise. It returns a scipy distribution.

    Notes
    -----
    Normal, with mean :math:`\mu + (\mu_0 - \mu) e^{-\theta t}` and variance
    :math:`\xi^2 (1 - e^{-2\theta t}) / 2\theta`. For log-OU noise it is log-normal.

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> round(float(cai.death_rate_law(cai.model("ou")).cdf(0)), 2)  # how often it is negative
    0.44
    """
    mu, noise = checked_rates(model).mu, only_noise(model, OU, LogOU)
    age = math.inf if time is None else noise.theta * arguments.positive(time, "time")
    xi, memory = arguments.positive(noise.xi, "For this distribution, xi"), math.exp(-age)
    spread = xi * math.sqrt(-math.expm1(-2 * age) / (2 * noise.theta))
    if noise.kind is OU:
        return scipy.stats.norm(mu + (noise.start - mu) * memory, spread)
    median = mu * math.exp(-(xi**2) / (4 * noise.theta))
    return scipy.stats.lognorm(spread, scale=median * (noise.start / median) ** memory)


def average_death_rate_variance(model: Model, duration: Any) -> Any:
    r"""The variance of the death rate's average over the times from 0 to T.

    `duration` is T: one number, or an array. It needs white or OU noise.

    Notes
    -----
    It is :math:`\sigma^2 / T` for white noise, the paper's (5). For OU noise, derived here:

    .. math:: \frac{\xi^2}{(\theta T)^2} \left[T - \frac{2 (1 - e^{-\theta T})}{\theta}
        + \frac{1 - e^{-2 \theta T}}{2 \theta}\right]

    Examples
    --------
    >>> cai = el.papers.host_parasite
    >>> cai.average_death_rate_variance(cai.model("white"), [1, 10]).round(4)
    array([0.01 , 0.001])
    """
    checked_rates(model)
    noise = only_noise(model, OU, WhiteNoise)
    many = isinstance(duration, list | tuple | range) or hasattr(duration, "shape")
    listed = np.array(duration, dtype=object).ravel().tolist() if many else [duration]
    T = np.reshape([arguments.positive(x, "duration") for x in listed], np.shape(duration))
    if noise.kind is WhiteNoise:
        return noise.sigma**2 / T
    x = noise.theta * T
    bracket = np.where(
        x < _SHORT,
        x**3 * (1 / 3 - x / 4 + 7 * x**2 / 60),
        x + 2 * np.expm1(-x) - np.expm1(-2 * x) / 2,
    )
    return noise.xi**2 * bracket / (noise.theta * x**2)
