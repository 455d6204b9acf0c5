"""Soft sorting, after Cuturi, Teboul and Vert (2019): transport from the values to ordered targets.

The values are scaled to [0, 1], and the targets lie evenly in it. A target's soft value is the mean of the
values that it receives, and a value's soft rank is the mean of the ranks that it reaches.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.backends.kernel import shares
from ot_jax.boundary import report
from ot_jax.core.arrays import (
    as_array,
    as_scalar,
    check_count,
    check_flag,
    dot,
    largest,
    round_off,
    tangent_only,
    working_dtype,
)
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, fault, finite_fault, nan_if, positive_fault
from ot_jax.geometry import PointCloud
from ot_jax.iteration.status import Solution, Status
from ot_jax.solvers.entropic.sinkhorn import sinkhorn
from ot_jax.solvers.soft.newton import soft_plan
from ot_jax.solvers.soft.pieces import piece_medians

# Newton's method is accurate for light targets and any epsilon, and compiles sooner than Sinkhorn's. But its
# step takes the number of targets cubed.
FEW_TARGETS = 256
TOL = 1e-3  # Sinkhorn's
ROUGHEST = 50.0  # a solve that round-off has stopped within so many times that still gives a result

Squash = Callable[[Array], Array]
_report = functools.partial(report, tol=TOL, advice=lambda: "Raise `epsilon`, or use float64.")


def soft_sort(v: ArrayLike, *, epsilon: ArrayLike, squash: Squash | None = None) -> Array:
    """The values in ascending order along the last axis, each blended with its neighbours.

    The soft operators return plain arrays. A row that is invalid or does not converge comes out as NaN.

    Args:
        v: The values, with any leading axes.
        epsilon: The softness, for values scaled to [0, 1]. Those closer than about `sqrt(epsilon)` are
            blended, and the result tends to the hard one as it falls.
        squash: An increasing map from one row of values into [0, 1]. By default it is linear, from their
            least to their greatest. One that saturates gives outliers less room.

    Examples:
        >>> [round(x, 2) for x in otx.soft_sort(jnp.array([3.0, 1.0, 2.0]), epsilon=0.01).tolist()]
        [1.0, 2.0, 3.0]
    """
    v = _values(v)
    sorted_, solution, faults = _soft(
        v, _uniform(v), as_scalar("epsilon", epsilon, v.dtype), squash, ranks=False
    )
    _report("soft_sort", solution, faults)
    return sorted_


def soft_rank(v: ArrayLike, *, epsilon: ArrayLike, squash: Squash | None = None) -> Array:
    """The rank of each value along the last axis, from 0 for the least. Ties share their mean rank.

    The arguments are those of `soft_sort`.

    Examples:
        >>> [round(x, 2) for x in otx.soft_rank(jnp.array([3.0, 1.0, 2.0]), epsilon=0.01).tolist()]
        [2.0, 0.0, 1.0]
    """
    v = _values(v)
    ranks, solution, faults = _soft(
        v, _uniform(v), as_scalar("epsilon", epsilon, v.dtype), squash, ranks=True
    )
    _report("soft_rank", solution, faults)
    return ranks


def soft_quantile(v: ArrayLike, q: ArrayLike, *, epsilon: ArrayLike, squash: Squash | None = None) -> Array:
    """The q-quantiles along the last axis, for one sort and linear work. They tend to `jnp.quantile`'s.

    `q` is a number or an array in [0, 1], whose axes come first in the result. At 0 and 1, its own
    derivative is the slope just inside. The other arguments are those of `soft_sort`.

    Examples:
        >>> round(float(otx.soft_quantile(jnp.array([9.0, 1.0, 2.0, 4.0]), 0.5, epsilon=1e-3)), 2)
        3.0
    """
    v, q = _values(v), as_array("q", q)
    v = v.astype(working_dtype(v, q))
    quantiles, solution, faults = _quantiles(
        v, q.astype(v.dtype), as_scalar("epsilon", epsilon, v.dtype), squash
    )
    _report("soft_quantile", solution, faults)
    return quantiles


def soft_top_k(
    v: ArrayLike, k: int, *, epsilon: ArrayLike, mask: bool = False, squash: Squash | None = None
) -> Array:
    """The k largest values along the last axis, largest first, by transport to k + 1 targets.

    With `mask`, it gives each value's share in being among them instead: numbers from 0 to 1, shaped like
    `v`, that add up to k. The other arguments are those of `soft_sort`.

    Examples:
        >>> v = jnp.array([3.0, 1.0, 2.0])
        >>> [round(x, 2) for x in otx.soft_top_k(v, 2, epsilon=0.01).tolist()]
        [3.0, 2.0]
        >>> [round(x, 2) for x in otx.soft_top_k(v, 2, epsilon=0.01, mask=True).tolist()]
        [1.0, 0.0, 1.0]
    """
    v, k, mask = _values(v), check_count("k", k), check_flag("mask", mask)
    n = v.shape[-1]
    if k > n:
        raise ValueError(f"`k` must be at most the length of the last axis, {n}; got {k}.")
    counts = [n - k, k] if mask else [n - k] * (k < n) + [1] * k  # all the rest share one target
    result, solution, faults = _soft(
        v, np.array(counts, v.dtype), as_scalar("epsilon", epsilon, v.dtype), squash, ranks=mask
    )
    _report("soft_top_k", solution, faults)
    return result if mask else result[..., ::-1][..., :k]


def _values(v: Any) -> Array:
    v = as_array("v", v)
    if v.ndim == 0 or v.shape[-1] == 0:
        raise ValueError(f"`v` must have a last axis that is not empty, got shape {v.shape}.")
    return v.astype(working_dtype(v))


def _uniform(v: Array) -> np.ndarray:
    return np.ones(v.shape[-1], v.dtype)


def _by_range(v: Array, epsilon: Scalar) -> tuple[Array, Scalar]:
    """The values scaled to [0, 1], and an epsilon that carries the scale's derivative.

    The plan depends on differences of x / epsilon alone. Through x, the extremes would collect the round-off
    of every other value's gradient.
    """
    low = -largest(-v)
    span = largest(v) - low
    low, unit = lax.stop_gradient((low, jnp.where(span > 0, span, 1)))
    x = (v - low - tangent_only(v).mean()) / unit  # a common shift changes nothing, not even by round-off
    return jnp.where(span > 0, x, 0.5 + 0 * v), epsilon * jnp.where(span > 0, span / unit, 1)


@functools.partial(quick_jit, static_argnames=("squash", "ranks"))
def _soft(
    v: Array,
    counts: Array,
    epsilon: Scalar,
    squash: Squash | None,
    ranks: bool,
    descending: Array | None = None,
) -> tuple[Array, Solution, Faults]:
    """For each value the mean index of its targets, with `ranks`, or else each target's mean value.

    If `descending`, which only a few targets allow, the first target takes the greatest values.
    """
    indices, faults = np.arange(len(counts), dtype=v.dtype), positive_fault("epsilon", epsilon, "Try 0.01.")

    def by_newton(x: Array, epsilon: Scalar, v: Array) -> tuple[Array, Solution]:
        invalid = any_fault(faults) | ~jnp.isfinite(x + 0 * v).all() | jnp.isnan(counts).any()
        plan, solution = soft_plan(x, counts, epsilon, invalid, descending)
        if ranks:
            return dot(plan, jnp.asarray(indices)), solution
        middle = lax.stop_gradient(jnp.median(v))  # so that a common offset adds no round-off to the means
        return middle + shares(dot(v - middle, plan), dot(jnp.ones_like(v), plan)), solution

    def by_sinkhorn(x: Array, epsilon: Scalar, v: Array) -> tuple[Array, Solution]:
        # The tolerance is a share of the mass that the light targets hold.
        tol, cloud = TOL * len(counts) / len(v), PointCloud(x + 0 * v, indices / indices[-1])
        found = sinkhorn(cloud, None, counts / len(v), epsilon=epsilon, tol=tol)
        usable = (found.status == Status.ROUND_OFF.value) & (found.error <= ROUGHEST * tol)
        status = jnp.where(usable, Status.CONVERGED.value, found.status)
        solution = Solution(status, found.steps, found.error, None)
        if ranks:
            return found.plan.barycentric_map(indices), solution
        of_values, of_targets = piece_medians(x, v, counts, epsilon)
        return of_targets + found.plan.T.barycentric_map(v - of_values), solution

    def row(v: Array) -> tuple[Array, Solution]:
        method = by_newton if len(counts) <= FEW_TARGETS else by_sinkhorn
        x, softness = _by_range(v, epsilon) if squash is None else (squash(v), epsilon)
        result, solution = method(x, softness, v)
        return nan_if(result, ~solution.converged), solution

    results, solution = jax.vmap(row)(v.reshape(math.prod(v.shape[:-1]), v.shape[-1]))
    faults = finite_fault("v", v.ravel()) | faults
    faults |= fault((solution.status == Status.INVALID_INPUT.value).any(), "`squash` gave NaN or infinity.")
    return results.reshape(*v.shape[:-1], results.shape[-1]), solution, faults


@functools.partial(quick_jit, static_argnames="squash")
def _quantiles(v: Array, q: Array, epsilon: Scalar, squash: Squash | None) -> tuple[Array, Solution, Faults]:
    """The middle one of three targets takes one value's mass, from where NumPy's interpolation starts."""
    n = v.shape[-1]

    def one(q: Scalar) -> tuple[Array, Solution, Faults]:
        # Count from the nearer end, where round-off does not swallow a light target. The derivative in q
        # depends on where that target's mass comes from, so it always keeps a little.
        upper = q > 0.5
        before = jnp.where(upper, 1 - q, q) * (n - 1)
        before += lax.stop_gradient(jnp.maximum(min(n - 1, round_off(q) ** 0.65) - before, 0))
        counts = nan_if(jnp.stack([before, jnp.ones_like(q), n - 1 - before]), (q < 0) | (q > 1))
        return _soft(v, counts, epsilon, squash, ranks=False, descending=upper)

    results, solution, faults = jax.vmap(one)(q.ravel())
    outside = fault(~((q >= 0) & (q <= 1)).all(), "`q` must be between 0 and 1.")
    return results[..., 1].reshape(q.shape + v.shape[:-1]), solution, outside | jax.tree.map(jnp.any, faults)
