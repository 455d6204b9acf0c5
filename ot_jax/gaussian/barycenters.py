"""Barycenters of Gaussians with full covariances."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ot_jax.boundary import report
from ot_jax.core.arrays import as_scalar, as_weights, check_key, dot, is_zero, working_dtype
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import (
    Faults,
    any_fault,
    damping_fault,
    finite_fault,
    nan_if,
    non_negative_fault,
    positive_fault,
    scalar_faults,
    weight_faults,
)
from ot_jax.gaussian.matrices import Matrix, as_gaussian, covariance_fault, factor, symmetric
from ot_jax.gaussian.procrustes import Procrustes, Stationarity
from ot_jax.gaussian.recursion import Recursion
from ot_jax.iteration.implicit import implicit
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, ending


class GaussianBarycenterSolution(Solution):
    """The result of `gaussian.barycenter`.

    Attributes:
        mean: The barycenter's mean.
        covariance: Its covariance.
    """

    mean: Float[Array, " d"]
    covariance: Matrix

    _shown: ClassVar[tuple[str, ...]] = ("mean", "covariance")


def barycenter(
    means: ArrayLike,
    covariances: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike = 0.0,
    tau: ArrayLike | None = None,
    damping: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    key: PRNGKeyArray | None = None,
    tol: ArrayLike = 1e-4,
    max_steps: int = 20_000,
    history: bool = False,
    progress: bool = False,
) -> GaussianBarycenterSolution:
    """The barycenter of K Gaussians: the doubly entropic one, or at the number epsilon = 0 the exact one.

    Args:
        means: `(K, d)`.
        covariances: `(K, d, d)`, or K diagonals, or K variances.
        weights: `(K,)`, normalised. Equal by default.
        epsilon: The regularisation of the plans.
        tau: That of the barycenter. None means `epsilon / 2`.
        damping: With this or `noise`, the steps are those of Vaskevicius and Chizat (2023), which are slow
            for variances far above epsilon. It is the share of each to take, by default
            `min(1, tau / epsilon)`. If they explode, the result is the last Gaussian iterate, and the history
            is infinite from there on.
        noise: To imitate an inexact oracle, each step takes from each potential's matrix a random positive
            definite one of this trace.
        key: A JAX key, for the noise.
        tol: The bound on the covariance's estimated relative error, with each variable at its own scale.
            With `damping` or `noise`, it bounds that of the covariances of the plans' marginals.
        max_steps: The most steps to take.
        history: Whether to record the error at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> round(float(otx.gaussian.barycenter([0.0, 2.0], [1.0, 9.0]).covariance[0, 0]), 3)
        4.0
    """
    m, Sigma = as_gaussian(("means", "covariances"), means, covariances, stacked=True)
    w = jnp.ones(len(m), m.dtype) if (chosen := as_weights(weights, len(m))) is None else chosen
    if key is None and not is_zero(noise):
        raise ValueError("`noise` needs a `key`.")
    if is_zero(epsilon) and not (tau is None and damping is None and is_zero(noise)):
        raise ValueError("`tau`, `damping` and `noise` need epsilon > 0.")
    dtype, given = working_dtype(m, Sigma, w), {"tau": tau, "damping": damping, "noise": noise, "tol": tol}
    given |= {name: None if is_zero(x) else x for name, x in (("epsilon", epsilon), ("noise", noise))}
    scalars = {name: as_scalar(name, x, dtype) for name, x in given.items() if x is not None}
    loop = Loop.checked("gaussian.barycenter", max_steps, history, progress)
    solution, faults = _solve(
        *(x.astype(dtype) for x in (m, Sigma, w)), scalars, None if key is None else check_key(key), loop
    )
    report("gaussian.barycenter", solution, faults, scalars["tol"])
    return solution


@quick_jit
def _solve(
    m: Array, Sigma: Array, w: Array, scalars: dict[str, Scalar], key: PRNGKeyArray | None, loop: Loop
) -> tuple[GaussianBarycenterSolution, Faults]:
    faults = finite_fault("means", m) | covariance_fault("covariances", Sigma) | weight_faults("weights", w)
    w, tol, zero = w / w.sum(), scalars["tol"], jnp.zeros((), w.dtype)
    epsilon, noise = scalars.get("epsilon", zero), scalars.get("noise", zero)
    tau = scalars.get("tau", epsilon / 2)
    faults |= non_negative_fault("noise", noise) | non_negative_fault("tol", tol)
    if "epsilon" in scalars:
        faults |= scalar_faults(epsilon, tol) | positive_fault("tau", tau)
    equation = Stationarity(Sigma, w, epsilon / 2, tau)
    solver: Procrustes | Recursion
    if "damping" in scalars or "noise" in scalars:
        damping = scalars.get("damping", jnp.minimum(1, tau / epsilon))
        faults |= damping_fault(damping)
        solver = Recursion(equation, tol, any_fault(faults), damping, noise, key)
    else:
        factors = jax.vmap(factor)(lax.stop_gradient(Sigma))
        solver = Procrustes(equation, factors, tol, any_fault(faults), "epsilon" in scalars)
    solver, scales = lax.stop_gradient(solver), equation.scales()
    run = loop.run(solver, solver.init())  # type: ignore[misc]
    z = implicit(equation, (run.state.covariance / scales).ravel(), options=Implicit())
    mean, S = nan_if((dot(w, m), symmetric(z.reshape(scales.shape)) * scales), solver.skip)
    ended = ending(run, loop, run.state.error, tol, solver.skip)
    return GaussianBarycenterSolution(**vars(ended), mean=mean, covariance=S), faults
