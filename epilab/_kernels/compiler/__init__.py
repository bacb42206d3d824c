"""A small part of Python, compiled through LLVM: numbers, tuples, arrays, loops and calls.

The code means what it would in Python, with these differences.

- Integers have 64 bits and wrap round. Floats never raise, and a*b + c may be rounded once.
- A variable keeps the type of its first value, and a function that of its first `return`.
  An integer becomes a float where a parameter is annotated so.
- Indices are not checked, and only a constant one may be negative.
- An array from `np.empty`, `np.zeros` or `np.full` ends with the call that made it.
- Global names are constants. A branch that `is None` rules out is not compiled.

`translation.py` has the syntax, `library.py` the functions, and `machine.py` the use of LLVM.
numba can compile such code, and it then runs about as fast. But numba takes several times as long
to do it, and on Colab every student waits for that in every session.
"""

from epilab._kernels.compiler.entries import generated, kernel
from epilab._kernels.compiler.library import intrinsic, lanes, select

__all__ = ["generated", "intrinsic", "kernel", "lanes", "select"]
