"""A whole assignment in one Mosaic GPU kernel: a shortest augmenting path from each row in turn.

One warpgroup holds Dijkstra's labels in its registers, and a batch takes one for each problem. Registers
cannot be indexed, so an entry is read by a minimum over a mask. To need only one a step, a label is the
bits of a column's distance with its holder in the last few. A free column's is 0, so it wins a tie.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ot_jax.pallas.mosaic_gpu import plgpu, within_the_grid

THREADS = 128  # of a warpgroup
UNREACHED, UNSIGNED = np.float64(np.inf).view(np.int64), np.int64(2**63 - 1)


class _Search(NamedTuple):
    row: Array  # to scan next, or -1
    nearest: Array  # the label that led to it
    labels: Array
    parents: Array  # the row that gave each label
    unsettled: Array  # 0 for a column whose row is scanned or next, and else 1
    levels: Array  # each scanned row's distance, and inf for the others
    steps: Array


def shortest_paths(
    C: Float[Array, "n m"], wanted: Array, f: Array, prices: Array
) -> tuple[Int[Array, " m"], Array, Array, Array]:
    """Each column's row or -1, the new f and prices, and the rows scanned. All but C are in float64.

    The reduced costs C - f + prices must not be negative. A column of infinite price takes no part.
    """
    n, m = C.shape
    size = m + -m % THREADS

    def whole(x: Array, fill: float = 0) -> Array:
        return jnp.pad(x, (0, size - len(x)), constant_values=fill)

    kinds = ((size,), jnp.int32), ((size,), jnp.float64), ((size,), jnp.float64), ((1,), jnp.int32)
    launch = plgpu.kernel(
        functools.partial(_solve, n),
        out_type=[jax.ShapeDtypeStruct(*kind) for kind in kinds],
        grid=(1,),
        grid_names=("problem",),
        compiler_params=plgpu.CompilerParams(lowering_semantics=plgpu.LoweringSemantics.Lane),
    )
    holders, f, prices, steps = within_the_grid(launch)(
        jnp.pad(C, ((0, 0), (0, size - m))),
        jnp.arange(size, dtype=jnp.int32),
        wanted.astype(jnp.int32),
        whole(f),
        whole(prices, np.inf),
    )
    return holders[:m] - 1, f[:n], prices[:m], steps[0]


def _solve(n: int, C: Any, places: Any, wanted: Any, first_f: Any, first_prices: Any, *results: Any) -> None:
    """The kernel, on references. f stays in its result, from which a step reads one entry.

    Each `where` has its vector first: with a scalar there, JAX 0.11 takes the result for unsigned.
    """

    def load(ref: Any) -> Array:
        """In one layout for all types."""
        return plgpu.load(ref, layout=plgpu.Layout.WG_STRIDED(ref.shape, vec_size=1), optimized=False)

    index, f, holder_bits = load(places), results[1], np.int64((1 << n.bit_length()) - 1)
    zeros, f[...] = index - index, load(first_f)

    def distance(label: Array) -> Array:
        return lax.bitcast_convert_type(label & ~holder_bits, jnp.float64)

    def least(x: Array, among: Array) -> Array:
        return jnp.where(among, x, np.int32(2**31 - 1)).min()

    def augment(source: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        holders, prices, steps = state

        def scan(search: _Search) -> _Search:
            row, level, unsettled = search.row, distance(search.nearest), search.unsettled > 0
            distances = load(C.at[row]).astype(jnp.float64) + prices + (level - f[row])
            # The sign goes too, since only round-off makes a distance negative.
            offers = lax.bitcast_convert_type(distances, jnp.int64) & (UNSIGNED ^ holder_bits)
            offers |= holders.astype(jnp.int64)
            labels = jnp.where(unsettled, jnp.minimum(offers, search.labels), search.labels)
            nearest = jnp.where(unsettled, labels, UNREACHED).min()
            holder = (nearest & holder_bits).astype(jnp.int32)
            return _Search(
                row=holder - 1,
                nearest=nearest,
                labels=labels,
                parents=jnp.where(labels == search.labels, search.parents, row),
                unsettled=jnp.where(holders != holder, search.unsettled, np.int32(0)),
                levels=jnp.where(index != row, search.levels, level),
                steps=search.steps + 1,
            )

        first, far = jnp.where(wanted[source] > 0, source, np.int32(-1)), zeros.astype(jnp.int64) + UNREACHED
        start = _Search(first, jnp.int64(0), far, zeros, zeros + 1, distance(far), steps)
        end = lax.while_loop(lambda search: search.row >= 0, scan, start)
        found = (first >= 0) & (end.nearest < UNREACHED)
        length = jnp.where(found, distance(end.nearest), 0.0)
        prices += jnp.maximum(length - distance(end.labels), 0.0)
        f[...] = load(f) + jnp.maximum(length - end.levels, 0.0)

        def flip(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Give a column to its parent. The column that the parent held is next: where `gaps` is 0."""
            holders, gaps, _ = state
            row = least(end.parents, gaps == 0)
            return jnp.where(gaps != 0, holders, row + 1), holders - (row + 1), row

        path = (
            holders,
            index - least(index, end.labels == end.nearest),
            jnp.where(found, np.int32(-1), source),
        )
        return lax.while_loop(lambda state: state[2] != source, flip, path)[0], prices, end.steps

    start = zeros, load(first_prices), np.int32(0)
    results[0][...], results[2][...], results[3][0] = lax.fori_loop(np.int32(0), np.int32(n), augment, start)
