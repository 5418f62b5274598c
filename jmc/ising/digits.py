"""Exact sums of whole weights of any size, without 64-bit integers.

Weights whose sums could overflow are split into digits of a few bits. Each digit is summed by itself, and the
totals are joined only at the end. Most models need just one digit, which is the weight itself.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

# float32 holds every whole number up to this, so a matrix unit sums such numbers exactly.
EXACT_IN_FLOAT32 = 2**24
INT32_LIMIT = 2**31


def digit_bits(terms_in_a_field: int, terms_in_an_energy: int) -> int:
    """How wide digits may be, so that float32 holds their sum in a field, and int32 that in an energy."""
    bits = min(23 - terms_in_a_field.bit_length(), 29 - terms_in_an_energy.bit_length())
    if bits < 1:
        raise ValueError("this model has too many large whole weights to sum exactly; give them as fractions")
    return bits


def split(weights: Any, bits: int, count: int) -> list[Any]:
    """The digits of a NumPy or JAX array of integers, the lowest first. Only the last has a sign."""
    lower = [weights >> (bits * place) & (2**bits - 1) for place in range(count - 1)]
    return [*lower, weights >> (bits * (count - 1))]


def joined(totals: Array, bits: int, dtype: Any) -> tuple[Array, Array]:
    """The number whose digits have these totals along a first axis, and whether `dtype` holds it exactly."""
    digits, carry = [], jnp.zeros_like(totals[0])
    # Carrying first leaves digits that cannot cancel one another, so a small result keeps every bit.
    for total in totals[:-1]:
        carry, digit = jnp.divmod(total + carry + 2 ** (bits - 1), 2**bits)
        digits.append(digit - 2 ** (bits - 1))
    top = totals[-1] + carry
    value = top.astype(dtype)
    is_exact = value.astype(top.dtype) == top
    for digit in reversed(digits):
        shifted = value * 2**bits
        value = shifted + digit.astype(dtype)
        is_exact &= value - shifted == digit.astype(dtype)
    return value, is_exact
