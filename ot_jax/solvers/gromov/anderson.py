"""Anderson extrapolation of a fixed-point iteration z -> T(z).

With residuals r = T(z) - z, and the recent differences dT of the images and dR of the residuals,

    gamma = argmin |r - dR^T gamma|        next z = T(z) - dT^T gamma
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from ot_jax.core.arrays import dot, entry, round_off, tiny
from ot_jax.core.devices import on_cpu
from ot_jax.iteration.loop import Scratch

BUFFER_NUMBERS = 2**26  # the budget for each of the two ring buffers


class Ring(Scratch):
    """Each step overwrites its own slot before it reads any."""

    images: Float[Array, "depth size"]  # dT
    residuals: Float[Array, "depth size"]  # dR
    gram: Float[Array, "depth depth"]


class Memory(NamedTuple):
    ring: Ring
    image: Float[Array, " size"]  # the latest of each
    residual: Float[Array, " size"]
    seen: Int[Array, ""]  # iterates since the last restart


def empty(depth: int, like: Array) -> Memory:
    buffer, vector = jnp.zeros((depth, like.size), like.dtype), jnp.zeros_like(like)
    ring = Ring(buffer, buffer, jnp.zeros((depth, depth), like.dtype))
    return Memory(ring, vector, vector, jnp.zeros((), jnp.int32))


def affordable(depth: int, size: int) -> int:
    """`depth`, cut down for very long vectors."""
    return min(depth, max(2, BUFFER_NUMBERS // size))


def restart(memory: Memory, now: Array | bool = True) -> Memory:
    return memory._replace(seen=jnp.where(now, 0, memory.seen))


def extrapolate(memory: Memory, image: Array, residual: Array) -> tuple[Memory, Array]:
    """Record an iterate, and return the jump to add to its image. Scale `residual` to the norm wanted."""
    ring, depth = memory.ring, len(memory.ring.gram)
    slot = lax.rem(memory.seen + depth - 1, jnp.int32(depth))
    change = residual - memory.residual
    # A slot that is out of use is still multiplied, by zero.
    images = lax.dynamic_update_index_in_dim(ring.images, _finite(image - memory.image), slot, 0)
    residuals = lax.dynamic_update_index_in_dim(ring.residuals, change, slot, 0)
    index, products = jnp.arange(depth), dot(residuals, change)
    gram = jnp.where(index[:, None] == slot, products, jnp.where(index == slot, products[:, None], ring.gram))

    # A ridge in proportion to the diagonal, since the differences shrink by orders of magnitude.
    used = index < memory.seen
    ridge = jnp.where(used, round_off(image) ** 0.7 * gram + tiny(image), 1)
    system = jnp.where(used[:, None] & used, gram, 0) + jnp.where(index[:, None] == index, ridge, 0)
    gamma = _solve(system, jnp.where(used, dot(residuals, residual), 0))
    memory = Memory(Ring(images, residuals, gram), image, residual, memory.seen + 1)
    return memory, _finite(-dot(gamma, images))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _solve(system: Array, b: Array) -> Array:
    """The solution of a small positive definite system, or NaN if round-off has left it indefinite."""
    if on_cpu():
        return cho_solve((lax.linalg.cholesky(system, symmetrize_input=False), True), b)

    # Gauss-Jordan elimination is all elementwise, so an accelerator needs no call to a solver library.
    def eliminate(k: Array, rows: Array) -> Array:
        row, column = entry(rows, k), entry(rows.T, k)
        row = row / jnp.where(entry(row, k) > 0, entry(row, k), jnp.nan)
        return jnp.where(jnp.arange(len(b))[:, None] == k, row, rows - column[:, None] * row)

    # Each step reads four entries of the last, so whatever XLA fuses into the first is computed many times.
    rows = lax.optimization_barrier(jnp.column_stack([system, b]))
    return lax.fori_loop(0, len(b), eliminate, rows, unroll=min(len(b), 16))[:, -1]
