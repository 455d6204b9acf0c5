"""Partial transport: a plan of a given mass, whose marginals are at most a and b.

The dual is <a, f> - (|a| - mass) max f, the same in g, and -epsilon |P|. So a half step cuts the soft-minima
off at a threshold. The points under it send all their weight, and the threshold is such that the others
make up the mass. Like Sinkhorn's own half step, that is an exact maximisation.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.anchored import Softmins
from ot_jax.backends.base import Backend
from ot_jax.core.arrays import Columns, Rows, largest, round_off, tiny
from ot_jax.core.elementary import capped_exp, expm1, log
from ot_jax.core.fusion import totals
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.fixed_point import Evaluation, FixedPoint
from ot_jax.iteration.guarded import Stakes
from ot_jax.iteration.roots import find_root
from ot_jax.solvers.entropic.accuracy import Aim
from ot_jax.solvers.entropic.alternating import kernel_reach
from ot_jax.solvers.entropic.penalty import Pair
from ot_jax.solvers.entropic.problem import Problem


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


def cut_off(s: Array, w: Array, mass: Scalar) -> Pair:
    """The best potential, and the share of its weight that each point then sends."""
    t = threshold(s, w, mass)
    free = s >= t
    return jnp.where(free, t, s), capped_exp(jnp.where(free, t - jnp.minimum(s, t + 1000), 0), 1)


class Capped(Problem):
    """A problem in which the weights are bounds."""

    mass: Scalar

    def gauged(self, f: Rows, g: Columns) -> Pair:
        shift = ((self.b * g).sum() - (self.a * f).sum()) / (self.a.sum() + self.b.sum())
        return f + shift, g - shift

    def ratios(self, f: Rows, g: Columns) -> Pair:
        rows, columns = (
            self.backend.softmin(g, self.b, self.epsilon),
            self.backend.T.softmin(f, self.a, self.epsilon),
        )
        first, second = (
            cut_off(s / self.epsilon, w, self.mass)[1] for s, w in ((rows, self.a), (columns, self.b))
        )
        return first, second

    def response(self, softmin: Columns, f: Rows, g: Columns) -> Columns:
        return jnp.minimum(softmin, largest(g))

    def payoff(self, f: Rows, g: Columns) -> Scalar:
        def side(w: Array, h: Array) -> Scalar:
            # Any level gives the same. This one keeps a far threshold, or a large weight, from cancelling.
            level = lax.stop_gradient(jnp.where(2 * self.mass < w.sum(), h.max(), 0))
            return (w * (h - level)).sum() + self.mass * level - (w.sum() - self.mass) * (largest(h) - level)

        return side(self.a, f) + side(self.b, g)

    def column_error(self, step: Columns, ratios: Columns) -> Scalar:
        """By how much a step of g moved the columns, which bounds the rows' error after it."""
        return (self.b * ratios * jnp.abs(expm1(jnp.minimum(-step, 40)))).sum() / self.mass


class Partial(Capped, Equation):
    """The equation for z = (f, g)."""

    ridge: ClassVar[float] = 2.0

    def join(self, f: Rows, g: Columns) -> Vector:
        return jnp.concatenate(self.gauged(f, g))

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        g, epsilon = self.potentials(z)[1], self.epsilon

        def half(softmin: Array, w: Array) -> Pair:
            finite = softmin < jnp.inf  # an infinity must not meet the derivative of epsilon
            h, ratios = cut_off(
                jnp.where(finite, jnp.where(finite, softmin, 0) / epsilon, jnp.inf), w, self.mass
            )
            return epsilon * h, ratios

        f = half(self.backend.softmin(g, self.b, epsilon), self.a)[0]
        updated, ratios = half(self.backend.T.softmin(f, self.a, epsilon), self.b)
        return self.join(f, updated), self.column_error(*lax.stop_gradient(((updated - g) / epsilon, ratios)))

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        anchor = self.potentials(z)[1]
        kernel = self.backend.resident().anchored(anchor, self.a, self.b, self.epsilon)
        lonely = self.lonely_points(self.backend)
        return lambda offset: self.join(
            *_step(self, kernel, lonely, anchor, self.potentials(offset)[1], self.epsilon)[:2]
        )

    def active(self) -> Array:
        return jnp.concatenate([self.a, self.b]) > 0

    def workspace(self) -> int:
        return self.backend.workspace()


def _step(
    problem: Capped, kernel: Softmins, lonely: Pair, anchor: Columns, offset: Columns, epsilon: Scalar
) -> tuple[Rows, Columns, Columns, Columns]:
    """f and g over epsilon, g's offset from the anchor, and the columns' shares.

    The threshold needs all the rows' soft-minima, so they take a sweep of their own.
    """
    rows = kernel.f0 / epsilon + kernel.rows(offset)
    f = cut_off(jnp.where(lonely[0], jnp.inf, rows), problem.a, problem.mass)[0]
    q = kernel.sweep(offset, lambda s: jnp.minimum(largest(f) - s / epsilon, 0))[1]
    columns = jnp.where(lonely[1], jnp.inf, anchor / epsilon + q)
    g, ratios = cut_off(columns, problem.b, problem.mass)
    return f, g, jnp.where(g == columns, q, g - anchor / epsilon), ratios


class PartialIteration(Capped, FixedPoint):
    """The fast map on g. Its merit is the dual."""

    resident: Backend
    lonely: Pair
    ceiling: Scalar | None
    aim: Aim

    @staticmethod
    def of(problem: Capped, resident: Backend, aim: Aim) -> "PartialIteration":
        a, b, epsilon, mass = problem.a, problem.b, problem.epsilon, problem.mass
        ceiling = resident.extremes().ceiling if resident.costs.forbids else None
        # The baseline is the value if no pair cost anything.
        aim = aim._replace(baseline=epsilon * mass * (log(mass / a.sum() / b.sum()) - 1))
        return PartialIteration(
            problem.geometry, a, b, epsilon, mass, resident, problem.lonely_points(resident), ceiling, aim
        )

    @property
    def backend(self) -> Backend:
        return self.resident

    def start(self, g: Columns) -> Columns:
        return g

    def prepare(self, anchor: Columns, epsilon: Scalar) -> Softmins:
        return self.backend.anchored(anchor, self.a, self.b, epsilon)

    def reach(self) -> float:
        return kernel_reach(self.epsilon)

    def recentre(self, anchor: Columns) -> Columns:
        return anchor - (self.b * anchor).sum() / self.b.sum()

    def evaluate(
        self, workspace: Softmins, anchor: Columns, offset: Columns, epsilon: Scalar, count: Array
    ) -> Evaluation:
        f, g, moved, ratios = _step(self, workspace, self.lonely, anchor, offset, epsilon)
        step, wanted, mass = moved - offset, self.b * ratios, self.mass
        dual = epsilon * (self.payoff(f, g) - mass)
        size = sum(totals(self.a * jnp.abs(f), self.b * jnp.abs(g))) / jnp.maximum(self.a.sum(), self.b.sum())
        infeasible: Array | bool = False
        if self.ceiling is not None:
            # A feasible plan costs at most the ceiling, and has at most the entropy of the lightest row.
            least = jnp.where(self.a > 0, self.a, jnp.inf).min()
            bound = mass * (self.ceiling + 1e-3 * jnp.abs(self.ceiling) - epsilon * log(least + tiny(least)))
            reachable = (
                jnp.where(lonely, 0, w).sum() for lonely, w in zip(self.lonely, (self.a, self.b), strict=True)
            )
            infeasible = (dual > bound) | (jnp.minimum(*reachable) < (1 - 1e-4) * mass)
        return Evaluation(
            residual=jnp.where(self.b > 0, step, 0),
            metric=wanted / mass,
            error=self.column_error(step, ratios),
            noise=round_off(f) * (8 + 2 * size) + 2 * self.backend.inaccuracy(),
            merit=self.payoff(f, anchor / epsilon + offset) / mass,
            slack=4 * round_off(f) * (1 + size),
            result=(epsilon * f, epsilon * g),
            infeasible=infeasible,
            stakes=Stakes(
                masses=wanted,
                prices=self.aim.prices,
                stiffness=epsilon + jnp.inf,
                noise=round_off(f) * (8 + 2 * jnp.abs(g)),
                scale=self.aim.scale(dual, epsilon * mass),
            ),
        )
