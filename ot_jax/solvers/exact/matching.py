"""An assignment of every row to a column of its own. The columns are no fewer, and all is float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ot_jax.backends.streamed import Streamed
from ot_jax.core.arrays import Columns, Rows


class Market(eqx.Module):
    """The rows and columns that take part.

    If masks leave more rows than columns, some of the masked columns stand in as places that cost nothing.
    """

    backend: Streamed
    rows: Bool[Array, " n"]
    columns: Bool[Array, " m"]  # with the stand-ins
    stand_ins: Bool[Array, " m"] | None

    def priced(self, C: Array) -> Array:
        return C if self.stand_ins is None else jnp.where(self.stand_ins, 0, C)

    def map(self, fn: Callable[[Array, Any], Any], rows: Any = None) -> Any:
        """`Streamed.map`, on the costs with the stand-ins."""
        return self.backend.map(lambda C, rows: fn(self.priced(C), rows), rows)


class Matching(NamedTuple):
    """Feasible potentials, and pairs at which they are tight. A free column keeps its starting potential."""

    match: Int[Array, " n"]  # each row's column, or -1
    f: Rows
    g: Columns
    steps: Array
