"""Nonlinear conjugate gradients, with one evaluation a step.

From a base point with the residual r, a trial step d finds the residual r - y. So y is the Hessian's product
with d, by a secant. Newton's step along d then gives the next base, and its residual with no evaluation:

    k = <d, r> / <d, y>        r' = r - k y        d' = length (M r' + beta d)

Hestenes and Stiefel's beta = -<M r', y> / <d, y> makes d' conjugate to d. On a quadratic these are the linear
method's iterates, whatever the trial lengths. Elsewhere the next evaluation corrects r' by the share k, so
the length follows k towards 1. No value of the dual is needed, whose changes round-off would hide.

A point that has one partner hardly feels its potential: its row of the Hessian is small, and so are its
entries of y. The diagonal M starts at 1, and slowly raises the steps of such points until their y is usual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Scalar

from ot_jax.core.arrays import tiny
from ot_jax.core.fusion import extent, totals

SHORTEST, LONGEST = 1.5, 300.0  # the trial lengths, in plain steps
GROWTH = 3.0  # the bound on k, which holds where the dual is flat along d
RADIUS = 4.0  # the bound on d, in temperatures. Within half of it, the residual is nearly linear.
NEGLIGIBLE = 1e-3  # of the mean weight: a lighter entry is clipped, so as not to hold back the rest
RESTART = 150  # steps, in which the Hessian's changes spoil the conjugacy
FORGETTING, QUIETEST = 0.05, 1e-4  # the weight of a new y in M, and the floor on its mean square


class Search(NamedTuple):
    residual: Array  # r
    step: Array  # d
    activity: Array  # the recent mean of y^2 / <y, y>
    length: Scalar
    size: Scalar  # the largest entry of d
    age: Int[Array, ""]  # steps since a restart

    @staticmethod
    def of(like: Array) -> "Search":
        zero, one = jnp.zeros_like(like), jnp.ones((), like.dtype)
        return Search(zero, zero, zero + 1, one, one, jnp.zeros((), jnp.int32))

    def restarted(self, now: Array) -> "Search":
        return self._replace(age=jnp.where(now, 0, self.age))


def advance(search: Search, residual: Array, metric: Array) -> tuple[Search, Array]:
    """From the residual at the trial point, the next search, and the move to its trial point.

    An entry of no weight takes its plain step, and so does the far part of a large residual.
    """
    found = jnp.where(metric > 0, jnp.clip(residual, -RADIUS / 2, RADIUS / 2), 0)
    r, d, y, fresh = search.residual, search.step, search.residual - found, search.age == 0
    M = lax.rsqrt(jnp.clip(search.activity, QUIETEST, 1))
    pairs = (d, r), (d, y), (M * r, y), (M * y, y), (y, y)
    slope, curvature, overlap, square, change = totals(*(metric * u * v for u, v in pairs))
    # Where the dual seems flat or convex along d, k takes its bound.
    flatness, unit, room = 1 / jnp.maximum(jnp.stack([curvature, change, search.size]), tiny(y) ** 0.75)
    rising = ~fresh & (slope > 0)
    k = jnp.where(rising, jnp.minimum(slope * flatness, jnp.minimum(GROWTH, 1 + RADIUS / 2 * room)), 1)
    beta = jnp.where(rising & (curvature > 0), (k * square - overlap) * flatness, 0)
    length = jnp.clip(jnp.where(fresh, 0, k * search.length), SHORTEST, LONGEST)
    # While the maximum along d is still far, d at least doubles.
    beta = jnp.maximum(beta, jnp.where(rising & (slope * flatness > GROWTH), 2 / length, 0))
    r = found + (1 - k) * y
    direction = M * r + beta * d
    size = extent(jnp.where(metric > NEGLIGIBLE / metric.size, direction, 0))
    length = jnp.minimum(length, RADIUS / size)
    step = jnp.clip(length * direction, -RADIUS, RADIUS)
    activity = search.activity + jnp.where(
        fresh, 0, FORGETTING * (jnp.minimum(unit * y * y, 1 / QUIETEST) - search.activity)
    )
    search = Search(r, step, activity, length, length * size, search.age + 1)
    return search.restarted(search.age >= RESTART), residual - found + (k - 1) * d + step
