"""Rough potentials for an exact solver to start from. No result depends on them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.costs import Costs
from ot_jax.backends.reduced import reach
from ot_jax.core.arrays import Columns, Rows, entry, finite_or_zero, round_off, tiny
from ot_jax.core.elementary import positive_log
from ot_jax.plans.rounding import transform

LEVELS, SWEEPS, COOLING = 12, 10, 3.0
PARTNERS = 3.0  # the last level is the first at which a row has about this few
SAMPLES = 128  # pairs from which to take a scale
LEAST_SCALE = 1e-20  # for when they give none


class Sketch(NamedTuple):
    f: Rows  # finite, and feasible with g
    g: Columns
    scale: Scalar  # about how far off they are. It is positive.


def c_transform(backend: Backend, g: Columns, b: Columns) -> Rows:
    """Over the columns that have weight."""
    return backend.minimum(jnp.where(b > 0, g, -jnp.inf))


class _Level(NamedTuple):
    g: Columns
    epsilon: Scalar
    peak: Scalar  # the mean share of a row's largest entry
    number: Array


def reductions(backend: Backend, a: Rows, b: Columns, g: Columns) -> Sketch:
    """The double c-transform of g, with a typical reduced cost as its scale."""
    left_out = jnp.where(a > 0, 0 * a, -jnp.inf)
    f, g = (jnp.where(jnp.isfinite(h), h, 0) for h in backend.minima(jnp.where(b > 0, g, -jnp.inf), left_out))
    return Sketch(f, g, _typical(backend.costs, a, b, f, g))


def _typical(costs: Costs, a: Rows, b: Columns, f: Rows, g: Columns) -> Scalar:
    """A low quantile of the positive reduced costs, less those that stand for "never".

    One that is too small costs a few rounds. One that is far too large drowns the other costs.
    """
    rows, columns = (
        jnp.asarray(np.arange(SAMPLES) * step % 1 * len(side), jnp.int32)
        for step, side in ((0.7548777, a), (0.5698403, b))  # of the plastic number, which spread pairs evenly
    )
    C = costs.pairs(rows, columns)
    reduced, nearest = C - f[rows] - g[columns], jnp.where(a > 0, jnp.abs(f), 0).max()
    counted = (reduced > 8 * round_off(C) * jnp.abs(C)) & (a[rows] > 0) & (b[columns] > 0)
    reduced = lax.sort(jnp.where(counted, reduced, jnp.inf))
    never = jnp.minimum(
        1e6 * reduced[0], jnp.where(nearest > 0, 1e12 * nearest, jnp.finfo(C.dtype).max / 1e6)
    )
    count = (reduced < never).sum(dtype=jnp.uint32)
    return jnp.where(
        count > 0, entry(reduced, lax.div(count, np.uint32(3))), jnp.maximum(nearest, LEAST_SCALE)
    )


def annealed(backend: Backend, a: Rows, b: Columns, start: Sketch, skip: Array) -> Sketch:
    """A few Sinkhorn steps at each temperature, down to one at which the plan is nearly sparse.

    The weights have mass 1. The steps have Nesterov's momentum, which halves the pivots that follow on a
    grid.
    """
    limit = math.exp(reach(b))

    def level(state: _Level) -> _Level:
        g, epsilon, _, count = state
        epsilon /= COOLING
        kernel = backend.reduced(transform(backend, g, b), 1 / epsilon, math.inf)

        def sweep(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            w, previous, peak = state
            sums, columns = kernel.scaled_sums(a, w)
            # The kernel's rows peak at 1, so before any scaling a row's sum counts its partners.
            peak = jnp.where(k == 0, (a / jnp.maximum(sums, 1)).sum(), peak)
            momentum = jnp.clip(w / previous, 0.5, 2) ** (k / (k + 3)).astype(w.dtype)
            return jnp.clip(w * momentum * b / jnp.maximum(columns, tiny(b)), 1 / limit, limit), w, peak

        ones = jnp.ones_like(g)
        w, _, peak = lax.fori_loop(jnp.int32(0), SWEEPS, sweep, (ones, ones, jnp.zeros_like(epsilon)))
        return _Level(g + epsilon * positive_log(w), epsilon, peak, count + 1)

    def warm(state: _Level) -> Array:
        return ~skip & (state.peak < 1 / PARTNERS) & (state.number < LEVELS)

    g, epsilon, _, _ = lax.while_loop(
        warm, level, _Level(start.g, start.scale, jnp.zeros_like(start.scale), jnp.int32(0))
    )
    g = jnp.where(jnp.isfinite(g), g, start.g)
    return Sketch(finite_or_zero(c_transform(backend, g, b)), g, epsilon)
