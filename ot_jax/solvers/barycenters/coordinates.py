"""Barycentric coordinates: the weights whose barycenter best reconstructs a target."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ot_jax._arrays import replace, working_dtype
from ot_jax._derivatives import known
from ot_jax._faults import Faults, any_fault, fault, poisoned, weight_faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import check_geometry
from ot_jax.iteration import progress as bar
from ot_jax.iteration.implicit import Implicit, implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, Status, classify, report
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.equation import Method
from ot_jax.solvers.barycenters.fit import Fit, Objective, Stationary
from ot_jax.solvers.barycenters.inputs import Inputs, as_measures
from ot_jax.solvers.barycenters.losses import Loss, make_loss
from ot_jax.solvers.barycenters.solve import choose_adjoint, solve

DEFAULT_OPTIMISER = optax.adam(0.02, b1=0.8, b2=0.99)
BARYCENTER_TOL = 1e-3


class CoordinatesSolution(Solution):
    """The result of `barycentric_coordinates`. Every field has one entry for each target.

    Attributes:
        weights: The coordinates, `(T, K)`. Each row has sum 1.
        reconstruction: Their barycenters, shaped like the targets.
        loss: The losses, `(T,)`.
    """

    weights: Float[Array, "T K"]
    reconstruction: Array
    loss: Float[Array, " T"]

    _shown: ClassVar[tuple[str, ...]] = ("weights", "loss")


def barycentric_coordinates(
    geometry: Geometry,
    atoms: ArrayLike,
    targets: ArrayLike,
    *,
    epsilon: ArrayLike,
    method: Method = Debiased(),  # noqa: B008
    loss: str | Callable[[Array, Array], Any] = "l2",
    optimizer: optax.GradientTransformation | None = None,
    tol: ArrayLike = 0.05,
    max_steps: int = 2000,
    init: CoordinatesSolution | None = None,
    progress: bool = False,
) -> CoordinatesSolution:
    """For each target, find the weights whose barycenter of the atoms is closest to it.

    The targets are fitted one after another, so memory does not grow with their number. The results are
    differentiable in the atoms, the targets, the geometry and epsilon, as those of an exact minimum.

    Args:
        geometry: The cost. Targets live on its first side, and atoms on its second.
        atoms: `(K, ...)`. Each is normalised.
        targets: `(T, ...)`. Each is normalised.
        epsilon: The regularisation, in the cost's units.
        method: Which barycenter, as for `barycenter`.
        loss: `"l2"` (squared), `"l1"`, `"kl"` (of the target from the reconstruction), `"sinkhorn"` (the
            divergence), or a function or module of `(reconstruction, target)`, least when they are equal.
        optimizer: An optax optimiser, Adam by default. It acts on the weights, which are then clipped at
            zero, and its steps shrink when they oscillate. Create it once: a new one compiles again.
        tol: The bound on the share of the loss that other weights could remove, to first order.
        max_steps: The most steps for one target.
        init: An earlier solution of the same shape, from whose weights to start.
        progress: Whether to show a progress bar over the targets, also under jit.

    Examples:
        >>> x = jnp.linspace(0, 1, 30)
        >>> bumps = jnp.exp(-((x - jnp.array([[0.2], [0.8], [0.35]])) ** 2) / 0.01)
        >>> fit = otx.barycentric_coordinates(otx.Grid(30), bumps[:2], bumps[2:], epsilon=0.02)
        >>> [round(w, 2) for w in fit.weights[0].tolist()]
        [0.75, 0.25]
    """
    check_geometry(geometry)
    targets = as_measures("targets", geometry, targets, 0)
    atoms = as_measures("atoms", geometry, atoms, 1)
    inputs = Inputs(
        geometry, atoms.astype(working_dtype(geometry, atoms, targets)), None, epsilon, tol, "atoms"
    )
    choose_adjoint(method, None)
    if not isinstance(method, Method):
        raise ValueError(
            "`method` otx.Extragradient() cannot fit coordinates. Use otx.IBP(), which has the same limit."
        )
    if (remedy := method._ill_posed()) is not None:
        raise ValueError(f"`method` has a sparse limit, with no gradient by which to fit. Use {remedy}.")
    optimizer = DEFAULT_OPTIMISER if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.1); got {optimizer!r}."
        )
    shape = (len(targets), len(inputs.measures))
    if init is not None and (not isinstance(init, CoordinatesSolution) or init.weights.shape != shape):
        raise ValueError(
            f"`init` must be an earlier result of otx.barycentric_coordinates with weights {shape}."
        )
    loop = Loop.checked("barycentric_coordinates", max_steps, False, progress)
    start = None if init is None else init.weights
    solution, faults = _coordinates(
        inputs, targets, start, method, make_loss(loss, geometry, inputs.epsilon), optimizer, loop
    )
    report("barycentric_coordinates", solution, faults, inputs.tol)
    return solution


@functools.partial(jax.jit, static_argnames="optimizer")
def _coordinates(
    inputs: Inputs,
    targets: Array,
    start: Array | None,
    method: Method,
    loss: Loss,
    optimizer: Any,
    loop: Loop,
) -> tuple[CoordinatesSolution, Faults]:
    problem, faults = inputs.problem()
    problem = replace(problem, tol=jnp.minimum(BARYCENTER_TOL, jnp.where(inputs.tol > 0, inputs.tol / 10, 1)))
    problem = replace(problem, tol=jnp.maximum(problem.tol, 2000 * jnp.finfo(problem.tol.dtype).eps))
    equation, more = method._equation(problem, inputs.geometries[0])
    invalid, shape = any_fault(faults | more), targets.shape
    flat = targets.astype(problem.tol.dtype).reshape(len(targets), -1)
    bad = jax.vmap(lambda target: any_fault(weight_faults("targets", target)))(flat) | invalid
    targets = (flat / flat.sum(1, keepdims=True)).reshape(-1, *problem.geometry.weight_shapes[0])
    objective = Objective(equation, loss, targets, method.accelerate)

    state, steps = _fit_all(*lax.stop_gradient((objective, start, inputs.tol)), bad, optimizer, loop)
    weights, masses, losses, error, done = state
    bad |= jnp.isnan(error)
    weights, masses, losses = known((weights, masses, losses), (objective, weights), fn=_as_minimum)
    status = classify(invalid=bad, infeasible=jnp.array(False), converged=done, out_of_steps=jnp.array(True))
    solution = CoordinatesSolution(
        status=status,
        steps=steps,
        error=poisoned(error, bad),
        history=None,
        weights=poisoned(weights, bad[:, None]),
        reconstruction=poisoned(masses, bad[:, None]).reshape(shape),
        loss=poisoned(losses, bad),
    )
    broken = fault(
        (status == Status.INVALID_INPUT.value).any(), "`loss` or `cost` gave NaN. Check them on one target."
    )
    return solution, faults | more | weight_faults("targets", flat) | broken


def _fit_all(
    objective: Objective, start: Array | None, tol: Scalar, skip: Array, optimizer: Any, loop: Loop
) -> tuple[tuple[Array, ...], Array]:
    def first(weights: Array) -> tuple[Array, Array]:
        readout = solve(
            objective.at(weights), None, skip.all(), objective.accelerate, Implicit(), Loop(5000)
        )[0]
        return readout.z, readout.masses

    equal, count = objective.equation.problem.weights, len(skip)
    shared = first(equal) if start is None else None

    def fit_one(inputs: tuple[Array, Array, Array | None, Array]) -> tuple[tuple[Array, ...], Array]:
        index, target, weights, skip = inputs
        weights = (
            equal
            if weights is None
            else jnp.where(jnp.isfinite(weights).all(), weights.astype(tol.dtype), equal)
        )
        one = replace(objective, equation=objective.at(weights), target=target)
        z, masses = shared or first(weights)
        state, steps, *_ = Loop(loop.max_steps).run(
            *Fit.start(one, z, masses, tol, skip, optimizer, loop.max_steps, start is not None)
        )
        if loop.label is not None:
            bar.show(loop.label, count, index + 1, state.error, unit="target")
        return (state.weights, state.masses, state.loss, state.error, state.done), steps

    results, steps = lax.map(fit_one, (jnp.arange(count), objective.target, start, skip))
    if loop.label is not None:
        bar.close(loop.label, steps.max())
    return results, steps


def _as_minimum(point: tuple[Objective, Array]) -> tuple[Array, Array, Array]:
    """The weights, reconstructions and losses as differentiable functions of the problem."""
    objective, weights = point

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        single = replace(objective, target=inputs[0])
        weights = implicit(Stationary(single), inputs[1], options=Implicit())
        loss, (masses, _, _) = single.solved(weights, None)
        return weights, masses, loss

    return lax.map(one, (objective.target, weights))
