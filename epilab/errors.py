"""The one error and the one warning that epilab raises."""

import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class EpilabError(ValueError):
    """A refusal. Its message names the cause and the remedy."""


class EpilabWarning(UserWarning):
    """A result was returned, but there is something to know before trusting it."""


def warn(message: str) -> None:
    """Issue an EpilabWarning that points at the user's line, not at one of ours."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpilabWarning, stacklevel=level)


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    if inspect.isroutine(value):
        return f"the function {getattr(value, '__name__', '')}"
    try:
        text = f'"{value}"' if isinstance(value, str) else repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a huge number"
    if len(text) <= 80 and "\n" not in text:
        return text
    return " ".join(text[:76].split()) + '..."' if isinstance(value, str) else _kind(value)


def _kind(value: object) -> str:
    name = type(value).__name__
    return f"{'an' if name[0] in 'AEIOUaeiou' else 'a'} {name}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    names = list(known)
    typed = str(name)[:100].lower()
    folded = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(typed, folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
