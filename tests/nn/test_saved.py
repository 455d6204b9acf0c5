"""Files that releases wrote, by `eqx.tree_serialise_leaves`.

saved/format_k.eqx holds `layers(1.0)`, and saved/training_k.eqx `training(1.0)`. Format 1 is from commit
1985494, and format 2 from commit 013f375.
"""

import io
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ot_jax as otx

SAVED = Path(__file__).with_name("saved")
X, Y = np.float32([[0, 0], [1, 0], [0, 2], [1, 1], [3, 1]]), np.float32([[1, 2], [2, 0], [2, 2], [0, 1]])
ATOMS = np.float32([[4, 2, 1, 1], [1, 1, 2, 4]])


def geometries(scale):
    def costs(x, y):
        return scale * np.abs(x[:, None] - y).sum(2)

    matrix = otx.CostMatrix(costs(X, Y), self_costs=(costs(X, X), costs(Y, Y)))
    return otx.PointCloud(scale * X, Y), matrix, otx.Grid(4, spacing=scale)


def layers(scale):
    cloud, matrix, grid = geometries(scale)
    dictionary = otx.nn.WassersteinDictionary(grid, ATOMS**scale, epsilon=0.5)
    return (
        otx.nn.SinkhornLoss(epsilon=0.5)(cloud)[1],
        otx.nn.SinkhornLoss(epsilon=0.5, rho=2.0)(matrix)[1],
        otx.nn.SinkhornLoss(epsilon=0.5)(grid, *ATOMS)[1],
        otx.nn.SinkhornLoss(epsilon=0.5),
        otx.nn.BarycentricEmbedding(dictionary),
    )


class Weighted(eqx.Module):
    scales: jax.Array
    power: jax.Array

    def __call__(self, x, y):
        return (self.scales * jnp.abs(x - y) ** self.power).sum()


def training(scale, called=True):
    """Losses among other leaves, in an optimiser's state, and in a batch."""
    new, cost = otx.nn.SinkhornLoss(epsilon=0.5, rho=2.0), Weighted(jnp.ones(2), jnp.array(2))

    def call(x, cost="sqeuclidean"):
        return new(otx.PointCloud(scale * x, Y, cost=cost))[1] if called else new

    model = call(X, cost), jax.nn.relu, scale * jnp.arange(3.0)
    state = optax.adam(0.1).init(eqx.filter(model, eqx.is_inexact_array))
    # These numbers are of the kinds that begin a solution.
    counters = jnp.int32(1234 * scale), int(7 * scale), scale, 2 * scale
    return new, counters, model, state, jax.vmap(call)(jnp.stack([X, X + 1]))


@pytest.fixture(scope="module")
def like():
    return layers(2.0)


@pytest.fixture(scope="module")
def present():
    return layers(1.0)


def saved(tree):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    file.seek(0)
    return file


@pytest.mark.parametrize("version", [1, 2, 3])
def test_saved_layers_load_and_go_on(version, like, present):
    with (SAVED / f"format_{version}.eqx").open("rb") as file:
        *losses, unused, embedding = otx.nn.load(file, like)
        assert not file.read()
    assert unused.solution is None
    assert np.allclose(embedding.dictionary.atoms, ATOMS / 8, atol=1e-3)
    for loss, fresh, geometry, weights in zip(
        losses, present, geometries(1.0), [(), (), ATOMS], strict=False
    ):
        expected = fresh.solve(geometry, *weights)
        assert loss.solution.converged and loss.solution.steps > 2 and 0 < loss.solution.error <= 1e-3
        assert float(loss.solution.value) == pytest.approx(float(expected.value), rel=1e-2)
        assert float(loss.solution.target.value) == pytest.approx(
            float(fresh.solution.target.value), rel=1e-2
        )
        solution = loss.solve(geometry, *weights)
        assert float(solution.value) == pytest.approx(float(expected.value), rel=1e-2)
        assert np.allclose(solution.plan.dense(), expected.plan.dense(), atol=1e-2)
        assert max(term.steps for term in (solution, solution.self_a, solution.self_b)) <= 2


@pytest.mark.parametrize("called", [True, False], ids=["into called losses", "into new losses"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_training_run_resumes(version, called):
    with (SAVED / f"training_{version}.eqx").open("rb") as file:
        like = training(2.0, called)
        new, counters, model, state, batch = otx.nn.load(file, like if called else (*like[:4], like[0]))
        assert not file.read()
    assert new.solution is None and counters == (1234, 7, 1.0, 2.0) and model[2].tolist() == [0, 1, 2]
    expected = training(1.0)
    assert eqx.tree_equal(state, expected[3])
    for loss, fresh in ((model[0], expected[2][0]), (batch, expected[4])):
        assert loss.solution.converged.all()
        assert np.allclose(loss.solution.value, fresh.solution.value, rtol=1e-2)
        assert np.allclose(loss.solution.cross_g, fresh.solution.cross_g, atol=2e-2)


def test_layers_are_saved_in_the_third_format(like):
    loaded = eqx.tree_deserialise_leaves(SAVED / "format_3.eqx", like)
    assert saved(loaded).getvalue() == (SAVED / "format_3.eqx").read_bytes()
    assert (
        saved(otx.nn.load(SAVED / "format_3", eqx.filter_eval_shape(lambda: like))).read()
        == saved(loaded).read()
    )


def test_a_stream_is_read_no_further_than_the_model(present):
    file = io.BytesIO(saved(present[3]).read() + (SAVED / "format_1.eqx").read_bytes() + b"notes")
    assert otx.nn.load(file, present[3]).solution is None
    assert otx.nn.load(file, present)[0].solution.converged
    assert otx.nn.load(file, present[3]).solution is None and file.read() == b"notes"


def test_a_model_that_does_not_fit_is_refused(like):
    *losses, new, embedding = like
    for other, message in (
        ((*losses, new, jax.tree.map(lambda x: x[None], embedding)), "changed shape"),
        ((*losses, losses[0], embedding), "just those SinkhornLosses"),
        ((new, new, new, new, embedding), "just those SinkhornLosses"),
    ):
        with pytest.raises(RuntimeError, match=message):
            otx.nn.load(SAVED / "format_2.eqx", other)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_file_that_was_cut_short_is_refused(version):
    file = io.BytesIO((SAVED / f"format_{version}.eqx").read_bytes()[:1000])
    with pytest.raises(RuntimeError, match="EOF"):
        otx.nn.load(file, otx.nn.SinkhornLoss(epsilon=0.5))


def test_a_solution_after_a_new_loss_of_an_older_format_is_not_taken_for_its_own(present):
    solution = present[0].solve(geometries(1.0)[0])
    new, loaded = otx.nn.load(saved(solution), (present[3], jax.tree.map(jnp.zeros_like, solution)))
    assert new.solution is None and loaded.value == solution.value


def test_a_network_after_a_new_loss_of_an_older_format_is_not_taken_for_a_solution():
    bias, matrix = jnp.arange(3.0), jnp.eye(3)
    network = [bias, bias, *[matrix, matrix, matrix, bias, matrix, matrix, bias, bias] * 3]
    like = otx.nn.SinkhornLoss(epsilon=0.5), jax.tree.map(jnp.zeros_like, network)
    assert eqx.tree_equal(otx.nn.load(saved(network), like), (like[0], network))
