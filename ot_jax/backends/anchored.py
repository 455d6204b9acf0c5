"""Sinkhorn's soft-minima by plain products, for column potentials near an anchor g0.

With h = g0 + epsilon log b, and a normalised to mass 1, the scaling is

    r_i = min_j (C_ij - h_j) + epsilon log a_i     s_j = min_i (C_ij - r_i)     w = exp((h - s) / epsilon)

Every column of K has largest entry 1, and row i of K diag(w) has largest entry a_i. Sums along both
axes are therefore accurate, even for a column that receives no mass yet. Then for g = g0 + epsilon x,

    f = r - epsilon log K (w exp x)        g' = s - epsilon log K^T (a / K (w exp x))
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.core.arrays import Columns, Rows, light_share, log_weights, tiny
from ot_jax.core.elementary import capped_exp, exp, log

Response = Callable[[Array], Array]  # elementwise
Minima = Callable[[Columns, Rows], tuple[Rows, Columns]]  # `Backend.minima`


def kernel_reach(like: Array) -> float:
    """A kernel is accurate for offsets within about a quarter of the exponent's range."""
    return -0.27 * math.log(tiny(like))


class Softmins(eqx.Module):
    """Both soft-minima of a Sinkhorn step.

    Arguments and results are offsets in units of epsilon, so they keep their precision however
    large the potentials are: g = g0 + epsilon x, and f = f0 + epsilon p.
    """

    f0: Rows
    isolated: tuple[Array, Array] | None  # the points with no allowed partner, if a pair may be forbidden

    def softmin(self, side: int, found: Array) -> Array:
        """A side's soft-minima, with inf at those points."""
        return found if self.isolated is None else jnp.where(self.isolated[side], jnp.inf, found)

    @abc.abstractmethod
    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        """The offsets of s = softmin(g), and of the transposed soft-min of f = s + epsilon respond(s)."""

    def rows(self, x: Columns) -> Rows:
        """The first of those alone. Rows that send nothing spare a back end its pass for the columns."""
        return self.sweep(x, lambda s: jnp.full_like(s, -jnp.inf))[0]

    @abc.abstractmethod
    def noise(self, g0: Columns) -> Columns | float:
        """The round-off of a sweep, in units of the machine's, for an anchor in units of epsilon."""


class ScaledSoftmins(Softmins):
    """Its `f0` is r."""

    kernel: Kernel
    epsilon: Scalar
    a: Rows
    log_w: Columns
    shift: Columns  # the offset of s from g0

    def __init__(
        self,
        minima: Minima,
        kernel: Callable[[Scaling], Kernel],
        g: Columns,
        a: Rows,
        b: Columns,
        epsilon: Scalar,
        forbids: bool,
    ):
        mass, log_b = a.sum(), log_weights(b)
        self.a, self.epsilon = a / mass, epsilon
        # Light rows are scaled as if heavier, so that their potentials are accurate too.
        floored = jnp.maximum(self.a, light_share(a))
        lift = epsilon * log(floored)
        least, s = minima(
            g + epsilon * log_b, jnp.where(self.a < floored, epsilon * log_weights(self.a), lift)
        )
        self.isolated = (least == jnp.inf, s == jnp.inf) if forbids else None
        self.f0, s = jnp.where(least == jnp.inf, 0, least + lift), jnp.where(s == jnp.inf, g, s)
        # The cap binds only between two points of next to no mass.
        self.kernel = kernel(Scaling(self.f0, s, 1 / epsilon, cap=-0.68 * math.log(tiny(s))))
        offset = (s - g) / epsilon
        self.log_w = jnp.minimum(log_b - offset, 10)  # at most 0, but for round-off at a tiny epsilon
        self.shift = offset - log(mass)

    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        def to_marginal(sums: Array, a: Array, r: Array) -> Array:
            if respond is None:
                # An empty row's sum may be 0, where the quotient's derivative would be NaN.
                return a / (sums + jnp.where(a > 0, tiny(x), 1))
            logs = log(sums + tiny(x))
            return a * capped_exp(respond(r - self.epsilon * logs) - logs, -0.8 * math.log(tiny(x)))

        rows, columns = self.kernel.sweep(exp(self.log_w + x), self.a, to_marginal, self.f0)
        return -log(rows + tiny(x)), self.shift - log(columns + tiny(x))

    def noise(self, g0: Columns) -> float:
        return 8.0  # the anchor was rounded into K once
