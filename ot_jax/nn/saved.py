"""Saved layers, in each format that a release has written.

Every format is the leaves as `eqx.tree_serialise_leaves` saves them. They differ only in a `SinkhornLoss`.

| format | a new loss | after a call |
| --- | --- | --- |
| 1 | nothing | status, steps, error and value, and then three terms: b with b, a with a, a with b |
| 2 | nothing | the same, with two more vectors after each term's potentials |
| 3 | a `Memory` | a `Memory` |

A term is the leaves of its geometry, a, b, epsilon, any rho, f, g, value, status, steps and error. A tree
that was filtered for an optimiser lacks the integers.
"""

import itertools
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.lib.format import MAGIC_PREFIX

from ot_jax.core.arrays import T, replace
from ot_jax.core.digest import DIGEST_SIZE
from ot_jax.nn.loss import Memory, SinkhornLoss
from ot_jax.solvers.entropic.divergence import DivergenceSolution

# A file has no index, so a loss is known by the kinds of its leaves: `i` is an integer, `s` a float,
# `v` a vector of floats, and `x` anything else. The first two terms have geometries of one kind.
_MEMORY = re.compile("ssss(ssss|vvvv)ssv")
_TERM = r".+?vvs(v{2,5})s\1s"
_SOLUTION = re.compile(rf"((?:ii)?)ss({_TERM})\2{_TERM}")


def load(file: str | os.PathLike[str] | BinaryIO, like: T) -> T:
    """`eqx.tree_deserialise_leaves`, for a model that was saved with any release of these layers.

    Args:
        file: A path, or a seekable binary file.
        like: A model of the same structure and shapes. Its `SinkhornLoss`es may be new ones.
    """
    stored = [x for x in jax.tree.leaves(like, _holds_a_solution) if _takes_room(x)]
    places = (k for k, x in enumerate(stored) if _is_loss(x))

    def read(stream: BinaryIO, leaf: Any) -> Any:
        if not (_is_loss(leaf) and _takes_room(leaf)):
            return eqx.default_deserialise_filter_spec(stream, leaf)
        return replace(leaf, _memory=_read_loss(stream, stored[next(places) :]))

    try:
        return eqx.tree_deserialise_leaves(file, like, read, _is_loss)  # type: ignore[arg-type]
    except RuntimeError as error:
        cause: BaseException = error
        while cause.__cause__:  # Equinox wraps it in errors that name only the leaf
            cause = cause.__cause__
        raise RuntimeError(f"`file` does not fit `like`. {cause}") from error


def _is_loss(node: Any) -> bool:
    return isinstance(node, SinkhornLoss)


def _holds_a_solution(node: Any) -> bool:
    return isinstance(node, SinkhornLoss | DivergenceSolution)


def _takes_room(node: Any) -> bool:
    return any(eqx.is_array_like(x) or isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(node))


def _read_loss(stream: BinaryIO, rest: list[Any]) -> Memory:
    """The memory of `rest[0]`. The others are the leaves, losses and solutions that follow it."""
    start, batch = stream.tell(), rest[0]._memory.value.shape
    if (memory := _read_memory(stream)) is not None:
        return memory
    stream.seek(start)
    # In the older formats a new loss left no trace. So a solution here may be that of a later one in a row.
    used = [not _is_loss(x) or x._memory.called for x in itertools.takewhile(_holds_a_solution, rest)]
    found: list[tuple[Memory, int]] = []
    while len(found) < len(used) and (memory := _read_solution(stream, batch)) is not None:
        found.append((memory, stream.tell()))
    if found and (used[0] or len(found) == len(used)):
        stream.seek(found[0][1])
        return found[0][0]
    if used[0] or len(found) > sum(used):
        raise ValueError(
            "In `like`, call or `init` just those SinkhornLosses that had been called when it was saved."
        )
    stream.seek(start)
    return Memory.blank(batch)


def _read_memory(stream: BinaryIO) -> Memory | None:
    """Format 3."""
    for leaves, kinds in _read_on(stream):
        if len(leaves) == len(Memory._fields):
            return (
                Memory(*leaves) if _MEMORY.fullmatch(kinds) and leaves[-1].shape[-1] == DIGEST_SIZE else None
            )
        if not "ssss".startswith(kinds[:4]):
            break
    return None


def _read_solution(stream: BinaryIO, batch: tuple[int, ...]) -> Memory | None:
    """Formats 1 and 2. They hold no digest, so the next call solves the target's term again, warm."""
    for leaves, kinds in _read_on(stream):
        # Without its integers, a batch of solutions looks much like a network's biases and matrices.
        if not ("iiss".startswith(kinds[:4]) or ("ss".startswith(kinds[:2]) and leaves[0].shape == batch)):
            break
        if match := _SOLUTION.fullmatch(kinds):
            counts, blank = len(match[1]), Memory.blank(leaves[0].shape)
            error, value = leaves[counts : counts + 2]
            status, steps = (x.astype(value.dtype) for x in leaves[:counts] or blank[:2])
            # The vectors after epsilon are an odd number if they begin with rho.
            target, cross = (match.start(k) + len(match[k]) % 2 for k in (3, 4))
            own = target + len(match[2])
            totals = leaves[match.end(3)], leaves[match.end(2) - 1]
            potentials = leaves[own + 1], leaves[cross + 1], leaves[target], leaves[target + 1]
            return Memory(status, steps, error, value, *potentials, *totals, blank.target_digest)
    return None


def _read_on(stream: BinaryIO) -> Iterator[tuple[list[Array], str]]:
    """After each further leaf of the file, those so far and their kinds. The first has a batch's axes."""
    leaves, kinds = [], ""
    while stream.read(len(MAGIC_PREFIX)) == MAGIC_PREFIX:  # a stream may go on with other data
        stream.seek(-len(MAGIC_PREFIX), os.SEEK_CUR)
        leaves.append(leaf := jnp.load(stream))
        batch, floating = leaves[0].shape, jnp.issubdtype(leaf.dtype, jnp.floating)
        kind = {(False, 0): "i", (True, 0): "s", (True, 1): "v"}.get((floating, leaf.ndim - len(batch)), "x")
        kinds += kind if leaf.shape[: len(batch)] == batch else "x"
        yield leaves, kinds
