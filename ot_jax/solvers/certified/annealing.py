"""The warm start: long implicit steps along the extragradient's own path.

An extragradient step approximates the proximal step  argmin <C, P> + S KL(P | previous P).  Solved
exactly, that is a Sinkhorn problem at a lower temperature, whose kernel serves many cheap iterations.
Its multiplier theta is the secant of the logits u against beta. That cancels the bias of the entropic
potentials, and it predicts the next level. Sinkhorn stalls when the plan falls into pieces that barely
touch, and then the explicit steps take over from the last level solved.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax._arrays import rough_sums, round_off, select, tiny
from ot_jax.geometry.base import Columns
from ot_jax.geometry.tilted import Tilted, reach
from ot_jax.iteration import fixed_point
from ot_jax.iteration.fixed_point import Accelerated, Evaluation, FixedPoint
from ot_jax.iteration.loop import Signal, Solver
from ot_jax.rounding import Point, negligible, scalings
from ot_jax.solvers.certified.certificate import Bounds, Coupling
from ot_jax.solvers.certified.extragradient import Start

COOLING = 2.0  # between the temperatures of two levels
DEPTH = 24  # Anderson's memory
LOOSEST = 3e-2  # the marginal error at which the first level ends
POOR_START = 0.1  # a warm start with a larger error is reheated
PATIENCE = 100  # a level may take this many steps, or three times all before it


class _Level(FixedPoint):
    """Sinkhorn's map on the offsets, at one temperature."""

    problem: Coupling

    def prepare(self, anchor: Columns, epsilon: Scalar) -> Tilted:
        return self.problem.geometry._tilted(self.problem.envelope(anchor), 1 / epsilon, math.inf)

    def reach(self) -> float:
        return reach(self.problem.b)

    def recentre(self, anchor: Columns) -> Columns:
        return anchor - (self.problem.b * anchor).sum()

    def evaluate(
        self, workspace: Tilted, anchor: Columns, offset: Columns, epsilon: Scalar, count: Array
    ) -> Evaluation:
        a, b = self.problem.a, self.problem.b
        sums, columns = workspace.sweep(a, scalings(offset))
        logs, light = a * jnp.log(sums + tiny(a)), 1e-3 * round_off(b) / len(b)
        size, error = rough_sums(b * jnp.abs(offset), jnp.abs(columns - b))
        return Evaluation(
            residual=jnp.log((b + light) / (columns + light)),
            metric=b,
            error=error,
            noise=jnp.full_like(error, 8 * round_off(b)),
            merit=(b * offset).sum() - logs.sum(),
            slack=8 * round_off(b) * (1 + size),
            result=offset,
        )


class State(NamedTuple):
    level: fixed_point.State
    beta: Scalar
    target: Scalar
    base: Start  # the secant's other end, and the latest theta
    solved: Start  # where the explicit steps would start
    probing: Array  # a warm start has not yet proved good
    deadline: Array
    steps: Array
    bounds: Bounds
    done: Array


class Annealing(Solver[State]):
    problem: Coupling
    max_steps: int = eqx.field(static=True)

    def init(self, start: Start, bounds: Bounds, warm: Array, skip: Array) -> State:
        target, count = jnp.full_like(start.beta, LOOSEST), jnp.zeros((), jnp.int32)
        base = Start(start.logits - start.beta * start.theta, jnp.zeros_like(target), start.theta)
        level = self._sinkhorn(start.beta, target).init(
            start.logits / start.beta, start.logits, warm=False, skip=jnp.array(False)
        )
        done = skip | self.problem.settled(bounds)
        return State(level, start.beta, target, base, start, warm, count + PATIENCE, count, bounds, done)

    def signal(self, state: State) -> Signal:
        ended = state.level.done | state.level.stale | self._stuck(state)
        return Signal(self.problem.error(state.bounds), state.done, ended, state.bounds.values)

    def prepare(self, state: State) -> tuple[State, tuple[Tilted, Columns]]:
        level, kernel = self._sinkhorn(state.beta, state.target).prepare(state.level)
        unseen = jnp.full_like(level.best, jnp.inf)
        level = level._replace(result=level.offset, best=unseen, error=0 * state.beta, done=jnp.array(False))
        return state._replace(level=level), (kernel, level.anchor)

    def step(self, state: State, workspace: Any, count: Array) -> State:
        level = self._sinkhorn(state.beta, state.target).step(state.level, workspace[0], count)
        return state._replace(level=level, steps=count + 1)

    def conclude(self, state: State, workspace: tuple[Tilted, Columns]) -> State:
        problem, (kernel, anchor), beta, base = self.problem, workspace, state.beta, state.base
        point = Point(anchor, state.level.result, 1 / (1 / beta))
        logits = point.logits()
        kept = self._kept(base.beta, beta)
        here = Start(logits, beta, (logits - kept * base.logits) / (beta - kept * base.beta))
        seen, diagnosis, bias = problem.certify(kernel.envelope, point, here.theta, kernel)
        bounds, solved = state.bounds.best(seen), state.level.done

        # Cool if the temperature is what holds the gap open. Otherwise, mend the marginals further.
        allowed = problem.tol * jnp.abs(jnp.where(bounds.gap < jnp.inf, bounds.upper.value, 0))
        tightest, coldest = 1.5 * negligible(beta), 1 / problem.coldest(anchor)
        spent = state.target <= tightest
        worthwhile = spent | ((bias > allowed / 2) & (diagnosis.repair < 0.3 * bias))
        cool = solved & worthwhile & (beta < 0.999 * coldest)
        target = jnp.maximum(bias / 40, allowed / 2) / jnp.maximum(diagnosis.price, problem.spread)
        target = jnp.where(cool, target, jnp.minimum(target, state.level.best / 2))

        top = 1 / problem.hottest()
        stuck = ~solved & self._stuck(state)
        reheat = stuck & state.probing
        following = jnp.where(cool, jnp.minimum(COOLING * beta, coldest), beta)
        following = jnp.where(reheat, jnp.maximum(beta / 4, top), following)
        kept = self._kept(beta, following)
        predicted = jnp.where(cool, kept * logits + (following - kept * beta) * here.theta, logits)
        predicted = jnp.where(reheat, base.logits + following * base.theta, predicted)
        fresh = solved | reheat
        # A large value hides a large repair, but its gradient is that of the plan before the repair.
        loose = ~spent & (state.level.best > problem.tol) & jnp.isfinite(bounds.gap)
        tied = (problem.error(seen) <= problem.tol) & (
            seen.upper.value <= bounds.upper.value + seen.upper.padding
        )
        bounds = bounds._replace(upper=select(tied, seen.upper, bounds.upper))
        return State(
            level=state.level._replace(anchor=jnp.where(fresh, predicted / following, state.level.anchor)),
            beta=following,
            target=jnp.where(
                reheat, LOOSEST, jnp.where(solved, jnp.clip(target, tightest, LOOSEST), state.target)
            ),
            base=select(cool, here, base),
            solved=select(
                solved, here, select(reheat, Start(predicted, following, base.theta), state.solved)
            ),
            probing=state.probing & ~cool & (following > 1.001 * top),
            deadline=jnp.where(fresh, state.steps + jnp.maximum(PATIENCE, 3 * state.steps), state.deadline),
            steps=state.steps,
            bounds=bounds,
            done=(problem.settled(bounds) & ~loose) | (stuck & ~reheat) | (solved & spent & ~cool),
        )

    def _sinkhorn(self, beta: Scalar, target: Scalar) -> Accelerated:
        return Accelerated(
            _Level(self.problem), 1 / beta, target, jnp.zeros((), jnp.int32), DEPTH, self.max_steps
        )

    def _stuck(self, state: State) -> Array:
        poor = state.probing & (state.level.best > POOR_START) & (state.level.best < jnp.inf)
        return poor | (state.steps >= state.deadline)

    def _kept(self, before: Scalar, after: Scalar) -> Scalar:
        """The share of the logits that the step between two temperatures keeps: 0 at epsilon."""
        epsilon = self.problem.epsilon
        return jnp.clip((1 - epsilon * after) / jnp.maximum(1 - epsilon * before, 1e-4), 0, 1)
