"""Certified transport by first-order steps, for any epsilon down to 0."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend
from ot_jax.core.arrays import finite_or_zero, log_weights, replace, select, tangent_only
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.eager import quick_jit
from ot_jax.core.elementary import log
from ot_jax.core.faults import Faults, any_fault, nan_if, non_negative_fault
from ot_jax.iteration.implicit import envelope, implicit
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import cost_fault, ending
from ot_jax.iteration.undefined import undefined
from ot_jax.plans.lazy import RoundedPlan
from ot_jax.solvers.bounded import NO_DERIVATIVE, TransportSolution
from ot_jax.solvers.certified.annealing import Annealing
from ot_jax.solvers.certified.certificate import Bounds, c_transform, weighted
from ot_jax.solvers.certified.extragradient import Extragradient, ExtragradientSteps, Start
from ot_jax.solvers.certified.phases import Phases
from ot_jax.solvers.certified.saddle import Coupling, Scales
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.problem import Problem, dual

COARSE_TOL, COARSE_STEPS = 5e-3, 2000
NEAR = 0.01  # a value under this share of the costs' spread may be that of the greedy plan


class Options(eqx.Module):
    method: Extragradient
    adjoint: Implicit
    loop: Loop
    regularised: bool = eqx.field(static=True)


class Earlier(NamedTuple):
    """What a warm start takes from a solution."""

    dual: Array
    primal: Array  # the plan's potential
    temperature: Scalar


def _iterate(options: Options, given: Problem, earlier: Earlier | None, tol: Scalar, invalid: Array) -> Run:
    """Solve at mass 1. The run's state is the bounds, with their relative gap."""
    backend, guess = given.backend.resident(), jnp.array(True)
    given = replace(given, b=given.b / given.b.sum())
    cancellation = given.backend.costs.cancellation(given.a / given.a.sum(), given.b)
    if earlier is None and backend.coarsens and options.method.anneal:
        earlier, guess = _coarse_start(options, given, backend, tol, invalid)
    return _run(options, given, backend, cancellation, earlier, guess, tol, invalid)


def _coarse_start(
    options: Options, given: Problem, backend: Backend, tol: Scalar, invalid: Array
) -> tuple[Earlier, Array]:
    """The start that a coarser problem's solution gives, and whether the measures may be nearly equal."""
    coarse, epsilon = backend.coarsened(given.a, given.b), given.epsilon
    small, a = replace(given, a=coarse.a, b=coarse.b), coarse.a / coarse.a.sum()
    options, tol = replace(options, loop=Loop(COARSE_STEPS)), jnp.maximum(0.7 * tol, COARSE_TOL)
    run = _run(options, small, coarse.backend, 0.0, None, jnp.array(True), tol, invalid)
    upper, lower = run.state[0]
    temperature = 1 / upper.point.beta
    primal = coarse.lift(weighted(upper.f, a, temperature), temperature)
    near = (run.steps == 0) | (lower.value < NEAR * coarse.backend.survey(a, small.b).spread)
    dual = coarse.lift(weighted(lower.f, a, epsilon), epsilon if options.regularised else None)
    return Earlier(dual, primal, temperature), near


def _run(
    options: Options,
    given: Problem,
    backend: Backend,
    cancellation: Scalar | float,
    earlier: Earlier | None,
    guess: Array,
    tol: Scalar,
    invalid: Array,
) -> Run:
    """Run the phases, which read the costs from `backend` alone. Without `guess`, no greedy plan is tried."""
    mass, epsilon = given.a.sum(), given.epsilon
    a, b = given.a / mass, given.b
    spread, scales = backend.survey(a, b).spread, Scales.of(backend, a, b)
    problem = Coupling(
        backend=backend,
        a=a,
        b=b,
        epsilon=epsilon,
        tol=tol,
        spread=jnp.where(spread > 0, spread, 1),
        cancellation=cancellation,
        resolution=scales.resolution(cancellation, epsilon),
        constant=epsilon * (mass - 1 - log(mass)),
        ceiling=backend.extremes().ceiling if backend.costs.forbids else None,
        regularised=options.regularised,
    )
    steps, loop = ExtragradientSteps.of(options.method, problem), options.loop
    start, warm = (
        (ExtragradientSteps(problem, None) if options.method.anneal else steps).cold(),
        jnp.array(False),
    )
    if earlier is not None:
        g, primal, temperature = (x.astype(b.dtype) for x in earlier)
        g, primal = (x - (b * x).sum() for x in (g.ravel(), primal))
        beta, logs = 1 / jnp.maximum(temperature, epsilon), finite_or_zero(log_weights(b))
        warm = jnp.isfinite(beta * (g + primal)).all()
        start = select(warm, Start(beta * primal + logs, beta, g + epsilon * logs), start)
    annealing = Annealing(problem, loop.max_steps) if options.method.anneal else None
    phases = Phases(problem, problem.greedy_point(scales), annealing, steps)
    run = loop.run(phases, phases.init(start, warm, guess, invalid))
    return run._replace(state=(run.state.bounds, problem.error(run.state.bounds)))


class _Smooth(Problem):
    """Sinkhorn's equation at the plan's own temperature, which the plan solves but for its rounding."""

    unregularised: Array = eqx.field(kw_only=True)


def _guarded(equation: _Smooth, z: Array) -> Array:
    return jnp.where(equation.unregularised, undefined(z, None, message=None), z)


def _objective(regularised: bool, problem: _Smooth, held: _Smooth, z: Array) -> Scalar:
    return dual(
        problem, held, _guarded(held, z) if regularised else undefined(z, None, message=NO_DERIVATIVE)
    )


def _potentials(problem: Problem, bounds: Bounds) -> tuple[Array, Array]:
    """The potentials of the lower bound and those of the plan, at the problem's own mass."""
    temperature, backend, mass = 1 / bounds.upper.point.beta, problem.backend, problem.a.sum()
    f = bounds.upper.f
    g = finite_or_zero(c_transform(backend.T, weighted(f, problem.a, temperature), temperature))
    certified = problem.gauged(bounds.lower.f - problem.epsilon * log(mass), bounds.lower.g)
    return jnp.concatenate(certified), jnp.concatenate(problem.gauged(f, g))


@quick_jit
def first_order(
    inputs: Inputs, earlier: Earlier | None, options: Options
) -> tuple[TransportSolution, Faults]:
    problem, faults = inputs.problem()
    faults |= non_negative_fault("epsilon", inputs.epsilon) | non_negative_fault("tol", inputs.tol)
    geometry, a, b, epsilon = problem.geometry, problem.a, problem.b, problem.epsilon
    iterate = chunked_under_vmap(
        functools.partial(_iterate, options), problem.backend.workspace() * a.dtype.itemsize
    )
    held, invalid = lax.stop_gradient(problem), any_fault(faults)
    run = iterate(held, *lax.stop_gradient((earlier, inputs.tol)), invalid)
    bounds, error = run.state
    infeasible = bounds.lower.value == jnp.inf
    invalid |= jnp.isnan(bounds.lower.value) | (jnp.isnan(bounds.upper.value) & ~infeasible)
    certified, z = nan_if(_potentials(held, bounds), invalid)

    point = bounds.upper.point
    temperature = 1 / point.beta
    equation = _Smooth(geometry, a, b, temperature + tangent_only(epsilon), unregularised=epsilon == 0)
    objective: Any = functools.partial(_objective, options.regularised)
    change = envelope(jnp.zeros_like(error), equation, z, objective=objective, options=options.adjoint)
    # In the weights, the certified potentials give a better derivative than the plan's.
    better = certified - z + (temperature - held.epsilon)
    change += (tangent_only(jnp.concatenate([a, b])) * better).sum() + tangent_only(
        epsilon * a.sum() * b.sum()
    )
    if options.regularised:
        z = _guarded(equation, implicit(equation, z, options=options.adjoint))
    else:
        z = undefined(z, problem, message=NO_DERIVATIVE)

    f, g = problem.potentials(certified)
    # An empty row must be feasible against the empty columns too.
    f = jnp.where((held.a > 0) | (held.epsilon > 0), f, finite_or_zero(held.backend.minimum(g)))
    f, g = problem.potentials(jnp.concatenate([f, g]) + tangent_only(z))
    mass, (rows, columns) = nan_if(held.a.sum(), invalid), geometry.weight_shapes
    point = point._replace(offset=nan_if(point.offset, invalid))
    solution = TransportSolution(
        **vars(
            ending(run, options.loop, jnp.where(infeasible, jnp.inf, error), inputs.tol, invalid, infeasible)
        ),
        bounds_history=None if run.bounds is None else mass * run.bounds,
        lower_bound=mass * bounds.lower.value + change,
        upper_bound=mass * jnp.where(infeasible, jnp.inf, bounds.upper.value) + change,
        f=f.reshape(rows),
        g=g.reshape(columns),
        plan=RoundedPlan(
            geometry,
            nan_if(a, invalid),
            b,
            *problem.potentials(z),
            equation.epsilon,
            point,
            bounds.upper.repaired,
        ),
    )
    return solution, faults | cost_fault(solution.status)
