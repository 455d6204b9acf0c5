"""Safeguarded Anderson acceleration and epsilon annealing, for any entropic fixed point."""

import abc
import math
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Scalar

from ot_jax.core.arrays import round_off, select, tiny
from ot_jax.core.batching import batch_max
from ot_jax.core.elementary import log
from ot_jax.iteration import anderson
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.loop import Branching, Signal, Solver

RATIO = 6.0  # between the epsilons of two levels
SPREAD_AT_TOP = 30.0  # the top level's epsilon is at least the spread of the costs over this
LEVEL_TOL = 3e-2  # the error at which the top level is left; it halves at each level below
POOR_START = 0.5  # a warm start with a larger error is annealed after all
LONGEST_JUMP = 8.0  # the bound on an extrapolation, in units of epsilon
NEGLIGIBLE = 1e-3  # of the mean weight
PATIENCE = 30  # steps with no progress, within the round-off, before giving up


class Evaluation(NamedTuple):
    """One application of a fixed-point map."""

    residual: Vector  # the plain step, in units of epsilon
    metric: Vector  # weights of the norm in which to measure it, of sum about 1
    error: Scalar
    noise: Scalar  # the part of the returned result's error that round-off may cause
    merit: Scalar  # never lowered by a plain step, within one workspace
    slack: Scalar  # the round-off in `merit`
    result: PyTree
    infeasible: Bool[Array, ""] | bool = False
    stakes: Any = None  # for `Guarded`
    value_error: Scalar | float = 0.0  # a second error, which must meet the tolerance at every level


class FixedPoint(eqx.Module):
    """A map on potentials anchor + epsilon * offset."""

    anchored: ClassVar[bool] = True  # whether a workspace depends on the anchor, and not only on epsilon

    @abc.abstractmethod
    def prepare(self, anchor: Vector, epsilon: Scalar) -> Any:
        """The workspace for potentials near `anchor`."""

    @abc.abstractmethod
    def evaluate(
        self, workspace: Any, anchor: Vector, offset: Vector, epsilon: Scalar, count: Array
    ) -> Evaluation:
        """Apply the map once."""

    def attempt(
        self, workspace: Any, anchor: Vector, offset: Vector, epsilon: Scalar, count: Array
    ) -> tuple[Evaluation, Array]:
        """`evaluate` without a rare conditional that it may have, and whether it had no need of it."""
        return self.evaluate(workspace, anchor, offset, epsilon, count), jnp.array(True)

    def reach(self) -> float | None:
        """The largest offset for which a workspace holds, if there is one."""
        return None

    def recentre(self, anchor: Vector) -> Vector:
        """Remove any drift along a direction that changes nothing but the round-off."""
        return anchor


class AcceleratedState(NamedTuple):
    anchor: Vector
    offset: Vector  # where to evaluate next
    plain: Vector  # the same without extrapolation
    jump: Scalar  # the distance between those two
    radius: Scalar  # the bound on the next jump
    merit: Scalar
    memory: anderson.Memory | None
    level: Int[Array, ""]  # this stage's epsilon is RATIO ** level times the final one
    warm: Int[Array, ""]  # workspaces that a warm start may still use up; 0 once annealing
    result: PyTree  # the best seen at the final epsilon
    best: Scalar
    idle: Int[Array, ""]  # steps since `best` fell
    error: Scalar
    infeasible: Bool[Array, ""]
    done: Bool[Array, ""]
    stale: Bool[Array, ""]


class Accelerated(Solver[AcceleratedState]):
    """Solves a `FixedPoint`. `depth` is Anderson's memory, and `top` the first level of annealing.

    If a looser error is `enough`, then `tol` is a wish, which may use a third of the steps.
    """

    problem: FixedPoint
    epsilon: Scalar
    tol: Scalar
    top: Int[Array, ""]
    depth: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    enough: Scalar | None = None

    @staticmethod
    def levels(spread: Scalar, epsilon: Scalar) -> Int[Array, ""]:
        """The top level for costs of this spread."""
        ratio = jnp.maximum(spread / (SPREAD_AT_TOP * epsilon), 1)
        return jnp.ceil(log(ratio) / math.log(RATIO)).astype(jnp.int32)

    @staticmethod
    def widest(epsilon: Scalar) -> Scalar:
        """A cost so far above its row's least stands for a forbidden pair, and must not set the spread."""
        return SPREAD_AT_TOP * epsilon / round_off(epsilon) ** 0.75

    @property
    def wishing(self) -> Bool[Array, ""] | bool:
        return self.enough is not None and self.tol < self.enough

    def init(self, start: Vector, result: PyTree, *, warm: Array | bool, skip: Array) -> AcceleratedState:
        zero, scalar = jnp.zeros_like(start), jnp.zeros_like(self.tol)
        count = jnp.zeros((), jnp.int32)
        return AcceleratedState(
            anchor=start,
            offset=zero,
            plain=zero,
            jump=scalar,
            radius=scalar + LONGEST_JUMP,
            merit=scalar,
            memory=anderson.empty(self.depth, start) if self.depth else None,
            level=jnp.where(warm, 0, self._affordable(self.top, count)),
            warm=jnp.where(warm, count + 3, 0),
            result=result,
            best=scalar + jnp.inf,
            idle=count,
            error=scalar + jnp.inf,
            infeasible=jnp.array(False),
            done=skip,
            stale=jnp.array(False),
        )

    def signal(self, state: AcceleratedState) -> Signal:
        return Signal(state.error, state.done, state.stale)

    def prepare(self, state: AcceleratedState) -> tuple[AcceleratedState, Any]:
        zero, level = jnp.zeros_like(state.anchor), state.level
        if not self.problem.anchored:  # a batch shares one workspace, and those past its level wait
            level = batch_max(jnp.where(state.done, 0, level))
        state = state._replace(
            anchor=self.problem.recentre(state.anchor),
            offset=zero,
            plain=zero,
            jump=jnp.zeros_like(state.jump),
            memory=state.memory and anderson.restart(state.memory),
            stale=state.level < level,
        )
        return state, self.problem.prepare(state.anchor, self.temperature(level))

    def step(self, state: AcceleratedState, workspace: Any, count: Array) -> AcceleratedState:
        epsilon = self.temperature(state.level)
        seen = self.problem.evaluate(workspace, state.anchor, state.offset, epsilon, count)
        return self.absorb(state, seen, count)

    def absorb(self, state: AcceleratedState, seen: Evaluation, count: Array) -> AcceleratedState:
        """The rest of a step, after the map's evaluation."""
        epsilon = self.temperature(state.level)
        state = self._keep_best(self._advance(state, seen), seen)

        content = self._content(state, seen)
        # Aim below tol by the round-off, so that the returned result meets it too.
        # A warm start's wish has no such margin, or each turn of a training loop might crawl after it.
        margin = jnp.where(content & (state.warm > 0), 0, seen.noise)
        target = jnp.maximum(0.98 * self.tol - margin, jnp.maximum(self.tol / 4, seen.noise / 32))
        stalled = (state.idle >= PATIENCE) & (state.best <= seen.noise)
        stalled |= content & (count >= self.max_steps // 3)
        solved = (state.level == 0) & (self.tol > 0) & ((state.best <= target) | stalled)
        level_tol = jnp.maximum(LEVEL_TOL * 0.5 ** (self.top - state.level).astype(epsilon.dtype), self.tol)
        cool = (seen.error <= jnp.maximum(level_tol, seen.noise)) & (seen.value_error <= self.tol)
        level = jnp.maximum(state.level - cool, 0)

        reach = self.problem.reach()
        drifted = jnp.array(False) if reach is None else jnp.abs(state.offset).max() > reach
        warm = state.warm - drifted
        poor = (state.warm > 0) & ((warm == 0) | ((count == 0) & (seen.error > POOR_START)))
        level = self._affordable(jnp.where(poor, self.top, level), count + 1)
        stale = drifted | (level != state.level)
        infeasible = jnp.asarray(seen.infeasible)
        broken = (count == 0) & jnp.isnan(seen.error)  # a cost is NaN
        return state._replace(
            anchor=jnp.where(stale, state.anchor + epsilon * state.plain, state.anchor),
            level=level,
            warm=jnp.where(poor, 0, warm),
            error=seen.error,
            infeasible=infeasible,
            done=solved | infeasible | broken,
            stale=stale,
        )

    def temperature(self, level: Array) -> Scalar:
        return self.epsilon * RATIO ** level.astype(self.tol.dtype)

    def rejects(self, state: AcceleratedState, seen: Evaluation) -> Bool[Array, ""]:
        """Whether an extrapolation lowered the merit."""
        return (state.jump > 0) & ~(seen.merit >= state.merit - seen.slack)

    def redirect(self, state: AcceleratedState, now: Array, offset: Vector) -> AcceleratedState:
        """Try another extrapolation than Anderson's."""
        return state._replace(
            offset=jnp.where(now, offset, state.offset), jump=jnp.where(now, state.radius, state.jump)
        )

    def _content(self, state: AcceleratedState, seen: Evaluation) -> Bool[Array, ""] | bool:
        """Whether only a wish is left."""
        return self.enough is not None and self.wishing & (state.best <= 0.9 * self.enough - seen.noise)

    def _affordable(self, level: Array, count: Array) -> Array:
        """Hurry the annealing when steps are short, so that a run always ends at the final epsilon."""
        return jnp.clip((3 * self.max_steps // 4 - count) // 2, 0, level)

    def _advance(self, state: AcceleratedState, seen: Evaluation) -> AcceleratedState:
        """Choose the next offset. An extrapolation that lowered the merit gives way to the plain step."""
        plain = state.offset + seen.residual
        if state.memory is None:
            return state._replace(offset=plain, plain=plain)
        rejected = self.rejects(state, seen)
        plain = jnp.where(rejected, state.plain, plain)
        residual = jnp.where(rejected, 0, jnp.sqrt(seen.metric) * seen.residual)
        memory, jump = anderson.extrapolate(state.memory, plain, residual)
        grown = jnp.clip(2 * state.jump, state.radius, LONGEST_JUMP)
        radius = jnp.where(rejected, jnp.maximum(state.jump / 4, 0.1), grown)
        # Entries of next to no weight are clipped, so that they do not hold back the rest.
        length = jnp.where(seen.metric > NEGLIGIBLE / len(jump), jnp.abs(jump), 0).max()
        allowed = jnp.where(rejected, 0, jnp.minimum(length, radius))
        return state._replace(
            offset=plain + jnp.clip(jump * (allowed / jnp.maximum(length, tiny(length))), -allowed, allowed),
            plain=plain,
            jump=allowed,
            radius=radius,
            merit=jnp.where(rejected, state.merit, seen.merit),
            memory=anderson.restart(memory, rejected),
        )

    def _keep_best(self, state: AcceleratedState, seen: Evaluation) -> AcceleratedState:
        final, error = state.level == 0, jnp.maximum(seen.error, seen.value_error)
        better = final & (error < state.best)
        # Far from the solution the error can stand still while the potentials advance.
        tied = final & (error <= 1.01 * state.best) & (error > self.tol)
        keep = better | tied | ((state.best == jnp.inf) & (seen.error < jnp.inf))
        # A wish is not worth the crawl along the round-off.
        crawling = self._content(state, seen) & (state.best <= seen.noise) & (error > 0.9 * state.best)
        return state._replace(
            result=select(keep, seen.result, state.result),
            best=jnp.where(better, error, state.best),
            idle=jnp.where((better & ~crawling) | ~final, 0, state.idle + 1),
        )


State = TypeVar("State", bound=Any)  # a named tuple, whose `inner` is an `AcceleratedState`


class Supervised(Branching[State]):
    """`Accelerated`, under a rule that steps in where it stalls."""

    inner: Accelerated

    def signal(self, state: State) -> Signal:
        return self.inner.signal(state.inner)

    def prepare(self, state: State) -> tuple[State, Any]:
        inner, workspace = self.inner.prepare(state.inner)
        return state._replace(inner=inner), workspace
