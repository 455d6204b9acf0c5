"""A cost that a solver has made up between two spaces. It is not public."""

from typing import Self

import equinox as eqx
from jaxtyping import Array

from ot_jax.backends.base import Backend
from ot_jax.backends.shifted import Shifted
from ot_jax.core.arrays import Columns, Rows, replace
from ot_jax.core.eager import resized
from ot_jax.core.faults import Faults
from ot_jax.geometry.base import Geometry


class Bridge(Geometry):
    """The cost of `inner`, between sides that keep the caller's points and the shapes of their weights.

    Attributes:
        inner: A prepared geometry.
        ends: Each side's own points, to which a plan maps, or None if it has none.
        sides: The shape of each side that is a grid.
        offsets: Terms to add to each row and to each column.
    """

    inner: Geometry
    ends: tuple[Array | None, Array | None] = (None, None)
    sides: tuple[tuple[int, ...] | None, tuple[int, ...] | None] = eqx.field(
        static=True, default=(None, None)
    )
    offsets: tuple[Rows, Columns] | None = None

    @property
    def weight_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        rows, columns = self.inner.weight_shapes
        return self.sides[0] or rows, self.sides[1] or columns

    @property
    def T(self) -> Self:
        offsets = self.offsets and self.offsets[::-1]
        return replace(
            self, inner=self.inner.T, ends=self.ends[::-1], sides=self.sides[::-1], offsets=offsets
        )

    def _backend(self) -> Backend:
        return (
            self.inner._backend() if self.offsets is None else Shifted(self.inner._backend(), *self.offsets)
        )

    def _prepared(self, a: Rows, b: Columns) -> Self:
        return self

    def _faults(self) -> Faults:
        return self.inner._faults()

    def _work(self) -> float | None:
        return None if any(self.sides) or self.offsets else self.inner._work()

    def _resized(self, rows: int, columns: int) -> Self:
        ends = (x if x is None else resized(x, (n,)) for x, n in zip(self.ends, (rows, columns), strict=True))
        return replace(self, inner=self.inner._resized(rows, columns), ends=tuple(ends))

    def _self_geometries(self) -> tuple[Geometry, Geometry]:
        raise ValueError("A cost between two spaces has no self terms.")

    def _targets(self) -> Array:
        if self.ends[1] is None:
            raise ValueError("A CostMatrix has no coordinates. Pass the second side's points as `values`.")
        return self.ends[1]

    def _from_points(self, x: Array) -> Geometry:
        raise ValueError("A cost between two spaces is not defined at new points `x`.")
