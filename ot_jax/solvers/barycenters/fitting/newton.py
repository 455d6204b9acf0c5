"""A quasi-Newton fit of the weights.

Each step minimises a quadratic model on the simplex, within a trust radius. The model's Hessian is
Gauss-Newton's at the current weights, softened if the steps find it too stiff, and corrected by BFGS updates
from the recent ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import dot, round_off, select, tiny
from ot_jax.core.elementary import log, log_sum_exp
from ot_jax.core.fusion import totals
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.iteration.simplex import Matrix, Model, Weights, least_weight, penalty
from ot_jax.solvers.barycenters.equation import Workspace
from ot_jax.solvers.barycenters.fitting.objective import Objective, Trial

LOOSEST_AIM = 0.025  # derivatives need this much, and the last steps are cheap
UNPENALISED_AIM = 0.01  # with no penalty the minimum may be flat, and they need more
WEIGHTS_SLACK = 500.0  # the aim, over the accuracy that a derivative needs of the barycenters
FLATTEST = 0.1  # the least share of Gauss-Newton's curvature that the model keeps
MEMORY = 12  # secant pairs
REFRESH = 0.15  # the distance that the weights travel on one Gauss-Newton matrix
LINGERING = 2  # further steps, to learn whether a weight on the verge of zero is in use
FORCING = 0.02  # a barycenter's tolerance, over the length of the step that leads to it
SAFETY = 8.0  # the distance to the minimum along a flat valley, over the length of the model's step
PERFECT = 2e-3  # a move of the weights that counts as none, for a target that they fit exactly
STEEP = 0.2  # the share of the loss that a linear model may remove, with no check of the curvature
PROBE = 0.01  # the length of a step that checks it
WILDEST = 30.0  # the change of the gradient, over the one expected, past which a step teaches nothing
ROUGH = 0.2  # the error of a fit that only gives a start
PATIENCE = 10  # short steps with no progress before giving up


class NewtonState(NamedTuple):
    point: Trial
    goal: Weights  # the minimum of the model at `point`
    hessian: Matrix  # the model's
    moves: Float[Array, "memory K"]  # the recent steps, oldest first
    changes: Float[Array, "memory K"]  # and what each did to the gradient
    stiffness: Scalar  # the share of Gauss-Newton's curvature that the steps have found, at most 1
    confirmed: Array  # the latest step that measured the curvature found about the model's
    credible: Array  # a short step means a near minimum
    steepest: Array  # the vertex towards which to probe if it does not
    radius: Scalar  # the bound on the next step, in L1
    accuracy: Scalar  # the tolerance to which `point` was solved
    error: Scalar
    best: Scalar  # the least error so far
    idle: Array  # short steps since it fell
    travelled: Scalar  # since the Gauss-Newton matrix was computed
    lingered: Array  # steps that met the tolerance
    done: Array

    @staticmethod
    def of(objective: Objective, weights: Weights, skip: Array) -> "NewtonState":
        if objective.entropy is not None:
            weights = jnp.maximum(weights, least_weight(weights))
        point = objective.blank(weights)
        pairs, inf, zero = jnp.zeros((MEMORY, len(weights)), weights.dtype), point.error, jnp.int32(0)
        no = jnp.array(False)
        model = weights, point.hessian, pairs, pairs, jnp.ones_like(inf), no, no, weights > 0
        return NewtonState(point, *model, inf, inf, inf, inf, zero, inf, zero, skip)


class Move(NamedTuple):
    weights: Weights  # where it ends
    length: Scalar  # in L1
    accuracy: Scalar  # the tolerance of the barycenters there
    probing: Array  # it is only to measure the curvature
    curved: Array  # the Gauss-Newton matrix is due again


class Newton(Solver[NewtonState]):
    objective: Objective
    kernels: Workspace
    tol: Scalar
    warm: Array
    allowed: Array  # steps
    rough: Array  # the result is only a start for another fit

    def signal(self, state: NewtonState) -> Signal:
        return Signal(state.error, state.done)

    def step(self, state: NewtonState, workspace: None, count: Array) -> NewtonState:
        """Try a move, learn from it whether it is accepted or not, and minimise the new model."""
        old, first = state.point, count == 0
        move = self._propose(state, first)
        enough = finest_accuracy(self._aim)  # a derivative's need may lie within the round-off
        new = self.objective.evaluate(move.weights, old, move.accuracy, self.kernels, move.curved, enough)

        # A step within the old point's own error says nothing of the loss or its curvature.
        informative = move.probing | (move.length > 3 * jnp.minimum(old.error, state.accuracy))
        broken = jnp.isnan(new.error + new.gradient.sum()) | (new.exhausted & (move.length > LOOSEST_AIM))
        accepted = first | (~broken & (~informative | self._lower(new, old)))
        point = select(accepted, new, old)

        base = _bent(_definite(point.hessian, point.weights), point.bending, point.weights > 0)
        state = _learn(state, new, base, informative & ~broken)
        hessian = _corrected(state.stiffness * base, state.moves, state.changes)
        model = Model(point.weights, point.gradient, hessian, self.objective.entropy)
        start = jnp.where(first, model.best_vertex(), state.goal) if model.entropy is None else state.goal
        travelled = jnp.where(move.curved, 0, state.travelled + move.length)
        state = state._replace(
            point=point,
            goal=model.minimum(start),
            hessian=hessian,
            radius=jnp.where(accepted, jnp.maximum(state.radius, 2 * move.length), move.length / 3),
            accuracy=jnp.where(accepted, move.accuracy, state.accuracy),
            travelled=jnp.where(accepted, travelled, state.travelled),
        )
        state = self._judge(state, model, move)
        return state._replace(
            done=state.done | (count + 1 >= self.allowed) | (self.rough & (state.error < ROUGH))
        )

    @property
    def _aim(self) -> Scalar:
        loosest = UNPENALISED_AIM if self.objective.entropy is None else LOOSEST_AIM
        needed = jnp.minimum(loosest / self.objective.loss.sharpness, WEIGHTS_SLACK * self.objective.accuracy)
        return jnp.minimum(self.tol, needed)

    @property
    def _finest(self) -> Scalar:
        return jnp.minimum(finest_accuracy(self._aim), self.objective.accuracy)

    def _near(self, state: NewtonState) -> Array:
        """Whether the model, at an accurate point, puts the minimum within the aim."""
        return (state.error <= self._aim) & (state.accuracy <= 3 * self._finest)

    def _propose(self, state: NewtonState, first: Array) -> Move:
        """Go towards the model's minimum. If that is near but not credible, probe the steepest vertex."""
        here, probing = state.point.weights, self._near(state) & ~state.credible
        goal = jnp.where(probing, state.steepest, state.goal)
        distance = jnp.abs(goal - here).sum()
        length = jnp.minimum(distance, jnp.where(probing, PROBE, state.radius))
        # A long step needs only a rough barycenter. The first has no length, so it assumes one.
        assumed, finest = jnp.where(first, jnp.where(self.warm, 0.1, 1), length), self._finest
        return Move(
            weights=jnp.where(length < distance, here + length / distance * (goal - here), goal),
            length=length,
            accuracy=jnp.where(probing, finest, jnp.clip(FORCING * assumed, finest, FORCING)),
            probing=probing,
            curved=state.travelled + length > REFRESH,
        )

    def _judge(self, state: NewtonState, model: Model, move: Move) -> NewtonState:
        """Measure the error, and decide whether to stop."""
        point, (steepest, gain) = state.point, self._steepest(state.point)
        error = jnp.maximum(_error(model, state.goal, point, state.stiffness), 3 * point.error)
        # A far larger error is progress too: it shows that the best one was an illusion.
        changed = (error < 0.9 * state.best) | (error > 10 * state.best)
        progress = changed | ((move.length > self._aim / SAFETY) & ~move.probing)
        state = state._replace(
            credible=state.confirmed | (gain <= STEEP * point.excess),
            steepest=steepest,
            error=error,
            best=jnp.minimum(state.best, error),
            idle=jnp.where(progress & (move.length > 0), 0, state.idle + 1),
        )
        solved = self._near(state) & state.credible
        # The derivative jumps as a weight leaves zero, so it matters on which side the minimum lies.
        clear = (model.margin(state.goal) > error / SAFETY) | (state.lingered >= LINGERING)
        stuck = (state.idle >= PATIENCE) | point.exhausted
        done = (((solved & clear) | stuck) & (self.tol > 0)) | jnp.isnan(error)
        return state._replace(lingered=state.lingered + solved, done=done)

    def _steepest(self, point: Trial) -> tuple[Array, Scalar]:
        """The steepest vertex, and how much a linear model of the loss could lower the objective."""
        entropy, slope, index = self.objective.entropy, point.gradient, jnp.arange(len(point.weights))
        if entropy is None:
            return index == slope.argmin(), -slope.min()
        slope += entropy * log(point.weights)
        slope -= (point.weights * slope).sum()
        return index == slope.argmin(), entropy * log_sum_exp(-slope / entropy + log(point.weights))

    def _lower(self, new: Trial, old: Trial) -> Array:
        """Whether the objective fell. Where the losses are too close to tell, their gradients do."""
        change = new.loss - old.loss
        trapezoid = ((new.gradient + old.gradient) * (new.weights - old.weights)).sum() / 2
        change = jnp.where(jnp.abs(change) <= new.uncertainty + old.uncertainty, trapezoid, change)
        entropy = self.objective.entropy
        return change + penalty(new.weights, entropy) - penalty(old.weights, entropy) <= 0


def vouched(state: NewtonState) -> Scalar:
    """The error, or the greatest distance on the simplex if the model may be too stiff."""
    return jnp.where(state.credible, state.error, jnp.maximum(state.error, 2))


def _learn(state: NewtonState, new: Trial, base: Matrix, informative: Array) -> NewtonState:
    """Record what the step to `new` did to the gradient. `base` is the model before its corrections."""
    s, y = new.weights - state.point.weights, new.gradient - state.point.gradient
    expected = (state.hessian * s).sum(1)
    found, modelled, plain, seen, usual = totals(
        s * y,
        s * expected,
        s * (base * s).sum(1),
        jnp.abs(y),
        jnp.abs(expected) + jnp.abs(state.point.gradient),
    )
    # An overshoot into a far steeper region would leave the model rigid.
    kept, soft = informative & (seen <= WILDEST * usual), found < state.stiffness * plain / 16
    stiffness = jnp.where(soft, state.stiffness / 4, jnp.clip(found / plain, state.stiffness, 1))
    return state._replace(
        moves=jnp.where(kept, jnp.concatenate([state.moves[1:], s[None]]), state.moves),
        changes=jnp.where(kept, jnp.concatenate([state.changes[1:], y[None]]), state.changes),
        stiffness=jnp.where(kept, stiffness, state.stiffness),
        confirmed=jnp.where(informative, kept & ~soft & (found > modelled / 4), state.confirmed),
    )


def finest_accuracy(tol: Scalar) -> Scalar:
    """The tolerance of the barycenters that end a fit."""
    return jnp.maximum(jnp.minimum(tol, LOOSEST_AIM) / 100, 800 * round_off(tol))


def typical_curvature(hessian: Matrix, weights: Weights) -> Scalar:
    """The curvature towards an atom that is in use, or at a vertex a share of that towards the others."""
    diagonal = jnp.diag(hessian)
    return (diagonal * (weights + 1e-2 / len(weights))).sum() + tiny(weights) ** 0.5


def ridge(hessian: Matrix, weights: Weights) -> Weights:
    """A diagonal at the level of the Hessian's round-off."""
    return round_off(weights) ** 0.7 * (jnp.diag(hessian) + typical_curvature(hessian, weights))


def _definite(hessian: Matrix, weights: Weights) -> Matrix:
    """Add a constant, which no move on the simplex feels, and that ridge."""
    return hessian + typical_curvature(hessian, weights) + jnp.diag(ridge(hessian, weights))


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
    B += jnp.diag(round_off(B) ** 0.75 * jnp.diag(B))  # for the updates' own round-off
    return jnp.where(jnp.isfinite(lax.linalg.cholesky(B, symmetrize_input=False)).all(), B, hessian)


def _error(model: Model, goal: Weights, point: Trial, stiffness: Scalar) -> Scalar:
    """The distance to the minimum, or the share of the loss that the model would remove if that is more."""
    move = goal - point.weights
    gain = -(move * (model.gradient + dot(model.hessian, move) / 2)).sum()
    floor = PERFECT**2 * stiffness * typical_curvature(point.hessian, point.weights)
    return jnp.maximum(SAFETY * jnp.abs(move).sum(), (gain - floor) / (point.excess + floor))
