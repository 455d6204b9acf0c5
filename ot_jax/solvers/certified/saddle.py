"""The problems that the certified solvers step on: when their bounds suffice, and how cold to go."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import Kernel
from ot_jax.backends.reduced import Transform
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, log_weights, round_off, tiny
from ot_jax.core.fusion import totals
from ot_jax.plans.rounding import Point, Rounding, negligible, rounding, transform
from ot_jax.solvers.certified.certificate import (
    PADDING,
    Bounds,
    Certificate,
    Lower,
    Upper,
    c_transform,
    cooling_gap,
    upper_bound,
    weighted,
)

COLDEST = 50.0  # the least temperature, in round-offs of the potentials


class Scales(NamedTuple):
    """The sizes of the costs that can carry the mass of a value near zero."""

    least: Scalar  # the least magnitude of a cost that is not zero
    nearest: Scalar  # the largest magnitude of a row's cheapest cost
    negative: Scalar  # the mean of their negative parts

    @staticmethod
    def of(backend: Backend, a: Rows, b: Columns) -> "Scales":
        cheapest = jnp.where(a > 0, finite_or_zero(backend.minimum(jnp.where(b > 0, 0 * b, -jnp.inf))), 0)
        least = backend.extremes().least
        return Scales(
            jnp.where(least < jnp.inf, least, 1),
            jnp.abs(cheapest).max(),
            (a * jnp.maximum(-cheapest, 0)).sum(),
        )

    def resolution(self, cancellation: Scalar | float, epsilon: Scalar) -> Scalar:
        """Under this value, all the mass but its round-off travels free, or terms of both signs cancel."""
        return round_off(epsilon) * (8 * self.least + 32 * cancellation + 64 * (self.negative + epsilon))


class Saddle(eqx.Module):
    """A problem for the extragradient method. Its columns must sum to `b`, a vector or a stack of them."""

    b: Array
    epsilon: Scalar
    tol: Scalar
    spread: Scalar  # of the costs
    cancellation: Scalar | float
    resolution: Scalar  # a value that counts as zero

    @abc.abstractmethod
    def transform(self, anchor: Array) -> Transform:
        """The workspace for plans near `anchor`."""

    @abc.abstractmethod
    def mirror(
        self, levels: Transform, beta: Scalar, w: Array, finish: Callable[..., Any], *data: Array
    ) -> Any:
        """`Kernel.mirror` for this problem's plans."""

    @abc.abstractmethod
    def certify(self, levels: Transform, point: Point, theta: Array, *, detour: bool = True) -> Certificate:
        """The bounds from a plan and a dual vector."""

    @abc.abstractmethod
    def largest(self) -> Scalar:
        """The largest magnitude of a finite cost."""

    def unknown(self, point: Point) -> Bounds:
        """Bounds that any others improve."""
        shapes = jax.eval_shape(
            lambda: self.certify(self.transform(point.anchor), point, point.anchor, detour=False)[0]
        )
        upper, lower = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return Bounds(
            upper._replace(value=upper.value + jnp.inf), lower._replace(value=lower.value - jnp.inf)
        )

    def greedy_point(self, scales: Scales) -> Point:
        """The plan of potentials of 0: each point goes to its cheapest partners.

        That solves equal and nearly equal measures, whose value the round-off of other potentials would hide.
        """
        zero = jnp.zeros_like(self.b)
        # As warm as the cheapest costs, so that their round-off does not reach the gradient.
        temperature = jnp.maximum(1e-3 * scales.least, scales.nearest / 2)
        temperature = jnp.maximum(temperature, jnp.maximum(self.epsilon, tiny(zero) ** 0.9))
        return Point(zero, finite_or_zero(log_weights(self.b / self.b.max())), 1 / temperature)

    def if_solved(self, certificate: Certificate) -> Bounds:
        """The greedy plan's bounds if they meet `tol`, and otherwise ones that any others improve."""
        bounds, diagnosis, _ = certificate
        # A repaired plan may meet `tol` too, but the value's gradient is that of the plan before its repair.
        fits = jnp.abs(diagnosis.columns - self.b).sum(-1).max() <= negligible(self.b)
        solved = fits & (self.error(bounds) <= self.tol) & (self.tol > 0)
        return Bounds(
            bounds.upper._replace(value=jnp.where(solved, bounds.upper.value, jnp.inf)),
            bounds.lower._replace(value=jnp.where(solved, bounds.lower.value, -jnp.inf)),
        )

    def error(self, bounds: Bounds) -> Scalar:
        """The relative gap, or 0 if both bounds are zero to round-off."""
        upper, lower = jnp.abs(bounds.upper.value), jnp.abs(bounds.lower.value)
        zero = jnp.maximum(upper, lower) <= self.resolution
        return jnp.where(
            zero,
            0,
            jnp.where(
                (upper == jnp.inf) | self.infeasible(bounds),
                jnp.inf,
                bounds.gap / jnp.maximum(upper, tiny(upper)),
            ),
        )

    def infeasible(self, bounds: Bounds) -> Array:
        return bounds.lower.value == jnp.inf

    def settled(self, bounds: Bounds) -> Array:
        """Whether more steps are of no use."""
        error = self.error(bounds)
        # While the plan is hot, the potentials and their round-off still shrink as it cools.
        padding = jnp.maximum(bounds.upper.padding, bounds.lower.padding)
        size = padding / (PADDING * round_off(error))
        cold = bounds.upper.point.beta * jnp.maximum(size / 30, 2 * self.epsilon) >= 1
        finished = (error <= self.tol) | (cold & (bounds.gap <= 3 * padding))
        return (finished & (self.tol > 0)) | self.infeasible(bounds) | jnp.isnan(bounds.gap)

    def hottest(self) -> Scalar:
        """The temperature at which to start."""
        return jnp.maximum(self.spread / 16, self.epsilon)

    def coldest(self, anchor: Array) -> Scalar:
        """The temperature at which to stop: epsilon, or the one at which round-off takes over."""
        size = (self.b * jnp.abs(anchor)).sum(-1).max()
        return jnp.maximum(self.epsilon, jnp.maximum(COLDEST * round_off(size) * size, tiny(size) ** 0.9))


class Candidate(NamedTuple):
    """A rounded plan and a dual vector, to be certified."""

    levels: Transform
    point: Point
    rounded: Rounding
    theta: Columns


class Coupling(Saddle):
    """Transport from `a` to `b`. `constant` is what V gains when the mass is not 1."""

    backend: Backend
    a: Rows
    constant: Scalar
    ceiling: Scalar | None
    regularised: bool = eqx.field(static=True)  # False if epsilon is known to be 0

    def transform(self, anchor: Columns) -> Transform:
        return transform(self.backend, anchor, self.b)

    def mirror(
        self, levels: Transform, beta: Scalar, w: Array, finish: Callable[..., Any], *data: Array
    ) -> Any:
        return self.backend.reduced(levels, beta, math.inf).mirror(self.a, w, finish, *data)

    def largest(self) -> Scalar:
        return self.backend.extremes().largest

    def unknown(self, point: Point) -> Bounds:
        zero, rows = jnp.zeros_like(point.beta), jnp.zeros_like(self.a)
        upper = Upper(zero + jnp.inf, point, rows, jnp.array(False), zero)
        return Bounds(upper, Lower(zero - jnp.inf, rows, jnp.zeros_like(self.b), zero))

    def candidate(
        self, levels: Transform, point: Point, theta: Columns, kernel: Kernel | None = None
    ) -> Candidate:
        """Round the plan. `kernel` is its own, if that is at hand."""
        kernel = self.backend.reduced(levels, point.beta) if kernel is None else kernel
        return Candidate(levels, point, rounding(kernel, point.offset, self.a, self.b), theta)

    def certify(self, levels: Transform, point: Point, theta: Columns, *, detour: bool = True) -> Certificate:
        return self.certificate(self.candidate(levels, point, theta), detour)

    def certificate(self, candidate: Candidate, detour: Array | bool) -> Certificate:
        (levels, point, rounded, theta), tol = candidate, jnp.where(detour, self.tol, jnp.inf)
        upper, diagnosis = upper_bound(
            self.backend, levels, rounded, point, self.a, self.b, self.epsilon, self.cancellation, tol
        )
        lower = self._lower_bound(theta)
        bounds = Bounds(
            upper._replace(value=upper.value + self.constant),
            lower._replace(value=lower.value + self.constant),
        )
        return Certificate(bounds, diagnosis, cooling_gap(upper, lower, diagnosis))

    def _lower_bound(self, theta: Columns) -> Lower:
        """The dual objective of theta's double c-transform. It is infinite for an infeasible problem."""
        a, b, epsilon = self.a, self.b, self.epsilon if self.regularised else None
        f = c_transform(self.backend, jnp.where(b > 0, theta - (b * theta).sum(), -jnp.inf), epsilon)
        g = c_transform(self.backend.T, weighted(finite_or_zero(f), a, self.epsilon), epsilon)
        stranded = ((f == jnp.inf) & (a > 0)).any() | ((g == jnp.inf) & (b > 0)).any()
        f, g = finite_or_zero(f), finite_or_zero(g)
        size, unit = sum(totals(a * jnp.abs(f), b * jnp.abs(g))), PADDING * round_off(a)
        padding = unit * (size + self.cancellation + self.epsilon * math.log(len(a) + 1))
        # A pair's round-off goes with its own potentials, so each pays half of its share itself.
        f, g = f - (padding + unit / 2 * (jnp.abs(f) - size)), g - unit / 2 * jnp.abs(g)
        value = jnp.add(*totals(a * f, b * g))
        if self.ceiling is not None:
            # A feasible plan costs at most the ceiling, and its entropy term at most epsilon log n.
            stranded |= value > self.ceiling + 1e-3 * jnp.abs(self.ceiling) + self.epsilon * math.log(
                len(a) + 1
            )
        return Lower(jnp.where(stranded, jnp.inf, value), f, g, padding)
