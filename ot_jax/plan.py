"""Lazy transport plans."""

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ot_jax._arrays import as_array, check_count, check_dense, log_weights, replace
from ot_jax._batching import over_batch
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import Columns, Rows
from ot_jax.geometry.pairwise import quantile


class Plan(eqx.Module):
    """The plan `P = (a x b) exp((f + g - C) / epsilon)`, which is never stored.

    Everything but `sample` is differentiable, and only `dense` needs n*m memory. The methods of a plan
    that vmap returned map over its batch, and their array arguments then need the same leading axes.

    Example:
        >>> plan = otx.sinkhorn(otx.PointCloud([0.0, 1.0], [1.5, 0.5]), epsilon=0.02).plan
        >>> [round(y, 2) for y in plan.barycentric_map()[:, 0].tolist()]
        [0.5, 1.5]
    """

    _geometry: Geometry
    _a: Rows
    _b: Columns
    _f: Rows
    _g: Columns
    _epsilon: Scalar

    @property
    def shape(self) -> tuple[int, int]:
        """(n, m), counting a grid's points in row-major order."""
        return self._geometry.shape

    @property
    def T(self) -> Self:
        """The transposed plan."""
        return replace(self, _geometry=self._geometry.T, _a=self._b, _b=self._a, _f=self._g, _g=self._f)

    def dense(self) -> Float[Array, "n m"]:
        """The plan as a matrix. One of more than 4 GiB is refused."""
        remedy = "Use the lazy plan.apply, plan.marginals or plan.sample."
        check_dense((*self._batch, *self.shape), self._f.dtype, "plan.dense()", remedy)
        return self._call("_dense")

    def apply(self, v: ArrayLike) -> Array:
        """`P @ v`, for `v` of shape `(m,)` or `(m, k)`. On a grid, its shape may stand for m."""
        return self._call("_apply", as_array("v", v))

    def marginals(self) -> tuple[Array, Array]:
        """The row sums and the column sums, shaped like the weights."""
        return self._call("_marginals")

    def barycentric_map(self, values: ArrayLike | None = None) -> Array:
        """For each point of the first side, the mean of where its mass goes: `(P @ y) / (P @ 1)`.

        Args:
            values: What to average in the place of the second side's points, shaped as for `apply`.
        """
        return self._call("_barycentric_map", None if values is None else as_array("values", values))

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
        """Draw `n` index pairs (i, j), each with probability proportional to `P[i, j]`."""
        keys = jax.random.split(key, self._batch) if self._batch else key
        return self._call("_sample", keys, count=check_count("n", n))

    def __repr__(self) -> str:
        return f"Plan(shape={self.shape})"

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._epsilon.shape

    @functools.partial(jax.jit, static_argnames=("method", "count"))
    def _call(self, method: str, *args: Array | None, count: int | None = None):  # type: ignore[no-untyped-def]
        """Run a method compiled, on each element of the batch."""
        options = {} if count is None else {"count": count}
        return over_batch(functools.partial(getattr(type(self), method), **options), len(self._batch))(
            self, *args
        )

    def _per_unit(self, v: Float[Array, "m k"]) -> Float[Array, "n k"]:
        """(P @ v) / a, which is defined at zero weights too."""
        return self._geometry._apply(self._f, self._g, self._b, self._epsilon, v)

    def _columns(self, name: str, v: Array) -> tuple[Float[Array, "m k"], tuple[int, ...]]:
        """`v` as a matrix, and the shape of a result that matches it."""
        (n, m), (rows, columns) = self.shape, self._geometry.weight_shapes
        for given, returned in ((columns, rows), ((m,), (n,))):
            if v.shape[: len(given)] == given and v.ndim <= len(given) + 1:
                return v.reshape(m, -1).astype(self._f.dtype), returned + v.shape[len(given) :]
        raise ValueError(
            f"`{name}` must have shape ({m},) or ({m}, k), got {v.shape}. For P.T @ v, use plan.T."
        )

    def _dense(self) -> Array:
        return self._a[:, None] * self._geometry._dense(self._f, self._g, self._b, self._epsilon)

    def _apply(self, v: Array) -> Array:
        v, shape = self._columns("v", v)
        return (self._a[:, None] * self._per_unit(v)).reshape(shape)

    def _marginals(self) -> tuple[Array, Array]:
        rows, columns = self._geometry._marginals(self._f, self._g, self._a, self._b, self._epsilon)
        return rows.reshape(self._geometry.weight_shapes[0]), columns.reshape(self._geometry.weight_shapes[1])

    def _barycentric_map(self, values: Array | None) -> Array:
        v, shape = self._columns("values", self._geometry._targets() if values is None else values)
        sums = self._per_unit(jnp.concatenate([v, jnp.ones_like(v[:, :1])], axis=1))
        return (sums[:, :-1] / jnp.where(sums[:, -1:] == 0, 1, sums[:, -1:])).reshape(shape)

    def _cost(self) -> Scalar:
        return (self._a * self._geometry._apply_cost(self._f, self._g, self._b, self._epsilon)).sum()

    def _entropic_map(self, x: Array) -> Array:
        geometry = self._geometry._from_points(x)
        f = geometry._softmin(self._g, self._b, self._epsilon)
        return replace(self, _geometry=geometry, _f=f)._barycentric_map(None)

    def _sample(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        u = 1 - jax.random.uniform(key, (2, count), self._f.dtype)
        rows = quantile(self._marginals()[0].ravel(), u[0])
        h = self._g + self._epsilon * log_weights(self._b)
        return rows, self._geometry._draw(rows, u[1], h, self._epsilon)
