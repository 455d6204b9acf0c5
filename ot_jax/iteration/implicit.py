"""Derivatives of a solution from the equation that it satisfies."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from ot_jax.core.arrays import working_dtype
from ot_jax.core.derivatives import custom_jvp, tangent_of
from ot_jax.iteration.equation import Equation, Vector, updated
from ot_jax.iteration.linear import Implicit, respond

Objective = Callable[..., Scalar]


@custom_jvp
def implicit(equation: Equation, z: Vector, *, options: Implicit) -> Vector:
    """Return the fixed point z, as a differentiable function of the equation's parameters."""
    return z


@implicit.def_jvp
def _implicit_jvp(
    primals: tuple[Any, Any], tangents: tuple[Any, Any], *, options: Implicit
) -> tuple[Vector, Vector]:
    # z = T(z, theta) gives (I - dT/dz) dz = dT/dtheta dtheta. Calling `implicit` again makes this rule
    # differentiable in turn.
    equation, z = primals
    z = implicit(equation, z, options=options)
    _, b = eqx.filter_jvp(lambda equation: updated(equation, z), (equation,), (tangents[0],))
    if b is None:
        return z, jnp.zeros_like(z)
    x, image = respond(equation, z, jnp.where(equation.active(), b, 0), options)
    return z, jnp.where(equation.active(), x, image + b)


@custom_jvp
def envelope(
    value: Scalar, equation: Equation, z: Vector, *extra: PyTree, objective: Objective, options: Implicit
) -> Scalar:
    """Return an optimal value, with the derivative of `objective(equation, held, z, *extra)` in `equation`.

    `held` is the equation again, as a constant. At an optimum the motion of z adds nothing (the envelope
    theorem), so there is no linear solve before the second derivative.
    """
    return value


@envelope.def_jvp
def _envelope_jvp(
    primals: Any, tangents: Any, *, objective: Objective, options: Implicit
) -> tuple[Scalar, Scalar]:
    value, held, z, *extra = primals
    moving = implicit(held, z, options=options)
    slope = tangent_of(lambda equation: objective(equation, held, moving, *extra), held, tangents[1])
    return envelope(value, held, z, *extra, objective=objective, options=options), slope


@custom_jvp
def stationary(parameters: PyTree, optimum: PyTree, *, objective: Callable[[Any, Any], Scalar]) -> Scalar:
    """Zero, with the derivative of `objective` in the parameters: `envelope` for an optimum that already
    carries its own derivative."""
    return jnp.zeros((), working_dtype(parameters))


@stationary.def_jvp
def _stationary_jvp(
    primals: Any, tangents: Any, *, objective: Callable[[Any, Any], Scalar]
) -> tuple[Scalar, Scalar]:
    parameters, optimum = primals
    slope = tangent_of(lambda parameters: objective(parameters, optimum), parameters, tangents[0])
    return stationary(parameters, optimum, objective=objective), slope
