"""Seeds, and the normal variables that drive each block of paths."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from epilab import arguments
from epilab._kernels.random import LANES, draw_normals


def chosen_seed(seed: Any) -> int:
    """The user's seed, or a fresh one small enough for any file format."""
    return secrets.randbelow(2**31) if seed is None else arguments.whole(seed, "seed", 0)


def generator(seed: int, *key: int) -> np.random.Generator:
    """The child of `SeedSequence(seed)` that spawning gives at position `key`."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def starting_uniforms(seed: int, paths: range) -> np.ndarray:
    """A number in [0, 1) for each path, for a start that is random, from streams of their own."""
    first, skip = divmod(paths.start, LANES)
    blocks = range(first, paths.stop // LANES + 1)
    return np.concatenate([generator(seed, k, 2).random(LANES) for k in blocks])[skip:][
        : len(paths)
    ]


@contextmanager
def stream_of(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The four words of a `generator`, for a kernel to draw from. It then goes on from there."""
    state = rng.bit_generator.state
    yield state["state"]["state"]
    rng.bit_generator.state = state


def normals(rng: np.random.Generator, out: np.ndarray) -> np.ndarray:
    """Fill `out`, contiguous and a multiple of LANES in size, with standard normal variables."""
    if out.size:
        with stream_of(rng) as stream:
            draw_normals(stream, out.reshape(-1, LANES))
    return out
