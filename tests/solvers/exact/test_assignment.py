"""Assignments against SciPy's, in the CPU's form and in an accelerator's."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, assert_close, cast, digits, problem
from hardware import pretending
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import pallas as pl
from reference import power_cost
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_wine

import ot_jax as otx
from ot_jax.backends import accelerators
from ot_jax.solvers.exact import warpgroup

solve = jax.jit(otx.assignment)


@contextlib.contextmanager
def in_one_kernel():
    """On the machine's own GPU if that has the kernel, and else in Pallas's plain interpreter."""
    if accelerators.has_mosaic_gpu(jax.devices()[0]):
        yield
        return

    def interpreted(body, out_type, **_):
        return pl.pallas_call(body, out_type, interpret=True)

    with (
        pretending("H100"),
        mock.patch(
            "ot_jax.pallas.augmenting.plgpu", mock.Mock(kernel=interpreted, load=lambda ref, **_: ref[...])
        ),
        mock.patch.object(accelerators, "has_mosaic_gpu", lambda _: True),
        mock.patch.object(warpgroup, "augment", warpgroup.by_kernel),
    ):
        yield


@pytest.fixture(params=["cpu", "T4", "kernel"])
def form(request):
    forms = {
        "cpu": jax.default_device(jax.devices("cpu")[0]),
        "T4": pretending("T4"),
        "kernel": in_one_kernel(),
    }
    with forms[request.param]:
        yield request.param


def assert_optimal(solution, C, rows=None, columns=None):
    """The matching is full and as cheap as SciPy's, and the potentials prove it."""
    rows, columns = (
        np.ones(k, bool) if mask is None else mask for k, mask in zip(C.shape, (rows, columns), strict=True)
    )
    match, u = np.asarray(solution.match), np.finfo(solution.value.dtype).eps
    (i,), part = np.nonzero(match >= 0), np.asarray(C, float)[rows][:, columns]
    assert solution.converged and match.dtype == np.int32
    assert len(i) == len(set(match[i])) == min(part.shape) and rows[i].all() and columns[match[i]].all()
    paid = part[linear_sum_assignment(part)]
    slack = max(4 * u, 1e-13) * np.abs(paid).sum()
    assert C[i, match[i]].sum(dtype=float) <= paid.sum() + slack
    assert (
        abs(solution.value - paid.sum()) <= slack
        and solution.lower_bound <= paid.sum() + 1e-15 * np.abs(paid).sum()
    )
    f, g = np.float64(solution.f).ravel(), np.float64(solution.g).ravel()
    assert not f[~rows].any() and not g[~columns].any()
    assert (f[rows, None] + g[columns] <= part + 4 * u * np.abs(np.where(part < np.inf, part, 0))).all()
    assert part.shape[0] == part.shape[1] or (f if rows.sum() > columns.sum() else g).max() <= 0
    size = np.abs(f).sum() + np.abs(g).sum() + np.abs(paid).sum()
    assert f.sum() + g.sum() >= paid.sum() - max(32 * u, 1e-11) * size - 1e-13 * np.abs(
        part[part < 1e29]
    ).max(initial=0)
    plan = solution.plan
    assert (
        np.bincount(np.asarray(plan.rows) * len(g) + np.asarray(plan.columns), plan.masses, C.size)[
            i * len(g) + match[i]
        ].sum()
        == len(i)
        == np.sum(plan.masses)
    )


def random_costs(rng, shape):
    """Of any scale and both signs, with ties, equal rows, and huge or forbidden pairs."""
    C = np.round(rng.normal(size=shape) * 2.0 ** rng.integers(-2, 14)) * 10.0 ** rng.integers(-15, 15)
    if rng.random() < 0.3:
        C = C[rng.integers(3, size=shape[0])]
    if rng.random() < 0.5:
        C[(rng.random(shape) < 0.3) & ~np.eye(*shape, dtype=bool)] = rng.choice([np.inf, 1e30])
    return np.float32(C)


@pytest.mark.parametrize("shape", [(13, 13), (14, 9)])
def test_random_costs_and_masks(form, shape):
    @given(st.integers(0, 2**31))
    def check(seed):
        rng = np.random.default_rng(seed)
        for _ in range(10):
            C, (rows, columns) = (
                random_costs(rng, shape),
                (rng.random(k) < rng.choice([0, 0.5, 0.8, 1, 1]) for k in shape),
            )
            solution = solve(otx.CostMatrix(C), rows=rows, columns=columns)
            try:
                linear_sum_assignment(C[rows][:, columns])
            except ValueError:
                assert solution.status == otx.Status.INFEASIBLE and solution.value == np.inf
            else:
                assert_optimal(solution, C, rows, columns)

    check()


@pytest.mark.parametrize(
    "name", ["euclidean-stream", "cosine-dense", "module-dense", "wide-stream", "grid-2d"]
)
def test_every_geometry(name):
    case, p = CASES[name], problem(CASES[name])
    assert_optimal(solve(case.geometry(cast(p, np.float32))), case.costs(p)[0])


def test_digits_from_a_sinkhorn_start(form):
    images = np.float32(digits()[::10].reshape(500, -1))
    x, y = images[:250], images[250:]
    solution = solve(otx.PointCloud(x, y))
    assert_optimal(solution, power_cost(x, y))
    assert form != "T4" or solution.steps < 500

    # A shuffled copy with faint noise, whose costs float32 would lose in the expansion of the square.
    rng = np.random.default_rng(0)
    order = rng.permutation(250)
    y = np.float32(x[order] + 1e-5 * x.max() * rng.normal(size=x.shape))
    solution = solve(otx.PointCloud(x, y))
    assert solution.converged and (order[solution.match] == np.arange(250)).all()
    assert_close(solution.value, ((np.float64(x[order]) - y) ** 2).sum(), 1e-5)


def test_ties_take_few_steps(form):
    for C in (np.zeros((150, 150)), np.random.default_rng(0).integers(3, size=(150, 150))):
        solution = solve(otx.CostMatrix(np.float32(C)))
        assert_optimal(solution, C)
        assert solution.steps < (3 if form == "T4" else 10) * 150  # a search through all ties takes 75 a row


def test_a_ragged_set_loss_and_its_gradient(form, rng):
    wine = load_wine().data
    wine = np.float32((wine - wine.mean(0)) / wine.std(0))[rng.permutation(len(wine))]
    x, y, counts = wine[:80].reshape(4, 20, -1), wine[80:112].reshape(4, 8, -1), np.array([8, 3, 0, 5])
    x[3, 0, 0] = np.nan

    def loss(x, y, count):
        solution = otx.assignment(otx.PointCloud(x, y), columns=jnp.arange(8) < count)
        return solution.value, solution

    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(x, y, counts)
    for k, count in enumerate(counts[:3]):
        C = power_cost(x[k], y[k])
        assert_optimal(
            jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[k], solutions), C, None, np.arange(8) < count
        )
        (i, j), expected = linear_sum_assignment(C[:, :count]), np.zeros_like(x[k])
        expected[i] = 2 * (x[k, i] - y[k, j])
        assert np.abs(gradients[k] - expected).max() < 1e-5
    assert solutions.status[3] == otx.Status.INVALID_INPUT and np.isnan(gradients[3]).any()
    assert (solutions.match[3] == -1).all() and np.isnan(solutions.value[3])


def test_outside_jit_and_in_float64(x64, rng):
    for shape in ((1, 1), (5, 20), (20, 5), (31, 31)):
        C = rng.normal(size=shape)
        solution = otx.assignment(otx.CostMatrix(C))
        assert_optimal(solution, C)
        assert solution.value.dtype == np.float64 and solution.plan.masses.shape == (min(shape),)
        assert_close((solution.plan.dense() * C).sum(), solution.value, 1e-12)
    gradient = jax.grad(lambda C: otx.assignment(otx.CostMatrix(C)).value)(C)
    assert (gradient == np.eye(31)[linear_sum_assignment(C)[1]]).all()


def test_failures():
    with pytest.warns(otx.ConvergenceWarning, match="infeasible"):
        solution = otx.assignment(otx.CostMatrix(np.float32([[1, np.inf], [2, np.inf]])))
    assert solution.value == np.inf and sorted(solution.match) == [-1, 0]
    with pytest.raises(ValueError, match="NaN"):
        otx.assignment(otx.CostMatrix(np.float32([[1, np.nan], [2, 0]])))
    with pytest.warns(otx.ConvergenceWarning, match="round-off"):
        assert otx.assignment(otx.CostMatrix(np.full((2, 2), 3e38, np.float32))).value == np.inf
    cloud = functools.partial(otx.PointCloud, y=np.float32([0, 1, 2]))
    with pytest.raises(TypeError, match="boolean"):
        otx.assignment(cloud([0.0, 1.0]), rows=[0.5, 0.5])
    with pytest.raises(ValueError, match="`columns` has shape"):
        otx.assignment(cloud([0.0, 1.0]), columns=[True])
    with pytest.raises(ValueError, match="Index with `match`"):
        jax.eval_shape(
            jax.grad(lambda x: otx.assignment(cloud(x)).plan.barycentric_map().sum()), np.ones(2, "f4")
        )
    root = cloud(np.float32([0.5, 3]), cost=lambda p, q: jnp.sqrt(p - q).sum())
    assert solve(root).status == otx.Status.INVALID_INPUT


def test_large_clouds_take_linear_memory(form):
    points = [jax.ShapeDtypeStruct((40_000, 3), np.float32)] * 2
    program = jax.jit(jax.grad(lambda x, y: otx.assignment(otx.PointCloud(x, y)).value)).lower(*points)
    assert "callback" not in program.as_text()
    assert program.compile().memory_analysis().temp_size_in_bytes < (1e8 if form == "cpu" else 1.5e9)
