"""Reductions along one axis of a grid. Arrays are (side, lines), and the cost is |step (i - j)|^p."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import dot, tiny
from ot_jax._batching import batch_max
from ot_jax.geometry.blocks import block_height, map_blocks, recomputed
from ot_jax.geometry.costs import absolute_power

Lines = Float[Array, "side lines"]

LONGEST_PRODUCT = 1024  # a longer axis does not store its side*side kernel


def unit_costs(rows: Array, side: int, p: float) -> Array:
    """|i - j|^p for the given rows i."""
    return absolute_power(rows[:, None] - jnp.arange(side, dtype=rows.dtype), p)


def _indices(h: Lines) -> Array:
    return jnp.arange(len(h), dtype=h.dtype)


def _peak(h: Array, axis: int) -> Array:
    """The maximum, as a finite shift with no derivative."""
    peak = lax.stop_gradient(h).max(axis, keepdims=True)
    return jnp.where(peak == -jnp.inf, 0, peak)


def _log(total: Array) -> Array:
    return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1, total)))


def maximum(h: Lines, rate: Scalar, p: float) -> Lines:
    """max_j h_j - rate |i - j|^p."""

    def block(rows: Array) -> Array:
        return (h - rate * unit_costs(rows, len(h), p)[:, :, None]).max(1)

    return map_blocks(block, _indices(h), block_height(len(h), h.size, 256))


def log_sum(h: Lines, rate: Scalar, p: float) -> Lines:
    """log sum_j exp(h_j - rate |i - j|^p), by the fastest method that is accurate for this input."""
    if len(h) > LONGEST_PRODUCT:
        return _by_terms(h, rate, p)
    peak = _peak(h, 0)
    total = dot(jnp.exp(-rate * unit_costs(_indices(h), len(h), p)), jnp.exp(h - peak))
    # Underflow has cost each term at most `tiny`. Derivatives divide by the sum, so ask for a margin.
    low = lax.stop_gradient(total) < tiny(h) ** 0.4
    inexact = batch_max((low & (h > -jnp.inf).any(0)).any())
    product = peak + _log(jnp.where(low, 0, total))
    return lax.cond(
        inexact, lambda: recomputed(lambda h, rate: _by_terms(h, rate, p))(h, rate), lambda: product
    )


def _by_terms(h: Lines, rate: Scalar, p: float) -> Lines:
    def block(rows: Array) -> Array:
        terms = h - rate * unit_costs(rows, len(h), p)[:, :, None]
        peak = _peak(terms, 1)
        return peak[:, 0] + _log(jnp.exp(terms - peak).sum(1))

    return map_blocks(block, _indices(h), block_height(len(h), 16 * h.size, 256))
