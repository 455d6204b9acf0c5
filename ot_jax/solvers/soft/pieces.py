"""The pieces into which a soft sort's plan falls, where neighbouring values are far apart."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import round_off
from ot_jax.core.elementary import log


def piece_medians(
    x: Float[Array, " n"], v: Float[Array, " n"], counts: Float[Array, " T"], epsilon: Scalar
) -> tuple[Float[Array, " n"], Float[Array, " T"]]:
    """The median of `v` in the piece of each value, and of each target. `x` is `v`, squashed.

    Means are taken about these constants. A piece's distance from the others would otherwise leave round-off
    in a direction that the derivative's linear solve can hardly feel, and so magnifies.
    """
    x, v, epsilon = lax.stop_gradient((x, v, epsilon))
    ordered, values = lax.sort((x, v), num_keys=2)
    ends = jnp.cumsum(counts.astype(jnp.int32))
    starts = ends - counts.astype(jnp.int32)
    # The mass that two neighbouring targets exchange has a square of at most their counts times
    # exp(-2 gap spacing / epsilon). A piece ends where that is round-off.
    gaps, spacing = ordered[starts[1:]] - ordered[ends[:-1] - 1], 1 / (len(counts) - 1)
    apart = 2 * gaps * spacing > epsilon * log(counts[:-1] * counts[1:] / round_off(x))
    first = lax.cummax(jnp.where(jnp.pad(apart, (1, 0)), starts, 0))
    last = lax.cummin(jnp.where(jnp.pad(apart, (0, 1)), ends, len(x)), reverse=True)
    medians = values[(first + last) // 2]
    # Halfway into a gap, since XLA may compute `x` afresh and round it differently.
    cuts = ordered[starts[1:]] - gaps / 2
    return medians[jnp.searchsorted(cuts, x)], medians
