"""A regular grid, whose cost separates over its axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Scalar

from ot_jax._arrays import as_array, check_count, dot, light_share, log_weights, replace, tiny
from ot_jax._batching import batch_max
from ot_jax._faults import Faults, positive_fault
from ot_jax.geometry import axis
from ot_jax.geometry.base import Columns, Geometry, Kernel, Response, Rows
from ot_jax.geometry.blocks import block_height, map_blocks
from ot_jax.geometry.costs import check_exponent
from ot_jax.geometry.elementary import capped_exp
from ot_jax.geometry.gibbs import SMALL_SIDE, Gibbs, GridGibbs
from ot_jax.geometry.grid_tilted import GridTilted
from ot_jax.geometry.point_cloud import PointCloud
from ot_jax.geometry.tilted import Envelope, Tilted


class Grid(Geometry):
    """A regular grid against itself, with cost `sum_axis |dx|^p`.

    A soft-min works one axis at a time, so on N points it takes N * sum(shape) operations, not N^2.

    Args:
        shape: The number of points along each axis. Weights and potentials have this shape.
        spacing: The distance between neighbours: one number, or one for each axis. By default it is
            the same on all axes, and the longest side spans [0, 1].
        p: The exponent, at least 1.

    Examples:
        >>> otx.Grid((2, 3)).points[-1].tolist()
        [0.5, 1.0]
    """

    sides: tuple[int, ...] = eqx.field(static=True)
    p: float = eqx.field(static=True)
    _spacing: Array | None

    def __init__(self, shape: int | Sequence[int], *, spacing: ArrayLike | None = None, p: float = 2):
        sides = shape if isinstance(shape, Sequence | np.ndarray) else (shape,)
        self.sides = tuple(check_count("shape", side) for side in sides)
        if not self.sides:
            raise ValueError("`shape` needs at least one axis.")
        self.p = check_exponent("p", p)
        self._spacing = None
        if spacing is not None:
            steps = as_array("spacing", spacing)
            if steps.shape not in ((), (len(self.sides),)):
                raise ValueError(
                    f"`spacing` must be one number, or one for each of the {len(self.sides)} axes."
                )
            if isinstance(spacing, list | tuple):  # Python numbers must not decide the precision
                steps = jnp.stack([jnp.asarray(step) for step in spacing])
            self._spacing = jnp.broadcast_to(steps, (len(self.sides),))

    @property
    def spacing(self) -> Float[Array, " d"]:
        """The distance between neighbours along each axis."""
        if self._spacing is None:
            return jnp.full(len(self.sides), 1 / max(max(self.sides) - 1, 1))
        return self._spacing

    @property
    def points(self) -> Float[Array, "n d"]:
        """The coordinates, in row-major order, starting at the origin."""
        return jnp.indices(self.sides).reshape(len(self.sides), -1).T * self.spacing

    @property
    def weight_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.sides, self.sides

    @property
    def T(self) -> Self:
        return self

    @property
    def _symmetric(self) -> bool:
        return True

    def _looks_symmetric(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def _self_geometries(self) -> tuple[Geometry, Geometry]:
        return self, self

    def _prepare(self, a: Rows, b: Columns) -> Self:
        if self.spacing.ndim != 1:
            raise ValueError("`geometry` is a batch of grids. Map the call over it with jax.vmap.")
        return replace(self, _spacing=self.spacing.astype(a.dtype))

    def _faults(self) -> Faults:
        return positive_fault("spacing", self.spacing)

    def _workspace(self) -> int:
        return 8 * self.shape[0]

    def _log_sum(self, h: Array, scale: Scalar, repeated: bool = False) -> Array:
        """log sum_j exp(h_j - scale C_ij)."""
        # On a small grid the short cuts repay their compilation only in a loop.
        plain = max(self.sides) <= SMALL_SIDE and not repeated
        reduce = axis.by_terms if plain else axis.log_sum
        for side, step in zip(self.sides, self.spacing, strict=True):  # each goes from the front to the back
            h = reduce(h.reshape(side, -1), scale * step**self.p, self.p).T
        return h.ravel()

    def _softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        if b is None:
            return -epsilon * self._log_sum(g / epsilon, 1 / epsilon)
        live = self._log_sum(g / epsilon + log_weights(b), 1 / epsilon)

        def with_empty_bins() -> Rows:
            # Their share is zero, but not its derivative in their weights.
            scale = lax.stop_gradient(b.sum()) * light_share(b)
            h = jnp.where(b > 0, -jnp.inf, g / epsilon + jnp.log(scale))
            log_total, mean = jax.jvp(
                lambda h: self._log_sum(h, 1 / epsilon), (h,), (jnp.where(b > 0, 0, b) / scale,)
            )
            return live + jnp.log1p(capped_exp(log_total - live, 20) * mean)

        return -epsilon * lax.cond(batch_max((b == 0).any()), with_empty_bins, lambda: live)

    def _gibbs(self, epsilon: Scalar, wide: bool) -> Gibbs:
        return GridGibbs(wide, self, epsilon)

    def _min(self, g: Columns) -> Rows:
        return -self._envelope(g)[-1]

    def _envelope(self, h: Columns) -> Envelope:
        levels = [h]
        for side, step in zip(self.sides, self.spacing, strict=True):
            levels.append(axis.maximum(levels[-1].reshape(side, -1), step**self.p, self.p).T.ravel())
        return tuple(levels)

    def _tilted(self, envelope: Envelope, beta: Scalar, room: float = 0) -> Tilted:
        return GridTilted(self, envelope, beta, room)

    def _largest(self) -> Scalar:
        return ((self.spacing * (jnp.array(self.sides) - 1)) ** self.p).sum()

    def _least(self) -> Scalar:
        return self.spacing.min() ** self.p

    def _mean_costs(self, a: Rows) -> Columns:
        """Each point's mean cost to a measure of mass 1."""

        def along(k: int) -> Array:
            side, others = self.sides[k], [other for other in range(len(self.sides)) if other != k]
            u, rows = a.reshape(self.sides).sum(others), jnp.arange(side, dtype=a.dtype)
            means = map_blocks(
                lambda i: dot(axis.unit_costs(i, side, self.p), u), rows, block_height(side, side, 256)
            )
            return jnp.expand_dims(self.spacing[k] ** self.p * means, others)

        return functools.reduce(jnp.add, map(along, range(len(self.sides)))).ravel()

    def _mean(self, a: Rows, b: Columns) -> Scalar:
        return (b * self._mean_costs(a)).sum()

    def _prices(self, a: Rows, b: Columns) -> Columns:
        return self._mean_costs(a / a.sum())

    def _spread(self, a: Rows, b: Columns, limit: Scalar) -> Scalar:
        return jnp.minimum(self._mean(a / a.sum(), b / b.sum()), limit)

    def _split_sum(
        self,
        f: Rows,
        g: Columns,
        b: Columns,
        epsilon: Scalar,
        mean: Callable[[Array, Array], tuple[Array, Array]],
    ) -> Array:
        """Add the share of the occupied bins to that of the empty ones, which matters to derivatives alone.

        `mean(h, ratio)` returns the log-sum of h, and the mean of `ratio` times a quantity under its softmax.
        """
        live = b > 0
        scale = lax.stop_gradient(
            jnp.where(live, jnp.maximum(b, b.sum() * tiny(b) ** 0.75), b.sum() * light_share(b))
        )
        h = g / epsilon + jnp.log(scale)

        def share(mask: Array, cap: Array) -> Array:
            log_total, means = mean(jnp.where(mask, h, -jnp.inf), jnp.where(mask, b / scale, 0))
            exponent = f / epsilon + log_total
            return jnp.exp(jnp.where(exponent > cap, cap, exponent))[:, None] * means

        caps = jnp.array([-0.9 * math.log(tiny(b)), 20], b.dtype)
        return jax.vmap(share)(jnp.stack([live, ~live]), caps).sum(0)

    def _apply(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar, v: Array) -> Array:
        def mean(h: Array, ratio: Array) -> tuple[Array, Array]:
            # The derivative of a log-sum along v is the mean of v under its softmax.
            def along(column: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda h: self._log_sum(h, 1 / epsilon), (h,), (ratio * column,))

            return jax.vmap(along, in_axes=1, out_axes=(None, 1))(v)

        return self._split_sum(f, g, b, epsilon, mean)

    def _apply_cost(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> Rows:
        # Scaling the cost by 1 + t changes the sum at the rate -C / epsilon.
        def total(stretch: Scalar) -> Rows:
            grid = replace(self, _spacing=self.spacing * stretch ** (1 / self.p))
            return grid._apply(f, g, b, epsilon, jnp.ones_like(g)[:, None])[:, 0]

        return jax.jvp(total, (jnp.ones_like(epsilon),), (-epsilon,))[1]

    def _cloud(self) -> PointCloud:
        return replace(PointCloud(self.points, cost=self.p), _centre=self.points.mean(0))

    def _dense(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> Array:
        return self._cloud()._dense(f, g, b, epsilon)

    def _draw(self, rows: Array, u: Array, h: Columns, epsilon: Scalar) -> Array:
        return self._cloud()._draw(rows, u, h, epsilon)

    def _targets(self) -> Array:
        return self.points

    def _from_points(self, x: Array) -> Geometry:
        return self._cloud()._from_points(x)

    def _kernel(self, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Kernel:
        return GridKernel(
            grid=self,
            epsilon=epsilon,
            anchor=g / epsilon,
            log_a=log_weights(a),
            log_b=log_weights(b),
            f0=jnp.zeros_like(a),
            stranded=jnp.array(False),
        )


class GridKernel(Kernel):
    """Soft-minima in the log domain."""

    grid: Grid
    epsilon: Scalar
    anchor: Columns  # g0 / epsilon
    log_a: Rows
    log_b: Columns
    f0: Rows
    stranded: Array

    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        p = -self.grid._log_sum(self.anchor + self.log_b + x, 1 / self.epsilon, repeated=True)
        f = p if respond is None else p + respond(self.epsilon * p)
        return p, -self.grid._log_sum(f + self.log_a, 1 / self.epsilon, repeated=True) - self.anchor
