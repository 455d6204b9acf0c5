"""Restarted GMRES, which reports its true residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, entry, round_off, tiny, with_entry
from ot_jax.core.devices import on_cpu, on_gpu
from ot_jax.iteration.equation import Vector

BASIS_NUMBERS = 2**24  # the budget for the Krylov basis


class _Arnoldi(NamedTuple):
    basis: Float[Array, "depth+1 size"]
    triangle: Float[Array, "depth depth"]  # the rotated Hessenberg matrix, transposed
    rotation: Float[Array, "depth+1 depth+1"]  # the product of the Givens rotations so far
    residual: Vector  # which starts the basis, with its inactive entries
    norm: Scalar  # of its active ones
    size: Array  # -1 until that residual is known


class _Restart(NamedTuple):
    b: Vector
    size: Scalar  # of b, and NaN before the first cycle
    x: Vector  # the best so far
    residual: Vector
    norm: Scalar
    trial: Vector
    improving: Array
    steps: Array


def basis_depth(size: int) -> int:
    return min(size, max(16, min(128, BASIS_NUMBERS // size)))


def gmres(
    matvec: Callable[[Vector], Vector],
    b: Vector,
    tol: Scalar,
    max_steps: int,
    *,
    active: Array | bool = True,
    transposed: bool = False,
    regular: bool = False,
    norm: float = 1.0,
) -> tuple[Vector, Scalar]:
    """Solve A x = b, for an A of about this `norm`, to the relative residual `tol`.

    At the entries that are not `active`, A has the identity's columns, or if `transposed` its rows. They
    follow by substitution, and stay out of the Krylov space, where their size could hide the rest's error.

    Returns x, and the relative residual that round-off does not explain. A cycle's first product measures
    the result of the last, and makes the substitutions. So `matvec`, a large program, is compiled only once.
    """
    source = jnp.where(active, b, 0)
    scale, depth = jnp.maximum(jnp.abs(b if transposed else source).max(), tiny(b)), basis_depth(b.size)

    def floor(x: Vector) -> Scalar:
        """No x has a residual below the round-off of A x."""
        return 32 * norm * round_off(b) * jnp.linalg.norm(x)

    def cycle(state: _Restart) -> _Restart:
        opening = jnp.isnan(state.size)

        def aim(norm: Scalar) -> Scalar:
            return tol * jnp.where(opening, norm, state.size)

        def improving(norm: Scalar) -> Array:
            return (norm > aim(norm)) & (norm < 0.99 * state.norm) & (state.steps < max_steps)

        def unfinished(krylov: _Arnoldi) -> Array:
            left = jnp.abs(entry(krylov.rotation, jnp.maximum(krylov.size, 0))[0])
            affordable = krylov.size < jnp.minimum(depth, max_steps - state.steps)
            useful = (left * krylov.norm > aim(krylov.norm) / 2) & (left > round_off(b))
            return (krylov.size < 0) | (improving(krylov.norm) & affordable & useful)

        basis = jnp.pad(state.trial[None], ((0, depth), (0, 0)))
        eyes = jnp.eye(depth, dtype=b.dtype), jnp.eye(depth + 1, dtype=b.dtype)
        start = _Arnoldi(basis, *eyes, state.b, state.norm, jnp.int32(-1))
        krylov = lax.while_loop(unfinished, lambda krylov: _extend(matvec, active, krylov), start)
        target = jnp.where(jnp.arange(depth) < krylov.size, krylov.norm * krylov.rotation[:-1, 0], 0)
        step = dot(jnp.pad(solve_triangular(krylov.triangle.T, target), (0, 1)), krylov.basis)
        trial, better = jnp.where(opening, 0, state.trial), krylov.norm < state.norm
        if (
            regular
        ):  # if b lies where A is nearly singular, the right x can leave a larger residual than 0 does
            better |= (state.norm == state.size) & (krylov.norm <= floor(trial))
        return _Restart(
            b=jnp.where(opening & active, krylov.residual, state.b),
            size=jnp.where(opening, krylov.norm, state.size),
            x=jnp.where(better, trial, state.x),
            residual=jnp.where(better, krylov.residual, state.residual),
            norm=jnp.where(better, krylov.norm, state.norm),
            trial=trial + step,
            improving=improving(krylov.norm),
            steps=state.steps + krylov.size,
        )

    zero, far = jnp.zeros_like(b), jnp.full_like(scale, jnp.inf)
    known = jnp.where(active, 0, b / scale) if transposed else zero
    start = _Restart(source / scale, far * jnp.nan, zero, zero, far, known, jnp.array(True), jnp.int32(0))
    state = lax.while_loop(lambda state: state.improving, cycle, start)
    # Round-off excuses a residual of up to 1%, or any if A is known to be `regular`, so that x cannot have
    # grown without bound.
    excused = jnp.minimum(floor(state.x), jnp.inf if regular else 0.01 * state.size)
    x = jnp.where(active, scale * state.x, b if transposed else b + scale * state.residual)
    return x, (state.norm - excused) / (state.size + tiny(b))


def _extend(matvec: Callable[[Vector], Vector], active: Array | bool, krylov: _Arnoldi) -> _Arnoldi:
    """Add a vector to the basis. The first call replaces x, in its first row, and b by x's residual."""
    basis, triangle, rotation, residual, norm, last = krylov
    first, k = last < 0, jnp.maximum(last, 0)
    v = matvec(entry(basis, k))
    residual = jnp.where(first, residual - v, residual)
    v, column = _orthogonalise(jnp.where(active, jnp.where(first, residual, v), 0), basis, last)
    below = jnp.linalg.norm(v)
    column = dot(rotation, column)
    # For the residual this rotation is the identity.
    diagonal, upper, lower = jnp.where(first, 1, entry(column, k)), entry(rotation, k), entry(rotation, k + 1)
    under = jnp.where(first, 0, below)
    pivot = jnp.sqrt(diagonal**2 + under**2 + tiny(v))
    cosine, sine = diagonal / pivot, under / pivot
    return _Arnoldi(
        with_entry(basis, last + 1, v / jnp.maximum(below, tiny(v))),
        with_entry(triangle, k, with_entry(column, k, pivot)[:-1]),
        with_entry(
            with_entry(rotation, k, cosine * upper + sine * lower), k + 1, cosine * lower - sine * upper
        ),
        residual,
        jnp.where(first, below, norm),
        last + 1,
    )


def _orthogonalise(v: Vector, basis: Array, last: Array) -> tuple[Vector, Array]:
    """Remove v's components along the rows up to `last`, and return them too."""
    column = jnp.zeros(len(basis), v.dtype)
    # Modified Gram-Schmidt reads only the rows in use, but a GPU would wait for the host at each.
    if not on_gpu() and v.size > (2**11 if on_cpu() else 2**13):

        def remove(k: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            row = entry(basis, k)
            overlap = (row * carry[0]).sum()
            return carry[0] - overlap * row, with_entry(carry[1], k, overlap)

        return lax.fori_loop(jnp.int32(0), last + 1, remove, (v, column))
    for _ in range(2):  # classical Gram-Schmidt, twice to stay orthogonal
        overlap = jnp.where(last < 0, 0, dot(basis, v))
        v, column = v - dot(overlap, basis), column + overlap
    return v, column
