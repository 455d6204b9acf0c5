"""Rounding to an exactly feasible plan, in linear memory (Altschuler, Weed and Rigollet, 2017).

Scale the rows to a, shrink the columns that exceed b, and place what is then missing as a product:

    P = diag(a / sums) K diag(scalings) + row_gaps column_gaps^T / |column_gaps|
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import Kernel, shares
from ot_jax.backends.reduced import Transform, reach
from ot_jax.core.arrays import Columns, Rows, round_off, tiny
from ot_jax.core.elementary import exp


class Point(NamedTuple):
    """The plan whose row i is a_i softmax_j(beta (anchor_j - C_ij) + offset_j)."""

    anchor: Columns
    offset: Columns
    beta: Scalar

    def logits(self) -> Columns:
        return self.beta * self.anchor + self.offset


def transform(backend: Backend, anchor: Columns, b: Columns) -> Transform:
    """The c-transform of the columns that have mass."""
    return backend.transform(jnp.where(b > 0, anchor, -jnp.inf))


def scalings(offset: Array) -> Array:
    return exp(jnp.clip(offset, -2 * reach(offset), 2 * reach(offset)))


def negligible(like: Array) -> float:
    """The share of the mass that may go missing as round-off: 3e-6 in float32, and 3e-13 in float64."""
    return round_off(like) ** 0.8


class Rounding(NamedTuple):
    sums: Rows
    columns: Columns  # the column sums before they are shrunk
    scalings: Columns
    lost: Rows  # the share of each row that the shrinking removes
    column_gaps: Columns

    @property
    def destinations(self) -> Columns:
        """The law by which the missing mass is placed."""
        return self.column_gaps / jnp.maximum(self.column_gaps.sum(), tiny(self.sums))


def rounding(kernel: Kernel, offset: Columns, a: Rows, b: Columns) -> Rounding:
    w = scalings(offset)
    sums, columns = kernel.scaled_sums(a, w)
    over = columns > b
    # From the excess itself: a less the new row sums would be mostly round-off.
    lost = shares(kernel.matvec(w * shares(jnp.where(over, columns - b, 0), columns)), sums)
    return Rounding(
        sums, columns, jnp.where(over, w * shares(b, columns), w), lost, jnp.maximum(b - columns, 0)
    )
