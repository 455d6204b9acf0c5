"""Several weighted point clouds of different sizes, as a barycenter's arguments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ot_jax.core.arrays import as_array, as_weights, flushed, normalised, working_dtype
from ot_jax.core.conversion import check_resolution
from ot_jax.core.faults import Faults, finite_fault, merged, weight_faults

Parts = tuple[Array, ...]


class Clouds(eqx.Module):
    """Arrays of checked shapes. `read` converts one measure's points."""

    points: Parts
    masses: tuple[Array | None, ...]
    weights: Array | None

    def __init__(
        self,
        points: Any,
        masses: Any,
        weights: Any,
        read: Callable[[str, Any], Array],
        names: tuple[str, str] = ("points", "masses"),
    ):
        name, masses_name = names
        if not hasattr(points, "__len__") or not len(points):
            raise ValueError(f"`{name}` must hold one array for each measure. Pass a non-empty list.")
        if hasattr(points, "columns"):
            raise TypeError(
                f"`{name}` is a {type(points).__name__}, whose rows or columns could be the measures. "
                "Pass a list with one array for each, such as [frame[name] for name in frame]."
            )
        self.points = tuple(read(name, x) for x in points)
        if len({x.shape[1:] for x in self.points}) > 1:
            raise ValueError(f"`{name}` mixes dimensions: its shapes are {[x.shape for x in self.points]}.")
        masses = [None] * len(points) if masses is None else masses
        if not hasattr(masses, "__len__") or len(masses) != len(points):
            raise ValueError(f"`{masses_name}` must hold one array for each of the {len(points)} measures.")
        self.masses = tuple(None if w is None else as_array(masses_name, w) for w in masses)
        for x, w in zip(self.points, self.masses, strict=True):
            if w is not None and w.shape != (len(x),):
                raise ValueError(
                    f"`{masses_name}` has an entry of shape {w.shape} for {len(x)} points. "
                    "Give one mass a point."
                )
        self.weights = as_weights(weights, len(points))
        check_resolution(list(points), working_dtype(self.points))

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self)

    def checked(self, normalise: bool = True) -> tuple[Parts, Parts, Array, Faults]:
        """The points, the masses and the normalised weights, in one precision."""

        def given(w: Array | None, size: int) -> Array:
            return lax.optimization_barrier(
                jnp.full(size, 1 / size, self.dtype) if w is None else flushed(w.astype(self.dtype))
            )

        points = tuple(x.astype(self.dtype) for x in self.points)
        masses, weights = tuple(map(given, self.masses, map(len, points))), given(self.weights, len(points))
        faults = finite_fault("points", jnp.concatenate(points)) | weight_faults("weights", weights)
        faults |= merged(*(weight_faults("masses", w) for w in masses))
        return points, tuple(map(normalised, masses)) if normalise else masses, normalised(weights), faults
