"""Restarted GMRES for the fixed point of a linear iteration, which reports its true residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree, Scalar

from ot_jax.core.arrays import dot, entry, round_off, select, tiny, with_entry
from ot_jax.core.devices import on_cpu, on_gpu
from ot_jax.core.fusion import together, totals
from ot_jax.iteration.equation import Vector

BASIS_NUMBERS = 2**24  # the budget for the Krylov basis

# From x and a flag to J x + flag b, and whatever else that step finds.
Step = Callable[[Vector, Array], tuple[Vector, PyTree]]


class _Arnoldi(NamedTuple):
    basis: Float[Array, "depth+1 size"]
    triangle: Float[Array, "depth depth"]  # the rotated Hessenberg matrix, transposed
    rotation: Float[Array, "depth+1 depth+1"]  # the product of the Givens rotations so far
    found: PyTree  # by the step from the cycle's start
    norm: Scalar  # of that step, which is the residual and starts the basis
    left: Scalar  # the share of it that the basis cannot remove
    size: Array  # -1 until the residual is known


class _Restart(NamedTuple):
    size: Scalar  # of b or the start, and NaN before the first cycle
    best: tuple[Vector, PyTree]
    norm: Scalar  # of its residual
    floor: Scalar  # and of that residual's round-off
    trial: Vector
    improving: Array
    steps: Array


def basis_depth(size: int) -> int:
    return min(size, max(16, min(128, BASIS_NUMBERS // size)))


def gmres(
    step: Step,
    start: tuple[Vector, PyTree],
    tol: Scalar,
    max_steps: int,
    *,
    regular: bool = False,
    norm: float = 1.0,
    least: float = 0.0,
) -> tuple[tuple[Vector, PyTree], Scalar]:
    """Solve x = J x + b, for a J of about this `norm`, to the relative residual `tol`.

    Returns x with what its step finds, shaped like `start`, and the relative residual that round-off does not
    explain. A cycle's first product measures the result of the last. So `step`, a large program, is compiled
    only once. `least` is added to the size of b, which may be nothing but the round-off of larger terms.
    """
    x, depth = start[0], basis_depth(start[0].size)

    def cycle(state: _Restart) -> _Restart:
        length = _length(state.trial)

        def size(krylov: _Arnoldi) -> Scalar:
            return jnp.where(jnp.isnan(state.size), jnp.maximum(krylov.norm, length) + least, state.size)

        def improving(krylov: _Arnoldi) -> Array:
            falling = (krylov.norm < 0.99 * state.norm) & (state.steps < max_steps)
            return (krylov.norm > tol * size(krylov)) & falling

        def unfinished(krylov: _Arnoldi) -> Array:
            affordable = krylov.size < jnp.minimum(depth, max_steps - state.steps)
            useful = (krylov.left * krylov.norm > tol * size(krylov) / 2) & (krylov.left > round_off(x))
            return (krylov.size < 0) | (improving(krylov) & affordable & useful)

        basis = jnp.pad(state.trial[None], ((0, depth), (0, 0)))
        eyes = jnp.eye(depth, dtype=x.dtype), jnp.eye(depth + 1, dtype=x.dtype)
        krylov = _Arnoldi(basis, *eyes, state.best[1], state.norm, state.norm, jnp.int32(-1))
        krylov = lax.while_loop(unfinished, lambda krylov: together(_extend(step, krylov)), krylov)
        target = jnp.where(jnp.arange(depth) < krylov.size, krylov.norm * krylov.rotation[:-1, 0], 0)
        move = dot(jnp.pad(solve_triangular(krylov.triangle.T, target), (0, 1)), krylov.basis)
        floor = 32 * norm * round_off(x) * length  # the round-off of a product
        # If b lies where 1 - J is nearly singular, the right x can leave a larger residual than 0 does.
        better = (krylov.norm < state.norm) | (regular & (state.norm == state.size) & (krylov.norm <= floor))
        return _Restart(
            size(krylov),
            *select(better, ((state.trial, krylov.found), krylov.norm, floor), state[1:4]),
            trial=state.trial + move,
            improving=improving(krylov),
            steps=state.steps + krylov.size,
        )

    far = jnp.full_like(tol, jnp.inf)
    state = _Restart(far * jnp.nan, start, far, jnp.zeros_like(tol), x, jnp.array(True), jnp.int32(0))
    state = lax.while_loop(lambda state: state.improving, lambda state: together(cycle(state)), state)
    # Round-off excuses a residual of up to 1%, or any if 1 - J is known to be `regular`, so that x cannot
    # have grown without bound.
    excused = jnp.minimum(state.floor, jnp.inf if regular else 0.01 * state.size)
    return state.best, (state.norm - excused) / (state.size + tiny(x))


def _length(v: Vector) -> Scalar:
    return jnp.sqrt(totals(v * v)[0])


def _extend(step: Step, krylov: _Arnoldi) -> _Arnoldi:
    """Add a vector to the basis. The first call replaces x, in its first row, by x's residual."""
    basis, triangle, rotation, found, norm, _, last = krylov
    first, k = last < 0, jnp.maximum(last, 0)
    image, seen = step(entry(basis, k), first)
    v, column = _orthogonalise(jnp.where(first, 1, -1) * (image - entry(basis, k)), basis, last)
    below = _length(v)
    column = dot(rotation, column)
    # For the residual this rotation is the identity.
    diagonal, upper, lower = jnp.where(first, 1, entry(column, k)), entry(rotation, k), entry(rotation, k + 1)
    under = jnp.where(first, 0, below)
    pivot = jnp.sqrt(diagonal**2 + under**2 + tiny(v))
    cosine, sine = diagonal / pivot, under / pivot
    rotated = jnp.stack([cosine * upper + sine * lower, cosine * lower - sine * upper])
    return _Arnoldi(
        with_entry(basis, last + 1, v / jnp.maximum(below, tiny(v))),
        with_entry(triangle, k, jnp.where(jnp.arange(len(triangle)) == k, pivot, column[:-1])),
        lax.dynamic_update_slice_in_dim(rotation, rotated, k, 0, allow_negative_indices=False),
        select(first, seen, found),
        jnp.where(first, below, norm),
        jnp.where(first, 1, sine * krylov.left),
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
