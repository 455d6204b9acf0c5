"""A coarser copy of a large grid: masses go down to it, and potentials come back up."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ot_jax.backends.axis import GridCosts
from ot_jax.core.arrays import replace

FEWEST_POINTS = 2**17  # on a smaller grid, a second solve takes longer to compile than it saves
FACTOR = 4
SHORTEST_SIDE = 8  # of the coarse grid. A shorter axis is kept as it is.


class Pyramid(NamedTuple):
    """Each coarse point stands for a cell of `factors` fine ones, and lies at its middle."""

    fine: GridCosts
    factors: tuple[int, ...]

    @staticmethod
    def of(grid: GridCosts, fewest: int | None = None) -> "Pyramid | None":
        factors = tuple(FACTOR if side >= FACTOR * SHORTEST_SIDE else 1 for side in grid.sides)
        fewest = FEWEST_POINTS if fewest is None else fewest
        return Pyramid(grid, factors) if grid.shape[0] >= fewest and max(factors) > 1 else None

    @property
    def coarse(self) -> GridCosts:
        sides = tuple(-(-side // factor) for side, factor in zip(self.fine.sides, self.factors, strict=True))
        spacing = self.fine.spacing
        return replace(self.fine, sides=sides, spacing=spacing * np.array(self.factors, spacing.dtype))

    def restrict(self, masses: Float[Array, "*k n"]) -> Float[Array, "*k coarse"]:
        """Each mass is shared between its two coarse neighbours along each axis, which keeps its mean."""
        x = masses.reshape(-1, *self.fine.sides)
        for axis, (side, factor) in enumerate(zip(self.fine.sides, self.factors, strict=True), 1):
            if factor > 1:
                index, weights = _stencil(side, factor, 2, clipped=True)
                lines = jnp.moveaxis(x, axis, 0)
                parts = weights.astype(x.dtype).reshape(side, 2, *(1,) * (x.ndim - 1)) * lines[:, None]
                total = jnp.zeros((-(-side // factor), *lines.shape[1:]), x.dtype).at[index].add(parts)
                x = jnp.moveaxis(total, 0, axis)
        return x.reshape(*masses.shape[:-1], math.prod(x.shape[1:]))

    def interpolate(self, values: Float[Array, "*k coarse"]) -> Float[Array, "*k n"]:
        """By cubics, since a potential's curvature sets the marginals."""
        x = values.reshape(-1, *self.coarse.sides)
        for axis, (side, factor) in enumerate(zip(self.fine.sides, self.factors, strict=True), 1):
            if factor > 1:
                index, weights = _stencil(side, factor, 4, clipped=False)
                lines = jnp.moveaxis(x, axis, 0)
                weights = weights.astype(x.dtype).reshape(side, 4, *(1,) * (x.ndim - 1))
                x = jnp.moveaxis(sum(weights[:, k] * lines[index[:, k]] for k in range(4)), 0, axis)
        return x.reshape(*values.shape[:-1], self.fine.shape[0])


def _stencil(side: int, factor: int, taps: int, clipped: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each fine point's nearest coarse ones, and their Lagrange weights. `clipped` never extrapolates."""
    count = -(-side // factor)
    places = (np.arange(side) - (factor - 1) / 2) / factor
    places = np.clip(places, 0, count - 1) if clipped else places
    index = np.clip(np.floor(places).astype(np.int32) - (taps // 2 - 1), 0, count - taps)[
        :, None
    ] + np.arange(taps)
    weights = [
        math.prod((places - index[:, j]) / (k - j) for j in range(taps) if j != k) for k in range(taps)
    ]
    return index.astype(np.int32), np.stack(weights, 1)
