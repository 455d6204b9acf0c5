"""Calls that XLA keeps whole, by two attributes that it does not document.

Where they are ignored, the results are the same, and only come slower.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

T = TypeVar("T")


def apart(fn: Callable[..., T], **attributes: str) -> Callable[..., T]:
    """`fn` as a call that XLA does not inline, and so fuses nothing across."""
    attributes["inlineable"] = "false"

    @jax.jit
    def body(*args: Any) -> T:
        with set_xla_metadata(**dict.fromkeys(attributes)):
            return fn(*args)

    def call(*args: Any) -> T:
        with set_xla_metadata(**attributes):
            return body(*args)

    return call


def one_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` as one kernel. It must leave sorts, scatters, products and long reductions to its caller."""

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)

        def body(captured: list[Array], leaves: list[Array]) -> tuple[list[Array], Any]:
            # XLA aborts on an argument that the kernel does not use, so it returns them all.
            return jax.core.eval_jaxpr(traced.jaxpr, captured, *leaves), lax.optimization_barrier(
                (captured, leaves)
            )

        results = apart(body, xla_cpu_small_call="true")(list(traced.consts), jax.tree.leaves(args))[0]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
