"""Array and pytree helpers for every layer."""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ot_jax.core.conversion import is_sparse, to_numpy
from ot_jax.core.derivatives import custom_jvp
from ot_jax.core.devices import on_gpu
from ot_jax.core.elementary import highest, log

T = TypeVar("T")
Rows = Float[Array, " n"]
Columns = Float[Array, " m"]

DENSE_LIMIT = 2**32  # bytes in one n*m array
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def as_array(name: str, value: Any) -> Array:
    """Convert a user's argument to a real JAX array, or raise an error that names it."""
    if is_sparse(value):
        check_dense(tuple(value.shape), np.float32, f"`{name}` is sparse, and", "Reduce its dimension first.")
    try:
        if isinstance(value, jax.Array | int | float):
            array = jnp.asarray(value)
        elif any(map(is_traced, jax.tree.leaves(value))):
            array = jnp.asarray(value.todense() if is_sparse(value) else value)
        elif staging():
            array = jnp.asarray(to_numpy(value))
        else:  # `jnp.asarray` would compile a program for each shape. A CPU may share NumPy's memory.
            array = jax.device_put(to_numpy(value).copy())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a rectangular array of real numbers. Got {type(value).__name__}, and {error}."
        ) from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` is complex. Pass real numbers, such as its real and imaginary parts.")
    if jax.typeof(array).sharding.mesh.explicit_axes:  # the solvers keep whole vectors on each device
        mesh = array.sharding.mesh if not is_traced(array) else jax.typeof(array).sharding.mesh  # type: ignore[attr-defined]
        array = jax.sharding.reshard(array, jax.NamedSharding(mesh, jax.P()))
        if jax.sharding.get_abstract_mesh().empty and not is_traced(array):
            array = jax.device_put(
                array, jax.NamedSharding(jax.sharding.Mesh(mesh.devices, mesh.axis_names), jax.P())
            )
    return array


def as_scalar(name: str, value: Any, dtype: DTypeLike | None) -> Array:
    """Convert an argument that must be one number. With no `dtype` it keeps its own."""
    if value is None or isinstance(value, str | bool):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    if isinstance(value, int | float) and dtype is not None:
        return jnp.asarray(np.asarray(value, dtype))
    array = as_array(name, value)
    if array.shape != ():
        raise ValueError(f"`{name}` must be a scalar, got shape {array.shape}. Use jax.vmap for a batch.")
    return array if dtype is None else array.astype(dtype)


def as_weights(weights: Any, count: int) -> Array | None:
    """Convert a barycenter's weights."""
    array = None if weights is None else as_array("weights", weights)
    if array is not None and array.shape != (count,):
        raise ValueError(
            f"`weights` must have shape ({count},), one for each measure; got {array.shape}. "
            "Use jax.vmap for a batch."
        )
    return array


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Check an argument that fixes a shape, and so cannot be traced."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be a Python integer (static under jit), got {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False (static under jit), got {value!r}.")
    return bool(value)


def check_key(key: Any) -> Array:
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if key.shape == () and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key  # type: ignore[return-value]
    raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {key!r}.")


def check_dense(shape: tuple[int, ...], dtype: DTypeLike, what: str, remedy: str) -> None:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a {' x '.join(map(str, shape))} array of {size:,} bytes ({size / 1e9:.1f} GB), "
            f"past the limit of {DENSE_LIMIT:,} bytes. {remedy}"
        )


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def staging() -> bool:
    """Whether a program is being traced. Its constants are concrete, so the arguments cannot tell."""
    return is_traced(jax.device_put(np.int32(0)))


def is_zero(value: Any) -> bool:
    """Whether a scalar argument is known to be 0 while tracing."""
    return not is_traced(value) and bool(np.asarray(value) == 0)


def tangent_only(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - jax.lax.stop_gradient(x)


def working_dtype(*trees: PyTree) -> np.dtype:
    """float64 if an input is; float32 for other floats; JAX's default when no input says."""
    floats = [x.dtype for x in jax.tree.leaves(trees) if eqx.is_inexact_array(x) and not x.weak_type]
    if not floats:
        return jnp.result_type(float)
    return np.dtype(np.float64 if np.float64 in floats else np.float32)


def dot(x: Array, y: Array) -> Array:
    """Matrix product at full precision: TF32 and bfloat16 passes stall the iterations."""
    return jnp.matmul(x, y, precision="highest")


def row_sums(x: Array) -> Array:
    """`x.sum(-1)` as a product. A CPU's fused reduction of a long expression is ten times slower."""
    return dot(x, jnp.ones(x.shape[-1], x.dtype))


def round_off(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def flushed(weights: Array) -> Array:
    """Zero in the place of subnormal weights, whose reciprocals overflow. Their derivative is kept.

    A CPU and a TPU read them as zero already. A GPU does not, unless `xla_gpu_ftz` is set.
    """
    if not on_gpu():
        return weights
    return weights - jax.lax.stop_gradient(jnp.where(jnp.abs(weights) < tiny(weights), weights, 0))


def normalised(weights: Array) -> Array:
    """Measures along the last axis, each of mass 1."""
    return flushed(weights / weights.sum(-1, keepdims=True))


def light_share(x: Array) -> float:
    """The share of the mass as which a lighter weight is scaled, to keep it and its derivative in range."""
    return tiny(x) ** 0.25


def log_weights(weights: Array) -> Array:
    """The logarithm, -inf at zero, with a finite derivative there."""
    live = weights > 0
    return jnp.where(live, log(jnp.where(live, weights, 1)), -jnp.inf)


def finite_or_zero(x: Array) -> Array:
    """Zero in the place of an infinity. NaN stays."""
    return jnp.where(jnp.isinf(x), 0, x)


def where_finite(fn: Callable[[Array], Array], x: Array) -> Array:
    """An increasing `fn` of x. An infinity passes it by, since it would spoil its parameters' derivatives."""
    return jnp.where(jnp.isinf(x), x, fn(finite_or_zero(x)))


def anywhere(mask: Array) -> Array:
    """`mask.any()`, in one kernel."""
    return mask.any() if mask.size <= 32 else highest(mask.astype(jnp.float32)) > 0


def peak(h: Array, axis: int | tuple[int, ...]) -> Array:
    """The maximum, as a finite shift with no derivative."""
    top = jnp.expand_dims(highest(h, (axis,) if isinstance(axis, int) else axis), axis)
    return jnp.where(top == -jnp.inf, 0, top)


@custom_jvp
def largest(x: Array) -> Array:
    """The maximum of a vector, where its derivative is needed. Ties share that equally.

    JAX's own rule divides by the number of entries that equal the maximum. XLA may compute x afresh for that
    test and round it another way, and then the derivative is 0 / 0.
    """
    return x.max()


@largest.def_jvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), top = primals, largest(*primals)
    tied = (x >= top - 4 * round_off(x) * jnp.abs(top)) | (jnp.arange(len(x)) == x.argmax())
    return top, jnp.where(tied, tangents[0], 0).sum() / tied.sum(dtype=x.dtype)


def quantile(weights: Array, u: Array) -> Array:
    """The index at which the share u of the mass is passed. It never has zero weight."""
    live = weights > 0
    # A parallel cumulative sum is not monotone to the last bit, so level it over the zeros.
    total = jax.lax.cummax(jnp.where(live, jnp.cumsum(weights), 0))
    return jnp.searchsorted(total, jnp.maximum(u * total[-1], tiny(total)))


def pad_to(x: Array, shape: tuple[int, ...], mode: str = "constant") -> Array:
    """x with its first axes extended at their ends."""
    widths = [(0, size - now) for size, now in zip(shape, x.shape, strict=False)]
    return jnp.pad(x, widths + [(0, 0)] * (x.ndim - len(shape)), mode) if any(w for _, w in widths) else x


def entry(x: Array, k: Array) -> Array:
    """x[k], for a k that is not negative."""
    return jax.lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def with_entry(x: Array, k: Array, value: Array) -> Array:
    """x with `value` at such a k."""
    return jax.lax.dynamic_update_index_in_dim(x, value, k, 0, allow_negative_indices=False)


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), yes, no)


def replace(module: T, **fields: Any) -> T:
    """A copy of a module with other fields, without the checks of its constructor."""
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result
