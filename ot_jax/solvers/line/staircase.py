"""The optimal plan between sorted measures, from cumulative sums and a merge.

These are Algorithms 1 and 3 of Sejourne, Vialard and Peyre (2022). The plan is a
path of cells, and from one to the next a single measure advances by a point. For a submodular cost, the
potentials that are tight on any such path are feasible everywhere, so ties may be broken either way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ot_jax.backends.functions import absolute_power
from ot_jax.core.arrays import IN_BOUNDS
from ot_jax.core.derivatives import with_derivatives
from ot_jax.core.devices import scalar_loops
from ot_jax.solvers.line import serial


class Staircase(NamedTuple):
    indices: tuple[Int[Array, " cells"], ...]  # each measure's point in each cell
    exits: tuple[Array, ...]  # for each point but a measure's last, the last cell that holds it
    masses: Float[Array, " cells"]

    def gather(self, points: Sequence[Array]) -> list[Array]:
        """Each measure's coordinate in each cell."""
        return [take(x, index) for x, index in zip(points, self.indices, strict=True)]

    def widths(self, levels: Sequence[Array]) -> Array:
        """The masses for these cumulative sums. A cell ends at the level of the point that leaves."""
        ends = jnp.full(len(self.indices[0]), levels[0][-1])
        for exits, level in zip(self.exits, levels, strict=True):
            ends = ends.at[exits].set(level[:-1], unique_indices=True)
        return jnp.diff(ends, prepend=0)

    def moved(self, weights: Sequence[Array]) -> Array:
        """The masses, with their derivatives in the weights: on a fixed path they are linear."""
        return with_derivatives(
            self.masses, (self, weights), fn=lambda x: x[0].widths(list(map(jnp.cumsum, x[1])))
        )

    def corners(self) -> Array:
        """The cells that one measure enters and another leaves."""
        return jnp.stack([jnp.pad(jnp.diff(i, 2) != 0, 1)[: len(i)] for i in self.indices]).any(0)

    def potentials(self, costs: Float[Array, " cells"], shares: Array | None = None) -> tuple[Array, ...]:
        """Potentials that add up to the cost in every cell. They split the heaviest cell's by `shares`."""
        cell = peak_index(self.masses)
        # Summed outwards, so that far points of no mass do not cost the others their digits.
        return tuple(
            costs[cell] * (0.5 if shares is None else shares[k])
            + integrate(take(costs, exits + 1) - take(costs, exits), index[cell])
            for k, (index, exits) in enumerate(zip(self.indices, self.exits, strict=True))
        )


def peak_index(x: Array) -> Array:
    """Where a largest entry is. Two plain reductions are faster than an argmax."""
    x = lax.stop_gradient(x)
    return jnp.where(x == x.max(), jnp.arange(len(x), dtype=jnp.int32), 0).max()


def integrate(jumps: Array, origin: Array) -> Array:
    """The sequence with these differences that is 0 at `origin`, summed outwards from there."""

    def parallel(arguments: tuple[Array, Array]) -> Array:
        jumps, before = arguments[0], jnp.arange(len(arguments[0])) < arguments[1]
        left, right = (
            lax.cumsum(jnp.where(before, jumps, 0), reverse=True),
            jnp.cumsum(jnp.where(before, 0, jumps)),
        )
        return jnp.pad(right, (1, 0)) - jnp.pad(left, (0, 1))

    if not scalar_loops():
        return parallel((jumps, origin))
    return with_derivatives(serial.integrate(lax.stop_gradient(jumps), origin), (jumps, origin), fn=parallel)


def ranks(marks: Array, x: Array) -> Array:
    """How many of the marks each point has reached. Both are ascending."""
    return serial.ranks(marks, x) if scalar_loops() else jnp.searchsorted(marks, x, side="right")


def take(x: Array, index: Array) -> Array:
    return x.at[index].get(**IN_BOUNDS) if len(x) else jnp.zeros(index.shape, x.dtype)


def _levels(weights: Array, remainders: Array | float = 0.0) -> Array:
    """The cumulative sums. A second row holds their round-off, so that small weights survive it."""
    rough = jnp.cumsum(weights)
    lost = jnp.cumsum(weights - jnp.diff(rough, prepend=0) + remainders)
    high = lax.optimization_barrier(rough + lost)
    return jnp.stack([high, lost - (high - rough)])


def _merge_two(first: Array, second: Array) -> list[Array]:
    """The places of two sorted sequences in their merge, by binary search."""
    n, m = first.shape[1], second.shape[1]
    if not n or not m:
        return [jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)]

    def halve(k: Array, below: Array) -> Array:
        trial = jnp.minimum(below + (1 << (m.bit_length() - 1 - k)), m)
        gap = sum(take(row, trial - 1) - own for row, own in zip(second, first, strict=True))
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


def staircase(weights: Sequence[Array], remainders: Sequence[Array] | None = None) -> Staircase:
    """The plan between measures of one mass, whose weights may have `remainders`. It has no derivative."""
    weights = lax.stop_gradient(weights)
    cells = 1 + sum(len(w) - 1 for w in weights)
    if len(weights) == 2 and scalar_loops():
        rows, masses, *last = serial.walk(*weights, remainders)
        return Staircase(
            (rows, jnp.arange(cells, dtype=jnp.int32) - rows), tuple(k[:-1] for k in last), masses
        )
    levels = list(map(_levels, weights) if remainders is None else map(_levels, weights, remainders))
    exits = _merge([each[:, :-1] for each in levels])
    indices = [jnp.cumsum(jnp.zeros(cells, jnp.int32).at[e + 1].set(1, unique_indices=True)) for e in exits]
    path = Staircase(tuple(indices), tuple(exits), levels[0])
    masses = jnp.maximum(sum(path.widths(row) for row in zip(*levels, strict=True)), 0)
    return path._replace(masses=jnp.where(jnp.stack(path.gather(weights)).min(0) > 0, masses, 0))


def c_transform(x: Array, y: Array, g: Array, p: float) -> Array:
    """min_j |x_i - y_j|^p - g_j for ascending x and y, in log n passes.

    The best j rises with i. So each pass solves the rows midway between those solved, each over the
    columns between its neighbours' best.
    """
    n, m = len(x), len(y)

    def value(j: Array) -> Array:
        return absolute_power(x - take(y, j), p) - take(g, j)

    def halve(level: Array, best: Array) -> Array:
        rows, columns, stride = jnp.arange(1, n + 1), jnp.arange(m), 1 << (n.bit_length() - 1 - level)
        active = rows & (2 * stride - 1) == stride
        low, high = take(best, jnp.maximum(rows - stride, 0)), take(best, jnp.minimum(rows + stride, n + 1))
        owner = lax.cummax(jnp.zeros_like(columns).at[low].max(jnp.where(active, rows - 1, 0), **IN_BOUNDS))
        values = lax.optimization_barrier(absolute_power(take(x, owner) - y, p) - g)
        least = jnp.full_like(x, jnp.inf).at[owner].min(values, **IN_BOUNDS)
        found = (
            jnp.zeros_like(rows)
            .at[owner]
            .max(jnp.where(values <= take(least, owner), columns, 0), **IN_BOUNDS)
        )
        return best.at[1:-1].set(jnp.where(active, jnp.where(least < value(high), found, high), best[1:-1]))

    best = lax.fori_loop(0, n.bit_length(), halve, jnp.full(n + 2, m - 1).at[0].set(0))
    return value(best[1:-1])
