"""Checks that what was handed to a plotting function is the result it draws."""

from typing import Any

import numpy as np
import xarray as xr

from epilab import arguments
from epilab.errors import EpilabError, shown, suggestion


def variables(runs: Any, states: Any, source: str, *shapes: str) -> tuple[xr.Dataset, list[str]]:
    """`runs` as a Dataset, and the names in it to draw. Each of `shapes` lists dimensions."""
    if isinstance(runs, xr.DataArray):
        runs = runs.to_dataset(name=runs.name or "value")
    if not isinstance(runs, xr.Dataset):
        raise EpilabError(f"The first argument must be a result of {source}, not {shown(runs)}.")
    known = list(map(str, runs.data_vars))
    if states is None or isinstance(states, str):
        names = known if states is None else [states]
    else:
        names = arguments.sequence(states, "states", '["S", "I"]')
    if not names:
        raise EpilabError(f"There is no state to draw. {suggestion('', known)}")
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise EpilabError(f"The result has no state {shown(name)}. {suggestion(name, known)}")
        dimensions = runs[name].dims
        if not any(set(dimensions) == set(shape.split()) for shape in shapes):
            raise EpilabError(
                f"{name} has the dimensions ({', '.join(map(str, dimensions))}), but this picture "
                f"needs ({', '.join(shapes[0].split())}), as in a result of {source}."
            )
        if not runs[name].size:
            raise EpilabError(f"{name} holds no values. Select at least one time and one path.")
    return runs, names


def numbers(values: Any, what: str) -> np.ndarray:
    """A row of at least one number."""
    try:
        row = np.atleast_1d(np.squeeze(np.asarray(values, dtype=float)))
        if isinstance(values, str) or values is None:
            raise TypeError
    except (TypeError, ValueError):
        hint = ' Pick one state, as in result["I"].' if isinstance(values, xr.Dataset) else ""
        raise EpilabError(f"{what} must be a list of numbers, not {shown(values)}.{hint}") from None
    if row.ndim > 1 or not row.size:
        hint = " Pick one time, as in .isel(time=-1)." if row.size else ""
        raise EpilabError(f"{what} must be one row of numbers, not of shape {row.shape}.{hint}")
    return row
