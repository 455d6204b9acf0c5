"""First-order transport against SciPy's LP solver, Sinkhorn's reference and the paper's dense method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import CASES, assert_close, cast, combinations, problem
from hypothesis import given
from hypothesis import strategies as st

import ot_jax as otx
from ot_jax.geometry.base import backend_of
from ot_jax.iteration.loop import Loop
from ot_jax.solvers.certified import transport
from ot_jax.solvers.certified.extragradient import ExtragradientSteps
from ot_jax.solvers.certified.saddle import Coupling

N, M = 12, 9
first_order = functools.partial(otx.transport, method=otx.Extragradient())


def random_problem(seed, dtype=np.float32):
    """Negative costs, ties and zero weights, in numbers that float32 holds exactly."""
    rng = np.random.default_rng(seed)
    C = np.round(rng.normal(size=(N, M)) * 2 ** rng.integers(1, 12)) * 2.0 ** rng.integers(-20, 10)
    a, b = (rng.multinomial(1024, rng.dirichlet(np.full(n, 0.5))) / 1024 for n in (N, M))
    return (x.astype(dtype) for x in (C, a, b))


def solve(C, a, b, **options):
    return first_order(otx.CostMatrix(C), a, b, **options)


def assert_certified(solution, C, a, b, optimum):
    P, u = np.float64(solution.plan.dense()), np.finfo(solution.value.dtype).eps
    f, g, size = (
        np.float64(solution.f).ravel(),
        np.float64(solution.g).ravel(),
        np.abs(C[np.isfinite(C)]).max(),
    )
    assert solution.lower_bound - 1e-12 * size <= optimum <= solution.upper_bound + 1e-12 * size
    assert P.min() >= 0
    assert np.abs(P.sum(1) - a.ravel()).sum() + np.abs(P.sum(0) - b.ravel()).sum() < 3 * u**0.8
    assert (f[:, None] + g - C).max() <= 4 * u * size
    assert abs(a.ravel() @ f + b.ravel() @ g - solution.lower_bound) <= 8 * u * size
    assert abs((P * np.where(P > 0, C, 0)).sum() - solution.upper_bound) <= 4 * u**0.8 * size


@combinations(
    "grid-1d/32",
    "sqeuclidean-stream/32",
    "wide-dense/32",
    "euclidean-stream/32",
    "module-dense/64",
    "matrix/32",
    "grid-2d/32",
    "grid-3d/64",
)
def test_every_geometry_brackets_the_linear_program(name, dtype):
    case, p = CASES[name], problem(CASES[name])
    C, q = case.costs(p)[0], cast(p, dtype)
    solution = first_order(case.geometry(q), q["a"], q["b"], tol=3e-4 if dtype == np.float32 else 1e-6)
    assert solution.converged and solution.value.dtype == dtype and solution.f.shape == case.shapes[0]
    assert_certified(solution, C, p["a"], p["b"], reference.exact(C, p["a"], p["b"]))
    P, v = np.asarray(solution.plan.dense()), np.random.default_rng(0).normal(size=(len(C), 2))
    assert_close(solution.plan.T.apply(v), P.T @ v, 1e-5)


@given(st.integers(0, 2**31))
def test_random_problems_converge(seed):
    C, a, b = random_problem(seed)
    C = C + 3 * np.abs(C).max() * (
        seed % 3 - 1 or 1
    )  # away from a value of 0, which has no relative accuracy
    solution = solve(C, a, b)
    assert solution.converged
    assert_certified(solution, C, a, b, reference.exact(C, a, b))


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (otx.Extragradient(anneal=False), np.float32),
        (otx.Extragradient(), np.float32),
        (otx.Extragradient(), np.float64),
        (otx.Extragradient(parameters="tuned"), np.float32),
        (otx.Extragradient(parameters="theoretical"), np.float64),
    ],
    indirect=["dtype"],
)
def test_the_bounds_hold_at_every_step_count(method, dtype, monkeypatch):
    @jax.jit
    def stopped(C, a, b, steps):
        # A traced limit, so that all the counts share one compilation.
        monkeypatch.setattr(Loop, "checked", lambda *_: Loop(10**6))
        running = Loop.running
        monkeypatch.setattr(Loop, "running", lambda *args: running(*args) & (args[2].steps < steps))

        monkeypatch.setattr(transport, "first_order", transport.first_order.__wrapped__)
        monkeypatch.setattr("ot_jax.solvers.certified.first_order.chunked_under_vmap", lambda fn, _: fn)
        return solve(C, a, b, tol=0, method=method)

    for seed in range(4):
        C, a, b = random_problem(seed, dtype)
        optimum, gaps = reference.exact(C, a, b), []
        for steps in (*range(1, 45), 100, 300, 3000):
            solution = stopped(C, a, b, steps)
            assert solution.steps == steps
            assert_certified(solution, C, a, b, optimum)
            gaps.append(solution.upper_bound - solution.lower_bound)
        assert gaps[-1] < (0.5 if method.parameters == "theoretical" else 0.01) * gaps[0]


def theorem_2(b, accuracy):
    eta, padded = min(-1 / np.log(b.min()), accuracy / 16 / np.log(M)), b.min() + 1 / M
    tau_p, tau_mu = padded / (M**-0.5 + eta * padded), 1 / 4 / np.sqrt(M)
    beta = np.log((3 - eta * np.log(b.min())) / (1 + eta * np.log(b.min())))
    return eta, {
        "tau_p": tau_p,
        "tau_mu": tau_mu,
        "alpha": 1,
        "beta": beta,
        "eta_mu": min(accuracy / 16 / np.log(2), eta * tau_p / tau_mu),
    }


@pytest.mark.parametrize(
    ("epsilon", "options"),
    [
        (0.0, {"parameters": "tuned"}),
        (0.3, {"parameters": "tuned", "primal_step": 2, "dual_step": 0.25}),
        (0.0, {"parameters": "theorem2"}),
    ],
    ids=["tuned", "own steps", "theorem2"],
)
def test_the_iterates_are_those_of_the_dense_method(epsilon, options, x64, rng):
    C, a, b = rng.uniform(size=(N, M)), reference.weights(rng, N), reference.weights(rng, M)
    eta, constants = 0, {"tau_p": options.get("primal_step", 1), "tau_mu": options.get("dual_step", 1)}
    if options["parameters"] == "theorem2":
        eta, constants = theorem_2(b, 0.1)
    one = jnp.ones(())
    saddle = Coupling(
        jnp.array(b),
        epsilon * one,
        0.1 * one,
        one,
        0.0,
        0 * one,
        backend_of(otx.CostMatrix(C)),
        jnp.array(a),
        0 * one,
        None,
        True,
    )
    steps = ExtragradientSteps.of(otx.Extragradient(**options), saddle)
    prepare, step = jax.jit(ExtragradientSteps.prepare), jax.jit(ExtragradientSteps.step)
    state = jax.jit(
        lambda: steps.conclude(*steps.prepare(steps.init(steps.cold(), None, jnp.array(False))))
    )()
    for P, theta in reference.extragradient(
        C, a, b, epsilon=epsilon + 2 * eta * C.max(), steps=300, **constants
    ):
        state = step(steps, *prepare(steps, state), 0)
        assert_close(a[:, None] * jax.nn.softmax(state.point.logits() - state.point.beta * C), P, 1e-9)
        assert_close(-np.tanh(state.dual), theta, 1e-9)


def test_the_published_method_returns_the_rounded_iterate(x64, rng):
    C, a, b = rng.uniform(size=(N, M)), reference.weights(rng, N), reference.weights(rng, M)
    solution = solve(C, a, b, tol=0, max_steps=15, method=otx.Extragradient(parameters="tuned"), history=True)
    *_, (P, _) = reference.extragradient(C, a, b, epsilon=0, steps=15)
    assert_close(solution.plan.dense(), reference.rounded(P, a, b), 1e-10)
    assert solution.history[-1] == solution.error


def test_forbidden_and_huge_costs(rng):
    C, a, b = rng.uniform(1e-3, 2e-3, (N, M)).astype("f4"), np.full(N, 3, "f4"), np.full(M, 4, "f4")
    barred = rng.uniform(size=(N, M)) < 0.4
    optimum = reference.exact(np.where(barred, np.inf, C), a, b)
    for price in (np.inf, 1e32):
        solution = solve(np.where(barred, np.float32(price), C), a, b)
        assert solution.converged and solution.lower_bound <= optimum <= solution.upper_bound
        assert not np.asarray(solution.plan.dense())[barred].any()
    C[:8, 3:] = np.inf
    with pytest.warns(otx.ConvergenceWarning, match="infeasible"):
        assert solve(C, a, b).value == np.inf


def test_a_value_of_zero_converges_and_round_off_is_reported(rng):
    x = rng.normal(size=(M, 2))
    C, b = np.float32(reference.power_cost(np.r_[x, x[: N - M]], x)), np.float32(reference.weights(rng, M))
    solution = solve(C, np.r_[b, np.zeros(N - M, "f4")], b)
    assert solution.converged and abs(solution.value) < 1e-5
    with pytest.warns(otx.ConvergenceWarning, match="round-off"):
        solution = solve(C + 1, np.full(N, 1 / N, "f4"), b, tol=1e-9)
    assert 1e-9 < solution.error < 1e-4


def test_epsilon_gives_sinkhorns_value_and_plan(x64):
    C, a, b = random_problem(1, np.float64)
    C, a, b = C / np.abs(C).max(), 3 * a, 3 * b
    for epsilon in (5.0, 0.1, 3e-3):
        expected = reference.sinkhorn(C, a, b, epsilon=epsilon)
        for tol in (0.3, 1e-2, 1e-9):
            solution = solve(C, a, b, epsilon=epsilon, tol=tol)
            assert (
                solution.converged
                and solution.lower_bound - 1e-12 <= expected.value <= solution.upper_bound + 1e-12
            )
        assert_close(solution.plan.dense(), expected.P, 1e-5)
        assert_close(solution.f[a > 0], expected.f[a > 0], 1e-4)


@pytest.mark.parametrize("parameters", ["adaptive", "tuned"])
def test_the_explicit_steps_alone_reach_sinkhorns_plan(parameters, x64, rng):
    C, a, b = rng.uniform(size=(N, M)), reference.weights(rng, N), reference.weights(rng, M)
    solution = solve(
        C, a, b, epsilon=0.02, tol=1e-11, method=otx.Extragradient(parameters=parameters, anneal=False)
    )
    assert_close(solution.plan.dense(), reference.sinkhorn(C, a, b, epsilon=0.02).P, 1e-5)


def test_the_gradient_of_the_value_is_the_linear_programs(x64, rng):
    p = {"x": rng.normal(size=(N, 2)), "a": reference.weights(rng, N)}
    y, b = rng.normal(size=(M, 2)), reference.weights(rng, M)
    direction = {"x": rng.normal(size=(N, 2)), "a": np.diff(p["a"], append=p["a"][0])}

    def exact(t):
        return reference.exact(
            reference.power_cost(p["x"] + t * direction["x"], y), p["a"] + t * direction["a"], b
        )

    def run(p):
        return first_order(otx.PointCloud(p["x"], y), p["a"], b, tol=1e-8)

    batch = jax.tree.map(lambda x: np.stack([x, x * np.nan]), p)
    gradients = jax.jit(jax.vmap(jax.grad(lambda p: run(p).value)))(batch)
    slope = sum((gradients[k][0] * direction[k]).sum() for k in p)
    assert slope == pytest.approx(reference.slope(exact, 1e-5), rel=1e-5)
    assert np.isnan(gradients["x"][1]).all()
    with pytest.raises(ValueError, match="epsilon > 0"):
        jax.eval_shape(jax.grad(lambda p: run(p).plan.apply(y)[0, 0]), p)


def test_only_a_used_derivative_of_the_unregularised_plan_is_refused(rng):
    x, y = np.float32(rng.normal(size=(2, M, 2)))

    def loss(x, epsilon, hold):
        return (
            (x - hold(otx.transport(otx.PointCloud(x, y), epsilon=epsilon).plan.barycentric_map())) ** 2
        ).sum()

    assert np.isfinite(jax.grad(loss)(x, 0.0, jax.lax.stop_gradient)).all()
    traced = jax.jit(jax.grad(functools.partial(loss, hold=lambda x: x)))
    assert np.isnan(traced(x, 0.0)).all() and np.isfinite(traced(x, 0.5)).all()
    with pytest.raises(ValueError, match="no second one"):
        jax.grad(lambda x: jax.grad(lambda x: otx.transport(otx.PointCloud(x, y)).value)(x)[0, 0])(x)


def test_derivatives_with_epsilon_match_finite_differences(x64, rng):
    C, a, b, W = (
        rng.uniform(size=(N, M)),
        reference.weights(rng, N),
        reference.weights(rng, M),
        rng.normal(size=(N, M)),
    )

    def moved(t):
        return (C + t * W, a * (1 + t) + t * np.diff(a, append=a[0]), b * (1 + t)), {"epsilon": 0.1 + t / 5}

    def ours(t):
        solution = solve(*moved(t)[0], **moved(t)[1], tol=1e-11)
        return jnp.stack(
            [solution.value, solution.lower_bound, (W * solution.plan.dense()).sum(), solution.f[0]]
        )

    def expected(t):
        solution = reference.sinkhorn(*moved(t)[0], **moved(t)[1])
        return np.array([solution.value, solution.value, (W * solution.P).sum(), solution.f[0]])

    assert_close(jax.jacrev(ours)(0.0), reference.slope(expected), 1e-6)
    second = reference.slope(lambda s: reference.slope(lambda t: expected(s + t)[0], 1e-3), 1e-3)
    assert jax.hessian(lambda t: ours(t)[0])(0.0) == pytest.approx(second, rel=1e-5)


def test_warm_starts(rng):
    x, y = np.float32(rng.normal(size=(2, 60, 2)))
    cold = first_order(otx.PointCloud(x, y))
    assert first_order(otx.PointCloud(x, y), init=cold).steps < cold.steps / 4
    for other in (x + np.float32(0.01 * rng.normal(size=x.shape)), 3 * x[::-1]):
        solution = first_order(otx.PointCloud(other, y), init=cold)
        assert solution.lower_bound <= reference.exact(reference.power_cost(other, y)) <= solution.upper_bound
        assert solution.steps < 4 * cold.steps
    assert first_order(otx.PointCloud(x, y), init=otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.05)).converged


def test_a_sinkhorn_plan_rounds_to_exact_marginals(rng):
    a, b = (np.float32(reference.weights(rng, (4, 3))) for _ in range(2))
    plan = otx.sinkhorn(otx.Grid((4, 3)), a, b, epsilon=0.02, tol=0, max_steps=3).plan
    rounded, P = plan.rounded(), np.float64(plan.dense())
    assert_close(
        rounded.dense(), reference.rounded(P * (a.ravel() / P.sum(1))[:, None], a.ravel(), b.ravel()), 1e-5
    )
    assert_close(jnp.stack(rounded.marginals()), np.stack([a, b]), 1e-6)
    j, i = rounded.T.sample(jax.random.key(0), 20_000)
    assert np.abs(np.histogram2d(i, j, np.arange(13))[0] / 20_000 - rounded.dense()).sum() < 0.05


@pytest.mark.parametrize("parameters", ["adaptive", "tuned"])
def test_the_barycenter_is_ibps(parameters, rng):
    measures, w = np.float32([reference.weights(rng, (4, 3)) for _ in range(3)]), [0.2, 0.3, 0.5]
    measures[0, 0] = 0
    method = otx.Extragradient(parameters=parameters)
    solution = otx.barycenter(otx.Grid((4, 3)), measures, w, epsilon=0.03, method=method, tol=1e-4)
    expected = reference.doubly_entropic(
        reference.grid_cost((4, 3)), np.float64(measures), w, epsilon=0.03, tau=0.03
    )
    assert np.abs(solution.masses.ravel() - expected).sum() < 3e-4


@pytest.mark.parametrize("dtype", [np.float32, np.float64], indirect=True)
def test_the_unregularised_barycenter_is_the_linear_programs(dtype, rng):
    C, w = np.float32(rng.uniform(size=(7, M))).astype(dtype), np.array([0.25, 0.75], dtype)
    measures = np.array([reference.weights(rng, M) for _ in w], dtype)
    solution = otx.barycenter(otx.CostMatrix(C), measures, w, epsilon=0, method=otx.Extragradient(), tol=1e-3)
    assert solution.value * (1 - 1e-3) <= reference.exact_barycenter(C, measures, w) <= solution.value
    plans = np.array([plan.dense() for plan in solution.plans])
    assert_close(plans.sum(1), measures, 1e-5)
    assert_close(plans.sum(2), np.stack([solution.masses] * 2), 1e-5)
    assert w @ (plans * C).sum((1, 2)) == pytest.approx(float(solution.value), rel=1e-4)


def test_theorem_2s_barycenter_is_as_accurate_as_it_promises(rng):
    C, w = np.float32(rng.uniform(size=(7, M))), np.float32([0.25, 0.75])
    measures, method = (
        np.float32([reference.weights(rng, M) for _ in w]),
        otx.Extragradient(parameters="theorem2"),
    )
    solution = otx.barycenter(
        otx.CostMatrix(C), measures, w, epsilon=0, method=method, tol=0.05, max_steps=50_000
    )
    assert solution.converged
    assert solution.value * (1 - 0.05) <= reference.exact_barycenter(C, measures, w) <= solution.value


def test_bad_step_sizes():
    with pytest.raises(ValueError, match="adaptive"):
        otx.Extragradient(dual_step=1)
    with pytest.raises(ValueError, match="positive"):
        otx.Extragradient(parameters="tuned", primal_step=0)
    with pytest.raises(TypeError, match="Python number"):
        otx.Extragradient(parameters="tuned", primal_step=jnp.ones(()))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"epsilon": -1.0}, ValueError, "`epsilon`"),
        ({"adjoint": otx.Unrolled()}, ValueError, "`adjoint`"),
        ({"method": otx.Sinkhorn()}, TypeError, "`method`"),
        ({"init": 3}, TypeError, "`init`"),
    ],
)
def test_bad_arguments(options, error, message, x64):
    with pytest.raises(error, match=message):
        solve(*random_problem(0, np.float64), **options)


def test_the_l1_grids_parallel_scan_for_accelerators(monkeypatch, rng):
    monkeypatch.setattr("ot_jax.backends.factored.on_cpu", lambda: False)
    a, b = (np.float32(reference.weights(rng, (5, 3))) for _ in range(2))
    C = reference.grid_cost((5, 3), p=1)
    assert_certified(first_order(otx.Grid((5, 3), p=1), a, b), C, a, b, reference.exact(C, a, b))


def test_the_gradient_in_forbidden_and_huge_costs_is_the_plan(rng):
    def value(C):
        solution = solve(C, None, None)
        return solution.value, jax.lax.stop_gradient(solution.plan).dense()

    run, barred = jax.jit(jax.grad(value, has_aux=True)), rng.uniform(size=(N, M)) < 0.3
    for price in (np.inf, 1e32):
        assert_close(*run(np.float32(np.where(barred, price, rng.uniform(1e-3, 2e-3, (N, M))))), 1e-2)


def test_the_history_of_an_infeasible_problem_shows_no_gap_closed():
    C = np.float32([[1, 2], [2, 1], [np.inf, np.inf]])
    with pytest.warns(otx.ConvergenceWarning, match="infeasible"):
        solution = solve(C, None, None, history=True)
    assert solution.steps > 0 and (solution.history[: solution.steps] == np.inf).all()
