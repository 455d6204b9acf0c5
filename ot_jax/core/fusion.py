"""Fewer kernels on a CPU, whose compiler takes about as long over one number as over a vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ot_jax.core.arrays import T, pad_to
from ot_jax.core.devices import on_cpu
from ot_jax.core.elementary import highest

GROUP = 32
LONGEST = 4096  # a joint sum is not vectorised, and past this it costs a step more than it saves in compiling


def together(tree: T) -> T:
    """The same tree, with all its scalars computed by one kernel. It is not for derivatives.

    XLA gives each result of a loop's body a kernel of its own, and only a reduction can have several. So
    each scalar passes through one as the maximum of two copies of itself.
    """
    leaves, structure = jax.tree.flatten(tree)
    chosen = [k for k, x in enumerate(leaves) if isinstance(x, jax.Array) and is_number(x)]
    if len(chosen) < 2 or not on_cpu():
        return tree
    copies = [lax.broadcast(leaves[k], (2,)) for k in chosen]
    maxima = lax.reduce(copies, [_least(x.dtype) for x in copies], _larger, (0,))
    for k, x in zip(chosen, maxima, strict=True):
        leaves[k] = x
    return jax.tree.unflatten(structure, leaves)


def totals(*vectors: jax.Array) -> tuple[jax.Array, ...]:
    """The sums of several vectors, with no derivative, in two kernels where each `.sum()` would take three.

    Like XLA's own sums they are taken in groups, so their round-off does not grow with the length.
    """
    vectors = tuple(map(jnp.ravel, lax.stop_gradient(vectors)))
    if len(vectors) == 1 or max(map(len, vectors)) > LONGEST or not on_cpu():
        return separate_sums(*vectors)
    # An export for a GPU need not name its device, whose shared memory cannot hold so many reductions.
    return lax.platform_dependent(*vectors, cpu=_joint_sums, default=separate_sums)


def maxima(*vectors: jax.Array) -> tuple[jax.Array, ...]:
    """The largest entries of two or more vectors, with no derivative, in one kernel."""
    vectors = tuple(map(jnp.ravel, lax.stop_gradient(vectors)))
    if (size := max(map(len, vectors))) > LONGEST or not on_cpu():
        return tuple(v.max() for v in vectors)
    rows = [pad_to(v, (size,), "edge") for v in vectors]
    return tuple(lax.reduce(rows, [_least(v.dtype) for v in rows], _larger, (0,)))


def extent(x: jax.Array) -> jax.Array:
    """The largest magnitude."""
    return highest(jnp.abs(x))


def side_by_side(*vectors: jax.Array) -> jax.Array:
    """The vectors as the rows of a matrix, filled up with zeros. One reduction then serves them all."""
    size = max(map(len, vectors))
    return jnp.stack([pad_to(v, (size,)) for v in vectors])


def separate_sums(*vectors: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(v.sum() for v in vectors)


def _joint_sums(*vectors: jax.Array) -> tuple[jax.Array, ...]:
    size, zeros = max(map(len, vectors)), [np.zeros((), v.dtype) for v in vectors]
    size += -size % GROUP
    parts = lax.reduce([pad_to(v, (size,)).reshape(GROUP, -1) for v in vectors], zeros, _added, (0,))
    return tuple(lax.reduce(parts, zeros, _added, (0,)))


def _added(xs: list[jax.Array], ys: list[jax.Array]) -> list[jax.Array]:
    return list(map(lax.add, xs, ys))


def is_number(x: jax.Array) -> bool:
    return x.shape == () and isinstance(x.dtype, np.dtype) and x.dtype.kind in "bif"


def _least(dtype: np.dtype) -> np.ndarray:
    return np.array(np.iinfo(dtype).min if dtype.kind == "i" else -np.inf if dtype.kind == "f" else 0, dtype)


def _larger(xs: list[jax.Array], ys: list[jax.Array]) -> list[jax.Array]:
    return list(map(lax.max, xs, ys))
