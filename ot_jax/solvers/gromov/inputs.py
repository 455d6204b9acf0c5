"""A user's arguments, and the problem that they make."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from ot_jax.core.arrays import as_scalar, is_traced, is_zero, replace, working_dtype
from ot_jax.core.eager import size_classes
from ot_jax.core.faults import (
    Faults,
    fault,
    finite_fault,
    merged,
    non_negative_fault,
    positive_fault,
    with_trusted_slope,
)
from ot_jax.geometry import CostMatrix, Geometry, Grid, PointCloud
from ot_jax.geometry.base import (
    backend_of,
    check_weights,
    flat_weights,
    geometry_faults,
    padded_weights,
    prepared,
    resizable,
    resized_geometry,
    self_geometries,
    targets,
)
from ot_jax.geometry.bridge import Bridge
from ot_jax.solvers.entropic.inputs import balanced
from ot_jax.solvers.entropic.penalty import Penalty
from ot_jax.solvers.gromov.problem import Gromov
from ot_jax.solvers.gromov.spaces import Features, Space, matched, squared_points, stored

WORK = 16  # operations for each pair, as padding counts them


class Inputs(eqx.Module):
    """Arrays of checked shapes."""

    first: Geometry
    second: Geometry
    cross: Geometry | None
    a: Array | None
    b: Array | None
    epsilon: Scalar
    alpha: Scalar
    tol: Scalar
    penalty: Penalty | None
    regularised: bool = eqx.field(static=True)

    def __init__(
        self,
        first: Any,
        second: Any,
        a: Any,
        b: Any,
        epsilon: Any,
        cross: Any,
        alpha: Any,
        rho: Any,
        tol: Any,
    ):
        self.first, self.second, self.cross = _own("first", first), _own("second", second), cross
        if not isinstance(cross, Geometry | None):
            raise TypeError(
                f"`cross` must be a geometry, got {type(cross).__name__}. "
                "Wrap features in otx.PointCloud(u, v), or a matrix in otx.CostMatrix(M)."
            )
        if cross is not None and cross.shape != self.shape:
            raise ValueError(f"`cross` has shape {cross.shape}, but the two spaces need {self.shape}.")
        self.a, self.b = check_weights(first, "a", a, 0), check_weights(second, "b", b, 1)
        dtype = working_dtype(first, second, cross, self.a, self.b)
        self.epsilon, self.tol = as_scalar("epsilon", epsilon, dtype), as_scalar("tol", tol, dtype)
        self.alpha = as_scalar("alpha", (1.0 if cross is None else 0.5) if alpha is None else alpha, dtype)
        self.penalty, self.regularised = Penalty.checked(rho, "kl", dtype), not is_zero(epsilon)
        if self.penalty is not None and not self.regularised:
            raise ValueError("`rho` needs a positive `epsilon`.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape[0], self.second.shape[0]

    def padded(self, *others: PyTree) -> Self | None:
        """The inputs in their size class, if a call with these other arguments should be made there."""
        if not resizable((self, others)) or (shape := size_classes(self.shape, WORK, (self, others))) is None:
            return None
        a, b = (
            padded_weights(w, self.shape[k], shape[k], self.tol.dtype) for k, w in enumerate((self.a, self.b))
        )
        first, second = (
            resized_geometry(each, n, n) for each, n in zip((self.first, self.second), shape, strict=True)
        )
        cross = self.cross and resized_geometry(self.cross, *shape)
        return replace(self, first=first, second=second, cross=cross, a=a, b=b)

    def against_themselves(self) -> tuple[Self, Self]:
        """Each side against itself."""
        crosses = (None, None) if self.cross is None else self_geometries(self.cross)
        return (
            replace(self, second=self.first, b=self.a, cross=crosses[0]),
            replace(self, first=self.second, a=self.b, cross=crosses[1]),
        )

    def problem(self) -> tuple[Gromov, Scalar, Faults]:
        """The problem, and a constant that its distortion lacks."""
        dtype, (n, m), penalty = self.tol.dtype, self.shape, self.penalty
        a, b, faults = balanced(
            flat_weights(self.a, n, dtype), flat_weights(self.b, m, dtype), (self.a, self.b), penalty
        )
        masses = jnp.stack([a.sum(), b.sum()])
        a, b = a / masses[0], b / masses[1]
        first, second = (
            _space(name, geometry, w, penalty is not None)
            for name, geometry, w in (("first", self.first, a), ("second", self.second, b))
        )
        for name, space in (("first", first), ("second", second)):
            if space.features is None:
                faults |= finite_fault(name, space.even)
        constant = jnp.zeros_like(self.alpha)
        if penalty is None:
            first, second, constant = matched(first, second, a, b)
        cross: Features | Array | None = None
        if self.cross is not None:
            costs = backend_of(prepared(self.cross, a, b)).costs
            points = None if first.features is None or second.features is None else squared_points(costs)
            cross = stored("cross", costs, a) if points is None else Features.of(*points, a, b)
        geometries = self.first, self.second, self.cross or self.first
        faults = merged(faults, *map(geometry_faults, geometries))
        faults |= fault(~((self.alpha >= 0) & (self.alpha <= 1)), "`alpha` must be between 0 and 1.")
        faults |= non_negative_fault("tol", self.tol)
        if self.regularised:
            remedy = "Try 0.01 * first.mean_cost() * second.mean_cost(), or the plain number 0."
            faults |= positive_fault("epsilon", self.epsilon, remedy)

        clouds = [each for each in geometries if isinstance(each, PointCloud)]
        backend = next((cloud.backend for cloud in clouds if cloud.backend != "auto"), "auto")
        mesh = next((cloud.mesh for cloud in clouds if cloud.mesh is not None), None)
        ends = (
            None if isinstance(each, CostMatrix) else targets(each).astype(dtype) for each in geometries[:2]
        )
        sides = (each.sides if isinstance(each, Grid) else None for each in geometries[:2])
        bridge = Bridge(None, tuple(ends), tuple(sides))  # type: ignore[arg-type]
        epsilon = with_trusted_slope(self.epsilon, n * m)
        doubled = penalty and replace(penalty, rho=2 * penalty.rho)
        return (
            Gromov(first, second, cross, a, b, masses, self.alpha, epsilon, doubled, bridge, (backend, mesh)),
            constant,
            faults,
        )


def _own(name: str, geometry: Any) -> Geometry:
    """Check that a geometry is one space against itself."""
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"`{name}` must be a geometry, got {type(geometry).__name__}. "
            "Wrap points in otx.PointCloud(x), or a square matrix in otx.CostMatrix(A)."
        )
    itself = geometry.shape[0] == geometry.shape[1]
    if isinstance(geometry, PointCloud) and (x := geometry.x) is not (y := geometry.y):
        itself = not (is_traced(x) or is_traced(y)) and np.array_equal(x, y, equal_nan=True)
    if not itself:
        raise ValueError(
            f"`{name}` must hold the costs within one space: otx.PointCloud(x) with no second set of points, "
            "a square otx.CostMatrix, or an otx.Grid."
        )
    return self_geometries(geometry)[0] if isinstance(geometry, PointCloud) else geometry


def _space(name: str, geometry: Geometry, a: Array, robust: bool) -> Space:
    costs, symmetric = backend_of(prepared(geometry, a, a)).costs, backend_of(geometry).costs.symmetric
    if (points := squared_points(costs)) is not None:
        return Space.of_points(points[0], a, robust)
    return Space.of_matrix(stored(name, costs, a), symmetric)
