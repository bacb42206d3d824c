"""The range of a field's values, and keeping a diffused field within it."""

import numpy as np

from epilab._kernels.compiler import kernel, lanes, select
from epilab._kernels.intrinsics import bits, maximum, minimum

_MAGNITUDE = 2**63 - 1  # the bits of a float but for its sign


def ranges(fields: np.ndarray) -> np.ndarray:
    """The least and the greatest of each fields[row, path], as ends[end, row, path]."""
    _fill_ranges(fields, ends := np.empty((2, *fields.shape[:2])))
    return ends


@kernel
def _fill_ranges(fields: np.ndarray, ends: np.ndarray) -> None:
    for row in range(fields.shape[0]):
        for path in range(fields.shape[1]):
            # Only a search among integers vectorises. With the magnitude of each negative float
            # flipped, their bits are in the order of their values.
            low, high = _MAGNITUDE, -_MAGNITUDE
            for i in lanes(fields.shape[2], 2):
                rank = bits(fields[row, path, i])
                rank ^= (rank >> 63) & _MAGNITUDE
                low, high = min(low, rank), max(high, rank)
            ends[0, row, path] = bits(low ^ (low >> 63) & _MAGNITUDE)
            ends[1, row, path] = bits(high ^ (high >> 63) & _MAGNITUDE)


@kernel
def confine(
    new: np.ndarray, low: np.ndarray, high: np.ndarray, blur: np.ndarray,
    fields: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """Copy `new` to the `rows` of `fields`, without what rounding put outside the range or near 0.

    Left in an empty region, rounding errors would be negative, or would seed an outbreak.
    """
    for k in range(len(rows)):
        for path in range(new.shape[1]):
            least, most, nothing = low[k, path], high[k, path], 2 * blur[k, path]
            source, target = new[k, path], fields[rows[k], path]
            for i in lanes(len(source)):
                value = select(abs(source[i]) < nothing, 0.0, source[i])
                target[i] = minimum(maximum(value, least), most)
