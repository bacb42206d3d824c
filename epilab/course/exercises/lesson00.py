"""Checks for lesson 00."""

import math
from typing import Any

from epilab.course.checking import expect_function, expect_number


def exercise_1(answer: Any) -> str:
    good, bad, weeks = 1.6, 0.5, 20
    expect_number(
        answer,
        1000 * (good * bad) ** (weeks / 2),
        rtol=0.01,
        mistakes={
            "That is the mean over all sequences of weeks. Follow one with ten of each.": 1000
            * ((good + bad) / 2) ** weeks,
            "A good week and a bad one make two weeks, so there are ten such pairs.": 1000
            * (good * bad) ** weeks,
            "That is the factor. Multiply it by the 1,000 cases.": (good * bad) ** (weeks / 2),
        },
        hint="Each week multiplies the count, and the order does not matter.",
    )
    return "The typical outbreak shrinks ninefold while the mean grows to 2,653."


def exercise_2(answer: Any) -> str:
    expect_function(
        answer,
        lambda beta, gamma: math.sqrt(2 * (beta - gamma)),
        [(0.3, 0.2), (0.5, 0.1), (2.0, 0.25), (52.0, 26.0)],
        mistakes={
            "That is σ². Take its square root.": lambda beta, gamma: 2 * (beta - gamma),
            "Noise costs σ²/2, not σ².": lambda beta, gamma: math.sqrt(beta - gamma),
            "The 2 is on the wrong side.": lambda beta, gamma: math.sqrt((beta - gamma) / 2),
        },
        hint="Set λ to zero and solve for σ.",
    )
    return "A disease twice as far above its threshold needs √2 times the noise."


def exercise_3(answer: Any) -> str:
    beta, gamma, sigma = 0.5, 0.2, 0.9
    expect_number(
        answer,
        beta - gamma - sigma**2 / 2,
        rtol=0.0,
        atol=0.01,
        mistakes={
            "That is the rate without noise. Is σ set to 0.9?": beta - gamma,
            "That is the rate at β = 0.3. Set β as well as σ.": 0.3 - gamma - sigma**2 / 2,
            "Use the natural logarithm, np.log.": (beta - gamma - sigma**2 / 2) / math.log(10),
        },
        hint="Take the logarithm of each path first, then average, then divide by the days.",
    )
    return "R₀ is 2.5, and the disease still dies out at the rate that the formula predicts."
