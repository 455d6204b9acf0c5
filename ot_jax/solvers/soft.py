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
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import as_array, as_scalar, check_count, check_flag, working_dtype
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, fault, finite_fault, poisoned, positive_fault
from ot_jax.geometry import PointCloud
from ot_jax.iteration.status import Solution, Status, report
from ot_jax.solvers.entropic.sinkhorn import sinkhorn

TOL = 1e-3
ROUGHEST = 0.05  # the marginal error up to which a solve that round-off has stopped still gives a result

Squash = Callable[[Array], Array]


def soft_sort(v: ArrayLike, *, epsilon: ArrayLike, squash: Squash | None = None) -> Array:
    """The values in ascending order along the last axis, each blended with its neighbours.

    The soft operators return plain arrays. A row that is invalid or does not converge comes out as NaN.

    Args:
        v: The values, with any leading axes.
        epsilon: The softness, for values scaled to [0, 1]. Those closer than about `sqrt(epsilon)` are
            blended, and the result tends to the hard one as it falls. float32 reaches about 1e-6.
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
    report("soft_sort", solution, faults, jnp.asarray(TOL))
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
    report("soft_rank", solution, faults, jnp.asarray(TOL))
    return ranks


def soft_quantile(v: ArrayLike, q: ArrayLike, *, epsilon: ArrayLike, squash: Squash | None = None) -> Array:
    """The q-quantiles along the last axis, in time linear in its length. They tend to `jnp.quantile`'s.

    `q` is a number or an array in [0, 1], whose axes come first in the result. It is differentiable too.
    The other arguments are those of `soft_sort`.

    Examples:
        >>> round(float(otx.soft_quantile(jnp.array([9.0, 1.0, 2.0, 4.0]), 0.5, epsilon=1e-3)), 2)
        3.0
    """
    v, q = _values(v), as_array("q", q)
    v = v.astype(working_dtype(v, q))
    quantiles, solution, faults = _quantiles(
        v, q.astype(v.dtype), as_scalar("epsilon", epsilon, v.dtype), squash
    )
    report("soft_quantile", solution, faults, jnp.asarray(TOL))
    return quantiles


def soft_top_k(
    v: ArrayLike, k: int, *, epsilon: ArrayLike, mask: bool = False, squash: Squash | None = None
) -> Array:
    """The k largest values along the last axis, largest first, in time k times its length.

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
    weights = np.array(counts, v.dtype) / n
    result, solution, faults = _soft(v, weights, as_scalar("epsilon", epsilon, v.dtype), squash, ranks=mask)
    report("soft_top_k", solution, faults, jnp.asarray(TOL))
    return result if mask else result[..., ::-1][..., :k]


def _values(v: Any) -> Array:
    v = as_array("v", v)
    if v.ndim == 0 or v.shape[-1] == 0:
        raise ValueError(f"`v` must have a last axis that is not empty, got shape {v.shape}.")
    return v.astype(working_dtype(v))


def _uniform(v: Array) -> np.ndarray:
    return np.full(v.shape[-1], 1 / v.shape[-1], v.dtype)


def _by_range(v: Array) -> Array:
    low, span = v.min(), v.max() - v.min()
    return jnp.where(span > 0, (v - low) / jnp.where(span > 0, span, 1), 0.5 + 0 * v)


@functools.partial(quick_jit, static_argnames=("squash", "ranks"))
def _soft(
    v: Array, weights: Array, epsilon: Scalar, squash: Squash | None, ranks: bool
) -> tuple[Array, Solution, Faults]:
    """For each value the mean index of its targets, with `ranks`, or else each target's mean value."""
    targets, indices = np.linspace(0, 1, len(weights), dtype=v.dtype), np.arange(len(weights), dtype=v.dtype)

    def row(v: Array) -> tuple[Array, Solution]:
        solution = sinkhorn(
            PointCloud((squash or _by_range)(v), targets), None, weights, epsilon=epsilon, tol=TOL
        )
        result = solution.plan.barycentric_map(indices) if ranks else solution.plan.T.barycentric_map(v)
        usable = (solution.status == Status.ROUND_OFF.value) & (solution.error <= ROUGHEST)
        status = jnp.where(usable, Status.CONVERGED.value, solution.status)
        return poisoned(result, status != Status.CONVERGED.value), Solution(
            status, solution.steps, solution.error, None
        )

    results, solution = jax.vmap(row)(v.reshape(math.prod(v.shape[:-1]), v.shape[-1]))
    faults = finite_fault("v", v.ravel()) | positive_fault("epsilon", epsilon, "Try 0.01.")
    faults |= fault((solution.status == Status.INVALID_INPUT.value).any(), "`squash` gave NaN or infinity.")
    return results.reshape(*v.shape[:-1], results.shape[-1]), solution, faults


@functools.partial(quick_jit, static_argnames="squash")
def _quantiles(v: Array, q: Array, epsilon: Scalar, squash: Squash | None) -> tuple[Array, Solution, Faults]:
    """The middle one of three targets takes one value's mass, from where NumPy's interpolation starts."""
    n = v.shape[-1]

    def one(q: Scalar) -> tuple[Array, Solution, Faults]:
        weights = jnp.stack([q * (n - 1), jnp.ones_like(q), (1 - q) * (n - 1)]) / n
        return _soft(v, poisoned(weights, (q < 0) | (q > 1)), epsilon, squash, ranks=False)

    results, solution, faults = jax.vmap(one)(q.ravel())
    outside = fault(~((q >= 0) & (q <= 1)).all(), "`q` must be between 0 and 1.")
    return results[..., 1].reshape(q.shape + v.shape[:-1]), solution, outside | jax.tree.map(jnp.any, faults)
