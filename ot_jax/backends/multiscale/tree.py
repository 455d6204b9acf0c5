"""A balanced k-d tree, which cuts a cloud into compact leaves of equal size."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ot_jax.backends.functions import Points
from ot_jax.core.arrays import IN_BOUNDS

# Choosing the tiles costs n operations a leaf, and larger tiles hold more pairs that are not needed.
LEAVES_PER_ROOT = 2.4
LANES = 8  # a leaf's size is a multiple of this
POINTS_PER_TWIG = 32
MOST_TWIGS = 2**13  # so that the coarse problem's kernel can be stored


class Boxes(NamedTuple):
    """The leaves' points, and the boxes around them. Only the points have derivatives."""

    points: Float[Array, "leaves size d"]
    centres: Float[Array, "leaves d"]
    halves: Float[Array, "leaves d"]  # of the sides
    radii: Float[Array, " leaves"]


class Tree(NamedTuple):
    """Leaves are filled up with copies of points, which have indices from n on, and never any weight."""

    order: Int[Array, "leaves twigs size"]  # a twig is the part of a leaf that a coarse point stands for
    places: Int[Array, " n"]  # of each point in that order

    @staticmethod
    def of(x: Points) -> "Tree":
        n = len(x)
        leaves = _power_of_two(min(LEAVES_PER_ROOT * math.sqrt(n), n / 8))
        twigs = max(leaves, min(_power_of_two(n / POINTS_PER_TWIG), MOST_TWIGS))
        size = -(-n // twigs)
        size += -size % max(1, LANES * leaves // twigs)
        index = jnp.arange(twigs * size, dtype=jnp.int32)
        order = _ordered(
            lax.stop_gradient(x).at[_original(index, n)].get(**IN_BOUNDS), twigs.bit_length() - 1
        )
        places = jnp.zeros_like(order).at[order].set(index, unique_indices=True, **IN_BOUNDS)
        return Tree(order.reshape(leaves, -1, size), places[:n])

    def spread(self, x: Array) -> Array:
        """One entry for each point, arranged by leaves."""
        order = self.order.reshape(len(self.order), -1)
        return x.at[_original(order, len(x), order.size)].get(**IN_BOUNDS)

    def spread_once(self, v: Array, fill: float = 0) -> Array:
        """`spread`, with `fill` for the copies."""
        real = self.order.reshape(len(self.order), -1, *(1,) * (v.ndim - 1)) < len(v)
        return jnp.where(real, self.spread(v), fill)

    def collect(self, x: Array) -> Array:
        """Undo `spread`."""
        return x.reshape(-1, *x.shape[2:]).at[self.places].get(unique_indices=True, **IN_BOUNDS)

    def boxes(self, x: Points) -> Boxes:
        points = self.spread(x)
        held = lax.stop_gradient(points)
        centres = held.min(1) / 2 + held.max(1) / 2
        offsets = jnp.abs(held - centres[:, None])
        return Boxes(points, centres, offsets.max(1), jnp.sqrt((offsets**2).sum(2).max(1)))

    def means(self, x: Points, weights: Array) -> tuple[Points, Array]:
        """Each twig's centre of mass, and its mass."""
        points = self.spread(x).reshape(-1, self.order.shape[2], x.shape[1])
        weights = self.spread_once(weights).reshape(points.shape[:2])
        masses = weights.sum(1)
        shares = weights / jnp.where(masses > 0, masses, 1)[:, None]
        first = jnp.take_along_axis(
            points, weights.argmax(1)[:, None, None], 1
        )  # so that equal points stay so
        return first[:, 0] + (shares[:, :, None] * (points - first)).sum(1), masses


def _power_of_two(x: float) -> int:
    return 2 ** max(0, round(math.log2(x)))


def _original(index: Array, n: int, slots: int | None = None) -> Array:
    """The point in a slot. The copies are taken evenly, in case the points are sorted."""
    stride = max(1, n // max((slots or index.size) - n, 1))
    return jnp.where(index < n, index, lax.rem((index - n) * stride, np.int32(n)))


def _ordered(x: Points, depth: int) -> Int[Array, " n"]:
    """Halve every node `depth` times, each time across its longest side.

    The points are sorted along each axis once. A split then keeps each of those orders within both halves.
    """
    (n, d), index = x.shape, jnp.arange(len(x), dtype=jnp.int32)
    axes = jnp.arange(d, dtype=jnp.int32)[:, None]

    def split(level: Array, orders: Array) -> Array:
        size = n >> level
        starts = jnp.minimum(jnp.arange(1 << (depth - 1), dtype=jnp.int32) * size, n - size)
        lowest, highest = (x[orders[:, starts + k], axes] for k in (size // 32, size - 1 - size // 32))
        node = lax.div(index, size)
        longest = (highest - lowest).argmax(0).astype(jnp.int32).at[node].get(**IN_BOUNDS)
        chosen = orders.at[longest, index].get(**IN_BOUNDS)
        upper = jnp.zeros(n, bool).at[chosen].set(index - node * size >= size // 2, **IN_BOUNDS)
        moves = upper.at[orders].get(**IN_BOUNDS)
        # Every earlier node has put half of its points in its upper half.
        moved = jnp.cumsum(moves, 1, jnp.int32) - node * (size // 2)
        places = jnp.where(moves, node * size + size // 2 + moved - 1, index - moved)
        return jnp.zeros_like(orders).at[axes, places].set(orders, unique_indices=True, **IN_BOUNDS)

    if depth == 0:
        return index
    orders = jnp.argsort(x.T, 1).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(depth), split, orders)[0]
