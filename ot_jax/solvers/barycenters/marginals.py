"""What the plans' marginals must do: equal the measures, or pay rho times their KL divergence from them.

With the softness c = epsilon / (rho + epsilon), each potential keeps the share 1 - c of its soft-minimum, and
a log-sum L prices the barycenter's mass at (exp(c L) - 1) / c (Chizat, Peyre, Schmitzer and Vialard, 2018).

Between measures of unequal masses N_k, the potentials differ by constants as large as rho, which would swamp
float32. But V is homogeneous, so those constants have a closed form. Without them the problem is again one
between measures of mass 1, in a unit of mass M, and with the weights w_k (N_k / M)^p. Here p = 1 / (2 - c),
and M is the mean of the N_k in the power p.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, finite_or_zero, log_weights, peak, replace, round_off, row_sums
from ot_jax.core.elementary import exp, expm1, log, log_softmax, softmax
from ot_jax.solvers.entropic.penalty import log_mean_exp, utility

Rows = Float[Array, "K size"]


class Fixed(eqx.Module):
    """The barycenter has mass 1. A constant in a potential changes nothing, and is taken out."""

    weights: Float[Array, " K"]

    @property
    def kept(self) -> Scalar | float:
        """The share of its soft-minimum that a potential keeps."""
        return 1.0

    @property
    def unit(self) -> Scalar | float:
        """Of the barycenter's masses."""
        return 1.0

    def price(self, sums: Array) -> Array:
        return sums

    def finite(self, sums: Rows) -> Rows:
        """The log-sums, with a stand-in at the points that a measure cannot reach."""
        return finite_or_zero(sums)

    def barred(self, mixed: Array, sums: Rows) -> Array:
        """The mixed sums, with -inf at the points where the barycenter can have no mass."""
        return jnp.where(((sums == -jnp.inf) & (self.weights > 0)[:, None]).any(0), -jnp.inf, mixed)

    def log_masses(self, logits: Array) -> Array:
        return log_softmax(logits)

    def level(self, mixed: Array) -> Scalar | float:
        """A constant to take out of the mixed sums. An offset of the costs would magnify round-off."""
        return peak(mixed, 0)[0]

    def shares(self, log_masses: Array) -> Array:
        """The barycenter over its mass."""
        return exp(log_masses)

    def centred(self, x: Array, masses: Array) -> Array:
        """x without any constant that changes nothing."""
        return x - (row_sums(masses * x) if masses.ndim > 1 else dot(x, masses))[..., None]

    def wanted(self, measures: Rows, psi: Rows) -> tuple[Rows, Float[Array, " K"]]:
        """The plans' marginals that these potentials ask for, over their masses, and each plan's weight."""
        return measures, self.weights

    def payoffs(self, measures: Rows, held: Rows, psi: Rows) -> Rows:
        """The dual's terms in psi alone, with the whole dual's derivative in the measures about `held`."""
        return measures * psi

    def potentials(self, sums: Rows, psi: Rows) -> tuple[Rows, Rows, Array | float]:
        """The plans' f and g in units of epsilon, and the constants by which the dual's g are larger."""
        return -sums, psi, 0.0


def _capped(rho: Scalar, epsilon: Scalar) -> Scalar:
    """Past this cap no mass feels rho, and the powers of the softness would leave the range."""
    return jnp.minimum(rho, epsilon / round_off(rho) ** 1.3)


class Relaxed(Fixed):
    """Its `weights` are those of the problem between measures of mass 1."""

    rho: Scalar
    softness: Scalar
    given: Float[Array, " K"]  # the w_k
    totals: Float[Array, " K"]  # the N_k
    log_unit: Scalar
    excess: Float[Array, " K"]  # log(N_k / M)

    def __init__(self, weights: Array, totals: Array, epsilon: Scalar, rho: Scalar):
        self.rho, self.totals, self.softness = rho, totals, 1 / (1 + _capped(rho, epsilon) / epsilon)
        self.log_unit = log_mean_exp(self.power * log(totals), weights) / self.power
        self.given, self.excess = weights, log(totals) - self.log_unit
        self.weights = weights * exp(self.power * self.excess)

    @property
    def kept(self) -> Scalar:
        return 1 - self.softness

    @property
    def power(self) -> Scalar:
        return 1 / (2 - self.softness)

    @property
    def unit(self) -> Scalar:
        return exp(self.log_unit)

    @property
    def lift(self) -> Scalar:
        """A plan between two measures of mass M has M times this mass, over one between those of mass 1."""
        return exp(self.softness * self.power * self.log_unit)

    def heated(self, temperature: Scalar) -> "Relaxed":
        return replace(self, softness=1 / (1 + _capped(self.rho, temperature) / temperature))

    def price(self, sums: Array) -> Array:
        return -utility(-sums, self.softness)

    def finite(self, sums: Rows) -> Rows:
        return jnp.where(sums == -jnp.inf, lax.stop_gradient(2 * log(round_off(sums)) / self.softness), sums)

    def barred(self, mixed: Array, sums: Rows) -> Array:
        return mixed

    def log_masses(self, logits: Array) -> Array:
        return logits

    def level(self, mixed: Array) -> float:
        return 0.0

    def shares(self, log_masses: Array) -> Array:
        return softmax(log_masses)

    def centred(self, x: Array, masses: Array) -> Array:
        return x

    def wanted(self, measures: Rows, psi: Rows) -> tuple[Rows, Float[Array, " K"]]:
        logs = lax.stop_gradient(log_weights(measures) - self.softness / self.kept * psi)
        terms = exp(logs - logs.max(1, keepdims=True))
        masses = row_sums(terms)
        return terms / masses[:, None], softmax(log_weights(self.weights * masses) + logs.max(1))

    def payoffs(self, measures: Rows, held: Rows, psi: Rows) -> Rows:
        return (self.softness * held - measures) * self.price(-psi / self.kept)

    def potentials(self, sums: Rows, psi: Rows) -> tuple[Rows, Rows, Array]:
        share, excess = self.kept * self.power, self.excess[:, None]
        f = -self.kept * sums - share * (excess + 2 * self.log_unit)
        return f, psi, share * (self.kept * excess / self.softness - self.log_unit)

    def mismatch(self, epsilon: Scalar) -> Scalar:
        """What the constants add to the dual, over M. It is the cost of the unequal masses."""
        spread = dot(self.given, expm1(self.excess) - expm1(self.power * self.excess) / self.power)
        return _capped(self.rho, epsilon) * (spread - expm1(self.softness * self.power * self.log_unit))
