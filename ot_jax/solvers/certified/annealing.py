"""The warm start: long implicit steps along the extragradient's own path.

An extragradient step approximates the proximal step  argmin <C, P> + S KL(P | previous P).  Solved
exactly, that is a Sinkhorn problem at a lower temperature, whose kernel serves many cheap iterations.
Its multiplier theta is the secant of the logits u against beta. That cancels the bias of the entropic
potentials, and it predicts the next level. Sinkhorn stalls when the plan falls into pieces that barely
touch, and then the explicit steps take over from the last level solved.
"""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.kernel import Kernel
from ot_jax.backends.reduced import Transform, reach
from ot_jax.core.arrays import Columns, round_off, select
from ot_jax.core.elementary import log
from ot_jax.iteration import dual
from ot_jax.iteration.annealing import Annealed, AnnealedState
from ot_jax.iteration.loop import Form, Signal, Solver
from ot_jax.plans.rounding import Point, negligible, scalings
from ot_jax.solvers.certified.certificate import Bounds, Certificate
from ot_jax.solvers.certified.extragradient import Start
from ot_jax.solvers.certified.saddle import Candidate, Coupling

COOLING = 2.0  # between the temperatures of two levels
LOOSEST = 3e-2  # the marginal error at which the first level ends
POOR_START = 0.1  # a warm start with a larger error is reheated
PATIENCE = 100  # a level may take this many steps, or three times all before it


class LevelKernel(NamedTuple):
    anchor: Columns
    levels: Transform
    kernel: Kernel


class _Level(dual.Dual):
    """Sinkhorn's dual on the reduced costs, at one temperature."""

    problem: Coupling

    def prepare(self, point: dual.Point) -> tuple[dual.Point, LevelKernel]:
        anchor = point.anchor - (self.problem.b * point.anchor).sum()
        levels = self.problem.transform(anchor)
        kernel = self.problem.backend.reduced(levels, 1 / point.temperature, math.inf)
        return point._replace(anchor=anchor), LevelKernel(anchor, levels, kernel)

    def reach(self) -> float:
        return reach(self.problem.b)

    def evaluate(self, workspace: LevelKernel, point: dual.Point, count: Array) -> dual.Evaluation:
        a, b = self.problem.a, self.problem.b
        columns, light = (
            workspace.kernel.scaled_sums(a, scalings(point.offset))[1],
            1e-3 * round_off(b) / len(b),
        )
        error = jnp.abs(columns - b).sum()
        residual, noise = log((b + light) / (columns + light)), jnp.full_like(error, 8 * round_off(b))
        return dual.Evaluation(residual - (b * residual).sum(), b, None, error, noise, point.offset)


class AnnealingState(NamedTuple):
    level: AnnealedState  # Sinkhorn's iteration at this temperature
    beta: Scalar
    target: Scalar  # the marginal error at which that ends
    base: Start  # the secant's other end, and the latest theta
    solved: Start  # where the explicit steps would start
    probing: Array  # a warm start has not yet proved good
    deadline: Array  # the step at which this level counts as stuck
    steps: Array
    bounds: Bounds
    done: Array


class Annealing(Solver[AnnealingState]):
    problem: Coupling
    max_steps: int = eqx.field(static=True)

    form: ClassVar[Form] = "straight"

    def init(self, start: Start, bounds: Bounds, warm: Array, skip: Array) -> AnnealingState:
        target, count = jnp.full_like(start.beta, LOOSEST), jnp.zeros((), jnp.int32)
        base = Start(start.logits - start.beta * start.theta, jnp.zeros_like(target), start.theta)
        level = self._sinkhorn(start.beta, target).init(
            start.logits / start.beta, None, start.logits, skip=jnp.array(False)
        )
        done = skip | self.problem.settled(bounds)
        return AnnealingState(
            level, start.beta, target, base, start, warm, count + PATIENCE, count, bounds, done
        )

    def signal(self, state: AnnealingState) -> Signal:
        ended = state.level.done | state.level.stale | self._stuck(state)
        return Signal(self.problem.error(state.bounds), state.done, ended, state.bounds.values)

    def prepare(self, state: AnnealingState) -> tuple[AnnealingState, LevelKernel]:
        level, workspace = self._sinkhorn(state.beta, state.target).prepare(state.level)
        unseen = jnp.full_like(level.best, jnp.inf)
        level = level._replace(
            result=level.point.offset, best=unseen, mark=unseen, error=0 * state.beta, done=jnp.array(False)
        )
        return state._replace(level=level), workspace

    def step(self, state: AnnealingState, workspace: Any, count: Array) -> AnnealingState:
        level = self._sinkhorn(state.beta, state.target).step(state.level, workspace, count)
        return state._replace(level=level, steps=count + 1)

    def candidate(self, state: AnnealingState, workspace: LevelKernel) -> Candidate:
        """The level's best plan, with the secant of the logits as its theta."""
        point, base = Point(workspace.anchor, state.level.result, 1 / (1 / state.beta)), state.base
        kept = self._kept(base.beta, state.beta)
        theta = (point.logits() - kept * base.logits) / (state.beta - kept * base.beta)
        return self.problem.candidate(workspace.levels, point, theta, workspace.kernel)

    def review(self, state: AnnealingState, candidate: Candidate, certificate: Certificate) -> AnnealingState:
        """Choose what follows a level's steps. One of four things does:

        - The level is solved, and the next is cooler, or the same with a tighter target.
        - Its kernel is stale, and it goes on with a new one.
        - A warm start is stuck, and is reheated.
        - Any other level is stuck, or nothing is left to gain, and the annealing ends.
        """
        problem, beta, base = self.problem, state.beta, state.base
        # The last digits before round-off can take long. A level that is out of time may go without them.
        solved = state.level.done | (
            (state.steps >= state.deadline) & (state.level.best <= 1.5 * state.target)
        )
        here = Start(candidate.point.logits(), beta, candidate.theta)
        bounds, coldest = state.bounds.best(certificate.bounds), 1 / problem.coldest(candidate.point.anchor)
        spent = state.target <= self._tightest()
        cool, target = self._cooling(state, bounds, certificate, possible=solved & (beta < 0.999 * coldest))
        stuck, top = ~solved & self._stuck(state), 1 / problem.hottest()
        reheat = stuck & state.probing

        following = jnp.where(cool, jnp.minimum(COOLING * beta, coldest), beta)
        following = jnp.where(reheat, jnp.maximum(beta / 4, top), following)
        kept = self._kept(beta, following)
        predicted = jnp.where(cool, kept * here.logits + (following - kept * beta) * here.theta, here.logits)
        predicted = jnp.where(reheat, base.logits + following * base.theta, predicted)
        fresh = solved | reheat

        # A large value hides a large repair, but its gradient is that of the plan before the repair.
        loose = ~spent & (state.level.best > problem.tol) & jnp.isfinite(bounds.gap)
        bounds = self._later_on_a_tie(bounds, certificate.bounds)
        point, search = state.level.point, state.level.search
        point = select(fresh, point._replace(anchor=predicted / following, offset=0 * predicted), point)
        return AnnealingState(
            level=state.level._replace(point=point, search=search.restarted(fresh)),
            beta=following,
            target=jnp.where(reheat, LOOSEST, jnp.where(solved, target, state.target)),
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

    def _cooling(
        self, state: AnnealingState, best: Bounds, certificate: Certificate, possible: Array
    ) -> tuple[Array, Scalar]:
        """Whether to cool, and the next level's target.

        Cool if the temperature is what holds the gap open. Otherwise, mend the marginals further.
        """
        problem, (_, diagnosis, bias) = self.problem, certificate
        allowed = problem.tol * jnp.abs(jnp.where(best.gap < jnp.inf, best.upper.value, 0))
        worthwhile = (bias > allowed / 2) & (diagnosis.repair < 0.3 * bias)
        cool = possible & (worthwhile | (state.target <= self._tightest()))
        target = jnp.maximum(bias / 40, allowed / 2) / jnp.maximum(diagnosis.price, problem.spread)
        target = jnp.where(cool, target, jnp.minimum(target, state.level.best / 2))
        return cool, jnp.clip(target, self._tightest(), LOOSEST)

    def _later_on_a_tie(self, best: Bounds, latest: Bounds) -> Bounds:
        """Of two plans that are equal to round-off, the later one has the better marginals."""
        tied = latest.upper.value <= best.upper.value + latest.upper.padding
        tied &= self.problem.error(latest) <= self.problem.tol
        return best._replace(upper=select(tied, latest.upper, best.upper))

    def _tightest(self) -> float:
        return 1.5 * negligible(self.problem.b)

    def _sinkhorn(self, beta: Scalar, target: Scalar) -> Annealed:
        return Annealed(_Level(self.problem), 1 / beta, target, target, self.max_steps)

    def _stuck(self, state: AnnealingState) -> Array:
        poor = state.probing & (state.level.best > POOR_START) & (state.level.best < jnp.inf)
        return poor | (state.steps >= state.deadline)

    def _kept(self, before: Scalar, after: Scalar) -> Scalar:
        """The share of the logits that the step between two temperatures keeps: 0 at epsilon."""
        epsilon = self.problem.epsilon
        return jnp.clip((1 - epsilon * after) / jnp.maximum(1 - epsilon * before, 1e-4), 0, 1)
