"""A fast product that JAX cannot differentiate, as an operation that is linear in its vector.

JAX then uses the fast form for every slope in the vector, forwards and in reverse, at any order. Slopes in
the matrix come from a plain form.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ot_jax.compat.primitives import instantiated, is_zero, lowering, operation

Product = Callable[..., Array]  # (matrix, v, *, transposed, fast)


def linear_product(product: Product, matrix: PyTree, v: Array, *, transposed: bool, size: int) -> Array:
    """`product(matrix, v, transposed=transposed, fast=True)`, which takes v's last axis to this size."""
    leaves, structure = jax.tree.flatten(matrix)

    def flat(leaves: Any, v: Array, **options: bool) -> Array:
        return product(jax.tree.unflatten(structure, leaves), v, **options)

    return _linear(v, *leaves, product=flat, transposed=transposed, size=size)


def _evaluate(v: Array, *leaves: Array, product: Product, transposed: bool, size: int) -> Array:
    return product(leaves, v, transposed=transposed, fast=True)


def _jvp(primals: Any, tangents: Any, **options: Any) -> tuple[Array, Array]:
    (v, *leaves), (dv, *slopes) = primals, tangents
    moving = {k: slope for k, slope in enumerate(slopes) if not is_zero(slope)}

    def plain(moved: dict[int, Array]) -> Array:
        matrix = tuple(moved.get(k, x) for k, x in enumerate(leaves))
        return options["product"](matrix, v, transposed=options["transposed"], fast=False)

    terms = [] if is_zero(dv) else [_linear(dv, *leaves, **options)]
    if moving:
        terms.append(jax.jvp(plain, ({k: leaves[k] for k in moving},), (moving,))[1])
    return _linear(*primals, **options), functools.reduce(jnp.add, terms)


def _transpose(u: Any, v: Any, *leaves: Array, product: Product, transposed: bool, size: int) -> list[Any]:
    u = instantiated(u)
    back = _linear(u, *leaves, product=product, transposed=not transposed, size=v.aval.shape[-1])
    return [back] + [None] * len(leaves)


def _batch(operands: Any, axes: Any, *, product: Product, **options: Any) -> tuple[Array, int]:
    v, *leaves = operands
    count = next(x.shape[k] for x, k in zip(operands, axes, strict=True) if k is not None)
    v = jnp.broadcast_to(v, (count, *v.shape)) if axes[0] is None else jnp.moveaxis(v, axes[0], 0)

    def mapped(leaves: Any, v: Array, **options: bool) -> Array:
        return jax.vmap(functools.partial(product, **options), (tuple(axes[1:]), 0))(tuple(leaves), v)

    return _linear(v, *leaves, product=mapped, **options), 0


_linear = operation(
    "linear_product",
    lambda v, *_, size, **__: v.update(shape=(*v.shape[:-1], size), weak_type=False),
    lowering(_evaluate),
    eager=_evaluate,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
