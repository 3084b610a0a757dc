"""The random stream of _base/random.py, in loops that LLVM vectorises."""

import math
from typing import Any

import numpy as np
from numba import uint64

from ..._base.random import Law
from .jit import helper, kernel
from .simd import bits_of, float_from

LOW, HALF, ONE = np.uint64(0xFFFFFFFF), np.uint64(32), np.uint64(1)
_SIGN, _UNIFORM = int(Law.SIGN), int(Law.UNIFORM)
_TWO_TO_52 = np.uint64(0x4330000000000000)  # its bits as a float64
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)  # the bits of √½

# Taylor coefficients, highest first. On the reduced ranges each series is exact to rounding.
_ATANH = tuple(1 / k for k in range(19, 0, -2))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


@helper
def words(key: Any, stream: Any, sketch: Any, row: Any, block: Any) -> Any:
    """Philox4x32-10. The words live in 64-bit lanes, where one instruction gives a whole product."""
    a = uint64(block)
    b = uint64(row)
    c = uint64(sketch)
    d = (uint64(sketch) >> HALF) | (uint64(stream) << uint64(24))
    low, high = key, key >> HALF
    for _ in range(10):
        p = (a & LOW) * uint64(0xD2511F53)
        q = (c & LOW) * uint64(0xCD9E8D57)
        a = (q >> HALF) ^ b ^ low
        b = q
        c = (p >> HALF) ^ d ^ high
        d = p
        low += uint64(0x9E3779B9)
        high += uint64(0xBB67AE85)
    return a & LOW, b & LOW, c & LOW, d & LOW


@helper
def sign_of(bits: Any) -> Any:
    return float_from(uint64(0x3FF0000000000000) | (bits << uint64(63)))


@helper
def _to_float(integer: Any) -> Any:
    """Exact below 2**52. AVX2 has no conversion from 64-bit integers."""
    return float_from(integer | _TWO_TO_52) - 2.0**52


@helper
def _polynomial(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@helper
def _radius(word: Any) -> Any:
    """sqrt(-2·log u). A call to libm would stop the loop from being vectorised."""
    bits = bits_of(_to_float(word) + 0.5)
    exponent = (bits - _ROOT_HALF + (ONE << uint64(52))) >> uint64(52)
    mantissa = float_from(bits - (exponent << uint64(52)) + (ONE << uint64(52)))
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return math.sqrt((33.0 - _to_float(exponent)) * math.log(4.0) - 4.0 * z * _polynomial(_ATANH, z * z))


@helper
def _direction(word: Any) -> Any:
    """The cosine and sine of 2πu, from the nearest quarter turn."""
    shifted = word + (ONE << uint64(29))
    quarter = shifted >> uint64(30)
    x = (_to_float(shifted & uint64(2**30 - 1)) - (2.0**29 - 0.5)) * (2.0 * math.pi * 2.0**-32)
    cosine = _polynomial(_COSINE, x * x)
    sine = x * _polynomial(_SINE, x * x)
    odd = (quarter & ONE) == ONE
    across = sine if odd else cosine
    up = cosine if odd else sine
    return across * sign_of((quarter + ONE) >> ONE), up * sign_of(quarter >> ONE)


@kernel
def fill_values(
    out: Any, law: int, key: Any, stream: int, start: int, m: int, first_row: int, first_block: int
) -> None:
    """Fill a float64 matrix whose rows hold whole blocks."""
    for r in range(out.shape[0]):
        sketch = start + (first_row + r) // m
        row = (first_row + r) % m
        values = out[r]
        if law == _UNIFORM:
            for j in range(len(values) // 2):
                a, b, c, d = words(key, stream, sketch, row, first_block + j)
                values[2 * j] = (_to_float(((a << HALF) | b) >> uint64(12)) + 0.5) * 2.0**-52
                values[2 * j + 1] = (_to_float(((c << HALF) | d) >> uint64(12)) + 0.5) * 2.0**-52
            continue
        # The raw words pass through the output: short loops keep their values in registers.
        raw = values.view(np.uint64)
        for j in range(len(values) // 4):
            raw[4 * j], raw[4 * j + 1], raw[4 * j + 2], raw[4 * j + 3] = words(
                key, stream, sketch, row, first_block + j
            )
        if law == _SIGN:
            for j in range(len(values)):
                values[j] = sign_of(bits_of(values[j]))
            continue
        for j in range(len(values) // 2):
            radius = _radius(bits_of(values[2 * j]))
            cosine, sine = _direction(bits_of(values[2 * j + 1]))
            values[2 * j], values[2 * j + 1] = radius * cosine, radius * sine
