"""One entropic barycenter, from its equation to differentiable results."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import finite_or_zero, log_weights
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.elementary import exp
from ot_jax.core.faults import nan_if
from ot_jax.iteration.annealing import SPREAD_AT_TOP, Annealed, levels, widest
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import Solution, ending
from ot_jax.iteration.unrolled import Adjoint, Unrolled, check_adjoint, unroll
from ot_jax.solvers.barycenters import extragradient
from ot_jax.solvers.barycenters.derivative import masses
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.inputs import BarycenterProblem
from ot_jax.solvers.barycenters.method import Method
from ot_jax.solvers.certified.extragradient import Extragradient, Start
from ot_jax.solvers.entropic.accuracy import tightened

FOR_DERIVATIVES = 1e-5  # the tolerance of a solve that is differentiated


def choose_adjoint(method: Any, adjoint: Any, rho: Any) -> Adjoint:
    if isinstance(method, Extragradient):
        if rho is not None:
            raise ValueError("`rho` does not go with otx.Extragradient(). Use otx.IBP().")
        if isinstance(adjoint, Unrolled):
            raise ValueError("`adjoint` otx.Unrolled() does not go with otx.Extragradient(). Use otx.IBP().")
        return check_adjoint(adjoint)
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be otx.Debiased(), otx.IBP(), otx.DoublyEntropic() or otx.Extragradient(), "
            f"got {method!r}."
        )
    if (remedy := method._ill_posed()) is None:
        return check_adjoint(adjoint)
    if rho is not None:
        raise ValueError(f"`rho` does not go with a method whose limit is sparse. Use {remedy}.")
    if isinstance(adjoint, Implicit):
        raise ValueError(
            f"`adjoint` otx.Implicit() is not valid for this method, whose limit is sparse. "
            f"Use {remedy}, or otx.Unrolled()."
        )
    return Unrolled() if adjoint is None else check_adjoint(adjoint)


def top_level(problem: BarycenterProblem, sharpest: float) -> Array:
    """The first level whose temperature is at least the spread of the costs over `sharpest`."""
    ones, epsilon = jnp.ones(problem.geometry.shape[0], problem.epsilon.dtype), problem.epsilon
    limit = widest(epsilon) if problem.first.costs.forbids else math.inf
    return levels(problem.first.survey(ones, problem.typical, limit).spread / (sharpest * epsilon))


def _iterate(
    accelerate: bool | Extragradient,
    loop: Loop,
    equation: Barycentric,
    start: Vector,
    tight: Scalar,
    warm: Array,
    invalid: Array,
) -> tuple[Run, Solved, Scalar]:
    problem, epsilon, (psi, own) = equation.problem, equation.epsilon, equation.split(start)
    exact = equation.resident()
    if isinstance(accelerate, Extragradient):
        run = extragradient.iterate(
            accelerate, True, loop, problem, Start(psi, 1 / epsilon, epsilon * psi), warm, invalid
        )
        psi = run.state[0].upper.point.anchor / epsilon - finite_or_zero(log_weights(problem.measures))
        step = equation.step(psi - (problem.measures * psi).sum(1, keepdims=True), own, exact, refine=False)
        return run._replace(state=None), step.solved, step.error
    top = top_level(problem, SPREAD_AT_TOP) if accelerate else 0
    solver = Annealed(equation, epsilon, tight, problem.tol, loop.max_steps, accelerate, top)
    blank, start = (equation.blank(), jnp.full_like(tight, jnp.nan)), epsilon * psi / equation.marginals.kept
    run = loop.run(solver, solver.init(start, (own, jnp.ones_like(tight)), blank, warm=warm, skip=invalid))
    found, error = run.state.result
    # The fast sums are accurate only where there is mass, and a loss may take the logarithm of the rest.
    (sums, _, log_masses), _ = equation.rows(found.psi, found.own, exact)
    fall = jnp.fmax(log_masses - found.log_masses, -1e4)
    own, log_masses = equation.settled(found.own, log_masses, fall[None], fall < -0.1)
    return run._replace(state=None), Solved(found.psi, own, sums, log_masses), error


def solve(
    equation: Barycentric,
    start: Vector | None,
    invalid: Array,
    accelerate: bool | Extragradient,
    adjoint: Adjoint,
    loop: Loop,
    tight: Scalar,
) -> tuple[Support, Vector, Solution]:
    """The masses, the unknowns, and how the run ended. The unknowns have derivatives only if unrolled."""
    tol = lax.stop_gradient(equation.problem.tol)
    warm = jnp.array(False) if start is None else jnp.isfinite(start).all()

    def first(psi: Array) -> Vector:
        cold = equation.join(psi, equation.own_start())
        return cold if start is None else jnp.where(warm, start, cold)

    if isinstance(adjoint, Unrolled):
        run = unroll(equation, first(equation.first_potentials()), tight, invalid, loop)
        step = equation.step(*equation.split(run.state.z), equation.exact(), refine=False)
        solved, error, mu = step.solved, step.error, exp(step.solved.log_masses)
    else:
        iterate = chunked_under_vmap(
            functools.partial(_iterate, accelerate, loop),
            equation.workspace() * tol.dtype.itemsize,
            # The extragradient method's kernel moves with its potentials.
            lambda batched, *_: isinstance(accelerate, bool) * equation.shared(batched) * tol.dtype.itemsize,
        )
        z = first(jnp.zeros_like(equation.problem.measures))
        tight = tightened(tight, equation, to=FOR_DERIVATIVES)
        run, solved, error = iterate(*lax.stop_gradient((equation, z, tight, warm, invalid)))
        mu = masses(equation, solved, options=adjoint)
    invalid |= jnp.isnan(error)
    return *nan_if((mu, equation.join(*solved[:2])), invalid), ending(run, loop, error, tol, invalid)
