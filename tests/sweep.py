"""Checks of each solver on awkward data, in float32 with its defaults, against answers in float64.

A check takes a seed. It yields the solution's `converged`, and then a name for each fault that it finds.
"""

import functools
import warnings

import awkward
import jax
import jax.numpy as jnp
import numpy as np
import reference
import reference_entropic as entropic
import reference_gaussian
import reference_gromov
import reference_partial
import reference_unbalanced
from reference import kl, power_cost
from reference_fit import Barycenters
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import ot_jax as otx

GRID, GRID_COST = otx.Grid((awkward.SIDE,) * 2), reference.grid_cost((awkward.SIDE,) * 2)
PROBE = np.float32(np.random.default_rng(0).normal(size=(awkward.N, awkward.D)))


def distance(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / (np.linalg.norm(expected) + 1e-30)


def derivative(name, found, expected, excused=lambda: False):
    if not np.isfinite(found).all():
        yield f"{name} is not finite"
    elif np.abs(np.ravel(found) - np.ravel(expected)).max() < 1e-12:
        return
    elif (error := distance(found, expected)) > 0.05 and not excused():
        yield f"{name} is {error:.0%} off"


def entropic_value(found, expected, epsilon):
    if not abs(found - expected) <= 1e-2 * abs(expected) + 1e-3 * epsilon:
        yield f"the value is {found}, not {expected}"


def bounds(solution, optimum, tol):
    """They always hold, but for the reference's own error. If it has converged, they are close."""
    lower, upper, slack = (
        float(solution.lower_bound),
        float(solution.upper_bound),
        1e-6 * abs(optimum) + 1e-10,
    )
    if not lower - slack <= optimum <= upper + slack:
        yield f"{optimum} is outside [{lower}, {upper}]"
    elif solution.converged and upper - optimum > tol * abs(upper) + 1e-6:
        yield f"the value is {upper}, not {optimum}"


def at_a_kink(C, exact, gradient):
    """Whether a change of the weights by 1e-5 of themselves moves this gradient by more than 1%."""
    changes = np.random.default_rng(0).normal(1, 1e-5, (8, len(C)))
    nearby = (entropic.solve(C, exact.a * change, exact.b, exact.epsilon) for change in changes)
    return any(distance(gradient(each), gradient(exact)) > 0.01 for each in nearby)


def in_points(G, x, y):
    """A gradient in the squared distances, as one in x."""
    return 2 * (G.sum(1)[:, None] * np.float64(x) - G @ np.float64(y))


def in_logits(a, f):
    return a * (f - a @ f)


def tilted(a, logits):
    return a * jnp.exp(logits) / (a * jnp.exp(logits)).sum()


@functools.partial(jax.jit, static_argnums=0)
def _clouds(solver, x, y, a, b, epsilon):
    def value(x, logits):
        return solver(otx.PointCloud(x, y), tilted(a, logits), b, epsilon=epsilon).value

    solution, zero = solver(otx.PointCloud(x, y), a, b, epsilon=epsilon), jnp.zeros_like(a)
    return solution.converged, solution.value, jax.grad(value)(x, zero), jax.grad(value, 1)(x, zero)


def sinkhorn(seed):
    x, y, a, b, epsilon = data = awkward.cloud(seed)
    converged, value, dx, da = _clouds(otx.sinkhorn, *data)
    yield converged
    exact = entropic.solve(C := power_cost(x, y), a, b, epsilon)
    yield from entropic_value(value, exact.value, epsilon)
    yield from derivative("d/dx", dx, in_points(exact.P, x, y))
    kink = functools.partial(at_a_kink, C, exact, lambda s: in_logits(s.a, s.f))
    yield from derivative("d/da", da, in_logits(exact.a, exact.f), kink)


def divergence(seed):
    x, y, a, b, epsilon = data = awkward.cloud(seed + 1000)
    converged, value, dx, da = _clouds(otx.sinkhorn_divergence, *data)
    yield converged
    exact, first, second = (
        entropic.solve(power_cost(*points), *weights, epsilon)
        for points, weights in (((x, y), (a, b)), ((x, x), (a, a)), ((y, y), (b, b)))
    )
    expected, own = exact.value - (first.value + second.value) / 2, (first.f + first.g) / 2
    yield from entropic_value(value, expected, epsilon)

    def fitted():
        return np.abs(x - y).max() < 1e-3 * epsilon**0.5 and np.abs(a - b).sum() < 1e-4

    def kink():
        return fitted() or at_a_kink(power_cost(x, y), exact, lambda s: in_logits(s.a, s.f - own))

    yield from derivative("d/dx", dx, in_points(exact.P, x, y) - in_points(first.P, x, x), fitted)
    yield from derivative("d/da", da, in_logits(exact.a, exact.f - own), kink)


def pairwise(seed):
    x, y, a, b, epsilon = awkward.cloud(seed + 8000)
    with warnings.catch_warnings(action="ignore"):
        solution = otx.pairwise([x, y], masses=[a, b], epsilon=epsilon)
    yield np.all(solution.converged)
    cross, first, second = (
        entropic.solve(power_cost(*points), *weights, epsilon).value
        for points, weights in (((x, y), (a, b)), ((x, x), (a, a)), ((y, y), (b, b)))
    )
    yield from entropic_value(np.asarray(solution.values)[0, 1], cross - (first + second) / 2, epsilon)


@jax.jit
def _plans(x, y, a, b, epsilon):
    def readings(x, logits):
        solution = otx.sinkhorn(otx.PointCloud(x, y), tilted(a, logits), b, epsilon=epsilon)
        moved = (a[:, None] * PROBE * solution.plan.barycentric_map()).sum()
        return jnp.stack([solution.transport_cost, moved]), solution.converged

    dx, converged = jax.jacrev(readings, has_aux=True)(x, jnp.zeros_like(a))
    return converged, dx, jax.grad(lambda logits: readings(x, logits)[0][0])(jnp.zeros_like(a))


def plan(seed):
    x, y, a, b, epsilon = data = awkward.cloud(seed + 2000)
    converged, dx, da = _plans(*data)
    yield converged
    exact = entropic.solve(C := power_cost(x, y), a, b, epsilon)
    of_cost, of_map = entropic.pull_back(exact, C), entropic.pull_back(exact, np.float64(PROBE) @ y.T)

    def coarse():
        return np.abs(exact.f[a > 0]).max() > 1000 * epsilon

    yield from derivative("d cost/dx", dx[0], in_points(of_cost[0] + exact.P, x, y), coarse)
    yield from derivative("d map/dx", dx[1], in_points(of_map[0], x, y), coarse)
    kink = functools.partial(at_a_kink, C, exact, lambda s: entropic.pull_back(s, C)[1])
    yield from derivative("d cost/da", da, of_cost[1], kink)


@jax.jit
def _images(a, b, epsilon):
    solution = otx.sinkhorn_divergence(GRID, a, b, epsilon=epsilon)
    gradient = jax.grad(lambda t: otx.sinkhorn_divergence(GRID, tilted(a, t), b, epsilon=epsilon).value)
    return solution.converged, solution.value, gradient(jnp.zeros_like(a))


def image_divergence(seed):
    a, b, epsilon = data = awkward.images(seed)
    converged, value, da = _images(*data)
    yield converged
    exact, first, second = (entropic.solve(GRID_COST, *pair, epsilon) for pair in ((a, b), (a, a), (b, b)))
    yield from entropic_value(value, exact.value - (first.value + second.value) / 2, epsilon)
    yield from derivative("d/da", da, in_logits(exact.a, exact.f - (first.f + first.g) / 2))


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def _matrices(C, a, b, epsilon):
    solution = otx.sinkhorn(otx.CostMatrix(C), a, b, epsilon=epsilon)
    return solution.value, (solution.converged, solution.value)


def matrix(seed):
    gradient, (converged, value) = _matrices(*(data := awkward.matrix(seed)))
    yield converged
    exact = entropic.solve(np.where(data[0] < 1e6, data[0], np.inf), *data[1:])
    yield from entropic_value(value, exact.value, data[-1])
    yield from derivative("d/dC", gradient, exact.P)


@jax.jit
def _unbalanced(x, y, a, b, epsilon, rho):
    def solve(x, logits):
        return otx.sinkhorn(otx.PointCloud(x, y), a * jnp.exp(logits), b, epsilon=epsilon, rho=rho)

    solution = solve(x, 0.0)
    return solution.converged, solution.value, jax.grad(lambda *p: solve(*p).value, (0, 1))(x, 0 * a)


def unbalanced(seed):
    x, y, a, b, epsilon = awkward.cloud(seed + 3000)
    b, rho = b * np.float32([1, 1, 0.5][seed % 3]), epsilon * np.float32(10 ** (seed % 5 + 0.5))
    converged, value, (dx, da) = _unbalanced(x, y, a, b, epsilon, rho)
    yield converged
    exact, a = entropic.relaxed(power_cost(x, y), a, b, epsilon, rho), np.float64(a)
    yield from entropic_value(value, exact.value, epsilon)
    yield from derivative("d/dx", dx, in_points(exact.P, x, y))
    yield from derivative("d/da", da, rho * (a - exact.rows) + epsilon * (a * b.sum() - exact.rows))


@functools.partial(jax.jit, static_argnames=("cost", "exact"))
@functools.partial(jax.grad, has_aux=True)
def _gromov(x, y, a, b, epsilon, rho, cost, exact=False):
    spaces = otx.PointCloud(x), otx.PointCloud(y, cost=cost)
    solution = otx.gromov_wasserstein(*spaces, a, b, epsilon=0 if exact else epsilon, rho=rho)
    return solution.value, (solution.converged, solution.value, solution.plan.dense())


def _spaces(seed, cost):
    """The second cloud loses a dimension. Under the Euclidean cost it is scaled to keep its mean cost."""
    x, y, a, b, _ = awkward.cloud(seed + 5000)
    y = y[:, :-1]
    if cost == "euclidean":
        y = y * np.float32(a @ power_cost(x, x) @ a / (b @ np.sqrt(power_cost(y, y)) @ b))
    A, B = power_cost(x, x), power_cost(y, y) ** (0.5 if cost == "euclidean" else 1)
    epsilon = np.float32((a @ A @ a) * (b @ B @ b) * 10 ** np.random.default_rng(seed).uniform(-2.3, -0.7))
    return x, y, a, b, reference_gromov.Problem(A, B, np.float64(a), np.float64(b), float(epsilon))


def _distortion_gradient(problem, P, x):
    G = reference_gromov.in_costs(problem.A, problem.B, P)
    return in_points(G + G.T, x, x)


def gromov(seed):
    """The answer is the limit of plain steps from the plan that was found."""
    cost = "euclidean" if seed % 3 == 2 else "sqeuclidean"
    *data, problem = _spaces(seed, cost)
    dx, (converged, value, P) = _gromov(*data, np.float32(problem.epsilon), None, cost)
    yield converged
    if (move := np.abs(reference_gromov.step(problem, np.float64(P))[0] - P).sum()) > 0.01:
        yield f"a step moves the plan by {move:.2g}"
    exact = reference_gromov.solve(problem, P, tol=1e-5)
    yield from entropic_value(value, reference_gromov.value(problem, exact), problem.epsilon)
    yield from derivative("d/dx", dx, _distortion_gradient(problem, exact, data[0]))


def unbalanced_gromov(seed):
    x, y, a, b, problem = _spaces(seed + 1000, "sqeuclidean")
    rho, b = np.float32(problem.epsilon * 10 ** (seed % 3 + 0.5)), b * np.float32([1, 0.5][seed % 2])
    problem = problem._replace(b=np.float64(b), rho=(float(rho),) * 2)
    dx, (converged, value, P) = _gromov(x, y, a, b, np.float32(problem.epsilon), rho, "sqeuclidean")
    yield converged
    exact = reference_gromov.step(problem, np.float64(P))[0]
    if (move := np.abs(exact - P).sum() / P.sum()) > 0.01:
        yield f"a step moves the plan by {move:.2g}"
    yield from entropic_value(value, reference_gromov.value(problem, exact), problem.epsilon)
    yield from derivative("d/dx", dx, _distortion_gradient(problem, exact, x))


def exact_gromov(seed):
    cost = "euclidean" if seed % 3 == 2 else "sqeuclidean"
    x, y, a, b, problem = _spaces(seed + 2000, cost)
    dx, (converged, value, P) = _gromov(x, y, a, b, 0.0, None, cost, exact=True)
    yield converged
    P, size = np.float64(P), a @ problem.A**2 @ a + b @ problem.B**2 @ b
    C = reference_gromov.gradient(problem.A, problem.B, P) / size
    if (
        abs(value / size - (C * P).sum() / 2) > 1e-6
        or abs(P.sum(1) - a).sum() + abs(P.sum(0) - b).sum() > 1e-5
    ):
        yield f"the value is {value}, and the plan's {size * (C * P).sum() / 2}"
    if (gap := (C * P).sum() - _optimum(C, a, b)) > 1e-3 * value / size + 1e-6:
        yield f"the gap is {gap * size / value:.2g} of the value"
    yield from derivative("d/dx", dx, _distortion_gradient(problem, P, x), lambda: value < 1e-6 * size)


def _part(seed):
    """Costs, weights of unequal masses, a share of the smaller to move, and an epsilon."""
    if seed % 4 == 0:
        C, a, b, epsilon = awkward.matrix(seed // 4)
    else:
        x, y, a, b, epsilon = awkward.cloud(seed + 7000)
        C = np.float32(power_cost(x, y))
    b = b * np.float32([1, 1.5][seed // 5 % 2])
    return C, a, b, np.float32([0.1, 0.5, 0.75, 0.9, 0.99][seed % 5]), epsilon


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=1, has_aux=True)
def _partial(exact, C, a, b, mass, epsilon):
    solver, epsilon = (otx.transport, 0) if exact else (otx.sinkhorn, epsilon)
    solution = solver(otx.CostMatrix(C), a, b, epsilon=epsilon, mass=mass)
    return solution.value, solution


def partial(seed):
    C, *_, epsilon = data = _part(seed)
    gradient, solution = _partial(False, *data)
    yield solution.converged
    exact = reference_partial.entropic(np.where(C < 1e6, C, np.inf), *data[1:])
    yield from entropic_value(solution.value, exact.value, epsilon)
    yield from derivative("d/dC", gradient, exact.P)


def exact_partial(seed):
    C, a, b, mass, _ = data = _part(seed + 1000)
    P, solution = jax.device_get(_partial(True, *data))
    yield solution.converged
    yield from bounds(solution, reference_partial.exact(np.where(C < 1e6, C, np.inf), a, b, mass), 1e-5)
    if max((P.sum(1) - a).max(), (P.sum(0) - b).max(), abs(P.sum() - mass)) > 1e-6:
        yield "the plan is infeasible"


@jax.jit
def _soft(v, epsilon):
    results, pull = jax.vjp(
        lambda v: (otx.soft_rank(v, epsilon=epsilon), otx.soft_sort(v, epsilon=epsilon)), v
    )
    return *results, pull((PROBE[:, 0], 0 * v))[0]


def soft(seed):
    v, epsilon = awkward.line(seed + 3000)[0], 10 ** np.random.default_rng(seed).uniform(-3.5, -1)
    ranks, ordered, gradient = _soft(v, np.float32(epsilon))
    yield np.isfinite(ranks).all() and np.isfinite(ordered).all()
    v, n, targets = np.float64(v), len(v), np.linspace(0, 1, len(v))
    x = (v - v.min()) / np.ptp(v)
    exact = entropic.solve((x[:, None] - targets) ** 2, np.ones(n), np.ones(n), epsilon)
    if (
        abs(ranks - n * exact.P @ np.arange(n)).max() > 1e-3 * n
        or abs(ordered - n * v @ exact.P).max() > 1e-3 * abs(v).max()
    ):
        yield "the ranks or the sorted values are off"
    G = entropic.pull_back(exact, n * np.outer(PROBE[:, 0], np.arange(n)))[0]
    inner = (x > 0) & (x < 1)  # the two ends also move the scale
    if inner.any():
        yield from derivative(
            "d/dv", gradient[inner], in_points(G, x[:, None], targets[:, None])[inner] / np.ptp(v)
        )


def vertex_faults(solution, C, a, b):
    """Whether the plan is a feasible vertex, and the potentials are feasible and prove it optimal."""
    u, plan, C = max(np.finfo(solution.value.dtype).eps, 1e-13), solution.plan, np.float64(C)
    (a, b, f, g), masses = (
        (np.float64(v).ravel() for v in (a, b, solution.f, solution.g)),
        np.float64(plan.masses),
    )
    i, j, masses = (
        np.asarray(plan.rows)[masses != 0],
        np.asarray(plan.columns)[masses != 0],
        masses[masses != 0],
    )
    mass = np.sqrt(a.sum() * b.sum())
    a, b, nodes = a * mass / a.sum(), b * mass / b.sum(), len(a) + len(b)
    links = sparse.coo_array((masses, (i, len(a) + j)), (nodes, nodes))
    if (
        plan.masses.shape != (nodes - 1,)
        or len(i) != nodes - sparse.csgraph.connected_components(links > 0)[0]
    ):
        yield "the plan is no vertex"
    if (
        abs(np.bincount(i, masses, len(a)) - a).sum() + abs(np.bincount(j, masses, len(b)) - b).sum()
        > 8 * u * mass
    ):
        yield "the marginals are off"
    if masses.min() < 0 or (f[:, None] + g > C + 4 * u * abs(np.where(np.inf > C, C, 0))).any():
        yield "the plan or the potentials are infeasible"
    value, size = masses @ C[i, j], masses @ abs(C[i, j])
    found = float(solution.value)
    if not (abs(found - value) <= 8 * u * size + 1e-30 and float(solution.lower_bound) <= found):
        yield f"the value is {found}, and the plan's {value}"
    if value - a @ f - b @ g > 16 * u * (size + a @ abs(f) + b @ abs(g)) + 1e-18 * mass:
        yield f"the potentials prove {a @ f + b @ g}, not {value}"


def _linear_program(seed, dtype=np.float32):
    if seed % 4 == 0:
        C, a, b, _ = awkward.matrix(seed // 4)
        return otx.CostMatrix(dtype(C)), np.float64(C), a, b
    if seed % 8 == 1:
        return GRID, GRID_COST, *awkward.images(seed // 8)[:2]
    x, y, a, b, _ = awkward.cloud(seed + 4000)
    return otx.PointCloud(dtype(x), dtype(y)), power_cost(x, y), a, b


def _optimum(C, a, b):
    # Scaled up, since the LP solver's tolerance is absolute.
    a, b = (1e3 * np.float64(w) / np.float64(w).sum() for w in (a, b))
    return reference.exact(np.where(C < 1e6, C, np.inf), a, b) / 1e3


_transport = jax.jit(otx.transport, static_argnames="max_steps")


def transport(seed):
    geometry, C, a, b = _linear_program(seed)
    solution = _transport(geometry, a, b)
    with jax.enable_x64(True):
        double = _transport(_linear_program(seed, np.float64)[0], np.float64(a), np.float64(b))
    yield solution.converged and double.converged
    yield from bounds(solution, _optimum(C, a, b), 1e-5)
    for each in (solution, double):
        yield from vertex_faults(each, C, a, b)


def extragradient(seed):
    geometry, C, a, b = _linear_program(seed)
    solution = _transport(geometry, a, b, max_steps=2000, method=otx.Extragradient())
    yield solution.converged
    yield from bounds(solution, _optimum(C, a, b), 1e-3)


_assignment = jax.jit(otx.assignment)


def assignment(seed):
    """Of the points that have weight, so that the sides often differ in size."""
    dtype = (np.float32, np.float64)[seed // 8 % 2]
    with jax.enable_x64(dtype == np.float64):
        geometry, C, a, b = _linear_program(seed, dtype)
        solution = jax.device_get(_assignment(geometry, rows=a > 0, columns=b > 0))
    yield solution.converged
    (i,), part = np.nonzero(solution.match >= 0), C[a.ravel() > 0][:, b.ravel() > 0]
    paid = part[linear_sum_assignment(part)]
    if not len(i) == len(set(solution.match[i])) == len(paid):
        yield "the matching is not full"
    for value in (solution.value, C[i, solution.match[i]].sum()):
        if abs(value - paid.sum()) > max(4 * np.finfo(dtype).eps, 1e-13) * abs(paid).sum():
            yield f"the value is {value}, not {paid.sum()}"


@functools.partial(jax.jit, static_argnames=("p", "penalty"))
def _line(x, y, a, b, rho, tol, p, penalty):
    def value(x, logits):
        solution = otx.transport_1d(x, y, a * jnp.exp(logits), b, p=p, rho=rho, penalty=penalty, tol=tol)
        return solution.value, solution

    gradient, solution = jax.grad(value, (0, 1), has_aux=True)(x, 0 * a)
    if (p, penalty, x.dtype) != (2, "kl", np.float32):
        return solution, gradient, 0
    of_plan = jax.grad(lambda x: value(x, 0.0)[1].plan.marginals()[0] @ PROBE[:, 0])(x)
    return solution, gradient, of_plan


def on_the_line(data, p, penalty):
    """The value and its gradients: our own in float64, once NumPy has closed their duality gap."""
    x, y, a, b, rho = data = tuple(map(np.float64, data))
    with jax.enable_x64(True):
        exact, gradients, _ = _line(*data, 1e-10, p, penalty)
        P, g = map(np.asarray, (exact.plan.dense(), exact.g))
    C, charge = power_cost(x, y, p), kl if penalty == "kl" else lambda u, v: kl(v, u)
    primal = (P * C).sum() + rho * (charge(P.sum(1), a) + charge(P.sum(0), b))
    z, w = np.r_[(C - g)[:, b > 0].min(1)[a > 0], g[b > 0]] / rho, np.r_[a[a > 0], b[b > 0]]
    assert primal - rho * w @ (-np.expm1(-z) if penalty == "kl" else np.log1p(z)) < 1e-7 * primal + 1e-12
    return primal, *map(np.asarray, gradients)


def tied(x, y):
    return len(np.unique(np.r_[x, y])) < len(x) + len(y)


def line(seed):
    p, penalty = [(1, "kl"), (2, "kl"), (2, "berg")][seed // 70 % 3]
    solution, gradient, of_plan = _line(*(data := awkward.line(seed)), 1e-4, p, penalty)
    yield solution.converged
    value, dx, da = on_the_line(data, p, penalty)
    yield from bounds(solution, value, 1e-4)
    yield from derivative("d/dx", gradient[0], dx, lambda: tied(*data[:2]) or p == 1)  # kinks
    yield from derivative("d/da", gradient[1], da, lambda: value < 1e-6 * data[-1])
    yield from derivative("d plan/dx", of_plan, of_plan)


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def _line_barycenter(x, y, a, b, rho):
    solution = otx.barycenter_1d([x, y], [a, b], rho=rho / 2)
    return solution.value, solution


def line_barycenter(seed):
    """Of two measures, for which it is a quarter of their transport at twice the rho."""
    gradient, solution = _line_barycenter(*(data := awkward.line(seed + 2000)))
    yield solution.converged
    value, dx, _ = on_the_line(data, 2, "kl")
    yield from bounds(solution, value / 4, 1e-3)
    yield from derivative("d/dx", gradient, dx / 4, lambda: tied(*data[:2]))


_balanced_line = jax.jit(jax.value_and_grad(lambda *data: otx.transport_1d(*data).value))


def balanced_line(seed):
    x, y, a, b, _ = awkward.line(seed + 1000)
    value, gradient = _balanced_line(x, y, a, b := b / b.sum())
    yield True
    (i, j), P = (np.argsort(z, kind="stable") for z in (x, y)), np.zeros((len(x), len(y)))
    A, B = (np.cumsum(np.r_[0, w], dtype=np.longdouble) / w.sum(dtype=np.longdouble) for w in (a[i], b[j]))
    P[np.ix_(i, j)] = np.maximum(np.minimum.outer(A[1:], B[1:]) - np.maximum.outer(A[:-1], B[:-1]), 0)
    if distance(value, expected := (P * power_cost(x, y)).sum()) > 1e-5:
        yield f"the value is {value}, not {expected}"
    yield from derivative("d/dx", gradient, in_points(P, x[:, None], y[:, None]))


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=1, has_aux=True)
def _barycenter(method, weights, measures, epsilon, probe):
    solution = otx.barycenter(GRID, measures, weights, epsilon=epsilon, method=method)
    return (solution.masses * probe).sum(), (solution.converged, solution.masses)


def barycenter(seed):
    rng, (method, smoothing) = (
        np.random.default_rng(seed),
        [(otx.IBP(), None), (otx.Debiased(), 0.01)][seed // 40 % 2],
    )
    measures = np.stack([*awkward.images(seed)[:2], awkward.images(seed + 400)[0]])
    weights, epsilon = rng.dirichlet(np.full(3, 3.0)), 10 ** rng.uniform(-2.1, -1.2)
    probe = np.cos(np.tensordot(rng.normal(size=2), np.indices(GRID.sides), 1) / 3)
    gradient, (converged, masses) = _barycenter(method, *map(np.float32, (weights, measures, epsilon, probe)))
    yield converged
    exact = Barycenters(measures, epsilon, smoothing, tol=1e-6)
    if (error := np.abs(masses - (mu := exact(weights))).sum()) > 0.02:
        yield f"the masses are {error:.2g} off"
    expected = exact.gradient(weights, mu, probe)
    expected -= weights @ expected
    alike = np.abs(measures - measures[0]).sum((1, 2)).max() < 0.01
    yield from derivative("d/dw", gradient, expected, lambda: alike)


_gaussian = jax.jit(jax.value_and_grad(lambda A, B: otx.gaussian.cost(A[0] * 0, A, B[0] * 0, B)))


def gaussian(seed):
    F, G = map(reference_gaussian.factor, awkward.samples(seed))
    value, gradient = _gaussian(np.float32(F @ F.T), np.float32(G @ G.T))
    yield True
    if distance(value, expected := reference_gaussian.cost(F, G)) > 1e-2:
        yield f"the value is {value}, not {expected}"
    yield from derivative("d/dF", gradient @ F, F - reference_gaussian.push(F, G))


METHODS = (otx.IBP(), None), (otx.Debiased(), 0.01)


@functools.partial(jax.jit, static_argnums=0)
def _tight_barycenter(method, C, measures, weights, epsilon, rho):
    options = {"epsilon": epsilon, "rho": rho, "method": method, "tol": 1e-12}
    solution = otx.barycenter(otx.CostMatrix(C), measures, weights, **options)
    return solution.masses, solution.g


def confirmed_barycenter(seed, C, measures, weights, epsilon, rho=None):
    """Ours in float64, once NumPy has found that it meets the optimality conditions."""
    method, smoothing = METHODS[seed // 9 % 2]
    with jax.enable_x64(True):
        mu, g = map(np.array, _tight_barycenter(method, C, measures, weights, epsilon, rho))
    if rho is not None:
        options = {"epsilon": epsilon, "rho": rho, "tau": None if smoothing else epsilon}
        assert reference_unbalanced.violation(C, measures, weights, mu, g, **options) < 1e-5
        return mu
    f = np.array([reference.softmin(C, each, nu, epsilon) for each, nu in zip(g, measures, strict=True)])
    for row, column, nu in zip(f, g, measures, strict=True):
        assert nu @ np.abs(reference.softmin(C.T, row, mu, epsilon) - column) < 1e-5 * epsilon
    own = np.zeros_like(mu)
    for _ in range(0 if smoothing is None else 60):
        own = (own + reference.softmin(C, own, mu, epsilon)) / 2
    slope = (weights @ f - own) / epsilon + (smoothing or 1) * np.log(mu + 1e-300)
    assert mu @ np.abs(slope - mu @ slope) < 1e-5
    return mu


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=(2, 3), has_aux=True)
def _on_costs(method, C, measures, weights, epsilon, probe, rho):
    solution = otx.barycenter(otx.CostMatrix(C), measures, weights, epsilon=epsilon, rho=rho, method=method)
    return solution.masses @ probe, (solution.converged, solution.masses)


def _on_a_support(seed, unbalanced):
    """`awkward.histograms` and a rho from 0.05 to 50 times the mean cost, for masses from 0.3 to 3."""
    (C, measures, weights, epsilon), rng = awkward.histograms(seed), np.random.default_rng([seed, 1])
    if not unbalanced:
        return C, measures, weights, epsilon, None
    return (
        C,
        measures * 3 ** rng.uniform(-1, 1, (5, 1)),
        weights,
        epsilon,
        C.mean() * 10 ** rng.uniform(-1.3, 1.7),
    )


def barycenter_on_costs(seed, unbalanced=False):
    (C, measures, weights, epsilon, rho), rng = _on_a_support(seed, unbalanced), np.random.default_rng(seed)
    # Counts whose sums tie put a kink at the very point.
    measures, probe = measures[:4] * rng.uniform(0.9, 1.1, (4, 48)), C[seed % 48] / C.mean()
    measures /= 1 if unbalanced else measures.sum(1, keepdims=True)
    arguments = jax.tree.map(np.float32, (C, measures, weights, epsilon, probe, rho))
    gradients, (converged, masses) = _on_costs(METHODS[seed // 9 % 2][0], *arguments)
    yield converged
    mu = confirmed_barycenter(seed, C, measures, weights, epsilon, rho)
    if (error := np.abs(masses - mu).sum() / mu.sum()) > 0.02:
        yield f"the masses are {error:.2g} off"

    def slopes(h, of_measures, of_weights):
        ends = zip(measures + h * of_measures, weights + h * of_weights, strict=True)
        return np.array([confirmed_barycenter(seed, C, *end, epsilon, rho) - mu for end in ends]) @ probe / h

    moves, towards = (
        np.roll(measures, 1, 0) * (measures > 0) + measures * rng.random((3, 4, 48)),
        np.eye(4) - weights,
    )
    moves -= 0 if unbalanced else moves.sum(2, keepdims=True) * measures
    expected = slopes(1e-6, moves, np.zeros((3, 4)))

    def kinked():
        """Whether flows as weak as float32's error decide the derivative, so that it soon turns."""
        return any(distance(slopes(h, moves, np.zeros((3, 4))), expected) > 0.05 for h in (1e-3, -1e-3))

    yield from derivative("d/dmeasures", (moves * gradients[0]).sum((1, 2)), expected, kinked)
    found, wanted = towards @ gradients[1], slopes(1e-5, np.zeros((4, 1, 1)), towards)
    # At a sharp epsilon the weights can be on a plateau, where the slope is next to nothing.
    yield from derivative("d/dw", found, wanted, lambda: max(np.abs([found, wanted]).flat) < 1e-2)


@functools.partial(jax.jit, static_argnums=0)
def _coordinates(method, C, measures, epsilon, rho):
    return otx.barycentric_coordinates(
        otx.CostMatrix(C), measures[:4], measures[4:], epsilon=epsilon, rho=rho, method=method
    )


def coordinates(seed, unbalanced=False):
    C, measures, _, epsilon, rho = _on_a_support(seed, unbalanced)
    fit = _coordinates(METHODS[seed // 9 % 2][0], *jax.tree.map(np.float32, (C, measures, epsilon, rho)))
    yield fit.converged[0]
    weights = np.float64(fit.weights[0]) / np.float64(fit.weights[0]).sum()
    here, *near = (
        confirmed_barycenter(seed, C, measures[:4], weights + step * (vertex - weights), epsilon, rho)
        for step, vertex in zip([0, *[0.003] * 4], np.eye(4)[[0, 0, 1, 2, 3]], strict=True)
    )
    if (error := np.abs(fit.reconstruction[0] - here).sum() / here.sum()) > 0.02:
        yield f"the reconstruction is {error:.2g} off"
    loss, *others = (((mu - measures[4]) ** 2).sum() for mu in (here, *near))
    if min(others) < 0.999 * loss:
        yield f"other weights nearby lower the loss from {loss} to {min(others)}"


def unbalanced_barycenter(seed):
    return barycenter_on_costs(seed, unbalanced=True)


def unbalanced_coordinates(seed):
    return coordinates(seed, unbalanced=True)
