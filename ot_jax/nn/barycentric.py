"""Layers made of barycenters. Like Equinox's own, each takes one example: use `jax.vmap` for a batch.

Options are static fields, so that a saved layer holds only its logits, geometry and method.
"""

import equinox as eqx
import jax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ot_jax.core.arrays import as_array, working_dtype
from ot_jax.core.elementary import log, softmax
from ot_jax.core.faults import raise_faults, weight_faults
from ot_jax.geometry.base import Geometry, check_geometry
from ot_jax.solvers.barycenters.barycenter import barycenter
from ot_jax.solvers.barycenters.channels import as_measures, check_channel_axis
from ot_jax.solvers.barycenters.coordinates import CoordinatesSolution, barycentric_coordinates
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.equation import Method, ill_posed
from ot_jax.solvers.barycenters.solution import BarycenterSolution


class WassersteinDictionary(eqx.Module):
    """Learnable atoms. A call maps K weights to the atoms' barycenter.

    Only `logits` gets a gradient. The atoms are their softmax, so they stay measures under any update.

    Args:
        geometry: The cost, as for `barycenter`.
        atoms: The first atoms, `(K, ...)`. They are mixed with 0.1% of the uniform measure, so that an empty
            bin can fill.
        epsilon: The regularisation, a Python number.
        method: Which barycenter.
        channel_axis: The axis of one atom that holds its colours, such as -1.
        tol: The barycenter's tolerance. The gradient of a reconstruction loss is right while the
            reconstruction is over about `100 tol` from its target, in L1. By default 1e-4, or 4e-3 for
            `Extragradient` and for a method with a sparse limit, which is meant to stop early.
    """

    logits: Array
    geometry: Geometry
    method: Method
    epsilon: float = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)
    tol: float = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        atoms: ArrayLike,
        *,
        epsilon: float,
        method: Method = Debiased(),  # noqa: B008
        channel_axis: int | None = None,
        tol: float | None = None,
    ):
        check_geometry(geometry)
        self.channel_axis = check_channel_axis(channel_axis, geometry)
        atoms = as_measures("atoms", geometry, atoms, 1, self.channel_axis)
        flat = atoms.reshape(len(atoms), -1).astype(working_dtype(atoms))
        raise_faults(weight_faults("atoms", flat))
        self.logits = log(flat / flat.sum(1, keepdims=True) + 1e-3 / flat.shape[1]).reshape(atoms.shape)
        self.geometry, self.method, self.epsilon = geometry, method, float(epsilon)
        sparse = not isinstance(method, Method) or ill_posed(method) is not None
        self.tol = float((4e-3 if sparse else 1e-4) if tol is None else tol)

    @property
    def atoms(self) -> Array:
        """The K atoms, each of mass 1."""
        return softmax(self.logits, axis=tuple(range(1, self.logits.ndim)))

    def solve(self, weights: ArrayLike, *, init: BarycenterSolution | None = None) -> BarycenterSolution:
        """The whole solution, with its status. As `init`, it warm-starts the next training step."""
        geometry, method = lax.stop_gradient((self.geometry, self.method))
        return barycenter(
            geometry,
            self.atoms,
            weights,
            epsilon=self.epsilon,
            method=method,
            channel_axis=self.channel_axis,
            tol=self.tol,
            init=init,
        )

    def __call__(
        self, weights: ArrayLike, *, init: BarycenterSolution | None = None, key: PRNGKeyArray | None = None
    ) -> Array:
        """`solve(weights).masses`. `key` is ignored: `eqx.nn.Sequential` passes one."""
        return self.solve(weights, init=init).masses


class BarycentricEmbedding(eqx.Module):
    """A call maps a measure to its K barycentric coordinates in a dictionary.

    Gradients reach the measure and the dictionary's atoms.

    Args:
        dictionary: The atoms, with their geometry, epsilon, method and channels.
        loss: The name of a loss of `barycentric_coordinates`.
        entropy: Its penalty on the weights, a Python number. With none, most weights are zero, and their
            atoms get no gradient from that example.
        tol: Its tolerance.
    """

    dictionary: WassersteinDictionary
    loss: str = eqx.field(static=True)
    entropy: float = eqx.field(static=True)
    tol: float = eqx.field(static=True)

    def __init__(
        self, dictionary: WassersteinDictionary, *, loss: str = "l2", entropy: float = 0, tol: float = 0.01
    ):
        if not isinstance(dictionary, WassersteinDictionary):
            raise TypeError(
                "`dictionary` must be an otx.nn.WassersteinDictionary(geometry, atoms, epsilon=...)."
            )
        self.dictionary, self.loss, self.entropy, self.tol = dictionary, loss, float(entropy), float(tol)

    def solve(
        self, measure: ArrayLike, *, init: CoordinatesSolution | ArrayLike | None = None
    ) -> CoordinatesSolution:
        """The whole fit of one measure, with its status.

        `init` is an earlier fit of this measure, or its K weights. Weights of NaN give a cold start.
        """
        dictionary = self.dictionary
        geometry, method = lax.stop_gradient((dictionary.geometry, dictionary.method))
        start = init.weights if isinstance(init, CoordinatesSolution) else init
        measure, start = as_array("measure", measure), None if start is None else as_array("init", start)
        rank = len(geometry.weight_shapes[0]) + (dictionary.channel_axis is not None)
        if measure.ndim > rank or (start is not None and start.shape != dictionary.logits.shape[:1]):
            raise ValueError(
                f"The layer takes one `measure`, and an `init` of {len(dictionary.logits)} weights; got "
                f"shapes {measure.shape} and {getattr(start, 'shape', None)}. Use jax.vmap for a batch."
            )
        solution = barycentric_coordinates(
            geometry,
            dictionary.atoms,
            measure[None],
            epsilon=dictionary.epsilon,
            method=method,
            loss=self.loss,
            entropy=self.entropy,
            channel_axis=dictionary.channel_axis,
            tol=self.tol,
            init=None if start is None else start[None],
        )
        return jax.tree.map(lambda x: x[0], solution)

    def __call__(
        self,
        measure: ArrayLike,
        *,
        init: CoordinatesSolution | ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " K"]:
        """`solve(measure).weights`. `key` is ignored: `eqx.nn.Sequential` passes one."""
        return self.solve(measure, init=init).weights
