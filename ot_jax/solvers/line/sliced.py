"""The mean cost of transport between projections on lines."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ot_jax.backends.functions import check_exponent
from ot_jax.boundary import report
from ot_jax.core.arrays import as_array, check_count, check_key, dot, replace
from ot_jax.core.blocks import block_height, map_blocks
from ot_jax.core.eager import quick_jit
from ot_jax.core.faults import Faults, any_fault, fault
from ot_jax.geometry import PointCloud
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.line.frank_wolfe import FrankWolfe
from ot_jax.solvers.line.measures import LineOptions
from ot_jax.solvers.line.remainders import lost_in_conversion
from ot_jax.solvers.line.transport import solve


class SlicedSolution(Solution):
    """The result of `sliced_transport`. `status`, `steps` and `error` are the worst over the lines.

    Attributes:
        values: The cost on each line.
    """

    values: Float[Array, " directions"]

    @property
    def value(self) -> Scalar:
        """Their mean."""
        return self.values.mean(-1)


def sliced_transport(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    key: PRNGKeyArray | None = None,
    directions: int | ArrayLike = 64,
    p: float = 2,
    rho: Any = None,
    penalty: str = "kl",
    tol: ArrayLike = 1e-3,
    max_steps: int = 20_000,
    method: FrankWolfe | None = None,
) -> SlicedSolution:
    """The mean of `transport_1d` over projections: the sliced Wasserstein distance to the power p.

    With `rho`, each line drops mass on its own. The other arguments are those of `transport_1d`.

    Args:
        x: The first side's points, `(n, d)`.
        y: The second side's, `(m, d)`.
        key: A JAX key from which to draw the directions.
        directions: How many to draw. Or, with no key, an array `(count, d)` of them, which is normalised.

    Examples:
        >>> x = jnp.array([[0.0, 0.0], [1.0, 1.0]])
        >>> otx.sliced_transport(x, x + jnp.array([2, 0]), directions=jnp.eye(2)).values.tolist()
        [4.0, 0.0]
    """
    cloud = PointCloud(x, y, cost=check_exponent("p", p), backend="stream")
    inputs, d = Inputs(cloud, a, b, 0.0, tol, rho, penalty), cloud.x.shape[1]
    if (key is None) == (
        jnp.ndim(directions if isinstance(directions, int) else as_array("directions", directions)) == 0
    ):
        raise ValueError("Give either a `key` to draw directions from, or an array of `directions`.")
    if key is None:
        lines = as_array("directions", directions)
    else:
        lines = jax.random.normal(
            check_key(key), (check_count("directions", directions), d), inputs.tol.dtype
        )
    if lines.shape[1:] != (d,) or not len(lines):
        raise ValueError(f"`directions` must have shape (count, {d}), got {lines.shape}.")
    lost = lost_in_conversion(a, inputs.a), lost_in_conversion(b, inputs.b)
    solution, faults = _sliced(
        inputs, lost, lines, float(p), LineOptions(method, Loop(check_count("max_steps", max_steps)))
    )
    report("sliced_transport", solution, faults, inputs.tol)
    return solution


@functools.partial(quick_jit, static_argnames="p")
def _sliced(
    inputs: Inputs, lost: tuple[Any, Any], lines: Array, p: float, options: LineOptions
) -> tuple[SlicedSolution, Faults]:
    given, faults = inputs.problem()
    cloud: Any = given.geometry
    lines = lines.astype(cloud.x.dtype)
    lines /= jnp.linalg.norm(lines, axis=1, keepdims=True)
    origin = lax.stop_gradient(dot(given.a, cloud.x) / given.a.sum())

    def one(line: Array) -> tuple[Any, Faults]:
        x, y = (dot(points - origin, line)[:, None] for points in (cloud.x, cloud.y))
        solution, faults = solve(
            replace(inputs, geometry=PointCloud(x, y, cost=p, backend="stream")), lost, None, p, options
        )
        return (solution.value, solution.status, solution.steps, solution.error), faults

    height = block_height(len(lines), 32 * sum(cloud.shape), len(lines))
    (values, *ended), more = map_blocks(jax.vmap(one), lines, height)
    faults |= fault(~jnp.isfinite(lines).all(), "`directions` holds a zero vector, NaN or infinity.")
    faults |= fault(any_fault(more).any(), "`tol` must be zero or positive, and finite.")
    return SlicedSolution(*(x.max() for x in ended), None, values), faults  # type: ignore[call-arg]
