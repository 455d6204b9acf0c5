"""The base of the methods that a user chooses from."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ot_jax.core.arrays import is_traced
from ot_jax.core.faults import Faults
from ot_jax.geometry import Geometry
from ot_jax.solvers.barycenters.equation import Barycentric
from ot_jax.solvers.barycenters.inputs import BarycenterInputs, BarycenterProblem


class Method(eqx.Module):
    """Which barycenter to compute."""

    accelerate: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _equation(self, problem: BarycenterProblem, source: Geometry) -> tuple[Barycentric, Faults]:
        """The equation, and the checks of the method's own numbers. `source` is the user's geometry."""

    def _restricted(self, restrict: Callable[[Array], Array]) -> "Method":
        """The method for a coarser grid, to which `restrict` takes flat masses."""
        return self

    def _ill_posed(self) -> str | None:
        return None

    def _cause(self, inputs: BarycenterInputs) -> str | None:
        """See `cause`."""
        return None


def ill_posed(method: Method) -> str | None:
    """If the method's limit has no useful derivative, the option that would give it one."""
    return method._ill_posed()


def cause(method: Any, inputs: BarycenterInputs) -> str | None:
    """Why these inputs may have failed to converge, if the method can tell."""
    traced = any(map(is_traced, jax.tree.leaves((inputs.geometries, inputs.epsilon))))
    return method._cause(inputs) if isinstance(method, Method) and not traced else None
