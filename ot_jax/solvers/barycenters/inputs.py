"""A barycenter's arguments, checked."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.base import Backend
from ot_jax.core.arrays import as_scalar, as_weights, flushed, normalised, replace, working_dtype
from ot_jax.core.faults import (
    Faults,
    fault,
    non_negative_fault,
    scalar_faults,
    weight_faults,
    with_trusted_slope,
)
from ot_jax.core.sharding import check_mesh
from ot_jax.geometry import PointCloud
from ot_jax.geometry.base import (
    Geometry,
    backend_of,
    check_geometry,
    check_weights,
    flat_weights,
    geometry_faults,
    prepared,
    stack,
)
from ot_jax.solvers.barycenters.channels import as_measures
from ot_jax.solvers.barycenters.marginals import Fixed, Relaxed
from ot_jax.solvers.entropic.accuracy import Tolerances


class BarycenterProblem(eqx.Module):
    """Measures and weights of mass 1. With `stacked`, the geometry has a leading axis over the measures."""

    geometry: Geometry
    measures: Float[Array, "K m"]
    weights: Float[Array, " K"]
    epsilon: Scalar
    tol: Scalar
    stacked: bool = eqx.field(static=True)
    mesh: jax.sharding.Mesh | None = eqx.field(static=True)
    relaxed: Relaxed | None = None

    @property
    def marginals(self) -> Fixed:
        return self.relaxed or Fixed(self.weights)

    def at(self, totals: Array | None = None, **fields: Any) -> "BarycenterProblem":
        """With other fields, or with rho other masses of the measures."""
        problem, relaxed = replace(self, **fields), self.relaxed
        if relaxed is None or (totals is None and not fields.keys() & {"weights", "epsilon"}):
            return problem
        totals = relaxed.totals if totals is None else totals
        return replace(problem, relaxed=Relaxed(problem.weights, totals, problem.epsilon, relaxed.rho))

    def heated(self, temperature: Scalar) -> "BarycenterProblem":
        """A start for this one, which keeps its reduced weights."""
        return replace(self, epsilon=temperature, relaxed=self.relaxed and self.relaxed.heated(temperature))

    @property
    def backend(self) -> Backend:
        return backend_of(self.geometry)

    @property
    def first(self) -> Backend:
        """The first measure's back end."""
        return jax.tree.map(lambda x: x[0], self.backend) if self.stacked else self.backend

    def workspace(self) -> int:
        """That back end's. It reads only shapes, so a rule for vmap may ask after the trace has ended."""
        return (
            jax.eval_shape(lambda problem: problem.first, self) if self.stacked else self.backend
        ).workspace()

    @property
    def typical(self) -> Array:
        """Weights on its second side that stand for all the measures."""
        return self.measures[0] if self.stacked else self.measures.mean(0)


class BarycenterInputs(eqx.Module):
    """One geometry with a stack of measures, or a geometry and a measure for each input."""

    geometries: tuple[Geometry, ...]
    measures: Array | tuple[Array | None, ...]
    weights: Array | None
    epsilon: Scalar
    rho: Scalar | None
    tol: Scalar
    tight: Scalar  # sought while that is cheap
    name: str = eqx.field(static=True)
    mesh: jax.sharding.Mesh | None = eqx.field(static=True)

    def __init__(
        self,
        geometry: Any,
        measures: Any,
        weights: Any,
        epsilon: Any,
        tol: Any,
        name: str = "measures",
        mesh: Any = None,
        others: Any = None,
        rho: Any = None,
    ):
        """`tol` may be `Tolerances`. The `others` have a say in the precision."""
        self.geometries, self.name = tuple(geometry) if isinstance(geometry, Sequence) else (geometry,), name
        for each in self.geometries or (None,):
            check_geometry(each)
        self.mesh = check_mesh(mesh)
        if isinstance(geometry, Sequence):
            if not hasattr(measures, "__len__") or len(measures) != len(geometry):
                raise ValueError(
                    f"`{name}` must hold one measure for each of the {len(geometry)} geometries."
                )
            if len({(type(each), each.shape[0]) for each in geometry}) > 1:
                raise ValueError("The entries of `geometry` must be of one kind, and share their first side.")
            self.measures = tuple(
                check_weights(each, name, w, 1) for each, w in zip(geometry, measures, strict=True)
            )
        else:
            self.measures = as_measures(name, geometry, measures, 1)
        self.weights = as_weights(weights, len(self.measures))
        dtype = working_dtype(self.geometries, self.measures, self.weights, others)
        if self.weights is not None:  # so that [0, 1] and [0.5, 0.5] share one compilation
            self.weights = self.weights.astype(dtype)
        self.epsilon = as_scalar("epsilon", epsilon, dtype)
        if isinstance(rho, tuple | list):
            raise ValueError("`rho` must be one number for a barycenter. It serves both sides of every plan.")
        self.rho = None if rho is None else as_scalar("rho", rho, dtype)
        self.tol, self.tight = (
            as_scalar("tol", x, dtype) for x in (tol[:2] if isinstance(tol, Tolerances) else (tol, tol))
        )

    def problem(self, regularised: bool = True) -> tuple[BarycenterProblem, Faults]:
        dtype, count = self.epsilon.dtype, len(self.measures)
        stacked = isinstance(self.measures, tuple)
        if isinstance(self.measures, tuple):
            m = max(each.shape[1] for each in self.geometries)
            geometry = stack(self.geometries)
            flat = (
                flat_weights(w, each.shape[1], dtype)
                for each, w in zip(self.geometries, self.measures, strict=True)
            )
            measures = jnp.stack([jnp.pad(w, (0, m - len(w))) for w in flat])
            faults = jax.tree.map(jnp.any, jax.vmap(geometry_faults)(geometry))
            if isinstance(geometry, PointCloud):
                moved = (geometry.x != geometry.x[0]).any()
                faults |= fault(
                    moved, "The entries of `geometry` must have the same points `x` as first side."
                )
        else:
            geometry, measures = self.geometries[0], flushed(self.measures.astype(dtype).reshape(count, -1))
            faults = geometry_faults(geometry)
        measures = jax.lax.optimization_barrier(measures)  # or XLA spends seconds folding constant images
        weights = jnp.ones(count, dtype) if self.weights is None else flushed(self.weights.astype(dtype))
        faults |= weight_faults(self.name, measures) | weight_faults("weights", weights)
        faults |= (
            scalar_faults(self.epsilon, self.tol) if regularised else non_negative_fault("tol", self.tol)
        )
        if self.rho is not None:
            faults |= fault(~(self.rho > 0), "`rho` must be positive. Use None for measures of equal mass.")
        measures, totals, weights = normalised(measures), measures.sum(1), normalised(weights)
        # The barycenter will lie near the measures, so they alone decide the centre.
        nowhere = jnp.zeros(geometry.shape[0], dtype)
        if stacked:
            geometry = jax.vmap(lambda each, w: prepared(each, nowhere, w))(geometry, measures)
        else:
            geometry = prepared(geometry, nowhere, measures.mean(0))
        if self.mesh is not None and isinstance(geometry, PointCloud) and geometry.mesh is not None:
            backend = "stream" if geometry.backend == "auto" else geometry.backend
            geometry = replace(geometry, mesh=None, backend=backend)  # the devices are taken
        epsilon = with_trusted_slope(self.epsilon, measures.size)
        relaxed = None if self.rho is None else Relaxed(weights, totals, epsilon, self.rho)
        return BarycenterProblem(
            geometry, measures, weights, epsilon, self.tol, stacked, self.mesh, relaxed
        ), faults
