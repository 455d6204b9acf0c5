"""One Gromov-Wasserstein solve, from checked inputs to a differentiable solution."""

import functools
import operator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import Columns, replace, select
from ot_jax.core.batching import batch_max, chunked_under_vmap
from ot_jax.core.derivatives import with_derivatives
from ot_jax.core.elementary import log
from ot_jax.core.faults import Faults, any_fault, nan_if
from ot_jax.iteration.implicit import envelope, implicit, stationary
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import Solution, cost_fault, ending
from ot_jax.iteration.undefined import undefined
from ot_jax.plans.lazy import Plan, column_potential
from ot_jax.plans.matrix import MatrixPlan
from ot_jax.plans.sparse import SparsePlan, VertexPlan
from ot_jax.solvers.bounded import NO_DERIVATIVE
from ot_jax.solvers.entropic.accuracy import Tolerances, tightened
from ot_jax.solvers.exact.networks import Entries
from ot_jax.solvers.gromov import linear, starts
from ot_jax.solvers.gromov.descent import Descent
from ot_jax.solvers.gromov.equation import Stationary, objective, precise_value, read
from ot_jax.solvers.gromov.frank_wolfe import ConditionalGradient
from ot_jax.solvers.gromov.inputs import Inputs
from ot_jax.solvers.gromov.problem import Gromov, Moments

FOR_DERIVATIVES = 2e-4  # the move at which a differentiated solve stops
NUDGE = 1e-4  # the share of the race's winner that takes the product plan off a saddle
LEAD = 3e-3  # the share of the value by which it must beat that plan's minimum, which other libraries find


class GromovWassersteinSolution(Solution):
    """The result of `gromov_wasserstein`.

    Attributes:
        value: The objective V.
        distortion: E alone, with no factor `alpha`.
        plan: The plan. Its `barycentric_map()` carries the first space's points into the second.
    """

    value: Scalar
    distortion: Scalar
    plan: Plan

    _shown: ClassVar[tuple[str, ...]] = ("value", "distortion")


class Options(eqx.Module):
    """The static arguments of a solve.

    Attributes:
        itself: Whether the two spaces are one.
        symmetric: Whether the plan then equals its transpose.
        subtracted: Whether the value is a term of a divergence, and so needs all its digits.
    """

    adjoint: Implicit
    loop: Loop
    itself: bool = eqx.field(static=True, default=False)
    symmetric: bool = eqx.field(static=True, default=False)
    subtracted: bool = eqx.field(static=True, default=False)


class Start(eqx.Module):
    """A plan to start from. One that is `solved` has a potential that suits its own tangent."""

    plan: Plan | Array
    solved: bool = eqx.field(static=True)


def solve(inputs: Inputs, start: Start | None, options: Options) -> tuple[GromovWassersteinSolution, Faults]:
    problem, constant, faults = inputs.problem()
    start = jax.tree.map(lambda x: x.astype(inputs.tol.dtype) if eqx.is_inexact_array(x) else x, start)
    if start is not None and not isinstance(start.plan, Plan):
        faults["`init` has negative entries, so it is no plan."] = (start.plan < 0).any()
    method = _entropic if inputs.regularised else _unregularised
    solution = method(inputs, problem, lax.stop_gradient(start), any_fault(faults), options)
    constant *= problem.masses[0] ** 2
    solution = replace(
        solution, value=solution.value + problem.alpha * constant, distortion=solution.distortion + constant
    )
    return solution, faults | cost_fault(solution.status, ", or its square is out of range")


def _starting(problem: Gromov, start: Start | None, options: Options) -> tuple[Moments, Columns, Array]:
    """The first moments, a potential for their geometry or NaN, and whether they are the caller's."""
    cold = starts.diagonal if options.itself else starts.best_of_race
    g = jnp.full_like(problem.b, jnp.nan)
    if start is None:
        return cold(problem), g, jnp.array(False)
    moments = problem.moments(start.plan, cross=True).normalised()[0]
    warm = jnp.isfinite(moments.core).all()
    if start.solved and isinstance(start.plan, Plan):
        g = jnp.where(warm, column_potential(start.plan)[0], g)
    return select(warm, moments, lax.cond(batch_max(~warm), lambda: cold(problem), lambda: moments)), g, warm


def _descend(
    options: Options, problem: Gromov, start: Start | None, tolerances: Tolerances, aim: Scalar, skip: Array
) -> Run:
    """Run from the start. If the race may have missed much, run from the product plan first."""
    moments, g, warm = _starting(problem, start, options)
    mass, loop = problem.natural_mass(problem.shares()), options.loop
    solved = start is not None and start.solved
    if start is not None and solved and problem.penalty is not None:
        own = problem.moments(start.plan).rows.sum()
        mass = jnp.where(own > 1e-6 * mass, own, mass)
    transport = linear.mirrored if options.symmetric else linear.transported

    def run(moments: Moments, skip: Array, rival: Scalar | None) -> Run:
        tangent = problem.tangent(problem.gradient(moments, hasty=True), mass)
        offset = problem.geometry(tangent, problem.frame(tangent))[1][1] if solved else 0
        solver = Descent(problem, tangent, transport, tolerances, aim, loop.max_steps, rival)
        run = loop.run(solver, solver.init(g + offset, skip))
        return run._replace(state=(run.state.latest, run.state.error, run.state.infeasible))

    if options.itself or starts.faithful(problem):
        return run(moments, skip, None)

    def attempt(rival: Scalar, index: Array) -> tuple[Scalar, tuple[Run, Array]]:
        share = jnp.where(warm | (index > 0), 1, NUDGE)
        mixed = jax.tree.map(lambda x, y: share * x + (1 - share) * y, moments, starts.product(problem))
        found = run(mixed, skip | (warm & (index > 0)), rival)
        value = found.state[0].reading.value(problem)
        return value - LEAD * jnp.abs(value), (found, (found.steps > 0) & ~(value >= rival))

    runs, better = lax.scan(attempt, jnp.full_like(aim, jnp.inf), jnp.arange(2))[1]
    return jax.tree.map(lambda x: jnp.where(better[1], x[1], x[0]), runs)


def _entropic(
    inputs: Inputs, problem: Gromov, start: Start | None, invalid: Array, options: Options
) -> GromovWassersteinSolution:
    tolerances, aim = (
        Tolerances.of(inputs.tol, (inputs.a, inputs.b)),
        tightened(inputs.tol, problem, to=FOR_DERIVATIVES),
    )
    descend = chunked_under_vmap(
        functools.partial(_descend, options), problem.workspace() * aim.dtype.itemsize
    )
    run = descend(*lax.stop_gradient((problem, start, tolerances, aim)), invalid)
    (point, frame, reading), error, infeasible = run.state
    invalid |= jnp.isnan(error) & ~infeasible
    value = reading.value(lax.stop_gradient(problem))
    if options.subtracted and value.dtype == jnp.float32:
        value = precise_value(problem, frame, point, reading)
    if problem.penalty is not None:
        point = point._replace(f=point.f - lax.stop_gradient(problem.epsilon) * log(reading.total))
    equation = Stationary(problem, frame)
    z = equation.join(nan_if(point, invalid))
    value = nan_if(value + jnp.where(infeasible, jnp.inf, 0), invalid)
    value = envelope(value, equation, z, objective=objective, options=options.adjoint)

    # The solver's own numbers, which joining may have rounded, with the derivatives of z.
    moving = implicit(equation, z, options=options.adjoint)
    point = with_derivatives(nan_if(point, invalid), (equation, moving), fn=lambda x: x[0].split(x[1]))

    def totals(parameters: Any) -> tuple[Scalar, Scalar]:
        reading = read(*parameters)
        return reading.distortion, reading.mass

    found = nan_if((jnp.maximum(reading.distortion, 0), reading.mass), invalid)
    distortion, mass = with_derivatives(found, (problem, frame, point), fn=totals)
    (a, b), epsilon = problem.masses, problem.epsilon
    if problem.penalty is None:
        mass = a  # so that a plan's derivative takes no pass for it
    f = point.f + epsilon * log(mass / a / b)
    return GromovWassersteinSolution(
        **vars(ending(run, options.loop, error, inputs.tol, invalid, infeasible)),
        value=value,
        distortion=mass**2 * distortion,
        plan=Plan(
            problem.geometry(point.tangent, frame)[0], a * problem.a, b * problem.b, f, point.g, epsilon
        ),
    )


def _conditional(options: Options, problem: Gromov, start: Start | None, tol: Scalar, skip: Array) -> Run:
    """Run from the start. Unless that is the caller's, run from the product plan too, and keep the better."""
    solver, loop = ConditionalGradient(problem, tol, options.loop.max_steps), options.loop
    moments, g, warm = _starting(problem, start, options)
    matrix = outer = None
    flat = starts.product(problem)
    if not problem.concave:
        outer = jnp.outer(problem.a, problem.b)
        matrix, flat = jnp.full_like(outer, jnp.nan), problem.moments(outer, cross=True)
        if start is not None:
            given = start.plan.dense() if isinstance(start.plan, Plan) else start.plan
            matrix = jnp.where(warm, given / given.sum(), matrix)
    both = (moments, matrix, g, skip), (flat, outer, g + jnp.nan, skip | warm | options.itself)
    runs = lax.map(
        lambda each: loop.run(solver, solver.init(*each)), jax.tree.map(lambda *x: jnp.stack(x), *both)
    )
    first, second = (jax.tree.map(operator.itemgetter(k), runs) for k in range(2))
    return select(second.state.value < first.state.value, second, first)


def _unregularised(
    inputs: Inputs, problem: Gromov, start: Start | None, invalid: Array, options: Options
) -> GromovWassersteinSolution:
    held, mass = lax.stop_gradient(problem), problem.masses[0]
    run = _conditional(options, held, start, lax.stop_gradient(inputs.tol), invalid)
    state, (tangent, frame, f, g) = run.state, run.state.corner
    invalid |= jnp.isnan(state.value) & ~state.infeasible
    geometry, (rows, columns) = held.geometry(tangent, frame)
    stored = state.plan.masses if isinstance(state.plan, Entries) else state.plan
    stored, f, g = undefined(nan_if((stored, f, g), invalid), problem, message=NO_DERIVATIVE)

    def plan(kind: Any, scale: Scalar) -> Plan:
        fields = (
            replace(problem.bridge, inner=geometry.inner),
            scale * problem.a,
            scale * problem.b,
            f,
            g,
            held.epsilon,
        )
        if isinstance(state.plan, Entries):
            return kind(*fields, state.plan.rows, state.plan.columns, scale * stored)
        return MatrixPlan(*fields, scale * stored)

    def lagrangian(problem: Gromov, optimum: Any) -> Scalar:
        held, plan, potentials = optimum
        return problem.lagrangian(held, plan, potentials, jnp.zeros_like(held.alpha), held.masses[0])

    distortion, zero = jnp.maximum(held.distortion(state.gradient, state.moments), 0), jnp.zeros_like(mass)
    value = held.value(distortion, state.moments.cross, zero, held.masses[0]) + jnp.where(
        state.infeasible, jnp.inf, 0
    )
    optimum = problem, plan(SparsePlan, zero + 1), (f + rows, g + columns)
    change = stationary(problem, optimum, objective=lagrangian)
    distortion = nan_if(held.masses[0] ** 2 * distortion, invalid)
    # With no cross cost the distortion is the value over alpha. With one, it jumps as the plan does.
    if problem.cross is None:
        distortion += stationary(
            replace(problem, alpha=held.alpha), optimum, objective=lagrangian
        ) / jnp.where(held.alpha > 0, held.alpha, 1)
    else:
        distortion = undefined(distortion, problem, message=NO_DERIVATIVE)
    return GromovWassersteinSolution(
        **vars(ending(run, options.loop, state.error, inputs.tol, invalid, state.infeasible)),
        value=nan_if(value, invalid) + change,
        distortion=distortion,
        plan=plan(VertexPlan, mass),
    )
