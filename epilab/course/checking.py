"""Marking a student's answer to an exercise."""

import copy
import html
import importlib
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epilab.course import exercises
from epilab.errors import EpilabError, shown, suggestion


class Wrong(Exception):
    """The answer is wrong. The message is for the student."""


class _Untouched(Exception):
    """The answer is still the starter's ``...``, or a starter function returned nothing."""


@dataclass(frozen=True, repr=False)
class Feedback:
    """The result of :func:`check`. It displays as a line of text, and is true if `correct`."""

    exercise: str
    correct: bool
    attempted: bool
    message: str

    def __bool__(self) -> bool:
        return self.correct

    def __repr__(self) -> str:
        verdict = "correct" if self.correct else "not yet right"
        verdict = verdict if self.attempted else "not attempted yet"
        return f"Exercise {self.exercise}: {verdict}. {self.message}".strip()

    def _repr_html_(self) -> str:
        edge = "#009e73" if self.correct else "#d55e00" if self.attempted else "#999999"
        verdict, _, message = html.escape(repr(self)).partition(". ")
        return (
            f'<div style="border-left: 4px solid {edge}; padding: 4px 10px">'
            f"<b>{verdict}{'.' if message else ''}</b> {message}</div>"
        )


def check(exercise: str, answer: Any) -> Feedback:
    """Mark an answer: ``check("04.2", answer)`` for the second exercise of lesson 04.

    The result displays the feedback, and its ``correct`` is true or false. A function is tried
    on several inputs, and any error that it raises becomes part of the feedback.
    """
    marker = _marker(exercise)
    try:
        _require_attempt(answer)
        return Feedback(exercise, True, True, marker(answer) or "")
    except _Untouched:
        return Feedback(exercise, False, False, "Replace the ... with your answer and run again.")
    except Wrong as wrong:
        return Feedback(exercise, False, True, str(wrong))


def expect_number(
    answer: Any,
    right: Any,
    *,
    rtol: float = 1e-3,
    atol: float = 0.0,
    mistakes: Mapping[str, Any] | None = None,
    hint: str = "",
) -> None:
    """Raise Wrong unless `answer` is the number, or the list of numbers, `right`.

    `mistakes` maps what to say about a usual mistake to the value that it gives. `hint` is what
    to say about any other wrong value.
    """
    _require_attempt(answer)
    given, shape = _numeric(answer), np.shape(right)
    if given is None or given.shape != shape:
        wanted = f"{' by '.join(map(str, shape))} numbers" if shape else "one number"
        raise Wrong(f"The answer should be {wanted}, but it is {shown(answer)}.")
    if np.allclose(given, right, rtol=rtol, atol=atol):
        return
    for remark, value in (mistakes or {}).items():
        if np.allclose(given, value, rtol=rtol, atol=atol):
            raise Wrong(remark)
    if shape:
        raise Wrong(f"Not all of these numbers are right. {hint}".strip())
    side = "too large" if given > right else "too small" if given < right else "not a number"
    raise Wrong(f"{given:.5g} is {side}. {hint}".strip())


def expect_function(
    answer: Any,
    right: Callable[..., Any],
    cases: Iterable[tuple[Any, ...]],
    *,
    rtol: float = 1e-6,
    atol: float = 1e-12,
    mistakes: Mapping[str, Callable[..., Any]] | None = None,
    hint: str = "",
) -> None:
    """Raise Wrong unless `answer` agrees with `right` on each tuple of arguments in `cases`.

    `mistakes` maps what to say about a usual mistake to the function that makes it.
    """
    trials = [(case, call(answer, *case)) for case in cases]

    def agrees(result: Any, reference: Any) -> bool:
        given = _numeric(result)
        fits = given is not None and given.shape == np.shape(reference)
        return fits and np.allclose(np.asarray(given), reference, rtol=rtol, atol=atol)

    for case, result in trials:
        if not agrees(result, wanted := call(right, *case)):
            for remark, wrong in (mistakes or {}).items():
                if all(agrees(result, call(wrong, *case)) for case, result in trials):
                    raise Wrong(remark)
            said = (
                f"For {_listed(case)} your function gives {_brief(result)}, not {_brief(wanted)}."
            )
            raise Wrong(f"{said} {hint}".strip())


def call(answer: Any, *arguments: Any) -> Any:
    """What a student's function returns for copies of `arguments`. An error becomes Wrong."""
    if not callable(answer):
        raise Wrong(f"Pass the function itself, with no brackets after it, not {shown(answer)}.")
    try:
        with np.errstate(all="ignore"):
            result = answer(*copy.deepcopy(arguments))
    except Exception as error:
        if isinstance(error, NotImplementedError) or "'ellipsis'" in str(error):
            raise _Untouched from None
        problem = f"{type(error).__name__}: {error}"
        raise Wrong(f"For {_listed(arguments)} your function raised {problem}") from None
    if result is None:
        raise Wrong("Your function returns nothing. End it with a line that starts with return.")
    _require_attempt(result)
    return result


def _marker(exercise: Any) -> Callable[[Any], str | None]:
    lessons = [
        file.name.removeprefix("lesson") for file in pkgutil.iter_modules(exercises.__path__)
    ]
    lesson, _, number = exercise.partition(".") if isinstance(exercise, str) else ("", "", "")
    if lesson not in lessons:
        raise EpilabError(
            f"There is no exercise {shown(exercise)}. Give its name first and in quotes, "
            'as in check("04.2", answer).'
        )
    module = vars(importlib.import_module(f"{exercises.__name__}.lesson{lesson}"))
    if f"exercise_{number}" not in module:
        known = [f"{lesson}.{name[9:]}" for name in module if name.startswith("exercise_")]
        raise EpilabError(f"There is no exercise {shown(exercise)}. {suggestion('', known)}")
    return module[f"exercise_{number}"]


def _require_attempt(answer: Any) -> None:
    parts = list(answer.values()) if isinstance(answer, dict) else answer
    if answer is None or any(
        p is ... for p in (parts if isinstance(parts, list | tuple) else [parts])
    ):
        raise _Untouched


def _numeric(value: Any) -> np.ndarray | None:
    """The numbers in an answer, an ``Estimate`` counting as its value."""
    if isinstance(value, list | tuple):
        value = [item.value if hasattr(item, "error") else item for item in value]
    try:
        array = np.asarray(value.value if hasattr(value, "error") else value)
        return None if array.dtype.kind in "USc" else array.astype(float)
    except (TypeError, ValueError, OverflowError, AttributeError):
        return None


def _brief(value: Any) -> str:
    array = _numeric(value)
    if array is None:
        return shown(value)
    digits: Any = {"float_kind": "{:.5g}".format}
    return np.array2string(array, threshold=6, edgeitems=2, separator=", ", formatter=digits)


def _listed(arguments: Iterable[Any]) -> str:
    return f"the arguments ({', '.join(map(_brief, arguments))})"
