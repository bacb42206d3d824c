"""Any number of particles or cells, passed through one block that stays in the CPU's cache."""

import numpy as np

from epilab._kernels.compiler import kernel, lanes
from epilab._kernels.random import LANES, fill_normals
from epilab._kernels.sde.refinement import advance_refined
from epilab._kernels.sde.splitting import SUCCESS, Code, Failure, Steps, advance


@kernel
def advance_all(
    code: Code, constants: np.ndarray, steps: Steps, x: np.ndarray, violations: np.ndarray,
    streams: np.ndarray | None, given: np.ndarray | None, block: np.ndarray, z: np.ndarray,
    stop: np.ndarray, work: np.ndarray, failed: np.ndarray, refined: bool | None,
) -> Failure:  # fmt: skip
    """Take `steps` on x[row, path]. Equal fractions of the paths use each row of `constants`.

    The normal variables are drawn from `streams`, or for a single step are given[noise, path].
    `block`, `z`, `work` and `failed` are workspaces. A branch that a None rules out is not
    compiled, so `refined` is True or None.
    """
    paths, nowhere = x.shape[1], np.empty((0, 0, 0))
    noted, no_stream = np.full((2, LANES), np.inf), np.empty(0, dtype=np.int64)
    for first in range(0, paths, LANES):
        live = min(LANES, paths - first)
        for row in range(len(x)):
            _copy(x[row, first:], block[row], live)
            for i in range(live, LANES):  # spare lanes repeat the last path, so raise no alarm
                block[row, i] = x[row, paths - 1]
        if streams is not None:
            for k in range(len(z)):
                fill_normals(streams, z[k])
        if given is not None:
            for noise in range(len(given)):
                _copy(given[noise, first:], z[0, noise], live)
        c = constants[first * len(constants) // paths]
        own = Code(code.stages, code.fields, c, code.states, code.kinds, code.noises)
        run = (own, steps, block, live, noted, z, no_stream, nowhere, first, stop, work, failed)
        if refined is None:  # noqa: SIM108
            failure = advance(*run)
        else:
            failure = advance_refined(*run)
        if failure[0] >= 0 or stop[0]:
            return failure
        for row in range(len(x)):
            _copy(block[row], x[row, first:], live)
        count = 0
        for i in lanes(LANES):
            count += noted[0, i] < np.inf
        for i in range(live if count else 0):
            if noted[0, i] < violations[0, first + i]:
                violations[0, first + i], violations[1, first + i] = noted[0, i], noted[1, i]
            noted[0, i] = np.inf
    return SUCCESS


def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for i in lanes(count):
        target[i] = source[i]
