"""A pass over all the pairs, for those few that the simplex should try next.

Potentials are float64, and -inf leaves a row or a column out.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Scalar

from ot_jax.backends.axis import GridCosts, unit_costs
from ot_jax.backends.costs import Costs, MatrixCosts
from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import Columns, Rows, round_off
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.solvers.exact.tree import indices, least

PER_ROW, PER_COLUMN = 16, 4  # candidates
NUDGE, FAR = 1e-30, 1e30  # the range of a key


class Prices(NamedTuple):
    rows: Int[Array, " k"]
    columns: Int[Array, " k"]
    f: Rows  # at most the c-transform of g, and the given f where that is the c-transform


def price_blocks(backend: Streamed, f: Rows, g: Columns, unit: Scalar) -> Prices:
    """Deal the columns into groups, and take each row's least reduced cost in each. Columns do likewise.

    A reduced cost becomes a float32 key, in the given `unit`, with its index in its last bits. A minimum of
    those is four times as fast as an argmin.
    """
    n, m = backend.costs.shape
    across, down = min(PER_ROW, m), min(PER_COLUMN, n)
    row_mask, column_mask = (
        np.int32((1 << ((k - 1) // groups).bit_length()) - 1) for k, groups in ((m, across), (n, 1))
    )

    def block(seen: Array, C: Array, rows: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        reduced = ((raised(C, backend.costs) - g - rows[0][:, None]) * (1 / unit)).astype(jnp.float32)
        # An index would turn 0 into a denormal number, which is flushed, and inf into NaN.
        reduced = jnp.clip(reduced + NUDGE, -FAR, FAR)
        i, j = rows[1][:, None], indices(m)
        by_row = _least_of_groups(_keys(reduced, row_mask, _shuffled(j // across, i)), across, 1)
        by_column = _least_of_groups(_keys(reduced, column_mask, _shuffled(i, j)), down, 0)
        return jnp.minimum(seen, by_column), by_row

    start = jnp.full((down, m), FAR, jnp.float32)
    by_column, by_row = backend.scan(block, start, (f, indices(n)), None)
    columns = jnp.minimum(
        (_shuffled(_bits(by_row), indices(n)[:, None]) & row_mask) * across + indices(across), m - 1
    )
    rows = jnp.minimum(_shuffled(_bits(by_column), indices(m)) & column_mask, n - 1)
    lowest = by_row.min(1).astype(f.dtype)
    lowest -= 2 * (int(row_mask) + 1) * round_off(by_row) * jnp.abs(lowest) + NUDGE
    return Prices(
        jnp.concatenate([jnp.tile(indices(n), across), rows.ravel()]),
        jnp.concatenate([columns.T.ravel(), jnp.tile(indices(m), down)]),
        jnp.where(lowest < -FAR / 2, -jnp.inf, f + unit * lowest),
    )


def raised(C: Array, costs: Costs) -> Array:
    """Costs in float64, plus the round-off by which another evaluation of them may differ.

    Without it, the round-off of one huge cost would count against the bound on many small ones.
    """
    return (C if isinstance(costs, MatrixCosts) else C + 2 * round_off(C) * jnp.abs(C)).astype(jnp.float64)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def _shuffled(index: Array, owner: Array) -> Array:
    """Its own inverse. Each owner then breaks ties in its own order, or duplicates would all pick alike."""
    return index ^ (owner * 40503 >> 4)


def _keys(x: Array, mask: np.int32, index: Array) -> Array:
    return lax.bitcast_convert_type(_bits(x) & ~mask | index & mask, jnp.float32)


def _least_of_groups(keys: Array, groups: int, axis: int) -> Array:
    """The minimum over the indices along an axis that are equal modulo `groups`."""
    widths = [(0, -side % groups if k == axis else 0) for k, side in enumerate(keys.shape)]
    keys = jnp.pad(keys, widths, constant_values=2 * FAR)
    return keys.reshape(*keys.shape[:axis], -1, groups, *keys.shape[axis + 1 :]).min(axis)


def price_grid(costs: GridCosts, f: Rows, g: Columns) -> Prices:
    """Each point's cheapest partner, found one axis at a time, and that partner's neighbours."""
    lowest, best = lax.map(lambda h: _cheapest(costs, h), jnp.stack([g, f]))
    moves = itertools.product((-1, 0, 1), repeat=len(costs.sides))
    reach = 2 if len(costs.sides) <= 2 else 1
    steps = [np.dot(move, costs.strides) for move in moves if np.abs(move).sum() <= reach]
    # A step past the grid's edge gives some other pair, which does no harm.
    partners = jnp.clip(best[:, None] + np.array(steps, np.int32)[:, None], 0, len(f) - 1).reshape(2, -1)
    own = jnp.tile(indices(len(f)), len(steps))
    return Prices(jnp.concatenate([own, partners[1]]), jnp.concatenate([partners[0], own]), lowest[0])


def _cheapest(costs: GridCosts, h: Array) -> tuple[Array, Array]:
    """min_j C_ij - h_j, and the j that gives it."""
    lowest, best = -h, indices(len(h))
    for side, rate in costs.axes():  # each goes from the front to the back
        lines = lowest.reshape(side, -1)

        def block(
            rows: Array, lines: Array = lines, rate: Scalar = rate, side: int = side
        ) -> tuple[Array, Array]:
            return least(lines.T + rate * unit_costs(rows, side, costs.p)[:, None], 2)

        lowest, along = map_blocks(block, jnp.arange(side, dtype=h.dtype), block_height(side, len(h), 256))
        best = jnp.take_along_axis(best.reshape(side, -1), along, 0, mode="promise_in_bounds")
        lowest, best = lowest.T.ravel(), best.T.ravel()
    return lowest, best
