"""An entropic problem between two measures: its checks and its dual objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax._arrays import as_scalar, round_off, working_dtype
from ot_jax._faults import Faults, fault, weight_faults
from ot_jax.geometry.base import Columns, Geometry, Rows, check_geometry

MASS_TOL = 1e-4  # the relative difference of two masses that counts as round-off


class Problem(eqx.Module):
    """Checked inputs: flat, and in one precision."""

    geometry: Geometry
    a: Rows
    b: Columns
    epsilon: Scalar

    def potentials(self, z: Array) -> tuple[Rows, Columns]:
        """Split a vector of unknowns into f and g. One of a single side's length stands for both."""
        return z[: len(self.a)], z[-len(self.b) :]

    def gauged(self, f: Rows, g: Columns) -> tuple[Rows, Columns]:
        """The equivalent potentials with <a, f> = <b, g>."""
        shift = ((self.b * g).sum() - (self.a * f).sum()) / (2 * self.a.sum())
        return f + shift, g - shift


class Inputs(eqx.Module):
    """A user's arguments as arrays of checked shapes."""

    geometry: Geometry
    a: Array | None
    b: Array | None
    epsilon: Scalar
    tol: Scalar

    def __init__(self, geometry: Any, a: Any, b: Any, epsilon: Any, tol: Any):
        check_geometry(geometry)
        self.geometry = geometry
        self.a, self.b = geometry._weights("a", a, 0), geometry._weights("b", b, 1)
        dtype = working_dtype(geometry, self.a, self.b)
        self.epsilon = as_scalar("epsilon", epsilon, dtype)
        self.tol = as_scalar("tol", tol, dtype)

    def measures(self) -> tuple[Rows, Columns]:
        dtype = self.epsilon.dtype
        return self.geometry._measure(self.a, 0, dtype), self.geometry._measure(self.b, 1, dtype)

    def balanced(self) -> tuple[Problem, Faults]:
        """The problem with both measures scaled to the geometric mean of their masses."""
        a, b = self.measures()
        ratio = jnp.sqrt(b.sum() / a.sum())
        coarsest = max(
            (round_off(w) for w in jax.tree.leaves((self.a, self.b)) if eqx.is_inexact_array(w)), default=0
        )
        unequal = fault(
            jnp.abs(ratio**2 - 1) > max(MASS_TOL, coarsest),
            "`a` and `b` have unequal masses. Normalise both (a / a.sum()), "
            "or set `rho` for unbalanced transport.",
        )
        faults = self.geometry._faults() | weight_faults("a", a) | weight_faults("b", b) | unequal
        return Problem(self.geometry._prepare(a, b), a * ratio, b / ratio, self.epsilon), faults


def dual(problem: Problem, held: Problem, z: Array) -> Scalar:
    """A function with the first derivatives that V - epsilon |a| |b| has in the problem's parameters.

    The dual is <a, f> + <b, g> - epsilon |P|. At the optimum d|P|/da = 1 = d|P|/db, so the weights
    inside P are held, and a gradient in the weights alone takes no pass over the pairs.
    """
    (f, g), a, b = held.potentials(z), held.a, held.b
    rows = problem.geometry._apply(f, g, b, problem.epsilon, jnp.ones_like(g)[:, None])[:, 0]
    mass = (a * rows).sum() + (problem.a - a).sum() + (problem.b - b).sum()
    return (problem.a * f).sum() + (problem.b * g).sum() - problem.epsilon * mass
