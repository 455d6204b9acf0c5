"""One pass over the rows of a matrix that is never stored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ot_jax.core.batching import fold, unfold
from ot_jax.core.devices import on_gpu

# The most that one block's temporaries should hold. A GPU pays for each launch, and not for its cache.
BLOCK_NUMBERS, GPU_BLOCK_NUMBERS = 2**23, 2**25
GPU_SMALL_BLOCK = 2**20  # a pass over fewer numbers is shorter than its launch


def block_height(rows: int, numbers_per_row: int, most: int, margin: int = 1) -> int:
    """Rows a block: within the budget, and a divisor of `rows` when one is near, to save a padded copy.

    `margin` divides the budget, to keep a block in a cache.
    """
    budget = GPU_BLOCK_NUMBERS if on_gpu() else BLOCK_NUMBERS // margin
    height = max(1, min(most, rows, budget // numbers_per_row))
    for divisor in range(height, height // 2, -1):
        if rows % divisor == 0:
            return divisor
    return -(-rows // -(-rows // height))


def recomputed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, storing no intermediate for its derivatives."""
    # Each linearisation uses up one checkpoint, and an implicit second derivative takes three.
    for _ in range(4):
        fn = jax.checkpoint(fn, prevent_cse=False)
    return fn


def scan_blocks(
    fn: Callable[[Any, Any, Any], tuple[Any, Any]], carry: PyTree, rows: PyTree, weights: PyTree, height: int
) -> tuple[Any, Any]:
    """Run `carry, out = fn(carry, rows, weights)` on blocks along the first axis, and join the outs.

    The last block is padded with copies of the last row, at weight zero. Derivatives recompute each
    block, so their memory is linear too.
    """
    size = jax.tree.leaves(rows)[0].shape[0]
    if height >= size:
        return fn(carry, rows, weights)
    blocks = (
        jax.tree.map(lambda x: fold(x, height), rows),
        jax.tree.map(lambda x: fold(x, height, mode="constant"), weights),
    )
    if jax.sharding.get_abstract_mesh().manual_axes:
        fn = _with_local_captures(fn, carry, *jax.tree.map(lambda x: x[0], blocks))
    body = recomputed(lambda carry, block: fn(carry, *block))
    carry, out = lax.scan(body, carry, blocks)
    return carry, jax.tree.map(lambda x: unfold(x, size), out)


def _with_local_captures(fn: Callable[..., Any], *example: PyTree) -> Callable[..., Any]:
    """`fn`, with what it captures given the type of this `shard_map`.

    An array from outside keeps the type of the automatic mesh, and JAX cannot transpose a scan that holds
    one.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
    captured = [jnp.copy(x) for x in traced.consts]

    def local(*args: PyTree) -> Any:
        results = jax.core.eval_jaxpr(traced.jaxpr, captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return local


def map_blocks(fn: Callable[[Any], Any], rows: PyTree, height: int) -> Any:
    """`scan_blocks` with no carry."""
    return scan_blocks(lambda _, block, __: (None, fn(block)), None, rows, None, height)[1]
