"""Assignments, exact transport and the extragradient method, between photographs."""

import dataclasses
import functools

import numpy as np
from common import squared_distances
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import ot_jax as otx
from device.job import Contender, Job, backend, batched, outcome, photographs, program


def least_sum(x, y):
    C = squared_distances(x, y)
    return C[linear_sum_assignment(C)].sum()


@dataclasses.dataclass(frozen=True)
class Assignment(Job):
    """From points to the least sum. The error is relative to SciPy's, at worst over a batch."""

    n: int
    d: int
    batch: int = 0
    goal = 1e-5

    @functools.cached_property
    def points(self):
        return photographs(self.n, self.d, self.batch)

    @functools.cached_property
    def stacks(self):
        """The two sides, as a batch of assignments."""
        return [z.reshape(-1, self.n, self.d) for z in self.points]

    def reference(self):
        return list(map(least_sum, *self.stacks))

    def error(self, answer):
        """Of the sum, and of the match if there is one."""
        sums, (x, y) = [np.ravel(answer["sum"])], self.stacks
        if "match" in answer:
            match = answer["match"].reshape(len(x), -1)
            if (np.sort(match) != np.arange(match.shape[1])).any():
                return np.inf
            sums.append(((np.float64(x) - np.take_along_axis(y, match[..., None], 1)) ** 2).sum((1, 2)))
        return np.abs(np.array(sums) / self.expected - 1).max()

    def ours(self, *settings):
        def solve(x, y, _):
            solution = otx.assignment(otx.PointCloud(x, y))
            return outcome({"sum": solution.value, "match": solution.match}, solution)

        return program(batched(solve, self.batch), self.points, settings)

    def scipy(self):
        return Contender(lambda _: {"answer": {"sum": self.reference()}})

    def torch_linear_assignment(self):
        import torch
        from torch_linear_assignment import batch_linear_assignment

        x, y = (torch.from_numpy(z).to("cuda" if torch.cuda.is_available() else "cpu") for z in self.stacks)

        def run(_):
            C = (x**2).sum(2)[:, :, None] + (y**2).sum(2)[:, None] - 2 * x @ y.mT
            match = batch_linear_assignment(C)[:, :, None]
            return {"answer": {"sum": ((x - y.take_along_dim(match, 1)) ** 2).sum((1, 2)).cpu().numpy()}}

        run(None)  # Triton compiles
        return Contender(run)


@dataclasses.dataclass(frozen=True)
class Transport(Assignment):
    """With masses of 1, 2 and 3. For an assignment's solver, each point is repeated so often."""

    @functools.cached_property
    def masses(self):
        return np.random.default_rng(0).permuted(np.tile(1 + np.arange(self.n) % 3, (2, 1)), axis=1)

    @functools.cached_property
    def stacks(self):
        return [np.repeat(z, w, 0)[None] for z, w in zip(self.points, self.masses, strict=True)]

    def ours(self, *settings):
        def solve(x, y, a, b, _):
            solution = otx.transport(otx.PointCloud(x, y), a, b, method=otx.Exact())
            return outcome({"sum": solution.value}, solution)

        return program(solve, (*self.points, *np.float32(self.masses)), settings)

    def pot(self):
        import ot

        a, b = np.float64(self.masses)
        return Contender(
            lambda _: {"answer": {"sum": ot.emd2(a, b, squared_distances(*self.points), numItermax=10**9)}}
        )


@dataclasses.dataclass(frozen=True)
class Extragradient(Job):
    """A certificate from first-order steps. The error is its gap, if NumPy confirms its lower bound."""

    n: int
    cost: str
    goal = 2e-2

    def error(self, answer):
        (lower, upper, f, g), (x, y) = map(np.float64, answer), photographs(self.n, 3)
        costs = cdist(x[:1024], y, {"l1": "cityblock"}.get(self.cost, self.cost))
        feasible = (f[:1024, None] + g - costs).max() <= 1e-6 and lower <= f.mean() + g.mean() + 1e-6
        return (upper - lower) / upper if feasible and 0 <= lower <= upper else np.inf

    def ours(self, *settings):
        chosen = backend(settings)

        def solve(x, y, _):
            cloud = otx.PointCloud(x, y, cost=self.cost, backend=chosen)
            solution = otx.transport(cloud, tol=self.goal, method=otx.Extragradient())
            return outcome((solution.lower_bound, solution.upper_bound, solution.f, solution.g), solution)

        return program(solve, photographs(self.n, 3), settings)
