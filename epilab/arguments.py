"""Checks of the plain arguments that public functions share. Each returns the cleaned value."""

import inspect
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from epilab.errors import EpilabError, shown, suggestion

_MOST_ITEMS = 10_000_000  # in any list. An endless one is then refused before memory runs out


def number(value: Any, what: str) -> float:
    """A finite float. A one-element result of NumPy, xarray or sympy counts; text does not."""
    if isinstance(value, float) and math.isfinite(value):  # quickly, as a list may hold thousands
        return float(value)
    try:
        if isinstance(value, str | bytes | bool) or np.ndim(value) or np.iscomplexobj(value):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        hint = " Call it, with (...)." if inspect.isroutine(value) else ""
        if isinstance(value, str) and re.fullmatch(r"[-+*/.\d e]+", value):
            hint = " Write it without quotes."
        raise EpilabError(f"{what} must be a number, not {shown(value)}.{hint}") from None
    if not math.isfinite(result):
        raise EpilabError(f"{what} must be a finite number, not {result}.")
    return result


def positive(value: Any, what: str) -> float:
    """A finite float above zero."""
    result = number(value, what)
    if result <= 0:
        raise EpilabError(f"{what} must be positive, not {result:g}.")
    return result


def non_negative(value: Any, what: str) -> float:
    """A finite float that is at least zero."""
    result = number(value, what)
    if result < 0:
        raise EpilabError(f"{what} is {result:g}, but cannot be negative. Give 0 or more.")
    return result


def whole(value: Any, what: str, least: int = 1) -> int:
    """An integer that is at least `least`. A float such as 1e4 counts."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    result = int(value) if exact else number(value, what)
    if result != int(result) or result < least:
        raise EpilabError(f"{what} must be a whole number, {least} or more, not {shown(value)}.")
    return int(result)


def interval(value: Any, what: str) -> tuple[float, float]:
    """A pair (low, high) with low below high."""
    ends, inner = sequence(value, what, "(0, 1)"), what.replace("The ", "the ", 1)
    if len(ends) != 2:
        raise EpilabError(f"{what} must be a pair (low, high), not {shown(value)}.")
    low, high = (number(end, f"Each end of {inner}") for end in ends)
    if low == high:
        raise EpilabError(f"{what} has {low:g} for both ends. Give a higher one as the second.")
    if low > high:
        raise EpilabError(f"{what} is ({low:g}, {high:g}). Put the lower end first: (low, high).")
    return low, high


def sequence(value: Any, what: str, example: str, *, ordered: bool = False) -> list[Any]:
    """The items of a list, tuple, range or array, but not of a string or a mapping.

    A set is refused if the items' places are `ordered`. Otherwise it is sorted, so that every run
    sees the same order.
    """
    scalar = getattr(value, "ndim", 1) == 0
    if scalar or isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise EpilabError(f"{what} must be a list such as {example}, not {shown(value)}.")
    if not isinstance(value, set | frozenset):
        items = [] if length(value) > _MOST_ITEMS else [*islice(value, _MOST_ITEMS + 1)]
        if max(length(value), len(items)) > _MOST_ITEMS:
            raise EpilabError(f"{what} has over {_MOST_ITEMS:,} entries. List fewer.")
        return items
    if ordered:
        raise EpilabError(f"{what} must be a list such as {example}: a set, in {{}}, has no order.")
    return sorted(value, key=None if all(isinstance(x, numbers.Real) for x in value) else repr)


def length(value: Any) -> int:
    """How many items a list, range or array has, without reading them. For anything else, 0."""
    try:
        return 0 if isinstance(value, str | bytes | Mapping) else len(value)
    except OverflowError:  # as for range(10**20)
        return (value.stop - value.start) // value.step
    except TypeError:
        return 0


def mapping(value: Any, what: str, example: str) -> dict[Any, Any]:
    """The items of a dict or a pandas Series."""
    if not callable(getattr(value, "items", None)) or isinstance(value, type):
        raise EpilabError(f"{what} must be a dict such as {example}, not {shown(value)}.")
    return dict(value.items())


def flag(value: Any, what: str) -> bool:
    """True or False. Text is refused, as "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise EpilabError(f"{what} must be True or False, not {shown(value)}.")
    return bool(value)


def function(value: Any, what: str, argument: str) -> Any:
    """A function that can be called with one `argument`."""
    try:
        inspect.signature(value).bind(None)
    except TypeError:
        raise EpilabError(f"{what} must be a function of {argument}, not {shown(value)}.") from None
    except ValueError:  # compiled functions need not have a signature
        pass
    return value


def choice(value: Any, what: str, options: Iterable[str]) -> str:
    """One of a few fixed words."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise EpilabError(f"{what} cannot be {shown(value)}. {suggestion(value, options)}")
    return value
