"""Roots of increasing functions of one variable, elementwise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ot_jax.core.arrays import tangent_only

Function = Callable[[Array, Any], Array]

MOST_STEPS = 64


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    done: Array
    steps: Array


def _with_slope(fn: Function, x: Array, parameters: PyTree) -> tuple[Array, Array]:
    return jax.jvp(lambda x: fn(x, parameters), (x,), (jnp.ones_like(x),))


def find_root(
    fn: Function, parameters: PyTree, start: Array, low: Array, high: Array, *, atol: Any, rtol: float
) -> Array:
    """Newton's method, which bisects when it would leave the bracket. The result has no derivative."""
    parameters, start, low, high, atol = lax.stop_gradient((parameters, start, low, high, atol))

    def step(search: _Search) -> _Search:
        value, slope = _with_slope(fn, search.x, parameters)
        low, high = jnp.where(value < 0, search.x, search.low), jnp.where(value < 0, search.high, search.x)
        x = search.x - value / slope
        close = (
            (jnp.abs(x - search.x) <= atol + rtol * jnp.abs(x)) & (slope < jnp.inf) & (jnp.abs(x) < jnp.inf)
        )
        x = jnp.where(close | ((x > low) & (x < high)), jnp.clip(x, low, high), (low + high) / 2)
        held = search.done | (value == 0)
        done = held | ~(jnp.abs(x - search.x) > atol + rtol * jnp.abs(x))
        return _Search(jnp.where(held, search.x, x), low, high, done, search.steps + 1)

    search = _Search(start, low, high, jnp.zeros(start.shape, bool), jnp.int32(0))
    return lax.while_loop(lambda search: ~search.done.all() & (search.steps < MOST_STEPS), step, search).x


def moving_root(fn: Function, parameters: PyTree, x: Array) -> Array:
    """The root x, with its first two derivatives in the parameters. Each chord step adds one order."""
    slope = _with_slope(fn, *lax.stop_gradient((x, parameters)))[1]
    rate = jnp.where(slope > 0, 1 / slope, 0)
    for _ in range(2):
        x = x - rate * tangent_only(fn(x, parameters))
    return x
