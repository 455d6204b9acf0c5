"""A user's function of two arrays, as a pytree that jit and derivatives can take."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree, Scalar

from ot_jax.core.arrays import is_traced


def fingerprint(program: ClosedJaxpr) -> bytes:
    """A digest of a traced function, with the values that it captured.

    jit knows a function only by its identity, so by itself it would go on using the first values.
    """
    digest = hashlib.blake2b(re.sub(" at 0x[0-9a-f]+", "", program.jaxpr.pretty_print()).encode())
    for value in _captured(program):
        if is_traced(value):
            digest.update(str(id(value)).encode())
        else:
            key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                digest.update(np.asarray(jax.random.key_data(value) if key else value).tobytes())
    return digest.digest()


def _captured(program: Any) -> Iterator[Any]:
    """The constants of a traced function, and of the jitted ones that it calls."""
    if isinstance(program, tuple | list):
        for each in program:
            yield from _captured(each)
    elif isinstance(program, ClosedJaxpr | Jaxpr):  # which are one class in JAX 0.11.1
        yield from program.consts if isinstance(program, ClosedJaxpr) else ()
        yield from _captured([list(equation.params.values()) for equation in program.eqns])


class _Snapshot:
    """The non-array part of a callable, as it behaves now. It is hashable even when the callable is not."""

    def __init__(self, rest: Any, arguments: tuple[PyTree, Any, Any]):
        self.rest = rest
        self.arguments = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        self.program, self.output = self._trace(self.arguments)
        self.key = *jax.tree.flatten(rest), fingerprint(self.program)

    def __hash__(self) -> int:
        return hash(self.key[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self.key == other.key

    def __repr__(self) -> str:
        return f"callable {self.key[2].hex()}"  # `digest` reads this, so it must tell any two apart

    def __reduce__(self) -> tuple[Any, ...]:
        return _Snapshot, (self.rest, self.arguments)

    def __call__(self, *arguments: Any) -> Any:
        """The callable itself, which takes any precision, unless what it captures has changed since."""
        if fingerprint(self._trace(self.arguments)[0]) == self.key[2]:
            program = self._trace(arguments)[0]
        else:
            program = self.program
            arguments = jax.tree.map(lambda x, like: x.astype(like.dtype), arguments, self.arguments)
        return jaxpr_as_fun(program)(*jax.tree.leaves(arguments))[0]

    def _call(self, parameters: PyTree, x: Array, y: Array) -> Any:
        with jax.default_matmul_precision("highest"):
            return eqx.combine(parameters, self.rest)(x, y)

    def _trace(self, arguments: tuple[Any, ...]) -> tuple[ClosedJaxpr, Any]:
        # A new function each time, or JAX would return its earlier trace.
        program, output = jax.make_jaxpr(lambda *x: self._call(*x), return_shape=True)(*arguments)
        # JAX reuses its float32 form of a float64 array while anything holds that, even if the array changes.
        consts = [np.array(x) if isinstance(x, np.ndarray) else x for x in program.consts]
        return ClosedJaxpr(program.jaxpr, consts), output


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
    rest: _Snapshot = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        usage: str,
        x: jax.ShapeDtypeStruct,
        y: jax.ShapeDtypeStruct,
    ):
        def split(function: Callable[..., Any]) -> tuple[PyTree, _Snapshot]:
            parameters, rest = eqx.partition(function, eqx.is_array)
            parameters = jax.tree.map(jnp.asarray, parameters)
            return parameters, _Snapshot(rest, (parameters, x, y))

        try:
            parameters, rest = split(function)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` failed on arrays of shapes {x.shape} and {y.shape}. "
                f"Write it with jax.numpy as {usage}. The error was: {error}"
            ) from error
        if getattr(rest.output, "shape", None) not in ((), (1,)):
            raise ValueError(f"`{name}` must return one number, got {rest.output}. Take a sum.")
        if any(map(is_traced, rest.program.consts)):
            converted = eqx.filter_closure_convert(lambda x, y: function(x, y), x, y)
            parameters, rest = split(_Closure(converted, x.dtype))
        self.parameters, self.rest = parameters, rest

    def __call__(self, x: Array, y: Array) -> Scalar:
        return jnp.asarray(self.rest(self.parameters, x, y)).reshape(()).astype(x.dtype)
