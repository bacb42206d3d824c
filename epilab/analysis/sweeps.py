"""`sweep`: one number for each point of a grid of parameter values."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from epilab import arguments
from epilab.errors import EpilabError, shown
from epilab.integrators.parallel import Progress, WorkerPool
from epilab.models.features import DELAYS_AND_PULSES, STANDARD
from epilab.models.model import Model, require_model

MAX_POINTS = 1_000_000
# Enough to keep a cluster busy, and few enough that sending them costs little.
_PIECES = 1024


def sweep(
    measure: Callable[[Model], Any],
    model: Model,
    over: Mapping[str, Iterable[float]],
    *,
    executor: Executor | None = None,
) -> xr.DataArray:
    """Work out one number, such as R0, at every point of a grid of parameter values.

    Parameters
    ----------
    measure
        A function that takes a model and returns a number. Of an `Estimate`, the value is kept.
        It may be a lambda, or be defined in a notebook.
    model
        Gives the parameters that the grid leaves alone.
    over
        The values of each parameter, as in ``{"xi": [0.1, 0.2], "theta": [0.3, 1]}``.
    executor
        Any ``concurrent.futures.Executor``, to share out the points. By default they are taken
        one at a time in this thread. A `measure` that fixes its seed gives the same either way.

    Returns
    -------
    xarray.DataArray
        It has a dimension for each parameter in `over`.

    Examples
    --------
    >>> sis = el.Model(
    ...     ["S -> I : beta*S*I", "I -> S : 0.2*I"],
    ...     parameters={"beta": 0.3},
    ...     initial={"S": 0.99, "I": 0.01},
    ...     infected=["I"],
    ... )
    >>> el.sweep(el.reproduction_number, sis, {"beta": [0.1, 0.4]}).values.round(2)
    array([0.5, 2. ])
    """
    require_measure(measure, "sweep")
    require_model(model, "sweep", handles=STANDARD | DELAYS_AND_PULSES)
    axes, pool = _axes(model, over), WorkerPool(executor=executor)
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    values = measure_at(points, measure, model, pool).reshape([*map(len, axes.values())])
    return xr.DataArray(values, coords=axes, dims=list(axes))


def require_measure(measure: Any, caller: str) -> None:
    """Refuse a first argument that is not a function of a model."""
    if not callable(measure):
        raise EpilabError(
            f"measure must be a function of a model, not {shown(measure)}. "
            f"It comes first, as in {caller}(el.reproduction_number, model, ...)."
        )
    arguments.function(measure, "measure", "a model alone")


def measure_at(
    points: Sequence[dict[str, float]], measure: Any, model: Model, pool: WorkerPool
) -> np.ndarray:
    """The measure at each of some values of the parameters, with a progress bar."""
    values = np.empty(len(points))
    if pool.executor is None:
        with pool.bar:
            for k, point in enumerate(points):
                values[k] = _measured(measure, model, point)
                pool.bar.show((k + 1) / len(points))
    else:
        size = math.ceil(len(points) / _PIECES)
        pieces = [(first, points[first : first + size]) for first in range(0, len(points), size)]

        def collect(piece: Any, numbers: list[float]) -> None:
            values[piece[0] : piece[0] + size] = numbers

        pool.run(partial(_piece, measure, model), pieces, collect)
    return values


def _axes(model: Model, over: Any) -> dict[str, list[float]]:
    """The values of each parameter. What can be refused is, before any long work."""
    given = arguments.mapping(over, "over", '{"beta": [0.1, 0.2]}')
    _limit(max(arguments.length(listed), 1) for listed in given.values())
    lists = {p: arguments.sequence(v, f"The values of {p}", "[0.1, 0.2]") for p, v in given.items()}
    if not lists or not all(lists.values()):
        raise EpilabError('The grid is empty. List some values, as in {"beta": [0.1, 0.2]}.')
    _limit(map(len, lists.values()))  # a generator has no length until it has been read
    axes = {p: [arguments.number(x, f"Each value of {p}") for x in v] for p, v in lists.items()}
    first = {name: axis[0] for name, axis in axes.items()}
    model.with_parameters(first)
    for name, axis in axes.items():
        for end in min(axis), max(axis):
            _measured(lambda _: 0, model, first | {name: end})
    return axes


def _limit(lengths: Iterable[int]) -> None:
    if (size := math.prod(lengths)) > MAX_POINTS:
        raise EpilabError(f"The grid has {size:,} points. The limit is {MAX_POINTS:,}: thin it.")


def _piece(measure: Any, model: Model, piece: Any, progress: Progress) -> list[float]:
    numbers: list[float] = []
    for point in piece[1]:
        progress.report(len(numbers) / len(piece[1]))
        numbers.append(_measured(measure, model, point))
    return numbers


def described(point: Mapping[str, float]) -> str:
    """Values of the parameters, for a message."""
    return ", ".join(f"{name} = {value:g}" for name, value in point.items())


def _measured(measure: Any, model: Model, point: dict[str, float]) -> float:
    where = described(point)
    try:
        result = measure(model.with_parameters(point))
    except EpilabError as error:
        raise EpilabError(f"At {where}: {error}") from error
    try:
        if isinstance(result, str | bytes) or np.size(result) != 1 or np.iscomplexobj(result):
            raise TypeError
        return float(np.asarray(result).item())
    except (TypeError, ValueError):
        raise EpilabError(
            f"measure must return one number, but at {where} it gave {shown(result)}."
        ) from None
