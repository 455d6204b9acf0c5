"""Bounds on a linear program's value for the caller's own costs, from a solve on their rounded values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Scalar

from ot_jax.backends.costs import Costs, MatrixCosts
from ot_jax.core.arrays import finite_or_zero
from ot_jax.core.fusion import totals
from ot_jax.solvers.exact.networks import Entries
from ot_jax.solvers.exact.tree import NOISE


class Bracket(NamedTuple):
    value: Scalar  # of the plan
    lower: Scalar  # inf if the problem is infeasible, and NaN if a cost is
    upper: Scalar
    error: Scalar  # their relative gap

    def cast(self, dtype: DTypeLike, mass: Scalar | float = 1.0) -> "Bracket":
        """At this mass and in this precision, in which a finite value may overflow."""
        largest = float(jnp.finfo(dtype).max)
        lower = jnp.where(self.lower < jnp.inf, jnp.minimum(mass * self.lower, largest), self.lower)
        error = jnp.where(jnp.abs(mass * self.upper) > largest, jnp.inf, self.error)
        scaled = Bracket(mass * self.value, lower, mass * self.upper, error)
        return jax.tree.map(lambda x: x.astype(dtype), scaled)


def bracket(
    costs: Costs,
    plan: Entries,
    dual: Scalar,
    potentials: Scalar,
    noise: Scalar | float,
    dtype: DTypeLike,
    scale: Scalar | float = 0.0,
) -> Bracket:
    """`potentials` is the size of the terms in `dual`, and `noise` the error that the costs may put in it.

    `scale` is a typical cost, at which the round-off of the weights may have travelled.
    """
    paid = jnp.where(
        plan.masses > 0, plan.masses * costs.pairs(plan.rows, plan.columns).astype(dual.dtype), 0
    )
    masses = plan.masses.astype(paid.dtype)
    value, size, mass, paying = totals(paid, jnp.abs(finite_or_zero(paid)), masses, masses * (paid != 0))
    # A matrix is exact, and only the results are rounded. Other costs have a few round-offs of their own.
    unit = max(float(jnp.finfo(dtype).eps), NOISE / 64) * (1 if isinstance(costs, MatrixCosts) else 3)
    lower = dual - 2 * unit * size - NOISE / 32 * potentials - noise
    lower = lower if costs.forbids else jnp.maximum(lower, 0)  # no named cost is negative
    upper = value + unit * size
    # A plan that leaves out the weights' round-off may be a little under the bound. More than that is a gap.
    lower = jnp.where(lower - upper <= 1e-3 * size, jnp.minimum(lower, value - unit * size), lower)
    gap, upper = jnp.abs(upper - lower), jnp.maximum(upper, lower)
    # A value is zero to round-off if costs of both signs cancel, or if all the mass but its noise is free.
    resolution = 64 * unit * (size - jnp.abs(value)) + 8 * noise
    resolution += jnp.where(paying <= NOISE * mass, 8 * NOISE * (potentials + scale), 0)
    zero = jnp.maximum(jnp.abs(upper), jnp.abs(lower)) <= resolution
    error = jnp.where(upper == jnp.inf, jnp.inf, jnp.where(zero, 0, gap / jnp.abs(upper)))
    return Bracket(value, lower, upper, error)


def rounded_down(potential: Array, dtype: DTypeLike, shift: Scalar | float = 0.0) -> Array:
    """The shifted potential in the caller's precision, less its round-off and that of its tight costs."""
    potential = finite_or_zero(potential)
    potential += shift - NOISE / 32 * (jnp.abs(potential) + jnp.abs(shift))
    return (potential - 3 * float(jnp.finfo(dtype).eps) * jnp.abs(potential)).astype(dtype)
