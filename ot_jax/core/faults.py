"""Checks of values. They raise outside a trace, and become a status inside one."""

import functools
from collections import OrderedDict

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ot_jax.core.arrays import T, anywhere, is_traced, tiny
from ot_jax.core.derivatives import with_derivatives

MASS_TOL = 1e-4  # the relative difference of two masses that counts as round-off

# From a message to whether it applies. As a pytree it leaves jit with its order and its text.
Faults = OrderedDict[str, Bool[Array, ""]]


def fault(found: Array, message: str) -> Faults:
    return OrderedDict({message: found})


def finite_fault(name: str, x: Array) -> Faults:
    if x.ndim == 2 and x.shape[1] > 16 and jnp.issubdtype(x.dtype, jnp.floating):
        # A product is ten times faster on a CPU than a test of each entry. These factors let none overflow.
        x = jnp.matmul(x, jnp.full(x.shape[1], 0.5 / x.shape[1], x.dtype), precision="highest")
    return fault(
        anywhere(~jnp.isfinite(x)), f"`{name}` holds NaN or infinity. Remove or replace those entries."
    )


def positive_fault(name: str, x: Array, remedy: str = "") -> Faults:
    return fault(~((x > 0) & (x < jnp.inf)).all(), f"`{name}` must be positive and finite. {remedy}".strip())


def non_negative_fault(name: str, x: Array) -> Faults:
    return fault(~((x >= 0) & (x < jnp.inf)).all(), f"`{name}` must be zero or positive, and finite.")


def scalar_faults(epsilon: Array, tol: Array) -> Faults:
    return positive_fault("epsilon", epsilon, "Try 0.05 * geometry.mean_cost().") | non_negative_fault(
        "tol", tol
    )


def damping_fault(damping: Array) -> Faults:
    return fault(~((damping > 0) & (damping <= 1)), "`damping` must be in (0, 1].")


def weight_faults(name: str, weights: Array) -> Faults:
    """Check one measure, or several along the leading axes."""
    mass = weights.sum(-1)
    return (
        finite_fault(name, mass)
        | fault(anywhere(weights < 0), f"`{name}` has negative weights. Clip them at zero, or use a softmax.")
        | fault((mass == 0).any(), f"`{name}` has zero mass. Give at least one entry a positive weight.")
    )


def merged(*groups: Faults) -> Faults:
    """The faults of all the groups. Unlike `|`, it keeps a message that applies in any one of them."""
    faults = Faults()
    for group in groups:
        for message, found in group.items():
            faults[message] = found | faults.get(message, False)
    return faults


def any_fault(faults: Faults) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_or, faults.values(), jnp.array(False))


def nan_if(results: T, invalid: Array) -> T:
    """NaN in the place of the results of invalid input, and of their derivatives."""
    return jax.tree.map(lambda x: x * jnp.where(invalid, jnp.nan, 1), results)


def raise_faults(faults: Faults) -> None:
    if not any(map(is_traced, faults.values())):
        for message, found in faults.items():
            if found:
                raise ValueError(message)


def with_trusted_slope(epsilon: Array, pairs: int) -> Array:
    """epsilon, with a derivative of NaN where its terms, of about epsilon^2 / pairs, leave the range."""
    least = (100 * tiny(epsilon)) ** 0.5
    lost = (epsilon != 0) & ((epsilon < least * pairs**0.5) | (epsilon > 1 / least))
    return with_derivatives(epsilon, (epsilon, lost), fn=lambda x: x[0] * nan_if(jnp.ones_like(x[0]), x[1]))
