"""Figures. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns its axes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ot_jax.core.arrays import check_count
from ot_jax.geometry import CostMatrix
from ot_jax.geometry.base import targets
from ot_jax.iteration.status import Solution
from ot_jax.plans.lazy import Plan, batch_shape, geometry_of

__all__ = ["barycenters", "convergence", "matching", "plan"]


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("otx.plot needs matplotlib. Run `pip install matplotlib`.") from error
    return pyplot.subplots(*shape, layout="constrained", **options)[1]


def _matrix(given: Any) -> np.ndarray:
    given = getattr(given, "plan", given)
    if not isinstance(given, Plan) or batch_shape(given):
        raise TypeError(f"`plan` must be one plan, or a solution that has one; got {type(given).__name__}.")
    return np.asarray(given.dense())


def plan(plan: Plan | Solution, *, ax: Any = None) -> Any:
    """Show a plan as a matrix, with the first side down and the second across."""
    matrix, ax = _matrix(plan), _subplots() if ax is None else ax
    ax.figure.colorbar(ax.imshow(matrix, cmap="magma", aspect="auto"), label="mass")
    ax.set(xlabel="second side", ylabel="first side")
    return ax


def matching(plan: Plan | Solution, *, lines: int = 500, ax: Any = None) -> Any:
    """Show two clouds in their first two coordinates, joined by the plan's heaviest `lines` pairs.

    A point's area is the mass that the plan gives it. Points on the line are drawn on two levels.
    """
    matrix, geometry = _matrix(plan), geometry_of(getattr(plan, "plan", plan))  # type: ignore[arg-type]
    if isinstance(geometry, CostMatrix):
        raise ValueError("`plan` is on a CostMatrix, which has no coordinates. Use otx.plot.plan.")
    x, y = (
        np.c_[targets(side), np.full(side.shape[1], level)][:, :2]
        for level, side in enumerate((geometry.T, geometry))
    )
    ax, pairs = (
        _subplots() if ax is None else ax,
        np.argsort(matrix, axis=None)[-check_count("lines", lines) :],
    )
    from matplotlib.collections import LineCollection

    i, j = np.unravel_index(pairs, matrix.shape)
    shades = np.nan_to_num(0.7 * matrix[i, j] / matrix.max())
    ax.add_collection(
        LineCollection(list(np.stack([x[i], y[j]], 1)), colors="gray", alpha=shades, linewidths=1, zorder=0)
    )
    for points, masses in ((x, matrix.sum(1)), (y, matrix.sum(0))):
        ax.scatter(*points.T, s=3 + 20 * np.nan_to_num(masses / masses.max()))
    return ax


def barycenters(
    measures: ArrayLike | Sequence[Any], *, titles: Sequence[str] | None = None, columns: int = 5
) -> Any:
    """Show measures on a grid of one or two axes, or `barycenter`'s solutions, in a table of panels."""
    panels = [np.asarray(getattr(measure, "masses", measure)) for measure in measures]  # type: ignore[union-attr]
    if not panels or any(panel.ndim not in (1, 2) for panel in panels):
        raise ValueError("`measures` must be a list of vectors or images. Sum a volume along one axis first.")
    if titles is not None and len(titles) != len(panels):
        raise ValueError(f"`titles` must have one entry for each of the {len(panels)} measures.")
    columns = min(check_count("columns", columns), len(panels))
    rows = -(-len(panels) // columns)
    axes = _subplots(rows, columns, figsize=(1.9 * columns, 2.1 * rows), squeeze=False)
    for ax in axes.flat:
        ax.axis("off")
    for k, (ax, panel) in enumerate(zip(axes.flat, panels, strict=False)):
        if panel.ndim == 1:
            ax.fill_between(np.arange(len(panel)), panel)
        else:
            ax.imshow(panel, cmap="magma")
        ax.set_title("" if titles is None else titles[k], fontsize=10)
    return axes


def convergence(solution: Solution, *, ax: Any = None) -> Any:
    """Show the error at each step of a solve with `history=True`.

    For a certified solver a second scale shows its lower and upper bounds.
    """
    if getattr(solution, "history", None) is None or solution.status.ndim:
        raise ValueError("`solution` must be one solution that has a history. Solve with history=True.")
    ax, steps = _subplots() if ax is None else ax, np.arange(1, int(solution.steps) + 1)
    errors = np.asarray(solution.history)[: len(steps)]
    marker = "o" if len(steps) == 1 else None  # one step draws no line
    ax.plot(steps, errors, color="black", marker=marker)
    ax.set(xlabel="step", ylabel="error", yscale="log" if (errors > 0).any() else "linear")
    if (bounds := getattr(solution, "bounds_history", None)) is not None:
        values, (lower, upper) = ax.twinx(), np.asarray(bounds)[: len(steps)].T
        values.plot(steps, upper, label="upper bound", marker=marker)
        values.plot(steps, lower, label="lower bound", marker=marker)
        values.set_ylabel("value")
        values.legend()
    return ax
