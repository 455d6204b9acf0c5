"""Losses between a reconstruction and its target, both of mass 1."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Scalar

from ot_jax._arrays import tiny
from ot_jax._callables import ScalarFunction
from ot_jax.geometry import Geometry
from ot_jax.solvers.divergence import sinkhorn_divergence

Loss = Callable[[Array, Array], Scalar]


def _squared(mu: Array, target: Array) -> Scalar:
    return ((mu - target) ** 2).sum()


def _absolute(mu: Array, target: Array) -> Scalar:
    # Rounding the kinks, by 1e-3 in all, gives the minimiser a derivative.
    rounding = 1e-3 / mu.size
    return (jnp.sqrt((mu - target) ** 2 + rounding**2) - rounding).sum()


def _kl(mu: Array, target: Array) -> Scalar:
    floor = tiny(mu) ** 0.45  # its square stays in range, for second derivatives
    return (xlogy(target, target + floor) - target * jnp.log(mu + floor)).sum()


class _Divergence(eqx.Module):
    geometry: Geometry
    epsilon: Scalar

    def __call__(self, mu: Array, target: Array) -> Scalar:
        return sinkhorn_divergence(self.geometry, mu, target, epsilon=self.epsilon, tol=1e-4).value


def make_loss(loss: Any, geometry: Geometry, epsilon: Scalar) -> Loss:
    """Read the `loss` argument, as a pytree of arrays."""
    named = {"l2": _squared, "l1": _absolute, "kl": _kl}
    if isinstance(loss, str) and loss == "sinkhorn":
        return _Divergence(geometry._self_geometries()[0], epsilon)
    function = named.get(loss) if isinstance(loss, str) else loss
    if not callable(function):
        raise ValueError(
            f'`loss` must be "l2", "l1", "kl", "sinkhorn" or a function of two measures; got {loss!r}.'
        )
    measure = jax.ShapeDtypeStruct(geometry.weight_shapes[0], epsilon.dtype)
    return ScalarFunction(function, "loss", "loss(reconstruction, target)", measure, measure)
