"""Diffusion over a rectangle as a product with one matrix per axis.

Up to 128 cells a side this is faster than scipy's cosine transform: the manual's page on
performance has the times. BLAS would start threads of its own, which ignore a container's CPU
quota and may change the rounding.

Diffusion commutes with reflection in the middle of an axis. So a line is *folded* into the sums and
the differences of its mirrored cells, which diffuse apart, each by a matrix a quarter of the size.
The sums are folded again, and the work falls towards a third.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from epilab._kernels.compiler import intrinsic, kernel, lanes
from epilab._kernels.compiler.builder import Builder
from epilab._kernels.compiler.library import pointer
from epilab._kernels.compiler.values import FLOAT, Array, Scalar

# A tile of the product is summed in registers. This one takes 8 of AVX2's 16, which is enough to
# keep both multipliers busy.
_ROWS, _COLUMNS = 4, 8
_SHORTEST_FOLD = 32  # cells. On a shorter line, folding costs about what it saves


def parts(cells: int) -> list[int]:
    """The sizes of the parts of a folded line: the last sums, then the differences, last first."""
    if cells % 2 or cells < _SHORTEST_FOLD:
        return [cells]
    return [*parts(cells // 2), cells // 2]


def matrix(damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies cosine k of a line by damping[k]: its entries, packed, and its parts.

    By the method of images, cell j gives cell i the fraction g[|i - j|] + g[i + j + 1], where g is
    the response to one cell on a ring twice as long as the line.
    """
    g, sizes = np.fft.irfft(np.append(damping, 0)), parts(len(damping))
    responses: list[np.ndarray] = []
    for size in sizes[:0:-1]:
        near, far = g.reshape(2, 2 * size) / 2  # halved, since folding and unfolding double a line
        g, responses = near + far, [near - far, *responses]
    direct, mirrored = _images(len(damping))
    g = np.concatenate([g, *responses])
    return g[direct] + g[mirrored], np.array(sizes)


@lru_cache(maxsize=8)
def _images(cells: int) -> np.ndarray:
    """For each packed entry, the places of its two shares among the responses of all the parts."""
    panels, first = [], 0
    for part, size in enumerate(parts(cells)):
        # A difference is kept in the further of its two cells, so those parts run backwards.
        i = np.arange(size)[:: -1 if part else 1, None]
        j = np.resize(i, size + -size % _COLUMNS).reshape(-1, 1, _COLUMNS)
        panels.append(first + np.reshape([abs(i - j), i + j + 1], (2, -1)))
        first += 2 * size
    return np.hstack(panels)


def workspace(shape: tuple[int, ...]) -> np.ndarray:
    """Room for `multiply`, with margins into which the last tiles of a row or column may reach."""
    return np.zeros((2, (shape[0] + 2 * _COLUMNS) * (shape[1] + 2 * _COLUMNS)))


@kernel
def multiply(
    fields: np.ndarray,
    middles: np.ndarray,
    along_x: tuple[np.ndarray, np.ndarray],
    along_y: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """out[path] becomes fields[path] with a `matrix` applied along each axis.

    Each path is taken from the middle of its range, which at least halves the rounding errors.
    """
    nx, ny = fields.shape[1], fields.shape[2]
    # Rows a power of 2 apart would also compete for the same few lines of the cache.
    wide, tall = ny + _COLUMNS, nx + _COLUMNS
    upright, turned = work[0], work[1]
    for path in range(len(fields)):
        middle = middles[path]
        for i in range(nx):
            row = upright[i * wide :]
            for j in lanes(ny):
                row[j] = fields[path, i, j] - middle
        _turn(upright, wide, turned, tall, ny, along_x[0], along_x[1])
        _turn(turned, tall, upright, wide, nx, along_y[0], along_y[1])
        for i in range(nx):
            row = upright[i * wide :]
            for j in lanes(ny):
                out[path, i, j] = row[j] + middle


def _turn(
    x: np.ndarray, x_row: int, y: np.ndarray, y_row: int,
    lines: int, entries: np.ndarray, sizes: np.ndarray,
) -> None:  # fmt: skip
    """The rows of y become the columns of x times the matrix. Rows are `x_row` or `y_row` apart."""
    for part in range(len(sizes) - 1, 0, -1):
        for i in range(sizes[part]):
            near, far = x[i * x_row :], x[(2 * sizes[part] - 1 - i) * x_row :]
            for j in lanes(lines):
                near[j], far[j] = near[j] + far[j], near[j] - far[j]
    first = entry = 0
    for part in range(len(sizes)):
        size = sizes[part]
        for column in range(first, first + size, _COLUMNS):
            for line in range(0, lines, _ROWS):
                cells, target = x[first * x_row + line :], y[line * y_row + column :]
                _tile(cells, x_row, entries[entry:], size, target, y_row)
            entry += size * _COLUMNS
        first += size
    for line in range(lines):
        row = y[line * y_row :]
        for part in range(1, len(sizes)):
            for i in lanes(sizes[part]):
                k = 2 * sizes[part] - 1 - i
                row[i], row[k] = row[i] + row[k], row[i] - row[k]


def _write_tile(
    b: Builder, x: Array, x_row: Any, m: Array, count: Any, y: Array, y_row: Any
) -> None:
    """LLVM vectorises only an innermost loop, which would keep the sums in memory."""
    vector = f"<{_COLUMNS} x {FLOAT}>"

    def row_at(place: Scalar) -> Scalar:
        return b.emit(f"{vector}*", f"bitcast {place} to {vector}*")

    sums = b.variable((vector,) * _ROWS)
    b.store(sums, (Scalar(vector, "zeroinitializer"),) * _ROWS)
    with b.loop(0, count) as (k, _, _):
        shares = b.emit(
            vector, f"load {vector}, {row_at(b.moved(pointer(m), k, _COLUMNS))}, align 8"
        )
        for r, total in enumerate(sums):
            cell = b.load(b.moved(b.moved(pointer(x), k, x_row), r))
            one = b.emit(vector, f"insertelement {vector} undef, {cell}, i32 0")
            cells = b.emit(
                vector, f"shufflevector {one}, {one}, <{_COLUMNS} x i32> zeroinitializer"
            )
            term = b.emit(vector, f"fmul contract {cells}, {shares.name}")
            b.store(total, b.emit(vector, f"fadd contract {b.load(total)}, {term.name}"))
    for r, total in enumerate(b.load(sums)):
        b.lines.append(f"store {total}, {row_at(b.moved(pointer(y), r, y_row))}, align 8")


@intrinsic(_write_tile)
def _tile(x: np.ndarray, x_row: int, m: np.ndarray, count: int, y: np.ndarray, y_row: int) -> None:
    """y[r, c] = Σ x[k, r] m[k, c] over k < count, for one tile. The arrays are flat."""
    for r in range(_ROWS):
        shares = m[: count * _COLUMNS].reshape(count, _COLUMNS)
        y[r * y_row :][:_COLUMNS] = x[r::x_row][:count] @ shares
