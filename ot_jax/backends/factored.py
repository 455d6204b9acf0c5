"""Kernels on a grid that are products of one factor an axis.

The Gibbs kernel has one matrix an axis. That of the reduced costs has one for each line, since a reduced cost
is the sum of one slack an axis, each measured from that axis's partial maximum.
"""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.axis import LONGEST_PRODUCT, SMALL_SIDE, GridCosts, unit_costs
from ot_jax.backends.banded import SHORTEST_BANDED, Band, Lines
from ot_jax.backends.gibbs import Estimate, Gibbs
from ot_jax.backends.kernel import Kernel, cut_exp
from ot_jax.backends.reduced import Transform, cut
from ot_jax.core.arrays import finite_or_zero, peak
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.core.devices import on_cpu
from ot_jax.core.elementary import capped_exp, exp

STORED_NUMBERS = 2**24  # the most in one axis's matrices


class FactoredGibbs(Gibbs):
    """One product an axis.

    On all but small grids, the part of each h that is a sum over the axes goes into kernels of its own,
    so that only the rest counts against the range.
    """

    grid: GridCosts
    matrices: list[Array]  # each axis's scaled kernel on a small grid, and else its costs in units of epsilon

    def __init__(self, grid: GridCosts, epsilon: Scalar, wide: bool):
        self.wide, self.terms, self.epsilon, self.grid = wide, grid.shape[0], epsilon, grid
        self.matrices = [
            rate / epsilon * unit_costs(jnp.arange(side, dtype=epsilon.dtype), side, grid.p)
            for side, rate in grid.axes()
            if side <= LONGEST_PRODUCT
        ]
        if max(grid.sides) <= SMALL_SIDE:
            self.matrices = [exp(self.boost / len(grid.sides) - cost) for cost in self.matrices]

    @property
    def T(self) -> Self:
        return self

    def log_sums(self, h: Array, guide: Array | None = None) -> Estimate:
        grid = self.grid
        if max(grid.sides) > LONGEST_PRODUCT:
            return lax.map(lambda h: grid.log_sum(h, 1 / self.epsilon), h), jnp.zeros_like(h)
        h, guide = (x.reshape(-1, *grid.sides) for x in (h, h if guide is None else guide))
        result = self._absorbed(h, guide) if max(grid.sides) > SMALL_SIDE else self._shared(h)
        return jax.tree.map(lambda x: x.reshape(len(h), -1), result)

    def _shared(self, h: Array) -> Estimate:
        shift = peak(h, tuple(range(1, h.ndim)))
        total = self.boosted(h - shift)
        for kernel in self.matrices:  # each axis is summed in front, and comes out at the back
            total = jnp.tensordot(total, kernel, (1, 0), precision="highest")
        return self.estimate(total, shift)

    def _absorbed(self, h: Array, guide: Array) -> Estimate:
        boost, count, costs = self.boost, len(h), self.matrices
        share, kernels, shift = boost / len(costs), [], jnp.zeros((), h.dtype)
        for k, cost in enumerate(costs, 1):
            others = [other for other in range(1, h.ndim) if other != k]
            part = lax.stop_gradient(guide).max(others, keepdims=True)
            h, guide = (x - finite_or_zero(part) for x in (h, guide))
            logits = part.reshape(count, -1, 1) - cost
            top = peak(logits, 1)
            kernels.append(capped_exp(logits - top + share, share + 1))
            shift = shift + top.reshape(part.shape)
        total = self.boosted(h)
        for kernel in kernels:
            total = jnp.einsum("kj...,kji->k...i", total, kernel, precision="highest")
        return self.estimate(total, shift)


def _decay(slack: Array, beta: Scalar) -> Array:
    return cut_exp(-slack, beta, cut(slack))


def _tile_product(top: Array, gains: Array, v: Array, beta: Scalar) -> Array:
    return jnp.einsum("lij,lj->li", _decay(top[:, :, None] - gains, beta), v, precision="highest")


class _Terms(eqx.Module):
    """Any exponent: side^2 entries a line, stored if they fit. A long axis visits only its band."""

    h: Lines
    top: Lines
    rate: Scalar
    beta: Scalar
    p: float = eqx.field(static=True)
    entries: Array | None = None
    band: Band | None = None

    def __init__(self, h: Lines, top: Lines, rate: Scalar, beta: Scalar, p: float, budget: float):
        self.h, self.top, self.rate, self.beta, self.p = h, top, rate, beta, p
        if len(h) * h.size <= min(budget, STORED_NUMBERS):
            self.entries = self._entries(jnp.arange(len(h), dtype=h.dtype), top)
        elif len(h) >= SHORTEST_BANDED:
            self.band = Band(h, rate, p, cut(h) / beta)

    def _entries(self, rows: Array, top: Array) -> Array:
        costs = self.rate * unit_costs(rows, len(self.h), self.p)
        return _decay(top.T[:, :, None] - (self.h.T[:, None] - costs), self.beta)

    def __call__(self, v: Lines) -> Lines:
        def product(entries: Array) -> Array:
            return jnp.einsum("lij,lj->li", entries, v.T, precision="highest").T

        if self.entries is not None:
            return product(self.entries)
        if self.band is not None:
            return self.band.reduce(_tile_product, self.top, self.h, v, self.beta)
        rows = jnp.arange(len(v), dtype=v.dtype), self.top
        return map_blocks(
            lambda rows: product(self._entries(*rows)), rows, block_height(len(v), v.size, 256, margin=8)
        )


class _Chain(eqx.Module):
    """p = 1: an entry is a product of links between neighbours, so a line takes two linear recurrences."""

    own: Lines
    links: Array  # into each point from the one before, along the line and against it

    def __init__(self, h: Lines, top: Lines, rate: Scalar, beta: Scalar):
        self.own, both = _decay(top - h, beta), _both_ways(top)
        self.links = _decay(jnp.diff(both, axis=0, prepend=-jnp.inf) + rate, beta)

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


class FactoredKernel(Kernel):
    """The kernel of the reduced costs."""

    factors: list[_Terms | _Chain]
    sides: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, grid: GridCosts, transform: Transform, beta: Scalar, budget: float):
        self.sides, factors = grid.sides, list[_Terms | _Chain]()
        for (side, rate), h, top in zip(grid.axes(), transform[:-1], transform[1:], strict=True):
            axis = h.reshape(side, -1), finite_or_zero(top).reshape(-1, side).T, rate, beta
            factors.append(_Chain(*axis) if grid.p == 1 else _Terms(*axis, grid.p, budget))
        self.factors = factors

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sides), math.prod(self.sides)

    def matvec(self, v: Array) -> Array:
        if v.ndim > 1:
            return jax.vmap(self.matvec)(v)
        for side, factor in zip(self.sides, self.factors, strict=True):
            v = factor(v.reshape(side, -1)).T
        return v.ravel()

    def dense(self) -> Array:
        index, dtype = jnp.arange(self.shape[1]), jax.tree.leaves(self)[0].dtype
        return lax.map(lambda j: self.matvec((index == j).astype(dtype)), index).T
