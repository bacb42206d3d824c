"""Compiled code gives what Python gives when it runs the same source."""

import ctypes
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epilab._kernels import intrinsics, random
from epilab._kernels.codegen import NAMES
from epilab._kernels.compiler import generated
from epilab._kernels.compiler.values import CompileError

HEADER = "def f(x: floats, out: floats):\n    a, b = x[0], x[1]\n    m, n = int(x[2]), int(x[3])\n"
SCOPE = NAMES | {"np": np, "TABLE": np.arange(6.0).reshape(2, 3), "floats": None}
EXPRESSIONS = [
    *("a + b", "a - m", "m * n", "a / n", "m / n", "m // n", "m % n", "-a", "-m", "a**2", "2.0**m"),
    *("m << 3", "m >> 1", "m & n", "m | n", "m ^ n", "(a < b) + (m >= n)", "(a < b) & (m != n)"),
    *("a < b <= m", "a == b", "not m", "not a", "a or b", "m and n", "m > 0 and a > 0 or n > 0"),
    *("a if m > n else n", "min(a, b, m)", "max(m, n)", "abs(a)", "abs(m)", "int(a)", "bool(a)"),
    *("(a, b, 3.0)[m % 3]", "(a, b)[-1]", "len((a, b, m)[1:])", "TABLE[m % 2, n % 3]"),
    *("TABLE[-1][1:][0]", "TABLE[:, 1][m % 2]", "TABLE.shape[1]", "floor(a)", "copysign(m, b)"),
    *("sin(a)", "cos(a)", "tanh(a)", "erfc(a)", "expm1(a)", "sqrt(abs(a))", "log(abs(a) + 1)"),
    *("lgamma(abs(a) + 1)", "power(abs(a) + 1, b)", "shifted_right(m, 60)", "ratio(a, n)"),
]
STATEMENTS = """
    total, k = 0.0, 0
    for i in range(m, n):
        if i == 2:
            continue
        elif i > 7:
            break
        total += i
    for i in range(n, m, -2):
        total = 0.5 * total - i
    for part in (a, b):
        if part < 0:
            continue
        total += part
    while k * k < m:
        k += 1
    grid = np.zeros((3, abs(n) + 1))
    for i in lanes(abs(n), 2):
        grid[1, i] = a * i
    row = grid[1] if m > 0 else grid[2]
    low, high = (a, b) if a < b else (b, a)
    low, high = high, low
    out[0], out[1], out[2], out[3] = total, k, row[abs(n) - 1], _twice(low - high)
    return k

def _twice(y):
    if y is None:
        return "never compiled"
    return 2 * y
"""


def both(source, x):
    """`out`, from the compiled function and from the interpreter."""
    x, ours, theirs = np.array(x, dtype=float), np.zeros(99), np.zeros(99)
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    count = kind(generated(source, SCOPE)["f"])(x.ctypes.data, ours.ctypes.data)
    exec(source, scope := dict(SCOPE))
    assert count == scope["f"](x.tolist(), theirs)
    return ours, theirs


numbers = st.tuples(
    *[st.floats(-9, 9, allow_subnormal=False)] * 2,
    st.integers(-9, 9),
    st.integers(-12, 12).filter(bool),
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(numbers)
def test_expressions_mean_what_they_do_in_python(x):
    lines = [f"    out[{k}] = {text}\n" for k, text in enumerate(EXPRESSIONS)]
    ours, theirs = both(HEADER + "".join(lines) + "    return 0", x)
    for text, found, right in zip(EXPRESSIONS, ours, theirs, strict=False):
        assert found == pytest.approx(right, rel=1e-13, abs=1e-14), text


@settings(max_examples=60, derandomize=True, deadline=None)
@given(numbers)
def test_statements_mean_what_they_do_in_python(x):
    np.testing.assert_allclose(*both(HEADER + STATEMENTS, x), rtol=1e-14, atol=1e-14)


def test_nan_compares_as_in_python():
    source = HEADER + "    out[0], out[1], out[2], out[3] = a != a, a < b, not a, a == a\n"
    assert np.array_equal(*both(source + "    return 0", [math.nan, 1, 0, 0]))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("m = a", "double cannot take the place of a i64"),
        ("a = a, b", "another form"),
        ("row = TABLE[0] if m else TABLE[:, 0]", "differ in form"),
        ("a = [b]", "List is not compiled"),
        ("a = a & b", "no & for a double"),
        ("a = round(b)", "call of round"),
        ("a = missing", "missing has no value"),
        ("TABLE[0] = a", "single elements"),
        ("a = x[0, 1]", "too many indices"),
    ],
)
def test_what_is_not_compiled_is_refused_with_its_line(line, words):
    with pytest.raises(CompileError, match=words) as refusal:
        generated(f"{HEADER}    {line}\n    return 0", SCOPE)
    assert refusal.value.__notes__ == ["in f, line 4"]


def test_our_exponential_and_logarithm_are_right_to_the_last_places():
    for name, points in (
        ("exp", np.linspace(-700, 700, 99)),
        ("log", np.geomspace(1e-300, 9e300, 99)),
    ):
        source = "def f(x: floats, out: floats):\n    for i in lanes(99):\n"
        source += f"        out[i] = ours_{name}(x[i])\n    return 0"
        SCOPE[f"ours_{name}"] = getattr(intrinsics, name)
        np.testing.assert_allclose(both(source, points)[0], getattr(np, name)(points), rtol=1e-15)


def test_a_kernel_takes_arrays_in_any_layout():
    streams = np.random.SFC64(1).random_raw((5, 4))
    columns, wide = np.asfortranarray(streams), np.repeat(streams, 2, axis=0)[::2]
    right = random.next_uniforms(streams)
    for other in columns, wide:
        assert np.array_equal(random.next_uniforms(other), right)
        assert np.array_equal(other, streams)
