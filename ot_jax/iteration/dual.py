"""A concave dual problem, as its solver sees it.

A block ascent such as Sinkhorn's gives all that is needed. Its step is the dual's gradient, divided by the
marginal. So the step is the preconditioned gradient, and the marginal is the inner product that goes with it.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, Scalar

from ot_jax.iteration.loop import Form


class Point(NamedTuple):
    """The potentials anchor + temperature * offset, whose changes are exact however large the anchor is."""

    anchor: Array
    offset: Array
    temperature: Scalar
    nested: PyTree  # unknowns that the dual solves for by itself, from their last values


class Evaluation(NamedTuple):
    """One plain step."""

    residual: Array  # of the offset
    metric: Array  # the weights of the inner product, of sum about 1
    nested: PyTree
    error: Scalar
    noise: Scalar  # the part of the result's error that round-off may cause
    result: PyTree
    infeasible: Bool[Array, ""] | bool = False
    loss: Scalar | float = 0.0  # what the error may cost the value
    scale: Scalar | float = 1.0  # that loss is held to the tolerance times this


class Dual(eqx.Module):
    form: ClassVar[Form] = "any"
    in_step: ClassVar[bool] = False  # whether a batch takes each level together, so as to share its kernels

    def prepare(self, point: Point) -> tuple[Point, Any]:
        """The workspace for potentials near the anchor, which it may first move along a gauge."""
        return point, None

    @abc.abstractmethod
    def evaluate(self, workspace: Any, point: Point, count: Array) -> Evaluation:
        """The plain step from this point, after `count` others."""

    def attempt(self, workspace: Any, point: Point, count: Array) -> tuple[Evaluation, Array]:
        """`evaluate` without its branch, if it is branching, and whether it had no need of it."""
        return self.evaluate(workspace, point, count), jnp.array(True)

    def reach(self) -> float | None:
        """The largest offset for which a workspace holds, if there is one."""
        return None
