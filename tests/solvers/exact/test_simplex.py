"""Exact transport against SciPy's LP solver, and against its own certificate recomputed in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import CASES, assert_close, cast, digits, problem
from hardware import pretending
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.datasets import load_sample_images
from sweep import distance, vertex_faults

import ot_jax as otx
from ot_jax.solvers.certified import transport

f, rng_of = np.float32, np.random.default_rng
solve = jax.jit(
    functools.partial(otx.transport, method=otx.Exact()), static_argnames=("max_steps", "history")
)


@pytest.fixture(params=["cpu", "T4"])
def form(request):
    with jax.default_device(jax.devices("cpu")[0]) if request.param == "cpu" else pretending(request.param):
        yield request.param


def assert_optimal(solution, C, a, b):
    assert solution.converged and list(vertex_faults(solution, C, a, b)) == []


def photographs(side):
    crops = (image[100:, 200:].mean(2) for image in load_sample_images().images)
    images = (crop[: 8 * side, : 8 * side].reshape(side, 8, side, 8).mean((1, 3)) for crop in crops)
    return [f(image / image.sum()) for image in images]


@pytest.mark.parametrize("shape", [(12, 9), (150, 130)])
def test_random_problems(form, shape):
    """Negative costs, ties, forbidden pairs and zero weights, at any scale and mass."""

    @given(st.integers(0, 2**31))
    def check(seed):
        rng = rng_of(seed)
        C = np.round(rng.normal(size=shape) * 2 ** rng.integers(0, 12)) * 10.0 ** rng.integers(-15, 15)
        C[rng.random(shape) < rng.choice([0, 0.1])] = np.inf
        a, b = (
            f(
                rng.multinomial(1024, rng.dirichlet(np.full(k, rng.choice([0.5, 50]))))
                * 2.0 ** (seed % 40 - 30)
            )
            for k in shape
        )
        solution = solve(otx.CostMatrix(f(C)), a, b)
        if solution.status == otx.Status.INFEASIBLE:
            assert reference.exact(np.float64(np.inf == C), a / a.sum(), b / b.sum()) > 1e-4
        else:
            assert_optimal(solution, f(C), a, b)

    check()


@pytest.mark.parametrize("name", ["wide-stream", "module-dense", "grid-3d"])
def test_more_geometries(name):
    case, p = CASES[name], problem(CASES[name])
    q = cast(p, np.float32)
    assert_optimal(solve(case.geometry(q), q["a"], q["b"]), case.costs(p)[0], q["a"], q["b"])


@pytest.mark.parametrize(("sides", "p"), [((20, 20), 1), ((20, 20), 2), ((5, 8, 10), 1), ((4, 10, 10), 1.5)])
def test_grids(sides, p):
    spacing = f([1, 0.5, 2][: len(sides)])
    points = np.indices(sides).reshape(len(sides), -1).T * spacing
    C, (a, b) = reference.power_cost(points, points, p), photographs(20)
    sparse = np.where(a > np.median(a), a, 0)
    for first, second in ((a, b), (sparse / sparse.sum(), b), (a, a)):
        solution = solve(otx.Grid(sides, spacing=spacing, p=p), first.reshape(sides), second.reshape(sides))
        assert_optimal(solution, C, first, second)


def test_an_l1_grid_on_an_accelerator():
    a, b = photographs(12)
    with pretending("T4"):
        assert_optimal(solve(otx.Grid((12, 12), p=1), a, b), reference.grid_cost((12, 12), p=1), a, b)


@pytest.mark.parametrize("p", [1, 2])
def test_a_run_that_is_cut_short_has_a_feasible_plan_and_true_bounds(p):
    (a, b), C = photographs(12), reference.grid_cost((12, 12), p=p)
    solution = solve(otx.Grid((12, 12), p=p), a, b, max_steps=1, history=True)
    P = np.float64(solution.plan.dense())
    assert solution.status == otx.Status.MAX_STEPS and solution.history[0] == solution.error
    assert solution.lower_bound <= reference.exact(C, a, b) <= solution.upper_bound
    assert_close(
        np.stack([P.sum(1), P.sum(0), P.ravel() @ C.ravel() + 0 * P[0]]),
        np.stack([a.ravel(), b.ravel(), solution.value + 0 * P[0]]),
        1e-6,
    )


def test_the_inputs_on_which_first_order_steps_stall():
    run, uniform = jax.jit(otx.transport), np.full(128, 1 / 128, f)
    C = cdist(*rng_of(1).random((2, 128, 2)))
    solution = run(otx.CostMatrix(f(np.where(C < 0.25, C, np.inf))), uniform, uniform)
    assert solution.converged and solution.value == pytest.approx(0.07946, abs=1e-5)

    t = np.arange(128.0)
    a, b = f(rng_of(1).multinomial(10**6, np.exp(-t / 15) / np.exp(-t / 15).sum(), 2) / 1e6)
    solution = run(otx.CostMatrix(f(abs(t[:, None] - t))), a, b)
    assert solution.converged and solution.value == pytest.approx(0.016354, abs=2e-6)

    for seed in range(10):
        C = f(reference.power_cost(*rng_of(seed).standard_cauchy((2, 128, 2))))
        assert_optimal(run(otx.CostMatrix(C), uniform, uniform), C, uniform, uniform)


@pytest.mark.parametrize("p", [1, 2])
def test_blobs_whose_tails_span_all_of_float32(p):
    points, C = np.indices((20, 20)).reshape(2, -1).T / 19, reference.grid_cost((20, 20), p=p)
    for seed in range(10):
        centres, width = rng_of(seed).random((2, 1, 2)), 0.02 + 0.01 * seed
        centres[1] = centres[seed % 2] + 1 / 19
        a, b = (f(w / w.sum()) for w in np.exp(-((points - centres) ** 2).sum(2) / 2 / width**2))
        for other in (b, a):
            solution = solve(otx.Grid((20, 20), p=p), a.reshape(20, 20), other.reshape(20, 20))
            assert_optimal(solution, C, a, other)


def test_duplicates_and_any_number_for_never():
    pixels, (a, b) = load_sample_images().images, (f(reference.weights(rng_of(0), k)) for k in (150, 130))
    for seed, never in enumerate([1e9, 1e15, 1e20, 1e30, np.finfo(f).max] * 4):
        rng = rng_of(seed)
        x, y = (
            rng.choice(image.reshape(-1, 3), len(w)) // rng.choice([1, 64, 256])
            for image, w in zip(pixels, (a, b), strict=True)
        )
        C = reference.power_cost(x, y) + 1
        C = f(np.where(rng.random(C.shape) < rng.choice([0, 0.5, 0.7]), never, C))
        assert_optimal(solve(otx.CostMatrix(C), a, b), C, a, b)


def test_weights_far_under_the_round_off_of_the_others():
    pixels = load_sample_images().images[0].reshape(-1, 3)
    for seed in range(60):
        rng = rng_of(seed)
        x = rng.choice(pixels, 150) / 255
        C = f(reference.power_cost(x, x[:130] if seed % 2 else rng.choice(pixels, 130) / 255))
        a, b = (np.where(rng.random(k) < 0.5, [1e-30, 1e-20, 1e-15][seed % 3], 1) for k in C.shape)
        if seed % 5 == 0:
            a, b = (np.exp(20 * rng.normal(size=k)) for k in C.shape)
        a, b = f(a / a.sum()), f(b / b.sum())
        assert_optimal(solve(otx.CostMatrix(C), a, b), C, a, b)


def test_the_map_takes_a_point_of_no_weight_to_where_a_little_would_go():
    x = f([[10, 10], [10.1, 10], [11.9, 10], [12, 10]])
    plan = otx.transport(otx.PointCloud(x, x + f([0, 1])), f([0.5, 0, 0, 0.5]), f([0.5, 0, 0, 0.5])).plan
    assert_close(plan.barycentric_map(), x[[0, 0, 3, 3]] + [0, 1], 1e-6)
    a, b = np.eye(9, dtype=f)[[0, 5]].reshape(2, 3, 3)
    assert_close(
        otx.transport(otx.Grid((3, 3)), a, b).plan.barycentric_map(), np.tile([0.5, 1], (9, 1)), 1e-6
    )


def test_nearly_equal_histograms_pay_for_their_last_digits():
    C = f(reference.power_cost(np.arange(150.0)[:, None], np.arange(130.0)[:, None]))
    for seed in range(5):
        b = f(reference.weights(rng_of(seed), 130))
        a = np.pad(f(b * (1 + 1e-6 * rng_of(seed).normal(size=130))), (0, 20))
        solution = solve(otx.CostMatrix(C), a, b)
        # On the line, such little mass goes from neighbour to neighbour.
        flow = np.cumsum(np.float64(a[:130]) / a.sum(dtype=float) - np.float64(b) / b.sum(dtype=float))
        assert solution.converged and solution.value == pytest.approx(np.abs(flow).sum(), rel=1e-4, abs=0)


def test_a_warm_start_from_another_scale_does_no_harm():
    for seed in range(10):
        rng = rng_of(seed)
        C, (a, b) = f(rng.random((150, 130))), (f(reference.weights(rng, k)) for k in (150, 130))
        other = solve(otx.CostMatrix(f(1e9 * rng.random(C.shape))), a, b)
        C[rng.random(C.shape) < 0.8] = np.inf
        assert_optimal(solve(otx.CostMatrix(C), a, b, init=other), C, a, b)


@pytest.mark.parametrize("finished", [False, True])
def test_points_that_are_spread_over_devices(finished, monkeypatch):
    if finished:
        monkeypatch.setattr(transport, "_exact_sizes", lambda _: (0, 1000))
        monkeypatch.setattr(transport, "FIRST_ORDER_STEPS", 3)
    mesh, (x, y) = jax.sharding.Mesh(jax.devices(), "rows"), f(rng_of(0).random((2, 72, 3)))
    C = reference.power_cost(x, y)

    def values(x, mesh):
        cloud = otx.PointCloud(x, y, mesh=mesh)
        return 72 * otx.transport(cloud).value, otx.assignment(cloud).value

    spread = jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows")))
    for points, devices in [(x, mesh), (spread, None)][: 2 - finished]:
        found = jax.jit(values, static_argnums=1)(points, devices)
        assert_close(np.array(found), [C[linear_sum_assignment(C)].sum()] * 2, 1e-5)


def test_clusters_whose_weights_agree_to_round_off_exchange_nothing():
    rng = rng_of(0)
    x, y, a, b = f(rng.random(30)), f(rng.random(50)), rng.uniform(1, 2, (2, 15)), rng.uniform(1, 2, (2, 25))
    x[:15] += 1000
    y[:25] += 1000
    a, b = (w / w.sum(1, keepdims=True) / 2 for w in (a, b))
    C = reference.power_cost(x[:, None], y[:, None])
    solution = solve(otx.PointCloud(x, y), f(a.ravel()), f(b.ravel()))
    assert solution.converged
    assert_close(
        solution.value,
        reference.exact(C[:15, :25], a[0], b[0]) + reference.exact(C[15:, 25:], a[1], b[1]),
        1e-5,
    )


def test_the_default_gradient_on_digits_is_the_linear_programs(form):
    images = f(digits()[::25].reshape(200, -1))
    x, y = images[::2], images[1::2]
    a, b = (f(reference.weights(rng_of(seed), 100)) for seed in (0, 1))

    def value(x, logits):
        solution = otx.transport(otx.PointCloud(x, y), jax.nn.softmax(logits), b)
        return solution.value, solution

    (dx, da), solution = jax.jit(jax.grad(value, (0, 1), has_aux=True))(x, np.log(a))
    assert_optimal(solution, reference.power_cost(x, y), a, b)
    along_x, along_a = rng_of(2).normal(size=x.shape) * x.std(), rng_of(3).normal(size=100)

    def exact(x, a):
        return (
            reference.exact(
                reference.power_cost(x, y), 1e3 * a / a.sum(), 1e3 * np.float64(b) / b.sum(dtype=float)
            )
            / 1e3
        )

    assert (dx * along_x).sum() == pytest.approx(
        reference.slope(lambda t: exact(x + t * along_x, np.float64(a)), 1e-6), rel=1e-3
    )
    assert da @ along_a == pytest.approx(
        reference.slope(lambda t: exact(x, a * np.exp(t * along_a)), 1e-6), rel=1e-3
    )


def test_a_batch_with_a_warm_start_carried_through_a_scan(form):
    x, y = f(rng_of(0).normal(size=(2, 3, 20, 2)))

    def descend(x, y):
        def step(carry, _):
            def value(x):
                solution = otx.transport(otx.PointCloud(x, y), init=carry[1])
                return solution.value, solution

            gradient, solution = jax.grad(value, has_aux=True)(carry[0])
            return (carry[0] - 5 * gradient, solution), solution.value

        blank = jax.tree.map(
            lambda x: jnp.full(x.shape, np.nan if x.dtype == f else 0, x.dtype),
            jax.eval_shape(otx.transport, otx.PointCloud(x, y)),
        )
        return jax.lax.scan(step, (x, blank), length=3)[1]

    # Each step halves every point's way to its partner.
    costs = [C[linear_sum_assignment(C)].mean() for C in map(reference.power_cost, x, y)]
    assert_close(jax.jit(jax.vmap(descend))(x, y), np.outer(costs, [1, 1 / 4, 1 / 16]), 1e-5)


def test_a_large_problem_is_finished_exactly_if_its_steps_stall(monkeypatch):
    monkeypatch.setattr(transport, "_exact_sizes", lambda _: (0, 100))
    monkeypatch.setattr(transport, "FIRST_ORDER_STEPS", 300)
    t, x = np.arange(48.0), f(rng_of(0).random((2, 48, 2)))

    @jax.jit
    def run(C, a, b):
        def value(C):
            solution = otx.transport(otx.CostMatrix(C), a, b, max_steps=400, history=True)
            return solution.value, (solution, solution.plan.T.dense().T)

        return jax.grad(value, has_aux=True)(C)

    histograms = f(rng_of(1).multinomial(10**6, np.exp(-t / 5) / np.exp(-t / 5).sum(), 2) / 1e6)
    cases = (f(abs(t[:, None] - t)), *histograms), (f(cdist(*x) + 1), *np.full((2, 48), 1 / 48, f))
    for (C, a, b), stalls in zip(cases, (True, False), strict=True):
        gradient, (solution, P) = run(C, a, b)
        assert solution.converged and (solution.steps > 300) == stalls and ((P > 0).sum() < 96) == stalls
        assert (
            solution.history[solution.steps - 1] == solution.error
            and np.isnan(solution.history[solution.steps :]).all()
        )
        assert_close(
            solution.value,
            reference.exact(np.float64(C), a, b * (a.sum(dtype=float) / b.sum(dtype=float))),
            1e-3,
        )
        assert distance((P * C).sum(), solution.value) < 1e-4 and distance(gradient, P) < 0.05


def test_epsilon_must_be_zero():
    with pytest.raises(ValueError, match="`epsilon` must be the number 0"):
        otx.transport(otx.PointCloud([0.0, 1.0]), epsilon=0.1, method=otx.Exact())
