"""Reductions along one axis of a grid. Arrays are (side, lines), and the cost is |step (i - j)|^p."""

import functools
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.banded import SHORTEST_BANDED, Band, Lines, banded_maximum, chain_maximum
from ot_jax.backends.costs import Costs
from ot_jax.backends.functions import Blocks, Power, Squared, absolute_power
from ot_jax.core.arrays import dot, finite_or_zero, peak, round_off, row_sums, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.core.devices import on_cpu, on_gpu
from ot_jax.core.elementary import capped_exp, exp, positive_log

LONGEST_PRODUCT = 2048  # a longer axis does not store its side*side kernel
TILE_COUNTS = (4, 12, 32)
NARROWEST_TILE = 8  # below this, term by term is faster
SMALL_SIDE = 32


class GridCosts(Costs):
    """sum_axis |dx|^p between the points of a regular grid."""

    sides: tuple[int, ...] = eqx.field(static=True)
    p: float = eqx.field(static=True)
    spacing: Float[Array, " d"]

    symmetric: ClassVar[bool] = True
    elementwise: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sides), math.prod(self.sides)

    @property
    def T(self) -> Self:
        return self

    @property
    def points(self) -> Float[Array, "n d"]:
        return jnp.indices(self.sides).reshape(len(self.sides), -1).T * self.spacing

    def blocks(self) -> Blocks:
        return (Squared() if self.p == 2 else Power(self.p)).blocks(
            self.points, self.points, self.points.mean(0)
        )

    def pairs(self, rows: Array, columns: Array) -> Array:
        ends = zip(self.coordinates(rows), self.coordinates(columns), self.axes(), strict=True)
        terms = (rate * absolute_power((i - j).astype(rate.dtype), self.p) for i, j, (_, rate) in ends)
        return functools.reduce(jnp.add, terms)

    def coordinates(self, index: Array) -> list[Array]:
        """The place of a flat index along each axis."""
        return [
            lax.rem(lax.div(index, np.int32(stride)), np.int32(side))
            for side, stride in zip(self.sides, self.strides, strict=True)
        ]

    @property
    def strides(self) -> list[int]:
        return [math.prod(self.sides[k + 1 :]) for k in range(len(self.sides))]

    def looks_symmetric(self) -> Array:
        return jnp.array(True)

    def axes(self) -> list[tuple[int, Scalar]]:
        """Each axis's length, and the cost between its neighbours."""
        return [(side, step**self.p) for side, step in zip(self.sides, self.spacing, strict=True)]

    def log_sum(self, h: Array, beta: Scalar, repeated: bool = False) -> Array:
        """log sum_j exp(h_j - beta C_ij)."""
        # On a small grid the short cuts repay their compilation only in a loop.
        reduce = by_terms if max(self.sides) <= SMALL_SIDE and not repeated else log_sum
        for side, rate in self.axes():  # each goes from the front to the back
            h = reduce(h.reshape(side, -1), beta * rate, self.p).T
        return h.ravel()


def unit_costs(rows: Array, side: int, p: float) -> Array:
    """|i - j|^p for the given rows i."""
    return absolute_power(rows[:, None] - jnp.arange(side, dtype=rows.dtype), p)


def _indices(h: Lines) -> Array:
    return jnp.arange(len(h), dtype=h.dtype)


def _log(total: Array) -> Array:
    return jnp.where(total == 0, -jnp.inf, positive_log(jnp.where(total == 0, 1, total)))


def _log_sum_exp(exponents: Array, factors: Array | None = None) -> Array:
    """log sum factors exp(exponents) over axis 1."""
    top = lax.stop_gradient(exponents).max(1)
    # Floored, because XLA's CPU reductions are several times slower on denormal numbers.
    floor, shift = 0.65 * math.log(tiny(top)), jnp.maximum(top, jnp.finfo(top.dtype).min)
    terms = exp(jnp.maximum(exponents - shift[:, None], floor))
    total = (
        terms if factors is None else jnp.where(exponents > shift[:, None] + floor, terms * factors, 0)
    ).sum(1)
    return top + positive_log(jnp.maximum(total, math.exp(floor)))


def maximum(h: Lines, rate: Scalar, p: float) -> Lines:
    """max_j h_j - rate |i - j|^p."""
    if len(h) >= SHORTEST_BANDED:
        return chain_maximum(h, rate) if p == 1 and on_cpu() else banded_maximum(h, rate, p)

    def block(rows: Array) -> Array:
        return (h - rate * unit_costs(rows, len(h), p)[:, :, None]).max(1)

    return map_blocks(block, _indices(h), block_height(len(h), h.size, 256))


def log_sum(h: Lines, rate: Scalar, p: float) -> Lines:
    """log sum_j exp(h_j - rate |i - j|^p), by the fastest method that is accurate for this input."""
    if on_gpu():  # where the choice would make the host wait
        return by_terms(h, rate, p) if len(h) <= LONGEST_PRODUCT else _by_band(h, rate, p)
    if len(h) > LONGEST_PRODUCT:
        return _exactly(h, rate, p)
    top = peak(h, 0)
    total = dot(exp(-rate * unit_costs(_indices(h), len(h), p)), capped_exp(h - top, 1))
    # Underflow has cost each term at most `tiny`. Derivatives divide by the sum, so ask for a margin.
    low = lax.stop_gradient(total) < tiny(h) ** 0.4
    inexact = batch_max((low & (h > -jnp.inf).any(0)).any())
    product = top + _log(jnp.where(low, 0, total))
    # Under a derivative, a branch's stored intermediates take memory even when it is not taken.
    exactly = jax.checkpoint(functools.partial(_exactly, p=p))
    return lax.cond(inexact, lambda: exactly(h, rate), lambda: product)


def _exactly(h: Lines, rate: Scalar, p: float) -> Lines:
    """By the widest tiles whose kernel stays in range, or else term by term."""
    widths = [-(-len(h) // tiles) for tiles in TILE_COUNTS if p == 2 and len(h) >= NARROWEST_TILE * tiles]
    widths = [width for width in widths if width <= LONGEST_PRODUCT]
    methods = [functools.partial(_by_tiles, width=width) for width in widths]
    methods.append(functools.partial(_by_band if len(h) >= SHORTEST_BANDED else by_terms, p=p))
    too_wide = sum((rate * (width - 1) ** 2 > -0.4 * math.log(tiny(h))).astype(jnp.int32) for width in widths)
    return lax.switch(batch_max(jnp.asarray(too_wide)), methods, h, rate)


def _by_tiles(h: Lines, rate: Scalar, width: int) -> Lines:
    """The squared cost, in tiles.

    For tiles whose centres are D apart, and offsets u and v, (D + u - v)^2 = D^2 + 2Du - 2Dv + (u - v)^2.
    The linear terms go into the inputs and outputs, which leaves one small, well-scaled kernel.
    """
    side, tiles = len(h), -(-len(h) // width)
    u, centres = np.arange(width) - (width - 1) / 2, width * np.arange(tiles)
    D = (centres[:, None] - centres)[:, :, None, None]  # axes: output tile, input tile, offset, line
    linear, constant, small = (
        rate * jnp.asarray(x, h.dtype) for x in (2 * D * u[:, None], D**2, (u[:, None] - u) ** 2)
    )

    def block(lines: Array) -> Array:
        inputs = lines.T.reshape(tiles, width, -1) + linear
        top = lax.stop_gradient(inputs).max(2, keepdims=True)
        terms = capped_exp(inputs - finite_or_zero(top), 1)
        sums = jnp.einsum("uv,ijvl->ijul", exp(-small), terms, precision="highest")
        scales = top - constant - linear
        return _log_sum_exp(scales, sums).reshape(tiles * width, -1).T

    lines = jnp.pad(h, ((0, tiles * width - side), (0, 0)), constant_values=-jnp.inf).T
    return map_blocks(block, lines, block_height(len(lines), tiles * side, len(lines), margin=64)).T[:side]


def _by_band(h: Lines, rate: Scalar, p: float) -> Lines:
    """Term by term, without those that add up to less than round-off."""

    def tile(top: Array, gains: Array, *_: None) -> Array:
        return row_sums(capped_exp(gains - top[:, :, None], 1))

    top = maximum(*lax.stop_gradient((h, rate)), p)
    band = Band(h, rate, p, math.log(len(h) / round_off(h)))
    return top + _log(band.reduce(tile, finite_or_zero(top), h, None, None))


def by_terms(h: Lines, rate: Scalar, p: float) -> Lines:
    """`log_sum` with no short cut."""

    def block(rows: Array) -> Array:
        return _log_sum_exp(h - rate * unit_costs(rows, len(h), p)[:, :, None])

    return map_blocks(block, _indices(h), block_height(len(h), h.size, 256, margin=16))
