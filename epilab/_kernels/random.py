"""Random numbers in compiled code.

The generator is SFC64 (Doty-Humphrey's "small fast chaotic"), as in NumPy, whose Generators seed
it. Normal variables come from Box and Muller (1958), "A note on the generation of random normal
deviates".
"""

import math

import numpy as np

from epilab._kernels.compiler import kernel, lanes
from epilab._kernels.intrinsics import bits, polynomial, shifted_right, short_log

#: Paths in a block. A block always draws for all of them, so a path never depends on how many run.
LANES = 256
#: The random words that give each path of a block one normal variable.
WORDS = LANES // 2

# Taylor coefficients, highest power first, of sin(a)/a and cos(a) in a^2.
_SIN = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(13, 0, -2))
_COS = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(14, -1, -2))
_ONE = 1023 << 52  # the bits of 1.0


def aligned(*shape: int) -> np.ndarray:
    """Rows of LANES zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(math.prod(shape) * LANES + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip - 8].reshape(*shape, LANES)


def _sfc64(a: int, b: int, c: int, count: int) -> tuple[int, tuple[int, int, int, int]]:
    """One step of SFC64: the word that it gives, and its next state."""
    word = a + b + count
    turned = (c << 24) | shifted_right(c, 40)
    return word, (b ^ shifted_right(b, 11), c + (c << 3), turned + word, count + 1)


def _next_word(stream: np.ndarray) -> int:
    word, state = _sfc64(stream[0], stream[1], stream[2], stream[3])
    stream[0], stream[1], stream[2], stream[3] = state
    return word


def uniform(stream: np.ndarray) -> float:
    """A number inside (0, 1) from the four words of one stream."""
    return _unit(_next_word(stream))


def next_uniforms(streams: np.ndarray) -> np.ndarray:
    """The next number of each of streams[path]."""
    _fill_uniforms(streams, numbers := np.empty(len(streams)))
    return numbers


@kernel
def _fill_uniforms(streams: np.ndarray, out: np.ndarray) -> None:
    for path in range(len(streams)):
        out[path] = uniform(streams[path])


def fill_normals(streams: np.ndarray, out: np.ndarray) -> None:
    """Fill out[row, lane] from streams[word, stream], which are WORDS side by side."""
    for row in range(len(out)):
        for i in lanes(WORDS, 2):
            out[row, i], out[row, i + WORDS] = _box_muller(_next_word(streams[:, i]))


@kernel
def draw_normals(stream: np.ndarray, out: np.ndarray) -> None:
    """Fill out[row, lane] from the four words of one stream."""
    words, state = np.empty(WORDS, dtype=np.int64), (stream[0], stream[1], stream[2], stream[3])
    for row in range(len(out)):
        for i in range(WORDS):
            words[i], state = _sfc64(*state)
        for i in lanes(WORDS, 2):
            out[row, i], out[row, i + WORDS] = _box_muller(words[i])
    stream[0], stream[1], stream[2], stream[3] = state


def normals_from(z: np.ndarray, stream: np.ndarray, step: int) -> np.ndarray:
    """z[step:], or if `stream` is not empty, the one step of z[step, noise, lane] drawn afresh.

    To draw each step just before it is taken keeps its numbers in the CPU's nearest cache.
    """
    if not len(stream):
        return z[step:]
    draw_normals(stream, z[0])
    return z


def hashed_uniform(word: int, index: int) -> float:
    """The `index`th number inside (0, 1) that a word determines, with no state to keep.

    This is SplitMix64: Steele, Lea and Flood (2014), "Fast splittable pseudorandom number
    generators".
    """
    word += index * 0x9E3779B97F4A7C15
    word = (word ^ shifted_right(word, 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ shifted_right(word, 27)) * 0x94D049BB133111EB
    return _unit(word ^ shifted_right(word, 31))


def _unit(word: int) -> float:
    return (shifted_right(word, 12) + 0.5) * 2.0**-52


def _box_muller(word: int) -> tuple[float, float]:
    """Two normal variables from a word: 40 bits give the radius, up to 7.5, and 24 the angle.

    Unlike NumPy's ziggurat this has no branch, and with series for ln, sin and cos it vectorises.
    """
    # Bits put behind those of 1.0 make a number between 1 and 2.
    unit = bits(_ONE | ((word & (2**40 - 1)) << 12) | 2**11) - 1.0
    turn = bits(_ONE | (shifted_right(word, 40) << 28) | 2**27) - 1.5
    angle = turn * (math.pi / 2)  # a quarter of the whole angle, which is doubled twice
    sin, cos = polynomial(_SIN, angle * angle) * angle, polynomial(_COS, angle * angle)
    sin, cos = 2 * sin * cos, (cos - sin) * (cos + sin)
    radius = math.sqrt(-2 * short_log(unit))
    return radius * (cos - sin) * (cos + sin), radius * 2 * sin * cos
