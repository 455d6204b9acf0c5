"""What `barycenter` returns. Its value and potentials are computed when they are read."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import flushed, normalised
from ot_jax.core.batching import over_batch
from ot_jax.core.eager import quick_jit
from ot_jax.core.elementary import exp
from ot_jax.core.faults import nan_if
from ot_jax.geometry.base import flat_weights, prepared
from ot_jax.iteration.equation import Vector
from ot_jax.iteration.implicit import envelope
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.status import Solution
from ot_jax.iteration.unrolled import Adjoint, Unrolled
from ot_jax.plans.lazy import Plan, RoundedPlan
from ot_jax.plans.rounding import Point
from ot_jax.solvers.barycenters.channels import over_channels
from ot_jax.solvers.barycenters.derivative import differentiable, objective
from ot_jax.solvers.barycenters.equation import Barycentric, Solved, Support
from ot_jax.solvers.barycenters.inputs import BarycenterInputs
from ot_jax.solvers.barycenters.method import Method


class Couplings(NamedTuple):
    """What the plans are made of."""

    masses: Support
    f: Float[Array, "K n"]
    g: Float[Array, "K m"]
    translation: Array | float = 0.0  # from f to g, which the plans do not feel


class Outcome(eqx.Module):
    """What one solve found."""

    inputs: BarycenterInputs
    z: Vector
    temperature: Scalar  # the unit of the potentials in z

    @abc.abstractmethod
    def value(self) -> Scalar:
        """The objective."""

    @abc.abstractmethod
    def couplings(self) -> Couplings:
        """The flat masses and potentials."""

    def plan(self, k: int, fields: Any) -> Plan:
        return Plan(*fields)

    def potentials(self) -> tuple[Array, Array]:
        rows, columns = self.inputs.geometries[0].weight_shapes
        _, f, g, translation = self.couplings()
        f, g = f - translation, g + translation
        return f.reshape(-1, *rows), g.reshape(-1, *columns) if len(columns) > 1 else g

    def plans(self) -> tuple[Plan, ...]:
        inputs, (mu, f, g, _), plans = self.inputs, self.couplings(), []
        mu = flushed(mu)
        for k, measure in enumerate(inputs.measures):
            geometry = inputs.geometries[k % len(inputs.geometries)]
            nu = flat_weights(measure, geometry.shape[1], mu.dtype)
            nu = normalised(nu) if inputs.rho is None else nu
            fields = prepared(geometry, mu, nu), mu, nu, f[k], g[k, : len(nu)], self.temperature
            plans.append(self.plan(k, fields))
        return tuple(plans)


class Regularised(Outcome):
    """Derivatives are attached only to what is read."""

    method: Method
    adjoint: Adjoint

    def _read(self, z: Vector) -> tuple[Barycentric, Solved]:
        equation = self.method._equation(self.inputs.problem()[0], self.inputs.geometries[0])[0]
        return equation, equation.step(*equation.split(z), equation.exact(), refine=False).solved

    @quick_jit
    def value(self) -> Scalar:
        equation, solved = self._read(self.z)
        z = equation.join(*solved[:2])
        if isinstance(self.adjoint, Unrolled):
            psi, own = solved[:2]
            return equation.value(equation.objective(equation, psi, own))
        held, z = lax.stop_gradient((equation, z))
        return envelope(objective(held, held, z), equation, z, objective=objective, options=self.adjoint)

    @quick_jit
    def couplings(self) -> Couplings:
        equation, solved = self._read(self.z)
        if isinstance(self.adjoint, Implicit):
            solved = differentiable(equation, lax.stop_gradient(solved), self.adjoint)
        potentials = (equation.epsilon * x for x in equation.marginals.potentials(solved.sums, solved.psi))
        return Couplings(equation.marginals.unit * exp(solved.log_masses), *potentials)


class Exact(Outcome):
    """At epsilon = 0."""

    found: tuple[Scalar, Couplings]
    point: Point
    repaired: Array

    def value(self) -> Scalar:
        return self.found[0]

    def couplings(self) -> Couplings:
        return self.found[1]

    def plan(self, k: int, fields: Any) -> Plan:
        (anchor, offset, beta), m = self.point, len(fields[2])
        return RoundedPlan(*fields, Point(anchor[k, :m], offset[k, :m], beta), self.repaired[k])  # type: ignore[call-arg]


class Coloured(eqx.Module):
    """The stacked outcomes of the channels, and the share of each. With `rho` each is whole."""

    each: Outcome
    shares: Float[Array, " C"]  # NaN if any channel's input is invalid
    axis: int = eqx.field(static=True)

    def value(self) -> Scalar:
        return (self.shares * over_channels(lambda outcome: outcome.value(), self.each)).sum()

    def potentials(self) -> tuple[Array, Array]:
        potentials = over_channels(lambda outcome: outcome.potentials(), self.each)
        potentials = nan_if(potentials, jnp.isnan(self.shares).any())
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, self.axis), potentials)

    def plans(self) -> tuple[Plan, ...]:
        return jax.vmap(Outcome.plans)(self.each)


class BarycenterSolution(Solution):
    """The result of `barycenter`. Each read of the value, a potential or the plans takes a few passes.

    Attributes:
        masses: The barycenter, shaped like the weights of the geometry's first side. Without `rho` it has
            mass 1.

    With a `channel_axis`, the masses and potentials have that axis too. The value is the mean over the
    channels, weighted by their masses, or with `rho` their sum. The status is that of the worst.
    """

    masses: Array
    _outcome: Outcome | Coloured

    _shown: ClassVar[tuple[str, ...]] = ("masses",)

    @property
    def value(self) -> Scalar:
        """The method's objective.

        For `IBP` and `DoublyEntropic` it is the dual one, a lower bound at every step. For `Debiased` it
        leaves out the constant terms `V(nu_k, nu_k) / 2`. With epsilon = 0 it is the mean cost of the plans,
        an upper bound.
        """
        return over_batch(lambda outcome: outcome.value(), self.status.ndim)(self._outcome)

    @property
    def f(self) -> Array:
        """The K potentials on the barycenter's support."""
        return over_batch(lambda outcome: outcome.potentials()[0], self.status.ndim)(self._outcome)

    @property
    def g(self) -> Array:
        """The K potentials on the measures, of mean 0 without `rho`. Those of a list are padded."""
        return over_batch(lambda outcome: outcome.potentials()[1], self.status.ndim)(self._outcome)

    @property
    def plans(self) -> tuple[Plan, ...]:
        """The K lazy plans, each from the barycenter to one measure. Channels are a batch of such plans."""
        return over_batch(lambda outcome: outcome.plans(), self.status.ndim)(self._outcome)
