"""One entropic solve, from checked inputs to its outcome."""

import functools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.base import Backend, Survey
from ot_jax.core.arrays import anywhere, log_weights, replace, round_off, select
from ot_jax.core.batching import batch_max, chunked_under_vmap
from ot_jax.core.elementary import expm1
from ot_jax.core.faults import nan_if
from ot_jax.core.fusion import extent, separate_sums
from ot_jax.iteration.annealing import COOLING, SPREAD_AT_TOP, Annealed, levels, widest
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import ending, tolerance
from ot_jax.iteration.unrolled import unroll
from ot_jax.solvers.entropic.accuracy import PASS_SHARE, Tolerances, value_losses
from ot_jax.solvers.entropic.measured import measure, polish, unmeasured
from ot_jax.solvers.entropic.options import Options
from ot_jax.solvers.entropic.penalty import Penalty
from ot_jax.solvers.entropic.problem import Problem, Symmetric
from ot_jax.solvers.entropic.semidual import Gauge, SemiDual
from ot_jax.solvers.entropic.solution import Outcome

COARSE_TOL = 1e-4, 1e-3  # the range of a coarse solve's tolerance
COARSE_STEPS = 2000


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
        warm = ~anywhere(~jnp.isfinite(start))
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
        error = jnp.where(state.best < jnp.inf, state.best, state.error)
        run = run._replace(state=unmeasured(problem, backend, f, g, error))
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
