"""Derivative rules that hold at every order, and a value with the derivatives of another computation.

When reverse mode passes through `lax.scan` or `lax.map`, JAX before 0.12 replaces each `jax.custom_jvp` in
the forward pass by its body. A second derivative then differentiates that body, which for an identity or for
bit arithmetic is silently zero. So the package declares its rules by `custom_jvp` and `elementwise` below.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ot_jax.compat.primitives import lowering, operation


class custom_jvp:
    """`eqx.filter_custom_jvp`, whose body holds a second copy of the rule for when the first is dropped.

    A checkpoint shields that copy. It recomputes nothing, and a first derivative never enters it.
    """

    def __init__(self, fn: Callable[..., Any]):
        spare = eqx.filter_custom_jvp(fn)

        def body(*args: Any, **options: Any) -> Any:
            policy = jax.checkpoint_policies.everything_saveable
            return jax.checkpoint(lambda: spare(*args, **options), prevent_cse=False, policy=policy)()

        self._copies = eqx.filter_custom_jvp(body), spare
        functools.update_wrapper(self, fn)

    def def_jvp(self, rule: Callable[..., Any]) -> None:
        for copy in self._copies:
            copy.def_jvp(rule)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._copies[0](*args, **options)


def elementwise(
    name: str, fn: Callable[[Array], Array], rule: Callable[[Array, Array, Array], Array]
) -> Callable[[Array], Array]:
    """`fn` as one operation, whose derivative is `rule(tangent, value, x)`."""

    def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (x,), (tangent,) = primals, tangents
        value = bound(x)
        return value, rule(tangent, value, x)

    bound = operation(name, lambda x: x, lowering(fn), eager=jax.jit(fn), jvp=jvp)
    return bound


def tangent_of(fn: Callable[[Any], PyTree], parameters: PyTree, tangents: PyTree) -> PyTree:
    """That of `fn(parameters)`, for tangents as a rule gets them. It is zero where it depends on none."""
    value, slopes = eqx.filter_jvp(fn, (parameters,), (tangents,))
    return jax.tree.map(lambda x, slope: jnp.zeros_like(x) if slope is None else slope, value, slopes)


def second_derivative(fn: Callable[[Any], Array], x: PyTree, first: PyTree, second: PyTree) -> Array:
    """That of fn at x, along two tangents."""
    return jax.jvp(lambda x: jax.jvp(fn, (x,), (first,))[1], (x,), (second,))[1]


@custom_jvp
def with_derivatives(value: PyTree, parameters: PyTree, *, fn: Callable[[Any], PyTree]) -> PyTree:
    """`fn(parameters)`, when its value is already at hand. `fn` runs only for derivatives."""
    return value


@with_derivatives.def_jvp
def _with_derivatives_jvp(
    primals: Any, tangents: Any, *, fn: Callable[[Any], PyTree]
) -> tuple[PyTree, PyTree]:
    value, parameters = primals
    return with_derivatives(value, parameters, fn=fn), tangent_of(fn, parameters, tangents[1])


@custom_jvp
def _moving(zero: Array, parameters: PyTree) -> Array:
    return zero


@_moving.def_jvp
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = _moving(*primals)  # an outer derivative may move parameters that this one holds
    return jnp.ones_like(moving) if jax.tree.leaves(tangents[1]) else moving, jnp.zeros_like(moving)


def differentiated(parameters: PyTree) -> Array:
    """Whether a derivative of any order is taken in the parameters. The compiler sees a constant."""
    return _moving(jnp.zeros((), jnp.float32), parameters) > 0
