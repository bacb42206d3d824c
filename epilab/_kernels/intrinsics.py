"""The operations of generated code, with no branch and no call to C's library.

A loop over paths that uses only these compiles to vector instructions.
"""

import math
import struct
from typing import Any

from epilab._kernels.compiler import intrinsic, select
from epilab._kernels.compiler.builder import Builder
from epilab._kernels.compiler.library import pointer
from epilab._kernels.compiler.values import FLOAT, INT, Array, Scalar, scalar

TINY = 2.0**-1022  # the smallest float with full precision; anything smaller counts as 0

_LN2 = math.log(2)
_LN2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)  # a whole number times the first is exact
_ROUNDER = 1.5 * 2**52  # adding this rounds a number, and leaves it in the low bits
# Taylor coefficients, highest power first, of exp(r) and of atanh(s)/s in s².
_EXP = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_ATANH = tuple(1 / n for n in range(19, 0, -2))
_SHORT_ATANH = _ATANH[2:]


def ratio(above: float, below: float) -> float:
    """above/below, with 0/0 = 0."""
    return select(above == 0.0, 0.0, above / below)


def scaled(value: float, factor: float) -> float:
    """value*factor, with 0*inf = 0."""
    return select(value == 0.0, 0.0, value * factor)


def minimum(first: float, second: float) -> float:
    return select(first < second, first, second)


def maximum(first: float, second: float) -> float:
    return select(first > second, first, second)


def step(value: float) -> float:
    return select(value >= 0.0, 1.0, 0.0)


def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule, with the highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def exp(x: float) -> float:
    """The exponential, to about one unit in the last place."""
    # x = k ln 2 + r with |r| < 0.35.
    shifted = x * (1 / _LN2) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_PARTS[0] - k * _LN2_PARTS[1]
    value = polynomial(_EXP, r) * bits((bits(shifted) + 1023) << 52)
    return select(x < -708.0, 0.0, select(x > 709.0, math.inf, value))


def log(x: float) -> float:
    """The logarithm of a positive number, to about one unit in the last place."""
    return _log(x, _ATANH)


def short_log(x: float) -> float:
    """The same to 1e-13, which is finer than the random numbers that it is for."""
    return _log(x, _SHORT_ATANH)


def _log(x: float, series: tuple[float, ...]) -> float:
    # x = 2^k m with m between 1/√2 and √2, and ln m = 2 atanh(s) for s = (m - 1)/(m + 1).
    k = (bits(x) - bits(0.5**0.5)) >> 52
    m = bits(bits(x) - (k << 52))
    s = (m - 1.0) / (m + 1.0)
    twos = bits(bits(_ROUNDER) + k) - _ROUNDER  # AVX2 cannot convert integers of 64 bits
    return twos * _LN2 + 2.0 * s * polynomial(series, s * s)


def _bits(b: Builder, value: Any) -> Scalar:
    other = INT if scalar(value).type == FLOAT else FLOAT
    return b.emit(other, f"bitcast {scalar(value)} to {other}")


@intrinsic(_bits)
def bits(value: Any) -> Any:
    """The bits of a float as an integer, or those of an integer as a float."""
    if isinstance(value, float):
        return struct.unpack("q", struct.pack("d", value))[0]
    return struct.unpack("d", struct.pack("Q", value % 2**64))[0]


@intrinsic(lambda b, word, places: b.emit(INT, f"lshr {scalar(word)}, {scalar(places).name}"))
def shifted_right(word: int, places: int) -> int:
    """`word >> places` for a word of 64 bits that has no sign."""
    return word % 2**64 >> places


def _call(b: Builder, address: Scalar, *values: Any) -> Scalar:
    operands = [pointer(v) if isinstance(v, Array) else scalar(v) for v in values]
    kind = f"{INT} ({', '.join(operand.type for operand in operands)})*"
    return b.call(INT, b.emit(kind, f"inttoptr {address} to {kind}").name, *operands)


@intrinsic(_call)
def call(address: int, *values: Any) -> int:
    """Call the `generated` function at `address`, with values of just the types that it lists."""
    raise NotImplementedError("Only compiled code can call an address.")
