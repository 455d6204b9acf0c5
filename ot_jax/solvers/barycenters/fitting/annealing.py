"""A fit at temperatures that fall to epsilon.

At a sharp epsilon mass moves between points in jumps. The loss is then a staircase in the weights, with a
local minimum on many a step. A warmer one is smooth, and leads to the right flight.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ot_jax.core.arrays import replace, select
from ot_jax.core.batching import batch_max
from ot_jax.iteration.annealing import COOLING
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.simplex import Weights
from ot_jax.solvers.barycenters.fitting.newton import Newton, NewtonState
from ot_jax.solvers.barycenters.fitting.objective import Objective

LEVEL_STEPS = 10  # the most at a warm level

Progress = tuple[NewtonState, Array]  # with the steps so far


def annealed(
    objective: Objective, weights: Weights, top: Array, warm: Array, skip: Array, max_steps: int
) -> tuple[NewtonState, Array]:
    """The last state of a fit from these weights, which starts at the level `top`, and all its steps."""
    equation, top = objective.equation, jnp.minimum(top, max_steps // (2 * LEVEL_STEPS))

    hottest = batch_max(top)  # a batch shares each level's kernel

    def fit(done: Array, progress: Progress) -> Progress:
        (last, steps), level = progress, hottest - done
        temperature = equation.epsilon * COOLING ** level.astype(weights.dtype)
        here = replace(objective, equation=equation.with_problem(epsilon=temperature))
        allowed = jnp.where(level > 0, LEVEL_STEPS, max_steps - steps)
        solver = Newton(here, here.kernels(), equation.problem.tol, warm | (steps > 0), allowed, level > 0)
        state, solved = NewtonState.of(objective, last.point.weights, skip | (level > top)), last.point.solved
        solved = select(jnp.isnan(last.error), state.point.solved, solved._replace(psi=COOLING * solved.psi))
        run = Loop(max_steps).run(solver, state._replace(point=state.point._replace(solved=solved)))
        return run.state, steps + run.steps

    blank = NewtonState.of(objective, weights, skip)
    return lax.fori_loop(jnp.zeros_like(hottest), hottest + 1, fit, (blank, jnp.int32(0)))
