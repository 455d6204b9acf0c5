"""Costs and maps between two Gaussians, and the variance laws of the barycenters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import as_array, as_scalar, dot, round_off, working_dtype
from ot_jax.core.conversion import to_numpy
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import (
    Faults,
    any_fault,
    finite_fault,
    nan_if,
    non_negative_fault,
    raise_faults,
    weight_faults,
)
from ot_jax.gaussian.coupling import Aligned, align, centred_cost, linear_map
from ot_jax.gaussian.matrices import Matrix, as_gaussian, covariance_fault, factor
from ot_jax.iteration.roots import find_root, moving_root
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.doubly_entropic import IBP, DoublyEntropic


def _evaluate(
    formula: Any, mean_a: Any, covariance_a: Any, mean_b: Any, covariance_b: Any, epsilon: Any
) -> Any:
    arrays = (
        *as_gaussian(("mean_a", "covariance_a"), mean_a, covariance_a),
        *as_gaussian(("mean_b", "covariance_b"), mean_b, covariance_b),
    )
    if arrays[0].shape != arrays[2].shape:
        raise ValueError(
            f"`mean_a` and `mean_b` must have one dimension, got {arrays[0].shape} and {arrays[2].shape}."
        )
    dtype = working_dtype(arrays)
    if formula is not _map and not any(isinstance(x, jax.Array) for x in jax.tree.leaves((mean_a, mean_b))):
        # Only their difference counts, and the rounding of distant means would lose it.
        apart = np.ravel(to_numpy(mean_a)).astype(float) - np.ravel(to_numpy(mean_b))
        arrays = jnp.asarray(apart, dtype), arrays[1], jnp.zeros_like(arrays[2]), arrays[3]
    result, faults = _checked(
        formula, *(x.astype(dtype) for x in arrays), as_scalar("epsilon", epsilon, dtype)
    )
    raise_faults(faults)
    return result


@functools.partial(quick_jit, static_argnums=0)
def _checked(formula: Any, m: Array, A: Matrix, n: Array, B: Matrix, epsilon: Scalar) -> tuple[Any, Faults]:
    faults = finite_fault("mean_a", m) | finite_fault("mean_b", n) | non_negative_fault("epsilon", epsilon)
    faults |= covariance_fault("covariance_a", A) | covariance_fault("covariance_b", B)
    return nan_if(formula(m, A, n, B, epsilon / 2), any_fault(faults)), faults


def _cost(m: Array, A: Matrix, n: Array, B: Matrix, e: Scalar) -> Scalar:
    return ((m - n) ** 2).sum() + centred_cost(A, B, e, align(A, B))


def _divergence(m: Array, A: Matrix, n: Array, B: Matrix, e: Scalar) -> Scalar:
    sides = [(S, factor(lax.stop_gradient(S))) for S in (A, B)]
    cross, first, second = (
        centred_cost(S, R, e, Aligned.of(F, G)) for (S, F), (R, G) in (sides, sides[:1] * 2, sides[1:] * 2)
    )
    return ((m - n) ** 2).sum() + (cross - (first + second) / 2)


def _map(m: Array, A: Matrix, n: Array, B: Matrix, e: Scalar) -> tuple[Matrix, Array]:
    T = linear_map(A, B, e, align(A, B))
    return T, n - dot(T, m)


def cost(
    mean_a: ArrayLike,
    covariance_a: ArrayLike,
    mean_b: ArrayLike,
    covariance_b: ArrayLike,
    *,
    epsilon: ArrayLike = 0.0,
) -> Scalar:
    """V between two Gaussians. At epsilon = 0 it is the squared Bures-Wasserstein distance.

    A covariance is a matrix, its diagonal, or one variance.

    Examples:
        >>> float(otx.gaussian.cost([0.0, 0.0], 1.0, [3.0, 0.0], [4.0, 1.0]))
        10.0
    """
    return _evaluate(_cost, mean_a, covariance_a, mean_b, covariance_b, epsilon)


def divergence(
    mean_a: ArrayLike,
    covariance_a: ArrayLike,
    mean_b: ArrayLike,
    covariance_b: ArrayLike,
    *,
    epsilon: ArrayLike,
) -> Scalar:
    """The Sinkhorn divergence between two Gaussians. The arguments are those of `cost`."""
    return _evaluate(_divergence, mean_a, covariance_a, mean_b, covariance_b, epsilon)


def transport_map(
    mean_a: ArrayLike,
    covariance_a: ArrayLike,
    mean_b: ArrayLike,
    covariance_b: ArrayLike,
    *,
    epsilon: ArrayLike = 0.0,
) -> tuple[Matrix, Array]:
    """A symmetric matrix and an offset: the plan sends x to `x @ matrix + offset`, on average.

    At epsilon = 0 this is the optimal map. The arguments are those of `cost`.
    """
    return _evaluate(_map, mean_a, covariance_a, mean_b, covariance_b, epsilon)


def barycenter_variance(
    variances: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    method: Debiased | IBP | DoublyEntropic = Debiased(),  # noqa: B008
) -> Scalar:
    """The variance S of the barycenter of Gaussians on the line, or of isotropic ones, by each `method`.

    With e = epsilon / 2, `sum_k w_k sqrt(e^2 + 4 v_k S)` equals `sqrt(e^2 + 4 S^2) - smoothing * epsilon`
    for the debiased barycenter, and `2 S + e - tau` for the doubly entropic one.

    Examples:
        >>> round(float(otx.gaussian.barycenter_variance([1.0, 1.0], epsilon=0.5, method=otx.IBP())), 3)
        1.25
    """
    v = as_array("variances", variances)
    w = jnp.ones(v.shape, v.dtype) if weights is None else as_array("weights", weights)
    if v.ndim != 1 or w.shape != v.shape:
        raise ValueError(
            f"`variances` and `weights` must be vectors of one length, got {v.shape} and {w.shape}."
        )
    dtype = working_dtype(v, w)
    scale = as_scalar("epsilon", epsilon, dtype)
    if isinstance(method, Debiased):
        tau = method.smoothing * scale
    elif isinstance(method, IBP):
        tau = scale
    elif isinstance(method, DoublyEntropic) and method.reference is None:
        tau = scale / 2 if method.tau is None else method.tau.astype(dtype)
    else:
        raise TypeError(
            "`method` must be otx.Debiased(), otx.IBP(), or otx.DoublyEntropic() with no reference."
        )
    result, faults = _variance(isinstance(method, Debiased), v.astype(dtype), w.astype(dtype), scale, tau)
    raise_faults(faults)
    return result


@functools.partial(quick_jit, static_argnums=0)
def _variance(debiased: bool, v: Array, w: Array, epsilon: Scalar, tau: Scalar) -> tuple[Scalar, Faults]:
    def excess(S: Scalar, parameters: tuple[Array, ...]) -> Scalar:
        v, w, e, tau = parameters

        def lifted(x: Array) -> Array:  # sqrt(e^2 + x) - e, without cancellation
            return jnp.where(x > 0, x / (jnp.sqrt(jnp.where(x > 0, e**2 + x, 1)) + e), 0)

        return (lifted(4 * S**2) if debiased else 2 * S) - tau - dot(w, lifted(4 * v * S))

    faults = non_negative_fault("variances", v) | weight_faults("weights", w)
    faults |= non_negative_fault("epsilon", epsilon) | non_negative_fault("tau", tau)
    # The function is convex, so Newton's method descends to its largest root.
    parameters, high = (v, w / w.sum(), epsilon / 2, tau), 2 * (v.max() + tau + epsilon)
    S = find_root(excess, parameters, high, 0 * high, high, atol=0.0, rtol=round_off(v))
    return nan_if(moving_root(excess, parameters, S), any_fault(faults)), faults
