"""The arguments of a problem between two measures, checked."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree, Scalar

from ot_jax.core.arrays import Columns, Rows, as_scalar, replace, round_off, working_dtype
from ot_jax.core.faults import MASS_TOL, Faults, fault, weight_faults, with_trusted_slope
from ot_jax.geometry.base import (
    Geometry,
    check_geometry,
    check_weights,
    flat_weights,
    geometry_faults,
    padded_measures,
    padded_shape,
    prepared,
)
from ot_jax.solvers.entropic.marginal import Marginal
from ot_jax.solvers.entropic.partial import Capped
from ot_jax.solvers.entropic.penalty import Penalty
from ot_jax.solvers.entropic.problem import Problem


class Inputs(eqx.Module):
    """A user's arguments as arrays of checked shapes."""

    geometry: Geometry
    a: Array | None
    b: Array | None
    epsilon: Scalar
    tol: Scalar
    penalty: Penalty | None
    mass: Scalar | None

    def __init__(
        self,
        geometry: Any,
        a: Any,
        b: Any,
        epsilon: Any,
        tol: Any,
        rho: Any = None,
        penalty: Any = "kl",
        mass: Any = None,
    ):
        check_geometry(geometry)
        self.geometry = geometry
        self.a, self.b = check_weights(geometry, "a", a, 0), check_weights(geometry, "b", b, 1)
        dtype = working_dtype(geometry, self.a, self.b)
        self.epsilon = as_scalar("epsilon", epsilon, dtype)
        self.tol = as_scalar("tol", tol, dtype)
        self.penalty = Penalty.checked(rho, penalty, dtype)
        self.mass = None if mass is None else as_scalar("mass", mass, dtype)
        if mass is not None and rho is not None:
            raise ValueError("`mass` and `rho` are two ways to leave mass behind. Set only one of them.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.shape

    def padded(self, *others: PyTree) -> Self | None:
        """The inputs in their size class, if a call with these other arguments should be made there."""
        if (shape := padded_shape(self.geometry, self, others)) is None:
            return None
        geometry, (a, b) = padded_measures(self.geometry, (self.a, self.b), shape, self.epsilon.dtype)
        return replace(self, geometry=geometry, a=a, b=b)

    @property
    def uniform(self) -> bool:
        """Whether both sides have the same weights, which a program then handles once."""
        return self.a is None and self.b is None and len(set(self.geometry.shape)) == 1

    def measures(self) -> tuple[Rows, Columns]:
        (n, m), dtype = self.geometry.shape, self.epsilon.dtype
        return flat_weights(self.a, n, dtype), flat_weights(self.b, m, dtype)

    def marginal(self) -> Marginal:
        if self.mass is None:
            return self.penalty or Marginal()
        a, b = self.measures()  # the mass may pass a side's by round-off
        return Capped(
            self.mass * lax.stop_gradient(jnp.minimum(1, jnp.minimum(a.sum(), b.sum()) / self.mass))
        )

    def problem(self) -> tuple[Problem, Faults]:
        """The problem. If it is balanced, both measures are scaled to the geometric mean of their masses."""
        a, b = self.measures()
        if self.mass is None:
            a, b, faults = balanced(a, b, (self.a, self.b), self.penalty)
        else:
            fits = (self.mass > 0) & (self.mass <= (1 + MASS_TOL) * jnp.minimum(a.sum(), b.sum()))
            faults = weight_faults("a", a) | weight_faults("b", b)
            faults |= fault(~fits, "`mass` must be positive, and at most the mass of `a` and that of `b`.")
        epsilon = with_trusted_slope(self.epsilon, len(a) * len(b))
        problem = Problem(
            prepared(self.geometry, a, b), a, a if self.uniform else b, epsilon, self.marginal()
        )
        return problem, geometry_faults(self.geometry) | faults


def balanced(a: Rows, b: Columns, given: PyTree, penalty: Penalty | None) -> tuple[Rows, Columns, Faults]:
    """The weights, scaled to one mass if they must agree. `given` holds them in the caller's precision."""
    ratio, faults = jnp.sqrt(b.sum() / a.sum()), Faults()
    if penalty is not None:
        ratio, faults = jnp.where(penalty.hard, ratio, 1), penalty.faults()
    coarsest = max((round_off(w) for w in jax.tree.leaves(given) if eqx.is_inexact_array(w)), default=0)
    unequal = fault(
        jnp.abs(ratio**2 - 1) > max(MASS_TOL, coarsest),
        "`a` and `b` have unequal masses. Normalise both (a / a.sum()), "
        "or set `rho` for unbalanced transport.",
    )
    return a * ratio, b / ratio, faults | weight_faults("a", a) | weight_faults("b", b) | unequal
