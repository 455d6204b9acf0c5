"""Leaves that stand for their points, by their moments. It is for the squared cost.

For x = c + u and y = e + t in leaves with centres c and e,

    exp(-beta C(x, y)) = exp(-beta C(c, y)) exp(-beta (C(x, e) - C(c, e))) exp(2 beta u . t)

The last factor is near 1 for small leaves, and its series separates u from t. A tile then costs the sum of
its sides, and not their product. The first two factors are exact, so the error is relative, entry by entry.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ot_jax.backends.functions import Squared
from ot_jax.backends.multiscale.selection import tile_costs
from ot_jax.backends.multiscale.tree import Boxes
from ot_jax.core.arrays import peak, tiny
from ot_jax.core.elementary import capped_exp
from ot_jax.core.tiles import Tiles, tile_sums

MOST_TERMS, HIGHEST_DEGREE = 35, 8
GROUP = 64  # leaves on a side of the blocks that are taken as matrix products
FARTHEST = 50.0  # past this scaled offset a series is of no use, and must only stay finite


def degree(d: int) -> int:
    """The degree of the series in d dimensions."""
    return max(p for p in range(HIGHEST_DEGREE + 1) if math.comb(p + d, d) <= MOST_TERMS)


def _monomials(u: Float[Array, "leaves d size"]) -> Float[Array, "leaves terms size"]:
    """The terms whose inner product for u and t is the series of exp(u . t)."""
    d, u = u.shape[1], jnp.clip(u, -FARTHEST, FARTHEST)
    powers = (p for p in itertools.product(range(degree(d) + 1), repeat=d) if sum(p) <= degree(d))
    return jnp.stack(
        [math.prod(u[:, k] ** j * math.factorial(j) ** -0.5 for k, j in enumerate(p)) for p in powers], axis=1
    )


def _block(rows: Any, columns: Any, shared: tuple[Scalar, Scalar]) -> Float[Array, "I k size"]:
    """The sums of a group of leaves over another."""
    (x, c, u, r, row_lift, chosen), (y, e, t, s, column_lift, v, group), (beta, stretch) = (
        rows,
        columns,
        shared,
    )

    def costs(points: Array, centres: Array) -> Float[Array, "leaves centres size"]:
        return stretch * jax.vmap(lambda leaf: tile_costs(Squared(), centres, leaf.T))(points)

    gains = beta * (s[:, None] - costs(y, c)) + column_lift[:, None]
    top = peak(gains, 2)
    inner = capped_exp(gains - top, 1)
    between = stretch * tile_costs(Squared(), c, e)[:, :, None]
    chosen = lax.dynamic_index_in_dim(chosen, group, 1, keepdims=False)[:, :, None]
    top = jnp.where(chosen, top.swapaxes(0, 1), -jnp.inf)
    logs = beta * (r[:, None] - (costs(x, e) - between)) + row_lift[:, None] + top
    outer = capped_exp(logs, -0.7 * math.log(tiny(x)))

    def product(v: Float[Array, "J size"]) -> Float[Array, "I size"]:
        moments = jnp.einsum("jit,jpt->jip", inner * v[:, None], t, precision="highest")
        local = jnp.einsum("ipj,iju->ipu", moments.transpose(1, 2, 0), outer, precision="highest")
        return functools.reduce(jnp.add, (local[:, p] * u[:, p] for p in range(u.shape[1])))

    return product(v[:, 0])[:, None] if v.shape[1] == 1 else lax.map(product, v.swapaxes(0, 1)).swapaxes(0, 1)


def expanded_sums(
    chosen: Bool[Array, "I J"],
    boxes: tuple[Boxes, Boxes],
    potentials: tuple[Array, Array],
    lifts: tuple[Array, Array],
    v: Float[Array, "J k size"],
    shared: tuple[Scalar, Scalar],
    mesh: jax.sharding.Mesh | None,
) -> Float[Array, "I k size"]:
    """The sums of v_j exp(beta (r_i + s_j - stretch C_ij) + both lifts) over the chosen tiles."""
    widths = [min(GROUP, count) for count in chosen.shape]

    def grouped(width: int, side: Boxes, *others: Array) -> list[Array]:
        points = side.points.swapaxes(1, 2)
        terms = _monomials(jnp.sqrt(2 * shared[0] * shared[1]) * (points - side.centres[:, :, None]))
        return [x.reshape(-1, width, *x.shape[1:]) for x in (points, side.centres, terms, *others)]

    rows, columns = map(grouped, widths, boxes, potentials, lifts)
    chosen = chosen.reshape(len(rows[0]), widths[0], len(columns[0]), widths[1])
    columns += [v.reshape(-1, widths[1], *v.shape[1:]), jnp.arange(len(columns[0]), dtype=jnp.int32)]
    size = boxes[0].points.shape[1]
    sums = tile_sums(
        _block,
        Tiles.where(chosen.any((1, 3))),
        ([*rows, chosen], columns, shared),
        (*rows[0].shape[:2], v.shape[1], size),
        numbers=2 * math.prod(widths) * size,
        mesh=mesh,
    )
    return sums.reshape(-1, *sums.shape[2:])
