"""The optimal coupling of two centred Gaussians, from factors of their covariances.

Rotate the factors of A = F F^T and B = G G^T until F^T G = diag(s). The problem then splits into d on the
line. With e = epsilon / 2 and delta = sqrt(4 s^2 + e^2), the formulas of Janati, Muzellec, Peyre and Cuturi
(2020) become

    V = |F - G|^2 + sum(2 s + e - delta + e log((delta + e) / 2e))        T = G diag(2 / (delta + e)) G^T

No product of two covariances is formed, and V has no cancellation.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, round_off
from ot_jax.core.derivatives import custom_jvp, with_derivatives
from ot_jax.core.elementary import log1p
from ot_jax.gaussian.matrices import Matrix, factor, sandwich, symmetric

GRADED_UP_TO = 512  # dimensions; past that the QR iteration is too slow


def svd(M: Matrix) -> Any:
    """The QR iteration keeps the small singular values if the rows and columns fall in size.

    It is the default neither of LAPACK (divide and conquer) nor of cuSOLVER (Jacobi). A TPU lacks it.
    """
    algorithm = lax.linalg.SvdAlgorithm.QR if len(M) <= GRADED_UP_TO else None
    graded = functools.partial(lax.linalg.svd, algorithm=algorithm)
    return lax.platform_dependent(M, cpu=graded, cuda=graded, rocm=graded, default=lax.linalg.svd)


class Aligned(NamedTuple):
    """Two factors with a diagonal product. It has no derivative."""

    F: Matrix
    G: Matrix
    s: Float[Array, " d"]  # zero where round-off hides it
    rotation: Matrix  # from the first given factor to F

    @staticmethod
    def of(first: Matrix, second: Matrix) -> "Aligned":
        U, values, Vt = svd(dot(first.T, second))
        F, G = dot(first, U), dot(second, Vt.T)
        s, lengths = (F * G).sum(0), jnp.linalg.norm(F, axis=0) * jnp.linalg.norm(G, axis=0)
        rank = jnp.minimum(*((L != 0).any(0).sum() for L in (first, second)))
        resolved = (jnp.arange(len(s)) < rank) & (s > 16 * round_off(s) * lengths) & (abs(values - s) < s / 4)
        return Aligned(F, G, jnp.where(resolved, s, 0), U)

    def swapped(self) -> "Aligned":
        return self._replace(F=self.G, G=self.F)

    def delta(self, e: Scalar) -> Array:
        return jnp.hypot(2 * self.s, e)

    def gains(self, e: Scalar) -> Array:
        return _ratio(2, self.delta(e) + e)

    def information(self, e: Scalar) -> Scalar:
        """Twice the mutual information of the plan."""
        return log1p(jnp.where(self.s > 0, self.s * self.gains(e) * (self.s / e), 0)).sum()


def _ratio(x: Any, y: Array) -> Array:
    return jnp.where(y > 0, x / y, 0)


def align(A: Matrix, B: Matrix) -> Aligned:
    return Aligned.of(*map(factor, lax.stop_gradient((A, B))))


def _filled(primals: Any, tangents: Any) -> list[Array]:
    return [jnp.zeros_like(x) if dx is None else dx for x, dx in zip(primals, tangents, strict=True)]


@custom_jvp
def linear_map(A: Matrix, B: Matrix, e: Scalar, pair: Aligned) -> Matrix:
    """The T with T A T + e T = B. If A is singular and e is 0, it solves that as nearly as it can."""
    return dot(pair.G * pair.gains(e), pair.G.T)


@linear_map.def_jvp
def _linear_map_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    # With K = T A + e/2, the equation gives K dT + dT K^T = dB - T dA T - de T. K has the eigenvalues
    # delta / 2, on the right vectors G and the left ones F, and e / 2 on what those leave out.
    (A, _, e, pair), (dA, dB, de) = primals, _filled(primals[:3], tangents[:3])
    T, eye, held = linear_map(*primals), jnp.eye(len(A), dtype=A.dtype), lax.stop_gradient(e)
    weights = _ratio(pair.s > round_off(A) ** 0.5 * held, jnp.sqrt(pair.s))
    F, G = pair.F * weights, pair.G * weights
    # Where nothing is left out, this projector would be round-off.
    rest = jnp.where((weights > 0).all(), 0, eye - dot(G, F.T))
    right, left = jnp.hstack([G, rest]), jnp.hstack([F, rest.T])
    values = jnp.concatenate([pair.delta(held), jnp.full(len(A), held)]) / 2
    inverse, K = _ratio(1, values[:, None] + values), dot(T, A) + e / 2 * eye

    def solve(right: Array, left: Array, _: Any, R: Matrix) -> Matrix:
        return dot(dot(right, inverse * dot(dot(left.T, R), left)), right.T)

    # With no e, T A T misses the part of B that A has no rank for. It turns so as to stay in A's kernel.
    missed, dual = pair.G * ((pair.s == 0) & (held == 0)), G * weights
    turn = dot(dot(dot(dual, dual.T), symmetric(dA)), dot(missed, missed.T))
    return T, lax.custom_linear_solve(
        lambda X: dot(K, X) + dot(X, K.T),
        symmetric(dB - sandwich(T, dA) + 2 * turn) - de * T,
        functools.partial(solve, right, left),
        functools.partial(solve, left, right),
    )


@custom_jvp
def centred_cost(A: Matrix, B: Matrix, e: Scalar, pair: Aligned) -> Scalar:
    """V. Where a covariance is singular and e is 0, its derivative holds for changes that keep the rank."""
    blur = e * _ratio(4 * pair.s, 2 * pair.s + e + pair.delta(e)).sum()
    return ((pair.F - pair.G) ** 2).sum() + blur + jnp.where(e > 0, e * pair.information(e), 0)


@centred_cost.def_jvp
def _centred_cost_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The envelope theorem: the slope in a covariance is the matrix of that side's potential.
    (A, B, e, pair), (dA, dB, de, _) = primals, tangents
    slope, eye = jnp.zeros_like(e), jnp.eye(len(A), dtype=A.dtype)
    if dA is not None:
        slope += ((eye - linear_map(A, B, e, pair)) * dA).sum()
    if dB is not None:
        slope += ((eye - linear_map(B, A, e, pair.swapped())) * dB).sum()
    if de is not None:
        slope += de * with_derivatives(pair.information(lax.stop_gradient(e)), primals, fn=_information)
    return centred_cost(*primals), slope


def _information(arguments: tuple[Matrix, Matrix, Scalar, Aligned]) -> Scalar:
    A, _, e, _ = arguments
    return jnp.linalg.slogdet(jnp.eye(len(A), dtype=A.dtype) + dot(A, linear_map(*arguments)) / e)[1]
