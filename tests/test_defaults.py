"""Every public solver and its gradient, at the defaults in float32, against float64 NumPy and SciPy.

On an accelerator this proves the device. On a CPU the programs take a GPU's forms. The data are colours of
scikit-learn's two photographs, and its digits. Among the weights are zeros and subnormal numbers.
"""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import reference_entropic as entropic
import reference_fit
import reference_gaussian
import reference_gromov
import reference_partial
from hardware import on_a_device
from reference import power_cost
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_digits, load_sample_images

import ot_jax as otx

RNG = np.random.default_rng(0)
N, M = 75, 58


def exact32(x):
    return np.float64(np.float32(x))


def weights(size):
    """As they are given, and as they count."""
    w = reference.weights(RNG, size) * (np.arange(size) > 1)
    w = np.float32(w / w.sum())
    return np.where(np.arange(size) == 1, np.float32(1e-42), w), np.float64(w)


# The noise parts equal colours, at which an exact value has a kink.
X, Y = (
    exact32((RNG.choice(photo.reshape(-1, 3), size) + RNG.random((size, 3))) / 256)
    for photo, size in zip(load_sample_images().images, (N, M), strict=True)
)
(A32, A), (B32, B) = weights(N), weights(M)
DIGITS = load_digits().images
FAINT = np.float32(np.where(DIGITS == 0, 1e-42 * (RNG.random((8, 8)) < 0.5), 0))
PROBE, FIELD = exact32(RNG.normal(size=(N, 3))), exact32(np.cos(np.arange(64) / 9))
GRID, GRID_COST = otx.Grid((8, 8)), reference.grid_cost((8, 8))
EPSILON = 0.01  # about 2% of the mean cost


class Case(NamedTuple):
    """`ours(**parameters)` gives a number and a solution. `theirs(solution, **parameters)` checks it."""

    solver: Callable
    ours: Callable
    theirs: Callable
    parameters: dict
    accuracy: float = 1e-2  # of the number. That of a derivative is 5%, as `converged` promises.
    step: float = 1e-6  # of the reference's differences


def tilted(a, logits, xp=jnp):
    return a * xp.exp(logits) / (a * xp.exp(logits)).sum()


def on_clouds(solver, theirs, read=lambda solution: solution.value, scale=1.0, points=(X, Y), **options):
    """Differentiated in the first side's points and weights. `theirs` takes those."""

    def ours(x, logits):
        solution = solver(otx.PointCloud(x, points[1]), scale * tilted(A32, logits), B32, **options)
        return read(solution), solution

    return Case(
        solver,
        ours,
        lambda _, x, logits: theirs(x, scale * tilted(A, logits, np)),
        {"x": points[0], "logits": np.ones(N)},
    )


def entropic_value(x, a, y=Y, b=B, epsilon=EPSILON):
    return entropic.solve(power_cost(x, y), a, b, epsilon).value


def divergence(x, a, y=Y, b=B, epsilon=EPSILON):
    cross, first, second = (
        entropic_value(*terms, epsilon) for terms in ((x, a, y, b), (x, a, x, a), (y, b, y, b))
    )
    return cross - (first + second) / 2


def optimum(x, a, y=Y, b=B):
    # Scaled up, since the LP solver's tolerance is absolute.
    return reference.exact(power_cost(x, y), 1e3 * a, 1e3 * b) / 1e3


def sharp_batch(x):
    def solve(epsilon):
        return otx.sinkhorn(otx.PointCloud(x, Y), A32, B32, epsilon=epsilon)

    solutions = jax.vmap(solve)(jnp.array([1e-2, 1e-3, 2e-4]))
    return solutions.value.sum(), solutions


def assignment(x):
    solution = otx.assignment(otx.PointCloud(x, Y))
    return solution.value, solution


def least_sum(_, x):
    C = power_cost(x, Y)
    return C[linear_sum_assignment(C)].sum()


def pairwise(x):
    solution = otx.pairwise([x, Y], masses=[A32, B32], epsilon=EPSILON)
    return solution.values[0, 1], solution


def distortion(x, y, a, b, plan):
    """The value at the limit of plain steps from the plan that was found."""
    (x, a), (y, b), plan = (x[a > 0], a[a > 0]), (y[b > 0], b[b > 0]), np.float64(plan)[a > 0][:, b > 0]
    problem = reference_gromov.Problem(power_cost(x, x), power_cost(y, y), a, b, EPSILON)
    return reference_gromov.value(problem, reference_gromov.solve(problem, plan, tol=1e-7))


def gromov(solver, x):
    solution = solver(otx.PointCloud(x), otx.PointCloud(Y[:, :2]), A32, B32, epsilon=EPSILON)
    return solution.value, solution


def gromov_value(solution, x):
    return distortion(x, Y[:, :2], A, B, solution.plan.dense())


def gromov_divergence(solution, x):
    first, second = (distortion(z, z, w, w, np.diag(w)) for z, w in ((x, A), (Y[:, :2], B)))
    return gromov_value(solution, x) - (first + second) / 2


def on_the_line(solver, theirs, **options):
    def ours(x):
        solution = solver(x, **options)
        return solution.value, solution

    return ours, lambda _, x: theirs(x), {"x": X[:, 0]}


def sliced(x):
    solution = otx.sliced_transport(x, Y, A32, B32, directions=np.eye(3, dtype="f4"))
    return solution.value, solution


def barycenter(method, theirs):
    def ours(images, w):
        solution = otx.barycenter(GRID, images + FAINT[:3], w, epsilon=0.03, method=method)
        return solution.masses.ravel() @ FIELD, solution

    return Case(
        otx.barycenter,
        ours,
        lambda _, images, w: theirs(GRID_COST, images, w, epsilon=0.03) @ FIELD,
        {"images": DIGITS[:3], "w": np.array([0.25, 0.25, 0.5])},
    )


def coordinates(atoms):
    solution = otx.barycentric_coordinates(GRID, atoms + FAINT[:3], (DIGITS + FAINT)[8:9], epsilon=0.03)
    return solution.weights[0] @ np.float32([1, 2, 3]), solution


def polished(solution, atoms):
    start = np.asarray(solution.weights[0])
    return reference_fit.polish(atoms, DIGITS[8], start, epsilon=0.03, smoothing=0.01) @ [1, 2, 3]


def free(x):
    solution = otx.free_barycenter([x, Y[:, :1]], [A32, B32], epsilon=0.02, key=jax.random.key(0))
    return solution.expectation(lambda z: z @ z), solution


def on_a_fine_grid(_, x):
    z = np.linspace(-0.6, 1.6, 150)
    costs = [power_cost(z, x), power_cost(z, Y[:, 0])]
    return reference.doubly_entropic(costs, [A, B], [1, 1], epsilon=0.02, tau=0.01) @ z**2


def particles(x):
    solution = otx.particle_barycenter([x, Y], [A32, B32], epsilon=5 * EPSILON, size=8)
    return solution.value, solution


def at_the_particles(solution, x):
    z, w = np.float64(solution.points), np.float64(solution.masses)
    first, second, own = (entropic_value(z, w, *other, 5 * EPSILON) for other in ((x, A), (Y, B), (z, w)))
    return (first + second - own) / 2


def soft(solver, counts, theirs, *arguments):
    """`theirs` takes the values, and their plan to targets that hold these counts of them."""

    def expected(_, v):
        C = ((v - v.min()) / np.ptp(v) - np.linspace(0, 1, len(counts))[:, None]).T ** 2
        return read(theirs(v, N * entropic.solve(C, np.ones(N), counts, EPSILON).P))

    def read(result):
        return result.ravel() @ (1 + PROBE[: result.size, 0])

    return Case(
        solver, lambda v: (read(solver(v, *arguments, epsilon=EPSILON)), None), expected, {"v": X[:, 0]}
    )


# Variables whose scales span a factor of 1,000, so that a product of factors has singular values of 1e-6.
F, G = (
    exact32(reference_gaussian.factor(part.reshape(-1, 64)[:, 25:31] * np.logspace(0, -3, 6)))
    for part in (DIGITS[:40], DIGITS[40:80])
)


def gaussian(solver, read, theirs, **options):
    def ours(F):
        S, R = (jnp.matmul(L, L.T, precision="highest") for L in (F, np.float32(G)))
        return read(solver(np.zeros(6, "f4"), S, np.zeros(6, "f4"), R, **options)), None

    return Case(solver, ours, lambda _, F: theirs(F), {"F": F}, accuracy=1e-3)


def square(L):
    return np.linalg.cholesky(L @ L.T)


def gaussian_map(F):
    return np.trace(reference_gaussian.push(square(F), square(G)) @ np.linalg.inv(square(F)))


def gaussian_barycenter(F):
    covariances = jnp.stack([jnp.matmul(L, L.T, precision="highest") for L in (F, np.float32(G))])
    solution = otx.gaussian.barycenter(np.zeros((2, 6), "f4"), covariances)
    return (jnp.diag(solution.covariance) / np.float32((G**2).sum(1))).sum(), solution


WIDE = DIGITS[:N].reshape(N, 64) / 16, DIGITS[-M:].reshape(M, 64) / 16
CASES = {
    "sinkhorn": on_clouds(otx.sinkhorn, entropic_value, epsilon=EPSILON),
    "sharp-batch": Case(
        otx.sinkhorn,
        sharp_batch,
        lambda _, x: sum(entropic_value(x, A, epsilon=epsilon) for epsilon in (1e-2, 1e-3, 2e-4)),
        {"x": X},
    ),
    "plan": on_clouds(
        otx.sinkhorn,
        lambda x, a: (entropic.solve(power_cost(x, Y), a, B, EPSILON).P @ Y * PROBE).sum(),
        lambda solution: (solution.plan.apply(np.float32(Y)) * PROBE).sum(),
        epsilon=EPSILON,
    ),
    "unbalanced": on_clouds(
        otx.sinkhorn,
        lambda x, a: entropic.relaxed(power_cost(x, Y), a, B, EPSILON, 0.3).value,
        scale=1.5,
        epsilon=EPSILON,
        rho=0.3,
    ),
    "partial": on_clouds(
        otx.sinkhorn,
        lambda x, a: reference_partial.entropic(power_cost(x, Y), a, B, 0.6, EPSILON).value,
        epsilon=EPSILON,
        mass=0.6,
    )._replace(step=1e-4),
    "divergence": on_clouds(
        otx.sinkhorn_divergence, lambda x, a: divergence(x, a, WIDE[1], B, 0.3), points=WIDE, epsilon=0.3
    ),
    "pairwise": Case(otx.pairwise, pairwise, lambda _, x: divergence(x, A), {"x": X}),
    "exact": on_clouds(otx.transport, optimum)._replace(accuracy=1e-5),
    "extragradient": on_clouds(otx.transport, optimum, method=otx.Extragradient())._replace(accuracy=1e-3),
    "certified-entropic": on_clouds(otx.transport, entropic_value, epsilon=EPSILON)._replace(accuracy=1e-3),
    "assignment": Case(otx.assignment, assignment, least_sum, {"x": X}, accuracy=1e-5),
    **{
        solver.__name__: Case(solver, functools.partial(gromov, solver), theirs, {"x": X}, step=1e-4)
        for solver, theirs in (
            (otx.gromov_wasserstein, gromov_value),
            (otx.gromov_wasserstein_divergence, gromov_divergence),
        )
    },
    "line": Case(
        otx.transport_1d,
        *on_the_line(otx.transport_1d, lambda x: optimum(x, A, Y[:, 0]), y=Y[:, 0], a=A32, b=B32),
        accuracy=1e-5,
    ),
    "unbalanced-line": Case(
        otx.transport_1d,
        *on_the_line(
            lambda x: otx.transport_1d(x[:14], Y[:11, 0], A32[:14], B32[:11], rho=0.3),
            lambda x: reference.relaxed(power_cost(x[2:14], Y[2:11, 0]), (A[2:14], B[2:11]), (0.3, 0.3)),
        ),
        accuracy=1e-3,
        step=1e-4,
    ),
    # Of two measures, for which it is a quarter of their transport.
    "line-barycenter": Case(
        otx.barycenter_1d,
        *on_the_line(
            lambda x: otx.barycenter_1d([x, Y[:, 0]], [A32, B32]), lambda x: optimum(x, A, Y[:, 0]) / 4
        ),
        accuracy=1e-5,
    ),
    "sliced": Case(
        otx.sliced_transport,
        sliced,
        lambda _, x: np.mean([optimum(x[:, k], A, Y[:, k]) for k in range(3)]),
        {"x": X},
        accuracy=1e-5,
    ),
    "debiased": barycenter(otx.Debiased(), functools.partial(reference.debiased, smoothing=0.01)),
    "ibp": barycenter(otx.IBP(), functools.partial(reference.doubly_entropic, tau=0.03)),
    "doubly-entropic": barycenter(
        otx.DoublyEntropic(), functools.partial(reference.doubly_entropic, tau=0.015)
    ),
    "coordinates": Case(
        otx.barycentric_coordinates, coordinates, polished, {"atoms": DIGITS[:3]}, 0.03, step=3e-4
    ),
    "free": Case(otx.free_barycenter, free, on_a_fine_grid, {"x": X[:, :1]}, accuracy=0.05),
    "particles": Case(otx.particle_barycenter, particles, at_the_particles, {"x": X}),
    "soft_sort": soft(otx.soft_sort, np.ones(N), lambda v, P: v @ P),
    "soft_rank": soft(otx.soft_rank, np.ones(N), lambda v, P: P @ np.arange(N)),
    "soft_quantile": soft(
        otx.soft_quantile, [0.3 * (N - 1), 1, 0.7 * (N - 1)], lambda v, P: v @ P[:, 1], 0.3
    ),
    "soft_top_k": soft(otx.soft_top_k, [N - 4, 1, 1, 1, 1], lambda v, P: (v @ P)[:0:-1], 4),
    "gaussian-cost": gaussian(otx.gaussian.cost, jnp.sum, lambda F: reference_gaussian.cost(F, G)),
    "gaussian-divergence": gaussian(
        otx.gaussian.divergence,
        jnp.sum,
        lambda F: np.dot(
            [1, -0.5, -0.5], [reference_gaussian.cost(*pair, 1.0) for pair in ((F, G), (F, F), (G, G))]
        ),
        epsilon=1.0,
    ),
    "gaussian-map": gaussian(otx.gaussian.transport_map, lambda found: jnp.trace(found[0]), gaussian_map),
    "gaussian-barycenter": Case(
        otx.gaussian.barycenter,
        gaussian_barycenter,
        lambda _, F: (np.diag(reference_gaussian.midpoint(square(F), square(G))) / (G**2).sum(1)).sum(),
        {"F": F},
        accuracy=1e-3,
    ),
    # The blur of IBP adds epsilon / 2 to a variance that the measures share.
    "gaussian-variance": Case(
        otx.gaussian.barycenter_variance,
        lambda v: (otx.gaussian.barycenter_variance(jnp.tile(v, 2), epsilon=0.5, method=otx.IBP()), None),
        lambda _, v: v[0] + 0.25,
        {"v": np.array([1.5])},
        accuracy=1e-5,
    ),
}


def test_no_solver_is_left_out():
    exports = (getattr(module, name) for module in (otx, otx.gaussian) for name in module.__all__)
    assert set(filter(inspect.isfunction, exports)) == {case.solver for case in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_value_gradient_and_certificate(name, rng):
    case = CASES[name]
    with on_a_device():
        (value, solution), gradients = jax.jit(jax.value_and_grad(lambda p: case.ours(**p), has_aux=True))(
            jax.tree.map(np.float32, case.parameters)
        )
    assert value.dtype == np.float32 and (solution is None or solution.converged.all())
    expected = case.theirs(solution, **case.parameters)
    assert float(value) == pytest.approx(expected, rel=case.accuracy)
    if hasattr(solution, "upper_bound"):
        lower, upper = float(solution.lower_bound), float(solution.upper_bound)
        # The reference has an error of its own. On the balanced line both bounds are the value, rounded.
        slack = (2e-7 if lower == upper else 1e-9) * abs(expected)
        assert lower - slack <= expected <= upper + slack

    for key, x in case.parameters.items():
        # Each entry moves by a share of itself: along our gradient, so that the slope is not small by
        # chance, and along noise, which finds what that gradient lacks.
        gradient, noise = np.float64(gradients[key]) * x, rng.normal(size=x.shape)
        assert np.isfinite(gradients[key]).all() and gradient.any()
        shares = gradient / np.linalg.norm(gradient) + noise / np.linalg.norm(noise) / 2
        ahead, behind = (
            case.theirs(solution, **case.parameters | {key: x * (1 + t * shares)})
            for t in (case.step, -case.step)
        )
        assert (gradient * shares).sum() == pytest.approx((ahead - behind) / (2 * case.step), rel=0.05)
