"""Transport between two measures on the line."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.backends.functions import check_exponent
from ot_jax.boundary import report
from ot_jax.core.arrays import replace, working_dtype
from ot_jax.core.batching import batch_max
from ot_jax.core.clouds import Parts
from ot_jax.core.conversion import check_resolution
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, nan_if, non_negative_fault
from ot_jax.geometry import PointCloud
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.implicit import stationary
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import ending
from ot_jax.plans.sparse import SparsePlan
from ot_jax.solvers.bounded import TransportSolution
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.marginal import Pair
from ot_jax.solvers.entropic.sinkhorn import warm_start
from ot_jax.solvers.line.coarse import COARSE_FROM, coarse_start
from ot_jax.solvers.line.corners import attached
from ot_jax.solvers.line.frank_wolfe import FrankWolfe
from ot_jax.solvers.line.measures import (
    Certified,
    LineOptions,
    as_line,
    ascending,
    ordered,
    restored,
    solve_balanced,
    solve_unbalanced,
)
from ot_jax.solvers.line.pair import LineTransport
from ot_jax.solvers.line.remainders import lost_in_conversion, remainders
from ot_jax.solvers.line.staircase import Staircase, c_transform


def transport_1d(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    p: float = 2,
    rho: Any = None,
    penalty: str = "kl",
    tol: ArrayLike = 1e-4,
    max_steps: int = 20_000,
    init: TransportSolution | None = None,
    method: FrankWolfe | None = None,
    history: bool = False,
    progress: bool = False,
) -> TransportSolution:
    """Unregularised transport on the line, for the cost `|x - y|^p`. The plan is an `otx.SparsePlan`.

    A balanced problem is solved exactly, in one step. An unbalanced one takes Frank-Wolfe steps.

    Args:
        x: The first side's points, in any order.
        y: The second side's points.
        a: Weights of the first side. By default uniform, with mass 1.
        b: Weights of the second side.
        p: The exponent, at least 1. No root is taken.
        rho: As for `sinkhorn`: None for a balanced problem, a number, or a pair.
        penalty: `"kl"` or `"berg"`.
        tol: The bound on `(upper_bound - lower_bound) / upper_bound`. 0 runs exactly `max_steps` steps.
        max_steps: The most steps to take.
        init: An earlier solution with a second side of the same size, as a warm start.
        method: An `otx.FrankWolfe`.
        history: Whether to record the gap at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> solution = otx.transport_1d([2.0, 0.0], [0.5, 2.5])
        >>> float(solution.value), solution.plan.barycentric_map()[:, 0].tolist()
        (0.25, [2.5, 0.5])
    """
    cloud = PointCloud(as_line("x", x), as_line("y", y), cost=check_exponent("p", p), backend="stream")
    inputs = Inputs(cloud, a, b, 0.0, tol, rho, penalty)
    check_resolution([x, y], working_dtype(cloud))
    options = LineOptions(method, Loop.checked("transport_1d", max_steps, history, progress))
    if not isinstance(init, TransportSolution | None):
        raise TypeError(f"`init` must be an earlier result of otx.transport_1d, got {type(init).__name__}.")
    start = init and warm_start(init, cloud.weight_shapes[1])
    lost = lost_in_conversion(a, inputs.a), lost_in_conversion(b, inputs.b)
    solution, faults = solve(inputs, lost, start, float(p), options)
    report("transport_1d", solution, faults, inputs.tol)
    return solution


def _objective(problem: LineTransport, optimum: tuple[Staircase, Pair]) -> Scalar:
    path, potentials = optimum
    return (path.masses * problem.costs(path)).sum() + problem.penalty.payoff(potentials, problem.weights)


def _start(problem: LineTransport, g: Array | None, tol: Scalar, method: FrankWolfe) -> Vector:
    """The better of a cold start and an earlier potential's c-transforms, which are always feasible."""
    zero, (x, y), b = jnp.zeros_like(jnp.concatenate(problem.masses)), problem.points, problem.masses[1]
    cold = coarse_start(problem, tol) if method._refined and len(zero) >= COARSE_FROM else zero
    cold *= problem.longest_step(zero, cold)
    if g is None:
        return cold
    f = c_transform(x, y, jnp.where(b > 0, g - problem.penalty.centre(1, g, b), -jnp.inf), problem.p)
    z = jnp.concatenate([f, c_transform(y, x, f, problem.p)])
    z *= problem.longest_step(zero, z)
    return jnp.where(problem.dual(z) > problem.dual(cold), z, cold)


def _balanced(problem: LineTransport, extra: Parts, orders: Parts, loop: Loop) -> Certified:
    in_order = replace(
        problem, points=ordered(problem.points, orders), masses=ordered(problem.masses, orders)
    )
    found = solve_balanced(in_order, ordered(extra, orders), loop)
    path = found.path._replace(indices=tuple(found.path.gather(orders)))
    return found._replace(path=path, z=jnp.concatenate(restored(problem.split(found.z), orders)))


def _unbalanced(
    problem: LineTransport, orders: Parts, g: Array | None, tol: Scalar, invalid: Array, options: LineOptions
) -> Certified:
    """Points of no mass would break the path's blocks, so they go last, as copies of the last live one."""
    gaps = batch_max(jnp.stack([(w == 0).any() for w in problem.masses]).any())
    packs = lax.cond(gaps, lambda: tuple(map(_live_first, problem.masses, orders)), lambda: orders)
    masses = ordered(problem.masses, packs)
    points = (
        jnp.where(w > 0, x, x[(w > 0).sum() - 1])
        for x, w in zip(ordered(problem.points, packs), masses, strict=True)
    )
    packed = replace(problem, points=tuple(points), masses=masses)
    start = _start(*lax.stop_gradient((packed, None if g is None else g[packs[1]], tol)), options.method)
    found = solve_unbalanced(packed, start, tol, invalid, options)
    sides, cells = attached(packed, found)
    path = found.path._replace(indices=tuple(found.path.gather(packs)), masses=cells)
    potentials = restored(sides, packs)

    def completed() -> tuple[Parts, Parts]:
        """Potentials that are feasible for all pairs, and the slopes, which only live points bound."""
        (f, g), (x, y), (a, b) = (
            ordered(each, orders) for each in (potentials, problem.points, problem.masses)
        )
        g = jnp.where(b > 0, g, c_transform(y, x, jnp.where(a > 0, f, -jnp.inf), problem.p))
        feasible, slopes = (
            restored((jnp.where(a > 0, f, c_transform(x, y, h, problem.p)), g), orders)
            for h in (g, jnp.where(b > 0, g, -jnp.inf))
        )
        return feasible, slopes

    potentials, slopes = lax.cond(gaps, completed, lambda: (potentials, potentials))
    change = stationary(problem, (path, slopes), objective=_objective)
    return found._replace(
        path=path, z=jnp.concatenate(potentials), lower=found.lower + change, upper=found.upper + change
    )


def _live_first(w: Array, order: Array) -> Array:
    live = w[order] > 0
    passed = jnp.cumsum(live)
    return restored((order,), (jnp.where(live, passed - 1, passed[-1] + jnp.arange(len(w)) - passed),))[0]


@functools.partial(quick_jit, static_argnames="p")
def solve(
    inputs: Inputs, lost: tuple[Any, Any], start: Array | None, p: float, options: LineOptions
) -> tuple[TransportSolution, Faults]:
    given, faults = inputs.problem()
    faults |= non_negative_fault("tol", inputs.tol)
    cloud: Any = given.geometry
    invalid, points = any_fault(faults), (cloud.x[:, 0], cloud.y[:, 0])
    orders = ascending(points)
    problem = LineTransport(points, (given.a, given.b), p, inputs.penalty)  # type: ignore[arg-type]
    if inputs.penalty is None:
        found = _balanced(
            problem, remainders(problem.masses, (inputs.a, inputs.b), lost), orders, options.loop
        )
        f, g = problem.split(found.z)
        f, g = given.gauged(f, g)
    else:
        start = None if start is None else start.astype(given.b.dtype)
        found = _unbalanced(problem, orders, start, inputs.tol, invalid, options)
        f, g = problem.split(found.z)
    masses, lower, upper, f, g = nan_if((found.path.masses, found.lower, found.upper, f, g), invalid)
    rows, columns = found.path.indices
    plan = SparsePlan(cloud, given.a, given.b, f, g, inputs.epsilon, rows, columns, masses)
    ended = ending(found.run, options.loop, found.error, inputs.tol, invalid)
    return TransportSolution(
        **vars(ended),
        lower_bound=lower,
        upper_bound=upper,
        f=f,
        g=g,
        plan=plan,
        bounds_history=found.run.bounds,
    ), faults
