"""Solving many pairs of clouds with few programs.

The clouds are padded to a few sizes, and their pairs are solved in chunks of one shape. So memory does not
grow with the number of pairs.
"""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from ot_jax.backends.functions import Custom
from ot_jax.compat.releases import enable_x64
from ot_jax.core.arrays import is_traced, replace, round_off, staging
from ot_jax.core.devices import on_cpu
from ot_jax.core.eager import quick_jit, resized
from ot_jax.core.faults import Faults, any_fault, scalar_faults
from ot_jax.geometry.base import backend_of, prepared
from ot_jax.geometry.point_cloud import PointCloud
from ot_jax.iteration.implicit import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Status, cost_fault
from ot_jax.solvers.entropic.accuracy import FOR_LOSSES, Goal
from ot_jax.solvers.entropic.divergence import SELF_MARGIN
from ot_jax.solvers.entropic.problem import Inputs
from ot_jax.solvers.entropic.solve import Options, Term, equation_of, iterate
from ot_jax.solvers.exact.transport import exactly
from ot_jax.solvers.pairwise.brief import LIGHTEST, Brief, briefly

CHUNK, CHUNK_NUMBERS = 32, 2**22  # the most pairs in a call, and the most coordinates
PROGRAM_WORK = 2**29  # pairs of points whose solves take about as long as a compilation
BRIEF_POINTS = 2048  # past this, annealing saves more than the brief solver's compilation does
MOST_LEFT, SLOWEST = 0.25, 250  # the share of a sample that it may fail on, and the mean of its steps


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


class Batch(NamedTuple):
    """Pairs of indices into two stacks of measures."""

    first: Measure
    second: Measure
    pairs: Any
    baselines: Any  # what a divergence subtracts from each value, or NaN for a measure against itself


Program = Callable[[Batch, Any, Settings], tuple[Found, Faults]]


def array_module(*trees: Any) -> Any:
    """NumPy, unless something is traced. JAX would compile each small operation, for each size."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


class Runner:
    """Solves lists of pairs among some measures. `pairs` are all that it will be asked for."""

    def __init__(self, measures: list[Measure], settings: Settings, pairs: np.ndarray, label: str | None):
        self.count, self.settings, self.label = len(measures), settings, label
        self.sizes = size_classes(np.array([len(each.points) for each in measures]), pairs)
        self.traced = staging() or array_module(measures, settings) is jnp
        self.brief = not self.traced and _suit_brief(measures, settings)
        self.stacks, self.places = {}, np.zeros(len(measures), int)
        for size in map(int, np.unique(self.sizes)):
            (members,) = np.nonzero(self.sizes == size)
            padded = (_padded(measures[k], size) for k in members)
            self.stacks[size] = jax.tree.map(lambda *x: array_module(x).stack(x), *padded)
            self.places[members] = np.arange(len(members))

    def solve(self, pairs: np.ndarray, baselines: Any) -> tuple[Found, Faults]:
        """Outside jit, the full solver is compiled only if the brief one leaves it some pairs."""
        if not (self.brief and self._promising(pairs, baselines)):
            return self._run(_solve, pairs, baselines, self.label)
        found, faults = self._run(_try, pairs, baselines, self.label)
        if (left := _left(found)).any():
            rest, faults = self._run(_solve, pairs[left], baselines[left], self.label)
            for whole, part in zip(found, rest, strict=True):
                whole[left] = part
        return found, faults

    def _promising(self, pairs: np.ndarray, baselines: Any) -> bool:
        sample = np.linspace(0, len(pairs) - 1, min(len(pairs), CHUNK)).astype(int)
        found = self._run(_try, pairs[sample], baselines[sample])[0]
        return bool(_left(found).mean() <= MOST_LEFT and found.steps.mean() <= SLOWEST)

    def _run(
        self, program: Program, pairs: np.ndarray, baselines: Any, label: str | None = None
    ) -> tuple[Found, Faults]:
        shapes, kinds = np.unique(self.sizes[pairs], axis=0, return_inverse=True)
        groups = [np.flatnonzero(kinds.ravel() == k) for k in range(len(shapes))]
        batches = [
            Batch(self.stacks[n], self.stacks[m], self.places[pairs[k]], baselines[k])
            for (n, m), k in zip(shapes, groups, strict=True)
        ]
        if self.traced:
            results = [program(batch, np.zeros(len(batch.pairs), bool), self.settings) for batch in batches]
        else:
            results = self._in_threads(program, batches, label)
        xp, back = array_module(results), np.argsort(np.concatenate(groups))
        found, faults = jax.tree.map(lambda *x: xp.concatenate(x)[back], *results)
        return found, jax.tree.map(xp.any, faults)

    def _in_threads(
        self, program: Program, batches: list[Batch], label: str | None
    ) -> list[tuple[Found, Faults]]:
        """XLA takes a small solve on one core, and releases Python's lock meanwhile."""
        from tqdm.auto import tqdm

        x64, device = (getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_device"))

        def solve(batch: Batch, size: int, start: int) -> tuple[Found, Faults]:
            index, count = np.arange(start, start + size), len(batch.pairs)
            chunk = _gathered(batch, np.minimum(index, count - 1))
            with enable_x64(x64), jax.default_device(device):  # a thread does not inherit them
                results = program(chunk, index >= count, self.settings)
            return jax.tree.map(lambda x: np.asarray(x)[: count - start], results)

        results, total = [], sum(len(batch.pairs) for batch in batches)
        pool = ThreadPoolExecutor(_workers())
        try:
            with tqdm(desc=label, total=total, unit="pair", disable=label is None) as bar:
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


def _suit_brief(measures: list[Measure], settings: Settings) -> bool:
    """Whether these are small, valid measures of mass 1, for a balanced problem with a named cost."""
    inputs = settings.inputs
    if settings.exact or inputs.penalty is not None or isinstance(settings.function, Custom):
        return False
    return all(0 < float(x) < np.inf for x in (inputs.epsilon, inputs.tol)) and all(
        len(w) <= BRIEF_POINTS
        and np.isfinite(x).all()
        and ((w == 0) | (w >= LIGHTEST)).all()
        and abs(w.sum(dtype=float) - 1) <= 4 * round_off(w)
        for x, w in measures
    )


def _left(found: Found) -> np.ndarray:
    return np.asarray(found.status != Status.CONVERGED.value)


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


def _program(solve: Callable[[Inputs, Scalar, Array, Settings], tuple[Found, Faults]]) -> Program:
    """From the solver of one pair, that of a batch. It takes no steps for the pairs that it may `skip`."""

    @quick_jit
    def program(batch: Batch, skip: Array, settings: Settings) -> tuple[Found, Faults]:
        def one(each: tuple[Array, Scalar, Array]) -> tuple[Found, Faults]:
            (i, j), baseline, skip = each
            geometry = PointCloud(batch.first.points[i], batch.second.points[j], cost=settings.function)
            a, b = batch.first.masses[i], batch.second.masses[j]
            return solve(replace(settings.inputs, geometry=geometry, a=a, b=b), baseline, skip, settings)

        return lax.map(one, (batch.pairs, batch.baselines, skip), batch_size=None if on_cpu() else CHUNK)

    return program


def _wish(tol: Scalar, wish: Scalar, baseline: Scalar) -> Scalar:
    """A self term enters many divergences, some of them small."""
    return jnp.where(jnp.isnan(baseline), jnp.minimum(wish, tol / SELF_MARGIN), wish)


def _in_full(inputs: Inputs, baseline: Scalar, skip: Array, settings: Settings) -> tuple[Found, Faults]:
    if settings.exact:
        solution, faults = exactly(inputs, None, settings.loop, skip)
        return Found(solution.value, solution.status, solution.steps, solution.error), faults
    problem, faults = inputs.problem()
    faults |= scalar_faults(inputs.epsilon, inputs.tol)
    equation, options = (
        equation_of(problem, inputs.penalty),
        Options(None, None, settings.loop, inputs.penalty),
    )
    tol, wish, _ = Goal.of(inputs.tol, (inputs.a, inputs.b), equation, FOR_LOSSES)
    goal = Goal(tol, _wish(tol, wish, baseline), baseline)
    outcome = iterate(equation, None, goal, any_fault(faults) | skip, False, options)
    value = Term(equation, outcome, Implicit()).value()
    return Found(value, outcome.status, outcome.steps, outcome.error), faults | cost_fault(outcome.status)


def _first_try(inputs: Inputs, baseline: Scalar, skip: Array, settings: Settings) -> tuple[Found, Faults]:
    (a, b), tol = inputs.measures(), inputs.tol
    C = backend_of(prepared(inputs.geometry, a, b)).resident().costs.matrix()
    solver = Brief(C, a, b, inputs.epsilon, _wish(tol, tol, baseline), baseline)
    value, steps, error = briefly(solver, settings.loop.max_steps, skip)
    status = jnp.where(error <= tol, jnp.int32(Status.CONVERGED.value), Status.MAX_STEPS.value)
    return Found(value, status, steps, error), Faults()


_solve, _try = _program(_in_full), _program(_first_try)
