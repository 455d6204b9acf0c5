"""Sinkhorn beside OTT-JAX, POT and GeomLoss, to an L1 marginal error of 1e-3 recomputed in float64.

Times run from the points to the potentials, without compilation. A peer gets as many steps as fit in
the time limit. One that ends above the tolerance is shown with its error, and is left out of the ratio.
"""

import argparse
import functools
import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import ot
import torch
from common import clouds, compiled, header, row, squared_distances, timed
from geomloss import SamplesLoss
from ott_settings import OTT, TOL, ott, ott_divergence

import ot_jax as otx

SCALES = (0.05, 0.01, 0.002)


def marginal_error(C, f, g, epsilon):
    """For potentials with P = exp((f + g - C) / epsilon) / n^2."""
    n = len(C)
    P = np.exp((np.asarray(f, float)[:, None] + np.asarray(g, float) - C) / epsilon) / n**2
    return np.abs(P.sum(0) - 1 / n).sum() + np.abs(P.sum(1) - 1 / n).sum()


def ours(x, y, epsilon):
    solution = otx.sinkhorn(otx.PointCloud(x, y), epsilon=epsilon, tol=TOL)
    return solution.f, solution.g, solution.value, solution.converged


def pot(dtype, steps, x, y, epsilon):
    n = len(x)
    a, C = np.full(n, 1 / n, dtype), ot.dist(x.astype(dtype), y.astype(dtype))
    # POT stops on the L2 norm, and this threshold implies ours.
    _, log = ot.sinkhorn(a, a, C, epsilon, stopThr=TOL / n**0.5, numItermax=steps, log=True)
    return [epsilon * np.log(n * np.float64(log[name])) for name in "uv"]


def pot_scaling(steps, x, y, epsilon):
    """Three levels in float64, each from the last. POT's own schedule builds at least 35 kernels."""
    n = len(x)
    a, C, logs = np.full(n, 1 / n), ot.dist(np.float64(x), np.float64(y)), np.zeros((2, n))
    for factor in (16, 4, 1):
        options = {"stopThr": TOL * factor / n**0.5, "numItermax": steps, "warmstart": 4 * logs, "log": True}
        log = ot.sinkhorn(a, a, C, factor * epsilon, **options)[1]
        logs = np.log(n * np.stack([log["u"], log["v"]]))
        logs += np.array([[-1], [1]]) * (logs[0].mean() - logs[1].mean()) / 2
    return epsilon * logs


def geomloss(scaling, x, y, epsilon):
    loss = SamplesLoss(
        blur=(epsilon / 2) ** 0.5, scaling=scaling, debias=False, potentials=True, backend="tensorized"
    )
    return [2 * potential.numpy().ravel() for potential in loss(torch.from_numpy(x), torch.from_numpy(y))]


def steps_within(limit, runner):
    """How many steps fit in the time limit, from the runs that `runner(steps)` returns."""
    short, long = (min(timed(run, budget=0.1).seconds for run in [runner(steps)] * 2) for steps in (10, 30))
    return 10 * int(np.clip(2 * limit / max(long - short, long / 10), 1, 500))


def best_geomloss(error, limit, *problem):
    """GeomLoss has no stopping test, so slow its annealing until it is accurate or out of time."""
    for scaling in (0.5, 0.9, 0.97, 0.99, 0.997):
        timing = timed(geomloss, scaling, *problem, budget=0.3)
        if error(timing) <= TOL or 4 * timing.seconds > limit:
            break
    return timing


def solves(name, n, limit):
    x, y = clouds(name, n)
    C = squared_distances(x, y)
    on_device = jnp.asarray(x), jnp.asarray(y)
    easy = float(0.05 * C.mean())
    compiling, run = compiled(ours, *on_device, easy)
    steps = steps_within(
        limit,
        lambda k: functools.partial(jax.jit(functools.partial(ott, {"threshold": 0}, k)), *on_device, easy),
    )
    peers = {
        label: compiled(functools.partial(ott, options, steps), *on_device, easy)
        for label, options in OTT.items()
    }
    row(name, n, "compile", compiling, *(peer.seconds for peer in peers.values()), *[""] * 5)
    for scale in SCALES:
        epsilon = float(scale * C.mean())

        def error(timing, epsilon=epsilon):
            return marginal_error(C, *timing.result[:2], epsilon)

        timings = [timed(fn, *on_device, epsilon) for fn in (run, *(peer.result for peer in peers.values()))]
        for dtype in (np.float32, np.float64):
            allowed = steps_within(limit, lambda k, t=dtype, e=epsilon: functools.partial(pot, t, k, x, y, e))
            timings.append(timed(pot, dtype, allowed, x, y, epsilon))
        timings.append(timed(pot_scaling, allowed, x, y, epsilon))
        timings.append(best_geomloss(error, limit, x, y, epsilon))
        errors = [error(timing) for timing in timings]
        valid = [t.seconds for t, e in zip(timings[1:], errors[1:], strict=True) if e <= TOL]
        cells = [t.seconds if e <= TOL else f"({e:.1g})" for t, e in zip(timings, errors, strict=True)]
        ratio = min(valid) / timings[0].seconds if valid and errors[0] <= TOL else None
        row(name, n, scale, *cells, ratio or "no peer")
        yield ratio


def divergences(name, n, limit):
    x, y = map(jnp.asarray, clouds(name, n))
    mean = float(squared_distances(x, y).mean())

    def our_loss(x, y, epsilon):
        solution = otx.sinkhorn_divergence(otx.PointCloud(x, y), epsilon=epsilon, tol=TOL)
        return solution.value, solution.converged

    plain = functools.partial(ott, {"threshold": 0})
    steps = steps_within(limit, lambda k: functools.partial(jax.jit(functools.partial(plain, k)), x, y, mean))
    losses = [our_loss, *(functools.partial(ott_divergence, options, steps) for options in OTT.values())]
    programs = [compiled(jax.value_and_grad(loss, has_aux=True), x, y, mean) for loss in losses]
    row(name, "compile", *(program.seconds for program in programs), "", "")
    for scale in SCALES:
        timings = [timed(program.result, x, y, scale * mean) for program in programs]
        valid = [timing for timing in timings[1:] if timing.result[0][1]]
        cells = [timing.seconds if timing.result[0][1] else "not converged" for timing in timings]
        if not valid:
            row(name, scale, *cells, "no peer", "")
            continue
        best, gradient = min(valid, key=lambda timing: timing.seconds), timings[0].result[1]
        gap = float(jnp.linalg.norm(best.result[1] - gradient) / jnp.linalg.norm(gradient))
        row(name, scale, *cells, best.seconds / timings[0].seconds, gap)
        yield best.seconds / timings[0].seconds


def streamed_step(name, n):
    x, y = map(jnp.asarray, clouds(name, n))
    epsilon = float(0.05 * squared_distances(x, y).mean())

    def stream(steps, x, y):
        cloud = otx.PointCloud(x, y, backend="stream")
        return otx.sinkhorn(
            cloud, epsilon=epsilon, tol=0, max_steps=steps, method=otx.Sinkhorn(anneal=False)
        ).g

    def two_passes(height, steps, x, y):
        def softmin(x, y, g):
            def block(x):
                C = (x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T
                return -epsilon * (jax.nn.logsumexp((g - C) / epsilon, axis=1) - np.log(n))

            return jax.lax.map(block, x.reshape(-1, height, x.shape[1])).ravel()

        return jax.lax.fori_loop(0, steps, lambda _, g: softmin(y, x, softmin(x, y, g)), jnp.zeros(n))

    def per_step(fn):
        short, long = (
            timed(jax.jit(functools.partial(fn, steps)), x, y, budget=6).seconds for steps in (2, 14)
        )
        return (long - short) / 12

    step, plain = (
        per_step(stream),
        min(per_step(functools.partial(two_passes, height)) for height in (64, 256)),
    )
    row(name, step, plain, plain / step)


def memory():
    def divergence(x, y):
        return otx.sinkhorn_divergence(otx.PointCloud(x, y), epsilon=0.1).value

    def through_plan(x, y):
        return (otx.sinkhorn(otx.PointCloud(x, y), epsilon=0.1).plan.apply(y) ** 2).sum()

    points = jax.ShapeDtypeStruct((100_000, 8), jnp.float32)
    for loss in (divergence, through_plan):
        row(
            loss.__name__,
            compiled(jax.grad(loss), points, points).result.memory_analysis().temp_size_in_bytes / 1e6,
        )


def main():
    parts = ["solve", "divergence", "stream", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 2048, 8192])
    parser.add_argument(
        "--limit", type=float, default=20, help="about the most seconds that one solve may take"
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    data = ("colours", "MNIST")
    if "solve" in options.parts:
        header(
            "Solve (s)",
            "data",
            "n",
            "epsilon",
            "ours",
            *OTT,
            "POT 32",
            "POT 64",
            "POT scaling",
            "GeomLoss",
            "best peer / ours",
        )
        ratios = {n: [r for name in data for r in solves(name, n, options.limit) if r] for n in options.sizes}
        for n, values in ratios.items():
            print(f"n = {n}: geometric mean {statistics.geometric_mean(values):.1f}, least {min(values):.1f}")
    if "divergence" in options.parts:
        header(
            "Divergence and gradient, n = 2048 (s)",
            "data",
            "epsilon",
            "ours",
            *OTT,
            "best / ours",
            "gradient gap",
        )
        speedups = [r for name in data for r in divergences(name, 2048, options.limit)]
        print(f"geometric mean {statistics.geometric_mean(speedups):.1f}")
    if "stream" in options.parts:
        header("Streamed step, n = 2048 (s)", "data", "ours", "two logsumexp passes", "ratio")
        for name in data:
            streamed_step(name, 2048)
    if "memory" in options.parts:
        header("Temporaries of a gradient, 100,000 points a side, 8 dimensions", "loss", "MB")
        memory()


if __name__ == "__main__":
    main()
