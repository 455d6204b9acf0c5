"""The kernel of the reduced costs on a grid: one factor an axis, with a matrix for each line.

A reduced cost is the sum of one slack an axis, each measured from that axis's partial maximum.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax._arrays import finite_or_zero, on_cpu
from ot_jax.geometry.axis import Lines, unit_costs
from ot_jax.geometry.blocks import block_height, map_blocks
from ot_jax.geometry.tilted import Columns, Envelope, Rows, Tilted, decay

if TYPE_CHECKING:
    from ot_jax.geometry.grid import Grid

STORED_NUMBERS = 2**24  # the most in one axis's matrices


class _Terms(eqx.Module):
    """Any exponent: side^2 entries a line, stored if they fit."""

    h: Lines
    top: Lines
    rate: Scalar
    beta: Scalar
    p: float = eqx.field(static=True)
    entries: Array | None

    def __init__(self, h: Lines, top: Lines, rate: Scalar, beta: Scalar, p: float, room: float):
        self.h, self.top, self.rate, self.beta, self.p, self.entries = h, top, rate, beta, p, None
        if len(h) * h.size <= min(room, STORED_NUMBERS):
            self.entries = self._entries(jnp.arange(len(h), dtype=h.dtype), top)

    def _entries(self, rows: Array, top: Array) -> Array:
        costs = self.rate * unit_costs(rows, len(self.h), self.p)
        return decay(top.T[:, :, None] - (self.h.T[:, None] - costs), self.beta)

    def __call__(self, v: Lines) -> Lines:
        def product(entries: Array) -> Array:
            return jnp.einsum("lij,lj->li", entries, v.T, precision="highest").T

        if self.entries is not None:
            return product(self.entries)
        rows = jnp.arange(len(v), dtype=v.dtype), self.top
        return map_blocks(
            lambda rows: product(self._entries(*rows)), rows, block_height(len(v), 8 * v.size, 256)
        )


class _Chain(eqx.Module):
    """p = 1: an entry is a product of links between neighbours, so a line takes two linear recurrences."""

    own: Lines
    links: Array  # into each point from the one before, along the line and against it

    def __init__(self, h: Lines, top: Lines, rate: Scalar, beta: Scalar):
        self.own, both = decay(top - h, beta), _both_ways(top)
        self.links = decay(jnp.diff(both, axis=0, prepend=-jnp.inf) + rate, beta)

    def __call__(self, v: Lines) -> Lines:
        terms = _both_ways(self.own * v)
        if on_cpu():

            def advance(total: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
                return (step[0] * total + step[1],) * 2

            sums = lax.scan(advance, jnp.zeros_like(terms[0]), (self.links, terms))[1]
        else:
            sums = lax.associative_scan(lambda x, y: (x[0] * y[0], y[0] * x[1] + y[1]), (self.links, terms))[
                1
            ]
        return sums[:, 0] + (sums[::-1, 1] - terms[:, 0])


def _both_ways(lines: Lines) -> Array:
    return jnp.stack([lines, lines[::-1]], axis=1)


class GridTilted(Tilted):
    factors: list[_Terms | _Chain]
    sides: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, grid: "Grid", envelope: Envelope, beta: Scalar, room: float):
        self.envelope, self.sides, factors = envelope, grid.sides, list[_Terms | _Chain]()
        for side, step, h, top in zip(grid.sides, grid.spacing, envelope[:-1], envelope[1:], strict=True):
            axis = h.reshape(side, -1), finite_or_zero(top).reshape(-1, side).T, step**grid.p, beta
            factors.append(_Chain(*axis) if grid.p == 1 else _Terms(*axis, grid.p, room))
        self.factors = factors

    def pull(self, v: Columns) -> Rows:
        for side, factor in zip(self.sides, self.factors, strict=True):
            v = factor(v.reshape(side, -1)).T
        return v.ravel()
