"""A Sinkhorn solve, and the divergence's gradient, between photographs."""

import dataclasses
import functools
import gc

import jax
import numpy as np
from common import sampled_error, squared_distances
from scipy.special import softmax

import ot_jax as otx
from device.job import (
    THRESHOLDS,
    Absent,
    Contender,
    Job,
    backend,
    batched,
    outcome,
    photographs,
    program,
)

TOL = 1e-3
STEPS = tuple(sorted({round(2 * 1.2**k) for k in range(36)}))
MOST_STEPS = 2000
TUNED = 32_768  # the most points on which FlashSinkhorn tries its block sizes, which takes hundreds of passes


@dataclasses.dataclass(frozen=True)
class Solve(Job):
    """From points to potentials. The error is that of both marginals in L1, at worst over a batch."""

    n: int
    d: int
    share: float  # epsilon, of the mean cost
    batch: int = 0
    pilot_size: int = 8192
    stored: int = 2**28  # the pairs up to which OTT-JAX keeps its matrix, and which it then takes at once
    goal = TOL

    @functools.cached_property
    def points(self):
        return photographs(self.n, self.d, self.batch)

    @functools.cached_property
    def epsilon(self):
        return float(self.share * squared_distances(*photographs(512, self.d)).mean())

    def pilot(self):
        return dataclasses.replace(self, n=min(self.n, self.pilot_size))

    @property
    def rows(self):
        """On which an error is measured."""
        return min(self.n, max(256, 2**23 // self.n))

    def problems(self, *arrays):
        return list(zip(*arrays, strict=True)) if self.batch else [arrays]

    def error(self, answer):
        problems = self.problems(*self.points, *answer)
        return np.max([sampled_error(*problem, self.epsilon, self.rows) for problem in problems])

    def ours(self, *settings):
        chosen = backend(settings)

        def solve(x, y, tol):
            return self.solved(
                x, lambda x: otx.PointCloud(x, y, backend=chosen), epsilon=self.epsilon, tol=tol
            )

        return program(batched(solve, self.batch), self.points, settings, (TOL,))

    def solved(self, x, cloud, **options):
        solution = otx.sinkhorn(cloud(x), **options)
        return outcome((solution.f, solution.g), solution)

    def ott_jax(self, *settings):
        from jax._src.interpreters.batching import is_vmappable
        from ott_settings import OTT

        # Its `batch_size` needs this name, which JAX 0.9 made private.
        jax.interpreters.batching.is_vmappable = is_vmappable
        options = OTT[" ".join(["OTT", *(name for name in settings if name != "TF32")])]
        rows = None if self.n**2 <= self.stored else 2 ** int(np.log2(self.stored / self.n))

        def solve(x, y, threshold):
            with jax.default_matmul_precision("tensorfloat32" if "TF32" in settings else "highest"):
                return {"answer": self.by_ott(options | {"threshold": threshold}, x, y, rows)}

        return program(batched(solve, self.batch), self.points, rungs=THRESHOLDS)

    def by_ott(self, options, x, y, rows):
        from ott_settings import ott

        return ott(options, MOST_STEPS, x, y, self.epsilon, batch_size=rows)[:2]

    def flashsinkhorn(self, method, *settings):
        import torch

        if not torch.cuda.is_available():
            raise Absent("it needs a GPU")
        from flash_sinkhorn import SamplesLoss
        from triton.runtime import Autotuner

        x, y = (torch.from_numpy(z).cuda() for z in self.points)
        epsilon, rungs = self.epsilon, THRESHOLDS if method == "multiscale" else STEPS

        def options(rung):
            if method == "multiscale":  # which always rounds to TF32
                return {"tol": rung}
            shared = {"allow_tf32": "TF32" in settings, "use_epsilon_scaling": False, "eps": epsilon}
            if method == "alternating":
                return shared | {"n_iters": rung}
            falling = np.geomspace(epsilon / self.share, epsilon, min(rung // 2, 10), endpoint=False)
            return shared | {"eps_list": [*falling, *[epsilon] * (rung - len(falling))]}

        def run(rung, size=None):
            loss = functools.partial(SamplesLoss, blur=epsilon**0.5, backend=method, **options(rung))
            answer = self.by_flash(loss, x[..., :size, :], y[..., :size, :])
            torch.cuda.synchronize()
            return {"answer": answer}

        def warm():
            """Choose its block sizes again, now that it has the device alone. Its kernels stay compiled."""
            tuners = [each for each in gc.get_objects() if type(each) is Autotuner]
            for tuner in tuners:
                tuner.cache.clear()
            run(rungs[0], TUNED)
            for tuner in tuners:
                if self.n > TUNED and tuner.cache:
                    tuner.configs = [tuner.best_config]

        return Contender(run, rungs, warm, lambda answer: jax.tree.map(lambda t: t.cpu().numpy(), answer))

    def by_flash(self, loss, x, y):
        return loss(potentials=True)(x, y)


@dataclasses.dataclass(frozen=True)
class Gradient(Solve):
    """From points to the divergence's gradient in one side. The error is relative, in L2."""

    goal = 1e-2

    def reference(self):
        """In float64 on some rows, from our potentials of two tighter solves, whose marginals are checked."""

        def solve(x, y):
            solution = otx.sinkhorn(otx.PointCloud(x, y), epsilon=self.epsilon, tol=TOL / 10)
            return solution.f, solution.g

        def images(x, y, f, g):
            if not (error := sampled_error(x, y, f, g, self.epsilon)) < TOL / 3:
                raise RuntimeError(f"the reference's marginals are off by {error:.2g}")
            blocks = np.array_split(x[: self.rows], -(-self.rows * self.n // 2**25))
            return np.concatenate(
                [softmax((g - squared_distances(z, y)) / self.epsilon, 1) @ y for z in blocks]
            )

        run, x = jax.jit(jax.vmap(solve) if self.batch else solve), self.points[0]
        own, other = (
            [images(*problem) for problem in self.problems(x, y, *jax.device_get(run(x, y)))]
            for y in self.points
        )
        return 2 / self.n * (np.array(own) - other)

    def error(self, answer):
        found = [gradient[: self.rows] for (gradient,) in self.problems(answer)]
        return np.linalg.norm(found - self.expected) / np.linalg.norm(self.expected)

    def solved(self, x, cloud, **options):
        def loss(x):
            solution = otx.sinkhorn_divergence(cloud(x), **options)
            return solution.value, solution

        return outcome(*jax.grad(loss, has_aux=True)(x))

    def by_ott(self, options, x, y, rows):
        from ott_settings import ott_divergence

        return jax.grad(
            lambda x: ott_divergence(options, MOST_STEPS, x, y, self.epsilon, batch_size=rows)[0]
        )(x)

    def by_flash(self, loss, x, y):
        import torch

        x = x.detach().requires_grad_()
        return torch.autograd.grad(loss(debias=True)(x, y).sum(), x)[0]
