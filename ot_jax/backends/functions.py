"""Cost functions between points, evaluated a block of rows at a time."""

import abc
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from ot_jax.core.arrays import dot, replace
from ot_jax.core.batching import fold
from ot_jax.core.callables import ScalarFunction
from ot_jax.core.derivatives import custom_jvp, elementwise
from ot_jax.core.devices import on_cpu

Points = Float[Array, "count d"]
Blocks = tuple[PyTree, Callable[[PyTree], Array]]

UNROLLED = 16  # coordinates summed in one fused loop


class Cost(eqx.Module):
    """A cost function. The defaults suit one that is symmetric."""

    @abc.abstractmethod
    def blocks(self, x: Points, y: Points, centre: Array | None) -> Blocks:
        """Arrays with one entry for each x, and the function from a slice of them to its costs."""

    @abc.abstractmethod
    def paired(self, x: Points, y: Points) -> Array:
        """The cost between each x and the y in its place, which are both `features`."""

    def features(self, x: Points) -> Points:
        return x

    def centre(self, x: Points, y: Points, a: Array, b: Array) -> Array | None:
        """The origin about which to expand the cost, if it is expanded."""
        return None

    def transposed(self) -> "Cost":
        return self

    def numbers_per_pair(self, x: Points, y: Points) -> int:
        """The size of one pair's temporaries."""
        return min(x.shape[1], 4)

    def is_cheap(self, x: Points) -> bool:
        """Whether recomputing a cost is about as fast as reading it from memory."""
        return x.shape[1] <= 4


class Squared(Cost):
    """|x - y|^2."""

    def paired(self, x: Points, y: Points) -> Array:
        return ((x - y) ** 2).sum(1)

    def centre(self, x: Points, y: Points, a: Array, b: Array) -> Array:
        return (dot(a, self.features(x)) + dot(b, self.features(y))) / (a.sum() + b.sum())

    def numbers_per_pair(self, x: Points, y: Points) -> int:
        return 1

    def blocks(self, x: Points, y: Points, centre: Array | None) -> Blocks:
        x, y = self.features(x), self.features(y)
        origin = jnp.zeros_like(x[0]) if centre is None else centre
        if x.shape[1] <= UNROLLED:
            columns = by_coordinate(y)
            # The derivative reads the origin. JAX fails if vmap then batches it, and not the value too.
            x = x if centre is None else x + 0 * origin
            return x, lambda x: _squared_by_differences(x, columns, origin)
        # |x|^2 + |y|^2 - 2 x.y as one product: XLA's is three times slower when sums are fused into it.
        u, v = 2 * (origin - x), y - origin
        left = jnp.concatenate([u, (u**2).sum(1, keepdims=True) / 4, jnp.ones_like(u[:, :1])], axis=1)
        right = jnp.concatenate([v, jnp.ones_like(v[:, :1]), (v**2).sum(1, keepdims=True)], axis=1)
        if len(x) != len(y):
            return left, lambda left: dot(left, right.T)

        # The expansion cancels for close points. In a self term or a small displacement those are the
        # pairs (i, i), so their values come from differences.
        def costs(rows: tuple[Array, Array, Array]) -> Array:
            left, index, matched = rows
            return _with_entries(dot(left, right.T), index, matched)

        return (left, jnp.arange(len(x)), lax.stop_gradient(((x - y) ** 2).sum(1))), costs

    def mean(self, x: Points, y: Points, a: Array, b: Array) -> Array:
        """The two variances plus the squared distance between the means."""
        x, y = self.features(x), self.features(y)
        origin = lax.stop_gradient(dot(a, x))
        x, y = x - origin, y - origin
        mean_x, mean_y = dot(a, x), dot(b, y)
        return (dot(a, (x - mean_x) ** 2) + dot(b, (y - mean_y) ** 2) + (mean_x - mean_y) ** 2).sum()


class Cosine(Squared):
    """1 - cos(x, y), which is half the squared distance between the unit vectors."""

    def features(self, x: Points) -> Points:
        # A zero vector gets an axis of its own: cost 1 to every other vector, and no gradient.
        largest = lax.stop_gradient(jnp.abs(x).max(1, keepdims=True))
        zero = largest == 0
        x = jnp.concatenate([jnp.where(zero, 0, x / jnp.where(zero, 1, largest)), zero], axis=1)
        return x * lax.rsqrt(2 * (x**2).sum(1, keepdims=True))


class Euclidean(Cost):
    """|x - y|, from differences: the root would magnify the round-off of an expansion."""

    def centre(self, x: Points, y: Points, a: Array, b: Array) -> Array:
        return Squared().centre(x, y, a, b)  # for the kernels, which do expand it

    def blocks(self, x: Points, y: Points, centre: Array | None) -> Blocks:
        columns = by_coordinate(y)
        return x, lambda x: _root(sum_over_coordinates(jnp.square, x, columns))

    def paired(self, x: Points, y: Points) -> Array:
        return _root(Squared().paired(x, y))


class Power(Cost):
    """sum_k |x_k - y_k|^p."""

    p: float = eqx.field(static=True)

    def blocks(self, x: Points, y: Points, centre: Array | None) -> Blocks:
        columns = by_coordinate(y)
        return x, lambda x: sum_over_coordinates(lambda z: absolute_power(z, self.p), x, columns)

    def paired(self, x: Points, y: Points) -> Array:
        return absolute_power(x - y, self.p).sum(1)


class Custom(Cost):
    """A user's function of two points."""

    function: ScalarFunction
    flipped: bool = eqx.field(static=True, default=False)

    def pair(self, x: Array, y: Array) -> Array:
        return self.function(y, x) if self.flipped else self.function(x, y)

    def blocks(self, x: Points, y: Points, centre: Array | None) -> Blocks:
        return x, lambda x: jax.vmap(jax.vmap(self.pair, (None, 0)), (0, None))(x, y)

    def paired(self, x: Points, y: Points) -> Array:
        return jax.vmap(self.pair)(x, y)

    def transposed(self) -> Cost:
        return replace(self, flipped=not self.flipped)

    def numbers_per_pair(self, x: Points, y: Points) -> int:
        def size(jaxpr: Any) -> int:
            jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
            return sum(
                sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
                + sum(size(inner) for inner in equation.params.values())
                for equation in getattr(jaxpr, "eqns", ())
            )

        # Work on the parameters alone is shared by all pairs, so count what one more pair adds.
        one, two = (
            size(jax.make_jaxpr(jax.vmap(self.pair))(x[:1].repeat(k, 0), y[:1].repeat(k, 0))) for k in (1, 2)
        )
        return max(1, two - one)

    def is_cheap(self, x: Points) -> bool:
        return False


def make_cost(cost: Any, x: Array, y: Array, dtype: Any) -> Cost:
    """Read the `cost` argument of a point cloud."""
    named = {"sqeuclidean": Squared(), "euclidean": Euclidean(), "l1": Power(1.0), "cosine": Cosine()}
    options = f"one of {', '.join(map(repr, named))}, a number p >= 1, or a function of two points"
    if isinstance(cost, Cost):
        return cost
    if callable(cost):
        points = (jax.ShapeDtypeStruct(z.shape[1:], dtype) for z in (x, y))
        return Custom(ScalarFunction(cost, "cost", "c(x_i, y_j)", *points))
    if x.shape[1] != y.shape[1]:
        raise ValueError(
            f"`x` has {x.shape[1]} coordinates a point and `y` has {y.shape[1]}. "
            "Give both as (points, dimension) arrays of one dimension."
        )
    if isinstance(cost, str):
        if cost not in named:
            raise ValueError(f"`cost` must be {options}; got {cost!r}.")
        return named[cost]
    if not isinstance(cost, numbers.Real) or isinstance(cost, bool):
        raise TypeError(f"`cost` must be {options}; got {type(cost).__name__}.")
    p = check_exponent("cost", cost)
    return Squared() if p == 2 else Power(p)


def check_exponent(name: str, p: Any) -> float:
    if not isinstance(p, numbers.Real) or isinstance(p, bool):
        raise TypeError(f"`{name}` must be a Python number (static under jit), got {type(p).__name__}.")
    if not 1 <= float(p) < math.inf:
        raise ValueError(f"`{name}` must be a finite exponent of at least 1, got {p}.")
    return float(p)


def absolute_power(z: Array, p: float) -> Array:
    """|z|^p, with derivative 0 at z = 0."""
    if p % 2 == 0:
        return z ** int(p)
    if p % 1 == 0:
        return _absolute(z) ** int(p)
    return jnp.where(z == 0, 0, jnp.abs(jnp.where(z == 0, 1, z)) ** p)


_absolute = elementwise("absolute", jnp.abs, lambda tangent, _, z: jnp.sign(z) * tangent)


def _root(squared: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    apart = squared != 0
    return jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), 0)


def by_coordinate(y: Points) -> Float[Array, "d m"]:
    """y transposed. A CPU would fuse a plain transpose into the loop over pairs, and halve its speed."""
    return dot(jnp.eye(y.shape[1], dtype=y.dtype), y.T) if on_cpu() and 1 < y.shape[1] <= 4 else y.T


def sum_over_coordinates(term: Callable[[Array], Array], x: Points, columns: Float[Array, "d m"]) -> Array:
    """sum_k term(x_ik - y_jk), written out so that XLA fuses it and stores no difference."""

    def add(total: Any, group: tuple[Array, Array]) -> tuple[Array, None]:
        return sum((term(u[:, None] - v) for u, v in zip(*group, strict=True)), total), None

    if len(columns) <= UNROLLED:
        return add(0, (x.T, columns))[0]
    groups = tuple(fold(z, UNROLLED // 2, mode="constant") for z in (x.T, columns))
    return lax.scan(jax.checkpoint(add), jnp.zeros((len(x), columns.shape[1]), x.dtype), groups)[0]


@jax.custom_jvp  # its body has the same derivatives, so the rule may be dropped
def _squared_by_differences(x: Points, columns: Float[Array, "d m"], origin: Array) -> Array:
    return sum_over_coordinates(jnp.square, x, columns)


@functools.partial(_squared_by_differences.defjvp, symbolic_zeros=True)
def _squared_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # 2 (x - y) . dx as a product about the origin, so that reverse mode is one matrix product. A side that
    # does not move takes none: jaxlib 0.10.2 can miscompile a product with a matrix of zeros.
    C, (x, columns, origin), (dx, dy, _) = _squared_by_differences(*primals), primals, tangents
    x, columns, terms = x - origin, columns - origin[:, None], []
    if not isinstance(dx, SymbolicZero):
        terms.append((x * dx).sum(1)[:, None] - dot(dx, columns))
    if not isinstance(dy, SymbolicZero):
        terms.append((columns * dy).sum(0) - dot(x, dy))
    return C, 2 * functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(C)


@custom_jvp
def _with_entries(C: Array, columns: Array, values: Array) -> Array:
    """C, with a more accurate value of one entry in each row."""
    return C.at[jnp.arange(len(C)), columns].set(values, unique_indices=True, mode="promise_in_bounds")


@_with_entries.def_jvp
def _with_entries_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_entries(*primals), jnp.zeros_like(primals[0]) if tangents[0] is None else tangents[0]
