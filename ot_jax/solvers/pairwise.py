"""All the divergences or exact costs between collections of point clouds.

The clouds are padded to a few sizes, and their pairs are solved in chunks of one shape. So there are a few
programs in all, and memory does not grow with the number of pairs.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Scalar

from ot_jax.backends.functions import Cost, Custom, make_cost
from ot_jax.core.arrays import check_count, check_flag, is_traced, is_zero, replace
from ot_jax.core.clouds import Clouds
from ot_jax.core.devices import on_cpu
from ot_jax.core.double import enable_x64
from ot_jax.core.eager import quick_jit, resized, staging
from ot_jax.core.faults import Faults, any_fault, scalar_faults
from ot_jax.geometry.point_cloud import PointCloud, as_points
from ot_jax.iteration.implicit import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution, cost_fault, report
from ot_jax.solvers.entropic.accuracy import FOR_LOSSES, Goal
from ot_jax.solvers.entropic.divergence import SELF_MARGIN
from ot_jax.solvers.entropic.problem import Inputs
from ot_jax.solvers.entropic.solve import Options, Term, equation_of, iterate
from ot_jax.solvers.exact.transport import exactly

CHUNK, CHUNK_NUMBERS = 32, 2**22  # the most pairs in a call, and the most coordinates
PROGRAM_WORK = 2**29  # pairs of points whose solves take about as long as a compilation


class PairwiseSolution(Solution):
    """The result of `pairwise`. `status`, `steps` and `error` have an entry for each pair too.

    Attributes:
        values: `(K, L)`: the divergence, or the exact cost, between each cloud and each of the others.
    """

    values: Float[Array, "K L"]

    _shown: ClassVar[tuple[str, ...]] = ("values",)


class Measure(NamedTuple):
    points: Array
    masses: Array


class Found(NamedTuple):
    """One entry for each pair."""

    value: Array
    status: Array
    steps: Array
    error: Array


class Settings(eqx.Module):
    """`inputs` holds all but the measures."""

    inputs: Inputs
    function: Cost
    loop: Loop
    exact: bool = eqx.field(static=True)


def pairwise(
    points: Any,
    others: Any = None,
    *,
    masses: Any = None,
    other_masses: Any = None,
    epsilon: ArrayLike,
    cost: str | float | Callable[[Array, Array], Any] = "sqeuclidean",
    rho: Any = None,
    tol: ArrayLike = 1e-3,
    max_steps: int = 5000,
    progress: bool = False,
) -> PairwiseSolution:
    """The Sinkhorn divergence between every two clouds, or at `epsilon=0` the exact cost of their transport.

    Each cloud's term with itself is solved once, and so is each pair. Call it outside `jit`, where it uses
    all of a CPU's cores. It also works inside, and is differentiable.

    Args:
        points: K clouds, as `(points, dimension)` arrays of any lengths.
        others: L more. By default `points` is compared with itself.
        masses: A vector of weights for each cloud, all of one mass unless `rho` is set. By default uniform.
        other_masses: The same for `others`.
        epsilon: The regularisation, as in `sinkhorn`, or the plain number 0.
        cost: As for `PointCloud`.
        rho: As for `sinkhorn`, but the same for both sides. It needs a positive `epsilon`.
        tol: That of `sinkhorn_divergence`, or of `transport`.
        max_steps: The most steps for one pair.
        progress: Whether to show a progress bar, outside `jit`.

    Examples:
        >>> otx.pairwise([[0.0], [1.0, 3.0], [2.0, 2.0, 2.0]], epsilon=0).values.round(3).tolist()
        [[0.0, 5.0, 4.0], [5.0, 0.0, 1.0], [4.0, 1.0, 0.0]]
    """
    if others is None and other_masses is not None:
        raise ValueError("`other_masses` needs `others`.")
    first = Clouds(points, masses, None, as_points)
    second = (
        first if others is None else Clouds(others, other_masses, None, as_points, ("others", "other_masses"))
    )
    dtype, exact = np.result_type(first.dtype, second.dtype), is_zero(epsilon)
    if rho is not None and (exact or np.ndim(rho)):
        raise ValueError("`rho` must be one number, and needs a positive `epsilon`.")
    samples = (np.zeros((1, clouds.points[0].shape[1]), dtype) for clouds in (first, second))
    function = make_cost(cost, *(samples := tuple(samples)), dtype)  # type: ignore[arg-type]
    inputs = Inputs(PointCloud(*samples, cost=function), None, None, epsilon, tol, rho)  # type: ignore[arg-type]
    settings = Settings(inputs, function, Loop(check_count("max_steps", max_steps)), exact)

    K, L = len(first.points), len(second.points)
    measures = _measures(first, dtype) + ([] if others is None else _measures(second, dtype))
    rows, columns = np.indices((K, L)).reshape(2, -1) + np.array([[0], [len(measures) - L]])
    symmetric = not isinstance(function, Custom)
    if symmetric:  # each pair once, with the smaller cloud first
        ranks = np.argsort(np.argsort([len(each.points) for each in measures], kind="stable"))
        rows, columns = np.where(ranks[rows] <= ranks[columns], [rows, columns], [columns, rows])
    pairs, places = np.unique(np.c_[rows, columns], axis=0, return_inverse=True)

    runner = Runner(measures, settings, pairs, "pairwise" if check_flag("progress", progress) else None)
    if exact:
        found, faults = runner.solve(pairs, np.full(len(pairs), np.nan, dtype))
    else:
        found, faults = _divergences(runner, pairs, dtype)
    value, status, steps, error = (jnp.asarray(x[places.reshape(K, L)]) for x in found)
    solution = PairwiseSolution(status, steps, error, None, value)
    report("pairwise", solution, _named(faults), inputs.tol)
    return solution


def _measures(clouds: Clouds, dtype: np.dtype) -> list[Measure]:
    return [
        Measure(
            _host(x).astype(dtype),
            np.full(len(x), 1 / len(x), dtype) if w is None else _host(w).astype(dtype),
        )  # type: ignore[arg-type]
        for x, w in zip(clouds.points, clouds.masses, strict=True)
    ]


def _host(x: Array) -> Any:
    """A NumPy array if it can be one: JAX would compile each small operation on it, for each size."""
    return x if is_traced(x) else np.asarray(x)


def _module(*trees: Any) -> Any:
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


def _named(faults: Faults) -> Faults:
    """The faults of a pair, by the names of this function's arguments."""
    names = {
        "`x`": "`points`",
        "`y`": "`points`",
        "`a` and `b`": "Two of `masses`",
        "`a`": "`masses`",
        "`b`": "`masses`",
    }
    named = Faults()
    for message, found in faults.items():
        message = functools.reduce(lambda text, pair: text.replace(*pair), names.items(), message)
        named[message] = found | named.get(message, False)
    return named


def _divergences(runner: "Runner", pairs: np.ndarray, dtype: np.dtype) -> tuple[Found, Faults]:
    count, distinct = len(runner.measures), pairs[:, 0] != pairs[:, 1]
    own, faults = runner.solve(np.c_[np.arange(count), np.arange(count)], np.full(count, np.nan, dtype))
    xp, cross = _module(own), own
    first, second = (jax.tree.map(lambda x, side=side: x[side], own) for side in pairs.T)
    baselines = (first.value + second.value) / 2
    if distinct.any():
        found, more = runner.solve(pairs[distinct], baselines[distinct])
        faults, cross = jax.tree.map(xp.logical_or, faults, more), jax.tree.map(xp.append, own, found)
    cross = jax.tree.map(lambda x: x[np.where(distinct, count + np.cumsum(distinct) - 1, pairs[:, 0])], cross)
    status, error = (
        functools.reduce(xp.maximum, each)
        for each in zip(*(x[1::2] for x in (cross, first, second)), strict=True)
    )
    return Found(cross.value - baselines, status, cross.steps, error), faults


class Runner:
    """Solves lists of pairs among some measures."""

    def __init__(self, measures: list[Measure], settings: Settings, pairs: np.ndarray, label: str | None):
        self.measures, self.settings, self.label = measures, settings, label
        self.sizes = _size_classes(np.array([len(each.points) for each in measures]), pairs)
        self.traced = staging() or _module(measures, settings) is jnp
        self.stacks, self.places = {}, np.zeros(len(measures), int)
        for size in map(int, np.unique(self.sizes)):
            (members,) = np.nonzero(self.sizes == size)
            padded = [
                (_padded(measures[k].points, size, "edge"), _padded(measures[k].masses, size, "constant"))
                for k in members
            ]
            self.stacks[size] = Measure(*(_module(x).stack(x) for x in zip(*padded, strict=True)))
            self.places[members] = np.arange(len(members))

    def solve(self, pairs: np.ndarray, baselines: Array) -> tuple[Found, Faults]:
        """A baseline of NaN marks a measure against itself, unless the solve is exact."""
        shapes, groups = np.unique(self.sizes[pairs], axis=0, return_inverse=True)
        order = [np.flatnonzero(groups.ravel() == k) for k in range(len(shapes))]
        run = self._traced if self.traced else self._in_threads
        results = list(
            run(
                [
                    (self.stacks[n], self.stacks[m], self.places[pairs[k]], baselines[k])
                    for (n, m), k in zip(shapes, order, strict=True)
                ]
            )
        )
        xp, back = _module(results), np.argsort(np.concatenate(order))
        found, faults = jax.tree.map(lambda *x: xp.concatenate(x)[back], *results)
        return found, jax.tree.map(xp.any, faults)

    def _traced(self, groups: list[Any]) -> Iterator[tuple[Found, Faults]]:
        for first, second, pairs, baselines in groups:
            yield _solve_pairs(first, second, pairs, baselines, np.zeros(len(pairs), bool), self.settings)

    def _in_threads(self, groups: list[Any]) -> Iterator[tuple[Found, Faults]]:
        from tqdm.auto import tqdm

        x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

        def chunk(job: tuple[Measure, Measure, np.ndarray, np.ndarray, int]) -> Any:
            first, second, pairs, baselines, size = job
            index = np.minimum(np.arange(size), len(pairs) - 1)
            first, second = (
                jax.tree.map(lambda x, k=k: x[k], side)
                for side, k in zip((first, second), pairs[index].T, strict=True)
            )
            own = np.c_[np.arange(size), np.arange(size)]
            with enable_x64(x64), jax.default_device(device):  # a thread does not inherit them
                results = _solve_pairs(
                    first, second, own, baselines[index], np.arange(size) >= len(pairs), self.settings
                )
            return jax.tree.map(lambda x: np.asarray(x)[: len(pairs)], results)

        total = sum(len(group[2]) for group in groups)
        with (
            ThreadPoolExecutor(_workers()) as pool,
            tqdm(desc=self.label, total=total, unit="pair", disable=self.label is None) as bar,
        ):
            for first, second, pairs, baselines in groups:
                size = int(np.clip(CHUNK_NUMBERS // (first.points[0].size + second.points[0].size), 1, CHUNK))
                jobs = [
                    (first, second, pairs[k : k + size], baselines[k : k + size], size)
                    for k in range(0, len(pairs), size)
                ]
                parts = []
                # The first chunk compiles the program, which the threads then share.
                for part in itertools.chain(map(chunk, jobs[:1]), _lazily(pool, chunk, jobs[1:])):
                    parts.append(part)
                    bar.update(len(part[0].value))
                yield jax.tree.map(lambda *x: np.concatenate(x), *parts)


def _lazily(pool: ThreadPoolExecutor, fn: Callable[[Any], Any], jobs: list[Any]) -> Iterator[Any]:
    yield from pool.map(fn, jobs)


def _workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, 8) if on_cpu() else 2


def _padded(x: Any, size: int, mode: str) -> Any:
    return (
        resized(x, (size,), mode)
        if is_traced(x)
        else np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), mode)
    )


def _size_classes(sizes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The size to pad each cloud to. A class is split in two only if that saves more than it adds in compiling."""

    def padded(bounds: list[int]) -> np.ndarray:
        return np.array(bounds)[np.searchsorted(bounds, sizes)]

    def work(bounds: list[int]) -> float:
        shapes = padded(bounds)[pairs]
        return shapes.prod(1, dtype=float).sum() + PROGRAM_WORK * len(np.unique(shapes @ [2**32, 1]))

    top = int(sizes.max())
    bounds = [
        top + -top % max(16, 1 << max(top.bit_length() - 3, 0))
    ]  # so that like collections share programs
    while True:
        trials = [sorted({*bounds, 1 << k}) for k in range(4, top.bit_length())]
        best = min([bounds, *trials], key=work)
        if best is bounds:
            return padded(bounds)
        bounds = best


@quick_jit
def _solve_pairs(
    first: Measure, second: Measure, pairs: Array, baselines: Array, skip: Array, settings: Settings
) -> tuple[Found, Faults]:
    def one(each: tuple[Array, Scalar, Array]) -> tuple[Found, Faults]:
        (i, j), baseline, skip = each
        geometry = PointCloud(first.points[i], second.points[j], cost=settings.function)
        inputs = replace(settings.inputs, geometry=geometry, a=first.masses[i], b=second.masses[j])
        if settings.exact:
            solution, faults = exactly(inputs, None, settings.loop, skip)
            return Found(solution.value, solution.status, solution.steps, solution.error), faults
        problem, faults = inputs.problem()
        faults |= scalar_faults(inputs.epsilon, inputs.tol)
        equation, itself = equation_of(problem, inputs.penalty), jnp.isnan(baseline)
        goal = Goal.of(inputs.tol, (inputs.a, inputs.b), equation, FOR_LOSSES)
        goal = Goal(
            goal.tol, jnp.where(itself, jnp.minimum(goal.wish, goal.tol / SELF_MARGIN), goal.wish), baseline
        )
        options = Options(None, None, settings.loop, inputs.penalty)
        outcome = iterate(equation, None, goal, any_fault(faults) | skip, False, options)
        value = Term(equation, outcome, Implicit()).value()
        return Found(value, outcome.status, outcome.steps, outcome.error), faults | cost_fault(outcome.status)

    return lax.map(one, (pairs, baselines, skip), batch_size=None if on_cpu() else CHUNK)
