"""Layers made of barycenters. Like Equinox's own, each takes one example: use `jax.vmap` for a batch."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ot_jax._arrays import as_array, working_dtype
from ot_jax._faults import raise_faults, weight_faults
from ot_jax.geometry.base import Geometry, check_geometry
from ot_jax.solvers.barycenters.barycenter import barycenter
from ot_jax.solvers.barycenters.coordinates import barycentric_coordinates
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.equation import Method
from ot_jax.solvers.barycenters.inputs import as_measures


class WassersteinDictionary(eqx.Module):
    """Learnable atoms. A call maps K weights to the atoms' barycenter.

    Only `logits` gets a gradient. The atoms are their softmax, so they stay measures under any update.

    Args:
        geometry: The cost, as for `barycenter`.
        atoms: The first atoms, `(K, ...)`. They are mixed with 0.1% of the uniform measure, so that an empty
            bin can fill.
        epsilon: The regularisation, a Python number.
        method: Which barycenter.
    """

    logits: Array
    geometry: Geometry
    method: Method
    epsilon: float = eqx.field(static=True)

    def __init__(self, geometry: Geometry, atoms: ArrayLike, *, epsilon: float, method: Method = Debiased()):  # noqa: B008
        check_geometry(geometry)
        atoms = as_measures("atoms", geometry, atoms, 1)
        flat = atoms.reshape(len(atoms), -1).astype(working_dtype(atoms))
        raise_faults(weight_faults("atoms", flat))
        self.logits = jnp.log(flat / flat.sum(1, keepdims=True) + 1e-3 / flat.shape[1]).reshape(atoms.shape)
        self.geometry, self.method, self.epsilon = geometry, method, float(epsilon)

    @property
    def atoms(self) -> Array:
        """The K atoms, each of mass 1."""
        return jax.nn.softmax(self.logits, axis=tuple(range(1, self.logits.ndim)))

    def __call__(self, weights: ArrayLike) -> Array:
        geometry, method = lax.stop_gradient((self.geometry, self.method))
        return barycenter(geometry, self.atoms, weights, epsilon=self.epsilon, method=method).masses


class BarycentricEmbedding(eqx.Module):
    """A call maps a measure to its K barycentric coordinates in a dictionary.

    Gradients reach the measure and the dictionary's atoms.

    Args:
        dictionary: The atoms, with their geometry, epsilon and method.
        loss: The name of a loss of `barycentric_coordinates`.
        tol: Its tolerance. Derivatives are those of an exact minimum, so lower it to sharpen them.
    """

    dictionary: WassersteinDictionary
    loss: str = eqx.field(static=True)
    tol: float = eqx.field(static=True)

    def __init__(self, dictionary: WassersteinDictionary, *, loss: str = "l2", tol: float = 0.01):
        if not isinstance(dictionary, WassersteinDictionary):
            raise TypeError(
                "`dictionary` must be an otx.nn.WassersteinDictionary(geometry, atoms, epsilon=...)."
            )
        self.dictionary, self.loss, self.tol = dictionary, loss, float(tol)

    def __call__(self, measure: ArrayLike) -> Float[Array, " K"]:
        dictionary = self.dictionary
        geometry, method = lax.stop_gradient((dictionary.geometry, dictionary.method))
        targets = as_array("measure", measure)[None]
        return barycentric_coordinates(
            geometry,
            dictionary.atoms,
            targets,
            epsilon=dictionary.epsilon,
            method=method,
            loss=self.loss,
            tol=self.tol,
        ).weights[0]
