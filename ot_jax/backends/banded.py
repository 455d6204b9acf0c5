"""Reductions along a long axis of a grid, over only the band of pairs that matter.

The slack of a pair is how far h_j - rate |i - j|^p lies under its row's maximum. The cost is convex, so the
best j never falls as i rises, and a j to the left of row e's best has at least its slack for every later
row. So one row in `width` brackets the band of all those between, and a line takes about side^1.5 operations.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.functions import absolute_power
from ot_jax.core.arrays import finite_or_zero, round_off
from ot_jax.core.batching import fold, unfold
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.core.tiles import Tiles, tile_sums

Lines = Float[Array, "side lines"]

SHORTEST_BANDED = 192
NEIGHBOURS = 16  # lines that share their tiles


class Band(eqx.Module):
    """The tiles that hold every pair whose slack is under `depth`."""

    tiles: Tiles
    rate: Scalar
    p: float = eqx.field(static=True)

    def __init__(self, h: Lines, rate: Scalar, p: float, depth: Scalar | float):
        self.rate, self.p = rate, p
        h, rate, depth = lax.stop_gradient((h, rate, depth))
        width = _width(len(h))
        columns = _padded(h, -jnp.inf).reshape(-1, width, h.shape[1])
        places = jnp.arange(len(columns) * width, dtype=h.dtype).reshape(-1, width)
        size = jnp.abs(finite_or_zero(h)).max(0)

        def near(rows: Array) -> Array:
            costs = rate * absolute_power(rows[:, None, None] - places, p)
            gains = (columns - costs[..., None]).max(2)
            top = gains.max(1, keepdims=True)
            lowest = top - depth - 8 * round_off(h) * (2 * size + jnp.abs(finite_or_zero(top)))
            return ~((gains < lowest) | (gains == -jnp.inf))

        edges = width * jnp.arange(len(columns) + 1, dtype=h.dtype)
        found = map_blocks(near, edges, block_height(len(edges), columns.size, len(edges), margin=8))
        found = fold(found.transpose(2, 0, 1), _neighbours(h), mode="constant").any(1)
        index = jnp.arange(len(columns))
        first, last = jnp.where(found, index, len(index)).min(2), jnp.where(found, index, -1).max(2)
        self.tiles = Tiles.where((first[:, :-1, None] <= index) & (index <= last[:, 1:, None]))

    def reduce(
        self,
        fn: Callable[..., Array],
        rows: Lines,
        h: Lines,
        v: Lines | None,
        shared: Any,
        least: bool = False,
    ) -> Lines:
        """The sum, or the minimum, over each row's tiles of `fn(rows, h - costs, v, shared)`.

        For one tile those arguments are (lines, i), (lines, i, j) and (lines, j).
        """
        (side, lines), width, p = h.shape, _width(len(h)), self.p
        count = -(-side // width)

        def tiled(x: Lines, fill: float) -> Array:
            blocks = fold(_padded(x, fill).T, _neighbours(h))
            return (
                blocks.reshape(*blocks.shape[:2], count, width)
                .swapaxes(1, 2)
                .reshape(-1, blocks.shape[1], width)
            )

        def tile(rows: Any, columns: Any, shared: Any) -> Array:
            steps = jnp.arange(width, dtype=rows[0].dtype)
            costs = shared[0] * absolute_power((rows[1] + steps)[:, None] - (columns[2] + steps), p)
            return fn(rows[0], columns[0][:, None] - costs, columns[1], shared[1])

        rows = tiled(rows, jnp.finfo(h.dtype).max ** 0.5)
        starts = (width * (jnp.arange(len(rows)) % count)).astype(h.dtype)
        sums = tile_sums(
            tile,
            self.tiles,
            (
                (rows, starts),
                (tiled(h, -jnp.inf), None if v is None else tiled(v, 0), starts),
                (self.rate, shared),
            ),
            rows.shape,
            numbers=rows[0].size * width,
            least=least,
        )
        sums = sums.reshape(-1, count, *rows.shape[1:]).swapaxes(1, 2)
        return unfold(sums, lines).reshape(lines, -1)[:, :side].T


@functools.partial(jax.jit, static_argnames="p")
def banded_maximum(h: Lines, rate: Scalar, p: float) -> Lines:
    """max_j h_j - rate |i - j|^p, with no derivative."""
    return -Band(h, rate, p, 0.0).reduce(lambda _, gains, *__: -gains.max(2), h, h, None, None, least=True)


def chain_maximum(h: Lines, rate: Scalar) -> Lines:
    """The same for p = 1, by one sweep each way. It carries the best point, so no round-off builds up."""

    def advance(best: tuple[Array, Array], own: Array) -> tuple[tuple[Array, Array], Array]:
        value, distance = best[0], best[1] + 1
        carried = value - rate * distance
        keep = (carried >= own) | jnp.isnan(carried)
        return (jnp.where(keep, value, own), jnp.where(keep, distance, 0)), jnp.maximum(carried, own)

    both = jnp.stack([h, h[::-1]], axis=1)
    tops = lax.scan(advance, (jnp.full_like(both[0], -jnp.inf), jnp.zeros_like(both[0])), both)[1]
    return jnp.maximum(tops[:, 0], tops[::-1, 1])


def _width(side: int) -> int:
    return max(32, 1 << (side.bit_length() - 1) // 2)


def _neighbours(h: Lines) -> int:
    return min(NEIGHBOURS, h.shape[1])


def _padded(x: Lines, fill: float) -> Lines:
    return jnp.pad(x, ((0, -len(x) % _width(len(x))), (0, 0)), constant_values=fill)
