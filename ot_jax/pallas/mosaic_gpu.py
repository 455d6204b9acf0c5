"""The Mosaic GPU kernel: one warpgroup for each block of rows, which alone writes their results.

It reads its operands by plain loads, and multiplies by the synchronous `mma`. So it has no pipeline or
barrier of its own to get wrong, and needs nothing that only some cards have.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu
from jaxtyping import Array

from ot_jax.core.batching import DEVICE_BUDGET, chunked_under_vmap
from ot_jax.pallas.arithmetic import Reduction
from ot_jax.pallas.launch import Driver, Operands
from ot_jax.pallas.tile import UNROLLED, Refs, Tile, band, repeat, split, split_product, summed

plgpu: Any = mosaic_gpu  # what this file uses came with JAX 0.11

SIDE = 64  # a tile then takes 32 registers of each thread
SPARE = 8  # columns, which put a block's rows in different banks of the shared memory
WIDEST_BATCH = 2**16 - 1  # Pallas puts a vmap on the y or z axis of CUDA's grid, which end here


@dataclasses.dataclass
class _Tile(Tile):
    """A tile of (rows, columns), so that a row lies within one warp. The operands are whole.

    The results are in `lines` if there are few, and otherwise in `out`. The interpreter knows no layouts.
    """

    staging: Refs  # shared memory
    band: Any  # the number of this tile's block of rows
    block: Any  # and of its columns
    lines: list[Array] | None
    interpret: bool

    @property
    def own(self) -> Any:
        return pl.ds(self.band * SIDE, SIDE)

    @property
    def others(self) -> Any:
        return pl.ds(self.block * SIDE, SIDE)

    def row(self, name: str, k: Any = 0) -> Array:
        return self.load(self.rows[name].at[k, self.own], _pairs().reduce(1))

    def spread(self, line: Array) -> Array:
        return self.laid(lax.broadcast_in_dim(line, (SIDE, SIDE), (0,)), _pairs())

    def column(self, name: str, k: Any = 0) -> Array:
        entries = self.load(self.columns[name].at[k, self.others], _pairs().reduce(0))
        return self.laid(lax.broadcast_in_dim(entries, (SIDE, SIDE), (1,)), _pairs())

    def fold(self, reduce: Callable[..., Array], x: Array) -> Array:
        return reduce(x, 1)

    def read(self, k: Any) -> Array:
        return self.lines[k] if self.lines else self.load(self.out.at[k, self.own], _pairs().reduce(1))

    def write(self, k: Any, line: Array) -> None:
        if self.lines:
            self.lines[k] = line
        else:
            self.out[k, self.own] = line

    def sqrt(self, x: Array) -> Array:
        """From the reciprocal root and a Newton step, since JAX 0.11.1 has no root."""
        inverse = lax.rsqrt(jnp.maximum(x, float(jnp.finfo(x.dtype).tiny)))
        root = x * inverse
        return jnp.where(x == jnp.inf, x, root + 0.5 * inverse * (x - root * root))

    def inner(self) -> Array:
        def multiply(k: Any) -> Array:
            xs = self.rows["parts"].at[self.band, k]
            left = [self.load(xs.at[part, :, : self.chunk], _left()) for part in range(3)]
            return self._product(left, self.columns["parts"].at[self.block, k], self.staging["parts"])

        return summed(self.rows["points"].shape[0] // self.chunk, multiply, 1)

    def accumulate(self, weights: Array) -> None:
        # The way from a product's layout to an operand's is through memory. Pallas fences each store.
        self.staging["weights"][:, :SIDE] = weights
        xs = split(self.load(self.staging["weights"].at[:, :SIDE], _left()))

        def multiply(k: Any, _: None) -> None:
            place = self.own, band(k, self.chunk)
            sums = self._product(
                xs, self.columns["value parts"].at[k, self.block], self.staging["value parts"]
            )
            self.out[place] = self.load(self.out.at[place], _pairs()) + sums

        repeat(self.out.shape[1] // self.chunk, multiply, None, 1)

    def load(self, ref: Any, layout: Any) -> Array:
        return ref[...] if self.interpret else plgpu.load(ref, layout=layout, optimized=False)

    def laid(self, x: Array, layout: Any) -> Array:
        return x if self.interpret else plgpu.layout_cast(x, layout)

    def _product(self, xs: list[Array], transposes: Any, shared: Any) -> Array:
        """A split matrix times one whose transpose is a block from `_in_blocks`.

        Each warp needs all of it, in scattered pieces. So they fetch it together, into shared memory.
        """

        def add(total: Any, x: Array, y: Array) -> Array:
            if total is None:
                total = self.laid(jnp.zeros((x.shape[0], y.shape[1]), jnp.float32), _pairs())
            if self.interpret:
                return total + jnp.dot(x, y, preferred_element_type=jnp.float32)
            return plgpu.mma(total, x, y)

        shared[...] = transposes[...]
        parts, right = (
            [shared.at[k, :, : xs[0].shape[1]] for k in range(3)],
            plgpu.Layout.MMA_RHS(jnp.bfloat16),
        )
        ys = [ref[...].T if self.interpret else self.load(ref.T, right) for ref in parts]
        return split_product(add, xs, ys)


def _in_blocks(x: Array, height: int, width: int) -> Array:
    """A matrix as (block row, block column, part, row, column), so that a block's parts lie together."""
    parts = jnp.stack(split(x)).reshape(3, -1, height, x.shape[1] // width, width)
    return jnp.pad(parts.transpose(1, 3, 0, 2, 4), [(0, 0)] * 4 + [(0, SPARE)])


def _pairs() -> Any:
    return plgpu.Layout.MMA_ACC(jnp.bfloat16)


def _left() -> Any:
    return plgpu.Layout.MMA_LHS(jnp.bfloat16)


def within_the_grid(launch: Callable[..., Any]) -> Callable[..., Any]:
    """`launch`, which a vmap takes in chunks that CUDA's grid can hold."""
    return chunked_under_vmap(launch, DEVICE_BUDGET // WIDEST_BATCH + 1)


@dataclasses.dataclass(frozen=True)
class MosaicGPU(Driver):
    chunk: ClassVar[int] = 32

    def block(self, lines: int, itemsize: int, size: int) -> int:
        return SIDE

    def __call__(self, reduction: Reduction, rows: Operands, columns: Operands) -> Array:
        return within_the_grid(functools.partial(super().__call__, reduction))(rows, columns)

    def call(self, reduction: Reduction, rows: Operands, columns: Operands, block: int) -> Array:
        height, size, blocks = reduction.height, rows["points"].shape[1], columns["points"].shape[1] // SIDE
        sides: list[Refs] = [dict(rows), dict(columns)]
        if "norm" in rows:  # the square is expanded, by `inner`
            for side in sides:
                side["parts"] = _in_blocks(side["points"].T, SIDE, self.chunk)
        if reduction.accumulates:
            sides[1]["value parts"] = _in_blocks(columns["values"], self.chunk, SIDE)
        staging = {name: plgpu.SMEM(x.shape[2:], x.dtype) for name, x in sides[1].items() if "parts" in name}
        if reduction.accumulates:
            staging["weights"] = plgpu.SMEM((SIDE, SIDE + SPARE), jnp.float32)

        def kernel(rows: Refs, columns: Refs, out: Any, staging: Refs) -> None:
            own = lax.axis_index("rows")
            tile = functools.partial(
                _Tile, rows, columns, out, self.chunk, staging, own, interpret=bool(self.interpret)
            )
            whole = tile(None, None)

            def add(j: Array, lines: list[Array] | None) -> list[Array] | None:
                reduction.add(current := tile(j, lines and list(lines)))
                return current.lines

            lines = lax.fori_loop(np.int32(0), np.int32(blocks), add, _begin(reduction, whole))
            if reduction.finish is not None:
                reduction.finish(tile(None, lines))
            for k, line in enumerate(lines or ()):
                whole.write(k, line)

        out = plgpu.kernel(
            kernel,
            out_type=jax.ShapeDtypeStruct(
                (size, height) if reduction.accumulates else (height, size), jnp.float32
            ),
            scratch_types=[staging],
            grid=(size // SIDE,),
            grid_names=("rows",),
            # The exponential is then 2^(z log2 e) in two instructions, as accurate as a CPU's `capped_exp`.
            compiler_params=plgpu.CompilerParams(
                approx_math=True, lowering_semantics=plgpu.LoweringSemantics.Lane
            ),
            interpret=self.interpret or None,
        )(*sides)
        return out.T if reduction.accumulates else out


def _begin(reduction: Reduction, tile: _Tile) -> list[Array] | None:
    """Set the results to their start, and return them if they fit in registers."""
    if reduction.accumulates:

        def clear(k: Any, _: None) -> None:
            zeros = jnp.zeros((SIDE, tile.chunk), jnp.float32)
            tile.out[tile.own, band(k, tile.chunk)] = tile.laid(zeros, _pairs())

        return repeat(reduction.height // tile.chunk, clear, None, 1)
    line = tile.laid(jnp.full(SIDE, reduction.start, jnp.float32), _pairs().reduce(1))
    if reduction.height > UNROLLED:
        return repeat(reduction.height, lambda k, _: tile.write(k, line), None)
    return [line] * reduction.height
