"""The barycenter of measures, on a fixed support."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax._arrays import round_off
from ot_jax._batching import chunked_under_vmap, over_batch
from ot_jax._faults import Faults, any_fault
from ot_jax.geometry import Geometry
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.fixed_point import Accelerated
from ot_jax.iteration.implicit import Implicit, implicit, known
from ot_jax.iteration.loop import Loop, Run
from ot_jax.iteration.status import Solution, classify, cost_fault, report
from ot_jax.iteration.unrolled import Adjoint, Unrolled, check_adjoint, unroll
from ot_jax.plan import Plan
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.equation import Barycentric, Method, Workspace
from ot_jax.solvers.barycenters.inputs import Inputs

ANDERSON_NUMBERS = 2**26  # the budget for one of Anderson's two buffers


class BarycenterSolution(Solution):
    """The result of `barycenter`.

    Attributes:
        masses: The barycenter, of mass 1, shaped like the weights of the geometry's first side.
        value: The method's objective. For `IBP` and `DoublyEntropic` it is the dual one, a lower bound
            at every step. For `Debiased` it leaves out the constant terms `V(nu_k, nu_k) / 2`.
        f: The K potentials on the barycenter's support.
        g: The K potentials on the measures, each of mean 0. For a list of geometries they are padded.
    """

    masses: Array
    value: Scalar
    f: Array
    g: Array
    _inputs: Inputs
    _z: Vector

    _shown: ClassVar[tuple[str, ...]] = ("masses",)

    @property
    def plans(self) -> tuple[Plan, ...]:
        """The K lazy plans, each from the barycenter to one measure."""
        return over_batch(_plans, self.status.ndim)(self)


def _plans(solution: BarycenterSolution) -> tuple[Plan, ...]:
    inputs, mu = solution._inputs, solution.masses.ravel()
    plans = []
    for k, (measure, f, g) in enumerate(zip(inputs.measures, solution.f, solution.g, strict=True)):
        geometry = inputs.geometries[k % len(inputs.geometries)]
        nu = geometry._measure(measure, 1, mu.dtype)
        nu = nu / nu.sum()
        plans.append(Plan(geometry._prepare(mu, nu), mu, nu, f.ravel(), g.ravel()[: len(nu)], inputs.epsilon))
    return tuple(plans)


def barycenter(
    geometry: Geometry | Sequence[Geometry],
    measures: ArrayLike | Sequence[ArrayLike],
    weights: ArrayLike | None = None,
    *,
    epsilon: ArrayLike,
    method: Method = Debiased(),  # noqa: B008
    tol: ArrayLike = 4e-3,
    max_steps: int = 5000,
    init: BarycenterSolution | None = None,
    adjoint: Adjoint | None = None,
    history: bool = False,
    progress: bool = False,
) -> BarycenterSolution:
    """The weighted barycenter of K measures. It lives on the geometry's first side, and they on its second.

    Args:
        geometry: The cost. For measures on supports of their own, a list of K point clouds or cost
            matrices that share their first side.
        measures: `(K, ...)`, or a list of K arrays to go with a list of geometries. Each is normalised.
        weights: `(K,)`, normalised too. Equal by default.
        epsilon: The regularisation, in the cost's units.
        method: `otx.Debiased()`, `otx.IBP()` or `otx.DoublyEntropic()`.
        tol: The bound on the largest L1 error of a plan's marginals, plus the method's own residual.
            The default leaves the masses within about 0.01 of their limit, in L1.
        max_steps: The most steps to take.
        init: An earlier solution of the same shapes and kind of method, as a warm start.
        adjoint: `otx.Implicit()` or `otx.Unrolled()`. The default is implicit wherever that is valid.
        history: Whether to record the error at each step.
        progress: Whether to show a progress bar, also under jit.

    Example:
        >>> spikes = jnp.eye(21)[jnp.array([4, 14])]
        >>> int(otx.barycenter(otx.Grid(21), spikes, [0.3, 0.7], epsilon=0.01).masses.argmax())
        11
    """
    inputs = Inputs(geometry, measures, weights, epsilon, tol)
    loop = Loop.checked("barycenter", max_steps, history, progress)
    if not isinstance(init, BarycenterSolution | None):
        raise TypeError(f"`init` must be an earlier result of otx.barycenter, got {type(init).__name__}.")
    start = None if init is None else (init._z, init._inputs.epsilon)
    solution, faults = _barycenter(inputs, method, start, choose_adjoint(method, adjoint), loop)
    report("barycenter", solution, faults, inputs.tol)
    return solution


def choose_adjoint(method: Any, adjoint: Any) -> Adjoint:
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be otx.Debiased(), otx.IBP() or otx.DoublyEntropic(), got {method!r}."
        )
    if (remedy := method._ill_posed()) is None:
        return check_adjoint(adjoint)
    if isinstance(adjoint, Implicit):
        raise ValueError(
            f"`adjoint` otx.Implicit() is not valid for this method, whose limit is sparse. "
            f"Use {remedy}, or otx.Unrolled()."
        )
    return Unrolled() if adjoint is None else check_adjoint(adjoint)


class Readout(NamedTuple):
    """What follows from the unknowns, with the potentials in units of epsilon."""

    masses: Array
    value: Scalar
    sums: Array
    z: Vector


def _read(equation: Barycentric, z: Vector, workspace: Workspace) -> tuple[Readout, Scalar]:
    """One exact step, which measures the error of what is returned."""
    step = equation.step(z, workspace, refine=False)
    return Readout(jnp.exp(step.log_masses), step.value, step.sums, step.used), step.error


def _readout(point: tuple[Barycentric, Vector]) -> Readout:
    return _read(*point, point[0].exact())[0]


def _iterate(
    accelerate: bool, loop: Loop, equation: Barycentric, start: Vector, warm: Array, invalid: Array
) -> Run:
    problem, epsilon = equation.problem, equation.epsilon
    top, depth = jnp.zeros((), jnp.int32), 0
    if accelerate:
        n, nu = problem.geometry.shape[0], problem.measures
        geometry = jax.tree.map(lambda x: x[0], problem.geometry) if problem.stacked else problem.geometry
        limit = 30 * epsilon / round_off(epsilon) ** 0.75
        spread = geometry._spread(jnp.ones(n, nu.dtype), nu[0] if problem.stacked else nu.mean(0), limit)
        top, depth = Accelerated.levels(spread, epsilon), max(2, min(6, ANDERSON_NUMBERS // start.size))
    solver = Accelerated(equation, epsilon, problem.tol, top, depth, loop.max_steps)
    run = loop.run(solver, solver.init(epsilon * start, start, warm=warm, skip=invalid))
    return run._replace(state=_read(equation, run.state.result, equation.exact(epsilon)))


def solve(
    equation: Barycentric,
    start: Vector | None,
    invalid: Array,
    accelerate: bool,
    adjoint: Adjoint,
    loop: Loop,
) -> tuple[Readout, Run, Array]:
    """The differentiable results, the run with its error as state, and the status."""
    unrolled = isinstance(adjoint, Unrolled)
    psi = equation.first_potentials() if unrolled else jnp.zeros_like(equation.problem.measures)
    cold, warm = equation.join(psi, equation.own_start()), jnp.array(False)
    if start is not None:
        warm = jnp.isfinite(start).all()
        cold = jnp.where(warm, start, cold)
    tol = lax.stop_gradient(equation.problem.tol)
    if isinstance(adjoint, Unrolled):
        run = unroll(equation, cold, tol, invalid, loop)
        readout, error = _read(equation, run.state, equation.exact())
    else:
        nbytes = equation.workspace() * tol.dtype.itemsize
        iterate = chunked_under_vmap(functools.partial(_iterate, accelerate, loop), nbytes)
        run = iterate(*lax.stop_gradient((equation, cold, warm, invalid)))
        readout, error = run.state
        readout = known(readout, (equation, implicit(equation, readout.z, options=adjoint)), fn=_readout)
    invalid |= jnp.isnan(error)
    readout, error = jax.tree.map(lambda x: x * jnp.where(invalid, jnp.nan, 1), (readout, error))
    status = classify(
        invalid=invalid,
        infeasible=jnp.array(False),
        converged=error <= tol,
        out_of_steps=run.steps >= loop.max_steps,
    )
    return readout, run._replace(state=error), status


@jax.jit
def _barycenter(
    inputs: Inputs, method: Method, init: tuple[Vector, Scalar] | None, adjoint: Adjoint, loop: Loop
) -> tuple[BarycenterSolution, Faults]:
    problem, faults = inputs.problem()
    equation, more = method._equation(problem, inputs.geometries[0])
    faults |= more
    start = None
    if init is not None:
        if init[0].shape != (problem.measures.size + equation.own_start().size,):
            raise ValueError(
                "`init` solves a problem of other shapes, or by another kind of method. Pass None."
            )
        psi, own = equation.split(init[0].astype(inputs.epsilon.dtype))
        start = equation.join(psi * (init[1] / inputs.epsilon).astype(psi.dtype), own)
    readout, run, status = solve(equation, start, any_fault(faults), method.accelerate, adjoint, loop)
    rows, columns = inputs.geometries[0].weight_shapes[0], problem.geometry.weight_shapes[1]
    solution = BarycenterSolution(
        status=status,
        steps=run.steps,
        error=run.state,
        history=run.history,
        masses=readout.masses.reshape(rows),
        value=inputs.epsilon * readout.value,
        f=-inputs.epsilon * readout.sums.reshape(-1, *rows),
        g=inputs.epsilon * equation.split(readout.z)[0].reshape(-1, *columns),
        _inputs=inputs,
        _z=readout.z,
    )
    return solution, faults | cost_fault(status, ", or lets the measures meet at no point")
