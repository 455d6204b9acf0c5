"""A computation in float64, inside a program whose owner has not enabled it.

JAX retraces a program for each transformation and for lowering, under the flags of that moment. So the
computation is a single operation to them, and no 64-bit value is seen outside it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ot_jax.compat.primitives import lowering, operation
from ot_jax.compat.releases import enable_x64
from ot_jax.core.arrays import T
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.sharding import replicated


def with_float64(fn: Callable[..., T], *args: Any, nbytes: int | None = None) -> T:
    """`fn(*args)`, which may use 64-bit types. It has no derivative, and must capture no traced value.

    Its results must be in types that the caller has. `nbytes` is its working memory, by which a vmap is cut
    into chunks. With None it is serial: a vmap takes the elements one by one, and no device takes a share.
    """
    leaves, tree = jax.tree.flatten(lax.stop_gradient(args))
    leaves = [jnp.asarray(x) for x in leaves]

    def sealed(*leaves: Any) -> T:
        with enable_x64(True), jax.disable_jit(False):
            jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*jax.tree.unflatten(tree, leaves))
        results = _sealed(*leaves, program=_Held(jaxpr), nbytes=nbytes)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return (replicated(sealed) if nbytes is None else sealed)(*leaves)


class _Held:
    """Hides a jaxpr from the passes that would look inside an operation."""

    def __init__(self, jaxpr: Any):
        self.jaxpr = jaxpr


def _lower(context: Any, *args: Any, program: _Held, nbytes: int | None) -> Any:
    with enable_x64(True), jax.disable_jit(False):
        return lowering(jaxpr_as_fun(program.jaxpr), multiple=True)(context, *args)


def _batch(args: Any, axes: Any, *, program: _Held, nbytes: int | None) -> tuple[Any, list[int]]:
    fn = jaxpr_as_fun(program.jaxpr)
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)

    def in_turn(*args: Any) -> Any:
        mapped = [
            None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True)
        ]
        return lax.map(
            lambda part: fn(*(x if y is None else y for x, y in zip(args, part, strict=True))), mapped
        )

    if nbytes is None:
        results = with_float64(in_turn, *args)
    else:
        together = jax.vmap(chunked_under_vmap(fn, nbytes), tuple(axes))
        results = with_float64(together, *args, nbytes=nbytes * max(size, 1))
    return results, [0] * len(results)


_sealed = operation(
    "with_float64",
    lambda *_, program, nbytes: (program.jaxpr.out_avals, program.jaxpr.effects),
    _lower,
    multiple=True,
    effectful=True,
    batch=_batch,
)
