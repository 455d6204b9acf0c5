"""The optimal plan between sorted measures, from cumulative sums and a merge.

These are Algorithms 1 and 3 of Sejourne, Vialard and Peyre (2022). The plan is a
path of cells, and from one to the next a single measure advances by a point. For a submodular cost, the
potentials that are tight on any such path are feasible everywhere, so ties may be broken either way.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ot_jax._arrays import motion, on_cpu
from ot_jax.geometry.costs import absolute_power


class Staircase(NamedTuple):
    indices: tuple[Int[Array, " cells"], ...]  # each measure's point in each cell
    exits: tuple[Array, ...]  # for each point but a measure's last, the last cell that holds it
    ends: Int[Array, " cells"]  # where each cell ends, as an index into all the cumulative sums
    masses: Float[Array, " cells"]

    def gather(self, points: Sequence[Array]) -> list[Array]:
        """Each measure's coordinate in each cell."""
        return [_take(x, index) for x, index in zip(points, self.indices, strict=True)]

    def widths(self, levels: Sequence[Array]) -> Array:
        return jnp.diff(_take(jnp.concatenate(levels), self.ends), prepend=0)

    def moved(self, weights: Sequence[Array]) -> Array:
        """The masses, with their derivatives in the weights: on a fixed path they are linear."""
        return self.masses + self.widths([jnp.cumsum(motion(w)) for w in weights])

    def potentials(self, costs: Float[Array, " cells"], shares: Array | float = 0.5) -> tuple[Array, ...]:
        """Potentials that add up to the cost in every cell. They split the heaviest cell's by `shares`."""
        jumps, heaviest, width = jnp.diff(costs), self.masses.argmax(), max(map(len, self.exits))
        own = jnp.stack([jnp.pad(_take(jumps, exits), (0, width - len(exits))) for exits in self.exits])
        # Summed outwards, so that far points of no mass do not cost the others their digits.
        before = jnp.arange(width) < jnp.stack([index[heaviest] for index in self.indices])[:, None]
        left, right = jnp.cumsum(
            jnp.stack([jnp.where(before, own, 0)[:, ::-1], jnp.where(before, 0, own)]), axis=2
        )
        rows = (
            costs[heaviest] * shares
            + jnp.pad(right, ((0, 0), (1, 0)))
            - jnp.pad(left[:, ::-1], ((0, 0), (0, 1)))
        )
        return tuple(row[: len(exits) + 1] for row, exits in zip(rows, self.exits, strict=True))


def _take(x: Array, index: Array) -> Array:
    return (
        x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if len(x)
        else jnp.zeros(index.shape, x.dtype)
    )


def _levels(weights: Array, precise: bool) -> Array:
    """The cumulative sums. A second row holds their round-off, so that small weights survive it."""
    rough = jnp.cumsum(weights)
    if not precise:
        return rough[None]
    lost = jnp.cumsum(weights - jnp.diff(rough, prepend=0))
    high = lax.optimization_barrier(rough + lost)
    return jnp.stack([high, lost - (high - rough)])


def _merge_two(first: Array, second: Array) -> list[Array]:
    """The places of two sorted sequences in their merge, by binary search."""
    n, m = first.shape[1], second.shape[1]
    if not n or not m:
        return [jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)]

    def halve(k: Array, below: Array) -> Array:
        trial = jnp.minimum(below + (1 << (m.bit_length() - 1 - k)), m)
        gap = sum(_take(row, trial - 1) - own for row, own in zip(second, first, strict=True))
        return jnp.where(gap < 0, trial, below)

    # A parallel cumulative sum is not monotone to the last bit.
    below = lax.cummax(lax.fori_loop(jnp.int32(0), jnp.int32(m.bit_length()), halve, jnp.zeros(n, jnp.int32)))
    passed = jnp.cumsum(jnp.zeros(m + 1, jnp.int32).at[below].add(1, indices_are_sorted=True))[:-1]
    return [jnp.arange(n, dtype=jnp.int32) + below, jnp.arange(m, dtype=jnp.int32) + passed]


def _merge(levels: list[Array]) -> list[Array]:
    if len(levels) == 2:
        return _merge_two(*levels)
    sizes = [each.shape[1] for each in levels]
    owners = jnp.concatenate([jnp.full(size, k, jnp.int32) for k, size in enumerate(sizes)])
    owners = lax.sort((*jnp.concatenate(levels, axis=1), owners), num_keys=len(levels[0]))[-1]
    places = (jnp.cumsum(owners == k) for k in range(len(sizes)))
    return [
        jnp.searchsorted(place, jnp.arange(1, size + 1)) for place, size in zip(places, sizes, strict=True)
    ]


def _two_sum(x: Array, y: Array) -> tuple[Array, Array]:
    """x + y, and exactly what its rounding lost."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


def _walk(a: Array, b: Array) -> Staircase:
    """Algorithm 1 as the loop that it is. A CPU compiles that to one kernel, several times faster."""
    n, m = len(a), len(b)

    def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        i, j, ahead, lost = state  # by how much a's cumulative sum leads b's, and the round-off of that
        lead = ahead + lost
        row = (j == m - 1) | ((lead <= 0) & (i < n - 1))
        step = jnp.where(row, a[jnp.minimum(i + 1, n - 1)], -b[jnp.minimum(j + 1, m - 1)])
        ahead, error = _two_sum(ahead, step)
        return (i + row, j + ~row, ahead, lost + error), (i, lead)

    zero, cells = jnp.int32(0), jnp.arange(n + m - 1, dtype=jnp.int32)
    i, lead = lax.scan(advance, (zero, zero, *_two_sum(a[0], -b[0])), length=n + m - 1)[1]
    j = cells - i
    here, there = _take(a, i), _take(b, j)
    masses = jnp.maximum(jnp.minimum(here - jnp.maximum(lead, 0), there + jnp.minimum(lead, 0)), 0)
    exits = tuple(
        jnp.zeros(size, jnp.int32).at[k].max(cells, indices_are_sorted=True)[:-1]
        for k, size in ((i, n), (j, m))
    )
    return Staircase((i, j), exits, jnp.where(jnp.diff(i, append=n) > 0, i, n + j), masses)


def staircase(weights: Sequence[Array], precise: bool = True) -> Staircase:
    """The plan between measures of one mass. It has no derivative."""
    if len(weights) == 2 and on_cpu():
        return _walk(*lax.stop_gradient(weights))
    levels = [_levels(lax.stop_gradient(w), precise) for w in weights]
    exits = _merge([each[:, :-1] for each in levels])
    cells = 1 + sum(map(len, exits))
    indices = [jnp.cumsum(jnp.zeros(cells, jnp.int32).at[e + 1].set(1, unique_indices=True)) for e in exits]
    # Where each cell ends: at the level of the point that leaves, and at the total for the last.
    source, starts = (
        jnp.full(cells, len(weights[0]) - 1, jnp.int32),
        itertools.accumulate(map(len, weights), initial=0),
    )
    for e, start in zip(exits, starts, strict=False):
        source = source.at[e].set(np.int32(start) + jnp.arange(len(e), dtype=jnp.int32), unique_indices=True)

    path = Staircase(tuple(indices), tuple(exits), source, levels[0])
    masses = jnp.maximum(sum(path.widths(row) for row in zip(*levels, strict=True)), 0)
    if precise:
        masses = jnp.where(jnp.stack(path.gather(weights)).min(0) > 0, masses, 0)
    return path._replace(masses=masses)


def c_transform(x: Array, y: Array, g: Array, p: float) -> Array:
    """min_j |x_i - y_j|^p - g_j for ascending x and y, in log n passes.

    The best j rises with i. So each pass solves the rows midway between those solved, each over the
    columns between its neighbours' best.
    """
    n, m = len(x), len(y)
    rows, columns = jnp.arange(1, n + 1), jnp.arange(m)

    def value(i: Array, j: Array) -> Array:
        return absolute_power(x[i] - y[j], p) - g[j]

    def halve(level: Array, best: Array) -> Array:
        stride = 1 << (n.bit_length() - 1 - level)
        active = rows % (2 * stride) == stride
        low, high = best[jnp.maximum(rows - stride, 0)], best[jnp.minimum(rows + stride, n + 1)]
        owner = lax.cummax(jnp.zeros_like(columns).at[low].max(jnp.where(active, rows - 1, 0)))
        values = lax.optimization_barrier(value(owner, columns))
        least = jnp.full_like(x, jnp.inf).at[owner].min(values)
        found = jnp.zeros_like(rows).at[owner].max(jnp.where(values <= least[owner], columns, 0))
        return best.at[1:-1].set(
            jnp.where(active, jnp.where(least < value(rows - 1, high), found, high), best[1:-1])
        )

    best = lax.fori_loop(0, n.bit_length(), halve, jnp.full(n + 2, m - 1).at[0].set(0))
    return value(rows - 1, best[1:-1])
