"""The Sinkhorn divergence."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.boundary import call, resize
from ot_jax.core.arrays import dot, quantile, replace, tiny
from ot_jax.core.batching import over_batch
from ot_jax.core.eager import quick_jit
from ot_jax.core.elementary import capped_exp
from ot_jax.core.faults import Faults, any_fault, scalar_faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import backend_of, padded_shape, prepared, self_geometries
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, cost_fault
from ot_jax.iteration.unrolled import Adjoint, Unrolled
from ot_jax.plans.lazy import Plan
from ot_jax.solvers.entropic.accuracy import FOR_LOSSES, FOR_WEIGHTS, Tolerances, tightened
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.options import Options, Sinkhorn
from ot_jax.solvers.entropic.problem import Problem, Symmetric
from ot_jax.solvers.entropic.solution import Outcome, SinkhornSolution, Term
from ot_jax.solvers.entropic.solve import iterate, solve
from ot_jax.solvers.entropic.warm_start import Target, WarmStart

# Near a fit the gradient is a small difference of terms. The self terms gain these digits in a step or two.
SELF_MARGIN = 8
FIT_MARGIN, PROBES = 3e-3, 16


class DivergenceSolution(Solution):
    """The result of `sinkhorn_divergence`.

    `status` and `error` are the worst of the three terms'. `steps` and `history` are the cross term's.

    Attributes:
        value: The divergence.
    """

    value: Scalar
    _terms: tuple[Term, Term, Term]  # b with b, a with a, a with b

    @property
    def cross(self) -> SinkhornSolution:
        """The solution between `a` and `b`."""
        return _solution(self._terms[2])

    @property
    def self_a(self) -> SinkhornSolution:
        """The solution between `a` and itself."""
        return _solution(self._terms[1])

    @property
    def self_b(self) -> SinkhornSolution:
        """The solution between `b` and itself."""
        return _solution(self._terms[0])

    @property
    def plan(self) -> Plan:
        """The plan of the cross term."""
        return self.cross.plan


def _solved_shape(solution: DivergenceSolution | WarmStart) -> tuple[int, int]:
    return solution.shape if isinstance(solution, WarmStart) else solution._terms[2].equation.geometry.shape


@quick_jit
def _warm_start(solution: DivergenceSolution) -> WarmStart:
    solution = lax.stop_gradient(solution)
    self_b, self_a, cross = solution._terms
    ended = solution.status, solution.steps, solution.error, None
    return WarmStart(*ended, solution.value, self_a.outcome.g, cross.outcome.g, Target.of(self_b))


@resize.register
def _resize(solution: DivergenceSolution, n: int, m: int) -> DivergenceSolution:
    self_b, self_a, cross = solution._terms
    return replace(solution, _terms=(self_b.resized(m, m), self_a.resized(n, n), cross.resized(n, m)))


def _solution(term: Term) -> SinkhornSolution:
    geometry = term.equation.geometry
    if term.outcome.status.ndim or (shape := padded_shape(geometry, term)) is None:
        return _read(term)
    return resize(_read(term.resized(*shape)), *geometry.shape)


@quick_jit
def _read(term: Term) -> SinkhornSolution:
    return over_batch(Term.solution, term.outcome.status.ndim)(term)


def sinkhorn_divergence(
    geometry: Geometry,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    rho: Any = None,
    penalty: str = "kl",
    tol: ArrayLike = 1e-3,
    max_steps: int = 5000,
    init: DivergenceSolution | WarmStart | None = None,
    method: Sinkhorn | None = None,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
) -> DivergenceSolution:
    """Compute `V(a, b) - V(a, a) / 2 - V(b, b) / 2 + (epsilon / 2) (|a| - |b|)^2`, which is 0 for `a = b`.

    The arguments are those of `sinkhorn`, and apply to each term. `init` is an earlier divergence. It
    warm-starts all three terms, and if the second measure and epsilon have not changed, its `self_b` is
    reused without a solve.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> round(float(otx.sinkhorn_divergence(otx.PointCloud(x, x + 2), epsilon=0.1).value), 3)
        4.0
    """
    inputs = Inputs(geometry, a, b, epsilon, tol, rho, penalty)
    options = Options(
        method, adjoint, Loop.checked("sinkhorn_divergence", max_steps, history, progress), inputs.penalty
    )
    _check(inputs, init)
    return call("sinkhorn_divergence", _divergence, inputs, init, options)


def divergence_step(inputs: Inputs, init: WarmStart | None, max_steps: int) -> tuple[Scalar, WarmStart]:
    """The divergence, and the start for the next. The rest of the solution is never cut to size."""

    def step(*arguments: Any) -> tuple[WarmStart, Faults]:
        solution, faults = _divergence(*arguments)
        return replace(_warm_start(solution), value=solution.value), faults

    _check(inputs, init)
    start = call(
        "sinkhorn_divergence", step, inputs, init, Options(None, None, Loop(max_steps), inputs.penalty)
    )
    return start.value, replace(start, value=lax.stop_gradient(start.value))


def _check(inputs: Inputs, init: Any) -> None:
    if not isinstance(init, DivergenceSolution | WarmStart | None):
        raise TypeError(
            f"`init` must be an earlier result of otx.sinkhorn_divergence, got {type(init).__name__}."
        )
    if init is not None and _solved_shape(init) != inputs.geometry.shape:
        raise ValueError(
            f"`init` solves a problem of shape {_solved_shape(init)}, not {inputs.geometry.shape}. "
            "Pass None for a new size."
        )
    if init is not None and init.status.ndim:
        raise ValueError("`init` is a batch of solutions. Map the call over it with jax.vmap.")
    self_geometries(inputs.geometry)  # it refuses a rectangular matrix, which padding could make square


@quick_jit
def _divergence(
    inputs: Inputs, init: DivergenceSolution | WarmStart | None, options: Options
) -> tuple[DivergenceSolution, Faults]:
    problem, faults = inputs.problem()
    faults |= scalar_faults(inputs.epsilon, inputs.tol)
    equations, measures = [problem], problem.weights if inputs.uniform else inputs.measures()
    for geometry, w in zip(self_geometries(inputs.geometry), measures, strict=True):
        kind = Symmetric if problem.balanced and backend_of(geometry).costs.symmetric else Problem
        equations.insert(0, kind(prepared(geometry, w, w), w, w, problem.epsilon, problem.marginal))
    tolerances = Tolerances.of(inputs.tol, (inputs.a, inputs.b), equations, FOR_LOSSES)
    if options.coarsens(problem.backend):
        # From coarse starts the terms' errors do not cancel, so they must be small beside the gradient.
        needed = jnp.maximum(FIT_MARGIN * _mismatch(*lax.stop_gradient((problem, equations[0]))), FOR_WEIGHTS)
        tolerances = tolerances._replace(
            tight=jnp.maximum(
                tightened(tolerances.tight, equations, to=0), jnp.minimum(tolerances.tight, needed)
            )
        )
    start = _warm_start(init) if isinstance(init, DivergenceSolution) else init
    outcomes = _solve_terms(equations, start, tolerances, any_fault(faults), options)
    self_b, self_a, cross = (Term(*pair, options.adjoint) for pair in zip(equations, outcomes, strict=True))
    status = functools.reduce(jnp.maximum, (outcome.status for outcome in outcomes))
    solution = DivergenceSolution(
        status=status,
        steps=cross.outcome.steps,
        error=functools.reduce(jnp.maximum, (outcome.error for outcome in outcomes)),
        history=cross.outcome.history,
        value=cross.value() - (self_a.value() + self_b.value()) / 2,
        _terms=(self_b, self_a, cross),
    )
    return solution, faults | cost_fault(status)


def _mismatch(cross: Problem, self_b: Problem) -> Scalar:
    """The relative difference of the two measures, once the kernel has blurred them, at a few points of b."""
    probes = quantile(cross.b, (jnp.arange(PROBES, dtype=cross.b.dtype) + 0.5) / PROBES)
    first, second = (
        dot(capped_exp(-costs.rows(probes) / cross.epsilon, 1), w)
        for costs, w in ((cross.backend.costs.T, cross.a), (self_b.backend.costs, self_b.b))
    )
    return (jnp.abs(first - second) / (first + second + tiny(first))).mean()


def _solve_terms(
    equations: list[Problem], init: WarmStart | None, tolerances: Tolerances, invalid: Array, options: Options
) -> list[Outcome]:
    """Solve the three terms in turn.

    With no warm start and no coarser problem, the cross term starts from the potential of b with itself.
    Close measures then converge at once, and the divergence is non-negative from the first step.
    """
    tol, own = (
        tolerances.tol,
        tolerances._replace(tight=jnp.minimum(tolerances.tight, tolerances.tol / SELF_MARGIN)),
    )
    coarse = [options.coarsens(equation.backend) for equation in equations]
    starts = [jnp.full_like(each.b, jnp.nan if c else 0) for each, c in zip(equations, coarse, strict=True)]
    kept, unchanged = None, jnp.array(False)
    if init is not None:
        starts = init.potentials(tol)
        if isinstance(options.adjoint, Implicit):
            kept, unchanged = init.target.reused(equations[0], tol, options.loop)

    def cross_start(g_b: Array) -> Array:
        if coarse[2]:
            return starts[2]
        return g_b if init is None else jnp.where(jnp.isnan(starts[2]).any(), g_b, starts[2])

    def run(solver: Callable[[], Outcome], reuse: Array) -> Outcome:
        return solver() if kept is None else lax.cond(reuse & ~invalid, lambda: kept, solver)

    problems = [Problem(each.geometry, each.a, each.b, each.epsilon, each.marginal) for each in equations]
    if isinstance(options.adjoint, Unrolled) or not all(_alike(problems[0], other) for other in problems[1:]):
        self_b = run(lambda: solve(equations[0], starts[0], own, invalid, options), unchanged)
        self_a = solve(equations[1], starts[1], own, invalid, options)
        cross = tolerances._replace(baseline=(self_a.value + self_b.value) / 2)
        return [self_b, self_a, solve(equations[2], cross_start(self_b.g), cross, invalid, options)]

    # Terms of one shape share one compiled solver and one kernel's memory.
    symmetric = isinstance(equations[0], Symmetric)

    def term(earlier: tuple[Array, Scalar], index: Array) -> tuple[tuple[Array, Scalar], Outcome]:
        g_b, total = earlier
        aims = own, own, tolerances._replace(baseline=total / 2)
        problem, start, aim = jax.tree.map(
            lambda x, y, z: x if x is y is z else lax.select_n(index, *lax.stop_gradient((x, y, z))),
            *zip(problems, (*starts[:2], cross_start(g_b)), aims, strict=True),
        )
        outcome = run(
            lambda: iterate(problem, start, aim, invalid, symmetric & (index < 2), options),
            unchanged & (index == 0),
        )
        return (jnp.where(index == 0, outcome.g, g_b), total + outcome.value), outcome

    _, outcomes = lax.scan(term, (starts[0], jnp.zeros_like(tol)), jnp.asarray(np.arange(3, dtype=np.int32)))
    return [jax.tree.map(operator.itemgetter(k), outcomes) for k in range(3)]


def _alike(x: Any, y: Any) -> bool:
    """Whether two pytrees have the same structure, shapes and dtypes."""
    return bool(eqx.tree_equal(*jax.tree.map(lambda u: (u.shape, u.dtype), (x, y))))
