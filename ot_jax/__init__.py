"""Differentiable optimal transport for JAX."""

from ot_jax import nn
from ot_jax.geometry import CostMatrix, Geometry, Grid, PointCloud
from ot_jax.iteration.implicit import Implicit
from ot_jax.iteration.status import ConvergenceWarning, Status
from ot_jax.iteration.unrolled import Unrolled
from ot_jax.plan import Plan
from ot_jax.solvers.barycenters.barycenter import BarycenterSolution, barycenter
from ot_jax.solvers.barycenters.coordinates import CoordinatesSolution, barycentric_coordinates
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.doubly_entropic import IBP, DoublyEntropic
from ot_jax.solvers.certified.extragradient import Extragradient
from ot_jax.solvers.certified.transport import TransportSolution, transport
from ot_jax.solvers.divergence import DivergenceSolution, sinkhorn_divergence
from ot_jax.solvers.entropic import Sinkhorn, SinkhornSolution
from ot_jax.solvers.sinkhorn import sinkhorn

__version__ = "0.1.0"

__all__ = [
    "IBP",
    "BarycenterSolution",
    "ConvergenceWarning",
    "CoordinatesSolution",
    "CostMatrix",
    "Debiased",
    "DivergenceSolution",
    "DoublyEntropic",
    "Extragradient",
    "Geometry",
    "Grid",
    "Implicit",
    "Plan",
    "PointCloud",
    "Sinkhorn",
    "SinkhornSolution",
    "Status",
    "TransportSolution",
    "Unrolled",
    "barycenter",
    "barycentric_coordinates",
    "nn",
    "sinkhorn",
    "sinkhorn_divergence",
    "transport",
]
