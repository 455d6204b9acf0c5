"""A plan that is stored whole."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ot_jax.backends.functions import Blocks
from ot_jax.backends.kernel import shares
from ot_jax.core.arrays import dot, log_weights, quantile, replace
from ot_jax.core.eager import resized
from ot_jax.plans.lazy import Plan


class MatrixPlan(Plan):
    """A mixture of vertices, with exactly the marginals a and b."""

    _matrix: Float[Array, "n m"]

    @property
    def T(self) -> Self:
        return replace(super().T, _matrix=self._matrix.mT)

    def rounded(self) -> Plan:
        return self

    def _resized(self, n: int, m: int) -> Self:
        return replace(super()._resized(n, m), _matrix=resized(self._matrix, (n, m), "constant"))

    def _per_unit(self, v: Array) -> Array:
        return dot(self._matrix, v)  # only the barycentric map reads this, and it divides by the row sums

    def _apply(self, v: Array) -> Array:
        v, shape = self._columns("v", v)
        return dot(self._matrix, v).reshape(shape)

    def _marginals(self) -> tuple[Array, Array]:
        rows, columns = self._geometry.weight_shapes
        return self._matrix.sum(1).reshape(rows), self._matrix.sum(0).reshape(columns)

    def _dense(self) -> Array:
        return self._matrix

    def _logits(self) -> Blocks:
        return shares(self._matrix, self._a[:, None]), log_weights

    def _sample(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        u = 1 - jax.random.uniform(key, (2, count), self._matrix.dtype)
        rows = quantile(self._matrix.sum(1), u[0])
        return rows, jax.lax.map(
            lambda x: quantile(jnp.take(self._matrix, x[0], 0), x[1]), (rows, u[1]), batch_size=64
        )
