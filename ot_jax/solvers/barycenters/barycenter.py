"""The barycenter of measures, on a fixed support."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ot_jax.boundary import report
from ot_jax.core.arrays import (
    dot,
    finite_or_zero,
    is_zero,
    log_weights,
    replace,
    working_dtype,
)
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, nan_if
from ot_jax.geometry import Geometry
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Status, cost_fault, ending
from ot_jax.iteration.undefined import undefined
from ot_jax.iteration.unrolled import Adjoint
from ot_jax.solvers.barycenters import channels, extragradient
from ot_jax.solvers.barycenters.coarse import coarse_start
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.doubly_entropic import IBP
from ot_jax.solvers.barycenters.inputs import BarycenterInputs
from ot_jax.solvers.barycenters.method import Method, cause
from ot_jax.solvers.barycenters.solution import BarycenterSolution, Coloured, Couplings, Exact, Regularised
from ot_jax.solvers.barycenters.solve import choose_adjoint, solve
from ot_jax.solvers.certified.extragradient import Extragradient, Start

APART = ", or lets the measures meet at no point"
NO_DERIVATIVE = (
    "With `epsilon` = 0 the barycenter jumps as the inputs move, so it has no derivative. Use epsilon > 0."
)


class _Earlier(NamedTuple):
    z: Vector
    temperature: Scalar
    g: Array | None  # at epsilon = 0, those of the lower bound


def barycenter(
    geometry: Geometry | Sequence[Geometry],
    measures: ArrayLike | Sequence[ArrayLike],
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    rho: ArrayLike | None = None,
    method: Method | Extragradient = Debiased(),  # noqa: B008
    channel_axis: int | None = None,
    tol: ArrayLike = 4e-3,
    max_steps: int = 5000,
    init: BarycenterSolution | None = None,
    adjoint: Adjoint | None = None,
    mesh: jax.sharding.Mesh | None = None,
    history: bool = False,
    progress: bool = False,
) -> BarycenterSolution:
    """The weighted barycenter of K measures. It lives on the geometry's first side, and they on its second.

    Args:
        geometry: The cost. For measures on supports of their own, a list of K point clouds or cost
            matrices that share their first side.
        measures: `(K, ...)`, or a list of K arrays to go with a list of geometries. Without `rho`, each is
            normalised.
        weights: `(K,)`, which are normalised. Equal by default.
        epsilon: The regularisation, in the cost's units.
        rho: The weight of the KL penalty on both marginals of each plan, one number in the cost's units. The
            measures then keep their masses, and mass fades in or out where moving it would cost more.
        method: `otx.Debiased()`, `otx.IBP()`, `otx.DoublyEntropic()` or `otx.Extragradient()`. The last
            finds IBP's barycenter, and also takes the number 0 as `epsilon`, for the exact one.
        channel_axis: The axis of one measure that holds its colours, such as -1. Each channel has its own
            barycenter for the same weights, and the weighted mean of its shares of the measures' masses.
        tol: The bound on the largest L1 error of a plan's marginals, plus the method's own residual.
            The default leaves the masses within about 0.01 of their limit, in L1. With epsilon = 0 it
            bounds the certified relative gap of `value`. For `tau=0` and `smoothing=0` it bounds a step's
            move, and the next 100 steps would move at most `max(tol, 4e-3)`. Their sparse limit can be
            further, along directions that hardly change the objective.
        max_steps: The most steps to take.
        init: An earlier solution of the same shapes and kind of method, as a warm start.
        adjoint: `otx.Implicit()` or `otx.Unrolled()`. The default is implicit wherever that is valid.
        mesh: Devices over which to split the measures. Without it, a geometry's own mesh splits its rows.
        history: Whether to record the error at each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> spikes = jnp.eye(21)[jnp.array([4, 14])]
        >>> int(otx.barycenter(otx.Grid(21), spikes, [0.3, 0.7], epsilon=0.01).masses.argmax())
        11
    """
    axis, shares = None, None
    if channel_axis is not None:
        axis = channels.check_channel_axis(channel_axis, geometry)
        assert isinstance(geometry, Geometry)
        coloured = channels.as_measures("measures", geometry, measures, 1, axis)
        parts, shares = channels.split(coloured.astype(working_dtype(geometry, coloured)), axis)
        measures = parts[0]
    inputs = BarycenterInputs(geometry, measures, weights, epsilon, tol, mesh=mesh, rho=rho)
    if mesh is not None and isinstance(method, Extragradient):
        raise ValueError(
            "`mesh` cannot split the measures of otx.Extragradient(). Give it to the PointCloud."
        )
    loop = Loop.checked("barycenter", max_steps, history, progress)
    if not isinstance(init, BarycenterSolution | None):
        raise TypeError(f"`init` must be an earlier result of otx.barycenter, got {type(init).__name__}.")
    start, adjoint = (
        _start(init, None if shares is None else len(shares.T)),
        choose_adjoint(method, adjoint, rho),
    )
    exact = isinstance(method, Extragradient) and is_zero(epsilon)
    if axis is not None:
        solution, faults = _coloured(
            inputs, parts, shares, method, start, None if exact else adjoint, loop, axis
        )
    else:
        solution, faults = _solve(inputs, method, start, None if exact else adjoint, loop)
    report("barycenter", solution, faults, inputs.tol, lambda: cause(method, inputs))
    return solution


def _start(init: BarycenterSolution | None, count: int | None) -> _Earlier | None:
    """What a warm start needs, for this number of channels."""
    if init is None:
        return None
    outcome = init._outcome
    if count != (outcome.shares.shape[-1] if isinstance(outcome, Coloured) else None):
        raise ValueError("`init` solves a problem with other channels. Pass None.")
    outcome = outcome.each if isinstance(outcome, Coloured) else outcome
    return _Earlier(
        outcome.z, outcome.temperature, outcome.couplings().g if isinstance(outcome, Exact) else None
    )


def _solve(
    inputs: BarycenterInputs, method: Any, init: _Earlier | None, adjoint: Adjoint | None, loop: Loop
) -> tuple[BarycenterSolution, Faults]:
    """`adjoint` is None at epsilon = 0."""
    if adjoint is None:
        return _exact(inputs, method, init, loop)
    return _barycenter(inputs, method, init, adjoint, loop)


@functools.partial(quick_jit, static_argnames="axis")
def _coloured(
    inputs: BarycenterInputs,
    parts: Float[Array, "C K m"],
    shares: Float[Array, "K C"],
    method: Method | Extragradient,
    init: _Earlier | None,
    adjoint: Adjoint | None,
    loop: Loop,
    axis: int,
) -> tuple[BarycenterSolution, Faults]:
    each, faults = channels.over_channels(
        lambda part, init: _solve(replace(inputs, measures=part), method, init, adjoint, loop), parts, init
    )
    shares = shares.mean(0) if inputs.weights is None else dot(inputs.weights / inputs.weights.sum(), shares)
    shares, status = shares if inputs.rho is None else jnp.ones_like(shares), each.status.max()
    shares = nan_if(shares, status == Status.INVALID_INPUT.value)
    masses = channels.join(each.masses.reshape(len(shares), -1), shares, each.masses.shape[1:], axis)
    history = None if each.history is None else jnp.nanmax(each.history, 0)
    assert not isinstance(each._outcome, Coloured)
    ended = status, each.steps.max(), each.error.max(), history
    solution = BarycenterSolution(*ended, masses, Coloured(each._outcome, shares, axis))
    return solution, jax.tree.map(jnp.any, faults)


def _check_start(z: Vector, size: int) -> None:
    if z.shape != (size,):
        raise ValueError("`init` solves a problem of other shapes, or by another kind of method. Pass None.")


@quick_jit
def _barycenter(
    inputs: BarycenterInputs,
    method: Method | Extragradient,
    init: _Earlier | None,
    adjoint: Adjoint,
    loop: Loop,
) -> tuple[BarycenterSolution, Faults]:
    problem, faults = inputs.problem()
    solved_by = method if isinstance(method, Method) else IBP()
    equation, more = solved_by._equation(problem, inputs.geometries[0])
    faults |= more
    start = None
    if init is not None:
        _check_start(init.z, problem.measures.size + equation.own_start().size)
        psi, own = equation.split(init.z.astype(inputs.epsilon.dtype))
        start = equation.join(
            psi * (init.temperature / inputs.epsilon).astype(psi.dtype), equation.revived(own)
        )
    elif isinstance(method, Method) and isinstance(adjoint, Implicit):
        start = coarse_start(method, problem, any_fault(faults))
    accelerate = method.accelerate if isinstance(method, Method) else method
    masses, z, ended = solve(equation, start, any_fault(faults), accelerate, adjoint, loop, inputs.tight)
    solution = BarycenterSolution(
        **vars(ended),
        masses=equation.marginals.unit * masses.reshape(inputs.geometries[0].weight_shapes[0]),
        _outcome=Regularised(inputs, z, inputs.epsilon, solved_by, adjoint),
    )
    return solution, faults | cost_fault(ended.status, APART)


@quick_jit
def _exact(
    inputs: BarycenterInputs, method: Extragradient, init: _Earlier | None, loop: Loop
) -> tuple[BarycenterSolution, Faults]:
    """The barycenter at epsilon = 0."""
    moving, faults = inputs.problem(regularised=False)
    problem, invalid = lax.stop_gradient(moving), any_fault(faults)
    nu = problem.measures
    start = Start(nu, jnp.full_like(problem.tol, jnp.nan), nu)
    if init is not None:
        _check_start(init.z, nu.size)
        z, temperature, g = jax.tree.map(lambda x: lax.stop_gradient(x).astype(nu.dtype), init)
        z = z.reshape(nu.shape)
        start = Start(z, 1 / temperature, temperature * z if g is None else g)
    run = extragradient.iterate(
        method, False, loop, problem, start, jnp.isfinite(start.beta * start.logits).all(), invalid
    )
    (upper, lower), error = run.state
    invalid |= jnp.isnan(error) | (lower.value == jnp.inf)
    results = nan_if((upper.f, upper.value, finite_or_zero(lower.f), lower.g), invalid)
    masses, value, f, g = undefined(results, moving, message=NO_DERIVATIVE)
    z = nan_if(upper.point.logits() - finite_or_zero(log_weights(nu)), invalid).ravel()
    solution = BarycenterSolution(
        **vars(ending(run, loop, error, problem.tol, invalid)),
        masses=masses.reshape(inputs.geometries[0].weight_shapes[0]),
        _outcome=Exact(
            inputs, z, 1 / upper.point.beta, (value, Couplings(masses, f, g)), upper.point, upper.repaired
        ),
    )
    return solution, faults | cost_fault(solution.status, APART)
