"""Bounds on a linear program's value for the caller's own costs, from a solve on their rounded values."""

from typing import NamedTuple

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
        scaled = Bracket(mass * self.value, mass * self.lower, mass * self.upper, self.error)
        return Bracket._make(x.astype(dtype) for x in scaled)


def bracket(
    costs: Costs, plan: Entries, dual: Scalar, potentials: Scalar, noise: Scalar | float, dtype: DTypeLike
) -> Bracket:
    """`potentials` is the size of the terms in `dual`, and `noise` the error that the costs may put in it."""
    paid = jnp.where(
        plan.masses > 0, plan.masses * costs.pairs(plan.rows, plan.columns).astype(dual.dtype), 0
    )
    value, size = totals(paid, jnp.abs(finite_or_zero(paid)))
    # A matrix is exact, and only the results are rounded. Other costs have a few round-offs of their own.
    unit = max(float(jnp.finfo(dtype).eps), NOISE / 64) * (1 if isinstance(costs, MatrixCosts) else 3)
    lower = dual - 2 * unit * size - NOISE / 32 * potentials - noise
    lower = lower if costs.forbids else jnp.maximum(lower, 0)  # no named cost is negative
    upper = jnp.maximum(value + unit * size, lower)
    # A value is zero to round-off if no mass pays, or if costs of both signs cancel.
    resolution = 64 * unit * (size - jnp.abs(value)) + 8 * (noise + NOISE * potentials)
    zero = jnp.maximum(jnp.abs(upper), jnp.abs(lower)) <= resolution
    error = jnp.where(upper == jnp.inf, jnp.inf, jnp.where(zero, 0, (upper - lower) / jnp.abs(upper)))
    return Bracket(value, lower, upper, error)


def rounded_down(potential: Array, dtype: DTypeLike, shift: Scalar | float = 0.0) -> Array:
    """The shifted potential in the caller's precision, less its round-off and that of its tight costs."""
    potential = finite_or_zero(potential)
    potential += shift - NOISE / 32 * (jnp.abs(potential) + jnp.abs(shift))
    return (potential - 3 * float(jnp.finfo(dtype).eps) * jnp.abs(potential)).astype(dtype)
