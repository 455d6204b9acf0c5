"""Barycenters of images and volumes, and barycentric coordinates of digits."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import reference_fit
import shapes
from optimality import violation
from scipy.ndimage import zoom

import ot_jax as otx
from device.job import THRESHOLDS, Job, outcome, program


def of_mass_1(measures):
    return np.float32(measures / measures.sum(tuple(range(1, measures.ndim)), keepdims=True))


@dataclasses.dataclass(frozen=True)
class Barycenter(Job):
    """Of ten nested ellipses, or of two solids. The error is the L1 distance from the limit."""

    side: int
    d: int
    method: str
    epsilon: float

    @property
    def goal(self):
        """OTT-JAX's debiased iteration has no smoothing, and so only passes near our limit."""
        return 0.1 if self.method == "Debiased" else 0.01

    @functools.cached_property
    def measures(self):
        return of_mass_1(
            shapes.nested_ellipses(10, self.side) if self.d == 2 else shapes.torus_and_cross(self.side)
        )

    def pilot(self):
        return dataclasses.replace(self, side=min(self.side, 128 if self.d == 2 else 32))

    def solve(self, measures, tol):
        grid, method = otx.Grid(measures.shape[1:]), getattr(otx, self.method)()
        options = {} if tol is None else {"tol": tol}
        return otx.barycenter(grid, measures, epsilon=self.epsilon, method=method, **options)

    def reference(self):
        """Ours in float64, once NumPy has found that it meets the optimality conditions."""
        smoothing = getattr(getattr(otx, self.method)(), "smoothing", None)
        with jax.enable_x64(True):
            tol = 1e-4 if smoothing is None else 5e-4
            limit = jax.device_get(jax.jit(self.solve)(np.float64(self.measures), tol))
        if not (error := violation(limit, self.measures, self.epsilon, smoothing)) < 10 * tol:
            raise RuntimeError(f"the reference misses the optimality conditions by {error:.2g}")
        return limit.masses

    def error(self, answer):
        return np.abs(answer.ravel() - self.expected.ravel()).sum()

    def ours(self, *settings):
        def solve(measures, tol):
            solution = self.solve(measures, tol)
            return outcome(solution.masses, solution)

        return program(solve, (self.measures,), settings, (None,) if "defaults" in settings else THRESHOLDS)

    def ott_jax(self, mode):
        from ott_settings import ott_barycenter

        def solve(measures, threshold):
            options = {"threshold": threshold, "inner_iterations": 2, "debiased": self.method == "Debiased"}
            return {"answer": ott_barycenter(measures, None, self.epsilon, mode == "log", **options)}

        return program(solve, (self.measures,), rungs=THRESHOLDS)


@dataclasses.dataclass(frozen=True)
class Coordinates(Job):
    """Of scikit-learn's digits, enlarged, by IBP.

    The error is the share by which the first fits' loss, in float64 NumPy, passes that of SciPy's minima.
    """

    side: int
    atoms: int
    targets: int
    epsilon: float = 0.02
    goal = 0.01
    checked = 3

    @functools.cached_property
    def digits(self):
        from sklearn.datasets import load_digits

        images = load_digits().images[: self.atoms + self.targets]
        return np.split(of_mass_1(zoom(images, (1, self.side / 8, self.side / 8), order=1)), [self.atoms])

    def loss(self, weights):
        atoms, targets = self.digits
        barycenter = reference_fit.Barycenters(atoms, self.epsilon, None)
        found = np.array([barycenter(w / w.sum()) for w in np.float64(weights[: self.checked])])
        return ((found - targets[: self.checked]) ** 2).sum()

    def reference(self):
        atoms, targets = self.digits
        options = {"epsilon": self.epsilon, "smoothing": None, "sharp": False}
        start = np.ones(self.atoms)
        return self.loss([reference_fit.polish(atoms, t, start, **options) for t in targets[: self.checked]])

    def error(self, answer):
        return self.loss(answer) / self.expected - 1 if np.isfinite(answer).all() else np.inf

    def ours(self, *settings):
        def fit(atoms, targets, _):
            grid = otx.Grid(atoms.shape[1:])
            found = otx.barycentric_coordinates(grid, atoms, targets, epsilon=self.epsilon, method=otx.IBP())
            return {"answer": found.weights, "converged": found.converged.all(), "steps": found.steps.max()}

        return program(fit, self.digits, settings)

    def ott_jax(self, length):
        """Adam on the weights' logits, by autodiff through so many of its iterations."""
        from ott_settings import ott_barycenter, unroll_by_scan

        unroll_by_scan()
        count, optimiser = int(length.split()[0]), optax.adam(0.3)
        options = {"min_iterations": count, "max_iterations": count, "inner_iterations": count}

        def loss(logits, atoms, target):
            found = ott_barycenter(atoms, jax.nn.softmax(logits), self.epsilon, False, **options)
            return jnp.log(((found - target.ravel()) ** 2).sum())

        def fit(atoms, targets, steps):
            def step(_, carry):
                gradient = jax.vmap(jax.grad(loss), (0, None, 0))(carry[0], atoms, targets)
                updates, state = optimiser.update(gradient, carry[1])
                return carry[0] + updates, state

            start = jnp.zeros((self.targets, self.atoms))
            return {
                "answer": jax.nn.softmax(jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0])
            }

        return program(fit, self.digits, rungs=tuple(round(5 * 1.3**k) for k in range(18)))
