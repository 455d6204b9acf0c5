"""The multi-marginal problem of a barycenter on the line.

A cell with the points x_k costs min_y sum_k w_k |x_k - y|^p, and puts its mass at that y.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.functions import absolute_power
from ot_jax.core.arrays import dot, round_off
from ot_jax.core.clouds import Parts
from ot_jax.core.elementary import log, log1p
from ot_jax.core.fusion import side_by_side
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.roots import find_root, moving_root
from ot_jax.solvers.entropic.penalty import Penalty, bounded_exp, divergence, log_mean_exp, utility
from ot_jax.solvers.line.dual import Sorted
from ot_jax.solvers.line.pair import LineTransport
from ot_jax.solvers.line.staircase import Staircase

OUT_OF_REACH = 20.0  # a potential of so many rho leaves a point 2e-9 of its mass


class Optimum(NamedTuple):
    path: Staircase
    own: Parts  # each potential over its weight
    weights: Array
    penalties: Array  # of each measure's marginal


class LineBarycenter(Sorted):
    """The unbalanced barycenter of K sorted measures."""

    weights: Array
    rho: Float[Array, " K"]
    berg: bool = eqx.field(static=True, default=False)

    def centres(self, x: Array) -> Array:
        """Where cells with the coordinates x, `(K, cells)`, put their mass."""
        w = self.weights[:, None]
        if self.p == 2:
            return (w * x).sum(0)
        if self.p == 1:  # the least point with half the weight at or below it
            below = sum(weight * (row <= x) for weight, row in zip(self.weights, x, strict=True))
            return jnp.where(below >= 0.5 - 4 * round_off(x), x, jnp.inf).min(0)

        def pull(y: Array, parameters: tuple[Array, Array]) -> Array:
            x, w = parameters
            return (w * jnp.sign(y - x) * absolute_power(y - x, self.p - 1)).sum(0)

        low, high, mean = x.min(0), x.max(0), (w * x).sum(0)
        y = find_root(pull, (x, w), mean, low, high, atol=round_off(x) * (high - low), rtol=round_off(x))
        # Where the points coincide the equation is singular, and the centre moves with their mean.
        return jnp.where(low == high, mean, moving_root(pull, (x, w), y))

    def cost(self, *x: Array) -> Array:
        stack = jnp.stack(x)
        return (self.weights[:, None] * absolute_power(stack - self.centres(stack), self.p)).sum(0)

    def vertex(self, path: Staircase, costs: Array) -> Vector:
        return jnp.concatenate(path.potentials(costs, lax.stop_gradient(self.weights)))

    def price(self) -> Scalar:
        return self.rho.min()

    def tilts(self, z: Vector) -> Parts:
        return self.log_ratios(z) if self.berg else self._log_ratios(self._over_weights(z))

    def _log_ratios(self, own: Sequence[Array]) -> Parts:
        over = (f / rho for f, rho in zip(own, self.rho, strict=True))
        return tuple(-log1p(jnp.maximum(x, round_off(x) - 1)) if self.berg else -x for x in over)

    def _over_weights(self, z: Vector) -> list[Array]:
        return [
            jnp.where(w > 0, f / jnp.where(w > 0, w, 1), 0)
            for w, f in zip(self.weights, self.split(z), strict=True)
        ]

    def translated(self, z: Vector) -> Parts:
        """Each potential over its weight, moved so that all the marginals have one mass.

        The moves have the weighted sum 0. For the KL penalty they are Proposition 7 of the paper.
        """
        own = self._over_weights(z)
        if self.berg:
            shifts = _berg_shifts(own, self.masses, self.weights, self.rho)
        else:
            sides = zip(self._log_ratios(own), self.masses, strict=True)
            logs = jnp.stack([log(a.sum() / self.masses[0].sum()) + log_mean_exp(x, a) for x, a in sides])
            prices = self.weights * self.rho
            shifts = self.rho * (logs - (prices / prices.sum() * logs).sum())
        return tuple(f + shift for f, shift in zip(own, shifts, strict=True))

    def shifted(self, z: Vector) -> Vector:
        return jnp.concatenate([w * f for w, f in zip(self.weights, self.translated(z), strict=True)])

    def log_ratios(self, z: Vector) -> Parts:
        return self._log_ratios(self.translated(z))

    def blur(self, padding: Scalar) -> Scalar:
        return jnp.zeros_like(padding) if self.berg else super().blur(padding)

    def longest_step(self, z: Vector, direction: Vector) -> Scalar | float:
        if not self.berg:
            return 1.0
        # Some translation must keep every rho + f positive. This margin is concave, so its chord is safe.
        here, there = (
            dot(self.weights, self.rho + _least(self._over_weights(u), self.masses))
            for u in (z, z + direction)
        )
        return jnp.where(there > 0.1 * here, 1, 0.9 * here / (here - there))

    def payoffs(self, own: Parts) -> Array:
        return jnp.stack(
            [
                (a * utility(f, 1 / rho, self.berg)).sum()
                for f, a, rho in zip(own, self.masses, self.rho, strict=True)
            ]
        )

    def dual(self, z: Vector) -> Scalar:
        return (self.weights * self.payoffs(self.translated(z))).sum()

    def charge(self, marginals: Parts) -> Scalar:
        each = jnp.stack([divergence(p, a, self.berg) for p, a in zip(marginals, self.masses, strict=True)])
        return jnp.where(self.weights > 0, self.weights * self.rho * each, 0).sum()

    def as_pair(self) -> tuple[LineTransport, Scalar]:
        """For two measures, the transport problem that is this one over a scale, and that scale."""
        scale = self.cost(*jnp.eye(2, dtype=self.rho.dtype)[:, :1])[0]
        return LineTransport(
            self.points, self.masses, self.p, Penalty(self.weights * self.rho / scale, self.berg)
        ), scale

    def strays(self) -> Parts:
        """The points whose every cell costs over `OUT_OF_REACH` rho. If that is a whole measure, none.

        Frank-Wolfe's vertices would be as large as those costs, and its steps as small. Berg's penalty
        drops no point.
        """
        owners = np.repeat(np.arange(len(self.points)), list(map(len, self.points)))
        x, own = jnp.concatenate(self.points), self.weights[owners]
        least = jnp.zeros_like(x)
        for y, a, w in zip(self.points, self.masses, self.weights, strict=True):
            place = jnp.searchsorted(y, x)
            below = jnp.append(-jnp.inf, lax.cummax(jnp.where(a > 0, y, -jnp.inf)))[place]
            above = jnp.append(lax.cummin(jnp.where(a > 0, y, jnp.inf), reverse=True), jnp.inf)[place]
            half = jnp.minimum(x - below, above - x) / 2
            least = jnp.maximum(least, 2 * jnp.minimum(own, w) * half**self.p)
        live = jnp.concatenate(self.masses) > 0
        far = live & (least > OUT_OF_REACH * dot(self.weights, self.rho)) & (not self.berg)
        return self.split(far & jnp.stack([kept.any() for kept in self.split(live & ~far)]).all())

    def objective(self, optimum: Optimum) -> Scalar:
        """A function with the value's first derivatives."""
        path, own, weights, penalties = optimum
        return (path.masses * self.costs(path)).sum() + (
            weights * self.payoffs(own) + self.weights * penalties
        ).sum()

    def optimum(self, path: Staircase, own: Parts) -> Optimum:
        spent = [
            (a * bounded_exp(x) * f).sum()
            for f, x, a in zip(own, self._log_ratios(own), self.masses, strict=True)
        ]
        return Optimum(path, own, self.weights, self.payoffs(own) - jnp.stack(spent))


def _least(own: Sequence[Array], masses: Parts) -> Array:
    return jnp.stack([jnp.where(a > 0, f, jnp.inf).min() for f, a in zip(own, masses, strict=True)])


@jax.jit
def _berg_shifts(own: Sequence[Array], masses: Parts, weights: Array, rho: Array) -> Array:
    """With the margin s_k = 1 + (min f_k + shift_k) / rho_k, a marginal has the mass sum a / (s_k + e).

    Its inverse t is nearly linear in s_k. The outer search is for the common t, and the inner for each s_k.
    """
    least = _least(lax.stop_gradient(own), masses)
    a, prices = side_by_side(*masses), weights * rho
    excess = jnp.where(
        a > 0, side_by_side(*(f - low for f, low in zip(own, least, strict=True))) / rho[:, None], 1
    )
    total, rtol = dot(weights, rho + least), 4 * round_off(rho)

    def inverse(s: Array, parameters: tuple[Array, Array, Scalar]) -> Array:
        a, excess, t = parameters
        return 1 / (a / (s[:, None] + excess)).sum(1) - t

    def margins(t: Scalar, a: Array, excess: Array) -> Array:
        most = t * a.sum(1)
        s = find_root(inverse, (a, excess, t), most, jnp.zeros_like(most), most, atol=0.0, rtol=rtol)
        return moving_root(inverse, (a, excess, t), s)

    def surplus(t: Scalar, parameters: tuple[Array, ...]) -> Scalar:
        a, excess, prices, total = parameters
        return dot(prices, margins(t, a, excess)) - total

    ends = inverse(jnp.full_like(rho, total / prices.sum()), (a, excess, jnp.zeros_like(total)))
    parameters = a, excess, prices, total
    t = find_root(surplus, parameters, ends.max(), ends.min(), ends.max(), atol=0.0, rtol=rtol)
    shifts = rho * (margins(moving_root(surplus, parameters, t), a, excess) - 1) - least
    return shifts - dot(weights, shifts)
