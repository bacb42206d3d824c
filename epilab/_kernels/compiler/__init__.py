"""A small part of Python, compiled through LLVM: numbers, tuples, arrays, loops and calls.

The code means what it would in Python, with these differences.

- Integers have 64 bits and wrap round. Floats never raise, and a*b + c may be rounded once.
- A variable keeps the type of its first value, and a function that of its first `return`.
- Indices are not checked, and only a constant one may be negative.
- An array from `np.empty`, `np.zeros` or `np.full` ends with the call that made it.
- Global names are constants. A branch that `is None` rules out is not compiled.

`translation.py` has the syntax, `library.py` the functions, and `machine.py` the use of LLVM.
numba compiles the same loops, but its import and its inference of types take ten times as long,
and every student would wait for that.
"""

from epilab._kernels.compiler.entries import generated, kernel
from epilab._kernels.compiler.library import intrinsic, lanes, select

__all__ = ["generated", "intrinsic", "kernel", "lanes", "select"]
