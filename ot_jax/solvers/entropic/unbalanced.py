"""Unbalanced Sinkhorn, after Sejourne, Vialard and Peyre (2022).

Each half step takes a soft-min, and lets the penalty respond to it. The variants differ in the translation:
the standard iteration (F) leaves it alone, the translated one (G) optimises it after each step, and the
invariant one (H) optimises it together with the potential, which the KL penalty allows in closed form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.anchored import Softmins
from ot_jax.backends.base import Backend
from ot_jax.core.arrays import Columns, Rows, log_weights, round_off, tangent_only, tiny
from ot_jax.core.elementary import exp, expm1, log, softmax
from ot_jax.core.fusion import side_by_side, totals
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.fixed_point import Evaluation, FixedPoint
from ot_jax.iteration.guarded import Stakes
from ot_jax.solvers.entropic.accuracy import Aim
from ot_jax.solvers.entropic.alternating import MIRRORED_STEPS, kernel_reach
from ot_jax.solvers.entropic.penalty import Pair, Penalty, bounded_exp, log_mean_exp
from ot_jax.solvers.entropic.problem import Problem

VARIANTS = ("standard", "translated", "invariant")


class Relaxed(Problem):
    """A problem with penalties. Its potentials are centred, not translated."""

    penalty: Penalty

    def gauged(self, f: Rows, g: Columns) -> Pair:
        centres = self.penalty.centre(slice(2), side_by_side(f, g), side_by_side(self.a, self.b))
        shift = (centres[1] - centres[0]) / 2
        return f + shift, g - shift

    def translation(self, f: Rows, g: Columns) -> Scalar:
        return self.penalty.translation((f, g), (self.a, self.b))

    def translated(self, f: Rows, g: Columns) -> Pair:
        return self.penalty.translated((f, g), self.translation(f, g))

    def ratios(self, f: Rows, g: Columns) -> Pair:
        x, y = self.penalty.log_ratios((f, g), self.translation(f, g))
        return bounded_exp(x), bounded_exp(y)

    def response(self, softmin: Columns, f: Rows, g: Columns) -> Columns:
        return softmin + self.epsilon * self.penalty.respond(1, softmin, self.translation(f, g), self.epsilon)

    def payoff(self, f: Rows, g: Columns) -> Scalar:
        return self.penalty.payoff((f, g), (self.a, self.b))

    def reachable(self, side: int, softmin: Array, lonely: Array, epsilon: Scalar) -> Array:
        """A point with no allowed partner loses all its mass, at a finite potential."""
        rho = self.penalty.rho[side]
        far = -math.log(tiny(rho)) * jnp.where(rho < jnp.inf, rho + epsilon, 0)
        return jnp.where(lonely, lax.stop_gradient(far), softmin)

    def column_error(self, step: Columns, log_ratio: Columns) -> Scalar:
        """A bound on the error after a step of g: what its columns moved, and as much again for the mass."""
        logs = log_weights(self.b) + log_ratio
        after = exp(logs)
        moved = jnp.where(jnp.abs(step) < 1, after * expm1(-step), bounded_exp(logs - step) - after)
        gross, net = totals(jnp.abs(moved), moved)
        return (gross + jnp.abs(net)) / self.reference_mass(after)


class Unbalanced(Relaxed, Equation):
    """The equation for z = (f, g): a translated step, whose Jacobian stays regular as rho grows."""

    def join(self, f: Rows, g: Columns) -> Vector:
        return jnp.concatenate(self.gauged(f, g))

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        (f, g), epsilon = self.potentials(z), self.epsilon
        nu = self.translation(f, g)

        def half(side: int, softmin: Array) -> Pair:
            softmin = self.reachable(side, softmin, softmin == jnp.inf, epsilon)
            log_ratio = self.penalty.respond(side, softmin, nu, epsilon)
            return softmin + epsilon * log_ratio, log_ratio

        f, _ = half(0, self.backend.softmin(g, self.b, epsilon))
        updated, log_ratio = half(1, self.backend.T.softmin(f, self.a, epsilon))
        return self.join(f, updated), self.column_error(
            *lax.stop_gradient(((updated - g) / epsilon, log_ratio))
        )

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        anchor, epsilon = self.potentials(z)[1], self.epsilon
        kernel = self.backend.resident().anchored(anchor, self.a, self.b, epsilon)

        def step(offset: Vector) -> Vector:
            nu = self.translation(*self.potentials(z + epsilon * offset))
            p, q = kernel.sweep(self.potentials(offset)[1], lambda s: self.penalty.respond(0, s, nu, epsilon))
            s, t = kernel.f0 + epsilon * p, anchor + epsilon * q
            # The values are z's. Only the changes matter.
            moved = (
                x + self.penalty.respond(side, softmin, nu, epsilon)
                for side, x, softmin in ((0, p, s), (1, q, t))
            )
            change = jnp.concatenate(list(moved))
            return self.join(*self.potentials(z + epsilon * tangent_only(change))) / epsilon

        return step

    def active(self) -> Array:
        return jnp.concatenate([self.a, self.b]) > 0

    def workspace(self) -> int:
        return self.backend.workspace()


class Workspace(NamedTuple):
    kernel: Softmins
    marginals: Array  # the anchor's two, side by side, each of mass 1


class UnbalancedIteration(Relaxed, FixedPoint):
    """The fast map on (g, epsilon nu), for the final epsilon."""

    resident: Backend
    lonely: tuple[Array, Array]
    mirrored: Array
    aim: Aim
    variant: str = eqx.field(static=True)

    @staticmethod
    def of(
        problem: Relaxed, resident: Backend, mirrored: Array, aim: Aim, variant: str | None
    ) -> "UnbalancedIteration":
        geometry, a, b, penalty = problem.geometry, problem.a, problem.b, problem.penalty
        variant = variant or ("translated" if penalty.berg else "invariant")
        return UnbalancedIteration(
            geometry,
            a,
            b,
            problem.epsilon,
            penalty,
            resident,
            problem.lonely_points(resident),
            mirrored & (penalty.rho[0] == penalty.rho[1]),
            aim,
            variant,
        )

    @property
    def backend(self) -> Backend:
        return self.resident

    def start(self, g: Columns) -> Vector:
        if self.variant == "invariant":
            g = g - jnp.where(self.mirrored, 0, self.penalty.centre(1, g, self.b))
        return jnp.append(g, 0)

    def reach(self) -> float:
        return kernel_reach(self.epsilon)

    def recentre(self, anchor: Vector) -> Vector:
        shift = jnp.where(self.mirrored, 0, self.penalty.centre(1, anchor[:-1], self.b))
        return jnp.append(anchor[:-1] - shift, anchor[-1] - self.epsilon * self.penalty.kappa.sum() * shift)

    def prepare(self, anchor: Vector, epsilon: Scalar) -> Workspace:
        g, kappa = anchor[:-1], self.penalty.kappa
        kernel = self.backend.anchored(g, self.a, self.b, epsilon)
        softmin = self.reachable(0, kernel.f0, self.lonely[0], epsilon)
        return Workspace(kernel, self._kept(-kappa[0] / (1 + epsilon * kappa[0]) * softmin, -kappa[1] * g))

    def _kept(self, *log_ratios: Array) -> Array:
        """The marginals with these ratios to the weights, side by side, each of mass 1."""
        return softmax(log_weights(side_by_side(self.a, self.b)) + side_by_side(*log_ratios))

    def evaluate(
        self, workspace: Workspace, anchor: Vector, offset: Vector, epsilon: Scalar, count: Array
    ) -> Evaluation:
        penalty, weights, kernel = self.penalty, (self.a, self.b), workspace.kernel
        g0, x, given = anchor[:-1], offset[:-1], (anchor[-1] + epsilon * offset[-1]) / self.epsilon
        p, q = kernel.sweep(x, lambda s: penalty.respond(0, s, given, epsilon))
        s = self.reachable(0, kernel.f0 + epsilon * p, self.lonely[0], epsilon)
        nu, rows, stiffness = given, penalty.respond(0, s, given, epsilon), 1 + epsilon * penalty.kappa
        averaging = self.mirrored & (count < MIRRORED_STEPS)
        if self.variant == "invariant":
            # A change of nu moves f by a constant, so the sweep still holds.
            rate = penalty.shares[0] / stiffness[0]
            imbalance = penalty.imbalance((rows, penalty.log_ratio(1, g0 + epsilon * x, nu)), weights)
            change = jnp.where(averaging, 0, imbalance / (rate - penalty.shares[1]))
            nu, rows, q = nu + change, rows - rate * change, q + rate * change
        t = self.reachable(1, g0 + epsilon * q, self.lonely[1], epsilon)
        columns = penalty.respond(1, t, nu, epsilon)
        f, g = s + epsilon * rows, t + epsilon * columns
        step = jnp.where(self.lonely[1], (g - g0) / epsilon, q + columns) - x
        error = self.column_error(step, columns)
        if self.variant == "translated":
            nu = self.translation(f, g)
        if len(f) == len(g):
            step, nu = jnp.where(averaging, ((f - g0) / epsilon - x) / 2, step), jnp.where(averaging, 0, nu)

        kept = self._kept(rows, columns)
        size = (kept * jnp.abs(side_by_side(f, g))).sum()
        merit, slack = -log(error), jnp.full_like(error, 0.7)
        if not penalty.berg:  # the invariant semi-dual, as two soft means
            rates = jnp.maximum(epsilon * penalty.kappa / stiffness.at[1].set(1), round_off(p) ** 2)
            means = -log_mean_exp(-rates[:, None] * side_by_side(p, x), workspace.marginals) / rates
            merit, slack = means.sum(), 8 * round_off(p) * (1 + jnp.abs(means).sum())
        bound = [
            ((lonely & (w > 0)).any() & ((k == 0) | penalty.berg))
            for lonely, w, k in zip(self.lonely, weights, penalty.kappa, strict=True)
        ]
        wanted = self.b * bounded_exp(columns)
        dual = penalty.payoff(penalty.translated((f, g), nu), weights) - epsilon * wanted.sum()
        return Evaluation(
            residual=jnp.append(jnp.where(self.b > 0, step, 0), (nu - given) * self.epsilon / epsilon),
            metric=jnp.append(kept[1, : len(g)], float(self.variant == "translated")),
            error=error,
            noise=round_off(f) * (8 + 2 * size / epsilon) + 2 * self.backend.inaccuracy(),
            merit=merit,
            slack=slack,
            result=(f, g),
            infeasible=bound[0] | bound[1],
            stakes=Stakes(
                masses=jnp.append(wanted, 0),
                prices=jnp.append(jnp.where(averaging, 0, self.aim.prices), 0),
                stiffness=penalty.rho[1] + epsilon,
                noise=round_off(f) * (8 + kernel.noise(anchor / epsilon)),
                scale=self.aim.scale(dual, epsilon * wanted.sum()),
            ),
        )
