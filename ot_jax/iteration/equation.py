"""A solver's fixed point in differentiable form: all that the adjoints need from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Scalar

Vector = Float[Array, " size"]


class Equation(eqx.Module):
    """z = update(z). The module's leaves are the parameters."""

    linear: ClassVar[bool] = False  # whether `update` is linear in z
    passable: ClassVar[float] = 0.0  # a relative residual that will do, if the linear solve misses its aim
    ridge: ClassVar[float] = 0.0  # added to I - dT/dz, in units of round-off, if that may be singular

    @abc.abstractmethod
    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        """One plain step, differentiable to any order, and a bound on the error of its result.

        It must also fix any gauge, so that the fixed point is isolated.
        """

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        """A fast map with the Jacobian that `update` has at z. It is linearised at zero.

        That of a linear equation must be linear too, and a pytree.
        """
        if self.linear:
            return jax.tree_util.Partial(updated, self)
        return lambda offset: self.update(z + offset)[0]

    def precision(self) -> Scalar | float:
        """The relative residual past which the linear solve gains nothing, if that is more than round-off."""
        return 0.0

    def norm(self) -> float:
        """About that of dT/dz, which sets the round-off of a product with it."""
        return 1.0

    def active(self) -> Bool[Array, " size"] | None:
        """The entries of z on which the update depends, or None to treat all alike."""
        return None

    @abc.abstractmethod
    def workspace(self) -> int:
        """About how many numbers `frozen` holds."""

    def shared(self, batched: Any) -> int:
        """How many of those a whole batch shares. `batched` is this module, with a flag for each leaf."""
        return 0


@jax.jit  # so that a rule's several uses share one trace
def updated(equation: Equation, z: Vector) -> Vector:
    return equation.update(z)[0]
