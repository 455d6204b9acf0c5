"""Derivatives of a solution through the steps that found it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop, Run, Signal, Solver


class Unrolled(eqx.Module):
    """Backpropagate through the steps taken, with checkpoints.

    This is the exact derivative of a truncated run (`tol=0`). The steps are plain, with neither
    acceleration nor annealing, and memory grows as the cube root of `max_steps`.
    """


Adjoint = Implicit | Unrolled


def check_adjoint(adjoint: Any) -> Adjoint:
    if adjoint is None:
        return Implicit()
    if not isinstance(adjoint, Adjoint):
        raise TypeError(f"`adjoint` must be otx.Implicit() or otx.Unrolled(), got {adjoint!r}.")
    return adjoint


ErrorOfValue = Callable[[Vector, Vector], Scalar]  # a second error, from the two ends of a step


class PlainState(NamedTuple):
    z: Vector
    error: Scalar
    value_error: Scalar


class _Plain(Solver[PlainState]):
    equation: Equation
    tol: Scalar
    skip: Array
    value_error: ErrorOfValue | None

    def step(self, state: PlainState, workspace: None, count: Array) -> PlainState:
        z, error = self.equation.update(state.z)
        value_error = (
            state.value_error
            if self.value_error is None
            else self.value_error(*lax.stop_gradient((state.z, z)))
        )
        return PlainState(z, lax.stop_gradient(error), value_error)

    def signal(self, state: PlainState) -> Signal:
        # The margin leaves room for the round-off of the final check.
        return Signal(
            state.error, self.skip | ~((state.error >= 0.9 * self.tol) | (state.value_error > self.tol))
        )


def unroll(
    equation: Equation,
    start: Vector,
    tol: Scalar,
    skip: Array,
    loop: Loop,
    value_error: ErrorOfValue | None = None,
) -> Run:
    """Iterate the equation differentiably, until its error and any value error meet `tol`."""
    solver = _Plain(equation, lax.stop_gradient(tol), skip, value_error)
    return loop.unroll(solver, PlainState(start, jnp.full_like(tol, jnp.inf), jnp.zeros_like(tol)))
