"""Gromov-Wasserstein transport, and its divergence."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Scalar

from ot_jax.boundary import call, resize
from ot_jax.core.arrays import as_array, replace
from ot_jax.core.eager import quick_jit, resized
from ot_jax.core.faults import Faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import backend_of
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution
from ot_jax.plans.lazy import Plan, batch_shape
from ot_jax.solvers.gromov.inputs import Inputs
from ot_jax.solvers.gromov.solve import GromovWassersteinSolution, Options, Start, solve


class GromovWassersteinDivergenceSolution(Solution):
    """The result of `gromov_wasserstein_divergence`.

    `status` and `error` are the worst of the three terms'. `steps` and `history` are the cross term's.

    Attributes:
        value: The divergence.
        cross: The solution between the two spaces.
        self_a: The solution between the first and itself.
        self_b: The solution between the second and itself.
    """

    value: Scalar
    cross: GromovWassersteinSolution
    self_a: GromovWassersteinSolution
    self_b: GromovWassersteinSolution

    @property
    def plan(self) -> Plan:
        """The plan of the cross term."""
        return self.cross.plan


def gromov_wasserstein(
    first: Geometry,
    second: Geometry,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    cross: Geometry | None = None,
    alpha: ArrayLike | None = None,
    rho: Any = None,
    tol: ArrayLike = 1e-3,
    max_steps: int = 1000,
    init: GromovWassersteinSolution | Plan | ArrayLike | None = None,
    adjoint: Implicit | None = None,
    history: bool = False,
    progress: bool = False,
) -> GromovWassersteinSolution:
    """Match two spaces by the costs within each, A and B. It finds a local minimum over plans of

        V = alpha E(P) + (1 - alpha) <cross, P> + epsilon KL(P | a x b)
        E = sum_ijkl (A_ik - B_jl)^2 P_ij P_kl

    Memory is linear if all the costs are squared Euclidean or cosine, on point clouds or grids.

    Args:
        first: The costs A, as `PointCloud(x)`, a square `CostMatrix` or a `Grid`.
        second: The costs B. The two spaces may differ in kind, size and dimension.
        a: Weights of the first space. By default uniform, with mass 1.
        b: Weights of the second, of the same mass unless `rho` is set.
        epsilon: The regularisation, in the units of a cost's square. Start from
            `0.01 * first.mean_cost() * second.mean_cost()`. The plain number 0 gives an unregularised plan.
        cross: A cost between the two spaces, such as between features that they share.
        alpha: The weight of E, from 0 to 1. By default 1, or 0.5 with `cross`.
        rho: None for a balanced problem. Otherwise a number, or one for each side, as in Sejourne, Vialard
            and Peyre (2021): V gains `rho_a KL(mu x mu | a x a) + rho_b KL(nu x nu | b x b)` for the plan's
            marginals, and its entropy term becomes `epsilon KL(P x P | a x b x a x b) / 2`.
        tol: The bound on the L1 error of the marginals, and on a tenth of the L1 distance by which a step
            still moves the plan. At `epsilon=0` it bounds the Frank-Wolfe gap, relative to the value.
        max_steps: The most steps to take. Each is a whole transport problem.
        init: An earlier solution, any `Plan`, or an `(n, m)` matrix, from which to start. By default the
            solver tries several alignments of the principal axes on a small copy of the problem.
        adjoint: An `otx.Implicit`, for the derivatives of the plan and the distortion.
        history: Whether to record the error at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> line, bent = otx.PointCloud([0.0, 1.0, 3.0]), otx.PointCloud([[0.0, 3.0], [0.0, 0.0], [0.1, 2.0]])
        >>> otx.gromov_wasserstein(line, bent, epsilon=0.1).plan.dense().argmax(1).tolist()
        [0, 2, 1]
    """
    inputs = Inputs(first, second, a, b, epsilon, cross, alpha, rho, tol)
    options = _options("gromov_wasserstein", adjoint, max_steps, history, progress)
    return call("gromov_wasserstein", _solve, inputs, _start(init, inputs.shape), options)


def gromov_wasserstein_divergence(
    first: Geometry,
    second: Geometry,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    cross: Geometry | None = None,
    alpha: ArrayLike | None = None,
    rho: Any = None,
    tol: ArrayLike = 1e-3,
    max_steps: int = 1000,
    init: GromovWassersteinDivergenceSolution | GromovWassersteinSolution | Plan | ArrayLike | None = None,
    adjoint: Implicit | None = None,
    history: bool = False,
    progress: bool = False,
) -> GromovWassersteinDivergenceSolution:
    """Compute `V(first, second) - V(first, first) / 2 - V(second, second) / 2`, to use as a loss.

    It is 0 between a space and any rotated, reflected or shuffled copy, if the solver finds that match. The
    arguments are those of `gromov_wasserstein`. An earlier divergence as `init` warm-starts all three terms,
    and any other start only the cross term. A `CostMatrix` as `cross` needs its `self_costs`.

    Examples:
        >>> x = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0], [2.0, 3.0]])
        >>> mirrored = otx.PointCloud(x[::-1, ::-1])
        >>> solution = otx.gromov_wasserstein_divergence(otx.PointCloud(x), mirrored, epsilon=2.0)
        >>> abs(float(solution.value)) < 1e-3
        True
    """
    inputs = Inputs(first, second, a, b, epsilon, cross, alpha, rho, tol)
    options = _options("gromov_wasserstein_divergence", adjoint, max_steps, history, progress)
    inputs.against_themselves()  # it refuses a rectangular matrix, which padding could make square
    given: tuple[Any, ...] = init, None, None
    if isinstance(init, GromovWassersteinDivergenceSolution):
        given = init.cross, init.self_a, init.self_b
    n, m = inputs.shape
    starts = _Starts(*map(_start, given, ((n, m), (n, n), (m, m))))
    return call("gromov_wasserstein_divergence", _divergence, inputs, starts, options)


def _options(name: str, adjoint: Any, *loop: Any) -> Options:
    if not isinstance(adjoint, Implicit | None):
        raise TypeError(f"`adjoint` must be otx.Implicit(...) here, got {adjoint!r}.")
    return Options(adjoint or Implicit(), Loop.checked(name, *loop))


def _start(init: Any, shape: tuple[int, int]) -> Start | None:
    if init is None:
        return None
    plan = getattr(init, "plan", None) if isinstance(init, Solution) else init
    if plan is None:
        raise TypeError(f"`init` must have a plan, which a {type(init).__name__} lacks.")
    if not isinstance(plan, Plan):
        plan = as_array("init", plan)
    elif batch_shape(plan):
        raise ValueError("`init` is a batch of solutions. Map the call over it with jax.vmap.")
    if plan.shape != shape:
        raise ValueError(f"`init` is a plan of shape {plan.shape}, not {shape}. Pass None for a new size.")
    return Start(plan, isinstance(init, GromovWassersteinSolution | GromovWassersteinDivergenceSolution))


class _Starts(eqx.Module):
    cross: Start | None
    self_a: Start | None
    self_b: Start | None


@resize.register(_Starts)
@resize.register(GromovWassersteinDivergenceSolution)
def _resize_terms(terms: Any, n: int, m: int) -> Any:
    self_a, self_b = resize(terms.self_a, n, n), resize(terms.self_b, m, m)
    return replace(terms, cross=resize(terms.cross, n, m), self_a=self_a, self_b=self_b)


@resize.register(Start)
@resize.register(GromovWassersteinSolution)
def _resize_plan(holder: Any, n: int, m: int) -> Any:
    plan = holder.plan
    return replace(
        holder, plan=resize(plan, n, m) if isinstance(plan, Plan) else resized(plan, (n, m), "constant")
    )


_solve = quick_jit(solve)


@quick_jit
def _divergence(
    inputs: Inputs, starts: _Starts, options: Options
) -> tuple[GromovWassersteinDivergenceSolution, Faults]:
    options = replace(options, subtracted=True)
    cross, faults = solve(inputs, starts.cross, options)
    terms = [cross]
    for own, start in zip(inputs.against_themselves(), (starts.self_a, starts.self_b), strict=True):
        symmetric = own.penalty is None and (own.cross is None or backend_of(own.cross).costs.symmetric)
        term, more = solve(own, start, replace(options, itself=True, symmetric=symmetric))
        terms.append(term)
        last = next(reversed(faults))  # the one that only a solve finds
        faults[last] |= more[last]
    solution = GromovWassersteinDivergenceSolution(
        status=functools.reduce(jnp.maximum, (term.status for term in terms)),
        steps=cross.steps,
        error=functools.reduce(jnp.maximum, (term.error for term in terms)),
        history=cross.history,
        value=cross.value - (terms[1].value + terms[2].value) / 2,
        cross=cross,
        self_a=terms[1],
        self_b=terms[2],
    )
    return solution, faults
