"""Bounds on V that hold at any step: the objective of a rounded plan, and that of feasible potentials.

Here the measures have mass 1, and a dual vector theta stands for g + epsilon log b.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import entr, xlogy
from jaxtyping import Array, Scalar

from ot_jax._arrays import finite_or_zero, log_weights, round_off, select, tiny
from ot_jax.geometry.base import Columns, Geometry, Rows
from ot_jax.geometry.tilted import Envelope, Tilted, shares
from ot_jax.rounding import Point, envelope, negligible, rounding
from ot_jax.solvers.certified.detour import WEIGHT_NOISE, detour_cost, uncertain_mass

PADDING = 4.0  # round-offs of the potentials, by which each bound is moved outwards
COLDEST = 50.0  # the least temperature, in round-offs of the potentials


class Upper(NamedTuple):
    """A plan, and its objective."""

    value: Scalar
    point: Point
    f: Rows  # the potentials of its rows, at its own temperature
    repaired: Array  # whether it needs the rank-one term
    padding: Scalar


class Lower(NamedTuple):
    """Feasible potentials, and their objective."""

    value: Scalar
    f: Rows
    g: Columns
    padding: Scalar


class Bounds(NamedTuple):
    upper: Upper
    lower: Lower

    @property
    def gap(self) -> Scalar:
        return self.upper.value - self.lower.value

    @property
    def values(self) -> tuple[Scalar, Scalar]:
        return self.lower.value, self.upper.value

    def best(self, new: "Bounds") -> "Bounds":
        """The better of each. A NaN replaces anything, so that it is reported."""
        return Bounds(
            select(self.upper.value < new.upper.value, self.upper, new.upper),
            select(self.lower.value > new.lower.value, self.lower, new.lower),
        )


class Diagnosis(NamedTuple):
    """Why a plan is not optimal."""

    columns: Columns
    repair: Scalar  # the part of its objective that is due to its marginals' error
    price: Scalar  # of repairing a unit of mass


def cooling_gap(upper: Upper, lower: Lower, diagnosis: Diagnosis) -> Scalar:
    """The part of the gap that more cooling removes."""
    # With an infinite repair it is unknown, and the marginals come first.
    return jnp.where(upper.value == jnp.inf, 0, upper.value - diagnosis.repair - lower.value)


def c_transform(geometry: Geometry, h: Columns, epsilon: Scalar | None) -> Rows:
    """-epsilon log sum_j exp((h_j - C_ij) / epsilon), which is the minimum for an epsilon of 0 or None."""
    if epsilon is None:
        return geometry._min(h)
    levels = geometry._envelope(h)
    total = geometry._tilted(levels, 1 / epsilon).pull(jnp.ones_like(h))
    return -levels[-1] - epsilon * jnp.log(jnp.maximum(total, 1))


def weighted(potential: Array, weights: Array, epsilon: Scalar) -> Array:
    """potential + epsilon log weights, which is -inf at a zero weight even if epsilon is 0."""
    return jnp.where(weights > 0, potential + epsilon * finite_or_zero(log_weights(weights)), -jnp.inf)


def upper_bound(
    geometry: Geometry,
    kernel: Tilted,
    point: Point,
    a: Rows,
    b: Columns,
    epsilon: Scalar,
    cancellation: Scalar | float,
    tol: Scalar | None,
) -> tuple[Upper, Diagnosis]:
    """The objective of the point's rounded plan. With a `tol`, a costly repair may give way to a detour."""
    rounded = rounding(kernel, point.offset, a, b)
    h, f, beta = finite_or_zero(kernel.envelope[0]), -finite_or_zero(kernel.envelope[-1]), point.beta
    row_gaps, column_gaps = a * rounded.lost, rounded.column_gaps
    missing, sources = column_gaps.sum(), shares(row_gaps, row_gaps.sum())

    # A feasible plan costs <a, f> + <b, h> + <P, C - f - h>. Only that last, small term feels the
    # round-off of K, and it is the derivative of K's mass in beta.
    def mass(beta: Scalar) -> Scalar:
        return (
            shares(a, rounded.sums) * geometry._tilted(kernel.envelope, beta).pull(rounded.scalings)
        ).sum()

    slack = jax.jvp(mass, (beta,), (-jnp.ones_like(beta),))[1]
    price = geometry._product_cost(sources, rounded.destinations)
    price -= (sources * f).sum() + (rounded.destinations * h).sum()
    price = jnp.where((missing > 0) & (row_gaps.sum() > 0), price, 0)

    # KL is convex, so that of the sum is at most its parts' plus the entropy of their shares.
    def mean_log(masses: Array, ratios: Array) -> Scalar:
        return xlogy(masses, jnp.maximum(ratios, tiny(a))).sum()

    by_rows, by_columns = (
        mean_log(a - row_gaps, rounded.sums),
        mean_log(b - column_gaps, shares(rounded.scalings, b)),
    )
    entropy = by_columns - by_rows - beta * slack
    mixing = mean_log(row_gaps, rounded.lost) + mean_log(column_gaps, shares(column_gaps, b))
    mixing += 2 * entr(missing) + entr(jnp.maximum(1 - missing, 0))

    size = (a * jnp.abs(f)).sum() + (b * jnp.abs(h)).sum() + slack + cancellation
    padding = PADDING * round_off(a) * (size + epsilon * (1 + jnp.abs(by_rows) + jnp.abs(by_columns)))
    value = (a * f).sum() + (b * h).sum() + slack + epsilon * entropy + padding

    # A plan may lack a negligible mass, but its bound pays for placing it.
    uncertain = uncertain_mass(row_gaps, a) + uncertain_mass(column_gaps, b)
    product, detour = (missing + uncertain / WEIGHT_NOISE) * price, jnp.where(uncertain > 0, jnp.inf, 0)
    if tol is not None:
        wanted = (missing <= negligible(a)) & (product > 0.3 * tol * jnp.abs(value))
        detour = detour_cost(geometry, kernel, beta, rounded, a, b, wanted)
    repaired = (missing > negligible(a)) | ((product < detour) & (product < jnp.inf))
    repair = jnp.where(repaired, product, detour) + epsilon * mixing
    value += repair
    potentials = f - jnp.log(jnp.maximum(rounded.sums, tiny(a))) / beta
    upper = Upper(jnp.where(beta > 0, value, jnp.inf), point, potentials, repaired, padding)
    return upper, Diagnosis(rounded.columns, repair, price)


class Scales(NamedTuple):
    """The sizes of the costs that can carry the mass of a value near zero."""

    least: Scalar  # the least magnitude of a cost that is not zero
    nearest: Scalar  # the largest magnitude of a row's cheapest cost
    negative: Scalar  # the mean of their negative parts

    @staticmethod
    def of(geometry: Geometry, a: Rows, b: Columns) -> "Scales":
        cheapest = jnp.where(a > 0, finite_or_zero(geometry._min(jnp.where(b > 0, 0 * b, -jnp.inf))), 0)
        least = geometry._least()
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
    def envelope(self, anchor: Array) -> Envelope:
        """The workspace for plans near `anchor`."""

    @abc.abstractmethod
    def mirror(
        self, levels: Envelope, beta: Scalar, w: Array, finish: Callable[..., Any], *data: Array
    ) -> Any:
        """`Tilted.mirror` for this problem's plans."""

    @abc.abstractmethod
    def certify(
        self, levels: Envelope, point: Point, theta: Array, *, detour: bool = True
    ) -> tuple[Bounds, Diagnosis, Scalar]:
        """The bounds from a plan and a dual vector, and their `cooling_gap`."""

    @abc.abstractmethod
    def largest(self) -> Scalar:
        """The largest magnitude of a finite cost."""

    def unknown(self, point: Point) -> Bounds:
        """Bounds that any others improve."""
        shapes = jax.eval_shape(
            lambda: self.certify(self.envelope(point.anchor), point, point.anchor, detour=False)[0]
        )
        upper, lower = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return Bounds(
            upper._replace(value=upper.value + jnp.inf), lower._replace(value=lower.value - jnp.inf)
        )

    def greedy(self, scales: "Scales") -> Bounds:
        """The bounds from potentials of 0, if they meet `tol`: each point goes to its cheapest partners.

        That solves equal and nearly equal measures, whose value the round-off of other potentials would hide.
        """
        zero = jnp.zeros_like(self.b)
        # As warm as the cheapest costs, so that their round-off does not reach the gradient.
        temperature = jnp.maximum(1e-3 * scales.least, scales.nearest / 2)
        temperature = jnp.maximum(temperature, jnp.maximum(self.epsilon, tiny(zero) ** 0.9))
        point = Point(zero, finite_or_zero(log_weights(self.b / self.b.max())), 1 / temperature)
        bounds, diagnosis, _ = self.certify(self.envelope(zero), point, zero, detour=False)
        # A repaired plan may meet `tol` too, but the value's gradient is that of the plan before its repair.
        fits = jnp.abs(diagnosis.columns - self.b).sum(-1).max() <= negligible(zero)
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
            zero, 0, jnp.where(upper == jnp.inf, jnp.inf, bounds.gap / jnp.maximum(upper, tiny(upper)))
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


class Coupling(Saddle):
    """Transport from `a` to `b`. `constant` is what V gains when the mass is not 1."""

    geometry: Geometry
    a: Rows
    constant: Scalar
    ceiling: Scalar | None
    regularised: bool = eqx.field(static=True)  # False if epsilon is known to be 0

    def envelope(self, anchor: Columns) -> Envelope:
        return envelope(self.geometry, anchor, self.b)

    def mirror(
        self, levels: Envelope, beta: Scalar, w: Array, finish: Callable[..., Any], *data: Array
    ) -> Any:
        return self.geometry._tilted(levels, beta, math.inf).mirror(self.a, w, finish, *data)

    def largest(self) -> Scalar:
        return self.geometry._largest()

    def certify(
        self,
        levels: Envelope,
        point: Point,
        theta: Columns,
        kernel: Tilted | None = None,
        *,
        detour: bool = True,
    ) -> tuple[Bounds, Diagnosis, Scalar]:
        kernel = self.geometry._tilted(levels, point.beta) if kernel is None else kernel
        upper, diagnosis = upper_bound(
            self.geometry,
            kernel,
            point,
            self.a,
            self.b,
            self.epsilon,
            self.cancellation,
            self.tol if detour else None,
        )
        lower = self._lower_bound(theta)
        bias = cooling_gap(upper, lower, diagnosis)
        upper, lower = (x._replace(value=x.value + self.constant) for x in (upper, lower))  # type: ignore[assignment]
        return Bounds(upper, lower), diagnosis, bias

    def _lower_bound(self, theta: Columns) -> Lower:
        """The dual objective of theta's double c-transform. It is infinite for an infeasible problem."""
        a, b, epsilon = self.a, self.b, self.epsilon if self.regularised else None
        f = c_transform(self.geometry, jnp.where(b > 0, theta - (b * theta).sum(), -jnp.inf), epsilon)
        g = c_transform(self.geometry.T, weighted(finite_or_zero(f), a, self.epsilon), epsilon)
        stranded = ((f == jnp.inf) & (a > 0)).any() | ((g == jnp.inf) & (b > 0)).any()
        f, g = finite_or_zero(f), finite_or_zero(g)
        size = (a * jnp.abs(f)).sum() + (b * jnp.abs(g)).sum() + self.cancellation
        padding = PADDING * round_off(a) * (size + self.epsilon * math.log(len(a) + 1))
        f -= padding
        value = (a * f).sum() + (b * g).sum()
        if self.ceiling is not None:
            # A feasible plan costs at most the ceiling, and its entropy term at most epsilon log n.
            stranded |= value > self.ceiling + 1e-3 * jnp.abs(self.ceiling) + self.epsilon * math.log(
                len(a) + 1
            )
        return Lower(jnp.where(stranded, jnp.inf, value), f, g, padding)
