r"""An imperfect vaccine, and a disease that can persist although :math:`R_v < 1`.

C. Chen and Y. Kang, "The asymptotic behavior of a stochastic vaccination model with backward
bifurcation", *Applied Mathematical Modelling*, 2016. The model is the paper's (1.3), in fractions
of the population, with V = 1 - S - I - R vaccinated:

.. math::

    dS &= [(1 - \alpha)\mu - \mu S - \beta SI - \varphi S + \theta V + \nu R]\,dt + D_1 S\,dW_1 \\
    dI &= [\beta SI + \sigma \beta VI - (\mu + \gamma) I] \, dt + D_2 I \, dW_2 \\
    dR &= [\gamma I - (\mu + \nu) R] \, dt + D_3 R \, dW_3

We had only the paper's first two pages, so the default values are ours.
"""

import math
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use
from numpy.polynomial import Polynomial

from epilab import arguments
from epilab.errors import EpilabError
from epilab.models.model import Model
from epilab.models.noise import Proportional
from epilab.papers.hypotheses import environment, filled, rates, uncovered

__all__ = [
    "critical_beta",
    "decline_time_law",
    "disease_free_law",
    "disease_free_state",
    "endemic_state",
    "endemic_states",
    "fold",
    "invasion_rate",
    "model",
    "reproduction_number",
    "small_noise_covariance",
]


def model(**parameters: float) -> Model:
    """The paper's epidemic with an imperfect vaccine: model (1.3), from S = 0.12, I = R = 0.2.

    Parameters
    ----------
    parameters
        Values to change. The defaults are ``mu=0.01, gamma=0.5, nu=0.5, theta=0.01, phi=0.3``,
        ``alpha=0.5, sigma=0.1, beta=3.1`` and ``D1 = D2 = D3 = 0.1``. Here `sigma` is the vaccine's
        leak and `theta` its rate of waning: neither is noise.

    Examples
    --------
    >>> el.papers.vaccination.model(beta=4).states
    ('S', 'I', 'R')
    """
    defaults = dict(mu=0.01, gamma=0.5, nu=0.5, theta=0.01, phi=0.3, alpha=0.5, sigma=0.1, beta=3.1)
    return Model.from_equations(
        {
            "S": "(1 - alpha)*mu - mu*S - beta*S*I - phi*S + theta*V + nu*R",
            "I": "beta*S*I + sigma*beta*V*I - (mu + gamma)*I",
            "R": "gamma*I - (mu + nu)*R",
        },
        where={"V": "1 - S - I - R"},
        parameters=filled(defaults | dict(D1=0.1, D2=0.1, D3=0.1), parameters, "vaccination.model"),
        initial={"S": 0.12, "I": 0.2, "R": 0.2},
        infected=["I"],
        new_infections={"I": "beta*S*I + sigma*beta*V*I"},
        name="Vaccination",
    ).with_noise(Proportional({"S": "D1", "I": "D2", "R": "D3"}))


_reference = cache(model)


def _rates(model: Model) -> SimpleNamespace:
    p = rates(model, _reference(), positive=("mu", "beta"))
    if max(p.alpha, p.sigma) > 1:
        raise EpilabError("alpha and sigma are proportions here. Give each a value from 0 to 1.")
    p.turnover = p.mu + p.theta + p.phi
    p.S0 = (p.theta + p.mu * (1 - p.alpha)) / p.turnover
    p.exposure = p.S0 + p.sigma * (1 - p.S0)
    p.k = 1 + p.gamma / (p.mu + p.nu)
    return p


def _covariance(model: Model) -> np.ndarray:
    noise = environment(model)
    if noise.induced_drift.any():
        raise uncovered("Stratonovich noise")
    return noise.covariance


def disease_free_state(model: Model) -> dict[str, float]:
    r"""The disease-free equilibrium of the model without noise.

    Notes
    -----
    I = R = 0, and the paper's :math:`S_0 = (\theta + \mu(1 - \alpha))/(\mu + \theta + \varphi)`.

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(vaccine.disease_free_state(vaccine.model())["S"], 4)
    0.0469
    """
    return {"S": _rates(model).S0, "I": 0.0, "R": 0.0}


def reproduction_number(model: Model) -> float:
    r"""The paper's Rv: the reproduction number under vaccination, without noise.

    Notes
    -----
    .. math:: R_v = \frac{\beta (\mu + \theta + \sigma\varphi - \mu\alpha(1 - \sigma))}
        {(\mu + \gamma)(\mu + \theta + \varphi)}

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(vaccine.reproduction_number(vaccine.model()), 4)
    0.8643
    """
    p = _rates(model)
    return p.beta * p.exposure / (p.mu + p.gamma)


def critical_beta(model: Model) -> float:
    """The beta at which the `reproduction_number` is 1: the transcritical point. Derived here.

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(vaccine.critical_beta(vaccine.model()), 4)
    3.5868
    """
    p = _rates(model)
    return (p.mu + p.gamma) / p.exposure if p.exposure else math.inf


def _quadratic(p: SimpleNamespace, beta: Any) -> tuple[Any, Any, Any]:
    """The coefficients in `endemic_states`, times beta, so that they are polynomials in it."""
    return (
        p.sigma * p.k * beta**2,
        beta * (p.k * (p.mu + p.theta + p.sigma * p.phi) + p.sigma * (p.mu + p.gamma - beta)),
        p.turnover * (p.mu + p.gamma - beta * p.exposure),
    )


def endemic_states(model: Model) -> list[dict[str, float]]:
    r"""All the endemic equilibria of the model without noise. Derived here.

    Notes
    -----
    None, one or two, by rising I. Of two, the lower is a saddle between the basins. With
    :math:`k = 1 + \gamma/(\mu + \nu)`,

    .. math:: \sigma\beta k I^2
        + [k(\mu + \theta + \sigma\varphi) + \sigma(\mu + \gamma - \beta)] I
        + (\mu + \gamma)(\mu + \theta + \varphi)(1 - R_v)/\beta = 0

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> [round(state["I"], 4) for state in vaccine.endemic_states(vaccine.model())]
    [0.0572, 0.2034]
    """
    p, states = _rates(model), []
    roots = np.roots(_quadratic(p, p.beta))
    for I in sorted(float(root.real) for root in roots if root.imag == 0 and root.real > 0):
        R = (p.k - 1) * I
        inflow = (1 - p.alpha) * p.mu + p.theta * (1 - I - R) + p.nu * R
        states.append({"S": inflow / (p.turnover + p.beta * I), "I": I, "R": R})
    return states


def endemic_state(model: Model) -> dict[str, float]:
    """The endemic equilibrium with the largest I: the last of the `endemic_states`.

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(vaccine.endemic_state(vaccine.model())["I"], 4)
    0.2034
    """
    if not (states := endemic_states(model)):
        raise EpilabError("There is no endemic state at these parameters. Raise beta.")
    return states[-1]


def fold(model: Model) -> dict[str, float]:
    """The saddle-node bifurcation, at which the two `endemic_states` meet. Derived here.

    It gives `beta` and `I` where the discriminant of their quadratic is zero. Below that beta there
    is no endemic equilibrium. It needs a backward bifurcation: a forward one has no fold.

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(vaccine.fold(vaccine.model())["beta"], 4)
    2.9796
    """
    p = _rates(model)
    square, linear, constant = _quadratic(p, Polynomial([0, 1]))
    for beta in np.roots((linear**2 - 4 * square * constant).coef[:1:-1]):
        if beta.imag == 0 and beta.real > 0 and linear(beta.real) < 0:
            I = -linear(beta.real) / (2 * square(beta.real))
            return {"beta": float(beta.real), "I": float(I)}
    raise EpilabError("The bifurcation is forward here, so there is no fold. See critical_beta.")


def invasion_rate(model: Model) -> float:
    r"""The growth rate of ln I while the disease is rare. Derived here.

    A negative rate says nothing of a path that is still near the endemic state.

    Notes
    -----
    .. math:: \lambda = (\mu + \gamma)(R_v - 1) - D_2^2 / 2

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(vaccine.invasion_rate(vaccine.model()), 4)
    -0.0742
    """
    p = _rates(model)
    return float(p.beta * p.exposure - p.mu - p.gamma - _covariance(model)[1, 1] / 2)


def small_noise_covariance(model: Model) -> np.ndarray:
    r"""The covariance matrix of S, I and R about the `endemic_state`, for weak noise.

    It is derived here, and is local: it knows nothing of escape from the endemic basin. Its trace
    is the mean-square distance from that state. The state must be stable.

    Notes
    -----
    Three rows and three columns, in the order S, I, R. It solves
    :math:`J\Sigma + \Sigma J^T + Q = 0`, where Q has :math:`(D_1 S^*)^2`, :math:`(D_2 I^*)^2` and
    :math:`(D_3 R^*)^2` on its diagonal and

    .. math:: J = \begin{pmatrix}
        -(\mu + \theta + \varphi + \beta I^*) & -(\beta S^* + \theta) & \nu - \theta \\
        (1 - \sigma)\beta I^* & -\sigma\beta I^* & -\sigma\beta I^* \\
        0 & \gamma & -(\mu + \nu) \end{pmatrix}

    Examples
    --------
    >>> model = el.papers.vaccination.model(beta=4, D1=0.02, D2=0.02, D3=0.02)
    >>> print(f"{el.papers.vaccination.small_noise_covariance(model).trace():.4e}")
    2.0717e-04
    """
    p, noise = _rates(model), _covariance(model)
    S, I, R = endemic_state(model).values()
    force = p.beta * I
    J = np.array(
        [
            [-p.turnover - force, -p.beta * S - p.theta, p.nu - p.theta],
            [(1 - p.sigma) * force, -p.sigma * force, -p.sigma * force],
            [0, p.gamma, -p.mu - p.nu],
        ]
    )
    if np.linalg.eigvals(J).real.max() >= 0:
        raise EpilabError("The endemic state is not stable at these parameters. Use stationary.")
    diffusion = noise * np.outer([S, I, R], [S, I, R])
    lyapunov_operator = np.kron(J, np.eye(3)) + np.kron(np.eye(3), J)
    return np.linalg.solve(lyapunov_operator, -diffusion.ravel()).reshape(3, 3)


def disease_free_law(model: Model) -> Any:
    r"""The stationary distribution of S without disease. Derived here.

    It needs D1 > 0. It returns a scipy distribution.

    Notes
    -----
    Inverse-gamma, with shape :math:`2(\mu + \theta + \varphi)/D_1^2 + 1` and mean :math:`S_0`.

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(float(vaccine.disease_free_law(vaccine.model()).mean()), 4)
    0.0469
    """
    p, variance = _rates(model), _covariance(model)[0, 0]
    if variance * p.S0 == 0:
        raise EpilabError("S has no noise, so it settles at one value. See disease_free_state.")
    return scipy.stats.invgamma(
        2 * p.turnover / variance + 1, scale=2 * p.turnover * p.S0 / variance
    )


def decline_time_law(model: Model, factor: float) -> Any:
    r"""The approximate distribution of the time for a rare disease to fall by a factor.

    Derived here. It needs some noise and a negative `invasion_rate`. `factor` is above 1: 100 for a
    hundredfold fall in I. It returns a scipy distribution.

    Notes
    -----
    ln I is then close to a Brownian motion with drift :math:`\lambda < 0`, so with L = ln(factor)
    the time is inverse Gaussian, with mean :math:`L/|\lambda|` and shape

    .. math:: L^2 / (D_2^2 + \kappa^2 D_1^2), \qquad
        \kappa = \beta (1 - \sigma) S_0 / (\mu + \theta + \varphi)

    Examples
    --------
    >>> vaccine = el.papers.vaccination
    >>> round(float(vaccine.decline_time_law(vaccine.model(), 100).mean()), 1)
    62.0
    """
    p, rate = _rates(model), invasion_rate(model)
    if arguments.number(factor, "factor") <= 1:
        raise EpilabError(f"factor is {factor:g}, but must be above 1: 100 for a hundredfold fall.")
    weights = np.array([p.beta * (1 - p.sigma) * p.S0 / p.turnover, 1, 0])
    if (variance := weights @ _covariance(model) @ weights) == 0 or rate >= 0:
        raise EpilabError("This needs some noise, and a negative invasion rate. Change D2.")
    shape = math.log(factor) ** 2 / variance
    return scipy.stats.invgauss(math.log(factor) / -rate / shape, scale=shape)
