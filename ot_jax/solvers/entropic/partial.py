"""Partial transport: a plan of a given mass, whose marginals are at most a and b.

The dual is <a, f> - (|a| - mass) max f, the same in g, and -epsilon |P|. So a half step cuts the soft-minima
off at a threshold. The points under it send all their weight, and the threshold is such that the others
make up the mass. Like Sinkhorn's own half step, that is an exact maximisation.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import largest, round_off, where_finite
from ot_jax.core.elementary import capped_exp, log
from ot_jax.iteration.roots import find_root
from ot_jax.solvers.entropic.marginal import Marginal, Pair


def threshold(s: Array, w: Array, mass: Scalar) -> Scalar:
    """The t at which sum w min(1, exp(t - s)) is the mass, for soft-minima s in units of epsilon."""
    live = (w > 0) & (s < jnp.inf)
    s, w = jnp.where(live, s, 0), jnp.where(live, w, 0)
    held, total = lax.stop_gradient((s, w.sum()))
    low, high = jnp.where(live, held, jnp.inf).min(), jnp.where(live, held, -jnp.inf).max()

    def excess(t: Scalar, parameters: tuple[Array, Array, Scalar]) -> Scalar:
        return (parameters[1] * capped_exp(t - parameters[0], 0)).sum() - parameters[2]

    low += log(jnp.minimum(lax.stop_gradient(mass) / total, 1)) - 1
    rough = find_root(excess, (s, w, mass), (low + high) / 2, low, high, atol=1e-3, rtol=4 * round_off(s))
    # Once it is known which points are full, the equation is linear in exp(t).
    full = live & (held < jnp.minimum(rough, high))
    nearest = jnp.where(live & ~full, held, jnp.inf).min()
    rest = jnp.where(live & ~full, w * capped_exp(nearest - s, 1), 0).sum()
    left = mass - jnp.where(full, w, 0).sum()
    t = nearest + log(jnp.maximum(left, round_off(s) * mass) / rest)
    # Round-off in what is left must not move the threshold past a point. It keeps its derivative.
    bounded = jnp.clip(t, jnp.where(full, held, -jnp.inf).max(), nearest)
    return t + lax.stop_gradient(bounded - t)


class Capped(Marginal):
    """The weights are bounds."""

    mass: Scalar

    def multiplier(self, softmin: Callable[[], Array], w: Array, nu: Scalar, epsilon: Scalar) -> Scalar:
        return threshold(where_finite(lambda s: s / epsilon, softmin()), w, self.mass)

    def respond(self, side: int, softmin: Array, multiplier: Scalar, epsilon: Scalar) -> Pair:
        s, t = where_finite(lambda s: s / epsilon, softmin), multiplier
        free = s >= t
        return jnp.where(free, epsilon * t, softmin), jnp.where(free, t - jnp.minimum(s, t + 1000), 0)

    def log_ratios(self, potentials: Pair, nu: Scalar) -> None:
        return None

    def payoffs(self, potentials: Pair, weights: Pair) -> tuple[Array, ...]:
        def side(h: Array, w: Array) -> Array:
            # Any level gives the same. This one keeps a far threshold, or a large weight, from cancelling.
            level = lax.stop_gradient(jnp.where(2 * self.mass < w.sum(), h.max(), 0))
            rest = self.mass * level - (w.sum() - self.mass) * (largest(h) - level)
            return jnp.append(w * (h - level), rest)

        return tuple(map(side, potentials, weights))

    def moved_mass(self, weights: Pair) -> Scalar:
        return self.mass

    def stranded(self, isolated: Pair, weights: Pair) -> Array:
        reachable = (jnp.where(out, 0, w).sum() for out, w in zip(isolated, weights, strict=True))
        return jnp.minimum(*reachable) < (1 - 1e-4) * self.mass
