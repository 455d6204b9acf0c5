"""Barycenters of Gaussians with full covariances: Appendix F of Vaskevicius and Chizat (2023), for our cost.

The centred potentials stay quadratic: g_k = y^T A_k y and f_k = x^T (I - T_k) x. With e = epsilon / 2,

    T_k = (I - A_k + e Sigma_k^-1)^-1        P = sum_k w_k (I - T_k)        S = (tau / 2) P^-1
    A_k = (1 - damping) A_k + damping (I - (T_k + (epsilon / tau) P)^-1)
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ot_jax._arrays import (
    as_scalar,
    as_weights,
    check_key,
    dot,
    is_zero,
    select,
    tiny,
    working_dtype,
)
from ot_jax._faults import (
    Faults,
    any_fault,
    damping_fault,
    finite_fault,
    non_negative_fault,
    poisoned,
    positive_fault,
    scalar_faults,
    weight_faults,
)
from ot_jax.gaussian.matrices import Matrix, as_gaussian, covariance_fault, root, sandwich
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.implicit import Implicit, implicit
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.iteration.status import Solution, ending, report


class GaussianBarycenterSolution(Solution):
    """The result of `gaussian.barycenter`.

    Attributes:
        mean: The barycenter's mean.
        covariance: Its covariance.
    """

    mean: Float[Array, " d"]
    covariance: Matrix

    _shown: ClassVar[tuple[str, ...]] = ("mean", "covariance")


class _Recursion(Equation):
    covariances: Float[Array, "K d d"]
    weights: Float[Array, " K"]

    @abc.abstractmethod
    def start(self) -> Vector:
        """The first unknowns."""

    @abc.abstractmethod
    def covariance(self, z: Vector) -> Matrix:
        """The barycenter's."""

    def mix(self, matrices: Array) -> Matrix:
        return jnp.tensordot(self.weights, matrices, 1, precision="highest")

    def active(self) -> Array:
        return jnp.ones(self.start().shape, bool)

    def workspace(self) -> int:
        return 8 * self.covariances.size


class _Damped(_Recursion):
    epsilon: Scalar
    tau: Scalar
    damping: Scalar

    def start(self) -> Vector:
        return jnp.zeros_like(self.covariances).ravel()

    def _maps(self, z: Vector) -> tuple[Array, Matrix, Matrix]:
        Sigma, eye = self.covariances, jnp.eye(self.covariances.shape[1], dtype=z.dtype)
        T = jnp.linalg.solve(dot(Sigma, eye - z.reshape(Sigma.shape)) + self.epsilon / 2 * eye, Sigma)
        T = (T + T.mT) / 2
        return T, eye - self.mix(T), eye

    def covariance(self, z: Vector) -> Matrix:
        return self.tau / 2 * jnp.linalg.inv(self._maps(z)[1])

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        (T, P, eye), S = self._maps(z), self.covariance(z)
        target = eye - jnp.linalg.inv(T + self.epsilon / self.tau * P)
        gaps = self.epsilon / 2 * T + sandwich(T, S) - self.covariances  # in the plans' second marginals
        error = (
            jnp.linalg.norm(gaps, axis=(1, 2)) / (jnp.linalg.norm(self.covariances, axis=(1, 2)) + tiny(z))
        ).max()
        exists = jnp.isfinite(jnp.linalg.cholesky(P)).all()
        return z + self.damping * (target.ravel() - z), jnp.where(exists, error, jnp.inf)


class _Bures(_Recursion):
    """epsilon = 0: push S forward by the mean of its optimal maps (Alvarez-Esteban et al., 2016)."""

    def start(self) -> Vector:
        return self.mix(self.covariances).ravel()

    def covariance(self, z: Vector) -> Matrix:
        S = z.reshape(self.covariances.shape[1:])
        return (S + S.T) / 2

    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        S = self.covariance(z)
        R = root(S)
        mean = self.mix(jax.vmap(root)(sandwich(R, self.covariances)))
        error = jnp.linalg.norm(mean - S) / (jnp.linalg.norm(S) + tiny(z))
        return sandwich(jnp.linalg.pinv(R), dot(mean, mean)).ravel(), error


class _State(NamedTuple):
    next: Vector
    kept: Vector  # the latest iterate that is a Gaussian
    kept_error: Scalar
    error: Scalar


class _Steps(Solver[_State]):
    equation: _Recursion
    tol: Scalar
    skip: Array
    noise: Scalar
    key: PRNGKeyArray | None

    def signal(self, state: _State) -> Signal:
        return Signal(state.error, self.skip | ((state.error <= self.tol) & (self.tol > 0)))

    def step(self, state: _State, workspace: None, count: Array) -> _State:
        z, error = self.equation.update(state.next)
        if self.key is not None:
            U = jax.random.normal(
                jax.random.fold_in(self.key, count), self.equation.covariances.shape, z.dtype
            )
            z -= self.noise * (dot(U.mT, U) / (U**2).sum((1, 2), keepdims=True)).ravel()
        exploded = _State(state.next, state.kept, state.kept_error, jnp.full_like(error, jnp.inf))
        return select(error < jnp.inf, _State(z, state.next, error, error), exploded)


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
        damping: The share of each step to take, by default `min(1, tau / epsilon)`. If the steps
            explode, the result is the last Gaussian iterate, and the history is infinite from there on.
        noise: To imitate an inexact oracle, each step takes from each potential's matrix a random positive
            definite one of this trace.
        key: A JAX key, for the noise.
        tol: The bound on the relative error of the covariances of the plans' marginals.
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
    given["epsilon"] = None if is_zero(epsilon) else epsilon
    scalars = {name: as_scalar(name, x, dtype) for name, x in given.items() if x is not None}
    loop = Loop.checked("gaussian.barycenter", max_steps, history, progress)
    solution, faults = _solve(
        *(x.astype(dtype) for x in (m, Sigma, w)), scalars, None if key is None else check_key(key), loop
    )
    report("gaussian.barycenter", solution, faults, scalars["tol"])
    return solution


@jax.jit
def _solve(
    m: Array, Sigma: Array, w: Array, scalars: dict[str, Scalar], key: PRNGKeyArray | None, loop: Loop
) -> tuple[GaussianBarycenterSolution, Faults]:
    faults = finite_fault("means", m) | covariance_fault("covariances", Sigma) | weight_faults("weights", w)
    faults |= non_negative_fault("noise", scalars["noise"]) | non_negative_fault("tol", scalars["tol"])
    w, tol = w / w.sum(), scalars["tol"]
    equation: _Recursion = _Bures(Sigma, w)
    if (epsilon := scalars.get("epsilon")) is not None:
        tau = scalars.get("tau", epsilon / 2)
        damping = lax.stop_gradient(scalars.get("damping", jnp.minimum(1, tau / epsilon)))
        faults |= scalar_faults(epsilon, tol) | positive_fault("tau", tau)
        faults |= damping_fault(damping)
        equation = _Damped(Sigma, w, epsilon, tau, damping)
    invalid, (held, tol, noise) = any_fault(faults), lax.stop_gradient((equation, tol, scalars["noise"]))
    far = jnp.full_like(tol, jnp.inf)
    run = loop.run(_Steps(held, tol, invalid, noise, key), _State(held.start(), held.start(), far, far))
    mean, S = poisoned(
        (dot(w, m), equation.covariance(implicit(equation, run.state.kept, options=Implicit()))), invalid
    )
    return GaussianBarycenterSolution(
        **vars(ending(run, loop, run.state.kept_error, tol, invalid)), mean=mean, covariance=S
    ), faults
