"""The exponential of the n*m passes, which is most of their time on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# A least-squares fit of 2^r on [-1/2, 1/2], highest power first. Its relative error is 1.1e-7.
_POLYNOMIAL = (1.321867248e-3, 9.671697938e-3, 5.550892952e-2, 0.2402223800, 0.6931468559, 1.0)


def capped_exp(z: Array, cap: Array | float) -> Array:
    """exp(min(z, cap)), for a cap that does not overflow."""
    z = jnp.where(z > cap, cap, z)
    return _short_exp(z) if z.dtype == jnp.float32 and jax.default_backend() == "cpu" else jnp.exp(z)


@jax.custom_jvp
def _short_exp(z: Array) -> Array:
    """2^k 2^r, in about half the instructions of XLA's version, which guards against overflow."""
    z = z * math.log2(math.e)
    z = jnp.where(z < -127, -127, z)  # the exponent bits of 0.0
    k = lax.round(z, lax.RoundingMethod.TO_NEAREST_EVEN)
    r, value = z - k, jnp.float32(_POLYNOMIAL[0])
    for coefficient in _POLYNOMIAL[1:]:
        value = value * r + coefficient
    return value * lax.bitcast_convert_type((k.astype(jnp.int32) + 127) << 23, jnp.float32)


_short_exp.defjvps(lambda tangent, value, _: value * tangent)
