"""How the time of ten steps and XLA's temporary memory grow when a problem has ten times the points."""

import jax
import numpy as np
from common import compiled, header, row, timed

import ot_jax as otx

STEPS = {"tol": 0, "max_steps": 10}


def cloud(z):
    return otx.PointCloud(z[0], z[1], backend="stream")


def images(z):
    side = round(z.shape[1] ** 0.5)
    return otx.Grid((side, side)), z[:, : side**2, 0].reshape(-1, side, side)


# Each with its usual size, and the factor by which the algorithm's work grows.
SOLVERS = {
    "sinkhorn, streamed": (1000, 100, lambda z: otx.sinkhorn(cloud(z), epsilon=0.05, **STEPS).value),
    "sinkhorn with rho, streamed": (
        1000,
        100,
        lambda z: otx.sinkhorn(cloud(z), epsilon=0.05, rho=1, **STEPS).value,
    ),
    "transport, streamed": (1000, 100, lambda z: otx.transport(cloud(z), **STEPS).value),
    "barycenter, 2-D grid": (4096, 32, lambda z: otx.barycenter(*images(z), epsilon=0.02, **STEPS).masses),
    "transport_1d with rho": (10_000, 12, lambda z: otx.transport_1d(*z[:2, :, 0], rho=0.1, **STEPS).value),
    "barycenter_1d": (10_000, 12, lambda z: otx.barycenter_1d(z[..., 0]).value),
    "sliced_transport": (1000, 13, lambda z: otx.sliced_transport(*z[:2], key=jax.random.key(0)).value),
    "free_barycenter, 512 samples": (
        300,
        10,
        lambda z: otx.free_barycenter(z, epsilon=0.05, key=jax.random.key(0), samples=512, **STEPS).points,
    ),
}

if __name__ == "__main__":
    header(
        "From n to 10 n points", "solver", "n", "seconds", "time grows", "work grows", "MB", "memory grows"
    )
    for name, (n, needed, solve) in SOLVERS.items():
        figures = []
        for size in (n, 10 * n):
            z = np.random.default_rng(0).random((3, size, 3), np.float32)
            run = compiled(solve, z).result
            figures.append((timed(run, z).seconds, run.memory_analysis().temp_size_in_bytes / 1e6))
        (seconds, memory), (more_seconds, more_memory) = figures
        row(name, n, seconds, more_seconds / seconds, needed, memory, more_memory / memory)
