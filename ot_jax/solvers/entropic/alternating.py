"""Sinkhorn's iteration: f = softmin(g), then g = softmin(f)."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.anchored import Softmins
from ot_jax.backends.base import Backend
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, round_off, select, tiny
from ot_jax.core.elementary import expm1, log
from ot_jax.core.fusion import totals
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.fixed_point import Evaluation, FixedPoint
from ot_jax.iteration.guarded import Stakes
from ot_jax.solvers.entropic.accuracy import Aim
from ot_jax.solvers.entropic.problem import Problem

MIRRORED_STEPS = 48  # enough to reach round-off, at a factor of 1/2 a step


def kernel_reach(like: Array) -> float:
    """A kernel is accurate for offsets within about a quarter of the exponent's range."""
    return -0.27 * math.log(tiny(like))


def marginal_gaps(weights: Array, residual: Array) -> Array:
    """The errors of a marginal that a step of `residual` would correct."""
    return weights * jnp.abs(expm1(-jnp.where(weights > 0, residual, 0)))


def marginal_error(weights: Array, residual: Array) -> Scalar:
    return marginal_gaps(weights, residual).sum() / weights.sum()


class Workspace(NamedTuple):
    kernel: Softmins
    a: Rows  # of mass 1
    b: Columns


class Alternating(Problem, Equation):
    """The equation for z = (f, g), in the gauge <a, f> = <b, g>."""

    # A plan near a permutation falls into pieces, and each adds a direction that changes nothing.
    ridge: ClassVar[float] = 2.0

    def join(self, f: Rows, g: Columns) -> Vector:
        return jnp.concatenate(self.gauged(f, g))

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        _, g = self.potentials(z)
        f = finite_or_zero(self.backend.softmin(g, self.b, self.epsilon))
        updated = finite_or_zero(self.backend.T.softmin(f, self.a, self.epsilon))
        return self.join(f, updated), marginal_error(self.b, (updated - g) / self.epsilon)

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        kernel = self.backend.resident().anchored(self.potentials(z)[1], self.a, self.b, self.epsilon)
        return lambda offset: self.join(*kernel.sweep(self.potentials(offset)[1]))

    def active(self) -> Array:
        return jnp.concatenate([self.a, self.b]) > 0

    def workspace(self) -> int:
        return self.backend.workspace()


class Iteration(Problem, FixedPoint):
    """The fast map on g. Its merit is the semi-dual <a, softmin(g)> + <b, g>."""

    resident: Backend  # it may hold the costs, which the final check then need not compute again
    ceiling: Scalar | None
    mirrored: Array  # a measure against itself, where alternating is slow and averaging is fast
    aim: Aim

    @property
    def backend(self) -> Backend:
        return self.resident

    def start(self, g: Columns) -> Columns:
        return g

    def prepare(self, anchor: Columns, epsilon: Scalar) -> Workspace:
        kernel = self.backend.anchored(anchor, self.a, self.b, epsilon)
        return Workspace(kernel, self.a / self.a.sum(), self.b / self.b.sum())

    def reach(self) -> float:
        return kernel_reach(self.epsilon)

    def recentre(self, anchor: Columns) -> Columns:
        return anchor - (self.b * anchor).sum() / self.b.sum()

    def evaluate(
        self, workspace: Workspace, anchor: Columns, offset: Columns, epsilon: Scalar, count: Array
    ) -> Evaluation:
        kernel, a, b = workspace
        averaging = self.mirrored & (count < MIRRORED_STEPS)
        halved = self.backend.sweeps_twice and len(a) == len(b)  # averaging needs no columns
        p, q = kernel.sweep(offset, (lambda _: jnp.where(averaging, -jnp.inf, 0)) if halved else None)
        # After the column update, the rows' error is at most what the columns' was before it.
        f, g = kernel.f0 + epsilon * p, anchor + epsilon * q
        step = change = q - offset
        if len(a) == len(b):
            averaged = ((f - anchor) / epsilon - offset) / 2
            step = jnp.where(averaging, averaged, step)
            if halved:  # the average has at most half the error on each side, and none from a constant
                change = jnp.where(averaging, 2 * jnp.abs(averaged - (b * averaged).sum()), change)
                f, g = select(averaging, (anchor + epsilon * (offset + averaged),) * 2, (f, g))
        values = a * f, b * g, a * p, b * offset
        error, *sums = totals(marginal_gaps(b, change), *values, *map(jnp.abs, values))
        dual, merit, size, moved = (x + y for x, y in zip(sums[::2], sums[1::2], strict=True))
        mass = self.a.sum()
        infeasible: Array | bool = False
        if self.ceiling is not None:
            # A feasible plan costs at most the ceiling, and its entropy term at most epsilon log n.
            bound = self.ceiling + 1e-3 * jnp.abs(self.ceiling) + epsilon * (1 + log(len(a) / self.a.sum()))
            infeasible = kernel.stranded | (dual > bound)
        return Evaluation(
            residual=jnp.where(b > 0, step, 0),
            metric=b,
            error=error,
            noise=round_off(f) * (8 + 2 * size / epsilon) + 2 * self.backend.inaccuracy(),
            merit=merit,
            slack=4 * round_off(p) * (1 + moved),
            result=(f, g),
            infeasible=infeasible,
            stakes=Stakes(
                masses=mass * b,
                prices=jnp.where(averaging, 0, self.aim.prices),
                stiffness=epsilon + jnp.inf,
                noise=round_off(f) * kernel.noise(anchor / epsilon),
                scale=self.aim.scale(mass * (dual - epsilon), mass * epsilon),
            ),
        )
