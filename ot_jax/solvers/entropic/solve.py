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
from ot_jax.core.elementary import expm1
from ot_jax.core.faults import nan_if
from ot_jax.core.fusion import extent, separate_sums
from ot_jax.geometry.base import resized_geometry
from ot_jax.geometry.point_cloud import as_points
from ot_jax.iteration.annealing import COOLING, SPREAD_AT_TOP, Annealed, levels, widest
from ot_jax.iteration.implicit import Implicit, envelope, implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import Solution, ending, tolerance
from ot_jax.iteration.unrolled import Adjoint, Unrolled, check_adjoint, unroll
from ot_jax.plans.lazy import Plan, batch_shape, entropic_map, transport_cost
from ot_jax.solvers.entropic.accuracy import PASS_SHARE, Tolerances, value_losses
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.measured import measure, polish, unmeasured
from ot_jax.solvers.entropic.penalty import Penalty
from ot_jax.solvers.entropic.problem import Problem, Symmetric, dual
from ot_jax.solvers.entropic.semidual import VARIANTS, Gauge, SemiDual

COARSE_TOL = 1e-4, 1e-3  # the range of a coarse solve's tolerance
COARSE_STEPS = 2000


class Sinkhorn(eqx.Module):
    """How `sinkhorn` and `sinkhorn_divergence` iterate. No option changes the solution.

    Args:
        anderson: 0 for plain steps. With any other count they are accelerated by conjugate gradients, which
            on this problem do the work of Anderson's method with a memory of any length.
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
    plan: bool = eqx.field(static=True)  # without it only the value is read, which takes no last pass

    def __init__(self, method: Any, adjoint: Any, loop: Loop, penalty: Penalty | None, plan: bool = True):
        self.adjoint, self.loop, self.plan = check_adjoint(adjoint), loop, plan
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

    def variant(self, problem: Problem) -> str:
        if not isinstance(problem.marginal, Penalty):
            return "standard"
        return self.method.variant or ("translated" if problem.marginal.berg else "invariant")

    def coarsens(self, backend: Backend) -> bool:
        """Whether a solve with no start takes one from a coarser problem."""
        return backend.coarsens and self.method.anneal and isinstance(self.adjoint, Implicit)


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

    equation: Problem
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
            _feasible=isinstance(self.adjoint, Implicit) and equation.balanced,
        )

    def resized(self, n: int, m: int) -> "Term":
        """The term cut to this shape, or with points of no weight added up to it."""
        a, b = resized(self.equation.a, (n,), "constant"), resized(self.equation.b, (m,), "constant")
        equation = replace(self.equation, geometry=resized_geometry(self.equation.geometry, n, m), a=a, b=b)
        return Term(equation, self.outcome.resized(n, m), self.adjoint)

    def _z(self) -> Array:
        return self.equation.join(self.outcome.f, self.outcome.g)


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
    potentials, *_, value, error = run.state
    invalid |= jnp.isnan(error)
    f, g, value = nan_if((*potentials, value), invalid)
    error = jnp.where((error <= tolerance(tol)) & (value_error > tolerance(tol)), value_error, error)
    ended = ending(run, loop, error, tol, invalid, infeasible)
    scalings = run.state.scalings(problem.epsilon)
    return Outcome(f, g, scalings, value + jnp.where(infeasible, jnp.inf, 0), **vars(ended))


def ascend(
    options: Options,
    problem: Problem,
    start: Array | None,
    tolerances: Tolerances,
    *,
    skip: Array,
    mirrored: Array,
    symmetric: Array | bool = False,
    survey: Survey | None = None,
    backend: Backend | None = None,
) -> tuple[Backend, Run]:
    """Maximise the dual. The state's `result` holds the potentials, whose plan is still unmeasured.

    Args:
        mirrored: Whether this may be a measure against itself.
        symmetric: Whether it is known to be, and so needs no annealing.
        survey: That of the costs, if the caller knows their scale.
        backend: One to read the costs from, in the place of the problem's.
    """
    (a, b), epsilon, method = problem.weights, problem.epsilon, options.method
    if backend is None:
        backend = problem.backend.resident().within(
            jnp.minimum(PASS_SHARE * tolerances.tol, tolerances.tight)
        )
        if options.coarsens(backend):
            start = _coarse_start(options, problem, backend, start, tolerances, skip, mirrored)
    forbids, zero = backend.costs.forbids, jnp.zeros_like(epsilon)
    spread, prices = survey or backend.survey(a, b, widest(epsilon) if forbids else math.inf)
    warm, centre = jnp.array(False), zero
    if start is not None:
        warm = jnp.isfinite(start).all()
        start = jnp.where(warm, start, 0)
        centre = problem.marginal.centre(1, start, b)
    start = jnp.zeros_like(b) if start is None else start
    if isinstance(problem.marginal, Penalty):
        mirrored &= problem.marginal.rho[0] == problem.marginal.rho[1]
    elif not problem.balanced:
        mirrored = jnp.array(False)
    ceiling = backend.extremes().ceiling if forbids else None
    semidual = SemiDual(
        problem,
        backend,
        tolerances.with_baseline(problem),
        prices,
        ceiling,
        mirrored,
        options.variant(problem),
    )
    solver = Annealed(
        semidual, epsilon, tolerances.tight, tolerances.tol, options.loop.max_steps, method.anderson > 0
    )
    if method.anneal:
        # All points touch at half the dearest price. A distant row's second choice may need a level more.
        hottest = levels(jnp.maximum(extent(jnp.where(b > 0, prices, 0)) / (2 * epsilon), COOLING)) + 1
        top = jnp.where(symmetric, 0, levels(spread / (SPREAD_AT_TOP * epsilon)))
        solver = replace(solver, top=top, hottest=hottest * ((tolerances.tol > 0) & solver.accelerate))
    state = solver.init(
        start, Gauge(zero, centre), (jnp.zeros_like(a), start), warm=warm | mirrored, skip=skip
    )
    return backend, options.loop.run(solver, state)


def _iterate(
    options: Options,
    problem: Problem,
    start: Array | None,
    tolerances: Tolerances,
    invalid: Array,
    symmetric: Array,
) -> Outcome:
    backend, run = ascend(
        options,
        problem,
        start,
        tolerances,
        skip=invalid,
        mirrored=problem.looks_mirrored(),
        symmetric=symmetric,
    )
    state, (f, g), tol = run.state, run.state.result, tolerances.tol
    if len(f) == len(g):
        f, g = select(symmetric, ((f + g) / 2,) * 2, (f, g))
    if options.plan:
        run = run._replace(state=polish(problem, backend, f, g, tol, (state.best <= tol) & ~symmetric))
    else:
        run = run._replace(state=unmeasured(problem, backend, f, g, state.best))
    return _conclude(problem, run, state.value_error, tol, invalid, state.infeasible, options.loop)


def _coarse_start(
    options: Options,
    problem: Problem,
    backend: Backend,
    start: Array | None,
    tolerances: Tolerances,
    invalid: Array,
    mirrored: Array,
) -> Array:
    """`start` if it is finite, and otherwise the potential that a coarser problem's solution gives."""
    start, epsilon = jnp.full_like(problem.b, jnp.nan) if start is None else start, problem.epsilon
    needless, coarse = invalid | jnp.isfinite(start).all(), backend.coarsened(problem.a, problem.b)
    small, tol = replace(problem, a=coarse.a, b=coarse.b), jnp.clip(tolerances.tol / 4, *COARSE_TOL)
    f, g = ascend(
        replace(options, loop=Loop(COARSE_STEPS)),
        small,
        None,
        tolerances._replace(tol=tol, tight=tol),
        skip=needless,
        mirrored=mirrored,
        symmetric=mirrored,
        backend=coarse.backend,
    )[1].state.result

    def lifted() -> Array:
        softmin = coarse.lift(f + epsilon * log_weights(small.a), epsilon)
        return jnp.where(needless, start, problem.respond(1, softmin, small.translation(f, g), epsilon)[0])

    return lax.cond(batch_max(~needless), lifted, lambda: start)


def iterate(
    problem: Problem,
    start: Array | None,
    tolerances: Tolerances,
    invalid: Array,
    symmetric: Array | bool,
    options: Options,
) -> Outcome:
    """Solve from the potential g = `start`, with no derivative."""
    nbytes = problem.backend.workspace() * problem.a.dtype.itemsize
    arguments = lax.stop_gradient((problem, start, tolerances, invalid, jnp.asarray(symmetric)))
    return chunked_under_vmap(functools.partial(_iterate, options), nbytes)(*arguments)


def _unroll(
    problem: Problem, start: Array | None, tolerances: Tolerances, invalid: Array, loop: Loop
) -> Outcome:
    held, tolerances = lax.stop_gradient((problem, tolerances.with_baseline(problem)))
    marginal, epsilon, prices = held.marginal, held.epsilon, held.backend.survey(*held.weights).prices

    def value_error(z: Array, updated: Array) -> Scalar:
        f, g = held.potentials(updated)
        nu, step = held.translation(f, g), jnp.clip((g - held.potentials(z)[1]) / epsilon, -40, 40)
        wanted = held.b * held.ratios(f, g, nu, held.backend)[1]
        noise = wanted * round_off(g) * (8 + 2 * jnp.abs(g) / epsilon)
        losses = value_losses(wanted * expm1(-step), noise, step, prices, epsilon + marginal.stiffness())
        payoff = marginal.payoff(marginal.translated((f, g), nu), held.weights)
        return losses.sum() / tolerances.scale(payoff - epsilon * wanted.sum(), epsilon * wanted.sum())

    g = jnp.zeros_like(problem.b) if start is None else jnp.where(jnp.isfinite(start).all(), start, 0)
    z, tol = problem.join(*problem.gauged(jnp.zeros_like(problem.a), g)), tolerances.tol
    if isinstance(problem, Symmetric):  # averaging leaves no slow error
        run = unroll(problem, g, tol, invalid, loop)
    else:
        run = unroll(problem, z, tol, invalid, loop, value_error)
    z, _, error = run.state
    run = run._replace(state=measure(problem, problem.backend, *problem.potentials(z), tol, separate_sums))
    return _conclude(problem, run, error, tol, invalid, jnp.array(False), loop)


def solve(
    problem: Problem, start: Array | None, tolerances: Tolerances, invalid: Array, options: Options
) -> Outcome:
    """Solve in the way that the adjoint needs."""
    if isinstance(options.adjoint, Implicit):
        return iterate(problem, start, tolerances, invalid, isinstance(problem, Symmetric), options)
    return _unroll(problem, start, tolerances, invalid, options.loop)
