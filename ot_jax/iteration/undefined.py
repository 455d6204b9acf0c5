"""Results that have no derivative, and say so only when one is used."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ot_jax.compat.primitives import Rule, is_zero, lowering, operation
from ot_jax.core.derivatives import custom_jvp


def _not_a_number(tangent: Array, *, message: str | None) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _transposed(cotangent: Array, tangent: Any, *, message: str | None) -> list[Array | None]:
    if is_zero(cotangent):
        return [None]
    if message is not None:
        raise ValueError(message)
    return [jnp.where(cotangent == 0, 0, jnp.nan).astype(cotangent.dtype)]


# A rule of custom_jvp runs for every result, used or not. Only a transposition knows which are used.
_refusal: Rule = operation(
    "undefined_derivative",
    lambda tangent, *, message: tangent,
    lowering(_not_a_number),
    eager=_not_a_number,
    jvp=lambda primals, tangents, **options: (_refusal(*primals, **options), _refusal(*tangents, **options)),
    transpose=_transposed,
)


@custom_jvp
def undefined(value: PyTree, parameters: PyTree, *, message: str | None) -> PyTree:
    """`value`, whose derivative in the parameters is NaN. With a message, reverse mode raises it."""
    return value


@undefined.def_jvp
def _undefined_jvp(primals: Any, tangents: Any, *, message: str | None) -> tuple[PyTree, PyTree]:
    value, parameters = primals
    moved = sum(tangent.sum() for tangent in jax.tree.leaves(tangents))

    def refuse(x: Array) -> Array:
        return _refusal(jnp.broadcast_to(moved, x.shape).astype(x.dtype), message=message)

    return undefined(value, parameters, message=message), jax.tree.map(refuse, value)
