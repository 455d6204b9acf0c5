"""All the divergences or exact costs between collections of point clouds."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ot_jax.backends.functions import Custom, make_cost
from ot_jax.boundary import report
from ot_jax.core.arrays import check_count, check_flag, is_zero
from ot_jax.core.clouds import Clouds
from ot_jax.core.faults import Faults, fault, merged
from ot_jax.geometry.point_cloud import PointCloud, as_points
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.status import Solution
from ot_jax.solvers.entropic.inputs import Inputs
from ot_jax.solvers.pairwise.runner import Found, Measure, Runner, Settings, array_module


class PairwiseSolution(Solution):
    """The result of `pairwise`. `status`, `steps` and `error` have an entry for each pair too.

    Attributes:
        values: `(K, L)`: the divergence, or the exact cost, between each cloud and each of the others.
    """

    values: Float[Array, "K L"]

    _shown: ClassVar[tuple[str, ...]] = ("values",)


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
    samples: Any = [np.zeros((1, clouds.points[0].shape[1]), dtype) for clouds in (first, second)]
    function: Any = make_cost(cost, samples[0], samples[1], dtype)
    inputs = Inputs(PointCloud(*samples, cost=function), None, None, epsilon, tol, rho)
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
    given = (
        (x, np.full(len(x), 1 / len(x)) if w is None else w)
        for x, w in zip(clouds.points, clouds.masses, strict=True)
    )
    return [Measure(*(array_module(x).asarray(x, dtype) for x in each)) for each in given]


def _named(faults: Faults) -> Faults:
    """The faults of a pair, by the names of this function's arguments."""
    names = {
        "`x`": "`points`",
        "`y`": "`points`",
        "`a` and `b`": "Two of `masses`",
        "`a`": "`masses`",
        "`b`": "`masses`",
    }

    def renamed(message: str) -> str:
        return functools.reduce(lambda text, pair: text.replace(*pair), names.items(), message)

    return merged(*(fault(found, renamed(message)) for message, found in faults.items()))


def _divergences(runner: Runner, pairs: np.ndarray, dtype: np.dtype) -> tuple[Found, Faults]:
    count, distinct = runner.count, pairs[:, 0] != pairs[:, 1]
    own, faults = runner.solve(np.c_[np.arange(count), np.arange(count)], np.full(count, np.nan, dtype))
    xp, cross = array_module(own), own
    first, second = (jax.tree.map(lambda x, side=side: x[side], own) for side in pairs.T)
    baselines = (first.value + second.value) / 2
    if distinct.any():
        found, more = runner.solve(pairs[distinct], baselines[distinct])
        faults, cross = merged(faults, more), jax.tree.map(xp.append, own, found)
    cross = jax.tree.map(lambda x: x[np.where(distinct, count + np.cumsum(distinct) - 1, pairs[:, 0])], cross)
    status, error = (
        functools.reduce(xp.maximum, each)
        for each in zip(*(x[1::2] for x in (cross, first, second)), strict=True)
    )
    return Found(cross.value - baselines, status, cross.steps, error), faults
