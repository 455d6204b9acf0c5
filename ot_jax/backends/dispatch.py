"""A pass that becomes a kernel or plain XLA only when it is lowered.

While a program is traced, nobody knows where it will run. Its arguments may lie on another platform than the
default device, or be spread over several devices, and XLA cannot partition a kernel by itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from ot_jax.compat.primitives import is_partitioned, lowering, operation

Choice = Callable[[str, bool], Callable[..., Any]]


def dispatch(choose: Choice, plain: Callable[..., Any], *arguments: PyTree) -> Any:
    """`choose(platform, partitioned)(*arguments)`, which equals `plain(*arguments)`. It has no derivative."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes, results = jax.tree.flatten(jax.eval_shape(plain, *arguments))

    def flat(platform: str, partitioned: bool) -> Callable[..., Any]:
        return lambda *leaves: jax.tree.leaves(
            choose(platform, partitioned)(*jax.tree.unflatten(structure, leaves))
        )

    kinds = tuple((x.shape, x.dtype) for x in shapes)
    return jax.tree.unflatten(results, _dispatch(*leaves, choose=flat, kinds=kinds))


def _lower(context: Any, *operands: Any, choose: Choice, kinds: Any, platform: str) -> Any:
    return lowering(choose(platform, is_partitioned(context)), multiple=True)(context, *operands)


def _batch(operands: Any, axes: Any, *, choose: Choice, kinds: Any) -> tuple[Any, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    results = _dispatch(
        *operands,
        choose=lambda *place: jax.vmap(choose(*place), tuple(axes)),
        kinds=tuple(((size, *shape), dtype) for shape, dtype in kinds),
    )
    return results, [0] * len(results)


_dispatch = operation(
    "kernel_or_plain",
    lambda *_, choose, kinds: [jax.core.ShapedArray(*kind) for kind in kinds],
    {name: functools.partial(_lower, platform=name or "cpu") for name in (None, "tpu", "cuda")},
    multiple=True,
    batch=_batch,
)
