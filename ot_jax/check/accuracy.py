"""The device's float32 answers, beside those of float64 NumPy on the host."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ot_jax as otx
from ot_jax.core import elementary

PASSED = "passed"
COSTS = ("sqeuclidean", "euclidean", "l1", "cosine")
FUNCTIONS = ("function", "the device's", "ours", "verdict")
SOLVES = ("backend", "cost", "d", "marginals", "value", "gradient", "certificates", "verdict")
MOST_ULP = 8
TOL = 1e-5
SHAPE = 300, 293  # several tiles, and ragged ones

Row = tuple[Any, ...]


def functions() -> Iterator[Row]:
    wide = np.exp(np.linspace(-20, 20, 10_001))
    near = np.linspace(-0.999, 2, 10_001)
    for name, x in {"log": np.r_[wide, 1 + near], "log1p": near, "exp": near, "expm1": near}.items():
        x = x.astype(np.float32)
        exact = getattr(np, name)(x.astype(np.float64))
        theirs, ours = (_ulp(jax.jit(getattr(module, name))(x), exact) for module in (jnp, elementary))
        yield name, theirs, ours, PASSED if ours <= MOST_ULP else "FAILED"
    # The package takes these as they are, so they have no verdict.
    x, y = wide.astype(np.float32), (2 + near).astype(np.float32)
    yield "x / y", _ulp(jax.jit(jnp.divide)(x, y), x.astype(np.float64) / y), "", ""
    yield "y ** 1.5", _ulp(jax.jit(lambda y: y**1.5)(y), y.astype(np.float64) ** 1.5), "", ""


def solve(backend: str, cost: str, d: int) -> Row:
    """The errors on one backend, which may also be "grid"."""
    rng = np.random.default_rng(0)
    if backend == "grid":
        points = np.indices((40, 9)).reshape(2, -1).T

        def costs(spacing: np.ndarray) -> np.ndarray:
            return _costs(cost, points * spacing, points * spacing)

        return _errors(lambda h: otx.Grid((40, 9), spacing=h), np.array([0.025, 0.1], np.float32), costs, rng)
    x, y = (rng.normal(size=(size, d)).astype(np.float32) + k / 2 for k, size in enumerate(SHAPE))
    cloud = functools.partial(otx.PointCloud, y=y, cost=cost, backend=backend)
    return _errors(cloud, x, functools.partial(_costs, cost, y=y), rng)


def failure(error: Exception) -> str:
    return f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _ulp(found: Any, exact: np.ndarray) -> int:
    unit = np.spacing(np.abs(exact).astype(np.float32))
    return int(np.ceil(np.nan_to_num(np.abs(np.asarray(found) - exact) / unit, nan=2**24).max()))


def _costs(cost: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = x.astype(np.float64), y.astype(np.float64)
    if cost == "cosine":
        return 1 - (x / np.linalg.norm(x, axis=1)[:, None]) @ (y / np.linalg.norm(y, axis=1)[:, None]).T
    total = sum(np.abs(u[:, None] - v) ** (1 if cost == "l1" else 2) for u, v in zip(x.T, y.T, strict=True))
    return np.sqrt(total) if cost == "euclidean" else np.asarray(total)


def _entropic(C: np.ndarray, a: np.ndarray, b: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
    """The optimal value and plan, for an epsilon at which plain Sinkhorn steps are quick."""
    K, v = np.exp(-C / epsilon), np.ones_like(b)
    for _ in range(2000):
        u = 1 / (K @ (b * v))
        v = 1 / ((a * u) @ K)
    return epsilon * (a @ np.log(u) + b @ np.log(v)), (a * u)[:, None] * K * (b * v)


def _errors(geometry: Callable[..., Any], z: np.ndarray, costs: Callable[..., Any], rng: Any) -> Row:
    """The errors of a solve, and whether its certificates hold. The geometry depends on the numbers z."""
    C = costs(z)
    # Multiples of 2^-16, which float32 holds and sums exactly.
    a, b = ((1 + rng.multinomial(2**16 - n, rng.dirichlet(np.full(n, 4.0)))) / 2**16 for n in C.shape)
    weights = [
        w.astype(np.float32).reshape(s) for w, s in zip((a, b), geometry(z).weight_shapes, strict=True)
    ]
    epsilon = float(np.float32(0.3 * C.mean()))
    value, plan = _entropic(C, a, b, epsilon)

    def entropic(z: jax.Array) -> tuple[jax.Array, Any]:
        solution = otx.sinkhorn(geometry(z), *weights, epsilon=epsilon, tol=TOL)
        return solution.value, solution

    gradient, solution = jax.jit(jax.grad(entropic, has_aux=True))(z)
    f, g = (np.asarray(x, np.float64).ravel() for x in (solution.f, solution.g))
    found = a[:, None] * b * np.exp((f[:, None] + g - C) / epsilon)
    marginals = float(np.abs(found.sum(1) - a).sum() + np.abs(found.sum(0) - b).sum())
    # By the envelope theorem, the slope along a direction is that of the costs under the plan.
    gradient, scale = np.asarray(gradient, np.float64), float(np.abs(z).max())
    step = (np.sign(gradient) + rng.normal(size=z.shape)) * 1e-6 * scale
    slope = (plan * (costs(z + step) - costs(z - step))).sum() / 2
    least = 1e-9 * C.mean()  # a gradient may vanish
    errors = (
        marginals,
        abs(float(solution.value) / value - 1),
        abs((gradient * step).sum() - slope) / max(abs(slope), least),
    )

    certify = jax.jit(lambda z, epsilon: otx.transport(geometry(z), *weights, epsilon=epsilon))
    warm, cold = certify(z, np.float32(epsilon)), certify(z, np.float32(0))
    g = np.asarray(cold.g, np.float64).ravel()
    # With no entropy there is no reference, but any potential gives a lower bound and any plan an upper one.
    lower, upper = a @ (C - g).min(1) + b @ g, (np.asarray(cold.plan.dense()).reshape(C.shape) * C).sum()
    hold = float(warm.lower_bound) <= value <= float(warm.upper_bound)
    hold &= float(cold.lower_bound) <= lower and upper <= float(cold.upper_bound) + 1e-5 * C.mean()
    converged = all(bool(x.converged) for x in (solution, warm, cold))
    right = errors[0] <= 2 * TOL and errors[1] <= 10 * TOL and errors[2] <= 1e-3
    verdict = "FAILED" if not (hold and right) else PASSED if converged else "FAILED to converge"
    return *errors, "hold" if hold else "do not hold", verdict
