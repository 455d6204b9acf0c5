"""Transport with a certificate, and the choice of its method."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ot_jax.boundary import call, report
from ot_jax.core.arrays import is_zero, replace, select
from ot_jax.core.devices import scalar_loops
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults
from ot_jax.geometry import Geometry, Grid
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Status
from ot_jax.iteration.unrolled import check_adjoint
from ot_jax.plans.lazy import RoundedPlan, column_potential
from ot_jax.plans.sparse import FinishedPlan, SparsePlan
from ot_jax.solvers.bounded import TransportSolution
from ot_jax.solvers.certified.extragradient import Extragradient
from ot_jax.solvers.certified.first_order import Earlier, Options, first_order
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.sinkhorn import warm_start
from ot_jax.solvers.entropic.solution import SinkhornSolution
from ot_jax.solvers.exact.transport import Exact, exactly

FIRST_ORDER_STEPS = 4000  # after which they have stalled, on a larger problem


def transport(
    geometry: Geometry,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: ArrayLike = 0.0,
    mass: ArrayLike | None = None,
    tol: ArrayLike = 1e-3,
    max_steps: int = 20_000,
    init: TransportSolution | SinkhornSolution | None = None,
    method: Exact | Extragradient | None = None,
    adjoint: Implicit | None = None,
    history: bool = False,
    progress: bool = False,
) -> TransportSolution:
    """Bracket the optimal cost between a feasible plan and feasible potentials, in linear memory.

    Args:
        geometry: The cost.
        a: Weights of the first side. By default uniform, with mass 1.
        b: Weights of the second side, of the same mass unless `mass` is set.
        epsilon: The regularisation, as in `sinkhorn`. At 0 only the value is differentiable, and only once.
        mass: For partial transport, the mass to move. The marginals are then at most `a` and `b`. It needs
            `epsilon=0`, and is solved exactly.
        tol: The bound on `(upper_bound - lower_bound) / |upper_bound|`. At 0, first-order
            steps run to `max_steps`. An exact solve goes on to the optimum, whatever `tol` is.
        max_steps: The most steps to take. A round of the simplex counts as one.
        init: An earlier result of `transport` or `sinkhorn`, with a second side of the same shape.
        method: `otx.Exact()` or an `otx.Extragradient`. By default, at epsilon = 0, all but large problems
            are solved exactly. Those take first-order steps, with an exact finish if they stall.
        adjoint: An `otx.Implicit`, for the derivatives of the plan and the potentials.
        history: Whether to record the least gap certified by each step.
        progress: Whether to show a progress bar, also under jit.

    Examples:
        >>> solution = otx.transport(otx.PointCloud([0.0, 1.0, 2.0], [0.5, 3.5], cost="l1"))
        >>> bool(solution.lower_bound <= 7 / 6 <= solution.upper_bound), round(float(solution.value), 2)
        (True, 1.17)
    """
    inputs, adjoint = Inputs(geometry, a, b, epsilon, tol, mass=mass), check_adjoint(adjoint)  # type: ignore[assignment]
    if not isinstance(adjoint, Implicit):
        raise ValueError("`adjoint` must be otx.Implicit() here. To unroll steps, use otx.sinkhorn.")
    if not isinstance(method, Exact | Extragradient | None):
        raise TypeError(f"`method` must be otx.Exact() or otx.Extragradient(...), got {method!r}.")
    if not isinstance(init, TransportSolution | SinkhornSolution | None):
        raise TypeError(
            f"`init` must be a result of otx.transport or otx.sinkhorn, got {type(init).__name__}."
        )
    loop = Loop.checked("transport", max_steps, history, progress)
    options = Options(
        method if isinstance(method, Extragradient) else Extragradient(), adjoint, loop, not is_zero(epsilon)
    )
    earlier = init and Earlier(warm_start(init, geometry.weight_shapes[1]), *column_potential(init.plan))
    if isinstance(method, Exact) and options.regularised:
        raise ValueError("`epsilon` must be the number 0 with otx.Exact(). For another, leave out `method`.")
    if mass is not None and (options.regularised or isinstance(method, Extragradient)):
        raise ValueError(
            "`mass` needs `epsilon=0` and the exact method. For another epsilon, use otx.sinkhorn."
        )
    finish = method is None and not options.regularised and not is_zero(tol)
    size, (at_once, at_last) = sum(geometry.shape), _exact_sizes(geometry)
    if isinstance(method, Exact) or mass is not None or (finish and size <= at_once):
        return call("transport", _exactly, inputs, earlier and earlier.dual, loop)
    if finish and size <= at_last and loop.max_steps > FIRST_ORDER_STEPS:
        return call("transport", _finished, inputs, earlier, options)
    if options.method.parameters == "adaptive":
        return call("transport", first_order, inputs, earlier, options)
    # The paper's constants depend on the number of points, so padding would change its iterates.
    solution, faults = first_order(inputs, earlier, options)
    report("transport", solution, faults, inputs.tol)
    return solution


def _exact_sizes(geometry: Geometry) -> tuple[int, int]:
    """Up to how many points in all the simplex beats first-order steps, and up to how many it can finish."""
    if not scalar_loops():
        return 2**12, 2**16
    return 2**15 if isinstance(geometry, Grid) else 2**14, 2**18


_exactly = quick_jit(exactly)


@quick_jit
def _finished(inputs: Inputs, earlier: Earlier | None, options: Options) -> tuple[TransportSolution, Faults]:
    """First-order steps, and then the simplex from their potential if they have not met `tol`."""
    loop = options.loop
    rough, faults = first_order(
        inputs, earlier, replace(options, loop=replace(loop, max_steps=FIRST_ORDER_STEPS))
    )
    stalled = (rough.status == Status.MAX_STEPS.value) | (rough.status == Status.ROUND_OFF.value)
    rest = replace(loop, max_steps=loop.max_steps - FIRST_ORDER_STEPS)
    exact = exactly(inputs, jax.lax.stop_gradient(rough.g), rest, ~stalled)[0]
    better = stalled & ~(exact.error > rough.error)
    assert isinstance(rough.plan, RoundedPlan) and isinstance(exact.plan, SparsePlan)

    def joined(first: Any, second: Any) -> Any:
        if first is None:
            return None
        whole = jnp.concatenate([first, jnp.full_like(second, math.nan)])
        return jax.lax.dynamic_update_slice_in_dim(whole, second, rough.steps, 0)

    names = "status", "error", "lower_bound", "upper_bound", "f", "g"
    return TransportSolution(
        **{name: select(better, getattr(exact, name), getattr(rough, name)) for name in names},
        steps=rough.steps + exact.steps,
        history=joined(rough.history, exact.history),
        bounds_history=joined(rough.bounds_history, exact.bounds_history),
        plan=FinishedPlan.of(rough.plan, exact.plan, better),
    ), faults
