"""The Sinkhorn loss, and the warm start that it carries."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import ot_jax as otx

X, Y = np.float32(np.random.default_rng(0).random((2, 30, 2)) + np.reshape([0, 1], (2, 1, 1)))


def test_the_loss_carries_its_warm_start():
    def step(carry, _):
        x, loss = carry
        (value, loss), gradient = jax.value_and_grad(lambda x: loss(otx.PointCloud(x, Y)), has_aux=True)(x)
        return (x - 5 * gradient, loss), (value, loss.solution.steps)

    cold = otx.nn.SinkhornLoss(epsilon=0.02).init(otx.PointCloud(X, Y))
    assert not cold.solution.converged
    train = jax.jit(lambda loss: jax.lax.scan(step, (X, loss), length=30)[1])
    (values, steps), (_, warm_steps) = train(cold), train(cold(otx.PointCloud(X, Y))[1])
    costs, w = [reference.power_cost(*pair) for pair in ((X, Y), (X, X), (Y, Y))], np.full(30, 1 / 30)
    assert values[0] == pytest.approx(reference.divergence(costs, w, w, epsilon=0.02), rel=1e-3)
    assert values[-1] < 1e-3 * values[0] and warm_steps[0] < steps[0] / 4


def test_the_loss_is_small_and_keeps_its_structure():
    new, geometry = otx.nn.SinkhornLoss(epsilon=0.1), otx.CostMatrix(reference.power_cost(X, X, 2))
    used = new(geometry)[1]
    assert new.solution is None and jax.tree.structure(used) == jax.tree.structure(new)
    assert sum(x.size for x in jax.tree.leaves(used)) == 4 * 30 + 10
    assert jax.tree.map(jax.typeof, used) == jax.tree.map(jax.typeof, new.init(geometry))
    assert jax.jit(lambda x: x, donate_argnums=0)(new).solution is None


@pytest.mark.parametrize("wrap", [lambda f: f, eqx.filter_jit], ids=["eager", "jit"])
def test_only_an_unchanged_target_is_reused(wrap):
    call, solve = wrap(otx.nn.SinkhornLoss.__call__), wrap(otx.nn.SinkhornLoss.solve)
    b, nudged = np.linspace(1, 2, 30, dtype=np.float32) / 45, Y.copy()
    nudged[17, 1] = np.nextafter(Y[17, 1], 9)
    new = otx.nn.SinkhornLoss(epsilon=0.05)
    loss = call(new, otx.PointCloud(X, Y), None, b)[1]
    for before, y, weights, reused in (
        (loss, Y, b, True),
        (loss, nudged, b, False),
        (loss, Y[::-1], b, False),
        (loss, Y, b[::-1], False),
        (jax.tree.map(lambda x: x if x.shape == (4,) else 0.9 * x, loss), Y, b, False),
    ):
        geometry = otx.PointCloud(X + 0.1, y)
        solution = solve(before, geometry, None, weights)
        assert (solution.self_b.steps == 0) == reused
        assert solution.value == pytest.approx(float(solve(new, geometry, None, weights).value), rel=1e-3)


def test_another_cost_on_the_same_points_is_not_taken_for_the_last():
    def capped(most):
        return otx.PointCloud(X, Y, cost=lambda x, y: jnp.minimum(((x - y) ** 2).sum(), most))

    loss = otx.nn.SinkhornLoss(epsilon=0.05)(capped(9.0))[1]
    assert loss.solve(capped(9.0)).self_b.steps == 0 < loss.solve(capped(0.01)).self_b.steps


def test_a_spoilt_batch_and_a_new_size_start_cold():
    call, new = jax.jit(otx.nn.SinkhornLoss.__call__), otx.nn.SinkhornLoss(epsilon=0.05)
    cold = new.init(otx.PointCloud(X, Y))
    value, spoilt = call(cold, otx.PointCloud(X, np.nan * Y))
    assert np.isnan(value) and spoilt.solution.status == otx.Status.INVALID_INPUT
    value, loss = call(spoilt, otx.PointCloud(X, Y))
    assert value == call(cold, otx.PointCloud(X, Y))[0]
    assert loss(otx.PointCloud(X[:20], Y))[0] == new(otx.PointCloud(X[:20], Y))[0]
    assert otx.sinkhorn_divergence(otx.PointCloud(X, Y), epsilon=0.05, init=loss.solution).steps == 1


def test_a_model_that_holds_a_loss_can_be_trained():
    def objective(model):
        return model[1](otx.PointCloud(model[0], Y))[0]

    model, optimiser = (jnp.asarray(X), otx.nn.SinkhornLoss(epsilon=0.05)), optax.adamw(0.1)
    value, gradient = jax.value_and_grad(objective)(model)
    model = optax.apply_updates(model, optimiser.update(gradient, optimiser.init(model), model)[0])
    assert objective(model) < 0.9 * value and model[1].solution is None


def test_weight_decay_does_not_hide_a_failure():
    with pytest.warns(otx.ConvergenceWarning):
        loss = otx.nn.SinkhornLoss(epsilon=0.001, max_steps=3)(otx.PointCloud(X, Y))[1]
    slightly, nearly_gone = (jax.tree.map(lambda x, k=k: k * x, loss).solution for k in (0.9999, 1e-6))
    assert slightly.steps == 3 and slightly.status == nearly_gone.status == otx.Status.MAX_STEPS


def test_a_step_on_a_mesh_is_traced_once(cpu):
    geometry, traces = otx.PointCloud(X, Y, mesh=jax.sharding.Mesh(jax.devices("cpu")[:2], "rows")), []
    step = jax.jit(lambda loss: traces.append(0) or loss(geometry)[1])
    assert step(step(otx.nn.SinkhornLoss(epsilon=0.05).init(geometry))).solution.converged
    assert len(traces) == 1
