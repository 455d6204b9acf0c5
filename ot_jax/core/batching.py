"""Control over what `jax.vmap` does to a computation."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ot_jax.core.arrays import T
from ot_jax.core.devices import on_cpu

# Bytes in a chunk. A CPU is fastest while they stay in cache; an accelerator needs work to fill it.
CPU_BUDGET, DEVICE_BUDGET = 2**19, 2**29


@custom_vmap
def batch_max(x: Array) -> Array:
    """The maximum over all vmapped axes. A `lax.cond` on it stays a branch under vmap."""
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(x, axis=0) if batched[0] else x), False


def chunked_under_vmap(
    fn: Callable[..., T], nbytes: int, common: Callable[..., int] = lambda *_: 0
) -> Callable[..., T]:
    """`fn`, with a vmap that holds only as many workspaces of `nbytes` as fit a budget.

    `common` maps the arguments' flags of being batched to the part of `nbytes` that a chunk holds only once.
    Each chunk also stops at its own step count. The result cannot be differentiated.
    """
    fn = jax.jit(fn)  # so that the rule below reuses its trace
    call = custom_vmap(fn)

    @call.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        leaves, tree = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)
        mapped = [x if flag else None for x, flag in zip(leaves, flags, strict=True)]
        shared = [None if flag else x for x, flag in zip(leaves, flags, strict=True)]

        def one(mapped: list[Any], shared: list[Any]) -> T:
            return fn(
                *jax.tree.unflatten(
                    tree, [y if x is None else x for x, y in zip(mapped, shared, strict=True)]
                )
            )

        once = common(*batched)
        width = chunk_width(size, nbytes, once)
        many = chunked_under_vmap(jax.vmap(one, in_axes=(0, None)), once + (nbytes - once) * max(width, 1))
        if width == size:
            out = many(mapped, shared)
        elif width == 1:
            out = lax.map(lambda part: chunked_under_vmap(one, nbytes)(part, shared), mapped)
        else:
            out = map_chunks(lambda part: many(part, shared), mapped, width)
        return out, jax.tree.map(lambda _: True, out)

    return call


def chunk_width(size: int, nbytes: int, once: int = 0, most: int = sys.maxsize) -> int:
    """How many of `size` workspaces to hold at a time, if they share the part `once` of their `nbytes`."""
    budget = CPU_BUDGET if on_cpu() else DEVICE_BUDGET
    chunks = -(-size // max(1, min(most, max(budget, once) // (nbytes - once))))
    return -(-size // max(chunks, 1))


def map_chunks(fn: Callable[[Any], T], stack: Any, width: int) -> T:
    """`fn` on so many rows at a time. The last chunk is filled with copies, so that `fn` compiles once."""
    size = len(jax.tree.leaves(stack)[0])
    if width == size:
        return fn(stack)
    return jax.tree.map(lambda x: unfold(x, size), lax.map(fn, jax.tree.map(lambda x: fold(x, width), stack)))


def fold(x: Array, width: int, *, mode: str = "edge") -> Array:
    """Reshape the first axis to (chunks, width), padding its end."""
    padding = -x.shape[0] % width
    if padding:
        x = jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), mode=mode)
    return x.reshape(x.shape[0] // width, width, *x.shape[1:])


def unfold(x: Array, size: int) -> Array:
    """Undo `fold`."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:size]


def over_batch(fn: Callable[..., T], rank: int) -> Callable[..., T]:
    """Map `fn` over the leading axes that its arguments gained by being returned from vmap."""
    for _ in range(rank):
        fn = jax.vmap(fn)
    return fn
