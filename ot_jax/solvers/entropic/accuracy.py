"""How accurate an entropic solve must be, for its value and for its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from ot_jax.core.arrays import Columns, Rows
from ot_jax.core.derivatives import custom_jvp
from ot_jax.core.elementary import log

# Derivatives depend on the weak flows between groups of points, which an error of `tol` can hide.
FOR_PLANS = 2e-5
FOR_LOSSES = 2e-4
PASS_SHARE = 0.1  # of `tol`, which a back end may miss in each pass
FOR_WEIGHTS = 2e-6  # a potential moves by epsilon log 2 when such a flow doubles, however small it is


class Aim(NamedTuple):
    """What an entropic value's error is measured by."""

    prices: Columns
    baseline: Scalar  # what the caller subtracts from the dual objective: in a divergence, the self terms

    def scale(self, dual: Scalar, epsilon: Scalar) -> Scalar:
        """10 |V| + epsilon, halved since a price is an estimate.

        Near a fit V is the square of a small difference, and its gradient that difference itself. So there
        the scale falls as the root of V, which keeps the gradient's relative accuracy.
        """
        size = jnp.abs(dual - self.baseline)
        return 5 * size + jnp.minimum(epsilon / 2, 5 * jnp.sqrt(epsilon * size))


class Goal(NamedTuple):
    """When to stop. `tol` decides the status, and the solver goes on to `wish` if that is cheap."""

    tol: Scalar
    wish: Scalar
    baseline: Scalar  # NaN stands for the same problem's value at mass 1, times the mass

    @staticmethod
    def of(tol: Scalar, weights: PyTree, others: PyTree = None, to: float = FOR_PLANS) -> "Goal":
        """The goal for a solve that may be differentiated in the weights, and in `others` that need `to`."""
        wish = tightened(tightened(tol, weights, to=FOR_WEIGHTS), others, to=to)
        return Goal(tol, wish, jnp.full_like(tol, jnp.nan))

    def aim(self, prices: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Aim:
        mass = jnp.sqrt(a.sum()) * jnp.sqrt(b.sum())
        alone = -epsilon * mass * (1 + log(mass))
        return Aim(prices, jnp.where(jnp.isnan(self.baseline), alone, self.baseline))


@custom_jvp
def tightened(tol: Scalar, parameters: PyTree, *, to: float) -> Scalar:
    """`tol`, but at most `to` under a derivative in the parameters."""
    return tol


@tightened.def_jvp
def _tightened_jvp(primals: Any, tangents: Any, *, to: float) -> tuple[Scalar, Scalar]:
    tol = tightened(*primals, to=to)  # an outer derivative may move parameters that this one holds
    return jnp.minimum(tol, to) if jax.tree.leaves(tangents[1]) else tol, jnp.zeros_like(tol)
