"""The method that a user chooses."""

import math
import numbers

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ot_jax.core.arrays import check_flag, finite_or_zero
from ot_jax.core.faults import Faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import backend_of, flat_weights, prepared, self_geometries
from ot_jax.solvers.barycenters.debiased.step import DebiasedStep
from ot_jax.solvers.barycenters.debiased.unbalanced import UnbalancedStep
from ot_jax.solvers.barycenters.equation import Barycentric
from ot_jax.solvers.barycenters.inputs import BarycenterInputs, BarycenterProblem
from ot_jax.solvers.barycenters.method import Method

DAMPING = 0.7  # with d nearly solved, full steps of the potentials oscillate
LARGEST_EXAMINED = 2048  # points, whose kernel's eigenvalues take about a second


class Debiased(Method):
    """The minimiser of the mean Sinkhorn divergence, which is free of the entropic blur.

    Args:
        smoothing: The weight of the penalty `smoothing * epsilon * KL(mu | uniform)`, a Python number. At 0
            this is the published algorithm. On real images that drifts towards a speckled limit, so stop
            it early with `tol=0, max_steps=100`. It is differentiated by unrolling.
        accelerate: Whether to use conjugate gradients and annealing. They do not change the solution.
    """

    smoothing: float = eqx.field(static=True)
    accelerate: bool = eqx.field(static=True)

    def __init__(self, *, smoothing: float = 0.01, accelerate: bool = True):
        if not isinstance(smoothing, numbers.Real) or not 0 <= smoothing < math.inf:
            raise ValueError(f"`smoothing` must be a Python number, zero or positive; got {smoothing!r}.")
        self.smoothing = float(smoothing)
        self.accelerate = check_flag("accelerate", accelerate)

    def _ill_posed(self) -> str | None:
        return None if self.smoothing else "smoothing > 0"

    def _cause(self, inputs: BarycenterInputs) -> str | None:
        geometry, epsilon = inputs.geometries[0], inputs.epsilon
        if geometry.shape[0] > LARGEST_EXAMINED:
            return None
        uniform = flat_weights(None, geometry.shape[0], epsilon.dtype)
        support = prepared(self_geometries(geometry)[0], uniform, uniform)
        C = np.asarray(backend_of(support).costs.matrix(), float)
        own = np.nan_to_num(np.diag(C), posinf=0)
        kernel = np.exp(np.minimum(own[:, None] + own - C - C.T, 0) / (2 * float(epsilon)))
        np.fill_diagonal(kernel, 1)
        least = np.linalg.eigvalsh(kernel / np.sqrt(np.outer(kernel.sum(0), kernel.sum(0))))[0]
        if not least < -max(self.smoothing / (1 + self.smoothing), 1e-4):
            return None
        return (
            f"the kernel exp(-C / epsilon) is indefinite, with an eigenvalue of {least:.2g} beside 1, so the "
            f"debiased barycenter may not be unique. If more steps do not help, use "
            f"otx.Debiased(smoothing={-2 * least:.1g}), or otx.IBP()."
        )

    def _equation(self, problem: BarycenterProblem, source: Geometry) -> tuple[Barycentric, Faults]:
        support = self_geometries(source)[0]
        uniform = flat_weights(None, support.shape[0], problem.epsilon.dtype)
        support = prepared(support, uniform, uniform)
        zero, backend = jnp.zeros_like(uniform), lax.stop_gradient(backend_of(support))
        equation = (DebiasedStep if problem.relaxed is None else UnbalancedStep)(
            problem=problem,
            damping=jnp.full_like(problem.epsilon, DAMPING if self.smoothing else 1),
            support=support,
            offsets=None
            if backend.costs.symmetric
            else finite_or_zero(jnp.stack(backend.minima(zero, zero))),
            smoothing=self.smoothing,
        )
        return equation, Faults()
