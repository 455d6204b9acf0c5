"""Four CPU devices, and two processes on loopback, against one device."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import assert_close
from jax.sharding import Mesh

import ot_jax as otx

pytestmark = pytest.mark.usefixtures("cpu")

X, Y = (np.float32(np.random.default_rng(n).normal(size=(n, 2))) for n in (37, 22))
MEASURES = np.float32(np.random.default_rng(0).uniform(size=(3, 22)))


def divergence(mesh, x, backend="auto"):
    return otx.sinkhorn_divergence(
        otx.PointCloud(x, Y, backend=backend, mesh=mesh), epsilon=0.3, tol=1e-5
    ).value


def sinkhorn(mesh, x):
    return otx.sinkhorn(otx.PointCloud(x, Y, mesh=mesh), epsilon=0.3, tol=1e-5).value


def transport_cost(mesh, x):
    return otx.sinkhorn(otx.PointCloud(x, Y, mesh=mesh), epsilon=0.3, tol=1e-5).transport_cost


def plan(mesh, x):
    return (
        otx.sinkhorn(otx.PointCloud(x, Y, mesh=mesh), epsilon=0.3, rho=2.0, tol=1e-5).plan.apply(Y) ** 2
    ).sum()


def kernels(mesh, x):
    return divergence(mesh, x, "pallas_interpret" if mesh else "auto")


def transport(mesh, x):
    return otx.transport(otx.PointCloud(x, Y, mesh=mesh), epsilon=0.02, tol=3e-5).value


def barycenter(mesh, x):
    return (
        otx.barycenter(
            otx.PointCloud(x, Y), MEASURES, epsilon=0.3, method=otx.IBP(), tol=1e-5, mesh=mesh
        ).masses
        ** 2
    ).sum()


def assert_same(fn, mesh, x=X):
    many, one = (jax.jit(jax.value_and_grad(lambda x, mesh=mesh: fn(mesh, x)))(x) for mesh in (mesh, None))
    jax.tree.map(lambda u, v: assert_close(u, v, 1e-3), many, one)


@pytest.mark.parametrize("fn", [sinkhorn, transport_cost, divergence, plan, kernels, transport, barycenter])
def test_four_devices_give_one_devices_values_and_gradients(fn):
    x = np.float32(np.random.default_rng(0).normal(size=(149, 2)))  # more than one block on each device
    assert_same(fn, Mesh(np.reshape(jax.devices("cpu"), (2, 2)), ("hosts", "chips")), x)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_points_that_arrive_sharded(kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    x = jax.device_put(X[:36], jax.NamedSharding(mesh, jax.P("rows")))
    assert_close(sinkhorn(mesh, x), sinkhorn(None, X[:36]), 1e-5)
    gradient = jax.jit(jax.grad(lambda x: sinkhorn(mesh, x)))
    with jax.set_mesh(mesh):
        if mesh.explicit_axes:
            with pytest.raises(ValueError, match="automatic axes"):
                gradient(x)
            return
        found = gradient(x)
    assert_close(found, jax.grad(lambda x: sinkhorn(None, x))(X[:36]), 1e-3)


def test_barycenters_on_a_grid_and_on_supports_of_their_own():
    clouds = [otx.PointCloud(X, Y[k:]) for k in range(3)]
    for problem in ((otx.Grid((11, 2)), MEASURES), (clouds, [w[k:] for k, w in enumerate(MEASURES)])):
        many, one = (
            otx.barycenter(*problem, epsilon=0.3, tol=1e-3, mesh=mesh).masses
            for mesh in (Mesh(jax.devices("cpu"), "k"), None)
        )
        assert np.abs(many - one).sum() < 1e-2


def test_communication_is_linear():
    n, mesh = 4001, Mesh(jax.devices("cpu"), "rows")
    solve = jax.jit(lambda x, y: otx.sinkhorn(otx.PointCloud(x, y, mesh=mesh), epsilon=1.0).value)
    program = solve.lower(*[jax.ShapeDtypeStruct((n, 2), np.float32)] * 2).compile().as_text()
    results = re.findall(
        r" = (.*?) (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)[-a-z]*\(", program
    )
    sizes = [
        np.prod(np.fromstring(shape, int, sep=","))
        for result in results
        for shape in re.findall(r"\[([\d,]+)\]", result)
    ]
    assert sizes and max(sizes) <= 2 * (n + 3)


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match="`mesh`"):
        otx.PointCloud(X, mesh=jax.devices())


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen([sys.executable, __file__, address, str(k), tmp_path / f"{k}.npy"], env=environment)
        for k in range(2)
    ]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    expected = results(None)
    for k in range(2):
        assert_close(np.load(tmp_path / f"{k}.npy"), expected, 1e-4)


def results(mesh):
    found = (jax.jit(jax.value_and_grad(lambda x, fn=fn: fn(mesh, x)))(X) for fn in (sinkhorn, transport))
    return np.array([np.append(gradient, value) for value, gradient in found])


if __name__ == "__main__":
    _, address, process, path = sys.argv
    jax.distributed.initialize(
        address, 2, int(process), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert jax.process_count() == 2
    np.save(path, results(Mesh(jax.devices(), "rows")))
