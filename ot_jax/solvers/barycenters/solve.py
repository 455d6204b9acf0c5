"""One entropic barycenter, from its equation to differentiable results."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import finite_or_zero, log_weights
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.faults import nan_if
from ot_jax.iteration.annealing import SPREAD_AT_TOP, Annealed, levels, widest
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.implicit import Implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import Solution, ending
from ot_jax.iteration.unrolled import Adjoint, Unrolled, check_adjoint, unroll
from ot_jax.solvers.barycenters import extragradient
from ot_jax.solvers.barycenters.derivative import differentiable
from ot_jax.solvers.barycenters.equation import Barycentric, Method, Solved, Workspace
from ot_jax.solvers.certified.extragradient import Extragradient, Start
from ot_jax.solvers.entropic.accuracy import tightened

FOR_DERIVATIVES = 1e-5  # the tolerance of a solve that is differentiated


def choose_adjoint(method: Any, adjoint: Any) -> Adjoint:
    if isinstance(method, Extragradient):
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
    if isinstance(adjoint, Implicit):
        raise ValueError(
            f"`adjoint` otx.Implicit() is not valid for this method, whose limit is sparse. "
            f"Use {remedy}, or otx.Unrolled()."
        )
    return Unrolled() if adjoint is None else check_adjoint(adjoint)


def _read(equation: Barycentric, z: Vector, workspace: Workspace) -> tuple[Solved, Scalar]:
    """One exact step, which measures the error of what is returned."""
    step = equation.step(z, workspace, refine=False)
    return step.solved, step.error


def _iterate(
    accelerate: bool | Extragradient,
    loop: Loop,
    equation: Barycentric,
    start: Vector,
    tight: Scalar,
    warm: Array,
    invalid: Array,
) -> tuple[Run, Solved, Scalar]:
    problem, epsilon = equation.problem, equation.epsilon
    if isinstance(accelerate, Extragradient):
        psi = equation.split(start)[0]
        run = extragradient.iterate(
            accelerate, True, loop, problem, Start(psi, 1 / epsilon, epsilon * psi), warm, invalid
        )
        psi = run.state[0].upper.point.anchor / epsilon - finite_or_zero(log_weights(problem.measures))
        z = (psi - (problem.measures * psi).sum(1, keepdims=True)).ravel()
    else:
        top: Array | int = 0
        if accelerate:
            ones = jnp.ones(problem.geometry.shape[0], epsilon.dtype)
            limit = widest(epsilon) if problem.first.costs.forbids else math.inf
            top = levels(
                problem.first.survey(ones, problem.typical, limit).spread / (SPREAD_AT_TOP * epsilon)
            )
        solver = Annealed(equation, epsilon, tight, problem.tol, loop.max_steps, accelerate, top)
        psi, own = equation.split(start)
        blank = Solved(
            start, jnp.zeros((len(psi), own.shape[1]), psi.dtype), jnp.zeros(own.shape[1], psi.dtype)
        )
        run = loop.run(solver, solver.init(epsilon * psi, own, blank, warm=warm, skip=invalid))
        z = run.state.result.z
    return run._replace(state=None), *_read(equation, z, equation.exact(epsilon))


def solve(
    equation: Barycentric,
    start: Vector | None,
    invalid: Array,
    accelerate: bool | Extragradient,
    adjoint: Adjoint,
    loop: Loop,
) -> tuple[Solved, Solution]:
    """The differentiable results, and how the run ended."""
    tol, warm = (
        lax.stop_gradient(equation.problem.tol),
        jnp.array(False) if start is None else jnp.isfinite(start).all(),
    )

    def first(psi: Array) -> Vector:
        cold = equation.join(psi, equation.own_start())
        return cold if start is None else jnp.where(warm, start, cold)

    if isinstance(adjoint, Unrolled):
        run = unroll(equation, first(equation.first_potentials()), tol, invalid, loop)
        solved, error = _read(equation, run.state.z, equation.exact())
    else:
        iterate = chunked_under_vmap(
            functools.partial(_iterate, accelerate, loop),
            equation.workspace() * tol.dtype.itemsize,
            # The extragradient method's kernel moves with its potentials.
            lambda batched, *_: isinstance(accelerate, bool) * equation.shared(batched) * tol.dtype.itemsize,
        )
        z = first(jnp.zeros_like(equation.problem.measures))
        tight = tightened(tol, equation, to=FOR_DERIVATIVES)
        run, solved, error = iterate(*lax.stop_gradient((equation, z, tight, warm, invalid)))
        solved = differentiable(equation, solved, options=adjoint)
    invalid |= jnp.isnan(error)
    return nan_if(solved, invalid), ending(run, loop, error, tol, invalid)
