"""Solving many pairs of clouds with few programs.

The clouds are padded to a few sizes, and their pairs are solved in chunks of one shape. So memory does not
grow with the number of pairs.
"""

import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.compat.releases import enable_x64
from ot_jax.core.arrays import is_traced, replace, staging
from ot_jax.core.devices import on_cpu
from ot_jax.core.eager import quick_jit, resized
from ot_jax.core.faults import Faults, any_fault, scalar_faults
from ot_jax.geometry.point_cloud import PointCloud
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import cost_fault
from ot_jax.solvers.entropic.accuracy import FOR_LOSSES, Tolerances
from ot_jax.solvers.entropic.divergence import SELF_MARGIN
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.entropic.options import Options
from ot_jax.solvers.entropic.solution import Term
from ot_jax.solvers.entropic.solve import iterate
from ot_jax.solvers.exact.transport import exactly

CHUNK, CHUNK_NUMBERS = 32, 2**22  # the most pairs in a call, and the most coordinates
PROGRAM_WORK = 2**29  # pairs of points whose solves take about as long as a compilation


class Measure(NamedTuple):
    points: Any  # these are NumPy arrays, unless they are traced
    masses: Any


class Found(NamedTuple):
    """One entry for each pair."""

    value: Array
    status: Array
    steps: Array
    error: Array


class Settings(eqx.Module):
    """`inputs` holds all but the measures."""

    inputs: Inputs
    function: Any  # the cost
    loop: Loop
    exact: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True, default=False)  # and so may be differentiated, through its plans


class Batch(NamedTuple):
    """Pairs of indices into two stacks of measures."""

    first: Measure
    second: Measure
    pairs: Any
    baselines: Any  # what a divergence subtracts from each value, or NaN for a measure against itself


def array_module(*trees: Any) -> Any:
    """NumPy, unless something is traced. JAX would compile each small operation, for each size."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


class Runner:
    """Solves lists of pairs among some measures. `pairs` are all that it will be asked for."""

    def __init__(self, measures: list[Measure], settings: Settings, pairs: np.ndarray, label: str | None):
        self.count, self.label = len(measures), label
        self.sizes = size_classes(np.array([len(each.points) for each in measures]), pairs)
        self.settings = replace(settings, traced=staging() or array_module(measures, settings) is jnp)
        self.stacks, self.places = {}, np.zeros(len(measures), int)
        for size in map(int, np.unique(self.sizes)):
            (members,) = np.nonzero(self.sizes == size)
            padded = (_padded(measures[k], size) for k in members)
            self.stacks[size] = jax.tree.map(lambda *x: array_module(x).stack(x), *padded)
            self.places[members] = np.arange(len(members))

    def solve(self, pairs: np.ndarray, baselines: Any) -> tuple[Found, Faults]:
        shapes, kinds = np.unique(self.sizes[pairs], axis=0, return_inverse=True)
        groups = [np.flatnonzero(kinds.ravel() == k) for k in range(len(shapes))]
        batches = [
            Batch(self.stacks[n], self.stacks[m], self.places[pairs[k]], baselines[k])
            for (n, m), k in zip(shapes, groups, strict=True)
        ]
        if self.settings.traced:
            results = [_solve(batch, np.zeros(len(batch.pairs), bool), self.settings) for batch in batches]
        else:
            results = self._in_threads(batches)
        xp, back = array_module(results), np.argsort(np.concatenate(groups))
        found, faults = jax.tree.map(lambda *x: xp.concatenate(x)[back], *results)
        return found, jax.tree.map(xp.any, faults)

    def _in_threads(self, batches: list[Batch]) -> list[tuple[Found, Faults]]:
        """XLA takes a small solve on one core, and releases Python's lock meanwhile."""
        from tqdm.auto import tqdm

        x64, device = (getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_device"))

        def solve(batch: Batch, size: int, start: int) -> tuple[Found, Faults]:
            index, count = np.arange(start, start + size), len(batch.pairs)
            chunk = _gathered(batch, np.minimum(index, count - 1))
            with enable_x64(x64), jax.default_device(device):  # a thread does not inherit them
                results = _solve(chunk, index >= count, self.settings)
            return jax.tree.map(lambda x: np.asarray(x)[: count - start], results)

        results, total = [], sum(len(batch.pairs) for batch in batches)
        pool = ThreadPoolExecutor(_workers())
        try:
            with tqdm(desc=self.label, total=total, unit="pair", disable=self.label is None) as bar:
                for batch in batches:
                    numbers = batch.first.points[0].size + batch.second.points[0].size
                    size = min(max(CHUNK_NUMBERS // numbers, 1), CHUNK)
                    run = functools.partial(solve, batch, size)
                    first = run(0)  # it compiles the program, which the threads then share
                    for result in itertools.chain(
                        [first], pool.map(run, range(size, len(batch.pairs), size))
                    ):
                        results.append(result)
                        bar.update(len(result[0].value))
        finally:
            pool.shutdown(cancel_futures=True)  # so that an interrupt does not wait for the rest
        return results


def _workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, 8) if on_cpu() else 2


def _gathered(batch: Batch, index: np.ndarray) -> Batch:
    """These pairs, with stacks that hold just their measures, so that any collection has the same shapes."""
    first, second = (
        Measure(side.points[k], side.masses[k])
        for side, k in zip(batch[:2], batch.pairs[index].T, strict=True)
    )
    return Batch(first, second, np.arange(len(index)).repeat(2).reshape(-1, 2), batch.baselines[index])


def _padded(measure: Measure, size: int) -> Measure:
    def pad(x: Any, mode: Any) -> Any:
        widths = [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)
        return resized(x, (size,), mode) if is_traced(x) else np.pad(x, widths, mode)

    return Measure(pad(measure.points, "edge"), pad(measure.masses, "constant"))


def size_classes(sizes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The size to pad each cloud to. A class is split only if that saves more than it adds in compiling."""

    def padded(bounds: list[int]) -> np.ndarray:
        return np.array(bounds)[np.searchsorted(bounds, sizes)]

    def work(bounds: list[int]) -> float:
        rows, columns = padded(bounds)[pairs].T
        return (rows * columns.astype(float)).sum() + PROGRAM_WORK * len(np.unique(rows * 2**32 + columns))

    top = int(sizes.max())
    bounds = [top + -top % max(16, 1 << max(top.bit_length() - 3, 0))]  # like collections share programs
    while True:
        best = min([bounds, *(sorted({*bounds, 1 << k}) for k in range(4, top.bit_length()))], key=work)
        if best is bounds:
            return padded(bounds)
        bounds = best


@quick_jit
def _solve(batch: Batch, skip: Array, settings: Settings) -> tuple[Found, Faults]:
    """It takes no steps for the pairs that it may `skip`."""

    def one(each: tuple[Array, Scalar, Array]) -> tuple[Found, Faults]:
        (i, j), baseline, skip = each
        geometry = PointCloud(batch.first.points[i], batch.second.points[j], cost=settings.function)
        inputs = replace(
            settings.inputs, geometry=geometry, a=batch.first.masses[i], b=batch.second.masses[j]
        )
        if not settings.exact:
            return _entropic(inputs, baseline, skip, settings)
        solution, faults = exactly(inputs, None, settings.loop, skip)
        return Found(solution.value, solution.status, solution.steps, solution.error), faults

    return lax.map(one, (batch.pairs, batch.baselines, skip), batch_size=None if on_cpu() else CHUNK)


def _entropic(inputs: Inputs, baseline: Scalar, skip: Array, settings: Settings) -> tuple[Found, Faults]:
    problem, faults = inputs.problem()
    faults |= scalar_faults(inputs.epsilon, inputs.tol)
    tol, tight, _ = Tolerances.of(inputs.tol, (inputs.a, inputs.b), problem, FOR_LOSSES)
    # A self term enters many divergences, some of them small.
    tight = jnp.where(jnp.isnan(baseline), jnp.minimum(tight, tol / SELF_MARGIN), tight)
    options = Options(None, None, settings.loop, inputs.penalty, plan=settings.traced)
    outcome = iterate(
        problem, None, Tolerances(tol, tight, baseline), any_fault(faults) | skip, False, options
    )
    value = Term(problem, outcome, Implicit()).value()
    return Found(value, outcome.status, outcome.steps, outcome.error), faults | cost_fault(outcome.status)
