"""Counts of jumps and switches of regime, for generated code, from a normal variable a step.

Every kind of noise thus draws alike, and a seed gives the same numbers at any parameter values.
"""

import math

from epilab._kernels.intrinsics import bits
from epilab._kernels.random import hashed_uniform

_SUMMED_FROM = 9  # standard deviations below the mean: a Poisson count is lower once in 1e19
_ROOT_TAU = math.sqrt(math.tau)


def level_passed(chance: float) -> float:
    """The level that a standard normal variable passes with this `chance`.

    A step compares its normal variables with a few such levels, which vectorises. This is formula
    26.2.23 of Abramowitz and Stegun, and then a step of Halley's method: the error is below 1e-8.
    """
    tail = min(chance, 1 - chance)
    if not tail > 1e-300:
        return math.copysign(math.inf, 0.5 - chance)
    t = math.sqrt(-2 * math.log(tail))
    above = 2.515517 + t * (0.802853 + t * 0.010328)
    z = t - above / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    miss = (0.5 * math.erfc(z * math.sqrt(0.5)) - tail) * math.exp(z * z / 2) * _ROOT_TAU
    z += miss / (1 - z * miss / 2)
    return z if chance < 0.5 else -z


def poisson_count(z: float, mean: float) -> int:
    """The Poisson count at the same quantile as `z`."""
    count, chance = 0, math.exp(-mean)
    if mean > _SUMMED_FROM**2:
        count = int(mean - _SUMMED_FROM * math.sqrt(mean))
        chance = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    left = 0.5 * math.erfc(-z * math.sqrt(0.5)) - chance
    while left > 0 and (chance > 1e-17 or count < mean):  # past that, only rounding is left
        count += 1
        chance *= mean / count
        left -= chance
    return count


def exit_rate(regime: float, rates: tuple[float, ...]) -> float:
    """The rate of leaving `regime`. `rates` is the matrix, row after row, with a diagonal of 0."""
    size, total = int(math.sqrt(len(rates)) + 0.5), 0.0
    for j in range(size):
        total += rates[int(regime) * size + j]
    return total


def destination(regime: float, uniform: float, rates: tuple[float, ...]) -> float:
    """Where the chain goes on leaving `regime`."""
    size, mark, last = int(math.sqrt(len(rates)) + 0.5), uniform * exit_rate(regime, rates), regime
    for j in range(size):
        if mark >= 0 and rates[int(regime) * size + j] > 0:
            mark, last = mark - rates[int(regime) * size + j], float(j)
    return last


def regime_after(regime: float, z: float, h: float, rates: tuple[float, ...]) -> float:
    """The regime a time `h` later, exactly. A large `z` is an early first switch."""
    word, staying = bits(z), 0.5 * math.erfc(-z * math.sqrt(0.5))
    while True:
        h += math.log(staying) / exit_rate(regime, rates)
        if not h > 0:
            return regime
        regime = destination(regime, hashed_uniform(word, 1), rates)
        staying, word = hashed_uniform(word, 2), word + 0x3C6EF372FE94F82A  # index + 2
