import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import CASES, assert_close, cast, combinations, every_case, problem, tolerances

import ot_jax as otx


@combinations(*(case for case in every_case(32) if "-dense" not in case or case[:4] in ("sqeu", "wide")))
def test_matches_the_reference(name, dtype):
    case, (tol, accuracy) = CASES[name], tolerances(dtype)
    p = problem(case)
    q, C = cast(p, dtype), case.costs(p)[0]
    solution = otx.sinkhorn(case.geometry(q), q["a"], q["b"], epsilon=q["epsilon"], tol=tol)
    expected = reference.sinkhorn(C, p["a"], p["b"], epsilon=p["epsilon"])
    assert solution.converged and solution.value.dtype == solution.f.dtype == dtype
    assert_close(solution.value, expected.value, accuracy)
    assert_close(solution.transport_cost, expected.cost, accuracy)
    assert_close(solution.f, expected.f.reshape(case.shapes[0]), accuracy)
    assert_close(solution.g, expected.g.reshape(case.shapes[1]), accuracy)
    assert_close(solution.plan.dense(), expected.P, accuracy)
    assert_close(
        case.geometry(q).mean_cost(3 * q["a"], q["b"]), p["a"].ravel() @ C @ p["b"].ravel(), accuracy
    )


@combinations("wide-stream/32", "matrix/64", "grid-2d/32", "module-dense/32", "cosine-dense/64")
def test_divergence_matches_the_reference(name, dtype):
    case, (tol, accuracy) = CASES[name], tolerances(dtype)
    p = problem(case)
    p |= {"a": 3 * p["a"], "b": 3 * p["b"]}
    q, costs = cast(p, dtype), case.costs(p)
    solution = otx.sinkhorn_divergence(case.geometry(q), q["a"], q["b"], epsilon=q["epsilon"], tol=tol)
    assert solution.converged
    assert_close(solution.value, reference.divergence(costs, p["a"], p["b"], epsilon=p["epsilon"]), accuracy)
    for term, C, sides in zip(
        (solution.cross, solution.self_a, solution.self_b), costs, ("ab", "aa", "bb"), strict=True
    ):
        expected = reference.sinkhorn(C, p[sides[0]], p[sides[1]], epsilon=p["epsilon"])
        assert_close(term.value, expected.value, accuracy)
        assert_close(term.plan.dense(), expected.P, accuracy)


@pytest.fixture
def clouds(rng):
    return otx.PointCloud(rng.random((60, 2)), rng.random((50, 2)) ** 2)


def test_each_acceleration_saves_steps_and_keeps_the_answer(x64, clouds):
    expected = reference.sinkhorn(reference.power_cost(clouds.x, clouds.y), epsilon=5e-4)
    steps = []
    for anderson, anneal in ((0, False), (16, False), (16, True)):
        method = otx.Sinkhorn(anderson=anderson, anneal=anneal)
        solution = otx.sinkhorn(clouds, epsilon=5e-4, tol=1e-5, method=method, max_steps=20_000)
        assert np.abs(solution.plan.dense() - expected.P).sum() < 1e-3
        steps.append(int(solution.steps))
    assert steps[0] > 4 * steps[1] and steps[1] > steps[2]


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-5])
def test_error_is_that_of_the_returned_plan(clouds, tol):
    solution = otx.sinkhorn(clouds, np.full(60, 5.0), np.full(50, 6.0), epsilon=0.01, tol=tol)
    P = np.asarray(solution.plan.dense(), float)
    error = (np.abs(P.sum(1) - 5).sum() + np.abs(P.sum(0) - 6).sum()) / 300
    assert solution.error <= tol
    assert solution.error == pytest.approx(error, abs=5e-7)


@pytest.mark.parametrize("steps", [1, 7, 200])
def test_zero_tol_runs_every_step_and_ends_at_the_final_epsilon(clouds, steps):
    solution = otx.sinkhorn(clouds, epsilon=1e-3, tol=0, max_steps=steps, history=True)
    assert solution.steps == steps and np.isfinite(solution.history).all()
    np.testing.assert_allclose(solution.plan.marginals()[1], 1 / 50, rtol=1e-3)


def test_warm_starts(clouds):
    cold = otx.sinkhorn(clouds, epsilon=1e-3)
    assert otx.sinkhorn(clouds, epsilon=1e-3, init=cold).steps <= 2
    moved = otx.PointCloud(clouds.x + 1e-3, clouds.y)
    assert otx.sinkhorn(moved, epsilon=1e-3, init=cold).steps < cold.steps / 2
    unrelated = otx.sinkhorn(otx.PointCloud(10 * clouds.x, -10 * clouds.y), epsilon=1.0)
    poisoned = jax.jit(lambda e: otx.sinkhorn(clouds, epsilon=e))(-1.0)
    for init in (unrelated, poisoned):
        solution = otx.sinkhorn(clouds, epsilon=1e-3, init=init)
        assert solution.steps < 2 * cold.steps
        assert solution.value == pytest.approx(float(cold.value), rel=1e-3)


@pytest.mark.parametrize("n", [50, 60], ids=["equal sizes", "unequal sizes"])
def test_a_fixed_target_is_reused_and_a_changed_one_is_not(clouds, n):
    def divergence(x, y, epsilon, init=None):
        return otx.sinkhorn_divergence(otx.PointCloud(x, y), epsilon=epsilon, tol=1e-5, init=init)

    x, y = clouds.x[:n], clouds.y
    first = divergence(x, y, 0.01)
    for arguments, reused in (((x + 0.1, y, 0.01), True), ((x, y * 1.1, 0.01), False), ((x, y, 0.02), False)):
        warm = divergence(*arguments, first)
        assert (warm.self_b.steps == 0) == reused
        assert warm.value == pytest.approx(float(divergence(*arguments).value), rel=1e-4)
    gradients = [jax.grad(lambda *z, i=i: divergence(*z, i).value, (1, 2))(x, y, 0.01) for i in (first, None)]
    jax.tree.map(lambda u, v: assert_close(u, v, 1e-3), *gradients)


def test_history_and_progress_under_jit_and_vmap(clouds, capsys):
    solve = jax.jit(
        jax.vmap(lambda e: otx.sinkhorn(clouds, epsilon=e, history=True, progress=True, max_steps=300))
    )
    solution = solve(jnp.array([0.1, 0.005]))
    jax.effects_barrier()
    assert np.isfinite(solution.history).sum(1).tolist() == solution.steps.tolist()
    assert (np.nanmin(solution.history, axis=1) <= 1e-3).all()
    shown = capsys.readouterr().err
    assert "sinkhorn" in shown and f"{solution.steps.max()}/{solution.steps.max()}" in shown


def test_repr_is_one_short_line(clouds):
    for solution in (otx.sinkhorn(clouds, epsilon=0.1), otx.sinkhorn_divergence(clouds, epsilon=0.1)):
        assert "status=CONVERGED" in repr(solution) and len(repr(solution)) < 110


def test_precision_follows_the_inputs(x64):
    def precision(x, a=None):
        return otx.sinkhorn(otx.PointCloud(x, x[::-1]), a, a, epsilon=np.float64(1)).value.dtype

    x = np.arange(4)
    assert (
        precision(x.astype("f4")) == precision(x.astype("f2")) == precision(x, np.ones(4, "f4")) == np.float32
    )
    assert precision(x.astype("f4"), np.ones(4)) == precision(x.tolist()) == np.float64
    image = np.ones((2, 2), "f4")
    assert (
        otx.sinkhorn(otx.Grid((2, 2), spacing=(1.0, 2.0)), image, image, epsilon=1).value.dtype == np.float32
    )
