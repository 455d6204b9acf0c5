"""The XLA programs for a GPU: how often the host waits in them, and that they give the CPU's answers."""

from unittest import mock

import jax
import numpy as np
import pytest
import reference_entropic as entropic
from cases import assert_close, small_digits
from hardware import lowered, pretending
from scipy.spatial.distance import cdist

import ot_jax as otx
from ot_jax.core import batching
from ot_jax.geometry.base import backend_of
from ot_jax.iteration.packed import packed_while
from ot_jax.solvers.barycenters import coordinates
from ot_jax.solvers.gromov import anderson

pytestmark = pytest.mark.usefixtures("cpu")

LIBRARY = ("stablehlo.cholesky", "stablehlo.triangular_solve", "stablehlo.custom_call")


def operations(holder, functions):
    """The operations in a region or function and in all that it calls, with their nested regions."""
    for region in getattr(holder, "regions", [holder]):
        for operation in (op.operation for block in region.blocks for op in block.operations):
            yield operation
            callee = operation.attributes["callee"].value if operation.name == "func.call" else None
            yield from operations(functions[callee] if callee else operation, functions)


def trips(loop):
    """The length of a loop that counts to a constant, which XLA does not test on a GPU, or else None."""
    test = [op.operation for op in loop.regions[0].blocks[0].operations]
    names = [op.name.removeprefix("stablehlo.") for op in test]
    return int(test[0].attributes["value"][0]) if names == ["constant", "compare", "return"] else None


def bursts(program):
    """For each loop of unknown length that holds no other wait, the lengths of the loops at its top."""
    module = program.compiler_ir().operation
    functions = {
        f.attributes["sym_name"].value: f.operation
        for f in module.regions[0].blocks[0].operations
        if f.operation.name == "func.func"
    }
    for loop in operations(functions["main"], functions):
        if loop.name == "stablehlo.while" and trips(loop) is None:
            inside = list(operations(loop, functions))
            lengths = [trips(op) for op in inside if op.name == "stablehlo.while"]
            if None not in lengths and not any(
                op.name in ("stablehlo.case", "stablehlo.if") for op in inside
            ):
                assert not any(op.name in LIBRARY for op in inside)
                yield lengths[:1], sum(op.name == "stablehlo.exponential" for op in inside)


def on_clouds(solver, **options):
    return lambda x: solver(otx.PointCloud(x, x[1:] + 1), **options).value


@pytest.mark.parametrize(
    ("solve", "shape", "loops"),
    [
        (on_clouds(otx.sinkhorn, epsilon=0.1), (30_000, 3), 1),
        (on_clouds(otx.sinkhorn, epsilon=0.1, rho=1.0), (3000, 64), 1),
        (lambda a: otx.sinkhorn(otx.Grid((256, 256)), *a, epsilon=1e-3).value, (2, 256, 256), 1),
        (lambda a: otx.barycenter(otx.Grid((64, 64)), a, epsilon=1e-3).masses, (3, 64, 64), 1),
        (on_clouds(otx.transport, method=otx.Extragradient()), (3000, 3), 2),
    ],
    ids=["clouds", "rho", "grid", "barycenter", "transport"],
)
def test_the_host_waits_once_for_four_steps(solve, shape, loops):
    found = [exponentials for lengths, exponentials in bursts(lowered("T4", solve, shape)) if lengths == [4]]
    assert len(found) == loops and all(found)


def test_a_step_of_the_simplex_holds_no_loop():
    """Even one of known length would end its CUDA graph."""
    program = lowered("T4", on_clouds(otx.transport, method=otx.Exact()), (1000, 2))
    assert ([], 0) in list(bursts(program))


def test_a_gpu_decomposes_by_the_iteration_that_the_cpu_tests():
    text = lowered("T4", lambda S: otx.gaussian.cost(S[0], S, S[1], 2 * S), (20, 20)).as_text()
    assert "gesvd_ffi" in text and "gesvdj" not in text


def test_blocks_are_large():
    cloud = otx.PointCloud(np.ones((30_000, 3), np.float32))
    with pretending("T4"):
        assert 2**24 < backend_of(cloud).workspace() <= 2**25


def on_both(solve, *arguments):
    with pretending("T4"):
        ours = jax.jit(solve)(*arguments)
    return ours, jax.jit(solve)(*arguments)


def test_bursts_keep_every_iterate():
    x, y = small_digits(7)[::60].reshape(2, 42, -1) / 255
    solve = otx.Sinkhorn(anderson=0)
    ours, plain = on_both(
        lambda x, y: otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.1, method=solve, history=True), x, y
    )
    assert ours.converged and ours.steps == plain.steps > 20
    np.testing.assert_allclose(ours.history, plain.history, rtol=0.01)


def test_distant_clusters_are_reheated_in_bursts_also_under_vmap():
    rng, groups = np.random.default_rng(0), np.arange(30) % 3
    x, y = np.float32(rng.random((2, 30, 2)) + 30 * rng.random((3, 2))[groups])
    a, b = np.float32(np.ones(30) / 30), np.float32([1 + tilt * (groups - 1) for tilt in (0.01, 0, 0.1)]) / 30

    def value(x, b):
        solution = otx.sinkhorn(otx.PointCloud(x, y), a, b, epsilon=0.5)
        return solution.value, solution

    with pretending("T4"):
        gradients, solutions = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (None, 0)))(x, b)
    assert solutions.converged.all()
    for k in range(3):
        exact = entropic.solve(cdist(x, y, "sqeuclidean"), a, b[k], 0.5)
        assert solutions.value[k] == pytest.approx(exact.value, rel=1e-2)
        assert_close(gradients[k], 2 * (exact.P.sum(1)[:, None] * x - exact.P @ y), 0.05)


def test_grids_give_the_same_answers():
    images = np.pad(small_digits(28)[[1000, 1501, 4000]], ((0, 0), (3, 3), (3, 3)))
    images /= images.sum((1, 2), keepdims=True)
    grid = otx.Grid((34, 34))

    def solve(images):
        return otx.sinkhorn(grid, *images[:2], epsilon=2e-4), otx.barycenter(grid, images, epsilon=2e-4)

    (pair, centre), (plain_pair, plain_centre) = on_both(solve, images)
    assert pair.converged and centre.converged
    assert pair.value == pytest.approx(float(plain_pair.value), rel=1e-3)
    assert np.abs(centre.masses - plain_centre.masses).sum() < 1e-2


@pytest.mark.parametrize("depth", [1, 16, 40])
def test_elimination_solves_andersons_system(depth, rng):
    rows = rng.normal(size=(depth, 100)) * np.logspace(0, -6, depth)[:, None]
    system, b = (x.astype(np.float32) for x in (rows @ rows.T, rows @ rng.normal(size=100)))
    with pretending("T4"):
        found, indefinite = (jax.jit(anderson._solve)(sign * system, b) for sign in (1, -1))
    assert_close(found @ rows, np.linalg.solve(system.astype(float), b) @ rows, 1e-4)
    assert np.isnan(indefinite).all()


def test_nearly_equal_measures_on_the_line_get_the_cpus_answer(rng):
    x = np.log1p(small_digits(28)[::12].sum((1, 2)))
    y = x + np.float32(1e-3 * rng.normal(size=len(x)))
    ours, plain = on_both(lambda x, y: otx.transport_1d(x, y, rho=1.0), x, y)
    assert ours.converged and ours.value == pytest.approx(float(plain.value), rel=1e-3)


def test_targets_are_fitted_side_by_side_in_chunks(monkeypatch, capsys):
    digits = np.float32(small_digits(7)[::500])
    atoms, targets, probe = digits[:3], digits[3:], np.random.default_rng(0).normal(size=(7, 3))
    targets[2, 0, 0] = np.nan
    monkeypatch.setattr(coordinates, "CHUNK_NUMBERS", 5 * atoms.size)

    def loss(targets):
        options = {"epsilon": 0.05, "entropy": 1e-3, "method": otx.IBP(), "progress": True}
        fit = otx.barycentric_coordinates(otx.Grid((7, 7)), atoms, targets, **options)
        return (fit.weights * probe).sum(), fit

    with mock.patch.object(coordinates, "map_chunks", wraps=batching.map_chunks) as chunks:
        (gradient, fit), (plain_gradient, plain) = on_both(jax.grad(loss, has_aux=True), targets)
    assert [call.args[2] for call in chunks.call_args_list] == [4]
    good = np.arange(7) != 2
    assert (fit.converged == good).all() and np.abs(fit.weights - plain.weights)[good].max() < 2e-3
    assert_close(gradient[good], plain_gradient[good], 0.02)
    jax.effects_barrier()
    assert capsys.readouterr().err.count("7/7") >= 2


def test_a_packed_loop_keeps_every_bit(dtype):
    odd = np.array([np.nan, -0.0, np.inf, np.finfo(dtype).max], dtype)
    state = {
        "count": np.int32(2**31 - 9),
        "odd": list(odd),
        "flag": np.True_,
        "half": np.float32(-0.1),
        "v": odd,
    }

    def body(state):
        return state | {"count": state["count"] + 1, "flag": ~state["flag"]}

    end = jax.jit(lambda state: packed_while(lambda s: s["count"] < 2**31 - 5, body, state, 3))(state)
    for found, expected in zip(
        *map(jax.tree.leaves, (end, state | {"count": np.int32(2**31 - 3)})), strict=True
    ):
        assert found.dtype == expected.dtype and np.asarray(found).tobytes() == expected.tobytes()
