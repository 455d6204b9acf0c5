"""log sum_j exp(h_j - C_ij / epsilon) for many h at once, by plain products.

A product is many times faster than a log-sum-exp, but its small sums underflow. So each result comes
with its underflow: the share of each sum that stands in for lost terms. The caller knows whether those
sums carry any mass.
"""

import abc
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, peak, replace, round_off, tiny
from ot_jax.core.elementary import capped_exp, positive_log

Estimate = tuple[Float[Array, "k n"], Float[Array, "k n"]]


class Gibbs(eqx.Module):
    """The kernel exp(-C / epsilon).

    Both factors are scaled up, to use the exponent's positive range as well. A `wide` kernel uses nearly
    all of it, and leaves no room for derivatives. `terms` is the most in one sum.
    """

    wide: bool = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    epsilon: Scalar

    @abc.abstractmethod
    def log_sums(self, h: Float[Array, "k m"], guide: Array | None = None) -> Estimate:
        """The estimates, and their underflow. `guide` is h continued smoothly over its holes."""

    @property
    @abc.abstractmethod
    def T(self) -> Self:
        """The transposed kernel."""

    @property
    def boost(self) -> float:
        """The logarithm of each factor's scale."""
        # Reverse mode divides by the sums, and only a quotient below round-off may underflow.
        room = 1 if self.wide else 1 - math.log(round_off(self.epsilon)) / 2
        return -math.log(tiny(self.epsilon) * self.terms) / 2 - room

    def boosted(self, h: Array) -> Array:
        """exp(h + boost), for an h of at most 0. Where terms matter, the sum would round h coarsely."""
        near = h > -self.boost
        return capped_exp(h + jnp.where(near, 0, self.boost), 1) * jnp.where(near, math.exp(self.boost), 1)

    def estimate(self, total: Array, shift: Array) -> Estimate:
        """From a sum of terms with both boosts, which are taken out as they were put in."""
        # A term is lost when one factor underflows, and few of them come near that bound.
        lost = 8 * tiny(total) * math.exp(self.boost)
        lost *= 1 if self.wide else self.terms  # reverse mode sums reciprocals of these totals
        large = total > 1
        logs = positive_log((total + lost) * jnp.where(large, math.exp(-2 * self.boost), 1))
        return shift + (logs - jnp.where(large, 0, 2 * self.boost)), lost / (lax.stop_gradient(total) + lost)


class ScaledGibbs(Gibbs):
    """By the scaling under which all rows and columns peak at exp(boost)."""

    r: Rows
    s: Columns
    kernel: Kernel
    transposed: bool = eqx.field(static=True)

    def __init__(
        self, minima: tuple[Rows, Columns], kernel: Callable[[Scaling], Kernel], epsilon: Scalar, wide: bool
    ):
        self.r, self.s = map(finite_or_zero, minima)
        self.wide, self.terms, self.epsilon, self.transposed = wide, max(map(len, minima)), epsilon, False
        self.kernel = kernel(Scaling(self.r, self.s, 1 / epsilon, boost=self.boost, cap=self.boost + 1))

    @property
    def T(self) -> Self:
        return replace(self, r=self.s, s=self.r, transposed=not self.transposed)

    def log_sums(self, h: Array, guide: Array | None = None) -> Estimate:
        h = h - self.s / self.epsilon
        shift = peak(h, 1)
        product = self.kernel.rmatvec if self.transposed else self.kernel.matvec
        return self.estimate(product(self.boosted(h - shift)), shift - self.r / self.epsilon)
