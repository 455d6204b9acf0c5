"""Which tiles of pairs a pass may skip, or take from moments, with a bound on what that changes.

Take leaves I and J with centres c and e. For x in I and y in J,

    C(x, y) = C(c, y) + C(x, e) - C(c, e) + mixed

where `mixed` is at most about the product of the leaves' radii, however far apart they are. Without it, a sum
over J is that of the centre c times a factor for each x. So a pass of all points against the other side's
centres brackets every row's sum over every leaf. The brackets follow the slopes of the potentials, and are
tight even where the mass travels far.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ot_jax.backends.functions import Cost, Euclidean, Points, Squared, by_coordinate, sum_over_coordinates
from ot_jax.backends.multiscale.tree import Boxes
from ot_jax.core.arrays import IN_BOUNDS, dot, finite_or_zero, round_off, row_sums, tiny
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.core.elementary import capped_exp, positive_log
from ot_jax.core.sharding import over_mesh

SMALLEST_OFFSET = 0.1  # in units of the root of epsilon. At none the series is exact, but its slopes are not.
# The most that a series may miss of its own tile. A weak flow adds nothing to a sum, but derivatives feel it.
ROUGHEST = 1e-2


class Selection(NamedTuple):
    exact: Bool[Array, "I J"]
    expanded: Bool[Array, "I J"] | None
    broken: Bool[Array, ""]  # a number is NaN, and then no tile is chosen


class Budget(NamedTuple):
    """The shares of each row's sum that may be skipped, and that the series of this degree may miss."""

    skipped: float
    truncated: Scalar | None = None
    degree: int = 0


def tile_costs(function: Cost, x: Points, y: Points) -> Array:
    """The costs between a few points, or their `features`."""
    if isinstance(function, Squared | Euclidean):
        squares = sum_over_coordinates(jnp.square, x, y.T)
        return squares if isinstance(function, Squared) else jnp.sqrt(squares)
    return sum_over_coordinates(jnp.abs, x, y.T)


def _mixed(function: Cost, offsets: Points, centre: Array, other: Boxes) -> Float[Array, "size J"]:
    """A bound on the mixed term, for each point of a leaf against each of the other side's leaves."""
    offsets, apart = jnp.abs(offsets), jnp.abs(other.centres - centre)
    lengths = jnp.sqrt((offsets**2).sum(1))[:, None]
    axes = list(zip(offsets.T[:, :, None], other.halves.T, apart.T, strict=True))
    if isinstance(function, Squared):  # -2 u . t
        return 2 * jnp.minimum(lengths * other.radii, sum(u * t for u, t, _ in axes))
    if isinstance(function, Euclidean):  # the Hessian of a norm is at most its reciprocal
        gap = jnp.sqrt((apart**2).sum(1)) - lengths - other.radii
        curved = jnp.where(gap > 0, lengths * other.radii / gap, jnp.inf)
        return jnp.minimum(2 * jnp.minimum(lengths, other.radii), curved)
    return 2 * functools.reduce(jnp.add, (jnp.clip(u + t - gap, 0, jnp.minimum(u, t)) for u, t, gap in axes))


def select(
    function: Cost,
    rows: Boxes,
    columns: Boxes,
    h: Float[Array, "J size"],
    beta: Scalar | None,
    budget: Budget,
    mesh: jax.sharding.Mesh | None,
    ceiling: Float[Array, "J size"] | None = None,
) -> Selection:
    """The tiles for each row's sum of exp(beta (h_j - C_ij)), or for its maximum if beta is None.

    The errors stay within the same bounds if h rises anywhere as far as `ceiling`.
    """
    rows, columns, h, ceiling = lax.stop_gradient((rows, columns, h, ceiling))
    beta, truncated = lax.stop_gradient((beta, budget.truncated))
    if beta is not None:  # a traced epsilon of 0 would overflow the brackets, and so choose every tile
        beta = jnp.where(beta < jnp.finfo(h.dtype).max, beta, tiny(h) ** -0.5)
    power = budget.degree + 1
    widths = [function.paired(side.halves, jnp.zeros_like(side.halves)) for side in (rows, columns)]
    origins, centres, halves = map(by_coordinate, (rows.centres, columns.centres, columns.halves))
    others = columns._replace(centres=centres.T, halves=halves.T)

    def log(x: Array) -> Array:
        return positive_log(jnp.maximum(x, tiny(x)))

    def lengths(offsets: Array, beta: Scalar) -> Array:
        return jnp.maximum(jnp.sqrt(beta * (offsets**2).sum(-1)), SMALLEST_OFFSET)

    def from_centres(y: Points, centre: Array, h: Array) -> tuple[Array, Array | None]:
        """The soft maximum over one leaf, and the log of the mean of |t|^power under its terms."""
        gains = h[:, None] - tile_costs(function, y, origins.T)
        top = gains.max(0)
        if beta is None:
            return top, None
        terms = capped_exp(beta * (gains - finite_or_zero(top)), 1)
        if truncated is None:
            return top + log(dot(jnp.ones_like(h), terms)) / beta, None
        t = lengths(y - centre, beta)
        total, moment = dot(jnp.stack([jnp.ones_like(h), (t / t.max()) ** power]), terms)
        return top + log(total) / beta, log(moment) - log(total) + power * log(t.max())

    def choose(x: Points, centre: Array, width: Scalar, peaks: Array, moments: Any, floors: Any) -> Selection:
        between = tile_costs(function, centre[None], columns.centres)[0]
        sizes = jnp.abs(finite_or_zero(peaks)) + 4 * between + 2 * (width + widths[1])
        base, noise, offsets = peaks + between, 8 * round_off(x) * sizes, x - centre
        estimates, doubt = (
            base - tile_costs(function, x, centres.T),
            _mixed(function, offsets, centre, others),
        )
        live, broken = peaks != -jnp.inf, jnp.isnan(base).any()
        if beta is None:
            least = finite_or_zero((estimates - doubt - noise).max(1, keepdims=True))
            return Selection(live & ((estimates + doubt - least).max(0) + noise >= 0), None, broken)
        lower = beta * (estimates - doubt - noise)
        sure = lower if floors is None else jnp.where(live, lower - beta * (peaks - floors), -jnp.inf)
        least = finite_or_zero(sure.max(1, keepdims=True))
        total = least + log(capped_exp(sure - least, 1).sum(1, keepdims=True))
        shares = (lower - total + 2 * beta * doubt).max(0) + 2 * beta * noise  # their logarithms
        needed = live & ~_within(shares, budget.skipped)
        if truncated is None:
            return Selection(needed, None, broken)
        # The series of exp z misses at most exp|z| |z|^power / power!, for z = 2 beta u . t.
        remainder = power * log(2 * lengths(offsets, beta).max()) + moments - math.lgamma(power + 1)
        smooth = needed & (remainder <= math.log(ROUGHEST))
        expanded = smooth & _within(jnp.where(smooth, shares + remainder, -jnp.inf), truncated)
        return Selection(needed & ~expanded, expanded, broken)

    def each(fn: Callable[..., Any], *leaves: Any) -> Any:
        def share(leaves: Any, _: None) -> tuple[None, Any]:
            def some(index: Array) -> Any:  # a gather, since a CPU vectorises nothing that reads a slice
                return jax.vmap(fn)(*jax.tree.map(lambda x: x.at[index].get(**IN_BOUNDS), leaves))

            count, most = len(leaves[0]), max(len(rows.points), len(columns.points))
            height = max(2, block_height(count, most * leaves[0].shape[1], count, margin=8))
            return None, map_blocks(some, jnp.arange(count, dtype=jnp.int32), height)

        return over_mesh(mesh, share, leaves, None)[1]

    def survey(h: Array) -> Any:
        return jax.tree.map(jnp.transpose, each(from_centres, columns.points, columns.centres, h))

    seen = survey(h if ceiling is None else ceiling)
    floors = None if ceiling is None else survey(h)[0]
    exact, expanded, broken = each(choose, rows.points, rows.centres, widths[0], *seen, floors)
    broken = broken.any()
    return Selection(exact & ~broken, None if expanded is None else expanded & ~broken, broken)


def _within(logs: Array, budget: Scalar | float) -> Array:
    """The least of some errors, given by their logarithms, as far as they add up to no more than `budget`."""
    errors = capped_exp(logs, 0)
    limits = budget * 0.5 ** np.arange(len(logs).bit_length() + 1, dtype=logs.dtype)
    totals = row_sums(jnp.where(errors <= limits[:, None], errors, 0))
    return errors <= jnp.where(totals <= budget, limits, 0).max()
