"""Checks for lesson 05."""

from typing import Any

from scipy import stats

from epilab.course.checking import expect_function, expect_number
from epilab.papers import host_parasite


def exercise_1(answer: Any) -> str:
    model = host_parasite.model(xi=0.4)
    law = host_parasite.disease_free_law(model)
    shape, scale = law.mean() ** 2 / law.var(), law.var() / law.mean()
    expect_number(
        answer,
        law.cdf(2),
        rtol=0.02,
        mistakes={
            "That is the share above 2.": law.sf(2),
            "Give a share between 0 and 1, not a percentage.": 100 * law.cdf(2),
            "That is the density at 2. Use cdf.": law.pdf(2),
            "SciPy's scale is one over the rate.": stats.gamma.cdf(2, shape, scale=1 / scale),
            "Name the scale: SciPy takes a second plain argument for a shift.": 0.0,
            "That is the Stratonovich value. The shape has a − μ − q on top.": stats.gamma.cdf(
                2, shape + 1, scale=scale
            ),
        },
        hint="The shape is (a − m)/q and the rate is ac/q.",
    )
    return f"The mean is {law.mean():.1f}, but lean days are common."


def exercise_2(answer: Any) -> str:
    def total(a: float, c: float, alpha: float, beta: float) -> float:
        model = host_parasite.model(a=a, c=c, alpha=alpha, beta=beta)
        return sum(host_parasite.stationary_means(model).values())

    expect_function(
        answer,
        total,
        [(0.4, 0.1, 0.15, 0.025), (0.6, 0.05, 0.1, 0.04), (1.0, 0.2, 0.02, 0.1)],
        mistakes={
            "That is the carrying capacity. Disease holds the total below it.": (
                lambda a, c, alpha, beta: 1 / c
            ),
            "Check the sign of α: both a and α make I/S fall.": (
                lambda a, c, alpha, beta: (a - alpha) / (a * c + beta)
            ),
        },
        hint="The drift of ln(I/S) depends on S + I alone. Set its mean to zero.",
    )
    return "Noise moves hosts from I to S, and leaves the mean total where it was."


def exercise_3(answer: Any) -> str:
    model, error = host_parasite.model(xi=0.2), 0.05
    beta, variance = model.parameters["beta"], 2 * host_parasite.noise_penalty(model)
    right = variance / (beta * error) ** 2
    expect_number(
        answer,
        right,
        rtol=0.2,
        mistakes={
            "That is in years. Give days.": right / 365,
            "That is √T. Square it.": right**0.5,
            "σ² is ξ²/2θ, not ξ² or ξ²/4θ.": right / 2,
            "That makes two standard errors 0.05. One is enough here.": 4 * right,
        },
        hint="Successive days are alike, so they do not count as independent samples.",
    )
    return f"The formula gives {right / 365:.0f} years. Many ponds are quicker than one."
