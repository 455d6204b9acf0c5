"""Differentiable optimal transport for JAX."""

from ot_jax import gaussian, nn, plot
from ot_jax.geometry import CostMatrix, Geometry, Graph, Grid, PointCloud
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.status import ConvergenceWarning, Status
from ot_jax.iteration.unrolled import Unrolled
from ot_jax.plans.lazy import Plan
from ot_jax.plans.sparse import SparsePlan
from ot_jax.solvers.barycenters.barycenter import barycenter
from ot_jax.solvers.barycenters.coordinates import CoordinatesSolution, barycentric_coordinates
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.doubly_entropic import IBP, DoublyEntropic
from ot_jax.solvers.barycenters.solution import BarycenterSolution
from ot_jax.solvers.bounded import TransportSolution
from ot_jax.solvers.certified.extragradient import Extragradient
from ot_jax.solvers.certified.transport import transport
from ot_jax.solvers.entropic.divergence import DivergenceSolution, sinkhorn_divergence
from ot_jax.solvers.entropic.options import Sinkhorn
from ot_jax.solvers.entropic.sinkhorn import sinkhorn
from ot_jax.solvers.entropic.solution import SinkhornSolution
from ot_jax.solvers.exact.assignment import AssignmentSolution, assignment
from ot_jax.solvers.exact.transport import Exact
from ot_jax.solvers.free.barycenter import FreeBarycenterSolution, free_barycenter
from ot_jax.solvers.free.domains import Ball, Box
from ot_jax.solvers.free.langevin import Langevin
from ot_jax.solvers.free.particles import ParticleBarycenterSolution, particle_barycenter
from ot_jax.solvers.gromov.gromov_wasserstein import (
    GromovWassersteinDivergenceSolution,
    gromov_wasserstein,
    gromov_wasserstein_divergence,
)
from ot_jax.solvers.gromov.solve import GromovWassersteinSolution
from ot_jax.solvers.line.barycenter import LineBarycenterSolution, barycenter_1d
from ot_jax.solvers.line.frank_wolfe import FrankWolfe
from ot_jax.solvers.line.sliced import SlicedSolution, sliced_transport
from ot_jax.solvers.line.transport import transport_1d
from ot_jax.solvers.pairwise.pairwise import PairwiseSolution, pairwise
from ot_jax.solvers.soft.operators import soft_quantile, soft_rank, soft_sort, soft_top_k

__version__ = "0.1.0"

__all__ = [
    "IBP",
    "AssignmentSolution",
    "Ball",
    "BarycenterSolution",
    "Box",
    "ConvergenceWarning",
    "CoordinatesSolution",
    "CostMatrix",
    "Debiased",
    "DivergenceSolution",
    "DoublyEntropic",
    "Exact",
    "Extragradient",
    "FrankWolfe",
    "FreeBarycenterSolution",
    "Geometry",
    "Graph",
    "Grid",
    "GromovWassersteinDivergenceSolution",
    "GromovWassersteinSolution",
    "Implicit",
    "Langevin",
    "LineBarycenterSolution",
    "PairwiseSolution",
    "ParticleBarycenterSolution",
    "Plan",
    "PointCloud",
    "Sinkhorn",
    "SinkhornSolution",
    "SlicedSolution",
    "SparsePlan",
    "Status",
    "TransportSolution",
    "Unrolled",
    "assignment",
    "barycenter",
    "barycenter_1d",
    "barycentric_coordinates",
    "free_barycenter",
    "gaussian",
    "gromov_wasserstein",
    "gromov_wasserstein_divergence",
    "nn",
    "pairwise",
    "particle_barycenter",
    "plot",
    "sinkhorn",
    "sinkhorn_divergence",
    "sliced_transport",
    "soft_quantile",
    "soft_rank",
    "soft_sort",
    "soft_top_k",
    "transport",
    "transport_1d",
]
