"""The CPU's assignment: a shortest augmenting path from each row in turn, by Dijkstra's method.

A column's label is the bits of its distance, with the row that gave it in the last few. Labels order as their
distances do, so one integer minimum updates both.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.compat.calls import one_kernel
from ot_jax.core.arrays import Columns, Rows, entry, pad_to
from ot_jax.core.tables import Table, repeat
from ot_jax.solvers.exact.matching import Market, Matching
from ot_jax.solvers.exact.tree import least

UNREACHED, UNSIGNED = np.float64(np.inf).view(np.int64), np.int64(2**63 - 1)
LANES = 16  # of the first level of an argmin


def augment(market: Market, f: Rows, g: Columns) -> Matching:
    """From feasible potentials. A row that can reach no free column stays free. A step scans one row."""
    costs = market.backend.costs
    (n, m), (data, block) = costs.shape, costs.blocks()
    size, row_bits = m + -m % LANES, np.int64((1 << n.bit_length()) - 1)

    def relaxed(labels: Array, prices: Array, row: Array, base: Scalar) -> Array:
        C = market.priced(block(jax.tree.map(lambda x: entry(x, row)[None], data))[0])
        bits = lax.bitcast_convert_type(pad_to(C, (size,)).astype(prices.dtype) + prices + base, jnp.int64)
        # The sign goes too, since only round-off makes a distance negative.
        lowest = jnp.minimum(labels, bits & (UNSIGNED ^ row_bits) | row)
        return lowest & UNSIGNED  # no change, but without it LLVM stores under a mask, which is slow on AMD's

    def distance(label: Array) -> Scalar:
        return lax.bitcast_convert_type(label & ~row_bits, jnp.float64)

    def solve(wanted: Array, *arrays: Array) -> Matching:
        tables = [Table(x) for x in arrays]
        match, f, owner, prices, labels, visited, settled, paid = tables

        def scan(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """Relax a row, and settle the nearest column. Its price is inf until the search ends."""
            row, level, count, _ = state
            labels.rewrite(relaxed, prices.whole(), row, level - f[row])
            label, column = labels.read(_within_lane, labels.read(_across_lanes))

            def free_if_tied(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                other, free = least(jnp.where(owner.whole() < 0, labels.whole(), UNREACHED))
                tied = other <= label + 4 * row_bits
                return jnp.where(tied, other, label), jnp.where(tied, free, column), jnp.array(False)

            # Among ties a search could pass through every row. So look for a free column now and then.
            due = (count >= 4) & (count & (count - 1) == 0) & (distance(label) <= level * (1 + 1e-9))
            label, column, _ = repeat(lambda state: state[2], free_if_tied, (label, column, due))
            visited[count], paid[count], settled[column] = column, prices[column], label
            labels[column], prices[column] = UNREACHED, np.inf
            following = owner[column]
            return following, distance(label), count + 1, (following >= 0) & (label < UNREACHED)

        def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, steps = state
            labels.rewrite(lambda x: jnp.full_like(x, UNREACHED))
            start = row, jnp.float64(0), jnp.int32(0), entry(wanted, row)
            _, length, count, _ = repeat(lambda state: state[3], scan, start, *tables[3:])
            found = (count > 0) & (length < jnp.inf)

            def reprice(k: Array) -> Array:
                column = visited[k]
                rise = jnp.where(found, jnp.maximum(length - distance(settled[column]), 0), 0)
                prices[column] = paid[k] + rise
                f.add(jnp.maximum(owner[column], 0), rise)  # the free column's is 0
                return k - 1

            def flip(column: Array) -> Array:
                holder = (settled[column] & row_bits).astype(jnp.int32)
                given_up = match[holder]
                match[holder], owner[column] = column, holder
                return given_up

            repeat(lambda k: k >= 0, reprice, count - 1, prices, f)
            f.add(row, jnp.where(found, length, 0))
            end = jnp.where(found, visited[jnp.maximum(count - 1, 0)], -1)
            repeat(lambda column: column >= 0, flip, end, match, owner)
            return row + 1, steps + count

        steps = repeat(lambda state: state[0] < n, search, (jnp.int32(0), jnp.int32(0)), *tables)[1]
        return Matching(match.array, f.array, prices.array, steps)

    match, owner, visited = (jnp.full(k, -1, jnp.int32) for k in (n, size, size + 1))
    prices = jnp.pad(jnp.where(market.columns, -g, jnp.inf), (0, size - m), constant_values=jnp.inf)
    labels, paid = jnp.zeros(size, jnp.int64), jnp.zeros(size + 1, g.dtype)
    run = one_kernel(solve) if costs.elementwise else solve
    found = run(market.rows, match, f, owner, prices, labels, visited, labels, paid)
    return found._replace(g=jnp.where(market.columns, -found.g[:m], 0))


def _across_lanes(labels: Array) -> Array:
    """The first level of an argmin, which is vectorised."""
    return functools.reduce(jnp.minimum, labels.reshape(LANES, -1))


def _within_lane(labels: Array, lowest: Array) -> tuple[Array, Array]:
    place = least(lowest)[1]
    label, lane = least(
        lax.dynamic_index_in_dim(labels.reshape(LANES, -1), place, 1, False, allow_negative_indices=False)
    )
    return label, lane * len(lowest) + place
