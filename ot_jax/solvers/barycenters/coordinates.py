"""Barycentric coordinates: the weights whose barycenter best reconstructs a target."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ot_jax.boundary import report
from ot_jax.core.arrays import (
    as_array,
    as_scalar,
    flushed,
    is_zero,
    normalised,
    replace,
    working_dtype,
)
from ot_jax.core.batching import chunk_width, chunked_under_vmap, map_chunks
from ot_jax.core.devices import on_cpu
from ot_jax.core.eager import quick_jit
from ot_jax.core.elementary import exp
from ot_jax.core.faults import Faults, any_fault, fault, nan_if, positive_fault, weight_faults
from ot_jax.geometry import Geometry
from ot_jax.iteration import progress as bar
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, Status, classify
from ot_jax.solvers.barycenters import channels
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.fitting.annealing import annealed
from ot_jax.solvers.barycenters.fitting.descent import Descent
from ot_jax.solvers.barycenters.fitting.losses import Loss, make_loss
from ot_jax.solvers.barycenters.fitting.newton import LOOSEST_AIM, NewtonState, vouched
from ot_jax.solvers.barycenters.fitting.objective import Objective
from ot_jax.solvers.barycenters.fitting.sensitivity import Minimum, as_found, at_minimum
from ot_jax.solvers.barycenters.inputs import BarycenterInputs
from ot_jax.solvers.barycenters.method import Method, cause
from ot_jax.solvers.barycenters.solve import FOR_DERIVATIVES, choose_adjoint, top_level
from ot_jax.solvers.entropic.accuracy import tightened

# The potentials of one chunk of targets. For eight times as many, XLA spent minutes tuning a GPU's products.
CHUNK_NUMBERS = 2**19
SPREAD_AT_START = 100.0  # a cold fit starts at a temperature of at least the spread of the costs over this
POLISHING_STEPS = 200  # Newton's, from an optimiser's weights to the minimum that is differentiated


class CoordinatesSolution(Solution):
    """The result of `barycentric_coordinates`. Every field has one entry for each target.

    Attributes:
        weights: The coordinates, `(T, K)`. Each row has sum 1.
        reconstruction: Their barycenters, shaped like the targets.
        loss: The losses, `(T,)`, without the entropy penalty.
    """

    weights: Float[Array, "T K"]
    reconstruction: Array
    loss: Float[Array, " T"]

    _shown: ClassVar[tuple[str, ...]] = ("weights", "loss")


def barycentric_coordinates(
    geometry: Geometry | Sequence[Geometry],
    atoms: ArrayLike | Sequence[ArrayLike],
    targets: ArrayLike,
    *,
    epsilon: ArrayLike,
    rho: ArrayLike | None = None,
    method: Method = Debiased(),  # noqa: B008
    loss: str | Callable[[Array, Array], Any] = "l2",
    entropy: ArrayLike = 0,
    channel_axis: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: ArrayLike = 0.05,
    max_steps: int = 2000,
    init: CoordinatesSolution | ArrayLike | None = None,
    progress: bool = False,
) -> CoordinatesSolution:
    """For each target, find the weights whose barycenter of the atoms is closest to it.

        minimise   loss(barycenter(atoms, w), target) + entropy KL(w | uniform)   over the simplex

    The loss is not convex in w, so the minimum is a local one. The targets are fitted in chunks of a bounded
    size, so memory does not grow with their number. The results are differentiable in the atoms, the targets,
    the geometry, `epsilon`, `rho` and `entropy`, as those of an exact minimum.

    Args:
        geometry: The cost. Targets live on its first side, and atoms on its second. For atoms on supports
            of their own, a list of K point clouds or cost matrices that share their first side.
        atoms: `(K, ...)`, or a list of K arrays to go with a list of geometries.
        targets: `(T, ...)`. Without `rho`, each atom and each target is normalised.
        epsilon: The regularisation, in the cost's units.
        rho: As for `barycenter`. Atoms and targets then keep their masses, and the loss compares those too.
        method: Which barycenter, as for `barycenter`.
        loss: `"l2"` (squared), `"l1"`, `"kl"` (of the target from the reconstruction), `"sinkhorn"` (the
            divergence), or a function or module of `(reconstruction, target)`, least when they are equal.
        entropy: The penalty's weight, in the loss's units. With none, most weights are exactly zero. With
            some, all are positive and vary smoothly. A tenth of a typical loss is a good start.
        channel_axis: The axis of one atom or target that holds its colours, such as -1. All channels share
            the weights, as in `barycenter`.
        optimizer: An optax optimiser, in the place of the quasi-Newton method. It acts on the weights, which
            are then clipped at zero. Create it once: a new one compiles again.
        tol: The bound on the estimated L1 distance of the weights from the minimum, and on the share of the
            loss that is left to remove. With `optimizer` it bounds only that share, to first order.
        max_steps: The most steps for one target. Each solves a barycenter, in at most 5,000 of its own.
        init: An earlier solution of the same shape, or its weights. A row of NaN gives a cold start.
        progress: Whether to show a progress bar over the targets, also under jit.

    Examples:
        >>> x = jnp.linspace(0, 1, 30)
        >>> bumps = jnp.exp(-((x - jnp.array([[0.2], [0.8], [0.35]])) ** 2) / 0.01)
        >>> fit = otx.barycentric_coordinates(otx.Grid(30), bumps[:2], bumps[2:], epsilon=0.02)
        >>> [round(w, 2) for w in fit.weights[0].tolist()]
        [0.75, 0.25]
    """
    axis, targets = channels.check_channel_axis(channel_axis, geometry), as_array("targets", targets)
    if axis is None:
        inputs = BarycenterInputs(geometry, atoms, None, epsilon, tol, "atoms", others=targets, rho=rho)
        shares = jnp.asarray(np.ones((len(inputs.measures), 1), inputs.tol.dtype))
    else:
        assert isinstance(geometry, Geometry)
        targets = channels.as_measures("targets", geometry, targets, 0, axis)
        atoms = channels.as_measures("atoms", geometry, atoms, 1, axis)
        parts, shares = channels.split(atoms.astype(working_dtype(geometry, atoms, targets)), axis)
        inputs = BarycenterInputs(
            geometry, parts.reshape(-1, parts.shape[2]), None, epsilon, tol, "atoms", rho=rho
        )
    geometry, dtype = inputs.geometries[0], inputs.tol.dtype
    targets = channels.as_measures("targets", geometry, targets, 0, axis)
    if axis is not None and targets.shape[axis] != shares.shape[1]:
        raise ValueError(f"`targets` have {targets.shape[axis]} channels, and `atoms` {shares.shape[1]}.")
    choose_adjoint(method, None, rho)
    if not isinstance(method, Method):
        raise ValueError(
            "`method` otx.Extragradient() cannot fit coordinates. Use otx.IBP(), which has the same limit."
        )
    if (remedy := method._ill_posed()) is not None:
        raise ValueError(f"`method` has a sparse limit, with no gradient by which to fit. Use {remedy}.")
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.1); got {optimizer!r}."
        )
    penalty = as_scalar("entropy", entropy, dtype)
    if optimizer is not None and not is_zero(entropy):
        raise ValueError(
            "`entropy` does not go with `optimizer`, which clips weights at zero. Leave that out."
        )
    shape = geometry.weight_shapes[0] if axis is None else targets.shape[1:]
    solution, faults = _coordinates(
        inputs,
        shares,
        targets,
        _start(init, (len(targets), len(shares))),
        method,
        make_loss(loss, geometry, inputs.epsilon, inputs.rho, shape, axis),
        None if is_zero(entropy) else penalty,
        axis,
        optimizer,
        Loop.checked("barycentric_coordinates", max_steps, False, progress),
    )
    report(
        "barycentric_coordinates",
        solution,
        faults,
        inputs.tol,
        lambda: _advice(solution, inputs, method, loss, max_steps),
    )
    return solution


def _advice(
    solution: CoordinatesSolution, inputs: BarycenterInputs, method: Method, loss: Any, max_steps: int
) -> str | None:
    """For a fit that has failed for another cause than its status suggests."""
    if found := cause(method, inputs):
        return found
    if ((np.asarray(solution.status) == Status.MAX_STEPS) & (np.asarray(solution.steps) < max_steps)).any():
        return "one of its barycenters did not converge. Raise `epsilon`, or use otx.IBP()."
    if loss == "kl" and (np.asarray(solution.status) == Status.ROUND_OFF).any():
        return 'the "kl" loss needs mass wherever the target has some. Raise `epsilon`, or use otx.IBP().'
    return None


def _start(init: Any, shape: tuple[int, int]) -> Array | None:
    if init is None:
        return None
    weights = init.weights if isinstance(init, CoordinatesSolution) else init
    if isinstance(weights, Solution) or (weights := as_array("init", weights)).shape != shape:
        raise ValueError(
            f"`init` must be weights of shape {shape}, or an earlier result of otx.barycentric_coordinates "
            "that has such weights."
        )
    return weights


@functools.partial(quick_jit, static_argnames=("axis", "optimizer"))
def _coordinates(
    inputs: BarycenterInputs,
    shares: Float[Array, "K C"],
    targets: Array,
    starts: Array | None,
    method: Method,
    loss: Loss,
    entropy: Scalar | None,
    axis: int | None,
    optimizer: Any,
    loop: Loop,
) -> tuple[CoordinatesSolution, Faults]:
    (problem, faults), count, dtype = inputs.problem(), len(shares), inputs.tol.dtype
    atoms, equal = (
        problem.measures.reshape(-1, count, problem.measures.shape[1]),
        jnp.full(count, 1 / count, dtype),
    )
    top = top_level(lax.stop_gradient(problem), SPREAD_AT_START)
    totals = None if problem.relaxed is None else problem.relaxed.totals.reshape(-1, count)
    # The equation's measures, weights and tol only hold places, so that it varies with the cost alone.
    problem = problem.at(
        totals=equal,
        measures=jnp.zeros_like(atoms[0]),
        weights=equal,
        tol=lax.stop_gradient(problem.tol),
    )
    equation, more = method._equation(problem, inputs.geometries[0])
    faults |= more
    if entropy is not None:
        faults |= positive_fault("entropy", entropy, "For no penalty, pass the Python number 0.")
    flat = flushed(targets.astype(dtype).reshape(len(targets), -1))
    bad = jax.vmap(lambda target: any_fault(weight_faults("targets", target)))(flat) | any_fault(faults)
    shape = problem.geometry.weight_shapes[0] if axis is None else targets.shape[1:]
    measures = (normalised(flat) if totals is None else flat).reshape(-1, *shape)
    # A derivative in the cost or epsilon is a small difference of large terms, which feel any error.
    accuracy = lax.stop_gradient(tightened(jnp.ones_like(problem.tol), equation, to=FOR_DERIVATIVES))
    objective = Objective(
        equation, atoms, totals, shares, loss, measures[0], None, entropy, accuracy, axis, method.accelerate
    )
    nbytes, shared = (size * dtype.itemsize for size in (objective.workspace(), problem.workspace()))
    fit = chunked_under_vmap(
        functools.partial(_fit, optimizer, loop.max_steps),
        nbytes,
        lambda batched, *_: equation.shared(batched.equation) * dtype.itemsize,
    )

    def fit_one(inputs: tuple[Array, Array, Array | None, Array]) -> CoordinatesSolution:
        index, target, start, skip = inputs
        one = objective.towards(target)
        found, minimum, ended = fit(*lax.stop_gradient((one, top, start, skip)))
        if loop.label is not None:
            bar.show(loop.label, len(targets), index + 1, ended.error, unit="target")
        weights, masses = at_minimum(found, one, minimum, finish=as_found if optimizer is None else _polished)
        mu = one.reconstruction(masses, weights) * (1 if one.unit is None else one.unit)
        results = {
            "weights": weights,
            "reconstruction": mu.reshape(targets.shape[1:]),
            "loss": loss(mu, target),
        }
        return CoordinatesSolution(**vars(ended), **nan_if(results, jnp.isnan(ended.error)))

    # A chunk waits for its slowest fit at each step. That pays only where one fit leaves the device idle.
    most = 1 if on_cpu() or not loss.has_vmap(measures[0]) else CHUNK_NUMBERS // atoms.size
    width = chunk_width(len(targets), nbytes, shared, most)
    stack = jnp.arange(len(targets)), measures, starts, bad
    solution = lax.map(fit_one, stack) if width == 1 else map_chunks(jax.vmap(fit_one), stack, width)
    broken = fault(
        (solution.status == Status.INVALID_INPUT.value).any(),
        "`loss` or `cost` gave NaN. Check them on one target.",
    )
    return solution, faults | weight_faults("targets", flat) | broken


def _fit(
    optimizer: Any, max_steps: int, objective: Objective, top: Array, start: Array | None, skip: Array
) -> tuple[tuple[Array, Array], Any, Solution]:
    """The weights and barycenters of one target, what their derivative needs, and how the run ended."""
    tol, weights = objective.equation.problem.tol, objective.equation.problem.weights
    warm = jnp.array(False)
    if start is not None:
        warm = ~any_fault(weight_faults("init", start))
        weights = jnp.where(warm, start / start.sum(), weights).astype(tol.dtype)
    if optimizer is None:
        state, steps = annealed(objective, weights, jnp.where(warm, 0, top), warm, skip, max_steps)
        error = vouched(state)
    else:
        solver = Descent(objective, objective.kernels(), tol, warm, optax.with_extra_args_support(optimizer))
        state, steps, *_ = Loop(max_steps).run(solver, solver.init(weights, skip))
        error = state.error
    point, invalid = state.point, skip | jnp.isnan(state.error)
    status = classify(
        invalid=invalid,
        infeasible=jnp.array(False),
        converged=error <= tol,
        out_of_steps=(steps >= max_steps) | point.exhausted,
    )
    found = point.weights, exp(point.solved.log_masses)
    ended = Solution(status, steps, nan_if(error, invalid), None)
    return found, _minimum(state) if optimizer is None else point.weights, ended


def _minimum(state: NewtonState) -> Minimum:
    point = state.point
    return Minimum(point.weights, point.solved, point.adjoint, state.hessian, state.goal > 0)


def _polished(objective: Objective, weights: Array) -> Minimum:
    """The minimum near an optimiser's weights."""
    equation, tol = objective.equation, objective.equation.problem.tol
    objective = replace(objective, equation=equation.with_problem(tol=jnp.where(tol > 0, tol, LOOSEST_AIM)))
    return _minimum(
        annealed(objective, weights, jnp.int32(0), jnp.array(True), jnp.array(False), POLISHING_STEPS)[0]
    )
