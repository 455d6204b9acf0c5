"""A fit of the weights by an optax optimiser."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import dot, round_off, tangent_only, tiny
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.iteration.simplex import Weights
from ot_jax.solvers.barycenters.equation import Workspace
from ot_jax.solvers.barycenters.fitting.newton import PERFECT, finest_accuracy
from ot_jax.solvers.barycenters.fitting.objective import Objective, Trial


class DescentState(NamedTuple):
    point: Trial
    parameters: Weights  # the optimiser's: the next weights, of any sum
    optimizer: Any
    pace: Scalar  # the share of its updates that is taken
    scale: Scalar  # the unit of the loss that it sees
    least: Scalar  # the loss of the target against itself
    floor: Scalar  # an excess over that which counts as none
    error: Scalar
    done: Array


class Descent(Solver[DescentState]):
    """Projected descent. A softmax would strand the weights that once became small."""

    objective: Objective
    kernels: Workspace
    tol: Scalar
    warm: Array
    optimizer: optax.GradientTransformationExtraArgs = eqx.field(static=True)

    def init(self, weights: Weights, skip: Array) -> DescentState:
        target, point = self.objective.target, self.objective.blank(weights)
        tilt = jnp.linspace(-1, 1, target.size, dtype=target.dtype).reshape(target.shape)
        tilted = target * (1 + 2 * PERFECT * tilt)
        tilted *= target.sum() / tilted.sum()
        least, near = lax.map(lambda mu: self.objective.loss(mu, target), jnp.stack([target, tilted]))
        pace = jnp.where(self.warm, 0.05, jnp.ones_like(self.tol))
        state = self.optimizer.init(weights)
        return DescentState(
            point, weights, state, pace, point.loss, least, jnp.abs(near - least), point.error, skip
        )

    def signal(self, state: DescentState) -> Signal:
        return Signal(state.error, state.done)

    def step(self, state: DescentState, workspace: None, count: Array) -> DescentState:
        parameters, accuracy = state.parameters, finest_accuracy(self.tol)
        point = self.objective.evaluate(parameters / parameters.sum(), state.point, accuracy, self.kernels)
        excess = jnp.abs(point.loss - state.least)
        floor = state.floor + jnp.where(
            count == 0, 16 * round_off(excess) * jnp.abs(point.loss) + tiny(excess), 0
        )
        scale = jnp.where(count == 0, excess + floor, state.scale)
        # To first order no weights lower the loss by more than -min(gradient).
        error = jnp.maximum(jnp.minimum(-point.gradient.min(), excess) - floor, 0) / (excess + floor)
        error = jnp.maximum(error, point.error)

        searches: list[None] = []

        def value_fn(trial: Weights) -> Scalar:
            searches.append(None)
            weights = _project(trial, parameters)
            weights = weights / weights.sum()
            seen = self.objective.evaluate(lax.stop_gradient(weights), point, accuracy, self.kernels)
            return (seen.loss + dot(seen.gradient, tangent_only(weights))) / scale

        slope = jnp.where((parameters == 0) & (point.gradient > 0), 0, point.gradient) / (
            scale * parameters.sum()
        )
        updates, optimizer = self.optimizer.update(
            slope, state.optimizer, parameters, value=point.loss / scale, grad=slope, value_fn=value_fn
        )
        if searches:  # the optimiser has chosen its own step length, and may remember its parameters
            pace, parameters = state.pace, _project(parameters + updates, parameters)
        else:
            uphill = dot(point.gradient, point.weights - state.point.weights) > 0
            pace = jnp.clip(state.pace * jnp.where(uphill, 0.7, 1.15), 1e-4, 1)
            parameters = _project(parameters + pace * updates, parameters)
            parameters = parameters / parameters.sum()
        done = (((error <= self.tol) | point.exhausted) & (self.tol > 0)) | jnp.isnan(error)
        return DescentState(point, parameters, optimizer, pace, scale, state.least, floor, error, done)


def _project(parameters: Weights, fallback: Weights) -> Weights:
    return jnp.where((parameters > 0).any(), jnp.where(parameters >= 0, parameters, 0), fallback)
