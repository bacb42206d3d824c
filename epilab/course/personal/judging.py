"""Judging formulas by the numerical route, which knows the equations and no answer."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from epilab.analysis.deterministic.reproduction import reproduction_number
from epilab.analysis.stochastic.generator import generator
from epilab.analysis.stochastic.lyapunov.check import check_lyapunov
from epilab.course.personal.family import Deal, exact_invasion_rate
from epilab.course.personal.formulas import LARGE, MAGIC, SMALL, Formulas, with_constants
from epilab.errors import EpilabError, collected_warnings
from epilab.models.calculus import evaluate
from epilab.models.model import Model

_ROUTES = {"R0": reproduction_number, "lambda": exact_invasion_rate}
#: Both sides are exact, so this covers rounding only. The least noise moves λ by a thousandth.
_TOLERANCE = 1e-6
#: Values of `Deal.model`'s surplus: far above the threshold, just above it, and below it.
_FAR, _NEAR, _BELOW = 5.0, 0.05, -0.5
#: A proof may end with any negative bound on LV. This factor, in exact integers, takes it to -1.
_SCALE = "1000000*1000000"
#: A constant that is "large enough" or "small enough" passes if any of these will do. One
#: extreme value would not serve, as the search loses a slow logarithm beside a huge term.
_TRIED = {LARGE: (10**3, 10**4, 10**5, 10**7), SMALL: (0.5, 1e-3, 1e-5)}
#: The share of the marks for a V that needs a stronger condition than λ > 0.
_NOT_SHARP = 0.4


@dataclass(frozen=True)
class Judgement:
    """The `share` of a question's marks and the reason. If it is not `sure`, a person must look."""

    share: float
    reason: str
    sure: bool = True


def judge(
    answer: str, formulas: Formulas, models: Sequence[Model], line: int | None = None
) -> Judgement:
    """Whether the formula for `answer`, on this `line` or the last, is right for each model."""
    try:
        expression = formulas.expression(answer, line)
    except EpilabError as error:
        return Judgement(0, str(error))
    for model in models:
        if answer == "V":
            unset = [x for x in _TRIED if x in map(str, expression.free_symbols)]
            if not (found := _drift_condition(model, formulas.text("V", line), unset)).share:
                return found
            continue
        given, right = float(evaluate(expression, model.parameters)), float(_ROUTES[answer](model))
        if not math.isclose(given, right, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE):
            return Judgement(0, f"Your formula gives {given:.7g} where the model has {right:.7g}.")
    return Judgement(1, "The drift condition holds." if answer == "V" else "The formula agrees.")


def judge_unseen(answer: str, cells: Sequence[str], deal: Deal) -> Judgement:
    """The mark for `answer`, at values that only the holder of the key can know.

    Where several cells give it, the best counts, so that no name used again can cost a mark.
    """
    formulas = Formulas(deal.shown, cells)
    if not formulas.mentions(answer):
        return Judgement(0, f"No %%{MAGIC} cell has a line for {answer}.", sure=False)
    if not (attempts := formulas.attempts(answer)):
        return judge(answer, formulas, [])  # which says that it is blank
    found = []
    for line in attempts:
        found.append(_judge_attempt(answer, formulas, line, deal))
        if found[-1].share == 1:
            return found[-1]
    return max(found, key=lambda one: (one.share, not one.sure))


def _judge_attempt(answer: str, formulas: Formulas, line: int, deal: Deal) -> Judgement:
    far, near = deal.model("far", _FAR), deal.model("near", _NEAR)
    if answer != "V":
        return judge(answer, formulas, [far, near, deal.model("below", _BELOW)], line)
    if (sharp := judge("V", formulas, [near], line)).share:
        return sharp
    if not (rough := judge("V", formulas, [far], line)).share:
        if sharp.sure and not rough.sure:
            return Judgement(0, f"{sharp.reason}\nFar above the threshold: {rough.reason}", False)
        return sharp
    reason = f"V works far above the threshold, but not just above it. {sharp.reason}"
    return Judgement(_NOT_SHARP, reason, sharp.sure)


def _drift_condition(model: Model, V: str, unset: list[str]) -> Judgement:
    reasons, sure = [], True
    for values in itertools.product(*(_TRIED[name] for name in unset)):
        constants = dict(zip(unset, values, strict=True))
        try:
            with collected_warnings():  # that the search is undecided, which the verdict says too
                verdict = check_lyapunov(model, f"{_SCALE}*({with_constants(V, constants)})")
        except EpilabError as error:
            reasons.append(str(error))
            sure &= not _is_smooth(model, with_constants(V, constants))  # or the limit is ours
            continue
        if verdict.holds:
            return Judgement(1, "")
        sure &= verdict.counterexample is not None
        setting = "".join(f", {name} = {value:,}" for name, value in constants.items())
        reasons.append(f"With V scaled by 10^12{setting}:\n{verdict}")
    return Judgement(0, reasons[0], sure)


def _is_smooth(model: Model, V: str) -> bool:
    """Whether Itô's formula applies to `V`, as the assignment demands."""
    try:
        generator(model, V)
    except EpilabError:
        return False
    return True
