"""An entropic problem between two measures: its checks and its dual objective."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from ot_jax.backends.base import Backend
from ot_jax.backends.kernel import Kernel, Scaling
from ot_jax.core.arrays import Columns, Rows, as_scalar, log_weights, replace, round_off, tiny, working_dtype
from ot_jax.core.faults import MASS_TOL, Faults, fault, weight_faults, with_trusted_slope
from ot_jax.geometry.base import (
    Geometry,
    backend_of,
    check_geometry,
    check_weights,
    flat_weights,
    geometry_faults,
    padded_measures,
    padded_shape,
    prepared,
)
from ot_jax.solvers.entropic.penalty import Pair, Penalty


class Problem(eqx.Module):
    """Checked inputs: flat, and in one precision."""

    geometry: Geometry
    a: Rows
    b: Columns
    epsilon: Scalar

    @property
    def backend(self) -> Backend:
        return backend_of(self.geometry).for_reading()

    def kernel(self, f: Rows, g: Columns, b: Columns) -> Kernel:
        """The plan of these potentials and column weights, with each row divided by its own weight."""
        return self.backend.kernel(Scaling.of_plan(f, g, b, self.epsilon))

    def looks_mirrored(self) -> Array:
        """A cheap hint that this is a measure against itself."""
        if len(self.a) != len(self.b):
            return jnp.array(False)
        return (self.a == self.b).all() & self.backend.costs.looks_symmetric()

    def lonely_points(self, backend: Backend) -> Pair:
        """Those on each side that have no allowed partner."""
        if not backend.costs.forbids:
            return jnp.array(False), jnp.array(False)
        rows, columns = backend.minimum(log_weights(self.b)), backend.T.minimum(log_weights(self.a))
        return rows == jnp.inf, columns == jnp.inf

    def norm(self) -> float:
        """That of a step's Jacobian. Each potential of the smaller side moves many of the larger."""
        n, m = len(self.a), len(self.b)
        return math.sqrt(max(n, m) / min(n, m))

    def potentials(self, z: Array) -> tuple[Rows, Columns]:
        """Split a vector of unknowns into f and g. One of a single side's length stands for both."""
        return z[: len(self.a)], z[-len(self.b) :]

    def gauged(self, f: Rows, g: Columns) -> tuple[Rows, Columns]:
        """The equivalent potentials with <a, f> = <b, g>."""
        shift = ((self.b * g).sum() - (self.a * f).sum()) / (2 * self.a.sum())
        return f + shift, g - shift

    def translated(self, f: Rows, g: Columns) -> tuple[Rows, Columns]:
        """The potentials of the dual, from those of the plan."""
        return f, g

    def ratios(self, f: Rows, g: Columns) -> tuple[Rows, Columns]:
        """The marginals that are optimal for these potentials, over the weights."""
        return jnp.ones_like(f), jnp.ones_like(g)

    def response(self, softmin: Columns, f: Rows, g: Columns) -> Columns:
        """The column potential for this soft-min. It may be of other points than the solution (f, g)."""
        return softmin

    def payoff(self, f: Rows, g: Columns) -> Scalar:
        """The dual's terms in one potential alone."""
        return (self.a * f).sum() + (self.b * g).sum()

    def reference_mass(self, marginal: Array) -> Scalar:
        """What an error is relative to: the plan's mass, unless that is next to nothing."""
        return jnp.maximum(marginal.sum(), tiny(marginal) ** 0.5 * self.a.sum())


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

    def measures(self) -> tuple[Rows, Columns]:
        (n, m), dtype = self.geometry.shape, self.epsilon.dtype
        return flat_weights(self.a, n, dtype), flat_weights(self.b, m, dtype)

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
        return Problem(prepared(self.geometry, a, b), a, b, epsilon), geometry_faults(self.geometry) | faults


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


def dual(problem: Problem, held: Problem, z: Array, scalings: Pair | None = None) -> Scalar:
    """A function with the first derivatives that V - epsilon |a| |b| has in the problem's parameters.

    The dual is the payoff less epsilon |P|. At the optimum d|P|/da is known, so the weights inside P are
    held, and a gradient in the weights alone takes no pass over the pairs. `scalings` of P's rows and columns
    make up for the rounding of z.
    """
    (f, g), a, b = held.potentials(z), held.a, held.b
    rows, columns = held.ratios(f, g)
    u, v = scalings or (1.0, 1.0)
    mass = problem.kernel(f, g, b * v).mass(a * u)
    mass += ((problem.a - a) * rows).sum() + ((problem.b - b) * columns).sum()
    return problem.payoff(*held.translated(f, g)) - problem.epsilon * mass
