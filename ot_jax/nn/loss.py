"""A Sinkhorn loss that carries its warm start."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import Columns, Rows, check_count, replace
from ot_jax.core.digest import DIGEST_SIZE
from ot_jax.geometry.base import Geometry, check_geometry
from ot_jax.geometry.point_cloud import PointCloud
from ot_jax.iteration.status import Status
from ot_jax.solvers.entropic.divergence import DivergenceSolution, divergence_step, sinkhorn_divergence
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.warm_start import Target, WarmStart


class Memory(NamedTuple):
    """The leaves of a `SinkhornLoss`. They are a stored format: see `saved.py` before changing them.

    All are floats, so that a model that holds a loss passes through `jax.grad` and an optimiser. None is
    empty, which Orbax would refuse. Before the first call the potentials are scalars.
    """

    status: Scalar
    steps: Scalar
    error: Scalar
    value: Scalar
    own_g: Rows  # the second potential of a with itself
    cross_g: Columns  # that of a with b
    target_f: Columns  # the rest are of b with itself
    target_g: Columns
    target_value: Scalar
    target_error: Scalar
    target_digest: Array

    @staticmethod
    def blank(batch: tuple[int, ...] = ()) -> "Memory":
        # Each has its own buffer, or a step could not donate them.
        return Memory._make(
            [*(jnp.zeros(batch) for _ in range(10)), jnp.zeros((*batch, DIGEST_SIZE), "float32")]
        )

    @staticmethod
    def of(start: WarmStart) -> "Memory":
        status, steps = (x.astype(start.value.dtype) for x in (start.status, start.steps))
        return Memory._make(
            (status, steps, start.error, start.value, start.own_g, start.cross_g, *start.target)
        )

    @property
    def called(self) -> bool:
        return self.cross_g.ndim > self.value.ndim

    def start(self) -> WarmStart | None:
        if not self.called:
            return None
        status, steps = _counts(self.status, self.steps)
        return WarmStart(
            status, steps, self.error, None, self.value, self.own_g, self.cross_g, Target(*self[6:])
        )


@jax.jit
def _counts(*floats: Scalar) -> list[Scalar]:
    """Rounded up, so that no weight decay turns a failure into CONVERGED."""
    return [jnp.ceil(x).astype(jnp.int32) for x in floats]


class SinkhornLoss(eqx.Module):
    """The Sinkhorn divergence. A call returns the value, and the loss to use in the next call.

    The arguments are those of `sinkhorn_divergence`, as Python numbers. The loss keeps four potentials and
    no copy of its inputs. They take their sizes in the first call, or from `init`.

    Examples:
        >>> loss = otx.nn.SinkhornLoss(epsilon=0.1)
        >>> value, loss = loss(otx.PointCloud([0.0, 1.0], [0.0, 3.0]))
        >>> value, loss = loss(otx.PointCloud([0.0, 1.0], [0.0, 3.0]))
        >>> round(float(value), 2), int(loss.solution.steps)
        (2.0, 1)
    """

    _memory: Memory
    epsilon: float = eqx.field(static=True)
    rho: float | tuple[float, ...] | None = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        epsilon: float,
        rho: float | tuple[float, float] | None = None,
        tol: float = 1e-3,
        max_steps: int = 5000,
    ):
        self._memory = Memory.blank()
        self.rho = (
            tuple(map(float, rho)) if isinstance(rho, tuple | list) else None if rho is None else float(rho)
        )
        self.epsilon, self.tol, self.max_steps = (
            float(epsilon),
            float(tol),
            check_count("max_steps", max_steps),
        )

    @property
    def solution(self) -> WarmStart | None:
        """The latest call's `value`, `converged`, `status`, `steps` and `error`, or None in a new loss.

        It also serves as the `init` of `sinkhorn_divergence`. For the plan, use `solve`.
        """
        return self._memory.start()

    def init(self, geometry: Geometry, a: ArrayLike | None = None, b: ArrayLike | None = None) -> Self:
        """A cold loss of the shapes that a call returns, so that a step compiles once, also in `lax.scan`."""
        shapes = jax.eval_shape(lambda: self(geometry, a, b)[1]._memory)
        memory = Memory(*(jnp.zeros(x.shape, x.dtype) for x in shapes))
        memory = memory._replace(status=memory.status + Status.MAX_STEPS.value)
        if isinstance(geometry, PointCloud) and geometry.mesh is not None:
            memory = jax.device_put(memory, NamedSharding(geometry.mesh, PartitionSpec()))
        return replace(self, _memory=memory)

    def solve(
        self, geometry: Geometry, a: ArrayLike | None = None, b: ArrayLike | None = None
    ) -> DivergenceSolution:
        """The whole solution, with its plan. It starts from the latest call's, if that was of this size."""
        return sinkhorn_divergence(
            geometry,
            a,
            b,
            epsilon=self.epsilon,
            rho=self.rho,
            tol=self.tol,
            max_steps=self.max_steps,
            init=self._start(geometry),
        )

    def __call__(
        self, geometry: Geometry, a: ArrayLike | None = None, b: ArrayLike | None = None
    ) -> tuple[Scalar, Self]:
        inputs = Inputs(geometry, a, b, self.epsilon, self.tol, self.rho)
        value, start = divergence_step(inputs, self._start(geometry), self.max_steps)
        return value, replace(self, _memory=Memory.of(start))

    def _start(self, geometry: Geometry) -> WarmStart | None:
        check_geometry(geometry)
        start = self.solution
        return start if start is not None and start.shape == geometry.shape else None
