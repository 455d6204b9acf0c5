"""One entropic solve, from checked inputs to a differentiable solution."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend, Survey
from ot_jax.core.arrays import check_count, check_flag, log_weights, replace, round_off, select
from ot_jax.core.batching import batch_max, chunked_under_vmap
from ot_jax.core.eager import resized
from ot_jax.core.faults import poisoned
from ot_jax.geometry.base import resized_geometry
from ot_jax.geometry.point_cloud import as_points
from ot_jax.iteration.anderson import affordable
from ot_jax.iteration.fixed_point import Accelerated
from ot_jax.iteration.guarded import Guarded, Stakes
from ot_jax.iteration.implicit import Implicit, envelope, implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import Solution, ending, tolerance
from ot_jax.iteration.unrolled import Adjoint, Unrolled, check_adjoint, unroll
from ot_jax.plans.lazy import Plan, batch_shape, entropic_map, transport_cost
from ot_jax.solvers.entropic.accuracy import PASS_SHARE, Goal
from ot_jax.solvers.entropic.alternating import Alternating, Iteration
from ot_jax.solvers.entropic.marginals import measure, polish
from ot_jax.solvers.entropic.partial import Capped, Partial, PartialIteration
from ot_jax.solvers.entropic.penalty import Pair, Penalty
from ot_jax.solvers.entropic.problem import Problem, dual
from ot_jax.solvers.entropic.symmetric import Symmetric
from ot_jax.solvers.entropic.unbalanced import VARIANTS, Relaxed, Unbalanced, UnbalancedIteration

Entropic = Alternating | Symmetric | Unbalanced | Partial

COARSE_TOL = 1e-4, 1e-3  # the range of a coarse solve's tolerance
COARSE_STEPS = 2000


class Sinkhorn(eqx.Module):
    """How `sinkhorn` and `sinkhorn_divergence` iterate. No option changes the solution.

    Args:
        anderson: How many past steps Anderson acceleration combines, or 0 for none. Past four million
            points it keeps fewer.
        anneal: Whether to lower epsilon in stages from the scale of the costs. A good warm start skips them.
        variant: With `rho`, the iteration: `"standard"` (F), `"translated"` (G) or `"invariant"` (H). The
            default is the last for the KL penalty, and the second for Berg's, which has no invariant one.
    """

    anderson: int = eqx.field(static=True)
    anneal: bool = eqx.field(static=True)
    variant: str | None = eqx.field(static=True)

    def __init__(self, *, anderson: int = 16, anneal: bool = True, variant: str | None = None):
        self.anderson = check_count("anderson", anderson, 0)
        self.anneal = check_flag("anneal", anneal)
        if variant not in (None, *VARIANTS):
            raise ValueError(f"`variant` must be None or one of {VARIANTS}, got {variant!r}.")
        self.variant = variant


class Options(eqx.Module):
    """The static arguments of a solve."""

    method: Sinkhorn
    adjoint: Adjoint
    loop: Loop

    def __init__(self, method: Any, adjoint: Any, loop: Loop, penalty: Penalty | None):
        self.adjoint, self.loop = check_adjoint(adjoint), loop
        if not isinstance(method, Sinkhorn | None):
            raise TypeError(f"`method` must be otx.Sinkhorn(...), got {method!r}.")
        if (
            isinstance(adjoint, Unrolled)
            and method is not None
            and (method.anderson or method.anneal or method.variant)
        ):
            raise ValueError("`adjoint` otx.Unrolled() takes plain steps. Leave `method` out.")
        self.method = Sinkhorn() if method is None else method
        if penalty is not None and penalty.berg and self.method.variant == "invariant":
            raise ValueError('`variant` "invariant" needs the KL `penalty`. Use "translated".')

    def coarsens(self, backend: Backend) -> bool:
        """Whether a solve with no start takes one from a coarser problem."""
        return backend.coarsens and self.method.anneal and isinstance(self.adjoint, Implicit)


def equation_of(
    problem: Problem, penalty: Penalty | None, symmetric: bool = False, mass: Scalar | None = None
) -> Entropic:
    fields = problem.geometry, problem.a, problem.b, problem.epsilon
    if mass is not None:  # it may pass a side's by round-off
        return Partial(
            *fields,
            mass * lax.stop_gradient(jnp.minimum(1, jnp.minimum(problem.a.sum(), problem.b.sum()) / mass)),
        )
    if penalty is not None:
        return Unbalanced(*fields, penalty)
    return Symmetric(*fields) if symmetric else Alternating(*fields)


class SinkhornSolution(Solution):
    """The result of `sinkhorn`.

    Attributes:
        value: The objective V.
        f: The first side's potential, shaped like its weights. In a balanced problem, `<a, f> = <b, g>`.
        g: The second side's potential.
        plan: The lazy plan.
    """

    value: Scalar
    f: Array
    g: Array
    plan: Plan
    _feasible: bool = eqx.field(static=True, default=False)  # the marginals move exactly as the weights do

    @property
    def transport_cost(self) -> Scalar:
        """`<C, P>`. Each read takes one pass over the pairs."""
        return transport_cost(self.plan, feasible=self._feasible)

    def entropic_map(self, x: ArrayLike) -> Array:
        """Carry new points `(k, d)` to the mean of y_j under `b_j exp((g_j - c(x, y_j)) / epsilon)`."""
        return entropic_map(self.plan, jnp.asarray(x) if batch_shape(self.plan) else as_points("x", x))


class Outcome(NamedTuple):
    """The numbers that a solve found."""

    f: Array
    g: Array
    scalings: Pair
    value: Scalar  # without the term epsilon |a| |b|, which cancels in a divergence
    status: Array
    steps: Array
    error: Scalar
    history: Array | None

    def resized(self, n: int, m: int) -> "Outcome":
        f, u = (resized(x, (n,)) for x in (self.f, self.scalings[0]))
        g, v = (resized(x, (m,)) for x in (self.g, self.scalings[1]))
        return self._replace(f=f, g=g, scalings=(u, v))


class Term(eqx.Module):
    """An outcome with its equation. Derivatives are attached only to what is read."""

    equation: Entropic
    outcome: Outcome
    adjoint: Adjoint

    def value(self) -> Scalar:
        if isinstance(self.adjoint, Unrolled):
            return self.outcome.value
        arguments = self.outcome.value, self.equation, self._z(), self.outcome.scalings
        return envelope(*arguments, objective=dual, options=self.adjoint)

    def solution(self) -> SinkhornSolution:
        equation, outcome = self.equation, self.outcome
        f, g = outcome.f, outcome.g
        if isinstance(self.adjoint, Implicit):
            f, g = equation.potentials(implicit(equation, self._z(), options=self.adjoint))
        (rows, columns), translated = equation.geometry.weight_shapes, equation.translated(f, g)
        return SinkhornSolution(
            status=outcome.status,
            steps=outcome.steps,
            error=outcome.error,
            history=outcome.history,
            value=self.value() + equation.epsilon * equation.a.sum() * equation.b.sum(),
            f=translated[0].reshape(rows),
            g=translated[1].reshape(columns),
            plan=Plan(equation.geometry, equation.a, equation.b, f, g, equation.epsilon),
            _feasible=isinstance(self.adjoint, Implicit) and not isinstance(equation, Unbalanced | Partial),
        )

    def resized(self, n: int, m: int) -> "Term":
        """The term cut to this shape, or with points of no weight added up to it."""
        a, b = resized(self.equation.a, (n,), "constant"), resized(self.equation.b, (m,), "constant")
        equation = replace(self.equation, geometry=resized_geometry(self.equation.geometry, n, m), a=a, b=b)
        return Term(equation, self.outcome.resized(n, m), self.adjoint)

    def _z(self) -> Array:
        f, g = self.outcome.f, self.outcome.g
        return g if isinstance(self.equation, Symmetric) else jnp.concatenate([f, g])


def _conclude(
    problem: Problem,
    run: Run,
    value_error: Scalar,
    tol: Scalar,
    invalid: Array,
    infeasible: Array,
    loop: Loop,
) -> Outcome:
    """The outcome of a run whose state is `Measured`. It reports `value_error` if only that is too large."""
    potentials, (rows, _), wanted, error = run.state
    invalid |= jnp.isnan(error)
    f, g = poisoned(potentials, invalid)
    # Round-off can wreck the plan of potentials that still give a good value.
    mass = jnp.where(error < 1, rows, wanted[0]).sum()
    value = problem.payoff(*problem.translated(f, g)) - problem.epsilon * mass
    error = jnp.where((error <= tolerance(tol)) & (value_error > tolerance(tol)), value_error, error)
    ended = ending(run, loop, error, tol, invalid, infeasible)
    scalings = run.state.scalings(problem.epsilon)
    return Outcome(f, g, scalings, value + jnp.where(infeasible, jnp.inf, 0), **vars(ended))


def settle(
    options: Options,
    problem: Problem,
    start: Array | None,
    goal: Goal,
    invalid: Array,
    symmetric: Array,
    mirrored: Array,
    survey: Survey | None = None,
) -> tuple[Problem, Run]:
    """Iterate until the goal is met. The state's `inner.result` holds the potentials, still unmeasured.

    A caller who knows the costs' scale may give their `survey`.
    """
    backend = problem.backend.resident().within(jnp.minimum(PASS_SHARE * goal.tol, goal.wish))
    if options.coarsens(backend):
        start = _coarse_start(options, problem, backend, start, goal, invalid, mirrored)
    return _anneal(options, problem, backend, start, goal, invalid, symmetric, mirrored, survey)


def _iterate(
    options: Options, problem: Problem, start: Array | None, goal: Goal, invalid: Array, symmetric: Array
) -> Outcome:
    iteration, run = settle(options, problem, start, goal, invalid, symmetric, problem.looks_mirrored())
    state = run.state.inner
    f, g = iteration.gauged(*state.result[0])
    if len(f) == len(g):
        f, g = select(symmetric, ((f + g) / 2,) * 2, (f, g))
    run = run._replace(state=polish(iteration, f, g, goal.tol, (state.best <= goal.tol) & ~symmetric))
    return _conclude(iteration, run, state.result[1], goal.tol, invalid, state.infeasible, options.loop)


def _anneal(
    options: Options,
    problem: Problem,
    backend: Backend,
    start: Array | None,
    goal: Goal,
    skip: Array,
    symmetric: Array,
    mirrored: Array,
    survey: Survey | None = None,
) -> tuple[Problem, Run]:
    """Run the accelerated iteration. It reads the costs from `backend` alone."""
    a, b, epsilon, forbids = problem.a, problem.b, problem.epsilon, backend.costs.forbids
    survey = survey or backend.survey(a, b, Accelerated.widest(epsilon) if forbids else math.inf)
    warm = jnp.array(False) if start is None else jnp.isfinite(start).all()
    start = jnp.zeros_like(b) if start is None else jnp.where(warm, start, 0)
    top = jnp.zeros((), jnp.int32)
    if options.method.anneal:
        top = Accelerated.levels(survey.spread, epsilon)
    aim = goal.aim(survey.prices, a, b, epsilon)
    iteration: Iteration | UnbalancedIteration | PartialIteration
    if isinstance(problem, Relaxed):
        iteration = UnbalancedIteration.of(problem, backend, mirrored, aim, options.method.variant)
    elif isinstance(problem, Capped):
        iteration = PartialIteration.of(problem, backend, aim)
    else:
        ceiling = backend.extremes().ceiling if forbids else None
        iteration = Iteration(problem.geometry, a, b, epsilon, backend, ceiling, mirrored, aim)
    top, depth, loop = jnp.where(symmetric, 0, top), affordable(options.method.anderson, len(b)), options.loop
    summit = Guarded.levels(jnp.where(b > 0, aim.prices, 0), epsilon) * options.method.anneal
    solver = Guarded(Accelerated(iteration, epsilon, goal.wish, top, depth, loop.max_steps, goal.tol), summit)
    state = solver.init(iteration.start(start), (jnp.zeros_like(a), start), warm=warm | mirrored, skip=skip)
    return iteration, loop.run(solver, state)


def _coarse_start(
    options: Options,
    problem: Problem,
    backend: Backend,
    start: Array | None,
    goal: Goal,
    invalid: Array,
    mirrored: Array,
) -> Array:
    """`start` if it is finite, and otherwise the potential that a coarser problem's solution gives."""
    start = jnp.full_like(problem.b, jnp.nan) if start is None else start
    needless, coarse = invalid | jnp.isfinite(start).all(), backend.coarsened(problem.a, problem.b)
    small, tol = replace(problem, a=coarse.a, b=coarse.b), jnp.clip(goal.tol / 4, *COARSE_TOL)
    options, goal = replace(options, loop=Loop(COARSE_STEPS)), goal._replace(tol=tol, wish=tol)
    run = _anneal(options, small, coarse.backend, None, goal, needless, mirrored, mirrored)[1]
    f, g = small.gauged(*run.state.inner.result[0])

    def lifted() -> Array:
        softmin = coarse.lift(f + small.epsilon * log_weights(small.a), small.epsilon)
        return jnp.where(needless, start, small.response(softmin, f, g))

    return lax.cond(batch_max(~needless), lifted, lambda: start)


def iterate(
    problem: Problem,
    start: Array | None,
    goal: Goal,
    invalid: Array,
    symmetric: Array | bool,
    options: Options,
) -> Outcome:
    """Solve by the accelerated iteration from the potential g = `start`, with no derivative."""
    nbytes = problem.backend.workspace() * problem.a.dtype.itemsize
    arguments = lax.stop_gradient((problem, start, goal, invalid, jnp.asarray(symmetric)))
    return chunked_under_vmap(functools.partial(_iterate, options), nbytes)(*arguments)


def _unroll(equation: Entropic, start: Array | None, goal: Goal, invalid: Array, loop: Loop) -> Outcome:
    held, goal = lax.stop_gradient((equation, goal))
    aim = goal.aim(held.backend.survey(held.a, held.b).prices, held.a, held.b, held.epsilon)

    def value_error(z: Array, updated: Array) -> Scalar:
        f, g = held.potentials(updated)
        wanted, epsilon = held.b * held.ratios(f, g)[1], held.epsilon
        scale = aim.scale(
            held.payoff(*held.translated(f, g)) - epsilon * wanted.sum(), epsilon * wanted.sum()
        )
        stiffness = epsilon + (held.penalty.rho[1] if isinstance(held, Relaxed) else jnp.inf)
        stakes = Stakes(wanted, aim.prices, stiffness, round_off(g) * (8 + 2 * jnp.abs(g) / epsilon), scale)
        return stakes.value_error(
            stakes.losses(jnp.where(wanted > 0, g - held.potentials(z)[1], 0) / epsilon)
        )

    g = jnp.zeros_like(equation.b) if start is None else jnp.where(jnp.isfinite(start).all(), start, 0)
    z = equation.join(jnp.zeros_like(equation.a), g)
    # Averaging leaves no slow error.
    run = unroll(
        equation, z, goal.tol, invalid, loop, None if isinstance(equation, Symmetric) else value_error
    )
    z, _, error = run.state
    run = run._replace(state=measure(equation, *equation.potentials(z), goal.tol))
    return _conclude(equation, run, error, goal.tol, invalid, jnp.array(False), loop)


def solve(equation: Entropic, start: Array | None, goal: Goal, invalid: Array, options: Options) -> Outcome:
    """Solve in the way that the adjoint needs."""
    if isinstance(options.adjoint, Implicit):
        return iterate(equation, start, goal, invalid, isinstance(equation, Symmetric), options)
    return _unroll(equation, start, goal, invalid, options.loop)
