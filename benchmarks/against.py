"""Run times of the working tree beside those of earlier commits, on the other benchmarks' problems.

Each version runs in a process of its own. They take turns, and the least of each one's times counts.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import clouds, header, row, squared_distances

import ot_jax as otx

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "examples"))


def on_clouds(data, share, solver, n=2048, **options):
    x, y = clouds(data, n)
    epsilon = float(share * squared_distances(x[:2048], y[:2048]).mean())
    backend = options.pop("backend", "auto")
    return lambda x, y: solver(otx.PointCloud(x, y, backend=backend), epsilon=epsilon, **options), x, y


def ellipses(side):
    from shapes import nested_ellipses

    return np.float32(nested_ellipses(10, side))


def barycenter(method, side=64, epsilon=2e-3):
    grid = otx.Grid((side, side))
    return lambda images: otx.barycenter(grid, images, epsilon=epsilon, method=method), ellipses(side)


def photographs(p, tol, **options):
    from skimage import data

    a, b = (np.float32(x.reshape(64, 8, 64, 8).sum((1, 3)) / x.sum()) for x in (data.camera(), data.moon()))
    return lambda a, b: otx.transport(otx.Grid((64, 64), p=p), a, b, tol=tol, **options), a, b


def gromov():
    x, y = (z / np.sqrt(2 * z.var(0).sum()) for z in clouds("colours", 2000))
    return lambda x, y: otx.gromov_wasserstein(otx.PointCloud(x), otx.PointCloud(y), epsilon=0.05), x, y


def line():
    x, y = np.float32(np.random.default_rng(0).normal([[0], [1]], [[1], [0.5]], (2, 100_000)))
    return lambda x, y: otx.transport_1d(x, y, rho=1.0), x, y


def free(solver, **options):
    points = np.float32(np.random.default_rng(0).normal(size=(3, 300, 8)) + np.arange(3)[:, None, None])
    return lambda points: solver(list(points), epsilon=0.5, **options), points


def coordinates():
    digits = clouds("MNIST", 11)[0].reshape(-1, 28, 28)
    grid = otx.Grid((28, 28))
    return lambda x: otx.barycentric_coordinates(grid, x[1:], x[:1], epsilon=0.02), digits


READ = "masses", "value", "weights", "points"  # the first of these that a solution has
CASES = {
    "sinkhorn, colours, 0.05": lambda: on_clouds("colours", 0.05, otx.sinkhorn),
    "sinkhorn, colours, 0.002": lambda: on_clouds("colours", 0.002, otx.sinkhorn),
    "sinkhorn, MNIST, 0.01": lambda: on_clouds("MNIST", 0.01, otx.sinkhorn),
    "sinkhorn, streamed": lambda: on_clouds("colours", 0.01, otx.sinkhorn, backend="stream"),
    "with rho": lambda: on_clouds("colours", 0.01, otx.sinkhorn, rho=0.03),
    "with Berg's penalty": lambda: on_clouds("colours", 0.01, otx.sinkhorn, rho=0.03, penalty="berg"),
    "with mass": lambda: on_clouds("colours", 0.01, otx.sinkhorn, mass=0.7),
    "multiscale": lambda: on_clouds("colours", 0.01, otx.sinkhorn, 2**14, backend="multiscale"),
    "Gromov-Wasserstein": gromov,
    "divergence and gradient": lambda: on_clouds("colours", 0.01, otx.sinkhorn_divergence),
    "IBP": lambda: barycenter(otx.IBP()),
    "debiased": lambda: barycenter(otx.Debiased()),
    "debiased, 256 x 256": lambda: barycenter(otx.Debiased(), 256),
    "debiased, 2e-4": lambda: barycenter(otx.Debiased(), epsilon=2e-4),
    "debiased and gradient": lambda: barycenter(otx.Debiased()),
    "IBP and gradient": lambda: barycenter(otx.IBP()),
    "transport, colours": lambda: on_clouds("colours", 0, otx.transport, tol=1e-2),
    "transport, l1 grid": lambda: photographs(1, 1e-3),
    "transport, squared grid": lambda: photographs(2, 1e-2),
    "extragradient, l1 grid": lambda: photographs(1, 1e-2, method=otx.Extragradient()),
    "extragradient, colours": lambda: on_clouds("colours", 0, otx.transport, method=otx.Extragradient()),
    "transport_1d with rho": line,
    "free_barycenter": lambda: free(otx.free_barycenter, key=jax.random.key(0), samples=500),
    "particle_barycenter": lambda: free(otx.particle_barycenter, size=100, max_steps=100),
    "coordinates": coordinates,
}


def serve():
    """Answer each case's name with the seconds and steps of one run."""
    ready = {}
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            solve, *arguments = CASES[name]()

            def result(*arguments, solve=solve):
                solution = solve(*arguments)
                found = next(getattr(solution, x) for x in READ if hasattr(solution, x))
                return (found**2).sum(), solution.steps.max()

            program = jax.value_and_grad(result, has_aux=True) if name.endswith("gradient") else result
            ready = {name: (jax.jit(program), jax.device_put(arguments))}
        program, arguments = ready[name]
        start = time.perf_counter()
        leaves = jax.tree.leaves(jax.block_until_ready(program(*arguments)))
        print(json.dumps([time.perf_counter() - start, int(leaves[1])]), flush=True)


def worker(source):
    command, environment = [sys.executable, __file__, "--serve"], os.environ | {"PYTHONPATH": str(source)}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    )


def checkout(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "ot_jax"], cwd=ROOT)
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="*", default=["HEAD"])
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    with tempfile.TemporaryDirectory() as folder:
        for commit in options.commits:
            checkout(commit, Path(folder, commit))
        workers = [worker(source) for source in (ROOT, *(Path(folder, x) for x in options.commits))]
        header("Seconds (steps)", "", "now", *(cell for x in options.commits for cell in (x, "now / then")))
        try:
            for name in (name for name in CASES if re.search(options.only, name)):
                runs = [[ask(process, name) for process in workers] for _ in range(12)]
                (now, steps), *others = (min(each) for each in zip(*runs[1:], strict=True))
                row(
                    name, f"{now:.3g} ({steps})", *(x for t, k in others for x in (f"{t:.3g} ({k})", now / t))
                )
        finally:
            for process in workers:
                process.terminate()


if __name__ == "__main__":
    main()
