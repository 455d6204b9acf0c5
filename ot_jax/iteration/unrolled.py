"""Derivatives of a solution through the steps that found it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.implicit import Implicit
from ot_jax.iteration.loop import Loop, Run, Signal, Solver


class Unrolled(eqx.Module):
    """Backpropagate through the steps taken, with checkpoints.

    This is the exact derivative of a truncated run (`tol=0`). The steps are plain, with neither Anderson
    acceleration nor annealing, and memory grows as the cube root of `max_steps`.
    """


Adjoint = Implicit | Unrolled


def check_adjoint(adjoint: Any) -> Adjoint:
    if adjoint is None:
        return Implicit()
    if not isinstance(adjoint, Adjoint):
        raise TypeError(f"`adjoint` must be otx.Implicit() or otx.Unrolled(), got {adjoint!r}.")
    return adjoint


class _Plain(Solver[tuple[Vector, Scalar]]):
    equation: Equation
    tol: Scalar
    skip: Array

    def step(self, state: tuple[Vector, Scalar], workspace: None, count: Array) -> tuple[Vector, Scalar]:
        z, error = self.equation.update(state[0])
        return z, lax.stop_gradient(error)

    def signal(self, state: tuple[Vector, Scalar]) -> Signal:
        # The margin leaves room for the round-off of the final check.
        return Signal(state[1], self.skip | ~(state[1] >= 0.9 * self.tol))


def unroll(equation: Equation, start: Vector, tol: Scalar, skip: Array, loop: Loop) -> Run:
    """Iterate the equation differentiably. The run's state is the last z."""
    run = loop.unroll(_Plain(equation, lax.stop_gradient(tol), skip), (start, jnp.full_like(tol, jnp.inf)))
    return run._replace(state=run.state[0])
