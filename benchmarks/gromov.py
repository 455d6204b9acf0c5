"""Gromov-Wasserstein beside POT and OTT-JAX. Every objective is recomputed in float64, from the plan.

python benchmarks/gromov.py --parts clouds large
python benchmarks/gromov.py --parts snare paste --data folder   # with scot.npz and paste.npz
"""

import argparse
import resource
import warnings
from pathlib import Path

import jax
import numpy as np
from common import clouds, compiled, header, row, squared_distances, timed
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import ot_jax as otx


def objective(A, B, P, epsilon, M=0.0, alpha=1.0):
    """That of the nearest plan with uniform marginals, which no solver can lower by missing them."""
    P = np.asarray(P, float)
    n, m = P.shape
    missed = abs(P.sum(1) - 1 / n).sum() + abs(P.sum(0) - 1 / m).sum()
    if not missed < 0.1:
        return np.nan, missed
    for _ in range(200 if epsilon else 0):
        P /= n * P.sum(1, keepdims=True)
        P /= m * P.sum(0)
    distortion = P.sum(1) @ A**2 @ P.sum(1) + P.sum(0) @ B**2 @ P.sum(0) - 2 * (A @ P @ B * P).sum()
    return alpha * distortion + (1 - alpha) * (M * P).sum() + epsilon * xlogy(P, n * m * P).sum(), missed


def ours(solve, *arguments):
    """The seconds to compile and to run, the solution, and its plan."""
    build = compiled(solve, *arguments)
    run = timed(build.result, *arguments)
    assert run.result.converged
    return build.seconds, run.seconds, run.result, run.result.plan.dense()


def ott_settings(geometries, epsilon, settings):
    """OTT-JAX's plans, with its epsilon at half of ours. Its kernel mode underflows, and is left out."""
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear import acceleration, sinkhorn
    from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein

    for name in settings:
        momentum = acceleration.Momentum(value=1.5) if "momentum" in name else None
        inner = sinkhorn.Sinkhorn(momentum=momentum)
        solver = GromovWasserstein(inner, epsilon=epsilon / 2, warm_start=True, max_iterations=100)
        build = compiled(lambda *both, solver=solver: solver(QuadraticProblem(*both)).matrix, *geometries)
        yield f"OTT, {name}", build.seconds, *timed(build.result, *geometries)


def pot_settings(A, B, epsilon, settings):
    import ot

    for name in settings:
        options = (
            {"warmstart": True, "tol": 1e-3 / len(A), "stopThr": 1e-3 / len(A) ** 0.5}
            if "warm" in name
            else {}
        )

        def solve(options=options):
            return ot.gromov.entropic_gromov_wasserstein(A, B, epsilon=epsilon, **options)

        yield f"POT, {name}", "", *timed(solve)


def hops(features, neighbours):
    """SCOT's costs: hop counts in the graph of nearest neighbours by correlation, over their maximum."""
    nearest = np.argsort(cdist(features, features, "correlation"), 1)[:, :neighbours]
    links = np.zeros((len(features),) * 2)
    np.put_along_axis(links, nearest, 1, 1)
    counts = sparse.csgraph.shortest_path(sparse.csr_array(links), directed=False)
    counts[np.isinf(counts)] = counts[np.isfinite(counts)].max()
    return counts / counts.max()


def foscttm(P, y):
    """The share of cells that lie nearer than the true match, after the barycentric map."""
    P = np.asarray(P, float)
    D = cdist(P @ y / P.sum(1, keepdims=True), y)
    return ((D.diagonal()[:, None] > D).sum() + (D.diagonal() > D).sum()) / (2 * len(y) * (len(y) - 1))


def snare(folder, peers):
    data, epsilon = np.load(folder / "scot.npz"), 1e-3
    x, y = (
        data[name] / np.linalg.norm(data[name], axis=1, keepdims=True) for name in ("snare_atac", "snare_rna")
    )
    A, B = hops(x, 110), hops(y, 110)
    header("SNARE-seq", "solver", "seconds", "over ours", "score", "objective", "marginal error", "compile")
    build, seconds, solution, P = ours(
        lambda A, B: otx.gromov_wasserstein(otx.CostMatrix(A), otx.CostMatrix(B), epsilon=epsilon),
        *map(np.float32, (A, B)),
    )
    runs = [[(f"ours, {solution.steps} steps", build, seconds, P)]]
    if peers:
        from ott.geometry.geometry import Geometry

        geometries = [Geometry(np.float32(C)) for C in (A, B)]
        runs.append(pot_settings(A, B, epsilon, ["default", "warm"]))
        runs.append(ott_settings(geometries, epsilon, ["plain", "momentum"]))
    for name, build, time, P in (run for each in runs for run in each):
        value, missed = objective(A, B, P, epsilon)
        row(name, time, time / seconds, f"{foscttm(P, y):.4f}", f"{value:.6f}", missed, build)


def slices(folder):
    """PASTE's pairs: distances between spots, and the KL divergence between their normalised counts."""
    data = np.load(folder / "paste.npz")
    for k in (1, 2, 3):
        p, q = (data[f"counts{i}"] + 0.01 for i in (k, k + 1))
        p, q = (w / w.sum(1, keepdims=True) for w in (p, q))
        A, B = (cdist(data[f"spots{i}"], data[f"spots{i}"]) for i in (k, k + 1))
        yield f"{k} and {k + 1}", A, B, xlogy(p, p).sum(1)[:, None] - p @ np.log(q).T


def paste(folder, peers):
    import ot

    def solve(A, B, M):
        return otx.gromov_wasserstein(
            *map(otx.CostMatrix, (A, B)), cross=otx.CostMatrix(M), alpha=0.1, epsilon=0
        )

    header(
        "PASTE", "slices", "ours", "steps", "our objective", "POT", "its objective", "ours / POT", "compile"
    )
    for name, A, B, M in slices(folder):
        build, seconds, solution, P = ours(solve, *map(np.float32, (A, B, M)))
        theirs = timed(lambda A=A, B=B, M=M: ot.gromov.fused_gromov_wasserstein(M, A, B, alpha=0.1))
        values = [f"{objective(A, B, plan, 0, M, 0.1)[0]:.6f}" for plan in (P, theirs.result)]
        row(
            name,
            seconds,
            int(solution.steps),
            values[0],
            theirs.seconds,
            values[1],
            seconds / theirs.seconds,
            build,
        )


def shapes(name, n):
    """Photo colours, or a spiral in the plane against a Swiss roll in space. Each has a mean cost of 1."""
    if name == "colours":
        pair = clouds("colours", n)
    else:
        rng = np.random.default_rng(0)
        turn, (s, t) = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.pi * (1.5 + 3 * rng.random((2, n)))
        roll = np.c_[t * np.cos(t), t * np.sin(t), rng.uniform(0, 8, n)] @ turn
        pair = np.c_[s * np.cos(s), s * np.sin(s)] + rng.normal(0, 0.3, (n, 2)), roll
    return [np.float32(x / np.sqrt(2 * x.var(0).sum())) for x in pair]


def between(x, y, epsilon):
    return otx.gromov_wasserstein(otx.PointCloud(x), otx.PointCloud(y), epsilon=epsilon)


def point_clouds(folder, peers):
    header(
        "2,000 points a side",
        "data",
        "epsilon",
        "solver",
        "seconds",
        "over ours",
        "objective",
        "marginal error",
        "compile",
    )
    for data, epsilon in (("colours", 0.05), ("spiral", 0.05)):
        x, y = shapes(data, 2000)
        A, B = squared_distances(x, x), squared_distances(y, y)
        build, seconds, solution, P = ours(between, x, y, np.float32(epsilon))
        runs = [[(f"ours, {solution.steps} steps", build, seconds, P)]]
        if peers:
            from ott.geometry.pointcloud import PointCloud

            runs.append(pot_settings(A, B, epsilon, ["warm"]))
            runs.append(ott_settings([PointCloud(x), PointCloud(y)], epsilon, ["plain", "momentum"]))
        for name, build, time, P in (run for each in runs for run in each):
            value, missed = objective(A, B, P, epsilon)
            row(data, epsilon, name, time, time / seconds, f"{value:.5f}", missed, build)


def large(folder, peers):
    def loss(x, y):
        solution = between(x, y, 0.05)
        return solution.value, (solution.converged, solution.steps)

    header(
        "The value and its gradient",
        "points a side",
        "seconds",
        "steps",
        "temporaries, MB",
        "process, MB",
        "compile",
    )
    x, y = shapes("spiral", 50_000)
    build = compiled(jax.value_and_grad(loss, has_aux=True), x, y)
    run = timed(build.result, x, y)
    (_, (converged, steps)), gradient = run.result
    assert converged and np.isfinite(gradient).all()
    temporaries, peak = (
        build.result.memory_analysis().temp_size_in_bytes,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    row(len(x), run.seconds, int(steps), round(temporaries / 1e6), round(peak / 1e3), build.seconds)


PARTS = {"large": large, "clouds": point_clouds, "snare": snare, "paste": paste}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["large", "clouds"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--alone", action="store_true", help="leave out the slow peers")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="ot")
    for part in arguments.parts:
        PARTS[part](arguments.data, not arguments.alone)
