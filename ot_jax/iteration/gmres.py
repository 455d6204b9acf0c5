"""Restarted GMRES, which reports whether it succeeded."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Scalar

from ot_jax._arrays import dot, entry, round_off, tiny, with_entry
from ot_jax.iteration.equation import Vector

BASIS_NUMBERS = 2**24  # the budget for the Krylov basis
LONG_VECTOR = 2**13


class _Arnoldi(NamedTuple):
    basis: Float[Array, "depth+1 size"]
    triangle: Float[Array, "depth depth"]  # the rotated Hessenberg matrix, transposed
    rotation: Float[Array, "depth+1 depth+1"]  # the product of the Givens rotations so far
    size: Array


class _Restart(NamedTuple):
    x: Vector
    residual: Vector
    previous: Scalar  # the residual's norm one cycle earlier
    steps: Array


def basis_depth(size: int) -> int:
    return min(size, max(16, min(128, BASIS_NUMBERS // size)))


def gmres(
    matvec: Callable[[Vector], Vector], b: Vector, tol: Scalar, max_steps: int
) -> tuple[Vector, Bool[Array, ""]]:
    """Solve A x = b, for an A of norm about 1, to the relative residual `tol`."""
    scale = jnp.maximum(jnp.abs(b).max(), tiny(b))
    b = b / scale
    size, depth = jnp.linalg.norm(b), basis_depth(b.size)

    def cycle(state: _Restart) -> _Restart:
        norm = jnp.linalg.norm(state.residual)

        def unfinished(krylov: _Arnoldi) -> Array:
            left = jnp.abs(entry(krylov.rotation, krylov.size)[0])
            budget = jnp.minimum(depth, max_steps - state.steps)
            return (krylov.size < budget) & (left * norm > tol * size / 2) & (left > round_off(b))

        basis = jnp.pad((state.residual / norm)[None], ((0, depth), (0, 0)))
        start = _Arnoldi(
            basis, jnp.eye(depth, dtype=b.dtype), jnp.eye(depth + 1, dtype=b.dtype), jnp.int32(0)
        )
        krylov = lax.while_loop(unfinished, lambda krylov: _extend(matvec, krylov), start)
        target = jnp.where(jnp.arange(depth) < krylov.size, norm * krylov.rotation[:-1, 0], 0)
        x = state.x + dot(solve_triangular(krylov.triangle.T, target), krylov.basis[:-1])
        residual = b - matvec(x)
        better = jnp.linalg.norm(residual) < norm
        x, residual = jnp.where(better, x, state.x), jnp.where(better, residual, state.residual)
        return _Restart(x, residual, norm, state.steps + krylov.size)

    def improving(state: _Restart) -> Array:
        norm = jnp.linalg.norm(state.residual)
        return (norm > tol * size) & (norm < 0.99 * state.previous) & (state.steps < max_steps)

    state = lax.while_loop(improving, cycle, _Restart(jnp.zeros_like(b), b, size + jnp.inf, jnp.int32(0)))
    # No x has a residual below the round-off of A x. That excuses one of up to 1%.
    floor = jnp.minimum(32 * round_off(b) * jnp.linalg.norm(state.x), 0.01 * size)
    return scale * state.x, jnp.linalg.norm(state.residual) <= tol * size + floor


def _extend(matvec: Callable[[Vector], Vector], krylov: _Arnoldi) -> _Arnoldi:
    basis, triangle, rotation, k = krylov
    v, column = _orthogonalise(matvec(entry(basis, k)), basis, k)
    below = jnp.linalg.norm(v)
    column = dot(rotation, column)
    diagonal, upper, lower = entry(column, k), entry(rotation, k), entry(rotation, k + 1)
    pivot = jnp.sqrt(diagonal**2 + below**2 + tiny(v))
    cosine, sine = diagonal / pivot, below / pivot
    return _Arnoldi(
        with_entry(basis, k + 1, v / jnp.maximum(below, tiny(v))),
        with_entry(triangle, k, with_entry(column, k, pivot)[:-1]),
        with_entry(
            with_entry(rotation, k, cosine * upper + sine * lower), k + 1, cosine * lower - sine * upper
        ),
        k + 1,
    )


def _orthogonalise(v: Vector, basis: Array, last: Array) -> tuple[Vector, Array]:
    """Remove v's components along the rows up to `last`, and return them too."""
    column = jnp.zeros(len(basis), v.dtype)
    if v.size > LONG_VECTOR:  # modified Gram-Schmidt, which reads only the rows in use

        def remove(k: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            row = entry(basis, k)
            overlap = (row * carry[0]).sum()
            return carry[0] - overlap * row, with_entry(carry[1], k, overlap)

        return lax.fori_loop(jnp.int32(0), last + 1, remove, (v, column))
    for _ in range(2):  # classical Gram-Schmidt, twice to stay orthogonal
        overlap = dot(basis, v)
        v, column = v - dot(overlap, basis), column + overlap
    return v, column
