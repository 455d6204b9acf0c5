import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ot_jax as otx

X, Y = np.linspace(0, 1, 6)[:, None], np.linspace(0, 2, 5)[:, None]
CLOUD = otx.PointCloud(X, Y)
SOLVERS = pytest.mark.parametrize("solver", [otx.sinkhorn, otx.sinkhorn_divergence])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: otx.PointCloud(np.ones((2, 3, 4))), "x"),
        (lambda: otx.PointCloud(np.ones((0, 3))), "x"),
        (lambda: otx.PointCloud([[1, 2], [3]]), "x"),
        (lambda: otx.PointCloud(X, 1j * Y), "y"),
        (lambda: otx.PointCloud(X, np.ones((3, 2))), "y"),
        (lambda: otx.PointCloud(X, cost="cityblock"), "cost"),
        (lambda: otx.PointCloud(X, cost=0.5), "cost"),
        (lambda: otx.PointCloud(np.ones((3, 2)), cost=lambda x, y: x - y), "cost"),
        (lambda: otx.PointCloud(X, cost=lambda x: x), "cost"),
        (lambda: otx.PointCloud(X, backend="gpu"), "backend"),
        (lambda: otx.PointCloud(np.ones(50_000), backend="dense"), "backend"),
        (lambda: otx.CostMatrix(np.ones(3)), "C"),
        (lambda: otx.CostMatrix(np.ones((2, 3)), self_costs=(np.eye(2), np.eye(2))), "self_costs"),
        (lambda: otx.Grid((3, 0)), "shape"),
        (lambda: otx.Grid((3, 2.5)), "shape"),
        (lambda: otx.Grid((3, 3), spacing=(1, 2, 3)), "spacing"),
        (lambda: otx.Sinkhorn(anderson=-1), "anderson"),
        (lambda: otx.Implicit(tol=0), "tol"),
        (lambda: otx.sinkhorn(X, epsilon=1), "geometry"),
        (lambda: otx.sinkhorn(CLOUD, np.ones(5), epsilon=1), "a"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=[1, 2]), "epsilon"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=None), "epsilon"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=1, max_steps=0), "max_steps"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=1, method="fast"), "method"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=1, adjoint=otx.Implicit), "adjoint"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=1, adjoint=otx.Unrolled(), method=otx.Sinkhorn()), "adjoint"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=1, init=X), "init"),
        (lambda: otx.sinkhorn(CLOUD.T, epsilon=1, init=otx.sinkhorn(CLOUD, epsilon=1)), "init"),
        (lambda: otx.sinkhorn_divergence(CLOUD, epsilon=1, init=otx.sinkhorn(CLOUD, epsilon=1)), "init"),
        (lambda: otx.sinkhorn_divergence(otx.CostMatrix(np.ones((2, 3))), epsilon=1), "geometry"),
        (lambda: otx.sinkhorn(CLOUD, epsilon=1).plan.apply(np.ones(6)), "v"),
    ],
)
def test_a_malformed_argument_is_named_also_under_jit(call, name):
    for run in (call, jax.jit(call)):
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            run()


@SOLVERS
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("x", X * np.nan, "`x` holds NaN"),
        ("y", Y + np.inf, "`y` holds NaN or inf"),
        ("a", np.full(6, np.nan), "`a` holds NaN"),
        ("a", np.array([-1.0, 2, 0, 0, 0, 0]), "`a` has negative"),
        ("b", np.zeros(5), "`b` has zero mass"),
        ("b", np.ones(5), "unequal masses"),
        ("epsilon", 0.0, "`epsilon` must be positive"),
        ("epsilon", np.inf, "`epsilon` must be positive"),
        ("tol", -1.0, "`tol` must be"),
    ],
)
def test_a_bad_value_raises_or_sets_the_status(solver, name, value, message):
    good = {"x": X, "y": Y, "a": np.full(6, 1 / 6), "b": np.full(5, 1 / 5), "epsilon": 0.1, "tol": 1e-3}

    def solve(p):
        return solver(otx.PointCloud(p["x"], p["y"]), p["a"], p["b"], epsilon=p["epsilon"], tol=p["tol"])

    with pytest.raises(ValueError, match=message):
        solve(good | {name: value})
    batch = jax.vmap(solve)(jax.tree.map(lambda *z: np.stack(z), good, good | {name: value}))
    assert batch.status.tolist() == [otx.Status.CONVERGED, otx.Status.INVALID_INPUT]
    assert np.isfinite(batch.value[0]) and np.isnan(batch.value[1]) and np.isnan(batch.plan.dense()[1]).all()


@pytest.mark.parametrize("adjoint", [otx.Implicit(), otx.Unrolled()], ids=["implicit", "unrolled"])
def test_a_nan_cost_is_invalid(adjoint):
    for geometry in (
        otx.CostMatrix([[0, np.nan], [1, 0]]),
        otx.CostMatrix([[0, -np.inf], [1, 0]]),
        otx.PointCloud(X, Y, cost=lambda x, y: jnp.sqrt(x - y)[0]),
    ):
        with pytest.raises(ValueError, match=r"cost.*NaN"):
            otx.sinkhorn(geometry, epsilon=1, adjoint=adjoint)


def test_a_layer_warns_at_its_callers_line():
    with pytest.warns(otx.ConvergenceWarning) as caught:
        otx.nn.SinkhornLoss(epsilon=0.01, max_steps=2)(CLOUD)
    assert [warning.filename for warning in caught] == [__file__]


@SOLVERS
def test_running_out_of_steps(solver):
    def solve():
        return solver(CLOUD, epsilon=0.01, max_steps=2)

    with pytest.warns(otx.ConvergenceWarning, match="max_steps") as caught:
        solution = solve()
    assert caught[0].filename == __file__
    assert solution.status == jax.jit(solve)().status == otx.Status.MAX_STEPS
    assert np.isfinite(solution.value) and not solution.converged


def test_an_unreachable_tolerance_stops_early():
    with pytest.warns(otx.ConvergenceWarning, match="float64"):
        solution = otx.sinkhorn(CLOUD, epsilon=0.1, tol=1e-12)
    assert solution.status == otx.Status.ROUND_OFF and solution.steps < 200 and solution.error < 1e-5


def test_check_raises_under_jit():
    gradient = jax.jit(jax.value_and_grad(lambda e: otx.sinkhorn(CLOUD, epsilon=e).check().value))
    assert np.isfinite(gradient(0.1)).all()
    with pytest.raises(Exception, match="an input is invalid"):
        jax.block_until_ready(gradient(-0.1))


def test_a_large_dense_plan_is_refused():
    def dense(x):
        return otx.sinkhorn(otx.PointCloud(x), epsilon=1).plan.dense()

    with pytest.raises(ValueError, match=r"10,000,000,000 bytes.*plan\.apply"):
        jax.eval_shape(dense, np.ones(50_000))


def test_importing_starts_no_backend_and_sets_no_flag():
    # With a platform that does not exist, starting a backend would raise.
    script = (
        "import os; os.environ['JAX_PLATFORMS'] = 'none'; import jax; before = dict(jax.config.values); "
        "import ot_jax; assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@SOLVERS
def test_a_warm_started_training_scan_traces_once(solver):
    optimiser = optax.adam(0.1)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def train(x, epsilon):
        def loss(x, init):
            solution = solver(otx.PointCloud(x, Y), epsilon=epsilon, init=init)
            return solution.value, solution

        def step(carry, _):
            x, state, init = carry
            (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(x, init)
            updates, state = optimiser.update(gradient, state)
            return (x + updates, state, solution), value

        return jax.lax.scan(step, (x, optimiser.init(x), loss(x, None)[1]), length=40)[1]

    chex.clear_trace_counter()
    for epsilon in (0.02, 0.01):
        values = train(jnp.asarray(X) - 1, epsilon)
        assert values[-1] < 0.05 * values[0]
