"""A solver's fixed point in differentiable form: all that the adjoints need from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

Vector = Float[Array, " size"]
LinearStep = Callable[[Vector, PyTree], tuple[Vector, PyTree]]  # from x and a source to x and an output


class System(eqx.Module):
    """A linear iteration, whose fixed point is a derivative. The module's leaves are the parameters."""

    passable: ClassVar[float] = 0.0  # a relative residual that will do, if the linear solve misses its aim
    ridge: ClassVar[float] = 0.0  # added to 1 - J, in units of round-off, if that may be singular

    @abc.abstractmethod
    def linear(self, z: Vector, fast: bool) -> LinearStep:
        """The step at the point z. Only the form that is not `fast` needs derivatives in the parameters."""

    def log_units(self) -> tuple[PyTree, Vector, PyTree] | None:
        """If the source, x and the output are changes of logarithms, the mass that rests on each entry."""
        return None

    def precision(self) -> Scalar | float:
        """The relative residual past which the linear solve gains nothing, if that is more than round-off."""
        return 0.0

    def norm(self) -> float:
        """About that of J, which sets the round-off of a product with it."""
        return 1.0

    @abc.abstractmethod
    def workspace(self) -> int:
        """About how many numbers the fast step holds."""

    def shared(self, batched: Any) -> int:
        """How many of those a whole batch shares. `batched` is this module, with a flag for each leaf."""
        return 0


class Equation(System):
    """z = update(z), whose tangent is the fixed point of x = J x + source."""

    @abc.abstractmethod
    def update(self, z: Vector) -> tuple[Vector, Scalar]:
        """One plain step, differentiable to any order, and a bound on the error of its result.

        It must also fix any gauge, so that the fixed point is isolated.
        """

    def frozen(self, z: Vector) -> Callable[[Vector], Vector]:
        """A fast map with the Jacobian that `update` has at z. It is linearised at zero."""
        return lambda offset: updated(self, z + offset)

    def active(self) -> Bool[Array, " size"] | bool:
        """The entries of z on which the update depends."""
        return True

    def linear(self, z: Vector, fast: bool) -> LinearStep:
        """The other entries are the output. They stay out of x, where their size could hide its error."""
        J = jax.linearize(self.frozen(z), jnp.zeros_like(z))[1] if fast else None

        def step(x: Vector, source: Vector) -> tuple[Vector, Vector]:
            image = J(x) if J else jax.jvp(lambda z: updated(self, z), (z,), (x,))[1]
            return jnp.where(self.active(), image + source, 0), image

        return step


@jax.jit  # so that a rule's several uses share one trace
def updated(equation: Equation, z: Vector) -> Vector:
    return equation.update(z)[0]
