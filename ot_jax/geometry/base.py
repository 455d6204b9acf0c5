"""The base of all geometries.

Its underscored methods are not public API. The other packages reach them through the functions below it.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PyTree, Scalar

from ot_jax.backends.base import Backend
from ot_jax.core.arrays import Columns, Rows, as_array, flushed, working_dtype
from ot_jax.core.eager import quick_jit, resized, size_classes
from ot_jax.core.faults import Faults, any_fault, nan_if, raise_faults, weight_faults


class Geometry(eqx.Module):
    """A cost between n points and m points. Its kinds are `PointCloud`, `CostMatrix`, `Grid` and `Graph`."""

    @property
    @abc.abstractmethod
    def weight_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of the weights on the two sides."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (n, m) of the cost matrix."""
        rows, columns = self.weight_shapes
        return math.prod(rows), math.prod(columns)

    @property
    @abc.abstractmethod
    def T(self) -> Self:
        """The geometry with its sides exchanged."""

    def mean_cost(self, a: ArrayLike | None = None, b: ArrayLike | None = None) -> Scalar:
        """The weighted mean cost of the allowed pairs: the scale from which to choose epsilon.

        Args:
            a: Weights of the first side, of any mass. Uniform by default.
            b: Weights of the second side.
        """
        geometry: Geometry = self
        weights = check_weights(self, "a", a, 0), check_weights(self, "b", b, 1)
        if shape := padded_shape(self, weights):
            geometry, weights = padded_measures(self, weights, shape, working_dtype(self, weights))
        value, faults = _mean_cost(geometry, *weights)
        raise_faults(faults)
        return value

    @abc.abstractmethod
    def _backend(self) -> Backend: ...

    @abc.abstractmethod
    def _prepared(self, a: Rows, b: Columns) -> Self: ...

    @abc.abstractmethod
    def _faults(self) -> Faults: ...

    @abc.abstractmethod
    def _self_geometries(self) -> tuple["Geometry", "Geometry"]: ...

    def _unprepared(self) -> Self:
        return self

    def _work(self) -> float | None:
        """About how many operations one cost takes, or None if the geometry cannot be resized."""
        return None

    def _resized(self, rows: int, columns: int) -> Self:
        raise NotImplementedError

    def _stackable(self, columns: int) -> Self:
        raise ValueError("`geometry` may be a list only of point clouds, or only of cost matrices.")

    @abc.abstractmethod
    def _targets(self) -> Float[Array, "m d"]: ...

    @abc.abstractmethod
    def _from_points(self, x: Array) -> "Geometry": ...


def backend_of(geometry: Geometry) -> Backend:
    """How to visit the pairs. The choice takes no arithmetic."""
    return geometry._backend()


def prepared(geometry: Geometry, a: Rows, b: Columns) -> Geometry:
    """The geometry in the weights' precision, and conditioned for where their mass lies."""
    return geometry._prepared(a, b)


def unprepared(geometry: Geometry) -> Geometry:
    """The geometry without its conditioning, which two programs may round differently."""
    return geometry._unprepared()


def geometry_faults(geometry: Geometry) -> Faults:
    """Checks of the geometry's own numbers."""
    return geometry._faults()


def self_geometries(geometry: Geometry) -> tuple[Geometry, Geometry]:
    """Each side against itself."""
    return geometry._self_geometries()


def padded_shape(geometry: Geometry, *arguments: PyTree, more: float = 0) -> tuple[int, int] | None:
    """The size class in which to run a call with these arguments, or None for the geometry's own shape.

    `more` is the call's work for each pair, beyond the cost.
    """
    work = geometry._work()
    if work is None or not resizable(arguments):
        return None
    return size_classes(geometry.shape, work + more, (geometry, arguments))


def resizable(tree: PyTree) -> bool:
    """Whether every geometry in it can be cut and padded."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Geometry))
    return all(node._work() is not None for node in nodes if isinstance(node, Geometry))


def resized_geometry(geometry: Geometry, rows: int, columns: int) -> Geometry:
    """The geometry cut to this shape, or with its last points repeated up to it."""
    return geometry._resized(rows, columns)


def padded_measures(
    geometry: Geometry, weights: tuple[Array | None, Array | None], shape: tuple[int, int], dtype: DTypeLike
) -> tuple[Geometry, tuple[Array, Array]]:
    """The same two measures, with points of no weight added up to this shape."""
    a, b = (padded_weights(weights[k], geometry.shape[k], shape[k], dtype) for k in range(2))
    return resized_geometry(geometry, *shape), (a, b)


def padded_weights(weights: Array | None, count: int, size: int, dtype: DTypeLike) -> Array:
    """The weights of `count` points, uniform by default, with zeros added up to `size`."""
    given: Any = np.full(count, 1 / count, dtype) if weights is None else weights
    return jnp.asarray(resized(given, (size,), "constant"))


def stack(geometries: Sequence[Geometry]) -> Geometry:
    """Geometries that share a first side as one, with a leading axis. The second sides are padded."""
    columns = max(each.shape[1] for each in geometries)
    alike = [each._stackable(columns) for each in geometries]
    if len({jax.tree.structure(each) for each in alike}) > 1:
        raise ValueError("The entries of `geometry` must share their `cost` and `backend`.")
    return jax.tree.map(lambda *x: jnp.stack(x), *alike)


def targets(geometry: Geometry) -> Float[Array, "m d"]:
    """The coordinates of the second side."""
    return geometry._targets()


def from_points(geometry: Geometry, x: Array) -> Geometry:
    """The same cost from other points to the second side."""
    return geometry._from_points(x)


def check_weights(geometry: Geometry, name: str, weights: Any, side: int) -> Array | None:
    """Check the shape of a user's weights."""
    if weights is None:
        return None
    array, shape = as_array(name, weights), geometry.weight_shapes[side]
    if array.shape not in (shape, (geometry.shape[side],)):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the geometry's {('first', 'second')[side]} side "
            f"needs {shape}. Give one weight a point, and use jax.vmap for a batch."
        )
    return array


def flat_weights(weights: Array | None, size: int, dtype: DTypeLike) -> Array:
    """Flat weights in the working precision, uniform by default."""
    flat = jnp.full(size, 1 / size, dtype) if weights is None else flushed(weights.astype(dtype).ravel())
    # XLA takes seconds to fold the reductions of a long constant.
    return lax.optimization_barrier(flat) if size > 4096 else flat


def check_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"`geometry` must be a geometry, got {type(geometry).__name__}. "
            "Wrap points in otx.PointCloud(x, y), or a matrix in otx.CostMatrix(C)."
        )


@quick_jit
def _mean_cost(geometry: Geometry, a: Array | None, b: Array | None) -> tuple[Scalar, Faults]:
    dtype = working_dtype(geometry, a, b)
    a, b = flat_weights(a, geometry.shape[0], dtype), flat_weights(b, geometry.shape[1], dtype)
    faults = geometry._faults() | weight_faults("a", a) | weight_faults("b", b)
    value = backend_of(prepared(geometry, a, b)).mean(a / a.sum(), b / b.sum(), allowed=True)
    return nan_if(value, any_fault(faults)), faults
