"""The same ensembles in other tools. Each function returns `run(seed)`, giving [state, path]."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

from epilab.integrators.machine import cores
from epilab.papers import host_parasite, seir

Run = Callable[[int], Any]
PATHS, DAYS = 10_000, 600
FIGURE_7, TRUE_OU, SEIR = host_parasite.model(xi=0.2), host_parasite.model("ou"), seir.model()
A, C, ALPHA, BETA, MU, MU_0, THETA, XI = (
    FIGURE_7.parameters[name] for name in ["a", "c", "alpha", "beta", "mu", "mu_0", "theta", "xi"]
)


def numpy_euler(dt: float) -> Run:
    """Vectorised over paths, with the terms in time alone computed once a step."""

    @np.errstate(all="ignore")
    def run(seed: int) -> np.ndarray:
        rng = np.random.Generator(np.random.SFC64(seed))
        s, i = np.full(PATHS, 9.0), np.full(PATHS, 1.0)
        for t in dt * np.arange(round(DAYS / dt)):
            mu = MU + (MU_0 - MU) * math.exp(-THETA * t)
            sigma = XI * math.sqrt(-math.expm1(-2 * THETA * t) / (2 * THETA))
            kept = rng.normal(1 - mu * dt, sigma * math.sqrt(dt), PATHS)
            host = kept + (A * dt - (A * C * dt) * s - ((A * C + BETA) * dt) * i)
            i *= kept + ((BETA * dt) * s - ALPHA * dt)
            s *= host
        return np.array([s, i])

    return run


def _heun(drift: Any, noise: Any, start: list[float], shape: tuple[int, ...], dt: float) -> Run:
    """diffrax under jit and vmap. Heun's scheme wants the drift in Stratonovich's sense."""
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def path(key: Any) -> Any:
        brownian = diffrax.UnsafeBrownianPath(shape, key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, brownian))
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        first = jax.numpy.array(start)
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, DAYS, dt, first, **options).ys[0]

    paths = jax.jit(jax.vmap(path))
    return lambda seed: np.asarray(paths(jax.random.split(jax.random.key(seed), PATHS))).T


def diffrax_heun(dt: float) -> Run:
    import jax.numpy as jnp

    def variance(t: Any) -> Any:
        return XI**2 * -jnp.expm1(-2 * THETA * t) / (2 * THETA)

    def drift(t: Any, y: Any, _: Any) -> Any:
        s, i = y
        mu = MU + (MU_0 - MU) * jnp.exp(-THETA * t) + variance(t) / 2
        return y * jnp.array([A * (1 - C * (s + i)) - BETA * i - mu, BETA * s - mu - ALPHA])

    return _heun(drift, lambda t, y, _: -jnp.sqrt(variance(t)) * y, [9.0, 1.0], (), dt)


def diffrax_true_ou(dt: float) -> Run:
    import jax.numpy as jnp

    def drift(t: Any, y: Any, _: Any) -> Any:
        s, i, mu = y
        host = s * (A * (1 - C * (s + i)) - BETA * i - mu)
        return jnp.array([host, i * (BETA * s - mu - ALPHA), THETA * (MU - mu)])

    xi = TRUE_OU.parameters["xi"]
    return _heun(drift, lambda *_: jnp.array([0, 0, xi]), [9.0, 1.0, MU_0], (), dt)


def diffrax_seir(dt: float) -> Run:
    import jax.numpy as jnp
    import lineax

    p = SimpleNamespace(**SEIR.parameters)
    sigma = np.array([p.sigma1, p.sigma2, p.sigma3, p.sigma4])

    def drift(t: Any, y: Any, _: Any) -> Any:
        s, e, i, r = y
        new, onset = p.beta * s * i / (s + e + i + r), p.epsilon * e
        flows = [p.Lambda - new, new - onset, onset - (p.gamma + p.alpha) * i, p.gamma * i]
        return jnp.array(flows) - (p.mu + sigma**2 / 2) * y

    def noise(t: Any, y: Any, _: Any) -> Any:
        return lineax.DiagonalLinearOperator(sigma * y)

    return _heun(drift, noise, [*SEIR.initial.values()], (4,), dt)


def _drift(t: float, y: np.ndarray, args: tuple[()]) -> np.ndarray:
    mu = MU + (MU_0 - MU) * math.exp(-THETA * t)
    host = y[0] * (A * (1 - C * (y[0] + y[1])) - BETA * y[1] - mu)
    return np.array((host, y[1] * (BETA * y[0] - mu - ALPHA)))


def _noise(t: float, y: np.ndarray, args: tuple[()]) -> np.ndarray:
    """pyito takes a shared noise only as a column of a square matrix."""
    sigma = XI * math.sqrt(-math.expm1(-2 * THETA * t) / (2 * THETA))
    return np.array(((sigma * y[0], 0.0), (sigma * y[1], 0.0)))


def pyito_euler(dt: float) -> Run:
    import pyito

    sde, start = pyito.SDE(_drift, _noise), np.array([9.0, 1.0])
    # pyito seeds path k with seed + k.
    return lambda seed: (
        pyito.integrate(sde, start, (0, DAYS), dt, n_paths=PATHS, seed=seed * PATHS).T
    )


def sdeint_euler(dt: float, paths: int) -> Run:
    import sdeint

    times = np.linspace(0, DAYS, round(DAYS / dt) + 1)

    def run(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        equation = lambda y, t: _drift(t, y, ()), lambda y, t: _noise(t, y, ())[:, :1]
        ends = [
            sdeint.itoEuler(*equation, [9.0, 1], times, generator=rng)[-1] for _ in range(paths)
        ]
        return np.array(ends).T

    return run


@numba.njit(nogil=True)
def _draw(rng: np.random.Generator, count: int) -> float:
    total = 0.0
    for _ in range(count):
        total += rng.standard_normal()
    return total


def only_normals(count: int) -> Run:
    def run(seed: int) -> list[float]:
        streams = np.random.Generator(np.random.SFC64(seed)).spawn(cores())
        with ThreadPoolExecutor(len(streams)) as pool:
            return list(pool.map(lambda rng: _draw(rng, count // len(streams)), streams))

    return run
