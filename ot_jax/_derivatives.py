"""A value from one computation, with the derivatives of another."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree


@eqx.filter_custom_jvp
def known(value: PyTree, parameters: PyTree, *, fn: Callable[[Any], PyTree]) -> PyTree:
    """`fn(parameters)`, when its value is already at hand. `fn` runs only for derivatives."""
    return value


@known.def_jvp
def _known_jvp(primals: Any, tangents: Any, *, fn: Callable[[Any], PyTree]) -> tuple[PyTree, PyTree]:
    value, parameters = primals
    slopes = eqx.filter_jvp(fn, (parameters,), (tangents[1],))[1]
    slopes = jax.tree.map(lambda x, slope: jnp.zeros_like(x) if slope is None else slope, value, slopes)
    return known(value, parameters, fn=fn), slopes
