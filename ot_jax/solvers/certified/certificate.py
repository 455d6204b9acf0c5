"""Bounds on V that hold at any step: the objective of a rounded plan, and that of feasible potentials.

Here the measures have mass 1, and a dual vector theta stands for g + epsilon log b.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import shares
from ot_jax.backends.reduced import Transform
from ot_jax.core.arrays import Columns, Rows, finite_or_zero, log_weights, round_off, select, tiny
from ot_jax.core.elementary import log, xlogy
from ot_jax.core.fusion import totals
from ot_jax.plans.rounding import Point, Rounding, negligible
from ot_jax.solvers.certified.detour import WEIGHT_NOISE, detour_cost, uncertain_masses

PADDING = 4.0  # round-offs of the potentials, by which each bound is moved outwards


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


class Certificate(NamedTuple):
    bounds: Bounds
    diagnosis: Diagnosis
    bias: Scalar  # the `cooling_gap`


def cooling_gap(upper: Upper, lower: Lower, diagnosis: Diagnosis) -> Scalar:
    """The part of the gap that more cooling removes."""
    # With an infinite repair it is unknown, and the marginals come first.
    return jnp.where(upper.value == jnp.inf, 0, upper.value - diagnosis.repair - lower.value)


def c_transform(backend: Backend, h: Columns, epsilon: Scalar | None) -> Rows:
    """-epsilon log sum_j exp((h_j - C_ij) / epsilon), which is the minimum for an epsilon of 0 or None."""
    if epsilon is None:
        return backend.minimum(h)
    levels = backend.transform(h)
    total = backend.reduced(levels, 1 / epsilon).matvec(jnp.ones_like(h))
    return -levels[-1] - epsilon * log(jnp.maximum(total, 1))


def weighted(potential: Array, weights: Array, epsilon: Scalar) -> Array:
    """potential + epsilon log weights, which is -inf at a zero weight even if epsilon is 0."""
    return jnp.where(weights > 0, potential + epsilon * finite_or_zero(log_weights(weights)), -jnp.inf)


def upper_bound(
    backend: Backend,
    levels: Transform,
    rounded: Rounding,
    point: Point,
    a: Rows,
    b: Columns,
    epsilon: Scalar,
    cancellation: Scalar | float,
    tol: Scalar | None,
) -> tuple[Upper, Diagnosis]:
    """The objective of the point's rounded plan. With a `tol`, a costly repair may give way to a detour."""
    h, f, beta = finite_or_zero(levels[0]), -finite_or_zero(levels[-1]), point.beta
    row_gaps, column_gaps = a * rounded.lost, rounded.column_gaps
    missing, loose = totals(column_gaps, row_gaps)
    sources = shares(row_gaps, loose)

    # A feasible plan costs <a, f> + <b, h> + <P, C - f - h>. Only that last, small term feels the
    # round-off of K, and it is the derivative of K's mass in beta.
    def mass(beta: Scalar) -> Scalar:
        return (shares(a, rounded.sums) * backend.reduced(levels, beta).matvec(rounded.scalings)).sum()

    slack = jax.jvp(mass, (beta,), (-jnp.ones_like(beta),))[1]

    def log_terms(masses: Array, ratios: Array) -> Array:
        return xlogy(masses, jnp.maximum(ratios, tiny(a)))

    # Each line holds one term's parts on the rows and on the columns.
    sums = totals(
        *(a * f, b * h),
        *(a * jnp.abs(f), b * jnp.abs(h)),
        *(sources * f, rounded.destinations * h),
        *(log_terms(row_gaps, rounded.lost), log_terms(column_gaps, shares(column_gaps, b))),
        *(uncertain_masses(row_gaps, a), uncertain_masses(column_gaps, b)),
        *(log_terms(a - row_gaps, rounded.sums), log_terms(b - column_gaps, shares(rounded.scalings, b))),
    )
    linear, size, paid, mixing, uncertain = (sums[k] + sums[k + 1] for k in range(0, 10, 2))
    by_rows, by_columns = sums[10:]
    price = jnp.where((missing > 0) & (loose > 0), backend.mean(sources, rounded.destinations) - paid, 0)

    # KL is convex, so that of the sum is at most its parts' plus the entropy of their shares.
    entropy = by_columns - by_rows - beta * slack
    placed = jnp.maximum(1 - missing, 0)
    mixing -= 2 * xlogy(missing, missing) + xlogy(placed, placed)

    size += slack + cancellation + epsilon * (1 + jnp.abs(by_rows) + jnp.abs(by_columns))
    padding = PADDING * round_off(a) * size
    value = linear + slack + epsilon * entropy + padding

    # A plan may lack a negligible mass, but its bound pays for placing it.
    product, detour = (missing + uncertain / WEIGHT_NOISE) * price, jnp.where(uncertain > 0, jnp.inf, 0)
    if tol is not None:
        wanted = (missing <= negligible(a)) & (product > 0.3 * tol * jnp.abs(value))
        detour = detour_cost(functools.partial(backend.reduced, levels), beta, rounded, a, b, wanted)
    repaired = (missing > negligible(a)) | ((product < detour) & (product < jnp.inf))
    repair = jnp.where(repaired, product, detour) + epsilon * mixing
    value += repair
    potentials = f - log(jnp.maximum(rounded.sums, tiny(a))) / beta
    upper = Upper(jnp.where(beta > 0, value, jnp.inf), point, potentials, repaired, padding)
    return upper, Diagnosis(rounded.columns, repair, price)
