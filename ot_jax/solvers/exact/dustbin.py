"""Partial transport as a balanced problem, with one more row and column to take what stays behind."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.costs import Costs
from ot_jax.backends.functions import Blocks
from ot_jax.backends.streamed import Stored, Streamed
from ot_jax.core.arrays import Columns, Rows, pad_to, replace


class WithDustbins(Costs):
    """Every point reaches the other side's dustbin for nothing, and the two dustbins cannot meet."""

    inner: Costs

    forbids: ClassVar[bool] = True
    symmetric: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0] + 1, self.inner.shape[1] + 1

    @property
    def T(self) -> Self:
        return replace(self, inner=self.inner.T)

    def blocks(self) -> Blocks:
        (data, costs), n = self.inner.blocks(), self.inner.shape[0]

        def block(rows: tuple[Array, Array]) -> Array:
            C, last = costs(rows[0]), rows[1][:, None]
            return jnp.hstack([jnp.where(last, 0, C), jnp.where(last, jnp.inf, jnp.zeros_like(C[:, :1]))])

        return (jax.tree.map(lambda x: pad_to(x, (n + 1,), "edge"), data), jnp.arange(n + 1) == n), block

    def pairs(self, rows: Array, columns: Array) -> Array:
        n, m = self.inner.shape
        C = self.inner.pairs(jnp.minimum(rows, n - 1), jnp.minimum(columns, m - 1))
        return jnp.where((rows == n) & (columns == m), jnp.inf, jnp.where((rows == n) | (columns == m), 0, C))

    def looks_symmetric(self) -> Array:
        return jnp.array(False)

    def height(self, numbers_per_pair: int = 1, most: int = 64) -> int:
        return self.inner.height(numbers_per_pair, most)


def with_dustbins(backend: Backend) -> Backend:
    stored = isinstance(backend, Streamed) and backend.may_store
    return (Stored if stored else Streamed)(WithDustbins(backend.costs))


def dustbin_weights(a: Rows, b: Columns, mass: Scalar) -> tuple[Array, Array]:
    """Each dustbin takes what the other side keeps. A mass over either side's, by round-off, is cut to it."""
    first, second = a.sum(), b.sum()
    mass = jnp.minimum(mass, jnp.minimum(first, second))
    return jnp.append(a, second - mass), jnp.append(b, first - mass)
