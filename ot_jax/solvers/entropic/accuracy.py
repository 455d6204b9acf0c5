"""How accurate an entropic solve must be, for its value and for its derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree, Scalar

from ot_jax.core.arrays import Columns, tiny
from ot_jax.core.derivatives import differentiated
from ot_jax.core.elementary import log
from ot_jax.solvers.entropic.problem import Problem

# Derivatives depend on the weak flows between groups of points, which an error of `tol` can hide.
FOR_PLANS = 2e-5
FOR_LOSSES = 2e-4
PASS_SHARE = 0.1  # of `tol`, which a back end may miss in each pass
FOR_WEIGHTS = 2e-6  # a potential moves by epsilon log 2 when such a flow doubles, however small it is


class Tolerances(NamedTuple):
    """When to stop. `tol` decides the status, and the solver goes on to `tight` if that is cheap."""

    tol: Scalar
    tight: Scalar
    baseline: Scalar  # what the caller subtracts from the dual objective: in a divergence, the self terms

    @staticmethod
    def of(tol: Scalar, weights: PyTree, others: PyTree = None, to: float = FOR_PLANS) -> "Tolerances":
        """For a solve that may be differentiated in the weights, and in `others` that need `to`."""
        tight = tightened(tightened(tol, weights, to=FOR_WEIGHTS), others, to=to)
        return Tolerances(tol, tight, jnp.full_like(tol, jnp.nan))

    @property
    def tightened(self) -> Array:
        return self.tight < self.tol

    def with_baseline(self, problem: Problem) -> "Tolerances":
        """In the place of a baseline of NaN, the value if no pair cost anything."""
        mass = problem.marginal.moved_mass(problem.weights)
        free = problem.epsilon * mass * (log(mass / problem.a.sum() / problem.b.sum()) - 1)
        return self._replace(baseline=jnp.where(jnp.isnan(self.baseline), free, self.baseline))

    def scale(self, dual: Scalar, epsilon: Scalar) -> Scalar:
        """What the value's error is relative to: 10 |V| + epsilon, halved since a price is an estimate.

        Near a fit V is the square of a small difference, and its gradient that difference itself. So there
        the scale falls as the root of V, which keeps the gradient's relative accuracy.
        """
        size = jnp.abs(dual - self.baseline)
        return 5 * size + jnp.minimum(epsilon / 2, 5 * jnp.sqrt(epsilon * size)) + tiny(size)


def value_losses(
    surplus: Columns, noise: Columns, step: Columns, prices: Columns, stiffness: Scalar
) -> Columns:
    """What each column's surplus may cost the value, beyond the `noise` of round-off.

    That is the price of carrying it to its place. Between distant clusters it can be most of the value, while
    the surplus is under any usual tolerance. A penalty may absorb it for less.
    """
    size = jnp.abs(surplus) - noise
    return jnp.where(size > 0, size * jnp.minimum(prices, stiffness * jnp.abs(step) / 2), 0)


def tightened(tol: Scalar, parameters: PyTree, *, to: float) -> Scalar:
    """`tol`, but at most `to` under a derivative in the parameters."""
    return lax.stop_gradient(jnp.where(differentiated(parameters), jnp.minimum(tol, to), tol))
