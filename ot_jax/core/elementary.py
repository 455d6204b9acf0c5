"""Exponentials and logarithms whose float32 accuracy does not rest on the hardware.

By JAX's table of accuracies, a TPU up to v5e gives `log` to 4,030 units in the last place, `expm1` to 1,772
and `exp` to 116. That is enough to falsify a certificate. So these are made of sums, products and bit
operations, and the package uses no others. Only a CPU's form divides, since such a TPU's
division is not exact.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ot_jax.core.derivatives import elementwise
from ot_jax.core.devices import on_cpu, on_gpu, on_tpu

LONGEST_JOINT = 2**16  # past this, a reduction gains from threads

# Fits, with the highest power first. 2^r on [-1/2, 1/2] has a relative error of 1.1e-7.
_POWER_OF_TWO = (1.321867248e-3, 9.671697938e-3, 5.550892952e-2, 0.2402223800, 0.6931468559, 1.0)
# log(1 + f) = f + f^2 P(f), for 1 + f within a factor sqrt 2 of 1, has one of 3e-8.
_LOGARITHM = (
    *(0.0873484491, -0.14307527, 0.149179753, -0.165705076),
    *(0.199620719, -0.250017553, 0.333339502, -0.499999916),
)


def log(x: Any) -> Array:
    x = jnp.asarray(x)
    return _log(x) if x.dtype == jnp.float32 else jnp.log(x)


def log1p(x: Array) -> Array:
    return _log1p(x) if x.dtype == jnp.float32 else jnp.log1p(x)


def positive_log(x: Array) -> Array:
    """log x, for a finite x that is no smaller than the least normal number."""
    if x.dtype != jnp.float32:
        return _double_log(x)
    return _cpu_log(x) if on_cpu() else _short_log(x)


def exp(z: Array) -> Array:
    return _short_exp(jnp.where(z > 89, 89, z)) if _coarse(z) else jnp.exp(z)


def expm1(z: Array) -> Array:
    return _expm1(z) if _coarse(z) else jnp.expm1(z)


def capped_exp(z: Array, cap: Array | float) -> Array:
    """exp(min(z, cap)), for a cap that does not overflow. It is most of a CPU's time."""
    z = jnp.where(z > cap, cap, z)
    return _short_exp(z) if z.dtype == jnp.float32 and not on_gpu() else jnp.exp(z)


def softmax(x: Array, axis: int | tuple[int, ...] = -1) -> Array:
    if not _coarse(x):
        return jax.nn.softmax(x, axis)
    terms = exp(x - lax.stop_gradient(x).max(axis, keepdims=True))
    return terms / terms.sum(axis, keepdims=True)


def highest(x: Array, axes: tuple[int, ...] | None = None) -> Array:
    """The maximum, with no derivative. On a CPU a reduction with two results is one kernel, and not three."""
    x, axes = lax.stop_gradient(x), tuple(range(x.ndim)) if axes is None else axes
    if x.size > LONGEST_JOINT or not on_cpu():
        return x.max(axes)
    least = np.array(-np.inf, x.dtype)
    return lax.max(*lax.reduce([x, x], [least, least], lambda xs, ys: list(map(lax.max, xs, ys)), axes))


def log_sum_exp(x: Array) -> Array:
    """Of a vector."""
    top = highest(x)
    top = jnp.where(jnp.isinf(top), 0, top)
    return top + log(exp(x - top).sum())


def log_softmax(x: Array) -> Array:
    """Of a vector."""
    # XLA computes `shifted` twice. The selection stops one copy from fusing with a product in x, and so from
    # rounding differently, which would change the sum by the round-off of x.
    top = highest(x)
    shifted = jnp.where(x == jnp.inf, top, x) - top
    return shifted - log(exp(shifted).sum())


def xlogy(x: Array, y: Array) -> Array:
    """x log y, which is 0 where x is, even if y is 0 or has overflowed."""
    return x * log(jnp.where((x == 0) & ((y == 0) | (y == jnp.inf)), 1, y))


def exp_by_bits(z: Array) -> Array:
    """2^k 2^r for z up to 89, in about half the instructions of XLA's version. A kernel may call it."""
    z = z * math.log2(math.e)
    z = jnp.where(z < -127, -127, z)  # the exponent bits of 0.0
    k = lax.round(z, lax.RoundingMethod.TO_NEAREST_EVEN)
    power = lax.bitcast_convert_type((k.astype(jnp.int32) + 127) << 23, jnp.float32)
    return _polynomial(_POWER_OF_TWO, z - k) * power


def _coarse(z: Array) -> bool:
    return z.dtype == jnp.float32 and on_tpu()


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value: Any = np.float32(coefficients[0])
    for coefficient in coefficients[1:]:
        value = lax.add(lax.mul(value, x), np.float32(coefficient))
    return value


def _expm1_by_series(z: Array) -> Array:
    series = z + z * z * _polynomial([1 / math.factorial(k) for k in range(9, 1, -1)], z)
    return jnp.where(jnp.abs(z) < 0.7, series, exp_by_bits(jnp.minimum(z, 89)) - 1)


def _reduced(x: Array) -> tuple[Array, Array]:
    """k and f, for x = 2^k (1 + f) with 1 + f within a factor sqrt 2 of 1."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    k = (bits - 0x3F3504F3) >> 23  # the bits of sqrt(1/2)
    return k, lax.bitcast_convert_type(bits - (k << 23), jnp.float32) - 1


def _log_of_parts(k: Array, f: Array) -> Array:
    return k.astype(f.dtype) * math.log(2) + (f + f * f * _polynomial(_LOGARITHM, f))


def _log_by_quotient(x: Array) -> Array:
    """log(1 + f) = 2 artanh(f / (2 + f)). XLA repeats a polynomial in each reader, but not a quotient."""
    k, f = _reduced(x)
    s = f / (2 + f)
    value = k.astype(x.dtype) * math.log(2) + s * _polynomial([2 / 9, 2 / 7, 2 / 5, 2 / 3, 2], s * s)
    return jnp.where(x != x, x, value)


def _with_limits(x: Array, value: Array) -> Array:
    """log x, from a value that holds where x is positive and finite."""
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _log_by_bits(x: Array) -> Array:
    subnormal = x < 2.0**-126  # which a GPU does not flush to zero, and whose bits hold no exponent
    k, f = _reduced(jnp.where(subnormal, x * 2**24, x))
    return _with_limits(x, _log_of_parts(jnp.where(subnormal, k - 24, k), f))


def _log1p_by_bits(x: Array) -> Array:
    k, f = _reduced(1 + x)
    return _with_limits(1 + x, _log_of_parts(k, jnp.where(k == 0, x, f)))


def _log_tangent(tangent: Array, _: Array, x: Array) -> Array:
    # Ratios to a constant x keep higher derivatives from raising a tiny x to negative powers.
    scale = 1 / lax.stop_gradient(x)
    return (tangent * scale) / (x * scale)


_short_exp = elementwise("short_exp", exp_by_bits, lambda tangent, value, _: value * tangent)
_expm1 = elementwise("series_expm1", _expm1_by_series, lambda tangent, _, z: exp(z) * tangent)
_log = elementwise("bit_log", _log_by_bits, lambda t, _, x: t / x)
_log1p = elementwise("bit_log1p", _log1p_by_bits, lambda tangent, _, x: tangent / (1 + x))
_short_log = elementwise(
    "short_log", lambda x: jnp.where(x != x, x, _log_of_parts(*_reduced(x))), _log_tangent
)
_cpu_log = elementwise("quotient_log", _log_by_quotient, _log_tangent)
_double_log = elementwise("positive_log", jnp.log, _log_tangent)
