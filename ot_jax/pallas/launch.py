"""What the kernels share around a launch: ragged edges, and the form of a driver."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ot_jax.compat.releases import enable_x64
from ot_jax.pallas.arithmetic import Reduction

Operands = dict[str, Array]  # each (lines, points)


@dataclasses.dataclass(frozen=True)
class Driver(abc.ABC):
    """Runs a reduction over all the tiles. `interpret` is passed to Pallas."""

    interpret: Any = False

    chunk: ClassVar[int]

    @abc.abstractmethod
    def block(self, lines: int, itemsize: int, size: int) -> int:
        """The side of a tile, for operands of so many lines in all, and sides of at most `size` points."""

    @abc.abstractmethod
    def call(self, reduction: Reduction, rows: Operands, columns: Operands, block: int) -> Array:
        """The kernel, on whole blocks."""

    def __call__(self, reduction: Reduction, rows: Operands, columns: Operands) -> Array:
        (_, n), (_, m), dtype = rows["points"].shape, columns["points"].shape, rows["points"].dtype
        lines = reduction.height + sum(map(len, jax.tree.leaves((rows, columns))))
        block = self.block(lines, dtype.itemsize, max(n, m))

        def whole(operands: Operands, size: int) -> Operands:
            # A potential of -inf masks a column, as it does one of weight zero.
            fill = {"g": -jnp.inf, "beta": 1.0, "index": -1.0}
            return {
                name: jnp.pad(x, ((0, 0), (0, -size % block)), constant_values=fill.get(name, 0.0))
                for name, x in operands.items()
            }

        operands = whole(rows, n), whole(columns, m)
        # With x64 on, Python's numbers and a loop's counter would have 64 bits, which a TPU's kernel refuses.
        with enable_x64(bool(dtype == jnp.float64)):
            return self.call(reduction, *operands, block)[:, :n]
