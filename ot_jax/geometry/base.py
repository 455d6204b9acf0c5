"""What a solver may ask of a geometry. Vectors here are flat, also on a grid."""

import abc
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, Scalar

from ot_jax._arrays import as_array, log_weights, working_dtype
from ot_jax._faults import Faults, any_fault, poisoned, raise_faults, weight_faults
from ot_jax.geometry.gibbs import Gibbs
from ot_jax.geometry.tilted import Columns, Envelope, Rows, Tilted

Response = Callable[[Array], Array]  # elementwise


class Kernel(eqx.Module):
    """Fast soft-minima for column potentials near an anchor g0.

    Arguments and results are offsets in units of epsilon, so they keep their precision however
    large the potentials are: g = g0 + epsilon x, and f = f0 + epsilon p.
    """

    f0: eqx.AbstractVar[Rows]
    stranded: eqx.AbstractVar[Bool[Array, ""]]  # some mass has no allowed partner

    @abc.abstractmethod
    def sweep(self, x: Columns, respond: Response | None = None) -> tuple[Rows, Columns]:
        """The offsets of s = softmin(g), and of the transposed soft-min of f = s + epsilon respond(s)."""

    def noise(self, g0: Columns) -> Columns | float:
        """The round-off of a sweep, in units of u, for an anchor in units of epsilon."""
        return 8 + 2 * jnp.abs(g0)

    def forward_only(self) -> Self:
        """The kernel for a solver's own loop, which differentiates a sweep only forwards, and in x."""
        return self


class Geometry(eqx.Module):
    """A cost between n points and m points. Its kinds are `PointCloud`, `CostMatrix` and `Grid`."""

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
        value, faults = _mean_cost(self, self._weights("a", a, 0), self._weights("b", b, 1))
        raise_faults(faults)
        return value

    def _weights(self, name: str, weights: Any, side: int) -> Array | None:
        """Check the shape of a user's weights."""
        if weights is None:
            return None
        array, shape = as_array(name, weights), self.weight_shapes[side]
        if array.shape not in (shape, (self.shape[side],)):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but the geometry's {('first', 'second')[side]} side "
                f"needs {shape}. Give one weight a point, and use jax.vmap for a batch."
            )
        return array

    def _measure(self, weights: Array | None, side: int, dtype: DTypeLike) -> Array:
        """Flat weights in the working precision, uniform by default."""
        size = self.shape[side]
        flat = jnp.full(size, 1 / size, dtype) if weights is None else weights.astype(dtype).ravel()
        # XLA takes seconds to fold the reductions of a long constant.
        return lax.optimization_barrier(flat) if size > 4096 else flat

    def _softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        """-epsilon log sum_j b_j exp((g_j - C_ij) / epsilon), differentiable to any order.

        `b=None` stands for ones. A row with no allowed partner gives inf.
        """
        b = jnp.ones_like(g) if b is None else b
        # The identity holds for any shift, so the shift needs no derivative.
        fixed, h = lax.stop_gradient((self, g + epsilon * log_weights(b)))
        shift = fixed._min(h)
        allowed = shift != jnp.inf
        total = self._apply(jnp.where(allowed, shift, 0), g, b, epsilon, jnp.ones_like(g)[:, None])[:, 0]
        return shift - epsilon * jnp.log(jnp.where(allowed, total, 1))

    def _marginals(self, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> tuple[Rows, Columns]:
        """The row and column sums of the plan."""
        rows, pull = jax.vjp(lambda v: self._apply(f, g, b, epsilon, v), jnp.ones_like(g)[:, None])
        return a * rows[:, 0], pull(a[:, None])[0][:, 0]

    def _mass(self, f: Rows, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Scalar:
        """The mass of the plan, whose gradient is that of an optimal value."""
        return (a * self._apply(f, g, b, epsilon, jnp.ones_like(g)[:, None])[:, 0]).sum()

    @property
    def _mesh(self) -> jax.sharding.Mesh | None:
        """The devices over which the rows are split."""
        return None

    def _padded(self, columns: int) -> Self:
        """The geometry with its last column repeated up to this count."""
        raise ValueError("`geometry` may be a list only of point clouds, or only of cost matrices.")

    def _ceiling(self) -> Scalar | None:
        """The largest finite cost, or None if no pair can be forbidden."""
        return None

    def _envelope(self, h: Columns) -> Envelope:
        """The c-transform of h, in the form that `_tilted` takes."""
        return h, -self._min(h)

    def _product_cost(self, a: Rows, b: Columns) -> Scalar:
        """The cost of the plan a x b, of mass 1. It is infinite if that uses a forbidden pair."""
        return self._mean(a, b)

    def _cancellation(self, a: Rows, b: Columns) -> Scalar | float:
        """The mean size of the terms that cancel in a cost, which sets its round-off."""
        return 0.0

    def _resident(self) -> "Geometry":
        """An equal geometry for many passes, which may hold the costs in memory."""
        return self

    @abc.abstractmethod
    def _prepare(self, a: Rows, b: Columns) -> Self:
        """The geometry in the weights' precision, and conditioned for where their mass lies."""

    @abc.abstractmethod
    def _faults(self) -> Faults:
        """Checks of the geometry's own numbers."""

    @abc.abstractmethod
    def _spread(self, a: Rows, b: Columns, limit: Scalar) -> Scalar:
        """Estimate the mean excess of a cost over its row's least, ignoring those above `limit`."""

    @abc.abstractmethod
    def _prices(self, a: Rows, b: Columns) -> Columns:
        """Estimate each column's mean excess over a row's least cost: what bringing mass there may cost."""

    @abc.abstractmethod
    def _mean(self, a: Rows, b: Columns) -> Scalar:
        """The mean finite cost under weights of mass 1."""

    @abc.abstractmethod
    def _min(self, g: Columns) -> Rows:
        """min_j C_ij - g_j. A g_j of -inf leaves its column out."""

    @abc.abstractmethod
    def _apply(
        self, f: Rows, g: Columns, b: Columns, epsilon: Scalar, v: Float[Array, "m k"]
    ) -> Float[Array, "n k"]:
        """sum_j b_j exp((f_i + g_j - C_ij) / epsilon) v_j, differentiable also where b_j = 0."""

    @abc.abstractmethod
    def _apply_cost(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> Rows:
        """The same sum with C_ij in the place of v_j."""

    @abc.abstractmethod
    def _dense(self, f: Rows, g: Columns, b: Columns, epsilon: Scalar) -> Float[Array, "n m"]:
        """The terms of that sum."""

    @abc.abstractmethod
    def _draw(self, rows: Int[Array, " k"], u: Float[Array, " k"], h: Columns, epsilon: Scalar) -> Array:
        """For each row i, the u-quantile of the law proportional to exp((h_j - C_ij) / epsilon)."""

    @abc.abstractmethod
    def _kernel(self, g: Columns, a: Rows, b: Columns, epsilon: Scalar) -> Kernel:
        """The kernel anchored at g."""

    @abc.abstractmethod
    def _gibbs(self, epsilon: Scalar, wide: bool) -> Gibbs:
        """The kernel that many measures can share."""

    @abc.abstractmethod
    def _tilted(self, envelope: Envelope, beta: Scalar, room: float = 0) -> Tilted:
        """The kernel of the reduced costs. It may store up to `room` numbers."""

    @abc.abstractmethod
    def _largest(self) -> Scalar:
        """The largest magnitude of a finite cost."""

    @abc.abstractmethod
    def _least(self) -> Scalar:
        """The least magnitude of a cost that is not zero, or inf if there is none."""

    @abc.abstractmethod
    def _workspace(self) -> int:
        """About how many numbers a kernel holds at once."""

    @abc.abstractmethod
    def _looks_symmetric(self) -> Bool[Array, ""]:
        """A cheap hint that a square cost equals its transpose."""

    @property
    @abc.abstractmethod
    def _symmetric(self) -> bool:
        """Whether the cost equals its transpose by construction."""

    @abc.abstractmethod
    def _self_geometries(self) -> tuple["Geometry", "Geometry"]:
        """Each side against itself."""

    @abc.abstractmethod
    def _targets(self) -> Float[Array, "m d"]:
        """The coordinates of the second side."""

    @abc.abstractmethod
    def _from_points(self, x: Array) -> "Geometry":
        """The same cost from other points to the second side."""


def check_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"`geometry` must be a geometry, got {type(geometry).__name__}. "
            "Wrap points in otx.PointCloud(x, y), or a matrix in otx.CostMatrix(C)."
        )


@jax.jit
def _mean_cost(geometry: Geometry, a: Array | None, b: Array | None) -> tuple[Scalar, Faults]:
    dtype = working_dtype(geometry, a, b)
    a, b = geometry._measure(a, 0, dtype), geometry._measure(b, 1, dtype)
    faults = geometry._faults() | weight_faults("a", a) | weight_faults("b", b)
    value = geometry._prepare(a, b)._mean(a / a.sum(), b / b.sum())
    return poisoned(value, any_fault(faults)), faults
