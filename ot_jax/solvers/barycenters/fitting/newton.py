"""A quasi-Newton fit of the weights.

Each step minimises a quadratic model on the simplex, within a trust radius. The model's Hessian is
Gauss-Newton's at the current weights, corrected by BFGS updates from the recent steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import dot, round_off, select, tiny
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.iteration.simplex import Matrix, Model, Weights, least_weight, penalty
from ot_jax.solvers.barycenters.equation import Workspace
from ot_jax.solvers.barycenters.fitting.objective import Objective, Point

LOOSEST_AIM = 0.025  # derivatives need this much, and the last steps are cheap
FLATTEST = 0.1  # the least share of Gauss-Newton's curvature that the model keeps
MEMORY = 12  # secant pairs
REFRESH = 0.15  # the distance that the weights travel on one Gauss-Newton matrix
LINGERING = 2  # further steps, to learn whether a weight on the verge of zero is in use
FORCING = 0.02  # a barycenter's tolerance, over the length of the step that leads to it
SAFETY = 8.0  # the distance to the minimum along a flat valley, over the length of the model's step
PERFECT = 2e-3  # a move of the weights that counts as none, for a target that they fit exactly
PATIENCE = 10  # short steps with no progress before giving up


class NewtonState(NamedTuple):
    point: Point
    goal: Weights  # the minimum of the model at `point`
    hessian: Matrix  # the model's
    moves: Float[Array, "memory K"]  # the recent steps, oldest first
    changes: Float[Array, "memory K"]  # and what each did to the gradient
    radius: Scalar  # the bound on the next step, in L1
    accuracy: Scalar  # the tolerance to which `point` was solved
    error: Scalar
    best: Scalar  # the least error so far
    idle: Array  # short steps since it fell
    travelled: Scalar  # since the Gauss-Newton matrix was computed
    lingered: Array  # steps that met the tolerance
    done: Array


class Newton(Solver[NewtonState]):
    objective: Objective
    kernels: Workspace
    tol: Scalar
    warm: Array

    def init(self, weights: Weights, skip: Array) -> NewtonState:
        if self.objective.entropy is not None:
            weights = jnp.maximum(weights, least_weight(weights))
        point = self.objective.blank(weights)
        pairs, inf, zero = jnp.zeros((MEMORY, len(weights)), weights.dtype), point.error, jnp.int32(0)
        return NewtonState(
            point, weights, point.hessian, pairs, pairs, inf, inf, inf, inf, zero, inf, zero, skip
        )

    def signal(self, state: NewtonState) -> Signal:
        return Signal(state.error, state.done)

    def step(self, state: NewtonState, workspace: None, count: Array) -> NewtonState:
        old, first, aim = state.point, count == 0, jnp.minimum(self.tol, LOOSEST_AIM)
        distance = jnp.abs(state.goal - old.weights).sum()
        length = jnp.minimum(distance, state.radius)
        weights = jnp.where(
            length < distance, old.weights + length / distance * (state.goal - old.weights), state.goal
        )
        finest = finest_accuracy(aim)
        accuracy = jnp.clip(FORCING * jnp.where(first, jnp.where(self.warm, 0.1, 1), length), finest, FORCING)
        curved = state.travelled + length > REFRESH
        new = self.objective.evaluate(weights, old, accuracy, self.kernels, curved)

        # A step within the old point's own error says nothing of the loss or its curvature.
        informative = length > 3 * jnp.minimum(old.error, state.accuracy)
        accepted = ~informative | self._lower(new, old)
        point = select(accepted, new, old)
        moves, changes = (
            jnp.where(informative, jnp.concatenate([past[1:], latest[None]]), past)
            for past, latest in (
                (state.moves, weights - old.weights),
                (state.changes, new.gradient - old.gradient),
            )
        )
        hessian = _corrected(
            _bent(_definite(point.hessian, point.weights), point.bending, point.weights > 0), moves, changes
        )
        model = Model(point.weights, point.gradient, hessian, self.objective.entropy)
        start = jnp.where(first, model.best_vertex(), state.goal) if model.entropy is None else state.goal
        goal = model.minimum(start)

        accuracy = jnp.where(accepted, accuracy, state.accuracy)
        error = jnp.maximum(_error(model, goal, point), 3 * point.error)
        solved = (error <= aim) & (accuracy <= 3 * finest)
        idle = jnp.where((error < 0.9 * state.best) | (length > LOOSEST_AIM / SAFETY), 0, state.idle + 1)
        # The derivative jumps as a weight leaves zero, so it matters on which side the minimum lies.
        clear = (model.margin(goal) > error / SAFETY) | (state.lingered >= LINGERING)
        stuck = (idle >= PATIENCE) | point.exhausted
        return NewtonState(
            point=point,
            goal=goal,
            hessian=hessian,
            moves=moves,
            changes=changes,
            radius=jnp.where(accepted, jnp.maximum(state.radius, 2 * length), length / 3),
            accuracy=accuracy,
            error=error,
            best=jnp.minimum(state.best, error),
            idle=idle,
            travelled=jnp.where(accepted, jnp.where(curved, 0, state.travelled + length), state.travelled),
            lingered=state.lingered + solved,
            done=(((solved & clear) | stuck) & (self.tol > 0)) | jnp.isnan(error),
        )

    def _lower(self, new: Point, old: Point) -> Array:
        """Whether the objective fell. Where the losses are too close to tell, their gradients do."""
        change = new.loss - old.loss
        trapezoid = ((new.gradient + old.gradient) * (new.weights - old.weights)).sum() / 2
        change = jnp.where(jnp.abs(change) <= new.uncertainty + old.uncertainty, trapezoid, change)
        entropy = self.objective.entropy
        return (change + penalty(new.weights, entropy) - penalty(old.weights, entropy) <= 0) & ~jnp.isnan(
            new.error + new.gradient.sum()
        )


def finest_accuracy(tol: Scalar) -> Scalar:
    """The tolerance of the barycenters that end a fit."""
    return jnp.maximum(jnp.minimum(tol, LOOSEST_AIM) / 100, 800 * round_off(tol))


def typical_curvature(hessian: Matrix, weights: Weights) -> Scalar:
    """The curvature towards an atom that is in use, or at a vertex a share of that towards the others."""
    diagonal = jnp.diag(hessian)
    return (diagonal * (weights + 1e-2 / len(weights))).sum() + tiny(weights) ** 0.5


def _definite(hessian: Matrix, weights: Weights) -> Matrix:
    """Add a constant, which no move on the simplex feels, and a ridge at the level of round-off."""
    typical = typical_curvature(hessian, weights)
    return hessian + typical + jnp.diag(round_off(weights) ** 0.7 * (jnp.diag(hessian) + typical))


def _bent(hessian: Matrix, bending: Matrix, free: Array) -> Matrix:
    """Add `bending` on the face of the free weights, but keep a share of the curvature in each direction."""
    face, identity = free[:, None] & free, jnp.eye(len(free), dtype=hessian.dtype)
    factor = lax.linalg.cholesky(jnp.where(face, hessian, identity), symmetrize_input=False)
    whiten = solve_triangular(factor, identity * free, lower=True)
    changes, directions = jnp.linalg.eigh(dot(dot(whiten, bending), whiten.T))
    directions = dot(dot(directions.T, whiten), hessian)
    return hessian + dot(directions.T * jnp.maximum(changes, FLATTEST - 1), directions)


def _corrected(hessian: Matrix, moves: Array, changes: Array) -> Matrix:
    """BFGS updates, damped as Powell proposed so that the result stays positive definite."""

    def update(B: Matrix, pair: tuple[Weights, Weights]) -> tuple[Matrix, None]:
        s, y = pair
        Bs = (B * s).sum(1)
        expected, found = (s * Bs).sum(), (s * y).sum()
        share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
        y = share * y + (1 - share) * Bs
        u, v = y * lax.rsqrt(share * found + (1 - share) * expected), Bs * lax.rsqrt(expected)
        updated = B + u[:, None] * u - v[:, None] * v
        return jnp.where((expected > 0) & jnp.isfinite(found), updated, B), None

    B = lax.scan(update, hessian, (moves, changes))[0]
    return B + jnp.diag(round_off(B) ** 0.75 * jnp.diag(B))  # for the updates' own round-off


def _error(model: Model, goal: Weights, point: Point) -> Scalar:
    """The distance to the minimum, or the share of the loss that the model would remove if that is more."""
    move = goal - point.weights
    gain = -(move * (model.gradient + dot(model.hessian, move) / 2)).sum()
    floor = PERFECT**2 * typical_curvature(point.hessian, point.weights)
    return jnp.maximum(SAFETY * jnp.abs(move).sum(), (gain - floor) / (point.excess + floor))
