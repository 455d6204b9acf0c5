"""Fitting one target's barycentric weights.

The barycenter, its adjoint and the optimiser advance together, one step each. For a step z -> T(z, w)
and a loss l(z, w), the adjoint is the fixed point of a -> a dT/dz + dl/dz, and then the gradient is
a dT/dw + dl/dw.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import dot, replace, round_off, select, tiny
from ot_jax.iteration.equation import Equation, Vector
from ot_jax.iteration.implicit import Implicit
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.solvers.barycenters.equation import Barycentric, Step, Workspace
from ot_jax.solvers.barycenters.losses import Loss
from ot_jax.solvers.barycenters.solve import solve

Weights = Float[Array, " K"]

TRACKING = 0.3  # the weights wait while the barycenter's error is larger
WARM_UP = 4  # steps in which only the adjoint advances, so that a good start is not thrown away
PERFECT = 2e-3  # a relative change of the target that counts as a perfect fit


class Objective(eqx.Module):
    """The loss between the barycenter and one target."""

    equation: Barycentric
    loss: Loss
    target: Array
    accelerate: bool = eqx.field(static=True)

    def at(self, weights: Weights) -> Barycentric:
        return replace(self.equation, problem=replace(self.equation.problem, weights=weights))

    def of(self, masses: Array) -> Scalar:
        return self.loss(masses.reshape(self.target.shape), self.target)

    def solved(self, weights: Weights, start: Vector | None) -> tuple[Scalar, tuple[Array, Vector, Scalar]]:
        """The loss of the converged barycenter, with its masses, unknowns and error."""
        readout, ended = solve(
            self.at(weights), start, jnp.array(False), self.accelerate, Implicit(), Loop(5000)
        )
        return self.of(readout.masses), (readout.masses, readout.z, ended.error)


class State(NamedTuple):
    point: Weights  # the optimiser's parameters: weights of any sum
    optimizer: Any
    pace: Scalar  # the share of its updates that is taken
    move: Weights  # the latest change of `point`
    z: Vector
    adjoint: Vector
    gradient: Weights
    weights: Weights  # those to which the masses, loss and error belong
    masses: Array
    loss: Scalar
    error: Scalar
    done: Array


class Fit(Solver[State]):
    """Projected descent on the weights. A softmax would strand those that once became small."""

    objective: Objective
    tol: Scalar
    least: Scalar  # the loss of the target against itself
    floor: Scalar  # an excess over that which counts as none
    scale: Scalar  # the excess at the start
    optimizer: Any = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    @staticmethod
    def start(
        objective: Objective,
        z: Vector,
        masses: Array,
        tol: Scalar,
        skip: Array,
        optimizer: Any,
        max_steps: int,
        warm: bool,
    ) -> tuple["Fit", State]:
        """Start from the barycenter of the equation's own weights."""
        target, weights = objective.target.ravel(), objective.equation.problem.weights
        tilted = target * (1 + 2 * PERFECT * jnp.linspace(-1, 1, len(target), dtype=target.dtype))
        least, near, first = lax.map(objective.of, jnp.stack([target, tilted / tilted.sum(), masses]))
        floor = jnp.abs(near - least) + 16 * round_off(z) * jnp.abs(first)
        optimizer = optax.with_extra_args_support(optimizer)
        fit = Fit(
            objective, tol, least, floor, jnp.abs(first - least) + floor + tiny(z), optimizer, max_steps
        )
        zero = jnp.zeros_like(weights)
        state = State(
            point=weights,
            optimizer=optimizer.init(weights),
            pace=jnp.full_like(tol, 0.05 if warm else 1),
            move=zero,
            z=z,
            adjoint=jnp.zeros_like(z),
            gradient=zero,
            weights=weights,
            masses=masses,
            loss=first,
            error=jnp.full_like(tol, jnp.inf),
            done=skip,
        )
        return fit, state

    def signal(self, state: State) -> Signal:
        return Signal(state.error, state.done)

    def prepare(self, state: State) -> tuple[State, Workspace]:
        equation = self.objective.equation
        return state, equation.fast(equation.epsilon, wide=False)

    def step(self, state: State, workspace: Workspace, count: Array) -> State:
        weights, objective = state.point / state.point.sum(), self.objective
        exact = self._searches_lines(state)
        if exact:
            (loss, (masses, z, lag)), gradient = jax.value_and_grad(objective.solved, has_aux=True)(
                weights, state.z
            )
            adjoint = state.adjoint
        else:

            def advance(workspace: Workspace) -> tuple[Any, Step]:
                def forward(z: Vector, weights: Weights) -> tuple[Any, Step]:
                    step = objective.at(weights).step(z, workspace)
                    return (step.updated, objective.of(jnp.exp(step.log_masses))), step

                out, pull, step = jax.vjp(forward, state.z, weights, has_aux=True)
                return (out[1], *pull((state.adjoint, jnp.ones_like(out[1])))), step

            (loss, adjoint, gradient), step = objective.equation.surely(advance, workspace)
            z, masses, lag = step.updated, jnp.exp(step.log_masses), step.error
        gradient = gradient - dot(weights, gradient)

        # To first order no weights lower the loss by more than -min(gradient).
        excess = jnp.abs(loss - self.least)
        error = jnp.maximum(jnp.minimum(-gradient.min(), excess) - self.floor, 0) / (
            excess + self.floor + tiny(z)
        )
        # Hold the weights while the barycenter and its adjoint catch up, to confirm that error.
        hold = ((error <= self.tol) & (self.tol > 0)) | (count >= self.max_steps - self.max_steps // 8)
        drift = jnp.abs(gradient.min() - state.gradient.min())
        settled = exact | (excess <= self.floor) | (drift <= 0.02 * self.tol * excess + self.floor)
        confirmed = settled & (lag <= objective.equation.problem.tol)
        moved = self._descend(state, gradient, loss, z, exact)
        return select(hold | (lag > TRACKING) | (count < (0 if exact else WARM_UP)), state, moved)._replace(
            z=z,
            adjoint=adjoint,
            gradient=gradient,
            weights=weights,
            masses=masses,
            loss=loss,
            error=jnp.where(confirmed, error, error + lag),
            done=(confirmed & (error <= self.tol) & (self.tol > 0)) | jnp.isnan(error),
        )

    def _descend(self, state: State, gradient: Weights, loss: Scalar, z: Vector, exact: bool) -> State:
        def value_fn(point: Weights) -> Scalar:
            point = _project(point, state.point)
            return self.objective.solved(point / point.sum(), z)[0] / self.scale

        slope = jnp.where((state.point == 0) & (gradient > 0), 0, gradient) / (self.scale * state.point.sum())
        updates, optimizer = self.optimizer.update(
            slope, state.optimizer, state.point, value=loss / self.scale, grad=slope, value_fn=value_fn
        )
        # The gradient lags behind the weights, which can make them oscillate. Slow down after going uphill.
        pace = (
            state.pace
            if exact
            else jnp.clip(state.pace * jnp.where(dot(gradient, state.move) > 0, 0.7, 1.15), 1e-4, 1)
        )
        point = _project(state.point + pace * updates, state.point)
        point = point if exact else point / point.sum()
        return state._replace(point=point, optimizer=optimizer, pace=pace, move=point - state.point)

    def _searches_lines(self, state: State) -> bool:
        """Whether the optimiser evaluates the loss itself. It then needs converged barycenters."""
        calls: list[None] = []

        def value_fn(point: Weights) -> Scalar:
            calls.append(None)
            return point.sum()

        x = state.point
        jax.eval_shape(
            lambda: self.optimizer.update(x, state.optimizer, x, value=x.sum(), grad=x, value_fn=value_fn)
        )
        return bool(calls)


def _project(point: Weights, fallback: Weights) -> Weights:
    return jnp.where((point > 0).any(), jnp.where(point >= 0, point, 0), fallback)


class Stationary(Equation):
    """The optimality of the weights, as a Newton step that leaves them fixed.

    At a minimum on the simplex, gradient_k = constant + slack_k, and slack_k w_k = 0. Holding the products
    slack_k w_k fixed, as an interior-point method does, pins the weights that have gone to zero.
    """

    objective: Objective

    def update(self, z: Weights) -> tuple[Weights, Scalar]:
        def gradient(objective: Objective, weights: Weights) -> Weights:
            return jax.grad(objective.solved, has_aux=True)(weights, None)[0]

        fixed, w = lax.stop_gradient((self.objective, z))
        g, along = jax.linearize(lambda weights: gradient(fixed, weights), w)
        identity, w = jnp.eye(len(w), dtype=w.dtype), jnp.maximum(w, 1e-12)
        hessian, slack = lax.map(along, identity), jnp.maximum(g - dot(w, g), 0)
        ridge = 8 * round_off(w) * jnp.abs(hessian).max()
        inverse = jnp.linalg.inv(_bordered(hessian + identity * (slack / w + ridge), jnp.abs(hessian).max()))[
            :-1, :-1
        ]
        residual = gradient(self.objective, z) + slack / w * (z - w)
        return z - dot(inverse, residual) - (z.sum() - 1) * w, jnp.zeros_like(z[0])

    def frozen(self, z: Weights) -> Any:
        return lambda offset: 0 * offset  # a Newton step has no slope at its fixed point

    def active(self) -> Array:
        return jnp.ones(len(self.objective.equation.problem.weights), bool)

    def workspace(self) -> int:
        return 1


def _bordered(matrix: Array, scale: Scalar) -> Array:
    """The system with a row and column for the constraint that the weights keep their sum."""
    border = jnp.full_like(matrix[:1], scale)
    return jnp.block([[matrix, border.T], [border, jnp.zeros_like(border[:, :1])]])
