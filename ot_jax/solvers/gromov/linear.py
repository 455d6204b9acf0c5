"""The entropic transport that one step solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.anchored import Softmins, kernel_reach
from ot_jax.backends.base import Backend, Survey
from ot_jax.core.arrays import Columns, Rows, dot, replace, round_off
from ot_jax.geometry.base import backend_of
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.solvers.entropic.accuracy import PASS_SHARE, Tolerances
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.options import Options
from ot_jax.solvers.entropic.problem import Problem, marginal_error
from ot_jax.solvers.entropic.solve import ascend
from ot_jax.solvers.gromov.problem import Frame, Gromov, Tangent

SINKHORN_STEPS, AVERAGED_STEPS = 2000, 200


class Solved(NamedTuple):
    f: Rows  # of the geometry, without its offsets
    g: Columns
    value_error: Scalar
    infeasible: Array
    reached: Array  # whether the tolerance was


def transported(
    problem: Gromov, tangent: Tangent, frame: Frame | Pair, start: Columns, tolerances: Tolerances
) -> Solved:
    """Solve from the potential `start` of the whole tangent, or cold if that is NaN."""
    (geometry, (rows, columns)), survey = problem.geometry(tangent, frame), None
    a, b, epsilon = problem.a, problem.b, problem.epsilon
    if problem.penalty is None:  # the potentials absorb the row and column terms
        linear, start = Problem(geometry, a, b, epsilon), start - columns
        if problem.lifted and problem.cross is None:  # a column's term is about its mean cost
            survey = Survey(dot(b, tangent.columns), tangent.columns)
    else:
        # A constant changes only the mass. With a least cost of 0, that is between about 1 / (n m) and 1.
        least = backend_of(geometry).minimum(jnp.where(b > 0, -columns, -jnp.inf)) + rows
        rows -= jnp.where(a > 0, least, jnp.inf).min()
        linear = Problem(replace(geometry, offsets=(rows, columns)), a, b, epsilon, problem.penalty)
    options, no = Options(None, None, Loop(SINKHORN_STEPS), None), jnp.array(False)
    state = ascend(options, linear, start, tolerances, skip=no, mirrored=no, survey=survey)[1].state
    f, g = state.result
    if problem.penalty is not None:
        f, g = f - rows, g - columns
    return Solved(f, g, state.value_error, state.infeasible, state.best <= tolerances.tol)


class AveragingState(NamedTuple):
    anchor: Columns
    offset: Columns  # from it, in units of epsilon
    error: Scalar
    idle: Array  # steps that did not lower the error


class Averaging(Solver[AveragingState]):
    """g = (g + softmin(g)) / 2, for a space against itself. It compiles to a tenth of Sinkhorn's program."""

    backend: Backend
    b: Columns
    epsilon: Scalar
    gap: Columns  # by which f exceeds g, since the geometry splits a symmetric tangent unevenly
    tol: Scalar

    def prepare(self, state: AveragingState) -> tuple[AveragingState, Softmins]:
        anchor = state.anchor + self.epsilon * state.offset
        state = state._replace(anchor=anchor, offset=jnp.zeros_like(anchor))
        return state, self.backend.anchored(anchor, self.b, self.b, self.epsilon)

    def step(self, state: AveragingState, workspace: Any, count: Array) -> AveragingState:
        rows = workspace.rows(state.offset)
        change = (workspace.f0 - self.gap - state.anchor) / self.epsilon + rows - state.offset
        error = marginal_error(self.b, change - dot(self.b, change))
        stalled = (error >= state.error) & (error < round_off(error) ** 0.5)
        return AveragingState(state.anchor, state.offset + change / 2, error, state.idle + stalled)

    def signal(self, state: AveragingState) -> Signal:
        done = (state.error <= self.tol) | jnp.isnan(state.error) | (state.idle > 2)
        return Signal(state.error, done, jnp.abs(state.offset).max() > kernel_reach(self.tol))


def mirrored(
    problem: Gromov, tangent: Tangent, frame: Frame | Pair, start: Columns, tolerances: Tolerances
) -> Solved:
    """`transported`, for a balanced problem and a tangent that are both symmetric."""
    geometry, offsets = problem.geometry(tangent, frame)
    backend, gap = (
        backend_of(geometry).resident().within(PASS_SHARE * tolerances.tol),
        offsets[1] - offsets[0],
    )
    start = jnp.where(jnp.isfinite(start).all(), start - offsets[1], -gap / 2)
    state = AveragingState(start, jnp.zeros_like(start), tolerances.tol + jnp.inf, jnp.int32(0))
    run = Loop(AVERAGED_STEPS).run(
        Averaging(backend, problem.b, problem.epsilon, gap, tolerances.tight), state
    )
    g = run.state.anchor + problem.epsilon * run.state.offset
    return Solved(
        g + gap, g, jnp.zeros_like(tolerances.tol), jnp.array(False), run.state.error <= tolerances.tol
    )
