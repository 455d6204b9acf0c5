"""The costs C_ij + rows_i + columns_j, through any back end of C. The two terms only change a scaling."""

import math
from typing import Self

import jax.numpy as jnp
from jaxtyping import Scalar

from ot_jax.backends.base import Backend, Extremes, Survey
from ot_jax.backends.costs import Costs
from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.core.arrays import Columns, Rows, dot, replace


class Shifted(Backend):
    """Its `costs` lack the two terms, which change neither the shape nor the forbidden pairs."""

    costs: Costs
    inner: Backend
    rows: Rows
    columns: Columns

    def __init__(self, inner: Backend, rows: Rows, columns: Columns):
        self.costs, self.inner, self.rows, self.columns = inner.costs, inner, rows, columns

    @property
    def T(self) -> "Shifted":
        return Shifted(self.inner.T, self.columns, self.rows)

    def minimum(self, g: Columns) -> Rows:
        return self.inner.minimum(g - self.columns) + self.rows

    def minima(self, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
        f, g = self.inner.minima(g - self.columns, shift)
        return f + self.rows, g + self.columns

    def kernel(self, scaling: Scaling, budget: float = 0) -> Kernel:
        return self.inner.kernel(self._moved(scaling), budget)

    def row_costs(self, scaling: Scaling) -> Rows:
        sums, columns = self.kernel(scaling).matvec(jnp.stack([jnp.ones_like(self.columns), self.columns]))
        return self.inner.row_costs(self._moved(scaling)) + self.rows * sums + columns

    def mean(self, a: Rows, b: Columns, *, allowed: bool = False) -> Scalar:
        return self.inner.mean(a, b, allowed=allowed) + dot(a, self.rows) + dot(b, self.columns)

    def extremes(self) -> Extremes:
        """Bounds, which the costs need not attain."""
        inner, reach = self.inner.extremes(), jnp.abs(self.rows).max() + jnp.abs(self.columns).max()
        return Extremes(inner.ceiling + reach, inner.largest + reach, jnp.maximum(inner.least - reach, 0))

    def survey(self, a: Rows, b: Columns, limit: Scalar | float = math.inf) -> Survey:
        return self.inner.survey(a, b, limit)  # the potentials absorb both terms

    def workspace(self) -> int:
        return self.inner.workspace()

    def resident(self, moving: bool = False) -> Backend:
        return Shifted(self.inner.resident(moving), self.rows, self.columns)

    def within(self, accuracy: Scalar | float) -> Self:
        return replace(self, inner=self.inner.within(accuracy))

    def inaccuracy(self) -> Scalar | float:
        return self.inner.inaccuracy()

    def _moved(self, scaling: Scaling) -> Scaling:
        return replace(scaling, r=scaling.r - self.rows, s=scaling.s - self.columns)
