"""The entropic iteration: solve transport for a plan's tangent, and take the tangent of the result.

Where the distortion is concave, each such step lowers the value. Elsewhere steps may swing to and fro, and
are then damped. Near a stationary plan they are extrapolated, as long as that lowers the value too.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import Columns, round_off, select, tiny
from ot_jax.core.elementary import log
from ot_jax.core.fusion import together, totals
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.solvers.entropic.accuracy import Tolerances
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.gromov import anderson
from ot_jax.solvers.gromov.equation import Point, Reading, read
from ot_jax.solvers.gromov.linear import Solved
from ot_jax.solvers.gromov.problem import NO_MASS, Frame, Gromov, Tangent, difference

DEPTH = 4  # of Anderson's memory
LOOSEST, FORCING = 1e-3, 0.15  # the tolerance of an early step's transport, and its share of a later move
OUTLYING = 10.0  # so many times the size of the terms, and a point is an outlier
NEAR = 0.03  # steps that move more of the plan than this are not extrapolated, and so keep their basin
FIRST_RADIUS, LONGEST_RADIUS = 4.0, 200.0  # bounds on an extrapolation, in plain steps
SETTLED = 0.1  # a move after which the value has little left to gain
PATIENCE = 8  # steps with no progress, before settling for less than the aim
MOVE_PER_TOL = 10.0  # a plan has converged if a step moves it by so many times `tol`


class Iterate(NamedTuple):
    point: Point
    frame: Frame | Pair
    reading: Reading


class Change(NamedTuple):
    """What a step did. Lengths are those of tangents, as shares of the size of their terms."""

    moved: Scalar  # the plan, in L1
    length: Scalar  # of the step
    residual: Scalar  # the length of a plain step from here
    overlap: Scalar  # of that with the residual before, as a multiple of the latter
    shrinking: Array  # whether it is the shorter of the two
    gain: Scalar  # by which the objective is below that of the last accepted plan, as such a share too


class Course(NamedTuple):
    """The numbers that steer the next step."""

    plain: Array  # whether it is the plain step from the latest plan, and so measures how stationary that is
    extrapolated: Array
    radius: Scalar
    damping: Scalar
    move: Scalar  # about how far in L1 it would move the plan, if it were plain and not damped
    merit: tuple[Scalar, ...]  # the last accepted plan's distortion, entropy, cross term and error
    least: Scalar  # the least move since the value last fell
    idle: Array  # steps since then


class DescentState(NamedTuple):
    latest: Iterate
    trial: Vector  # the tangent of the next step
    fallback: Vector  # the same without extrapolation
    start: Columns  # a guess at its potential
    memory: anderson.Memory
    course: Course
    error: Scalar
    infeasible: Array
    done: Array


class Descent(Solver[DescentState]):
    """Runs from the tangent `first`.

    Attributes:
        tolerances: The caller's `tol`, and what a derivative needs of the marginals.
        aim: The move at which to stop.
        rival: A value that is already known. The run gives up once it settles above that.
    """

    problem: Gromov
    first: Tangent
    transport: Callable[..., Solved] = eqx.field(static=True)
    tolerances: Tolerances
    aim: Scalar
    max_steps: int = eqx.field(static=True)
    rival: Scalar | None = None

    def init(self, start: Columns, skip: Array) -> DescentState:
        problem, zero, flat, no = (
            self.problem,
            jnp.zeros_like(self.aim),
            self._flat(self.first),
            jnp.array(False),
        )
        point = Point(self.first, problem.a, problem.b)
        shapes = jax.eval_shape(
            lambda: Iterate(point, frame := problem.frame(self.first), read(problem, frame, point))
        )
        # Nothing is read from this iterate. Arrays that are at hand take no kernel to fill.
        at_hand = {x.shape: x for x in self.first}
        blank = jax.tree.map(
            lambda x: at_hand[x.shape] if x.ndim and x.shape in at_hand else jnp.zeros(x.shape, x.dtype),
            shapes,
        )
        move = jnp.where(jnp.isfinite(start[0]), MOVE_PER_TOL * self.aim, jnp.inf)
        course = Course(
            no, no, zero + FIRST_RADIUS, zero + 1, move, (zero,) * 4, zero + jnp.inf, jnp.int32(0)
        )
        memory = anderson.empty(anderson.affordable(DEPTH, len(flat)), flat)
        return DescentState(blank, flat, flat, start, memory, course, zero + jnp.inf, no, skip)

    def signal(self, state: DescentState) -> Signal:
        return Signal(state.error, state.done)

    def step(self, state: DescentState, workspace: None, count: Array) -> DescentState:
        problem, tangent, first = self.problem, self._tangent(state.trial), count == 0
        frame, tolerances = problem.frame(tangent), self._tolerances(state)
        solved = self.transport(problem, tangent, frame, state.start, tolerances)
        point = Point(tangent, solved.f, solved.g)
        seen = Iterate(point, frame, read(problem, frame, point, hasty=True))
        weights = self._weights(seen.reading)
        change = together(self._change(state, seen, weights))

        # An extrapolation must lower the value or, where round-off hides that, not lengthen the residual.
        noise = 8 * round_off(self.aim)
        higher = ~(change.gain >= -noise - 2 * state.course.merit[3] ** 2)
        rejected = state.course.extrapolated & (higher | ((change.gain < noise) & (abs(change.overlap) > 2)))
        # An outlier's potential may move too far for a warm start to follow. The step is then taken cold.
        lost = (
            ~solved.reached
            & jnp.isfinite(state.start[0])
            & ~(seen.reading.error < 2 * jnp.maximum(tolerances.tol, self.tolerances.tol))
        )
        rejected |= lost
        course, error, done = together(
            self._judged(state.course, seen.reading, solved, change, first, rejected)
        )

        residual = self._flat(seen.reading.image) - state.trial
        fallback = jnp.where(rejected, state.fallback, state.trial + course.damping * residual)
        memory, jump = anderson.extrapolate(state.memory, fallback, weights * residual)
        memory = anderson.restart(memory, rejected | (course.damping < state.course.damping))
        extrapolated = (memory.seen > 1) & (course.move < NEAR) & (course.move > self.aim)
        extrapolated &= (count < self.max_steps - 3) & (course.idle < PATIENCE)
        return DescentState(
            latest=seen,
            trial=fallback + jnp.where(extrapolated, self._bounded(jump, residual, weights, course), 0),
            fallback=fallback,
            start=jnp.where(lost, jnp.nan, jnp.where(rejected, state.start, seen.reading.potentials[1])),
            memory=memory,
            course=course._replace(plain=~extrapolated & ~rejected, extrapolated=extrapolated),
            error=error,
            infeasible=solved.infeasible,
            done=done,
        )

    def _flat(self, tangent: Tangent) -> Vector:
        """The part that changes."""
        return ravel_pytree(tangent.core if self.problem.penalty is None else tangent)[0]

    def _tangent(self, flat: Vector) -> Tangent:
        if self.problem.penalty is None:
            return self.first._replace(core=flat.reshape(self.first.core.shape))
        return ravel_pytree(self.first)[1](flat)

    def _weights(self, reading: Reading) -> Vector:
        """Those of a norm that is about the share by which the costs change, in ways that move the plan."""
        problem, relaxed = self.problem, self.problem.penalty is not None
        rows, columns = map(jnp.sqrt, reading.moments[1:3] if relaxed else (problem.a, problem.b))
        left, right = (
            w if space.features is None else ((jnp.arange(len(space.even)) > 0) | relaxed).astype(w.dtype)
            for w, space in ((rows, problem.first), (columns, problem.second))
        )
        weights = Tangent(jnp.outer(left, right), rows, columns, reading.moments.cross)
        return self._flat(weights) / (reading.size + problem.epsilon)

    def _tolerances(self, state: DescentState) -> Tolerances:
        """The accuracy of a step's transport.

        An error in the marginals moves the tangent by that share of its size, and so the next plan by
        sqrt(size / epsilon) times as much. At an outlier it moves the tangent by more. The tolerance keeps
        both well under the move that is expected.
        """
        problem, size, move = self.problem, state.latest.reading.size, state.course.move
        epsilon, aim = problem.epsilon, jnp.maximum(self.aim, 100 * round_off(self.aim))
        live = jnp.append(problem.a, problem.b) > 0
        farthest = jnp.where(live, jnp.append(self.first.rows, self.first.columns), 0).max()
        share = jnp.minimum(jnp.sqrt(epsilon / (epsilon + size)), OUTLYING * (epsilon + size) / farthest)
        tol = jnp.clip(FORCING * jnp.maximum(move, aim) * share, 4 * round_off(aim), LOOSEST)
        tightening = self.tolerances.tightened & (move <= MOVE_PER_TOL * aim)
        return together(
            self.tolerances._replace(
                tol=tol, tight=jnp.where(tightening, jnp.minimum(tol, self.tolerances.tight), tol)
            )
        )

    def _change(self, state: DescentState, seen: Iterate, weights: Vector) -> Change:
        """The root of KL(P | Q) + KL(Q | P) bounds the L1 distance of two plans (Pinsker's inequality).

        That sum is <P - Q, log P - log Q>, and the logarithms are linear in the potentials and the tangents.
        """
        problem, (point, _, before), after = self.problem, state.latest, seen.reading
        moments, tangent = (
            difference(after.moments, before.moments),
            difference(point.tangent, seen.point.tangent),
        )
        f, g = difference(after.potentials, before.potentials)
        if problem.penalty is not None:
            f += problem.epsilon * log(before.total / after.total)
        logs = tangent._replace(rows=tangent.rows + f, columns=tangent.columns + g)
        step, residual, earlier = (
            weights * self._flat(each)
            for each in (
                tangent,
                difference(after.image, seen.point.tangent),
                difference(before.image, point.tangent),
            )
        )
        *squares, overlap, core, rows, columns = totals(
            step**2, residual**2, earlier**2, residual * earlier, *logs.terms(moments)
        )
        length, now, then = (x + tiny(x) for x in squares)
        distortion, entropy, cross, _ = state.course.merit
        gain = problem.coefficients(after.mass)[0] * (distortion - after.distortion) + entropy - after.entropy
        gain += before.image.cross * (cross - after.moments.cross)
        moved = jnp.sqrt(abs(core + rows + columns + logs.cross * moments.cross) / problem.epsilon)
        return Change(
            moved,
            jnp.sqrt(length),
            jnp.sqrt(now),
            overlap / then,
            now <= then,
            gain / (after.size + problem.epsilon),
        )

    def _judged(
        self, course: Course, reading: Reading, solved: Solved, change: Change, first: Array, rejected: Array
    ) -> tuple[Course, Scalar, Array]:
        """The next course, the error, and whether to stop."""
        problem, tol, noise = self.problem, self.tolerances.tol, 8 * round_off(self.aim)
        # Any step shows how fast the plan follows its tangent, but only a plain one measures the move itself.
        expected = jnp.where(first | rejected, course.move, change.moved * change.residual / change.length)
        move = jnp.where(course.plain, change.moved / course.damping, expected)
        # Distant points may have next to no mass, and still move the tangent.
        move, expected = (jnp.maximum(x, change.residual) for x in (move, expected))
        value = problem.coefficients(reading.mass)[0] * abs(reading.distortion) + abs(reading.entropy)
        cancellation = noise / 2 * reading.size / (10 * value + problem.epsilon)
        error = jnp.maximum(jnp.maximum(reading.error, solved.value_error), cancellation)
        error = jnp.maximum(
            error, jnp.where(first, jnp.inf, jnp.maximum(move / MOVE_PER_TOL, change.residual))
        )
        if problem.penalty is not None:  # an empty plan is stationary, whatever its shape
            empty = (reading.mass < 2 * NO_MASS * problem.natural_mass(problem.shares())) & (move < SETTLED)
            move, error = jnp.where(empty, 0, move), jnp.where(empty, 0, error)
        progress = first | (change.gain > noise) | (move < 0.7 * course.least)
        idle = jnp.where(progress, 0, course.idle + 1)

        # A residual that grows, however short it is, is the way out of a saddle.
        stable = change.shrinking | (change.residual <= noise) | (move <= self.aim / 100)
        arrived = (move <= self.aim) & (error <= tol) & stable
        stalled = (idle >= PATIENCE) & ((error <= tol) | ~solved.reached | (move <= self.aim))
        done = (
            (course.plain & (tol > 0) & (arrived | stalled))
            | solved.infeasible
            | (first & jnp.isnan(change.residual))
        )
        if self.rival is not None:
            settled = (move < SETTLED) & (change.gain * reading.size < problem.epsilon * SETTLED**2)
            done |= settled & (reading.value(problem) > self.rival)

        # Where the residual changes its sign, the secant gives the step that would have ended it.
        damping = (
            jnp.where(change.overlap < -0.5, 1 / (1 - jnp.maximum(change.overlap, -1)), 1.25) * course.damping
        )
        radius = jnp.where(rejected, 0.25, jnp.where(course.extrapolated, 2, 1)) * course.radius
        merit = reading.distortion, reading.entropy, reading.moments.cross, reading.error
        course = course._replace(
            radius=jnp.clip(radius, 1, LONGEST_RADIUS),
            damping=jnp.where(
                course.plain & (change.residual > 4 * noise), jnp.minimum(damping, 1), course.damping
            ),
            move=expected,
            merit=select(rejected, course.merit, merit),
            least=jnp.where(progress, move, course.least),
            idle=idle,
        )
        return course, error, done

    def _bounded(self, jump: Vector, residual: Vector, weights: Vector, course: Course) -> Vector:
        """Anderson's jump, within the radius. It may lead back to a saddle, and the way out is then ahead."""
        plain = course.damping * residual
        length, step, overlap = totals(
            (weights * jump) ** 2, (weights * plain) ** 2, weights**2 * jump * plain
        )
        factor, onward = together(
            (jnp.minimum(1, course.radius * jnp.sqrt(step / (length + tiny(step)))), overlap > -step)
        )
        return jnp.where(onward, factor * jump, jnp.minimum(course.radius, FIRST_RADIUS) / 2 * plain)
