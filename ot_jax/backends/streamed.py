"""The back ends for any costs: recomputed a block of rows at a time, or with the kernel in memory."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, Scalar

from ot_jax.backends.base import Backend, Extremes, Survey
from ot_jax.backends.costs import Costs, MatrixCosts, PointCosts
from ot_jax.backends.functions import Squared
from ot_jax.backends.kernel import Block, Kernel, RowRule, Scaling
from ot_jax.core.arrays import Columns, Rows, dot, finite_or_zero, replace
from ot_jax.core.batching import fold
from ot_jax.core.blocks import scan_blocks
from ot_jax.core.fusion import totals
from ot_jax.core.sharding import over_mesh

SURVEYED = 16  # rows


class Streamed(Backend):
    """`mesh` holds the devices over which the rows are split."""

    costs: Costs
    mesh: jax.sharding.Mesh | None = eqx.field(static=True, default=None)

    @property
    def T(self) -> Self:
        return replace(self, costs=self.costs.T)

    def scan(
        self,
        fn: Callable[..., tuple[Any, Any]],
        carry: PyTree,
        rows: PyTree,
        weights: PyTree,
        join: Any = lax.psum,
    ) -> Any:
        """`scan_blocks` for `fn(carry, costs, rows, weights)`. `join` reduces the devices' carries."""
        data, costs = self.costs.blocks()

        def block(carry: PyTree, rows: PyTree, weights: PyTree) -> tuple[Any, Any]:
            return fn(carry, costs(rows[0]), rows[1], weights)

        def share(rows: PyTree, weights: PyTree) -> tuple[Any, Any]:
            return scan_blocks(block, carry, rows, weights, self.costs.height())

        return over_mesh(self.mesh, share, (data, rows), weights, join)

    def map(self, fn: Callable[[Block, Any], Any], rows: PyTree = None) -> Any:
        return self.scan(lambda _, C, rows, __: (None, fn(C, rows)), None, rows, None)[1]

    def minimum(self, g: Columns) -> Rows:
        return self.map(lambda C, _: (C - g).min(1))

    def minima(self, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
        held, g, shift = lax.stop_gradient((self, g, shift))

        def both(columns: Columns, C: Block, shift: Array, _: None) -> tuple[Columns, Array]:
            f = (C - g).min(1)
            return jnp.minimum(columns, (C - (finite_or_zero(f) + shift)[:, None]).min(0)), f

        return held.scan(both, jnp.full_like(g, jnp.inf), shift, None, lax.pmin)[::-1]

    def kernel(self, scaling: Scaling, budget: float = 0) -> Kernel:
        return StreamedKernel(self, scaling)

    def row_costs(self, scaling: Scaling) -> Rows:
        entries, outside = scaling.exponentials()
        outside = outside * jnp.ones_like(scaling.s)

        def costs(C: Block, r: Array) -> Array:
            K = entries(C, r)
            return dot(K * jnp.where(K > 0, C, 0), outside)

        return self.map(costs, scaling.r)

    def mean(self, a: Rows, b: Columns, *, allowed: bool = False) -> Scalar:
        if isinstance(costs := self.costs, PointCosts) and isinstance(costs.function, Squared):
            return costs.function.mean(costs.x, costs.y, a, b)
        if not allowed:
            return (a * jnp.where(a > 0, self.map(lambda C, _: dot(jnp.where(b > 0, C, 0), b)), 0)).sum()

        def sums(C: Block, _: None) -> tuple[Array, Array]:
            finite = C != jnp.inf  # noqa: SIM300
            return dot(jnp.where(finite, C, 0), b), dot(finite.astype(b.dtype), b)

        total, mass = self.map(sums)
        return dot(a, total) / dot(a, mass)

    def extremes(self) -> Extremes:
        def of_rows(C: Block, _: None) -> Extremes:
            return Extremes(
                jnp.where(jnp.inf > C, C, -jnp.inf).max(1),
                jnp.abs(finite_or_zero(C)).max(1),
                jnp.where(C == 0, jnp.inf, jnp.abs(C)).min(1),
            )

        rows = self.map(of_rows)
        return Extremes(rows.ceiling.max(), rows.largest.max(), rows.least.min())

    def survey(self, a: Rows, b: Columns, limit: Scalar | float = math.inf) -> Survey:
        # The heaviest row of each run stands for the run.
        runs = fold(a, -(-len(a) // SURVEYED), mode="constant")
        C = self.costs.rows(runs.argmax(1) + runs.shape[1] * np.arange(len(runs)))
        excess, shares = C - jnp.where(b > 0, C, jnp.inf).min(1, keepdims=True), runs.sum(1) / a.sum()
        if not self.costs.forbids:
            prices = dot(shares, jnp.where((excess < jnp.inf) & (b > 0), excess, 0))
            return Survey(jnp.divide(*totals(prices * b, b)), prices)
        spread = (jnp.where(excess < limit, excess, 0) * shares[:, None] * b).sum() / b.sum()
        allowed = (excess < jnp.inf) & (b > 0)
        # The way round a forbidden pair takes a few allowed ones.
        return Survey(
            spread, dot(shares, jnp.where(allowed, excess, 4 * jnp.where(allowed, excess, 0).max()))
        )

    def workspace(self) -> int:
        return self.costs.shape[1] * self.costs.height()

    def resident(self, moving: bool = False) -> Backend:
        costs = self.costs
        if (
            isinstance(costs, PointCosts)
            and isinstance(costs.function, Squared)
            and not (costs.by_product or moving)
        ):
            # Only derivatives in the points need the centre. Without it a batch of weights shares the costs.
            return replace(self, costs=replace(costs, centre=None))
        return self


class StreamedKernel(Kernel):
    backend: Streamed
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, int]:
        return self.backend.costs.shape

    def matvec(self, v: Array) -> Array:
        entries, outside = self.scaling.exponentials()
        if v.shape[:-1] == (1,):  # XLA's matrix-vector product is much faster than its matrix product
            return self.matvec(v[0])[None]
        v = (outside * v).T
        return self.backend.map(lambda C, r: dot(entries(C, r), v), self.scaling.r).T

    def rmatvec(self, u: Array) -> Array:
        entries, outside = self.scaling.exponentials()

        def add(total: Array, C: Block, r: Array, u: Array) -> tuple[Array, None]:
            return total + dot(u.T, entries(C, r)), None

        zero = jnp.zeros((*u.shape[:-1], self.shape[1]), u.dtype)
        return outside * self.backend.scan(add, zero, self.scaling.r, u.T)[0]

    def sweep(self, v: Columns, a: Rows, rule: RowRule, data: Any = None) -> tuple[Rows, Columns]:
        entries, outside = self.scaling.exponentials()
        v = outside * v

        def add(total: Columns, C: Block, rows: tuple[Array, Any], a: Array) -> tuple[Columns, Array]:
            K = entries(C, rows[0])
            sums = dot(K, v)
            return total + dot(rule(sums, a, rows[1]), K), sums

        columns, sums = self.backend.scan(add, jnp.zeros_like(v), (self.scaling.r, data), a)
        return sums, outside * columns

    def dense(self) -> Array:
        entries, outside = self.scaling.exponentials()
        return self.backend.map(lambda C, r: entries(C, r) * outside, self.scaling.r)


class Stored(Streamed):
    """It has leave to keep n*m arrays."""

    may_store: ClassVar[bool] = True

    def kernel(self, scaling: Scaling, budget: float = 0) -> Kernel:
        if self.workspace() > budget:
            return super().kernel(scaling)
        # Tied to the scaling, cheap costs are not hoisted out of a solver's loop into a second n*m array.
        costs, r, _ = lax.optimization_barrier((self.costs, scaling.r, scaling.beta))
        entries, outside = scaling.exponentials()
        return StoredKernel(entries(costs.matrix(), r) * outside)

    def workspace(self) -> int:
        return math.prod(self.costs.shape)

    def resident(self, moving: bool = False) -> Backend:
        plain = super().resident(moving)
        if not isinstance(costs := plain.costs, PointCosts) or costs.function.is_cheap(costs.x):
            return plain
        C = costs.matrix() if isinstance(costs.function, Squared) else self.map(lambda C, _: C)
        return Stored(MatrixCosts(C, costs.forbids))


class StoredKernel(Kernel):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def matvec(self, v: Array) -> Array:
        return dot(self.matrix, v) if v.ndim == 1 else dot(v, self.matrix.T)

    def rmatvec(self, u: Array) -> Array:
        return dot(u, self.matrix)

    def dense(self) -> Array:
        return self.matrix
