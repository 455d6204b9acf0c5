"""The operations of the multiscale back end."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend, Coarse, Extremes
from ot_jax.backends.costs import PointCosts
from ot_jax.backends.functions import Squared
from ot_jax.backends.gibbs import Gibbs
from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.backends.multiscale.products import Layout, TiledKernel
from ot_jax.backends.multiscale.tree import Tree
from ot_jax.backends.reduced import Transform, reduced_scaling
from ot_jax.backends.streamed import Stored, Streamed
from ot_jax.core.arrays import Columns, Rows, replace, round_off

MOST_DIMENSIONS = 8  # past this, leaves are as wide as the cloud
MOST_EXPANDED = 6  # and past this, a series of degree 2 has too many terms
SKIPPED = 4.0  # in round-offs of a sum, which is as much as its weights are in doubt
READING = {"float32": 1e-4, "float64": 1e-10}  # bounds, which the true errors stay far under


class Multiscale(Streamed):
    """It skips the tiles that hold only round-off, and takes others from moments as far as `accuracy` allows.

    Attributes:
        device: A `Device` with no costs and no mesh, whose kernels take the tiles, or None for XLA.
        trees: Those of the two sides, once they are built.
    """

    costs: PointCosts
    device: Any = None
    accuracy: Scalar | None = None
    trees: tuple[Tree, Tree] | None = None

    coarsens: ClassVar[bool] = True
    sweeps_twice: ClassVar[bool] = True

    @property
    def T(self) -> Self:
        return replace(self, costs=self.costs.T, trees=self.trees and self.trees[::-1])

    @property
    def layout(self) -> Layout:
        trees = self.trees or _trees(lax.stop_gradient(self.costs))
        return Layout(Streamed(self.costs, self.mesh), trees, self.device)

    def resident(self, moving: bool = False) -> Backend:
        return replace(self, trees=self.layout.trees)

    def for_reading(self) -> Self:
        return self.within(READING[self.costs.x.dtype.name])

    def within(self, accuracy: Scalar | float) -> Self:
        x = jax.eval_shape(self.costs.function.features, self.costs.x)
        if not isinstance(self.costs.function, Squared) or x.shape[-1] > MOST_EXPANDED:
            return self
        return replace(self, accuracy=jnp.asarray(accuracy, x.dtype))

    def inaccuracy(self) -> Scalar | float:
        return SKIPPED * round_off(self.costs.x) + (0 if self.accuracy is None else self.accuracy)

    def minimum(self, g: Columns) -> Rows:
        return _minimum(*lax.stop_gradient((self.layout, g)))

    def minima(self, g: Columns, shift: Rows) -> tuple[Rows, Columns]:
        return Layout.minima(*lax.stop_gradient((self.layout, g, shift)))

    def softmin(self, g: Columns, b: Columns | None, epsilon: Scalar) -> Rows:
        return Backend.softmin(self.resident(), g, b, epsilon)

    def kernel(self, scaling: Scaling, budget: float = 0) -> TiledKernel:
        return TiledKernel(self.layout, scaling, SKIPPED * round_off(scaling.r), self.accuracy)

    def reduced(self, transform: Transform, beta: Scalar, budget: float = 0) -> Kernel:
        # A certificate allows for round-off, and for nothing else.
        return TiledKernel(self.layout, reduced_scaling(transform, beta), round_off(beta), None)

    def gibbs(self, epsilon: Scalar, wide: bool, g: Columns | None = None) -> Gibbs:
        return Streamed(self.costs, self.mesh).gibbs(epsilon, wide, g)  # each measure needs other tiles

    def row_costs(self, scaling: Scaling) -> Rows:
        kernel, ones = self.kernel(scaling), jnp.ones_like(scaling.s)
        # Stretching the costs changes the sums at the rate -beta C.
        one = jnp.ones_like(scaling.beta)
        slopes = jax.jvp(lambda stretch: replace(kernel, stretch=stretch).matvec(ones), (one,), (one,))[1]
        return -slopes / scaling.beta

    def extremes(self) -> Extremes:
        layout = lax.stop_gradient(self.layout)
        rows, columns = layout.boxes

        def costs(steps: Array) -> Array:
            flat = steps.reshape(-1, steps.shape[2])
            return layout.function.paired(flat, jnp.zeros_like(flat)).reshape(steps.shape[:2])

        apart, reach = jnp.abs(rows.centres[:, None] - columns.centres), rows.halves[:, None] + columns.halves
        nearest, farthest = costs(jnp.maximum(apart - 1.001 * reach, 0)), costs(apart + 1.001 * reach)
        seen = costs(rows.points[:, None, 0] - columns.points[:, 0])

        def least(chosen: Array, of: Any) -> Scalar:
            found = layout.visit(chosen, lambda C, *_: of(C).min(), None, (None,) * 3, (), least=True)
            return jnp.minimum(found.min(), of(seen).min())

        def unless_zero(C: Array) -> Array:
            return jnp.where(C == 0, jnp.inf, C)

        largest = -least(farthest > seen.max(), jnp.negative)
        return Extremes(
            largest, largest, least((nearest < unless_zero(seen).min()) & (farthest > 0), unless_zero)
        )

    def coarsened(self, a: Rows, b: Columns) -> Coarse:
        layout, features = self.layout, self.costs.function.features
        (x, a), (y, b) = map(Tree.means, layout.trees, map(features, (self.costs.x, self.costs.y)), (a, b))
        coarse = PointCosts(x, y, layout.function, self.costs.centre)
        across = Streamed(replace(coarse, x=features(self.costs.y), y=x), self.mesh)

        def lift(h: Rows, epsilon: Scalar | None) -> Columns:
            return across.minimum(h) if epsilon is None else across.softmin(h, None, epsilon)

        return Coarse(Stored(coarse), a, b, lift)


@jax.jit
def _trees(costs: PointCosts) -> tuple[Tree, Tree]:
    return Tree.of(costs.function.features(costs.x)), Tree.of(costs.function.features(costs.y))


_minimum = jax.jit(Layout.minimum)
