"""Plans that are lists of pairs."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ot_jax.backends.kernel import shares
from ot_jax.core.arrays import log_weights, quantile, replace, round_off, select, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.eager import resized
from ot_jax.geometry.base import targets
from ot_jax.plans.lazy import Plan, RoundedPlan
from ot_jax.plans.rounding import transform


class SparsePlan(Plan):
    """A list of at most n + m - 1 pairs, as the exact solvers give. It has all the methods of a `Plan`.

    Attributes:
        rows: Each entry's index on the first side, in the caller's order.
        columns: Its index on the second side.
        masses: Its mass. Ties and zero weights leave some at 0.
    """

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    masses: Float[Array, " entries"]

    @property
    def T(self) -> Self:
        return replace(super().T, rows=self.columns, columns=self.rows)

    def rounded(self) -> Plan:
        """The plan itself, whose marginals have no error to remove."""
        return self

    def _count(self, n: int, m: int) -> int:
        return n + m - 1

    def _resized(self, n: int, m: int) -> Self:
        # A padded problem's entries of no mass come last.
        count = self._count(n, m)
        rows, columns, masses = (
            resized(x, (count,), "constant") for x in (self.rows, self.columns, self.masses)
        )
        return replace(super()._resized(n, m), rows=rows, columns=columns, masses=masses)

    def _per_unit(self, v: Array) -> Array:
        # Only the barycentric map reads this, and it divides by the row sums.
        return (
            jnp.zeros((self.shape[0], v.shape[1]), v.dtype)
            .at[self.rows]
            .add(self.masses[:, None] * v[self.columns])
        )

    def _apply(self, v: Array) -> Array:
        v, shape = self._columns("v", v)
        return self._per_unit(v).reshape(shape)

    def _marginals(self) -> tuple[Array, Array]:
        return self._applied_to_ones()

    def _dense(self) -> Array:
        return jnp.zeros(self.shape, self.masses.dtype).at[self.rows, self.columns].add(self.masses)

    def _log_dense(self) -> Array:
        return log_weights(self._dense())

    def _by_row(self, scores: Array) -> tuple[Array, Array, Array]:
        """The entries in order of row and then of falling score, their rows, and their places in those."""
        entries = jnp.arange(len(self.rows), dtype=jnp.int32)
        rows, _, order = lax.sort((self.rows, -lax.stop_gradient(scores), entries), num_keys=2)
        return order, rows, entries - jnp.searchsorted(rows, rows).astype(jnp.int32)

    def _top_k(self, count: int) -> tuple[Array, Array]:
        (order, rows, places), shape = self._by_row(self.masses), (self.shape[0], count)
        masses, columns = self.masses[order], self.columns[order]
        places = jnp.where(masses == 0, count, places)  # past the end, and so dropped
        # A row with fewer entries is filled up with the first columns that it does not use.
        used = jnp.zeros(shape, bool).at[rows, jnp.where(masses == 0, count, columns)].set(True, mode="drop")
        spare = jnp.argsort(used, axis=1, stable=True).astype(columns.dtype)
        taken = jnp.zeros(shape[0], jnp.int32).at[rows].add((masses != 0).astype(jnp.int32))
        spare = jnp.take_along_axis(spare, jnp.maximum(jnp.arange(count) - taken[:, None], 0), 1)
        return (
            jnp.zeros(shape, masses.dtype).at[rows, places].set(masses, mode="drop"),
            spare.at[rows, places].set(columns, mode="drop").astype(jnp.int32),
        )

    def _sample_rows(self, key: PRNGKeyArray) -> Array:
        # Each row's largest log-mass plus Gumbel noise.
        noise = jax.random.gumbel(key, self.masses.shape, self.masses.dtype)
        order, rows, places = self._by_row(log_weights(self.masses) + noise)
        chosen = jnp.where((places == 0) & (self.masses[order] > 0), rows, self.shape[0])
        return (
            jnp.full(self.shape[0], -1, jnp.int32)
            .at[chosen]
            .set(self.columns[order].astype(jnp.int32), mode="drop")
        )

    def _sample(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        entries = quantile(self.masses, 1 - jax.random.uniform(key, (count,), self.masses.dtype))
        return self.rows[entries], self.columns[entries]


class MatchingPlan(SparsePlan):
    """An assignment's, with one entry for each point of the smaller side."""

    def _count(self, n: int, m: int) -> int:
        return min(n, m)


class VertexPlan(SparsePlan):
    """The simplex's. Its map takes a point that sends no mass to where a little mass would go."""

    def _barycentric_map(self, values: Array | None) -> Array:
        found, held = super()._barycentric_map(values), lax.stop_gradient(self)
        empty = held._marginals()[0] == 0

        def by_potentials() -> Array:
            # As cold as their round-off allows.
            size = jnp.abs(jnp.append(held._f, jnp.where(held._b > 0, held._g, 0))).max()
            temperature = jnp.maximum(16 * round_off(size) * size, tiny(size) ** 0.9)
            levels = transform(held._backend, held._g, held._b)
            v = self._columns("values", targets(self._geometry) if values is None else values)[0]
            sums = held._backend.reduced(levels, 1 / temperature).matvec(
                jnp.vstack([v.T, jnp.ones(len(v), v.dtype)])
            )
            return jnp.where(empty.ravel(), shares(sums[:-1], sums[-1]), 0).T.reshape(found.shape)

        return found + lax.cond(batch_max(empty.any()), by_potentials, lambda: jnp.zeros_like(found))


class FinishedPlan(RoundedPlan):
    """The plan of first-order steps, or the exact one if the simplex had to finish their work."""

    _vertex: SparsePlan = eqx.field(kw_only=True)
    _exact: Array = eqx.field(kw_only=True)

    @staticmethod
    def of(rounded: RoundedPlan, vertex: SparsePlan, exact: Array) -> "FinishedPlan":
        return FinishedPlan(**vars(rounded), _vertex=vertex, _exact=exact)

    @property
    def T(self) -> Self:
        return replace(super().T, _vertex=self._vertex.T)

    def _resized(self, n: int, m: int) -> Self:
        return replace(super()._resized(n, m), _vertex=self._vertex._resized(n, m))

    def _evaluate(self, *args: Array | None, method: str, **options: int) -> Any:
        exact = self._vertex._evaluate(*args, method=method, **options)
        return select(self._exact, exact, super()._evaluate(*args, method=method, **options))
