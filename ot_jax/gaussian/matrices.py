"""Covariance matrices: their checks and their square roots."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ot_jax._arrays import as_array, dot, round_off
from ot_jax._derivatives import custom_jvp
from ot_jax._faults import Faults, fault

Matrix = Float[Array, "d d"]


def as_gaussian(
    names: tuple[str, str], mean: Any, covariance: Any, stacked: bool = False
) -> tuple[Array, Array]:
    """A mean `(d,)`, with a covariance given as a matrix, a diagonal or one variance."""
    m, S, lead = as_array(names[0], mean), as_array(names[1], covariance), int(stacked)
    m = m[..., None] if m.ndim == lead else m
    d = m.shape[-1] if m.ndim == lead + 1 else 0
    if not m.size or not d or S.shape not in [m.shape[:lead] + shape for shape in ((), (d,), (d, d))]:
        each = " for each measure" if stacked else ""
        raise ValueError(
            f"`{names[0]}` must be a vector{each}, and `{names[1]}` a matching matrix, diagonal or variance; "
            f"got shapes {m.shape} and {S.shape}. Use jax.vmap for a batch."
        )
    return m, S if S.ndim == lead + 2 else S.reshape(*m.shape[:lead], 1, -1) * jnp.eye(d, dtype=S.dtype)


def covariance_fault(name: str, S: Array) -> Faults:
    S = lax.stop_gradient(S)
    slack = 16 * S.shape[-1] * round_off(S) * jnp.abs(S).max((-2, -1))
    valid = (jnp.abs(S - S.mT).max((-2, -1)) <= slack) & (jnp.linalg.eigvalsh(S).min(-1) >= -slack)
    return fault(
        ~(valid & jnp.isfinite(slack)).all(),
        f"`{name}` must be finite, symmetric and positive semi-definite.",
    )


def sandwich(outer: Array, inner: Array) -> Array:
    return dot(dot(outer, inner), outer)


@custom_jvp
def root(S: Matrix) -> Matrix:
    """The symmetric square root. Its derivative holds at repeated eigenvalues too, where eigh's does not."""
    values, vectors = jnp.linalg.eigh(S)
    return dot(vectors * jnp.sqrt(jnp.maximum(values, 0)), vectors.T)


@root.def_jvp
def _root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # R R = S gives R dR + dR R = dS, which is diagonal in R's eigenvectors.
    R = root(primals[0])
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(R))
    sums = values[:, None] + values
    inverse = jnp.where(sums > 8 * round_off(R) * values[-1], 1 / sums, 0)

    def solve(_: Any, B: Matrix) -> Matrix:
        return dot(dot(vectors, inverse * dot(dot(vectors.T, B), vectors)), vectors.T)

    change = (tangents[0] + tangents[0].T) / 2
    return R, lax.custom_linear_solve(lambda X: dot(R, X) + dot(X, R), change, solve, symmetric=True)
