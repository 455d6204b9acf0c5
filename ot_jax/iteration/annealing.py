"""Conjugate gradients on a dual, at temperatures that fall to epsilon.

The warm levels are solved loosely. That can miss a small flow between distant clusters, which may be most of
the value, and at epsilon the potentials would have to cross that distance. A run that is slow there is
therefore reheated once, until all points touch, and then solves each level as tightly as the last.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Scalar

from ot_jax.core.arrays import round_off, select
from ot_jax.core.batching import batch_max
from ot_jax.core.elementary import log
from ot_jax.core.fusion import extent
from ot_jax.iteration import conjugate_gradients
from ot_jax.iteration.conjugate_gradients import Search
from ot_jax.iteration.dual import Dual, Evaluation, Point
from ot_jax.iteration.loop import Form, Signal, Solver

COOLING = 4.0  # between the temperatures of two levels
SPREAD_AT_TOP = 30.0  # the first temperature is at least the spread of the costs over this
LEVEL_TOL = 3e-2  # the error at which a warm level is left
POOR_START = 0.5  # a warm start with a larger error is annealed after all
PATIENCE = 30  # steps with no progress, within the round-off, before giving up
SLOW, FAR = 60, 2  # so many steps with no progress, or workspaces used up, start the reheating


def levels(ratio: Scalar) -> Int[Array, ""]:
    """The first level whose temperature is at least so many times epsilon."""
    return jnp.ceil(log(jnp.maximum(ratio, 1)) / math.log(COOLING)).astype(jnp.int32)


def widest(epsilon: Scalar) -> Scalar:
    """A cost so far above its row's least stands for a forbidden pair, and must not set the spread."""
    return SPREAD_AT_TOP * epsilon / round_off(epsilon) ** 0.75


class AnnealedState(NamedTuple):
    point: Point
    search: Search
    level: Int[Array, ""]  # the next step's temperature is COOLING ** level times epsilon
    warm: Bool[Array, ""]  # whether a warm start is still trusted
    reheated: Bool[Array, ""]
    hotter: Array  # the solution one level up
    scale: Scalar  # of the value at epsilon, and inf until it is known
    result: PyTree  # the best at epsilon
    best: Scalar  # the larger of its two errors
    value_error: Scalar
    mark: Scalar  # the error when it last fell by a tenth
    idle: Int[Array, ""]  # steps since then
    quiet: Scalar  # those of them within the round-off, and a share of those near it
    spent: Int[Array, ""]  # workspaces at this level
    error: Scalar
    infeasible: Bool[Array, ""]
    done: Bool[Array, ""]
    stale: Bool[Array, ""]


class Annealed(Solver[AnnealedState]):
    """Solves a `Dual`.

    Attributes:
        enough: If this looser error would do, `tol` is sought only while that is cheap.
        accelerate: Without it the steps are plain.
        top: The first level.
        hottest: That of a reheating, or 0 for none.
        least: The least share of `tol` to aim at, however large the round-off.
    """

    dual: Dual
    epsilon: Scalar
    tol: Scalar
    enough: Scalar
    max_steps: int = eqx.field(static=True)
    accelerate: bool = eqx.field(static=True, default=True)
    top: Array | int = 0
    hottest: Array | int = 0
    least: float = eqx.field(static=True, default=0.25)

    @property
    def form(self) -> Form:
        return self.dual.form

    def init(
        self, start: Array, nested: PyTree, result: PyTree, *, skip: Array, warm: Array | bool = False
    ) -> AnnealedState:
        zero, count, no = jnp.zeros_like(start), jnp.zeros((), jnp.int32), jnp.array(False)
        unknown = jnp.full_like(self.tol, jnp.inf)
        return AnnealedState(
            point=Point(start, zero, self.epsilon, nested),
            search=Search.of(start),
            level=jnp.where(warm, 0, self._affordable(self.top, count)),
            warm=jnp.asarray(warm),
            reheated=no,
            hotter=start,
            scale=unknown,
            result=result,
            best=unknown,
            value_error=jnp.zeros_like(unknown),
            mark=unknown,
            idle=count,
            quiet=jnp.zeros_like(unknown),
            spent=count,
            error=unknown,
            infeasible=no,
            done=skip,
            stale=no,
        )

    def signal(self, state: AnnealedState) -> Signal:
        return Signal(state.error, state.done, state.stale)

    def prepare(self, state: AnnealedState) -> tuple[AnnealedState, Any]:
        (anchor, offset, before, nested), level, hotter = state.point, state.level, state.hotter
        if self.dual.in_step:  # those past the level wait
            level = batch_max(jnp.where(state.done, 0, level))
        temperature = self.epsilon * COOLING ** level.astype(before.dtype)
        anchor += before * offset
        if not isinstance(self.top, int):
            # Across a link with the flow d, potentials differ by C + temperature log d. So a secant is exact.
            cooled, first = temperature < before / 2, jnp.where(state.reheated, self.hottest, self.top)
            trend = jnp.where(cooled & (level < first - 1), anchor - hotter, 0)
            anchor, hotter = anchor + trend / COOLING, jnp.where(cooled, anchor, hotter)
        point, workspace = self.dual.prepare(Point(anchor, jnp.zeros_like(offset), temperature, nested))
        return state._replace(point=point, hotter=hotter, stale=state.level < level), workspace

    def step(self, state: AnnealedState, workspace: Any, count: Array) -> AnnealedState:
        return self._advance(state, self.dual.evaluate(workspace, state.point, count), count)

    def attempt(self, state: AnnealedState, workspace: Any, count: Array) -> tuple[AnnealedState, Array]:
        seen, sure = self.dual.attempt(workspace, state.point, count)
        return self._advance(state, seen, count), sure

    def _advance(self, state: AnnealedState, seen: Evaluation, count: Array) -> AnnealedState:
        search, move = state.search, seen.residual
        if self.accelerate:
            search, move = conjugate_gradients.advance(search, seen.residual, seen.metric)
        judged, error = self._judged(state, seen, count)
        following = self._following(judged, seen, error, count)
        same, offset, reach = following.level == state.level, state.point.offset + move, self.dual.reach()
        drifted = same & (False if reach is None else extent(offset) > reach)
        return following._replace(
            point=state.point._replace(offset=offset, nested=seen.nested),
            search=search.restarted(~same),
            spent=jnp.where(same, state.spent + drifted, 0),
            stale=drifted | ~same,
        )

    def _judged(self, state: AnnealedState, seen: Evaluation, count: Array) -> tuple[AnnealedState, Scalar]:
        """Keep the best result, and decide whether to stop. Also returns the larger of the two errors."""
        final = state.level == 0
        scale = jnp.where(final, seen.scale, state.scale)
        value_error = seen.loss / scale
        error = jnp.maximum(seen.error, value_error)
        better = final & (error < state.best)
        # Far from the solution the error can stand still while the potentials advance.
        tied = final & (error <= 1.01 * state.best) & (error > self.tol)
        keep = better | tied | ((state.best == jnp.inf) & (seen.error < jnp.inf))
        best = jnp.where(better, error, state.best)
        content = (self.tol < self.enough) & (best <= 0.9 * self.enough - seen.noise)
        progress = ~final | (error < (0.9 if self.accelerate else 1) * state.mark)
        idle = jnp.where(progress, 0, state.idle + 1)
        quiet = jnp.where(progress, 0, state.quiet + (seen.noise / jnp.maximum(seen.error, seen.noise)) ** 2)

        # Aim below tol by the round-off, so that the returned result meets it too. A warm start that is
        # content has no such margin, or each turn of a training loop might crawl after it.
        margin = jnp.where(content & state.warm, 0, seen.noise)
        target = jnp.maximum(0.98 * self.tol - margin, jnp.maximum(self.least * self.tol, seen.noise / 32))
        # The error does not fall steadily. So a hard run that would fail waits in proportion to its length.
        patience = PATIENCE + jnp.where(state.reheated & ~content, count // 2, 0)
        stalled = (quiet >= patience) & (content | (best <= seen.noise))
        solved = final & (self.tol > 0) & ((best <= target) | stalled)
        broken = (count == 0) & jnp.isnan(seen.error)  # a cost is NaN
        return state._replace(
            scale=scale,
            result=select(keep, seen.result, state.result),
            best=best,
            value_error=jnp.where(keep, value_error, state.value_error),
            mark=jnp.where(final, jnp.where(progress, error, state.mark), jnp.inf),
            idle=idle,
            quiet=quiet,
            error=seen.error,
            infeasible=jnp.asarray(seen.infeasible),
            done=solved | seen.infeasible | broken,
        ), error

    def _following(
        self, state: AnnealedState, seen: Evaluation, error: Scalar, count: Array
    ) -> AnnealedState:
        """The state with the next step's level."""
        level_tol = jnp.where(state.reheated, self.tol / 2, jnp.maximum(LEVEL_TOL, self.tol))
        cool = (error <= jnp.maximum(level_tol, seen.noise)) | (seen.error <= 8 * round_off(error))
        level = jnp.maximum(state.level - cool, 0)
        going, far = (state.level == 0) & ~state.done, state.spent >= FAR
        poor = going & state.warm & (far | ((count == 0) & (seen.error > POOR_START)))
        slow = far | ((state.idle >= SLOW) & (state.best > self.enough))
        reheat = going & slow & ~poor & ~state.reheated & (self.hottest > 0)
        level = jnp.where(poor, self.top, jnp.where(reheat, self.hottest, level))
        return state._replace(
            level=self._affordable(level, count + 1),
            warm=state.warm & ~poor & ~reheat,
            reheated=state.reheated | reheat,
            scale=jnp.where(poor, jnp.inf, state.scale),
        )

    def _affordable(self, level: Array | int, count: Array) -> Array:
        """Hurry the annealing when steps are short, so that a run always ends at epsilon."""
        return jnp.clip((3 * self.max_steps // 4 - count) // 2, 0, level)
