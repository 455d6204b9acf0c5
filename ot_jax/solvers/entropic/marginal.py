"""What a plan's marginals must do. `Marginal` fixes them, `Penalty` prices them, and `Capped` bounds them.

Each half of a Sinkhorn step takes one side's soft-minima, and finds that side's best potential. That is the
soft-minimum plus epsilon times the *log ratio* of the side's marginal to its weights.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import finite_or_zero

Pair = tuple[Array, Array]


class Marginal(eqx.Module):
    """The marginals equal the weights."""

    def translation(self, potentials: Pair, weights: Pair) -> Scalar:
        """The constant that a penalty moves from one potential to the other, as nu."""
        return jnp.zeros((), weights[0].dtype)

    def translated(self, potentials: Pair, nu: Scalar) -> Pair:
        """The potentials of the dual, from those of the plan."""
        return potentials

    def multiplier(self, softmin: Callable[[], Array], w: Array, nu: Scalar, epsilon: Scalar) -> Scalar:
        """The one number that a side's points need in order to respond, each by itself."""
        return nu

    def respond(self, side: int, softmin: Array, multiplier: Scalar, epsilon: Scalar) -> Pair:
        """The best potential, and its log ratio. A point with no partner has a soft-minimum of inf."""
        return finite_or_zero(softmin), jnp.zeros_like(softmin)

    def log_scale(self, softmin: Array, w: Array, nu: Scalar, epsilon: Scalar) -> Scalar | float:
        """About the rows' largest log ratio, if that is too far from 0 for a product with the kernel."""
        return 0.0

    def log_ratios(self, potentials: Pair, nu: Scalar) -> Pair | None:
        """Those that go with the potentials, or None if only the soft-minima can tell."""
        return jnp.zeros_like(potentials[0]), jnp.zeros_like(potentials[1])

    def payoffs(self, potentials: Pair, weights: Pair) -> tuple[Array, ...]:
        """Vectors that add up to the dual's terms in one translated potential alone."""
        return weights[0] * potentials[0], weights[1] * potentials[1]

    def payoff(self, potentials: Pair, weights: Pair) -> Scalar:
        first, *others = self.payoffs(potentials, weights)
        return sum((terms.sum() for terms in others), first.sum())

    def moved_mass(self, weights: Pair) -> Scalar:
        """The plan's mass, if no pair cost anything."""
        return jnp.sqrt(weights[0].sum()) * jnp.sqrt(weights[1].sum())

    def centre(self, side: int, f: Array, weights: Array) -> Array:
        """The mean of a potential."""
        return (weights * f).sum() / weights.sum()

    def stiffness(self) -> Scalar | float:
        """The second side's rho."""
        return jnp.inf

    def stranded(self, isolated: Pair, weights: Pair) -> Array:
        """Whether the points that have no allowed partner make the problem infeasible."""
        return (isolated[0] & (weights[0] > 0)).any() | (isolated[1] & (weights[1] > 0)).any()
