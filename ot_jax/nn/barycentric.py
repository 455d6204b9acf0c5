"""Layers made of barycenters. Like Equinox's own, each takes one example: use `jax.vmap` for a batch.

Options are static fields, so that a saved layer holds only its logits, geometry and method.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ot_jax.core.arrays import as_array, check_flag, replace, working_dtype
from ot_jax.core.elementary import exp, log, softmax
from ot_jax.core.faults import raise_faults, weight_faults
from ot_jax.geometry import PointCloud
from ot_jax.geometry.base import Geometry, check_geometry, flat_weights
from ot_jax.solvers.barycenters.barycenter import barycenter
from ot_jax.solvers.barycenters.channels import as_measures, check_channel_axis
from ot_jax.solvers.barycenters.coordinates import CoordinatesSolution, barycentric_coordinates
from ot_jax.solvers.barycenters.debiased import Debiased
from ot_jax.solvers.barycenters.inputs import BarycenterInputs
from ot_jax.solvers.barycenters.method import Method, ill_posed
from ot_jax.solvers.barycenters.solution import BarycenterSolution
from ot_jax.solvers.entropic.accuracy import Tolerances


def _logits(atoms: Array, normalise: bool) -> Array:
    flat = atoms.reshape(len(atoms), -1).astype(working_dtype(atoms))
    raise_faults(weight_faults("atoms", flat))
    flat = flat / flat.sum(1, keepdims=True) if normalise else flat / (1 + 1e-3)
    return log(flat + 1e-3 * flat.mean(1, keepdims=True)).reshape(atoms.shape)


class WassersteinDictionary(eqx.Module):
    """Learnable atoms. A call maps K weights to the atoms' barycenter.

    The atoms are the softmax of `logits`, so they stay measures under any update. With `rho` they are its
    exponential, and their masses are learned too.

    Args:
        geometry: The cost, or a list of them, as for `barycenter`.
        atoms: The first atoms, `(K, ...)`, or a list of K arrays to go with a list of geometries. They are
            mixed with 0.1% of the uniform measure, so that an empty bin can fill.
        epsilon: The regularisation, a Python number.
        rho: That of `barycenter`, a Python number or None.
        method: Which barycenter.
        channel_axis: The axis of one atom that holds its colours, such as -1.
        tol: The barycenter's tolerance. By default it aims at 1e-4 as far as round-off allows, and has
            converged within 4e-3. `Extragradient` and a method with a sparse limit only aim at that.
        learn_geometry: Whether the geometry gets a gradient too: a cloud's points, which are the ground
            embedding, and its cost's parameters. A list of clouds learns its first side in its first entry.
    """

    logits: Array | tuple[Array, ...]
    geometry: Geometry | tuple[Geometry, ...]
    method: Method
    epsilon: float = eqx.field(static=True)
    rho: float | None = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    learn_geometry: bool = eqx.field(static=True)
    _enough: float = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry | Sequence[Geometry],
        atoms: ArrayLike | Sequence[ArrayLike],
        *,
        epsilon: float,
        rho: float | None = None,
        method: Method = Debiased(),  # noqa: B008
        channel_axis: int | None = None,
        tol: float | None = None,
        learn_geometry: bool = False,
    ):
        if not (rho is None or (np.ndim(rho) == 0 and rho > 0)):
            raise ValueError(f"`rho` must be one positive number, or None; got {rho!r}.")
        self.rho = None if rho is None else float(rho)
        self.channel_axis = check_channel_axis(channel_axis, geometry)
        if isinstance(geometry, Sequence):
            given = BarycenterInputs(geometry, atoms, None, epsilon, 0, "atoms").measures
            self.geometry = tuple(geometry)
            self.logits = tuple(
                _logits(flat_weights(atom, each.shape[1], working_dtype(given))[None], rho is None)[0]
                for each, atom in zip(geometry, given, strict=True)
            )
        else:
            check_geometry(geometry)
            self.geometry = geometry
            self.logits = _logits(as_measures("atoms", geometry, atoms, 1, self.channel_axis), rho is None)
        self.method, self.epsilon = method, float(epsilon)
        self.learn_geometry = check_flag("learn_geometry", learn_geometry)
        sparse = not isinstance(method, Method) or ill_posed(method) is not None
        self._enough = float(4e-3 if tol is None else tol)
        self.tol = 1e-4 if tol is None and not sparse else self._enough

    @property
    def atoms(self) -> Array | tuple[Array, ...]:
        """The K atoms, each of mass 1 unless `rho` is given."""
        if self.rho is not None:
            return jax.tree.map(exp, self.logits)
        if isinstance(self.logits, tuple):
            return tuple(map(softmax, self.logits))
        return softmax(self.logits, axis=tuple(range(1, self.logits.ndim)))

    def _ground(self) -> tuple[Any, Method]:
        """The geometry and the method, with a derivative only in what is learned."""
        geometry, method = self.geometry, lax.stop_gradient(self.method)
        if not self.learn_geometry:
            return lax.stop_gradient(geometry), method
        if isinstance(geometry, tuple) and isinstance(geometry[0], PointCloud):
            geometry = tuple(replace(each, x=geometry[0].x) for each in geometry)
        return geometry, method

    def solve(self, weights: ArrayLike, *, init: BarycenterSolution | None = None) -> BarycenterSolution:
        """The whole solution, with its status. As `init`, it warm-starts the next training step."""
        geometry, method = self._ground()
        return barycenter(
            geometry,
            self.atoms,
            weights,
            epsilon=self.epsilon,
            rho=self.rho,
            method=method,
            channel_axis=self.channel_axis,
            tol=Tolerances(self._enough, self.tol, 0.0),  # type: ignore[arg-type]
            init=init,
        )

    def __call__(
        self, weights: ArrayLike, *, init: BarycenterSolution | None = None, key: PRNGKeyArray | None = None
    ) -> Array:
        """`solve(weights).masses`. `key` is ignored: `eqx.nn.Sequential` passes one."""
        return self.solve(weights, init=init).masses


class BarycentricEmbedding(eqx.Module):
    """A call maps a measure to its K barycentric coordinates in a dictionary.

    Gradients reach the measure and whatever the dictionary learns.

    Args:
        dictionary: The atoms, with their geometry, epsilon, rho, method and channels.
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
        geometry, method = dictionary._ground()
        start = init.weights if isinstance(init, CoordinatesSolution) else init
        measure, start = as_array("measure", measure), None if start is None else as_array("init", start)
        first = geometry[0] if isinstance(geometry, tuple) else geometry
        rank = len(first.weight_shapes[0]) + (dictionary.channel_axis is not None)
        if measure.ndim > rank or (start is not None and start.shape != (len(dictionary.logits),)):
            raise ValueError(
                f"The layer takes one `measure`, and an `init` of {len(dictionary.logits)} weights; got "
                f"shapes {measure.shape} and {getattr(start, 'shape', None)}. Use jax.vmap for a batch."
            )
        solution = barycentric_coordinates(
            geometry,
            dictionary.atoms,
            measure[None],
            epsilon=dictionary.epsilon,
            rho=dictionary.rho,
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
