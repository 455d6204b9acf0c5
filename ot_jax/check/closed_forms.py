"""The solvers that use no kernel of their own, on problems whose answer is known.

Each moves a measure by a multiple t of a fixed motion. Its value is scaled to be t^2, and so its slope is 2t.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ot_jax as otx
from ot_jax.check.accuracy import PASSED, Row

COLUMNS = ("solver", "value", "gradient", "verdict")
VALUE, GRADIENT = 1e-2, 5e-2  # the errors that `converged` allows

_rng = np.random.default_rng(0)
X, ORDER = _rng.random((50, 3), np.float32), _rng.permutation(50)
A = _rng.dirichlet(np.full(50, 4.0)).astype(np.float32)
SHIFT = np.array([0.6, 0, 0.8], np.float32)


def _assignment(t: jax.Array) -> tuple[jax.Array, Any]:
    solution = otx.assignment(otx.PointCloud(X, X[ORDER] + t * SHIFT))
    return solution.value / len(X), solution.converged


def _exact(t: jax.Array) -> tuple[jax.Array, Any]:
    solution = otx.transport(otx.PointCloud(X, X[ORDER] + t * SHIFT), A, A[ORDER])
    return solution.value, solution.converged


def _line(t: jax.Array) -> tuple[jax.Array, Any]:
    solution = otx.transport_1d(X[:, 0], X[ORDER, 0] + t, A, A[ORDER])
    return solution.value, solution.converged


def _sharp_batch(t: jax.Array) -> tuple[jax.Array, Any]:
    def solve(epsilon: jax.Array) -> Any:
        return otx.sinkhorn_divergence(otx.PointCloud(X, X[ORDER] + t * SHIFT), A, A[ORDER], epsilon=epsilon)

    solutions = jax.vmap(solve)(jnp.array([1e-1, 1e-2, 1e-3], t.dtype))
    return solutions.value.mean(), solutions.converged.all()


def _barycenter(t: jax.Array) -> tuple[jax.Array, Any]:
    """The mean of a barycenter is the weighted mean of the means."""
    places = np.linspace(0, 1, 40, dtype=np.float32)
    bumps = np.exp(-((places - np.array([[0.3], [0.7]], np.float32)) ** 2) / 0.01)
    solution = otx.barycenter(otx.Grid(40), bumps, jnp.stack([4 - t, t]), epsilon=0.005)
    return ((solution.masses * places).sum() / 0.1 - 3) ** 2, solution.converged


def _gromov(t: jax.Array) -> tuple[jax.Array, Any]:
    costs = ((X[:, None] - X) ** 2).sum(2)
    spaces = otx.CostMatrix(costs), otx.CostMatrix((1 + t) * costs[ORDER][:, ORDER])
    solution = otx.gromov_wasserstein(*spaces, epsilon=0)
    return solution.value / (costs**2).mean(), solution.converged


def _gaussian(t: jax.Array) -> tuple[jax.Array, Any]:
    """The least of variances that span six orders of magnitude must keep its digits."""
    covariance, mean = np.cov(X.T * [[1], [0.03], [1e-3]]).astype(np.float32), np.zeros(3, np.float32)
    stretch = otx.gaussian.transport_map(mean, covariance, mean, t**4 * covariance)[0]
    return stretch[2, 2], True


SOLVERS: dict[str, Callable[[jax.Array], tuple[jax.Array, Any]]] = {
    "assignment": _assignment,
    "exact transport": _exact,
    "the line": _line,
    "sharp divergences under vmap": _sharp_batch,
    "barycenter": _barycenter,
    "Gromov-Wasserstein": _gromov,
    "Gaussians": _gaussian,
}


def errors(name: str) -> Row:
    (value, converged), slope = jax.jit(jax.value_and_grad(SOLVERS[name], has_aux=True))(np.float32(1))
    found = abs(float(value) - 1), abs(float(slope) / 2 - 1)
    right = found[0] <= VALUE and found[1] <= GRADIENT
    return *found, "FAILED" if not right else PASSED if converged else "FAILED to converge"
