"""Entropic transport from values on the line to a few ordered targets, by Newton's method.

Sinkhorn's tolerance is a share of the whole mass, which says nothing of a target that takes one value in a
million. Here every target's count is held to a small part of one value. The start is the hard sort, and
all sums are taken as differences from it, so neither a long row nor a small epsilon costs any precision.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.kernel import shares
from ot_jax.core.arrays import dot, log_weights, round_off, select, tangent_only
from ot_jax.core.derivatives import custom_jvp
from ot_jax.core.elementary import capped_exp
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.iteration.status import Solution, ending

MOST_STEPS = 400


class Sorting(NamedTuple):
    logits: Float[Array, "n T"]  # at the hard sort's potentials
    hard: Float[Array, "n T"]  # its plan, with rows of mass 1
    counts: Float[Array, " T"]

    @staticmethod
    def of(x: Array, counts: Array, epsilon: Scalar, descending: Array | None) -> "Sorting":
        held, ends = lax.stop_gradient((x, jnp.cumsum(counts)))
        ordered, order = lax.sort((held, jnp.arange(len(x), dtype=jnp.int32)), num_keys=1)
        ranks = jnp.zeros_like(held).at[order].set(jnp.arange(len(x), dtype=x.dtype), unique_indices=True)
        if descending is not None:  # after the sort, which a batch of quantiles then shares
            mirrored = -x, -held, -ordered[::-1], len(x) - 1 - ranks
            x, held, ordered, ranks = select(descending, mirrored, (x, held, ordered, ranks))
        hard = jnp.diff(jnp.clip(ends.at[-1].set(len(x)) - ranks[:, None], 0, 1), prepend=0)
        # Two neighbouring targets are equally good between the values that the hard sort parts them at.
        sides = jnp.stack([jnp.ceil(ends[:-1]) - 1, jnp.floor(ends[:-1])]).astype(jnp.int32)
        cuts = ordered[jnp.clip(sides, 0, len(x) - 1)].mean(0)
        gaps, targets = held[:, None] - cuts, np.arange(len(counts), dtype=x.dtype)
        # A value gains in proportion to its gap by moving on one target. The gains are summed outwards from
        # its best target, so that the logits which matter are small. A product is faster than `cumsum`.
        later = jnp.asarray(targets[:-1, None] < targets, x.dtype)
        gains = dot(jnp.minimum(gaps, 0), later) - dot(jnp.maximum(gaps, 0), 1 - later)
        gains += tangent_only(x)[:, None] * (targets - (gaps >= 0).sum(1, keepdims=True, dtype=x.dtype))
        logits = gains * (2 / max(len(cuts), 1) / epsilon)
        return Sorting(logits + lax.stop_gradient(log_weights(counts)), hard, counts)

    def plan(self, offsets: Array) -> Array:
        exponents = self.logits + offsets
        exponents -= lax.stop_gradient(exponents).max(1, keepdims=True)
        # The cut keeps products of two entries from turning denormal, which is slow.
        terms = jnp.where(exponents < -36, 0, capped_exp(exponents, 1))
        return terms / dot(terms, jnp.ones_like(offsets))[:, None]

    def moved(self, plan: Array) -> Array:
        """hard - plan. Tied values would each add the same round-off of 1 - plan, so that is a sum."""
        rest = jnp.where(self.hard == 1, 0, plan)
        return jnp.where(self.hard == 1, dot(rest, jnp.ones_like(self.counts))[:, None], self.hard - plan)

    def gaps(self, plan: Array) -> Array:
        """What each target lacks."""
        return _column_sums(self.moved(plan)) + tangent_only(self.counts)


def _column_sums(terms: Array) -> Array:
    """A product is the faster, but its round-off grows with the number of rows."""
    return terms.sum(0) if len(terms) > 256 else dot(jnp.ones_like(terms[:, 0]), terms)


def _hessian(plan: Array, damping: Array | float) -> Array:
    """The Laplacian of the mass that targets share. The ridge covers those that share none."""
    links = jnp.where(jnp.eye(plan.shape[1], dtype=bool), 0, dot(plan.T, plan))
    degrees, u = dot(links, jnp.ones_like(plan[0])), round_off(plan)
    return jnp.diag((1 + 8 * u) * degrees + damping + u) - links


class NewtonState(NamedTuple):
    offsets: Array
    error: Scalar


class Newton(Solver[NewtonState]):
    sorting: Sorting
    tol: Scalar

    def signal(self, state: NewtonState) -> Signal:
        return Signal(state.error, ~(state.error > self.tol))

    def step(self, state: NewtonState, workspace: None, count: Array) -> NewtonState:
        plan = self.sorting.plan(state.offsets)
        gaps = self.sorting.gaps(plan)
        # The values that a target shares with others set the round-off of its count.
        shared = _column_sums(jnp.abs(self.sorting.moved(plan)))
        # The gaps' sum is only that round-off. Left in, it would carry all the offsets away together.
        gaps -= shares(shared, shared.sum()) * gaps.sum()
        # A damping of |gaps| bounds each entry of the step by 1, and fades as they do.
        step = jnp.linalg.solve(_hessian(plan, jnp.abs(gaps) / 2), gaps)
        # Tied values all round the same way, so a solve that lingers is allowed more of it.
        noise = (16 + count) * round_off(gaps) * shared
        # A very light target is held to a share of its own count.
        counts = self.sorting.counts
        unit = jnp.where(counts > 0, jnp.minimum(1, counts / jnp.sqrt(self.tol)), 1)
        error = (jnp.abs(gaps) / (unit + noise / self.tol)).max()
        return NewtonState(state.offsets + step, error)


def soft_plan(
    x: Array, counts: Array, epsilon: Scalar, invalid: Array, descending: Array | None
) -> tuple[Array, Solution]:
    """The plan with rows of mass 1, to targets that lie evenly in [0, 1] and take these counts."""
    sorting, loop = Sorting.of(x, counts, epsilon, descending), Loop(MOST_STEPS)
    tol = jnp.full_like(epsilon, round_off(x) ** 0.55)
    start = NewtonState(jnp.zeros_like(counts), jnp.where(invalid, jnp.nan, tol + jnp.inf))
    run = loop.run(Newton(lax.stop_gradient(sorting), tol), start)
    return sorting.plan(_root(sorting, run.state.offsets)), ending(run, loop, run.state.error, tol, invalid)


@custom_jvp
def _root(sorting: Sorting, offsets: Array) -> Array:
    """The offsets at which no target lacks anything, as a differentiable function of the sorting."""
    return offsets


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    offsets = _root(*primals)  # so that this rule is differentiable in turn

    def gaps(sorting: Sorting) -> Array:
        return sorting.gaps(sorting.plan(offsets))

    change = eqx.filter_jvp(gaps, (primals[0],), (tangents[0],))[1]
    if change is None:
        return offsets, jnp.zeros_like(offsets)
    return offsets, jnp.linalg.solve(_hessian(primals[0].plan(offsets), 0.0), change)
