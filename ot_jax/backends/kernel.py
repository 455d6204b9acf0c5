"""The scaled kernel, which is all that a solver asks of the n*m pairs:

    K_ij = b_j exp(beta (r_i + s_j - C_ij) + boost)

The solver chooses r and s so that the entries it needs are in range. A back end only visits the pairs.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import Columns, Rows, light_share, tiny
from ot_jax.core.elementary import capped_exp, log
from ot_jax.pallas.terms import Terms

Block = Float[Array, "rows m"]
RowRule = Callable[[Array, Array, Any], Array]  # from some rows' sums, weights and data to their factors


class Scaling(eqx.Module):
    """The numbers that define K.

    Attributes:
        weights: b, or None for ones. K is differentiable in a weight of zero too.
        cap: The bound on an exponent, when there are no weights.
        cut: Exponents under minus this give 0, which keeps infinite costs out of the derivative in beta.
        columns_first: Whether s meets the cost before r does. The first difference is the exact one.
    """

    r: Rows
    s: Columns
    beta: Scalar
    weights: Columns | None = None
    boost: float = eqx.field(static=True, default=0.0)
    cap: float = eqx.field(static=True, default=1.0)
    cut: float | None = eqx.field(static=True, default=None)
    columns_first: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of_plan(f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> "Scaling":
        """The plan of the potentials f and g, with each row divided by its weight."""
        return Scaling(f, g, 1 / epsilon, b, cut=1000.0)

    def column_terms(self) -> tuple[Any, Any, Any]:
        """What is added to each column's exponents, their cap, and the factor that is left outside.

        A weight goes in the exponent, floored, which keeps both the entries and their derivative in a zero
        weight in range.
        """
        if self.weights is None:
            return self.boost, self.cap, 1.0
        b = lax.stop_gradient(self.weights)
        floored = jnp.maximum(b, b.sum() * light_share(b))
        # The cap binds between two empty bins, and keeps a plan finite when round-off has wrecked it.
        cap = jnp.where(b > 0, jnp.minimum(40 + log(floored) - log(b), -0.9 * math.log(tiny(b))), 20)
        return log(floored), cap, self.weights / floored

    def terms(self) -> tuple[Terms, Any]:
        """The entries for a pass that may go along either side, and the columns' outside factor."""
        lift, cap, outside = self.column_terms()
        beta = jnp.minimum(self.beta, jnp.finfo(self.beta.dtype).max)  # a traced epsilon may be 0
        return Terms(self.r, self.s, beta, lift, cap, self.columns_first), outside

    def exponentials(self) -> tuple[Callable[[Block, Array], Block], Any]:
        """The function from some rows' costs and r to their entries, and the columns' outside factor."""
        lift, cap, outside = self.column_terms()
        terms = Terms(self.r, self.s, self.beta, lift, cap, self.columns_first)
        return lambda C, r: block_entries(C, terms._replace(f=r), self.cut), outside


def block_entries(C: Block, terms: Terms, cut: float | None) -> Block:
    """The entries for a block of costs, from the terms of its rows and columns."""
    r, s, beta, lift, cap = terms[:5]
    if terms.transposed:
        lift, cap = (jnp.reshape(x, (-1, 1)) for x in (lift, cap))
    gap = r[:, None] - (C - s) if terms.columns_first else s - (C - r[:, None])
    return capped_exp(beta * gap + lift, cap) if cut is None else cut_exp(gap, beta, cut, lift, cap)


def cut_exp(gap: Array, beta: Scalar, cut: float, lift: Any = 0.0, cap: Any = 1.0) -> Array:
    """exp(beta gap + lift), but 0 with a finite derivative where beta gap <= -cut."""
    far = gap <= -cut / lax.stop_gradient(beta)
    return capped_exp(jnp.where(far, -jnp.inf, beta * jnp.where(far, 0, gap) + lift), cap)


def shares(a: Rows, sums: Rows) -> Rows:
    """The row factors that turn these sums into a."""
    return jnp.where(sums > 0, a / jnp.where(sums > 0, sums, 1), 0)


class Kernel(eqx.Module):
    """Products with K, differentiable to any order. A back end must give `matvec`, and may fuse the rest.

    Vectors lie along the last axis, with at most one axis before it.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @abc.abstractmethod
    def matvec(self, v: Float[Array, "*k m"]) -> Float[Array, "*k n"]:
        """K v."""

    def rmatvec(self, u: Float[Array, "*k n"]) -> Float[Array, "*k m"]:
        """K^T u, from the very same entries."""
        return jax.vjp(self.matvec, jnp.zeros((*u.shape[:-1], self.shape[1]), u.dtype))[1](u)[0]

    def sweep(self, v: Columns, a: Rows, rule: RowRule, data: Any = None) -> tuple[Rows, Columns]:
        """K v and K^T rule(K v, a, data): both halves of a Sinkhorn step.

        The rule must treat each row alone, and give 0 where a does.
        """
        sums = self.matvec(v)
        return sums, self.rmatvec(rule(sums, a, data))

    def scaled_sums(self, a: Rows, w: Columns) -> tuple[Rows, Columns]:
        """K w, and the column sums of K diag(w) once its rows are scaled to a."""
        sums, columns = self.sweep(w, a, lambda sums, a, _: shares(a, sums))
        return sums, w * columns

    def marginals(self, a: Rows) -> tuple[Rows, Columns]:
        """The row and column sums of diag(a) K."""
        sums, columns = self.sweep(jnp.ones(self.shape[1], a.dtype), a, lambda _, a, __: a)
        return a * sums, columns

    def mass(self, a: Rows) -> Scalar:
        """The sum of diag(a) K, whose gradient is that of an optimal value."""
        return (a * self.matvec(jnp.ones(self.shape[1], a.dtype))).sum()

    def mirror(self, a: Rows, w: Float[Array, "k m"], finish: Callable[..., Any], *data: Array) -> Any:
        """`finish(the k column sums of scaled_sums, *data)`, for a `finish` that treats each column alone."""
        return finish(jax.vmap(self.scaled_sums, (None, 0))(a, w)[1], *data)

    @abc.abstractmethod
    def dense(self) -> Float[Array, "n m"]:
        """All the entries."""
