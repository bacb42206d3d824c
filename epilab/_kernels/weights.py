"""The update step of a particle filter: weigh the particles by a row, and resample them.

The arrays hold several filters, each with the same number of particles.
"""

import math

import numpy as np

from epilab._kernels.compiler import kernel, lanes, select
from epilab._kernels.intrinsics import exp, log, maximum

#: The laws that `log_weights` knows, in the order of their numbers.
KINDS = ("normal", "poisson", "negative-binomial")
_HUGE = 1e300  # a mean beyond this counts as infinite, and one below its inverse as 0


def log_weights(kind: int, y: float, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """The log-density of `y` around means[filter, particle], less its value around `y` itself.

    That is minus half the deviance. For a mean m and a dispersion k it is

        normal              -((y - m)/k)² / 2
        poisson             y ln(m/y) + y - m
        negative-binomial   y ln(m/y) - (y + k) ln((m + k)/(y + k))
    """
    _fill_log_weights(kind, y, means, dispersions, result := np.empty(means.shape))
    return result


@kernel
def _fill_log_weights(
    kind: int, y: float, means: np.ndarray, dispersions: np.ndarray, result: np.ndarray
) -> None:
    for f in range(len(means)):
        mean, out, k = means[f], result[f], dispersions[f]
        scale = 1 / max(y, 1.0)
        if kind == 0:
            for i in lanes(len(mean), 2):
                out[i] = select(abs(mean[i]) < _HUGE, -0.5 * ((y - mean[i]) / k) ** 2, -np.inf)
            continue
        if kind == 1:
            for i in lanes(len(mean), 2):
                out[i] = y * log(mean[i] * scale) + y - mean[i]
        else:
            for i in lanes(len(mean), 2):
                # ln(1 + x), with what rounding took from 1 + x put back, for a large k.
                x = (mean[i] - y) * (1 / (y + k))
                near = (mean[i] + k) * (1 / (y + k))
                lost = select(abs(x) < 1e-4, x - (near - 1.0), 0.0)
                out[i] = y * log(mean[i] * scale) - (y + k) * (log(near) + lost)
        least = 1 / _HUGE if y else 0.0
        for i in lanes(len(mean), 2):
            out[i] = select((mean[i] >= least) & (mean[i] < _HUGE), out[i], -np.inf)


def resample(
    logs: np.ndarray, uniforms: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling of x[variable, particle] in place, by logs[filter, particle].

    See Douc, Cappé and Moulines (2005), "Comparison of resampling schemes for particle filtering".
    Returns each filter's logarithm of the mean weight, and its effective sample size (Σw)²/Σw². A
    filter with no weight at all is left as it is.
    """
    totals, effective = np.full(len(logs), -np.inf), np.zeros(len(logs))
    _resample(logs, uniforms, x, totals, effective)
    return totals, effective


@kernel
def _resample(
    logs: np.ndarray, uniforms: np.ndarray, x: np.ndarray, totals: np.ndarray, effective: np.ndarray
) -> None:
    filters, n = logs.shape
    weights, spare, parents = np.empty(n), np.empty(n), np.empty(n + 2, dtype=np.uint32)
    for f in range(filters):
        own = logs[f]
        top = _largest(own)
        if top == -np.inf:
            continue
        for i in lanes(n, 4):
            weights[i] = exp(own[i] - top)
        total, squares = 0.0, 0.0
        for i in range(n):
            spare[i] = total
            total += weights[i]
            squares += weights[i] * weights[i]
        totals[f], effective[f] = top + math.log(total / n), total * total / squares
        for i in lanes(n + 2):
            parents[i] = 0
        last = n - 1
        while weights[last] == 0:
            last -= 1
        # Each particle writes its number where its children begin, and one with none is written
        # over. A running maximum then fills the rest, with no branch to mispredict.
        scale, shift = n / total, uniforms[f]
        for i in range(last + 1):
            parents[int(spare[i] * scale + shift)] = i
        parent = parents[0]
        for i in range(n):
            parent = max(parent, parents[i])
            parents[i] = parent
        for row in range(len(x)):
            values = x[row, f * n :]
            for i in lanes(n):
                spare[i] = values[i]
            for i in range(n):
                values[i] = spare[parents[i]]


def _largest(values: np.ndarray) -> float:
    a = b = c = d = values[-1]  # four running maxima, none of which waits for another
    for i in range(0, len(values) - 3, 4):
        a, b = maximum(a, values[i]), maximum(b, values[i + 1])
        c, d = maximum(c, values[i + 2]), maximum(d, values[i + 3])
    for i in range(len(values) - len(values) % 4, len(values)):
        a = maximum(a, values[i])
    return maximum(maximum(a, b), maximum(c, d))
