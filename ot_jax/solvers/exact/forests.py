"""An accelerator's assignment: many augmenting paths at a time, each step a pass over all the pairs.

A phase finds every row's distance to the nearest free column, in reduced costs, by Bellman and Ford's method.
The shortest paths form a tree at each free column, and lowering g by the distances makes them all tight.
Trees share no row, so each that holds a free row takes one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ot_jax.core.arrays import Columns, Rows, finite_or_zero, select
from ot_jax.solvers.exact.matching import Market, Matching
from ot_jax.solvers.exact.tree import doubling, indices, take


class _Labels(NamedTuple):
    distance: Rows
    target: Array  # the first column on each row's path
    changed: Array
    steps: Array


def augment(market: Market, f: Rows, g: Columns) -> Matching:
    """From feasible potentials. A row that can reach no free column stays free. A step is one pass."""
    start = Matching(jnp.full(len(f), -1, jnp.int32), f, g, jnp.int32(0))

    def phase(state: tuple[Matching, Array]) -> tuple[Matching, Array]:
        matching = _phase(market, state[0])
        free, before = (market.rows & (each.match < 0) for each in (matching, state[0]))
        return matching, free.any() & (free != before).any()

    return lax.while_loop(lambda state: state[1], phase, (start, market.rows.any()))[0]


def _phase(market: Market, matching: Matching) -> Matching:
    match, f, g, steps = matching
    n, m, rows = len(f), len(g), indices(len(f))
    owner = jnp.full(m, n, jnp.int32).at[jnp.where(match < 0, m, match)].set(rows, mode="drop")

    def of_columns(distance: Rows) -> Columns:
        return jnp.where(market.columns, take(jnp.append(distance, 0), owner), jnp.inf)

    def relax(labels: _Labels) -> _Labels:
        beyond = of_columns(labels.distance)

        def nearest(C: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            lengths = jnp.maximum(C.astype(g.dtype) - g - block[0][:, None], 0) + beyond
            # Ties go to the first column from the row's own place, so that equal rows spread out.
            place = lax.rem(indices(m) + m - block[1][:, None], jnp.int32(m))
            distance, offset = lax.reduce(
                (lengths, place), (jnp.float64(jnp.inf), jnp.int32(0)), _first, (1,)
            )
            return distance, lax.rem(offset + block[1], jnp.int32(m))

        distance, target = market.map(nearest, (f, rows))
        better = market.rows & (distance < labels.distance)
        distance, target = select(better, (distance, target), labels[:2])
        # Labels only fall, so one that is beyond every free row's cannot shorten any of their paths.
        farthest = jnp.where(market.rows & (match < 0), distance, 0).max()
        return _Labels(
            distance, target, (better & (match >= 0) & (distance < farthest)).any(), labels.steps + 1
        )

    start = _Labels(jnp.full_like(f, jnp.inf), jnp.zeros_like(match), jnp.array(True), steps)
    distance, target, _, steps = lax.while_loop(lambda labels: labels.changed, relax, start)
    seeking = (match < 0) & (distance < jnp.inf)
    on_path = _paths(take(owner, target), target, seeking, distance, m)

    # Distances that are capped still give feasible potentials, and the least cap keeps them small.
    cap = jnp.where(on_path & seeking, distance, 0).max()
    g -= jnp.where(market.columns, jnp.minimum(of_columns(distance), cap), 0)
    return Matching(
        jnp.where(on_path, target, match), f + finite_or_zero(jnp.minimum(distance, cap)), g, steps
    )


def _paths(following: Array, target: Array, seeking: Array, distance: Rows, m: int) -> Array:
    """The rows on the path from each tree's nearest free row. A path's last row is followed by n."""
    n, rows = len(target), indices(len(target))
    following = jnp.where(following == n, rows, following)
    ends = doubling(n, lambda _, ahead: take(ahead, ahead), following)
    tree = take(target, ends)

    def lowest(keys: Array, among: Array) -> Array:
        keys = jnp.where(among, keys, jnp.inf)
        return among & (keys == take(jnp.full(m, jnp.inf, keys.dtype).at[tree].min(keys), tree))

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        marked, ahead = state
        return marked.at[ahead].max(marked), take(ahead, ahead)

    chosen = lowest(rows.astype(distance.dtype), lowest(distance, seeking))
    return doubling(n, double, (chosen.astype(jnp.int32), following))[0] > 0


def _first(x: tuple[Array, Array], y: tuple[Array, Array]) -> tuple[Array, Array]:
    return select((y[0] < x[0]) | ((y[0] == x[0]) & (y[1] < x[1])), y, x)
