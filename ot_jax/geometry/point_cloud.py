"""Two sets of points and a cost function."""

import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ot_jax.backends import accelerators
from ot_jax.backends.base import Backend
from ot_jax.backends.costs import PointCosts
from ot_jax.backends.functions import UNROLLED, Cost, Custom, Squared, make_cost
from ot_jax.backends.multiscale.backend import MOST_DIMENSIONS, Multiscale
from ot_jax.backends.streamed import Stored, Streamed
from ot_jax.core.arrays import Columns, Rows, as_array, check_dense, pad_to, replace, working_dtype
from ot_jax.core.conversion import check_resolution
from ot_jax.core.devices import platform, target
from ot_jax.core.eager import PRODUCT_SPEED, resized
from ot_jax.core.faults import Faults, finite_fault
from ot_jax.core.sharding import check_mesh
from ot_jax.geometry.base import Geometry

BACKENDS = ("auto", "dense", "stream", "multiscale", "pallas", "pallas_interpret")
AUTO_DENSE_BYTES = 2**29
AUTO_POINTS, AUTO_DIMENSIONS = 2**15, 4  # where the multiscale back end repays its compilation


class PointCloud(Geometry):
    """Points `x` and `y`, and a cost between a point of each.

    Args:
        x: The first side, `(n, d)`, or `(n,)` on the line.
        y: The second side, `(m, d)`. By default it is `x`.
        cost: `"sqeuclidean"` (with no factor 1/2), `"euclidean"`, `"l1"`, `"cosine"`, a number p >= 1 for
            `sum |x_k - y_k|^p`, or a function or Equinox module `c(x_i, y_j)` that returns one number.
            Derivatives reach a module's parameters, and the arrays that a function captures.
        backend: `"dense"` keeps an n*m kernel in memory, and `"stream"` recomputes it in linear memory.
            `"auto"` is dense while that kernel takes at most 512 MiB, but it prefers the Pallas kernels
            for a large problem on a TPU or GPU that is known to take them. `"pallas"` insists on those, and
            `"pallas_interpret"` runs them anywhere, slowly. `"multiscale"` visits only some of the pairs,
            for a named cost in few dimensions. On a CPU, `"auto"` takes it from 32,768 points a side.
        mesh: Devices over which to split the rows, in streaming form. All its axes are used.

    Examples:
        >>> float(otx.PointCloud([[0.0, 0.0]], [[3.0, 4.0]], cost="euclidean").mean_cost())
        5.0
    """

    x: Float[Array, "n d"]
    _y: Float[Array, "m d"] | None
    _cost: Cost
    _centre: Array | None
    backend: str = eqx.field(static=True)
    mesh: jax.sharding.Mesh | None = eqx.field(static=True)

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        cost: str | float | Callable[[Array, Array], Any] = "sqeuclidean",
        backend: str = "auto",
        mesh: jax.sharding.Mesh | None = None,
    ):
        self.x = as_points("x", x)
        self._y = None if y is None else as_points("y", y)
        dtype = working_dtype(self.x, self._y)
        self._cost = make_cost(cost, self.x, self.y, dtype)
        self._centre = None
        if self.x.shape[1] == self.y.shape[1]:
            check_resolution([x] if y is None else [x, y], dtype)
        if backend not in BACKENDS:
            raise ValueError(f"`backend` must be one of {BACKENDS}, got {backend!r}.")
        if backend.startswith("pallas") and (reason := accelerators.unsupported(self._cost, self.x.shape[1])):
            raise ValueError(f'`backend` {backend!r} cannot be used: {reason}. Use backend="auto".')
        if backend == "multiscale" and accelerators.metric_name(self._cost) is None:
            raise ValueError(
                '`backend` "multiscale" has only the costs "sqeuclidean", "euclidean", "l1" and "cosine". '
                'Use backend="auto".'
            )
        self.mesh = check_mesh(mesh)
        if backend == "dense" and mesh is not None:
            raise ValueError('`backend` "dense" keeps its kernel on one device. With a `mesh`, use "auto".')
        if backend == "dense":
            check_dense(self.shape, dtype, '`backend` "dense"', 'Use backend="stream".')
        self.backend = backend

    @property
    def y(self) -> Float[Array, "m d"]:
        """The points of the second side."""
        return self.x if self._y is None else self._y

    @property
    def weight_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.x.shape[-2:-1], self.y.shape[-2:-1]

    @property
    def T(self) -> Self:
        return replace(self, x=self.y, _y=None if self._y is None else self.x, _cost=self._cost.transposed())

    def _backend(self) -> Backend:
        symmetric = self._y is None and not isinstance(self._cost, Custom)
        costs = PointCosts(self.x, self.y, self._cost, self._centre, symmetric)
        fits = math.prod(self.shape) * self.x.dtype.itemsize <= AUTO_DENSE_BYTES
        stored = self.backend == "dense" or (self.backend == "auto" and fits and self.mesh is None)
        device = target() if self.mesh is None else self.mesh.devices.flat[0]
        tiled = self._wants_tiles(device)
        if not self._wants_kernels(device, stored):
            return (Multiscale if tiled else Stored if stored else Streamed)(costs, self.mesh)
        from ot_jax.backends.device import Device  # Pallas is slow to import

        if tiled:
            return Multiscale(costs, self.mesh, Device(None, None, "auto", False, device))  # type: ignore[arg-type]
        return Device(
            costs, self.mesh, "auto" if self.backend == "multiscale" else self.backend, stored, device
        )

    def _wants_tiles(self, device: Any) -> bool:
        d = self.x.shape[-1]
        if self.backend != "auto":
            return self.backend == "multiscale" and d <= MOST_DIMENSIONS
        named = accelerators.metric_name(self._cost) is not None
        return named and platform(device) == "cpu" and d <= AUTO_DIMENSIONS and min(self.shape) >= AUTO_POINTS

    def _wants_kernels(self, device: Any, stored: bool) -> bool:
        if self.backend not in ("auto", "multiscale"):
            return self.backend.startswith("pallas")
        d, side = self.x.shape[-1], min(self.shape) // (1 if self.mesh is None else self.mesh.size)
        if accelerators.unsupported(self._cost, d) or (stored and d > UNROLLED):
            return False  # a long cost is cheaper read than recomputed
        return accelerators.trusted(device, self.x.dtype, side)

    def _prepared(self, a: Rows, b: Columns) -> Self:
        if self.x.ndim != 2:
            raise ValueError("`geometry` is a batch of point clouds. Map the call over it with jax.vmap.")
        if self.backend == "dense":
            check_dense(self.shape, a.dtype, '`backend` "dense"', 'Use backend="stream".')
        cloud = replace(self, x=self.x.astype(a.dtype), _y=self.y.astype(a.dtype))
        # Weighted, so that padding does not pull the centre away from the mass.
        return replace(cloud, _centre=self._cost.centre(*lax.stop_gradient((cloud.x, cloud.y, a, b))))

    def _unprepared(self) -> Self:
        return replace(self, _centre=None)

    def _work(self) -> float | None:
        if self.mesh is not None or self.x.ndim != 2:
            return None
        d = max(self.x.shape[1], self.y.shape[1])
        if isinstance(self._cost, Squared):
            return 1 + d / PRODUCT_SPEED
        return math.inf if isinstance(self._cost, Custom) else d

    def _resized(self, rows: int, columns: int) -> Self:
        y = None if self._y is None and rows == columns else resized(self.y, (columns,))
        return replace(self, x=resized(self.x, (rows,)), _y=y)

    def _stackable(self, columns: int) -> Self:
        return replace(self, _y=pad_to(self.y, (columns,), "edge"))

    def _faults(self) -> Faults:
        return finite_fault("x", self.x) | finite_fault("y", self.y)

    def _self_geometries(self) -> tuple[Geometry, Geometry]:
        if self.x.shape[1] != self.y.shape[1]:
            raise ValueError(
                "`x` and `y` differ in dimension, so `cost` has no self terms. Use otx.sinkhorn."
            )
        return replace(self, _y=None), replace(self, x=self.y, _y=None)

    def _targets(self) -> Array:
        return self.y

    def _from_points(self, x: Array) -> Geometry:
        if x.shape[1] != self.x.shape[1]:
            raise ValueError(f"`x` must have shape (points, {self.x.shape[1]}), got {x.shape}.")
        return replace(self, x=x.astype(self.x.dtype), _y=self.y)


def as_points(name: str, points: Any) -> Array:
    array = as_array(name, points)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"`{name}` must be a non-empty (points, dimension) array, got shape {array.shape}. "
            "Reshape it, or use jax.vmap for a batch."
        )
    return array[:, None] if array.ndim == 1 else array


def centred_cloud(x: Array, y: Array, backend: str) -> PointCloud:
    """The prepared squared cost between two clouds that lie about the origin."""
    return replace(PointCloud(x, y, backend=backend), _centre=jnp.zeros_like(x[0]))
