"""Free-support barycenters of samples of three Gaussians, beside POT's and OTT-JAX's.

The error is the Bures-Wasserstein distance from a result's mean and covariance to the true barycenter,
over that barycenter's standard deviation. So it includes the sampling error of the inputs. Each method runs
to its own stopping test, for two sizes of output. Times leave out compilation.
"""

import argparse
import functools
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import ot
from common import compiled, header, row, timed
from ott.problems.linear.barycenter_problem import FreeBarycenterProblem
from ott.solvers.linear.continuous_barycenter import FreeWassersteinBarycenter
from ott.solvers.linear.sinkhorn import Sinkhorn

import ot_jax as otx

COUNT, EPSILON = 300, 0.5


def sampled(size, points):
    solution = otx.free_barycenter(
        points, epsilon=EPSILON, key=jax.random.key(0), samples=size, max_steps=400
    )
    return solution.points, None, solution.converged


def particles(size, points):
    solution = otx.particle_barycenter(points, epsilon=EPSILON, size=size, max_steps=100)
    return solution.points, solution.masses, solution.converged


def ott(size, points):
    out = FreeWassersteinBarycenter(Sinkhorn())(
        FreeBarycenterProblem(points, jax.numpy.full((3, COUNT), 1 / COUNT), epsilon=EPSILON), size
    )
    return out.x, out.a, True


def pot(solve, size, points):
    start = np.random.default_rng(0).normal(size=(size, points.shape[2])) + points.mean((0, 1))
    return (
        solve(list(np.float64(points)), [np.full(COUNT, 1 / COUNT)] * 3, start, numItermax=30, stopThr=1e-3),
        None,
        True,
    )


COMPILED = {"free_barycenter": sampled, "particle_barycenter": particles, "OTT": ott}
EAGER = {
    "POT exact": functools.partial(pot, ot.lp.free_support_barycenter),
    "POT Sinkhorn": functools.partial(
        pot, functools.partial(ot.bregman.free_support_sinkhorn_barycenter, reg=EPSILON)
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 500])
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header(
        "Error in seconds. A star marks a run of ours that ran out of steps.", "d", "size", *COMPILED, *EAGER
    )
    figure, axes = plt.subplots(
        1, len(options.dimensions), figsize=(10, 3.3), squeeze=False, layout="constrained"
    )
    for d, axis in zip(options.dimensions, axes[0], strict=True):
        rng = np.random.default_rng(d)
        factors, means = rng.normal(size=(3, d, 2 * d)) / (2 * d) ** 0.5, rng.normal(size=(3, d))
        truth = otx.gaussian.barycenter(means, factors @ factors.mT)
        points, curves = np.float32(means[:, None] + rng.normal(size=(3, COUNT, 2 * d)) @ factors.mT), {}
        for size in options.sizes:
            runs = {
                name: compiled(functools.partial(fn, size), points).result for name, fn in COMPILED.items()
            }
            cells = []
            for name, run in (
                runs | {name: functools.partial(fn, size) for name, fn in EAGER.items()}
            ).items():
                seconds, (x, w, converged) = timed(run, points, budget=0.3)
                moments = np.average(x, 0, w), np.nan_to_num(np.cov(x.T, aweights=w, ddof=0))
                error = (
                    float(
                        otx.gaussian.cost(*moments, truth.mean, truth.covariance) / truth.covariance.trace()
                    )
                    ** 0.5
                )
                curves.setdefault(name, []).append((seconds, error))
                cells.append(f"{error:.3f} in {seconds:.2g}{'' if converged else '*'}")
            row(d, size, *cells)
        for name, curve in curves.items():
            axis.loglog(*zip(*curve, strict=True), "o-", label=name)
        axis.set(title=f"d = {d}", xlabel="seconds", ylabel="error")
    axes[0, 0].legend(fontsize=8)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "free.png", dpi=80)


if __name__ == "__main__":
    main()
