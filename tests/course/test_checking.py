import math

import numpy as np
import pytest
import xarray as xr

import epilab as el

CASES_LEFT = 1000 * 0.8**10


def critical(beta, gamma):
    return math.sqrt(2 * (beta - gamma))


@pytest.mark.parametrize("answer", [CASES_LEFT, 107, np.float32(107.4), xr.DataArray(CASES_LEFT)])
def test_a_right_number_is_correct_in_any_type(answer, capsys):
    feedback = el.check("00.1", answer)
    assert feedback.correct is True and feedback
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (110, "too large"),
        (100, "too small"),
        (1000 * 1.05**20, "the mean"),
        (math.nan, "not a number"),
        ("107", "one number"),
        ([107, 107], "one number"),
        (107 + 1j, "one number"),
        (10**400, "one number"),
        (critical, "one number"),
    ],
)
def test_a_wrong_number_is_told_why(answer, words):
    feedback = el.check("00.1", answer)
    assert feedback.correct is False and not feedback
    assert words in repr(feedback)


@pytest.mark.parametrize("answer", [..., None, (..., 1), lambda b, g: ..., lambda b, g: b * ...])
def test_an_untouched_starter_is_not_attempted(answer):
    feedback = el.check("00.2", answer)
    assert not feedback.correct and "not attempted yet" in repr(feedback)


def test_a_right_function_is_correct():
    assert el.check("00.2", critical).correct


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda beta, gamma: math.sqrt(0.2), "(0.5, 0.1)"),
        (lambda beta, gamma: 2 * (beta - gamma), "square root"),
        (lambda beta, gamma: np.sqrt(gamma - beta), "gives nan"),
        (lambda beta, gamma: beta / 0, "ZeroDivisionError"),
        (lambda beta: beta, "TypeError"),
        (lambda beta, gamma: None, "returns nothing"),
        (0.447, "the function itself"),
    ],
)
def test_a_wrong_function_is_told_why(answer, words):
    feedback = el.check("00.2", answer)
    assert not feedback.correct and words in repr(feedback)


def test_feedback_shows_a_students_text_as_text():
    page = el.check("00.1", "<img src=x>")._repr_html_()
    assert "<img" not in page and "&lt;img" in page


@pytest.mark.parametrize("name", ["00.9", "99.1", "0.1", "", 4.2, None, "../00.1"])
def test_an_unknown_exercise_is_refused(name):
    with pytest.raises(el.EpilabError, match="no exercise"):
        el.check(name, 1)
