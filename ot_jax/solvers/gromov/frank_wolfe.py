"""The unregularised iteration: move towards the vertex that is cheapest for the plan's tangent."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import Columns, Rows, dot, round_off, select, tiny
from ot_jax.geometry.base import backend_of
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.plans.sparse import SparsePlan
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.exact.networks import Entries
from ot_jax.solvers.exact.vertex import optimal_vertex
from ot_jax.solvers.gromov.problem import Frame, Gromov, Moments, Tangent, difference

SIMPLEX_ROUNDS = 20_000


class Corner(NamedTuple):
    """The linear program of a step, and its potentials."""

    tangent: Tangent
    frame: Frame | Pair
    f: Rows
    g: Columns


class ConditionalState(NamedTuple):
    plan: Entries | Array  # a vertex if the distortion is concave, and else a matrix
    moments: Moments
    gradient: Tangent
    feasible: Array  # whether `plan` is one that has these moments, and the right marginals
    corner: Corner
    value: Scalar  # of the plan of mass 1
    error: Scalar
    infeasible: Array
    done: Array


class ConditionalGradient(Solver[ConditionalState]):
    """The error is the Frank-Wolfe gap, which is 0 at a stationary plan, relative to the value."""

    problem: Gromov
    tol: Scalar
    max_steps: int = eqx.field(static=True)

    def init(self, moments: Moments, matrix: Array | None, g: Columns, skip: Array) -> ConditionalState:
        """`matrix` is a plan with these moments, or NaN if there is none."""
        problem, infinity = self.problem, jnp.full_like(self.tol, jnp.inf)
        a, b, gradient = problem.a, problem.b, problem.gradient(moments, hasty=True)
        plan: Entries | Array
        if matrix is None:
            index = jnp.zeros(len(a) + len(b) - 1, jnp.int32)
            plan, feasible = Entries(index, index, index.astype(a.dtype)), jnp.array(False)
        else:
            missed = abs(moments.rows - a).sum() + abs(moments.columns - b).sum() + 0 * moments.cross
            plan, feasible = jnp.nan_to_num(matrix), (missed < 32 * round_off(a)) & (matrix >= 0).all()
        moments = moments._replace(cross=jnp.where(feasible, moments.cross, 0))
        tangent = problem.tangent(gradient, problem.masses[0])
        frame = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(problem.frame, tangent))
        corner = Corner(tangent, frame, jnp.zeros_like(a), g)
        return ConditionalState(
            plan, moments, gradient, feasible, corner, infinity, infinity, jnp.array(False), skip
        )

    def signal(self, state: ConditionalState) -> Signal:
        return Signal(state.error, state.done)

    def step(self, state: ConditionalState, workspace: None, count: Array) -> ConditionalState:
        problem, (a, b) = self.problem, (self.problem.a, self.problem.b)
        tangent, quadratic = (
            problem.tangent(state.gradient, problem.masses[0]),
            problem.coefficients(problem.masses[0])[0],
        )
        frame = problem.frame(tangent)
        geometry = problem.geometry(tangent, frame)[0]
        run = optimal_vertex(
            backend_of(geometry), a, b, state.corner.g, jnp.array(False), Loop(SIMPLEX_ROUNDS)
        )
        entries, f, g, bounds = run.state
        vertex = SparsePlan(geometry, a, b, f, g, problem.epsilon, *entries)
        moments = problem.moments(vertex, cross=True)
        gradient = problem.gradient(moments, hasty=True)

        # Along the way there, the objective changes by -gap t + curvature t^2.
        direction = difference(moments, state.moments)
        gap = -tangent.cost(direction)
        curvature = quadratic * difference(gradient, state.gradient).cost(direction) / 2
        whole = problem.concave | ~state.feasible | (2 * curvature <= gap)
        value = self._value(state.gradient, state.moments)
        size = dot(tangent.rows, a) + dot(tangent.columns, b) + abs(tangent.cross * moments.cross)
        excess = jnp.maximum(gap + (bounds.upper - bounds.lower) - 2 * round_off(gap) * size, 0)
        lost = (size > 0) & (size < tiny(size) ** 0.85)  # the products underflow
        error = jnp.where(state.feasible & ~lost, excess / (abs(value) + tiny(gap)), jnp.inf)
        # Steps from vertex to vertex come to an end, so they go on to it. Shorter ones only approach it.
        arrived = state.feasible & ((gap <= round_off(gap) * size) | (~whole & (error <= self.tol / 10)))
        infeasible = bounds.lower == jnp.inf
        done = (arrived & (self.tol > 0)) | infeasible | jnp.isnan(gap)
        stay = state.feasible & (arrived | (count == self.max_steps - 1))  # the error is this plan's
        length = jnp.where(stay, 0, jnp.where(whole, 1, gap / (2 * curvature)))

        def mixed(x: Array, y: Array) -> Array:
            return (1 - length) * x + length * y

        plan = (
            select(stay, state.plan, entries)
            if isinstance(state.plan, Entries)
            else mixed(state.plan, vertex.dense())
        )
        moments, gradient = jax.tree.map(mixed, (state.moments, state.gradient), (moments, gradient))
        value = self._value(gradient, moments)
        return ConditionalState(
            plan,
            moments,
            gradient,
            jnp.array(True),
            Corner(tangent, frame, f, g),
            value,
            error,
            infeasible,
            done,
        )

    def _value(self, gradient: Tangent, moments: Moments) -> Scalar:
        quadratic, linear = self.problem.coefficients(self.problem.masses[0])
        return quadratic * self.problem.distortion(gradient, moments) + linear * moments.cross
