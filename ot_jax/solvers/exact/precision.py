"""Costs whose round-off is relative to their own size, as an exact solver needs.

In many dimensions a squared distance is expanded, and its round-off is that of the mean cost. Where near
pairs are much cheaper than that, the expansion is taken in float64.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.costs import Costs, MatrixCosts, PointCosts
from ot_jax.backends.functions import Blocks
from ot_jax.backends.streamed import Stored, Streamed
from ot_jax.core.arrays import Columns, Rows, replace, round_off
from ot_jax.core.batching import batch_max

PROBED = 16  # rows
NEAR = 1 / 32  # of the mean cost


class _Expanded(Costs):
    costs: PointCosts
    precise: Bool[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return self.costs.shape

    @property
    def symmetric(self) -> bool:
        return self.costs.symmetric

    @property
    def T(self) -> Self:
        return replace(self, costs=self.costs.T)

    @property
    def wide(self) -> PointCosts:
        return jax.tree.map(jnp.float64, self.costs)

    def blocks(self) -> Blocks:
        (single, fast), (double, slow) = self.costs.blocks(), self.wide.blocks()
        return (single, double), lambda rows: self._either(lambda: slow(rows[1]), lambda: fast(rows[0]))

    def matrix(self) -> Array:
        return self._either(lambda: self.wide.matrix(), lambda: self.costs.matrix())

    def _either(self, slow: Callable[[], Array], fast: Callable[[], Array]) -> Array:
        return lax.cond(batch_max(self.precise), lambda: slow().astype(self.costs.x.dtype), fast)

    def pairs(self, rows: Array, columns: Array) -> Array:
        return self.costs.pairs(rows, columns)

    def looks_symmetric(self) -> Array:
        return self.costs.looks_symmetric()

    def height(self, numbers_per_pair: int = 1, most: int = 64) -> int:
        return self.costs.height(numbers_per_pair, most)


def for_many_passes(backend: Backend, a: Rows, b: Columns) -> tuple[Backend, Scalar | float]:
    """An equal back end in plain XLA with no mesh, and the round-off of its costs beyond their own."""
    costs = backend.costs
    if not isinstance(backend, Streamed):
        return backend, 0.0
    stored = backend.may_store
    backend = (Stored if stored else Streamed)(costs)
    if not (isinstance(costs, PointCosts) and costs.by_product):
        return backend.resident(), 0.0
    noise = 4 * round_off(a) * costs.cancellation(a, b)
    if a.dtype == jnp.float64:
        return backend.resident(), noise
    probed = np.linspace(0, len(a) - 1, min(PROBED, len(a))).astype(np.int32)
    nearest = replace(costs, x=costs.x[probed]).matrix().min(1)
    apart = (a[probed] * nearest).sum() > NEAR * costs.cancellation(a, b) * a[probed].sum()
    expanded = _Expanded(costs, ~apart)
    noise *= jnp.where(expanded.precise, 2.0**-28, 1).astype(a.dtype)
    return replace(backend, costs=MatrixCosts(expanded.matrix(), False) if stored else expanded), noise
