"""log sum_j exp(h_j - C_ij / epsilon) for many h at once, by plain products.

A product is many times faster than a log-sum-exp, but its small sums underflow. So each result comes
with its doubt: the share of each sum that stands in for lost terms. The caller knows whether the
doubtful sums carry any mass.
"""

import abc
import math
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import dot, finite_or_zero, peak, replace, tiny
from ot_jax.geometry import axis
from ot_jax.geometry.elementary import capped_exp, positive_log

if TYPE_CHECKING:
    from ot_jax.geometry.grid import Grid
    from ot_jax.geometry.pairwise import Pairwise

Estimate = tuple[Float[Array, "k n"], Float[Array, "k n"]]

SMALL_SIDE = 32


class Gibbs(eqx.Module):
    """The kernel exp(-C / epsilon).

    Both factors are scaled up, to use the exponent's positive range as well. A `wide` kernel uses nearly
    all of it, and leaves no room for derivatives.
    """

    wide: bool = eqx.field(static=True)

    @abc.abstractmethod
    def log_sums(self, h: Float[Array, "k m"], guide: Array | None = None) -> Estimate:
        """The estimates, and their doubts. `guide` is h continued smoothly over its holes."""

    @property
    @abc.abstractmethod
    def T(self) -> Self:
        """The transposed kernel."""

    @property
    @abc.abstractmethod
    def _terms(self) -> int:
        """The most terms in a sum."""

    def _boost(self, like: Array) -> float:
        """The logarithm of each factor's scale."""
        room = -math.log(tiny(like)) - math.log(self._terms)
        return room / 2 - (1 if self.wide else 5)

    def _finish(self, total: Array, shift: Array) -> Estimate:
        # A term is lost when one factor underflows, and few of them come near that bound.
        lost = 8 * tiny(total) * math.exp(self._boost(total))
        lost *= 1 if self.wide else self._terms  # reverse mode sums reciprocals of these totals
        return shift + positive_log(total + lost), lost / (lax.stop_gradient(total) + lost)


class MatrixGibbs(Gibbs):
    """exp((r_i + s_j - C_ij) / epsilon), whose rows and columns peak at 1. It is stored, or streamed."""

    geometry: "Pairwise"
    epsilon: Scalar
    r: Float[Array, " n"]
    s: Float[Array, " m"]
    matrix: Array | None
    transposed: bool = eqx.field(static=True)

    def __init__(self, geometry: "Pairwise", epsilon: Scalar, wide: bool):
        self.wide, self.geometry, self.epsilon, self.transposed = wide, geometry, epsilon, False
        r = geometry._min(jnp.zeros(geometry.shape[1], epsilon.dtype))
        self.r = jnp.where(r < jnp.inf, r, 0)
        s = geometry.T._min(self.r)
        self.s = jnp.where(s < jnp.inf, s, 0)
        self.matrix = None
        if geometry._stores_kernel:
            self.matrix = self._entries(geometry._matrix(), self.r)

    @property
    def T(self) -> Self:
        return replace(self, geometry=self.geometry.T, r=self.s, s=self.r, transposed=not self.transposed)

    @property
    def _terms(self) -> int:
        return max(self.geometry.shape)

    def _entries(self, C: Array, r: Array) -> Array:
        boost = self._boost(r)
        return capped_exp((self.s - (C - r[:, None])) / self.epsilon + boost, boost + 1)

    def log_sums(self, h: Array, guide: Array | None = None) -> Estimate:
        boost = self._boost(h)
        h = h - self.s / self.epsilon
        shift = peak(h, 1) - boost
        v = capped_exp(h - shift, boost + 1)
        if self.matrix is None:
            total = self.geometry._map(lambda C, r: dot(self._entries(C, r), v.T), self.r).T
        else:
            total = dot(v, self.matrix if self.transposed else self.matrix.T)
        return self._finish(total, shift - boost - self.r / self.epsilon)


class GridGibbs(Gibbs):
    """One product an axis.

    On all but small grids, the part of each h that is a sum over the axes goes into kernels of its own,
    so that only the rest counts against the range.
    """

    grid: "Grid"
    epsilon: Scalar

    @property
    def T(self) -> Self:
        return self

    @property
    def _terms(self) -> int:
        return self.grid.shape[0]

    def log_sums(self, h: Array, guide: Array | None = None) -> Estimate:
        grid = self.grid
        if max(grid.sides) > axis.LONGEST_PRODUCT:
            return lax.map(lambda h: grid._log_sum(h, 1 / self.epsilon), h), jnp.zeros_like(h)
        costs = [
            step**grid.p / self.epsilon * axis.unit_costs(jnp.arange(side, dtype=h.dtype), side, grid.p)
            for side, step in zip(grid.sides, grid.spacing, strict=True)
        ]
        h, guide = (x.reshape(-1, *grid.sides) for x in (h, h if guide is None else guide))
        result = self._absorbed(h, guide, costs) if max(grid.sides) > SMALL_SIDE else self._shared(h, costs)
        return jax.tree.map(lambda x: x.reshape(len(h), -1), result)

    def _shared(self, h: Array, costs: list[Array]) -> Estimate:
        boost = self._boost(h)
        shift = peak(h, tuple(range(1, h.ndim))) - boost
        total = capped_exp(h - shift, boost + 1)
        for cost in costs:  # each axis is summed in front, and comes out at the back
            total = jnp.tensordot(total, jnp.exp(boost / len(costs) - cost), (1, 0), precision="highest")
        return self._finish(total, shift - boost)

    def _absorbed(self, h: Array, guide: Array, costs: list[Array]) -> Estimate:
        boost, count = self._boost(h), len(h)
        share, kernels, shift = boost / len(costs), [], jnp.asarray(-2 * boost, h.dtype)
        for k, cost in enumerate(costs, 1):
            others = [other for other in range(1, h.ndim) if other != k]
            part = lax.stop_gradient(guide).max(others, keepdims=True)
            h, guide = (x - finite_or_zero(part) for x in (h, guide))
            logits = part.reshape(count, -1, 1) - cost
            top = peak(logits, 1)
            kernels.append(capped_exp(logits - top + share, share + 1))
            shift = shift + top.reshape(part.shape)
        total = capped_exp(h + boost, boost + 1)
        for kernel in kernels:
            total = jnp.einsum("kj...,kji->k...i", total, kernel, precision="highest")
        return self._finish(total, shift)
