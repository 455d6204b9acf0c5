"""The kernel of the reduced costs, which stays accurate at any temperature.

For column potentials h and their c-transform f, K_ij = exp(-beta (C_ij - f_i - h_j)) has rows that peak
at 1. The reduced costs are rounded once, whatever beta is. So a solver that keeps h fixed, and moves
only scalings of K, sees one slightly perturbed cost and no noise.
"""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import dot, finite_or_zero, tiny
from ot_jax.geometry.elementary import capped_exp

if TYPE_CHECKING:
    from ot_jax.geometry.pairwise import Pairwise

Envelope = tuple[Array, ...]  # h, then any partial maxima of h - C, and last -f
Rows = Float[Array, " n"]
Columns = Float[Array, " m"]


def reach(like: Array) -> float:
    """The largest log-scaling under which the entries that `decay` drops stay negligible."""
    return -0.18 * math.log(tiny(like))


def decay(slack: Array, beta: Scalar) -> Array:
    """exp(-beta slack), cut to zero well before products with it turn denormal."""
    near = slack < -0.65 * math.log(tiny(slack)) / lax.stop_gradient(beta)
    return jnp.where(near, capped_exp(-beta * jnp.where(near, slack, 0), 1), 0)


def shares(a: Rows, sums: Rows) -> Rows:
    """The row scalings that turn these sums into a."""
    return jnp.where(sums > 0, a / jnp.where(sums > 0, sums, 1), 0)


class Tilted(eqx.Module):
    """Products with K."""

    envelope: Envelope

    @abc.abstractmethod
    def pull(self, v: Columns) -> Rows:
        """K v."""

    def push(self, u: Rows) -> Columns:
        """K^T u, from the very same entries."""
        return jax.vjp(self.pull, jnp.zeros_like(self.envelope[0]))[1](u)[0]

    def sweep(self, a: Rows, w: Columns) -> tuple[Rows, Columns]:
        """K w, and the column sums of K diag(w) once its rows are scaled to a."""
        sums = self.pull(w)
        return sums, w * self.push(shares(a, sums))

    def mirror(self, a: Rows, w: Float[Array, "k m"], finish: Callable[..., Any], *data: Array) -> Any:
        """`finish(column sums of k sweeps, *data)`, for a `finish` that treats each column alone."""
        return finish(jax.vmap(self.sweep, (None, 0))(a, w)[1], *data)

    def dense(self) -> Float[Array, "n m"]:
        index, dtype = jnp.arange(len(self.envelope[0])), self.envelope[0].dtype
        return lax.map(lambda j: self.pull((index == j).astype(dtype)), index).T


class PairwiseTilted(Tilted):
    """K in memory, or recomputed block by block."""

    geometry: "Pairwise"
    beta: Scalar
    matrix: Array | None

    def __init__(self, geometry: "Pairwise", envelope: Envelope, beta: Scalar, store: bool):
        self.geometry, self.envelope, self.beta, self.matrix = geometry, envelope, beta, None
        if store:
            # Tied to beta, cheap costs are not hoisted out of a loop into a second n*m array.
            geometry, f = lax.optimization_barrier((geometry, self.f, beta))[:2]
            self.matrix = self._entries(geometry._matrix(), f)

    @property
    def f(self) -> Rows:
        return -finite_or_zero(self.envelope[-1])

    def _entries(self, C: Array, f: Array) -> Array:
        return decay((C - self.envelope[0]) - f[:, None], self.beta)

    def pull(self, v: Columns) -> Rows:
        if self.matrix is not None:
            return dot(self.matrix, v)
        return self.geometry._map(lambda C, f: dot(self._entries(C, f), v), self.f)

    def sweep(self, a: Rows, w: Columns) -> tuple[Rows, Columns]:
        def add(total: Columns, K: Array, a: Array) -> tuple[Columns, Array]:
            sums = dot(K, w)
            return total + dot(shares(a, sums), K), sums

        if self.matrix is not None:
            total, sums = add(jnp.zeros_like(w), self.matrix, a)
        else:
            total, sums = self.geometry._scan(
                lambda total, C, f, a: add(total, self._entries(C, f), a), jnp.zeros_like(w), self.f, a
            )
        return sums, w * total

    def dense(self) -> Array:
        return self.geometry._map(self._entries, self.f)
