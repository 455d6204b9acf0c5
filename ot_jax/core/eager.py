"""Calls outside jit, where compiling a small problem takes far longer than solving it.

Two things shorten the wait. Problems are padded to a few sizes, which then share a program, and small
programs are compiled with cheaper options. Under a user's jit neither happens.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ot_jax.compat.releases import cheap_options
from ot_jax.core.arrays import is_traced, pad_to, staging
from ot_jax.core.devices import on_cpu

SMALLEST_CLASS = 32
SQUARE_UP_TO = 256  # both sides share one class, so a divergence's three terms share one solver
DOUBLING_UP_TO = 512
LARGEST_CLASS = 4096  # past this, padding would cost a solve more than a compilation does
FREE_WORK = 2**22  # operations in a pass over the pairs that take a few milliseconds
PRODUCT_SPEED = 16  # a matrix product does about this many times as much in that time
SMALL_PROBLEM = 2**18  # numbers in all the arguments, with no axis longer than `DOUBLING_UP_TO`


def quick_jit(fn: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    """`jax.jit`, which compiles a small problem cheaply when it is the outermost transformation."""
    usual = jax.jit(fn, **static)
    cheap = functools.cache(lambda: jax.jit(fn, compiler_options=cheap_options(), **static))

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        arrays = _arrays((args, options))
        quick = not any(map(is_traced, arrays)) and _is_small(arrays) and _on_one_cpu(arrays)
        return (cheap() if quick and not staging() else usual)(*args, **options)

    return call


def size_classes(shape: tuple[int, int], work: float, arguments: PyTree) -> tuple[int, int] | None:
    """The shape to pad a problem to, or None to leave it. Of the transformations, only derivatives pad.

    `work` is the operations for one pair. The classes are coarse while that leaves the padding nearly free.
    """
    arrays = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in _arrays(arguments)]
    if max(shape) > LARGEST_CLASS or any(x is None or _is_spread(x) for x in arrays) or staging():
        return None
    rows, columns = map(_coarse_class, shape)
    if max(shape) <= SQUARE_UP_TO:
        rows = columns = max(rows, columns)
    return (
        (rows, columns)
        if rows * columns * work <= FREE_WORK
        else (_fine_class(shape[0]), _fine_class(shape[1]))
    )


def resized(x: Array, shape: tuple[int, ...], mode: str = "edge") -> Array:
    """x with its first axes cut or padded at their ends. The padding repeats the last entry, or is 0."""
    if x.shape[: len(shape)] == shape:
        return x
    if is_traced(x):
        return _resized(x, shape, mode)
    # JAX would compile each of these for each size.
    part = np.asarray(x)[tuple(map(slice, shape))]
    widths = [(0, size - now) for size, now in zip(shape + x.shape[len(shape) :], part.shape, strict=True)]
    return jax.device_put(np.pad(part, widths, mode), x.sharding if getattr(x, "committed", False) else None)  # type: ignore[call-overload]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _resized(x: Array, shape: tuple[int, ...], mode: str) -> Array:
    x = x[tuple(map(slice, shape))]
    return lax.dynamic_update_slice(pad_to(lax.stop_gradient(x), shape, mode), x, (0,) * x.ndim)


def _coarse_class(size: int) -> int:
    return max(SMALLEST_CLASS, 1 << (size - 1).bit_length()) if size <= DOUBLING_UP_TO else _fine_class(size)


def _fine_class(size: int) -> int:
    """There are four to an octave."""
    return size + -size % (1 << max((size - 1).bit_length() - 3, 0))


def _arrays(tree: PyTree) -> list[Any]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def _is_small(arrays: list[Array]) -> bool:
    longest = max((side for x in arrays for side in x.shape), default=0)
    return longest <= DOUBLING_UP_TO and sum(x.size for x in arrays) <= SMALL_PROBLEM


def _is_spread(x: Any) -> bool:
    return isinstance(x, jax.Array) and len(x.devices()) > 1


def _on_one_cpu(arrays: list[Array]) -> bool:
    return on_cpu() and not any(map(_is_spread, arrays))
