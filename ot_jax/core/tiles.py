"""Sums over a list of tiles whose length is known only at run time.

The loop's trip count is traced, so JAX cannot reverse it. But the slope of such a sum is another over the
same list, and so is the transpose. As one operation with those two rules, it is differentiable in every mode
and order, and stores nothing for a tile.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ot_jax.compat.primitives import instantiated, is_linear, is_zero, lowering, operation
from ot_jax.core.arrays import IN_BOUNDS
from ot_jax.core.devices import on_cpu
from ot_jax.core.sharding import over_mesh

ROWS, COLUMNS, SHARED = range(3)  # what the first axis of an operand or a result goes with
# The numbers in one turn of the loop. A CPU wants them in its cache, and an accelerator pays for each turn.
CPU_CHUNK, DEVICE_CHUNK = 2**19, 2**25

TileFunction = Callable[[PyTree, PyTree, PyTree], Array]


class Tiles(NamedTuple):
    """The first `length` entries pair a block of rows with a block of columns."""

    rows: Int[Array, " capacity"]
    columns: Int[Array, " capacity"]
    length: Int[Array, ""]

    @staticmethod
    def where(chosen: Bool[Array, "*groups rows columns"]) -> "Tiles":
        """The tiles that a mask marks. Each group's rows and columns follow those of the one before."""
        (height, width), flat = chosen.shape[-2:], chosen.ravel()
        seen, index = jnp.cumsum(flat, dtype=jnp.int32), jnp.arange(flat.size, dtype=jnp.int32)
        found = jnp.zeros_like(index).at[jnp.where(flat, seen - 1, flat.size)].set(index, mode="drop")
        rows = found // width
        return Tiles(rows, rows // height * width + found % width, seen[-1])


class _Form(NamedTuple):
    """The static part of a sum. The functions take one tile's operands to a list of results."""

    fn: Callable[..., Sequence[Array]]
    fast: Callable[..., Sequence[Array]] | None
    sides: tuple[int, ...]
    results: tuple[tuple[int, tuple[int, ...], Any], ...]  # the side, shape and dtype of each
    numbers: int
    mesh: jax.sharding.Mesh | None
    least: bool


def tile_sums(
    fn: TileFunction,
    tiles: Tiles,
    operands: tuple[PyTree, PyTree, PyTree],
    shape: tuple[int, ...],
    *,
    numbers: int,
    mesh: jax.sharding.Mesh | None = None,
    fast: TileFunction | None = None,
    least: bool = False,
) -> Array:
    """For each block I of rows, the sum of `fn(rows[I], columns[J], shared)` over its listed tiles (I, J).

    Args:
        fn: It must capture no traced array.
        tiles: The list.
        operands: `rows`, `columns` and `shared`. The first array among the rows has the result's dtype.
        shape: That of the result, whose first axis goes with the rows.
        numbers: About how many one tile holds at once.
        mesh: Devices that take turns along the list.
        fast: A form of `fn` that need have no derivative.
        least: Whether to take the minimum, which has no derivative, and not the sum.
    """
    leaves, structure = jax.tree.flatten(operands)

    def flat(fn: TileFunction) -> Callable[..., Sequence[Array]]:
        return lambda *leaves: [fn(*jax.tree.unflatten(structure, leaves))]

    sides = tuple(side for side, part in enumerate(operands) for _ in jax.tree.leaves(part))
    form = _Form(
        flat(fn), fast and flat(fast), sides, ((ROWS, shape, leaves[0].dtype),), numbers, mesh, least
    )
    leaves = [jnp.asarray(x) for x in leaves]
    return _tiled(*tiles, *(lax.stop_gradient(leaves) if least else leaves), form=form)[0]


def _evaluate(rows: Array, columns: Array, count: Array, *operands: Array, form: _Form) -> list[Array]:
    # The gather of one tile would become a slice, inside which a CPU vectorises nothing.
    chunk = max(2, min((CPU_CHUNK if on_cpu() else DEVICE_CHUNK) // form.numbers, len(rows)))
    devices = 1 if form.mesh is None else form.mesh.size
    each = jax.vmap(form.fast or form.fn, [None if side == SHARED else 0 for side in form.sides])

    def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        places = state[0] + jnp.arange(chunk, dtype=jnp.int32)
        listed = places < count
        blocks = [x.at[jnp.minimum(places, count - 1)].get(**IN_BOUNDS) for x in (rows, columns)]
        parts = each(
            *(
                x if side == SHARED else x.at[blocks[side]].get(**IN_BOUNDS)
                for x, side in zip(operands, form.sides, strict=True)
            )
        )

        def joined(total: Array, part: Array, side: int) -> Array:
            if side == SHARED:
                return total + jnp.where(listed.reshape(-1, *(1,) * total.ndim), part, 0).sum(0)
            at = total.at[jnp.where(listed, blocks[side], len(total))]
            return (at.min if form.least else at.add)(part, mode="drop")

        return state[0] + chunk * devices, list(map(joined, state[1], parts, (x[0] for x in form.results)))

    def share(device: Array, _: None) -> tuple[list[Array], None]:
        nonlocal rows, columns, operands
        if form.mesh is not None:  # a gather refuses an array that still has the type of the mesh outside
            rows, columns, operands = jax.tree.map(jnp.copy, (rows, columns, operands))
        totals = [jnp.full(shape, jnp.inf if form.least else 0, dtype) for _, shape, dtype in form.results]
        return lax.while_loop(lambda state: state[0] < count, turn, (chunk * device[0], totals))[1], None

    join = lax.pmin if form.least else lax.psum
    return over_mesh(form.mesh, share, jnp.arange(devices, dtype=jnp.int32), None, join)[0]


def _merged(fixed: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(k, x) for k, x in enumerate(fixed)]


def _jvp(primals: Any, tangents: Any, *, form: _Form) -> tuple[list[Array], list[Array]]:
    size = len(form.sides)
    moving = [k for k, slope in enumerate(tangents[3:]) if not is_zero(slope)]

    def slopes(*args: Array) -> Sequence[Array]:
        return jax.jvp(
            lambda *moved: form.fn(*_merged(args[:size], moving, moved)),
            tuple(args[k] for k in moving),
            args[size:],
        )[1]

    sloped = form._replace(fn=slopes, fast=None, sides=form.sides + tuple(form.sides[k] for k in moving))
    return _tiled(*primals, form=form), _tiled(*primals, *(tangents[3 + k] for k in moving), form=sloped)


def _transpose(cotangents: Any, *args: Any, form: _Form) -> list[Any]:
    operands = args[3:]
    linear = [k for k, x in enumerate(operands) if is_linear(x)]
    known = [k for k in range(len(operands)) if k not in linear]
    results = tuple((form.sides[k], operands[k].aval.shape, operands[k].aval.dtype) for k in linear)

    def back(*args: Array) -> Sequence[Array]:
        fixed = _merged([None] * len(form.sides), known, args[: len(known)])
        zeros = (jnp.zeros(shape[side != SHARED :], dtype) for side, shape, dtype in results)
        pull = jax.vjp(lambda *moved: list(form.fn(*_merged(fixed, linear, moved))), *zeros)[1]
        return list(pull(list(args[len(known) :])))

    sides = tuple(form.sides[k] for k in known) + tuple(result[0] for result in form.results)
    found = _tiled(
        *args[:3],
        *(operands[k] for k in known),
        *map(instantiated, cotangents),
        form=form._replace(fn=back, fast=None, sides=sides, results=results),
    )
    return [None] * 3 + _merged([None] * len(operands), linear, found)


def _batch(operands: Any, axes: Any, *, form: _Form) -> tuple[list[Array], list[int]]:
    """One element after another, since each has a list of its own length."""
    mapped = [k for k, axis in enumerate(axes) if axis is not None]
    results = lax.map(
        lambda parts: _tiled(*_merged(operands, mapped, parts), form=form),
        [jnp.moveaxis(operands[k], axes[k], 0) for k in mapped],
    )
    return results, [0] * len(results)


_tiled = operation(
    "tile_sums",
    lambda *_, form: [jax.core.ShapedArray(*result[1:]) for result in form.results],
    lowering(_evaluate, multiple=True),
    multiple=True,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
