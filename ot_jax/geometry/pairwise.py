"""The primitives of any geometry that can produce a block of rows of its cost."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from ot_jax._arrays import dot, finite_or_zero, light_share, tiny
from ot_jax._batching import fold
from ot_jax._sharding import over_mesh
from ot_jax.geometry.base import Columns, Geometry, Kernel, Rows
from ot_jax.geometry.blocks import block_height, map_blocks, scan_blocks
from ot_jax.geometry.elementary import capped_exp
from ot_jax.geometry.gibbs import Gibbs, MatrixGibbs
from ot_jax.geometry.scaled_kernel import scaled_kernel
from ot_jax.geometry.tilted import Envelope, PairwiseTilted, Tilted

Block = Float[Array, "rows m"]


class Pairwise(Geometry):
    """A geometry defined by blocks of rows."""

    @abc.abstractmethod
    def _blocks(self) -> tuple[PyTree, Callable[[PyTree], Block]]:
        """Arrays with one entry a row, and the function from a slice of them to its costs."""

    @property
    @abc.abstractmethod
    def _stores_kernel(self) -> bool:
        """Whether an n*m kernel may be kept in memory."""

    def _block_limits(self) -> tuple[int, int]:
        """The size of one pair's temporaries, and the most rows in a block."""
        return 1, 64

    def _height(self) -> int:
        (n, m), (numbers_per_pair, most) = self.shape, self._block_limits()
        # Never one large block: under vmap it would be a copy of the cost for each batch element.
        return block_height(n, m * numbers_per_pair, min(most, max(32, n // 8)))

    def _scan(
        self,
        fn: Callable[..., tuple[Any, Any]],
        carry: PyTree,
        rows: PyTree,
        weights: PyTree,
        reduce: Any = lax.psum,
    ) -> Any:
        """`scan_blocks` for `fn(carry, costs, rows, weights)`. `reduce` joins the devices' carries."""
        data, costs = self._blocks()

        def block(carry: PyTree, rows: PyTree, weights: PyTree) -> tuple[Any, Any]:
            return fn(carry, costs(rows[0]), rows[1], weights)

        return over_mesh(
            self._mesh,
            lambda rows, weights: scan_blocks(block, carry, rows, weights, self._height()),
            (data, rows),
            weights,
            reduce,
        )

    def _map(self, fn: Callable[[Block, Any], Any], rows: PyTree = None) -> Any:
        return self._scan(lambda _, C, rows, __: (None, fn(C, rows)), None, rows, None)[1]

    def _matrix(self) -> Float[Array, "n m"]:
        """All the costs, for a geometry that stores its kernel."""
        data, costs = self._blocks()
        return costs(data)

    def _survey(self, a: Rows, b: Columns) -> tuple[Block, Array]:
        """The costs over their least in the heaviest row of each of 16 runs, and the runs' shares."""
        data, costs = self._blocks()
        runs = fold(a, -(-len(a) // 16), mode="constant")
        rows = runs.argmax(1) + runs.shape[1] * np.arange(len(runs))
        C = costs(jax.tree.map(lambda x: x[rows], data))
        return C - jnp.where(b > 0, C, jnp.inf).min(1, keepdims=True), runs.sum(1) / a.sum()

    def _spread(self, a: Rows, b: Columns, limit: Scalar) -> Scalar:
        excess, shares = self._survey(a, b)
        return (jnp.where(excess < limit, excess, 0) * shares[:, None] * b).sum() / b.sum()

    def _prices(self, a: Rows, b: Columns) -> Columns:
        excess, shares = self._survey(a, b)
        allowed = (excess < jnp.inf) & (b > 0)
        # The way round a forbidden pair takes a few allowed ones.
        return dot(shares, jnp.where(allowed, excess, 4 * jnp.where(allowed, excess, 0).max()))

    def _ceiling(self) -> Scalar | None:
        return self._map(lambda C, _: jnp.where(jnp.inf > C, C, -jnp.inf).max(1)).max()

    def _largest(self) -> Scalar:
        return self._map(lambda C, _: jnp.abs(finite_or_zero(C)).max(1)).max()

    def _least(self) -> Scalar:
        return self._map(lambda C, _: jnp.where(C == 0, jnp.inf, jnp.abs(C)).min(1)).min()

    def _product_cost(self, a: Rows, b: Columns) -> Scalar:
        means = self._map(lambda C, _: dot(jnp.where(b > 0, C, 0), b))
        return (a * jnp.where(a > 0, means, 0)).sum()

    def _mean(self, a: Rows, b: Columns) -> Scalar:
        def sums(C: Block, _: None) -> tuple[Array, Array]:
            allowed = C != jnp.inf  # noqa: SIM300
            return dot(jnp.where(allowed, C, 0), b), dot(allowed.astype(b.dtype), b)

        total, mass = self._map(sums)
        return dot(a, total) / dot(a, mass)

    def _min(self, g: Columns) -> Rows:
        return self._map(lambda C, _: (C - g).min(1))

    def _apply(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar, v: Array) -> Array:
        terms, ratio = _exponentials(g, b, epsilon)
        v = ratio[:, None] * v
        if v.shape[1] == 1:  # XLA's matrix-vector product is much faster than its matrix product
            return self._map(lambda C, f: dot(terms(C, f), v[:, 0]), f)[:, None]
        return self._map(lambda C, f: dot(terms(C, f), v), f)

    def _marginals(self, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> tuple[Rows, Columns]:
        terms, ratio = _exponentials(g, b, epsilon)

        def sums(columns: Columns, C: Block, f: Array, a: Array) -> tuple[Columns, Array]:
            block = terms(C, f)
            return columns + dot(a, block), dot(block, ratio)

        columns, rows = self._scan(sums, jnp.zeros_like(g), f, a)
        return a * rows, ratio * columns

    def _apply_cost(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> Rows:
        terms, ratio = _exponentials(g, b, epsilon)

        def costs(C: Block, f: Array) -> Array:
            block = terms(C, f)
            return dot(block * jnp.where(block > 0, C, 0), ratio)

        return self._map(costs, f)

    def _dense(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> Array:
        terms, ratio = _exponentials(g, b, epsilon)
        return self._map(lambda C, f: terms(C, f) * ratio, f)

    def _draw(self, rows: Array, u: Array, h: Columns, epsilon: Scalar) -> Array:
        data, costs = self._blocks()

        def quantiles(block: tuple[Array, Array]) -> Array:
            rows, u = block
            logits = h - costs(jax.tree.map(lambda x: x[rows], data))
            return jax.vmap(quantile)(jnp.exp((logits - logits.max(1, keepdims=True)) / epsilon), u)

        return map_blocks(quantiles, (rows, u), self._height())

    def _kernel(self, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Kernel:
        return scaled_kernel(self, g, a, b, epsilon)

    def _gibbs(self, epsilon: Scalar, wide: bool) -> Gibbs:
        return MatrixGibbs(self, epsilon, wide)

    def _tilted(self, envelope: Envelope, beta: Scalar, room: float = 0) -> Tilted:
        return PairwiseTilted(self, envelope, beta, self._stores_kernel and math.prod(self.shape) <= room)

    def _workspace(self) -> int:
        n, m = self.shape
        return m * (n if self._stores_kernel else self._height())


def quantile(weights: Array, u: Array) -> Array:
    """The index at which the share u of the mass is passed. It never has zero weight."""
    live = weights > 0
    # A parallel cumulative sum is not monotone to the last bit, so level it over the zeros.
    total = lax.cummax(jnp.where(live, jnp.cumsum(weights), 0))
    return jnp.searchsorted(total, jnp.maximum(u * total[-1], tiny(total)))


def weight_scales(b: Columns) -> tuple[Columns, Columns]:
    """The floored weights that go in an exponent, and a cap for it."""
    b = lax.stop_gradient(b)
    scale = jnp.maximum(b, b.sum() * light_share(b))
    # The cap binds between two empty bins, and keeps a plan finite when round-off has wrecked it.
    return scale, jnp.where(
        b > 0, jnp.minimum(40 + jnp.log(scale) - jnp.log(b), -0.9 * math.log(tiny(b))), 20
    )


def _exponentials(g: Columns, b: Columns, epsilon: Scalar) -> tuple[Callable[[Block, Array], Block], Columns]:
    """Split b_j exp((f_i + g_j - C_ij) / epsilon) into an exponential and a ratio linear in b_j.

    The weight goes in the exponent, floored, which keeps both the terms and their derivative in a
    zero weight in range.
    """
    scale, cap = weight_scales(b)
    log_scale = jnp.log(scale)
    # Far below underflow. It keeps infinite costs out of the derivative in epsilon.
    floor = -1000 * lax.stop_gradient(epsilon)

    def terms(C: Block, f: Array) -> Block:
        gap = g - (C - f[:, None])  # in this order both differences are close to exact
        exponent = jnp.where(gap < floor, floor, gap) * (1 / epsilon) + log_scale
        return capped_exp(exponent, cap)

    return terms, b / scale
