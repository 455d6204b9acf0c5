"""The n*m costs, a block of rows at a time."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from ot_jax.backends.functions import UNROLLED, Blocks, Cost, Custom, Points, Squared
from ot_jax.backends.kernel import Block
from ot_jax.core.arrays import IN_BOUNDS, Columns, Rows, anywhere, dot, replace
from ot_jax.core.blocks import GPU_SMALL_BLOCK, block_height, map_blocks
from ot_jax.core.devices import on_cpu, on_gpu


class Costs(eqx.Module):
    """What a back end visits."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @property
    def forbids(self) -> bool:
        """Whether a cost may be +inf."""
        return False

    @property
    def elementwise(self) -> bool:
        """Whether a block takes only elementwise operations, and so can be part of any kernel."""
        return False

    @property
    @abc.abstractmethod
    def symmetric(self) -> bool:
        """Whether the costs equal their transpose by construction."""

    @property
    @abc.abstractmethod
    def T(self) -> Self:
        """The costs with their sides exchanged."""

    @abc.abstractmethod
    def blocks(self) -> Blocks:
        """Arrays with one entry a row, and the function from a slice of them to its costs."""

    @abc.abstractmethod
    def pairs(self, rows: Int[Array, " k"], columns: Int[Array, " k"]) -> Float[Array, " k"]:
        """The costs of these pairs, with no cancellation."""

    @abc.abstractmethod
    def looks_symmetric(self) -> Bool[Array, ""]:
        """A cheap hint that square costs equal their transpose."""

    def height(self, numbers_per_pair: int = 1, most: int = 64) -> int:
        """The rows in a block, of which a CPU takes at `most` so many."""
        n, m = self.shape
        # Never one large block: under vmap it would be a copy of the cost for each batch element. A GPU
        # takes a small problem whole, since each block costs it several launches.
        least = max(32, GPU_SMALL_BLOCK // (m * numbers_per_pair) if on_gpu() else 0)
        return block_height(n, m * numbers_per_pair, min(most if on_cpu() else n, max(least, n // 8)))

    def rows(self, index: Int[Array, " rows"]) -> Block:
        data, costs = self.blocks()
        return costs(jax.tree.map(lambda x: x[index], data))

    def matrix(self) -> Float[Array, "n m"]:
        data, costs = self.blocks()
        return costs(data)

    def cancellation(self, a: Rows, b: Columns) -> Scalar | float:
        """The mean size of the terms that cancel in a cost, which sets its round-off."""
        return 0.0


class MatrixCosts(Costs):
    C: Float[Array, "n m"]
    forbids: bool = eqx.field(static=True, default=True)
    symmetric: bool = eqx.field(static=True, default=False)

    elementwise: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.C.shape[-2], self.C.shape[-1]

    @property
    def T(self) -> Self:
        return replace(self, C=self.C.mT)

    def blocks(self) -> Blocks:
        return self.C, lambda rows: rows

    def pairs(self, rows: Array, columns: Array) -> Array:
        return self.C.at[rows, columns].get(**IN_BOUNDS)

    def looks_symmetric(self) -> Array:
        return jnp.isclose(self.C[:2], self.C[:, :2].T, atol=0).all()


class PointCosts(Costs):
    """`centre` is the origin about which the function is expanded, if it is."""

    x: Points
    y: Points
    function: Cost
    centre: Array | None
    symmetric: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[-2], self.y.shape[-2]

    @property
    def forbids(self) -> bool:
        return isinstance(self.function, Custom)

    @property
    def elementwise(self) -> bool:
        return not isinstance(self.function, Custom) and self.x.shape[-1] < UNROLLED

    @property
    def by_product(self) -> bool:
        return isinstance(self.function, Squared) and self.x.shape[-1] > UNROLLED

    @property
    def T(self) -> Self:
        return replace(self, x=self.y, y=self.x, function=self.function.transposed())

    def blocks(self) -> Blocks:
        return self.function.blocks(self.x, self.y, self.centre)

    def pairs(self, rows: Array, columns: Array) -> Array:
        function = self.function
        x, y = function.features(self.x), function.features(self.y)

        def costs(ends: tuple[Array, Array]) -> Array:
            return function.paired(x.at[ends[0]].get(**IN_BOUNDS), y.at[ends[1]].get(**IN_BOUNDS))

        numbers = x.shape[1] + y.shape[1] + function.numbers_per_pair(x, y)
        return map_blocks(costs, (rows, columns), block_height(len(rows), numbers, len(rows), margin=16))

    def height(self, numbers_per_pair: int = 1, most: int = 64) -> int:
        numbers_per_pair *= self.function.numbers_per_pair(self.x, self.y)
        return super().height(
            numbers_per_pair, 256 if self.by_product else most
        )  # a product wants tall blocks

    def looks_symmetric(self) -> Array:
        if self.x.shape != self.y.shape:
            return jnp.array(False)
        if self.x.shape[1] <= UNROLLED:
            return ~anywhere(self.x != self.y)
        line = jnp.cos(jnp.arange(self.x.shape[1], dtype=self.x.dtype))  # a projection is faster to compare
        return ~anywhere(dot(self.x, line) != dot(self.y, line))

    def cancellation(self, a: Rows, b: Columns) -> Scalar | float:
        if isinstance(self.function, Squared) and self.by_product:
            return self.function.mean(self.x, self.y, a, b)
        return 0.0
