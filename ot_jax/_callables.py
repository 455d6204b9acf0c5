"""A user's function of two arrays, as a pytree that jit and derivatives can take."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from ot_jax._arrays import is_traced


class _Static:
    """The non-array part of a callable, hashable even when the callable is not."""

    def __init__(self, value: Any):
        self.value = value
        self.key = jax.tree.flatten(value)

    def __hash__(self) -> int:
        return hash(self.key[1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


class _Closure(eqx.Module):
    """A function whose captured arrays are leaves."""

    converted: Callable[[Array, Array], Array]
    dtype: Any = eqx.field(static=True)

    def __call__(self, x: Array, y: Array) -> Array:
        return self.converted(x.astype(self.dtype), y.astype(self.dtype))


class ScalarFunction(eqx.Module):
    """A function or module that returns one number. Its parameters and captured tracers are the leaves.

    `name` and `usage` go into error messages, and `x` and `y` describe the arguments.
    """

    parameters: PyTree
    rest: _Static = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        usage: str,
        x: jax.ShapeDtypeStruct,
        y: jax.ShapeDtypeStruct,
    ):
        parameters, rest = eqx.partition(function, eqx.is_array)
        try:
            traced, out = jax.make_jaxpr(lambda p, x, y: eqx.combine(p, rest)(x, y), return_shape=True)(
                parameters, x, y
            )
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` failed on arrays of shapes {x.shape} and {y.shape}. "
                f"Write it with jax.numpy as {usage}. The error was: {error}"
            ) from error
        if getattr(out, "shape", None) not in ((), (1,)):
            raise ValueError(f"`{name}` must return one number, got {out}. Take a sum.")
        if any(map(is_traced, traced.consts)):
            converted = eqx.filter_closure_convert(lambda x, y: function(x, y), x, y)
            parameters, rest = eqx.partition(_Closure(converted, x.dtype), eqx.is_array)
        self.parameters, self.rest = jax.tree.map(jnp.asarray, parameters), _Static(rest)

    def __call__(self, x: Array, y: Array) -> Scalar:
        with jax.default_matmul_precision("highest"):
            value = eqx.combine(self.parameters, self.rest.value)(x, y)
        return jnp.asarray(value).reshape(()).astype(x.dtype)
