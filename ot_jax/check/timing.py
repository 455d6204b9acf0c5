"""The same fixed work on each backend: its time, and whether the results agree at the sizes that matter."""

import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import ot_jax as otx
from ot_jax.check.accuracy import PASSED, Row, failure
from ot_jax.check.processes import Runner
from ot_jax.geometry.base import backend_of
from ot_jax.geometry.point_cloud import AUTO_DENSE_BYTES

STEPS = 20
AGREEMENT = 2e-3
TITLE = f"{STEPS} plain Sinkhorn steps and a gradient"
COLUMNS = ("points", "d", "backend", '"auto"', "compiling (s)", "running (ms)", "difference", "verdict")
AUTO = {"Stored": "dense", "Streamed": "stream", "Multiscale": "multiscale", "Device": "pallas"}
NO_MEMORY = "out of memory"


def times(
    run: Runner, backends: Sequence[str], cost: str, dimensions: Sequence[int], sizes: Sequence[int]
) -> Iterator[Row]:
    """A row for each dimension, size and backend. The difference is from the first backend's gradient."""
    for d in dimensions:
        for n in sizes:
            x, y = np.random.default_rng(0).normal(size=(2, n, d)).astype(np.float32)
            chosen, first = AUTO[type(backend_of(otx.PointCloud(x, y, cost=cost))).__name__], None
            for backend in backends:
                if backend == "dense" and n * n * x.dtype.itemsize > 4 * AUTO_DENSE_BYTES:
                    continue
                case = n, d, backend, "takes it" if backend == chosen else ""
                try:
                    gradient, compiling, running = run(_timed, backend, cost, x, y)
                except Exception as error:
                    yield (
                        *case,
                        "",
                        "",
                        "",
                        NO_MEMORY if "RESOURCE_EXHAUSTED" in str(error) else failure(error),
                    )
                    continue
                first = gradient if first is None else first
                difference = float(np.abs(gradient - first).max() / max(np.abs(first).max(), 1e-3 / n))
                verdict = PASSED if difference <= AGREEMENT else "FAILED"
                yield *case, f"{compiling:.1f}", f"{1e3 * running:.2f}", difference, verdict


def _timed(backend: str, cost: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The gradient, and the seconds to compile and to run."""

    def value(x: jax.Array, y: jax.Array) -> jax.Array:
        cloud, method = (
            otx.PointCloud(x, y, cost=cost, backend=backend),
            otx.Sinkhorn(anderson=0, anneal=False),
        )
        return otx.sinkhorn(cloud, epsilon=0.1 * x.shape[1], tol=0, max_steps=STEPS, method=method).value

    points, marks = jax.device_put((x, y)), [time.perf_counter()]
    program = jax.jit(jax.grad(value)).lower(*points).compile()
    marks.append(time.perf_counter())
    while len(marks) < 4 or (len(marks) < 12 and marks[-1] - marks[1] < 1):
        gradient = jax.block_until_ready(program(*points))
        marks.append(time.perf_counter())
    return np.asarray(gradient), marks[1] - marks[0], np.diff(marks[1:]).min()
