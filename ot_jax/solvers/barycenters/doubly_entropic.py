"""The doubly entropic barycenter by damped Sinkhorn steps (Vaskevicius and Chizat, 2023), and its limits.

mu = argmin sum_k w_k V(mu, nu_k) + tau KL(mu | reference)       mu ~ reference exp(-sum_k w_k f_k / tau)
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Scalar

from ot_jax.core.arrays import (
    as_array,
    as_scalar,
    check_flag,
    dot,
    finite_or_zero,
    is_traced,
    is_zero,
    log_weights,
    normalised,
    replace,
    where_finite,
    working_dtype,
)
from ot_jax.core.elementary import exp, softmax
from ot_jax.core.faults import Faults, damping_fault, positive_fault, weight_faults
from ot_jax.geometry import Geometry
from ot_jax.geometry.base import check_weights, flat_weights
from ot_jax.solvers.barycenters.equation import Barycentric, Outer, Own, Support
from ot_jax.solvers.barycenters.inputs import BarycenterInputs, BarycenterProblem
from ot_jax.solvers.barycenters.method import Method
from ot_jax.solvers.barycenters.sums import Sums
from ot_jax.solvers.barycenters.unbalanced import Unbalanced


class IBP(Method):
    """The blurred barycenter of iterative Bregman projections: `DoublyEntropic` with `tau = epsilon`.

    Args:
        accelerate: Whether to use conjugate gradients and annealing. They do not change the solution.
    """

    accelerate: bool = eqx.field(static=True)

    def __init__(self, *, accelerate: bool = True):
        self.accelerate = check_flag("accelerate", accelerate)

    def _equation(self, problem: BarycenterProblem, source: Geometry) -> tuple[Barycentric, Faults]:
        return DoublyEntropic(tau=problem.epsilon)._equation(problem, source)

    def _cause(self, inputs: BarycenterInputs) -> str | None:
        return DoublyEntropic()._cause(inputs)


class DoublyEntropic(Method):
    """The minimiser of `sum_k w_k V(mu, nu_k) + tau KL(mu | reference)`.

    Args:
        tau: The outer regularisation, in the cost's units. None means `epsilon / 2`, which cancels the
            blur of the squared cost to second order. The number 0 gives the shrunken barycenter of V
            alone, by a sequence of IBP problems. That one is sparse, and is differentiated by unrolling.
        reference: Weights on the barycenter's support, which are normalised. Uniform by default.
        damping: The share of each Sinkhorn step to take. The default, `min(1, tau / epsilon)`, always
            converges. Plain undamped steps diverge for `tau < epsilon / 2`.
        accelerate: Whether to use conjugate gradients and annealing. They do not change the solution.
    """

    tau: Scalar | None
    reference: Array | None
    damping: Scalar | None
    accelerate: bool = eqx.field(static=True)
    _unpenalised: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        tau: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        damping: ArrayLike | None = None,
        accelerate: bool = True,
    ):
        self.tau = None if tau is None else as_scalar("tau", tau, None)
        self.reference = None if reference is None else as_array("reference", reference)
        self.damping = None if damping is None else as_scalar("damping", damping, None)
        self._unpenalised = self.tau is not None and is_zero(tau)
        self.accelerate = check_flag("accelerate", accelerate)

    def _ill_posed(self) -> str | None:
        return "tau > 0" if self._unpenalised else None

    def _cause(self, inputs: BarycenterInputs) -> str | None:
        if inputs.rho is None or any(map(is_traced, jax.tree.leaves(inputs))):
            return None
        relaxed = inputs.problem()[0].relaxed
        if relaxed is None or inputs.epsilon * relaxed.totals.mean() < relaxed.rho:
            return None
        return (
            "this method prices mass at epsilon times that of the measures. Here that is more than `rho`, so "
            "the barycenter vanishes. Divide the measures by one number, or use otx.Debiased()."
        )

    def _restricted(self, restrict: Callable[[Array], Array]) -> Method:
        if self.reference is None:
            return self
        return replace(self, reference=restrict(self.reference.ravel().astype(working_dtype(self.reference))))

    def _equation(self, problem: BarycenterProblem, source: Geometry) -> tuple[Barycentric, Faults]:
        epsilon = problem.epsilon
        reference = flat_weights(
            check_weights(source, "reference", self.reference, 0), source.shape[0], epsilon.dtype
        )
        faults = weight_faults("reference", reference)
        reference = normalised(reference)
        tau = (
            epsilon
            if self._unpenalised
            else epsilon / 2
            if self.tau is None
            else self.tau.astype(epsilon.dtype)
        )
        damping = (
            jnp.minimum(1, tau / epsilon) if self.damping is None else self.damping.astype(epsilon.dtype)
        )
        faults |= positive_fault("tau", tau, "For no outer penalty, pass the Python number 0.")
        faults |= damping_fault(damping)
        if self._unpenalised:
            return _Majorised(problem=problem, damping=damping, reference=reference), faults
        kind = _Penalised if problem.relaxed is None else _Unbalanced
        return kind(problem=problem, damping=damping, reference=reference, ratio=tau / epsilon), faults


class _Penalised(Barycentric):
    """The value is the concave dual objective."""

    reference: Support
    ratio: Scalar  # tau / epsilon

    def entropy_weight(self) -> Scalar:
        return self.ratio

    def logits(self, mixed: Support, own: Own) -> Support:
        return log_weights(self.reference) + where_finite(lambda x: x / self.ratio, mixed)

    def penalty(self, log_masses: Support, own: Own, sums: Sums | None) -> Scalar:
        return self.ratio * dot(exp(log_masses), _log_density(log_masses, self.reference))


class _Unbalanced(Unbalanced, _Penalised):
    """V has the term epsilon |mu| |nu|, and the reference has mass 1. So the unit of mass stays in sight."""

    @property
    def weights(self) -> Array:
        return self.marginals.lift * self.marginals.weights

    def bias(self) -> Scalar:
        relaxed = self.marginals
        price = 1 + relaxed.price(relaxed.power * relaxed.log_unit) - dot(relaxed.given, relaxed.totals)
        return self.epsilon * (price - self.ratio * relaxed.log_unit)

    def penalty(self, log_masses: Support, own: Own, sums: Sums | None) -> Scalar:
        return super().penalty(log_masses, own, sums) - self.ratio * exp(log_masses).sum()

    def value(self, objective: Scalar) -> Scalar:
        return (
            self.marginals.unit * (self.epsilon * objective + self.marginals.mismatch(self.epsilon))
            + self.epsilon * self.ratio
        )

    def outer(self, mixed: Support, log_masses: Support, own: Own, sums: Sums | None, refine: bool) -> Outer:
        # log mu feels the potentials in proportion to the plans' mean marginal over mu.
        relaxed = self.marginals
        ratio = relaxed.lift + relaxed.softness * (mixed.max() - self.bias() / self.epsilon)
        stiffness = 1 + relaxed.kept * jnp.maximum(ratio - relaxed.kept, 0)
        return Outer(log_masses, (own, log_masses), own, pace=lax.stop_gradient(1 / stiffness))


def _log_density(log_masses: Support, reference: Support) -> Support:
    return finite_or_zero(log_masses) - finite_or_zero(log_weights(reference))


class _Majorised(Barycentric):
    """tau = 0, as in Appendix F.1 of Janati et al. (2020).

    Adding epsilon KL(mu | previous mu) majorises the objective, and gives an IBP problem. Its unknown is
    the logarithm of the previous mu over the reference.
    """

    reference: Support

    def own_start(self) -> Own:
        return jnp.zeros_like(self.reference)[None]

    def logits(self, mixed: Support, own: Own) -> Support:
        return log_weights(self.reference) + own[0] + mixed

    def penalty(self, log_masses: Support, own: Own, sums: Sums | None) -> float:
        return 0.0

    def outer(self, mixed: Support, log_masses: Support, own: Own, sums: Sums | None, refine: bool) -> Outer:
        change = jnp.abs(exp(log_masses) - softmax(self.logits(jnp.zeros_like(mixed), own))).sum()
        updated = _log_density(log_masses, self.reference)
        growth = jnp.where(log_masses > -jnp.inf, updated - own[0], 0)
        return Outer(log_masses, (own, log_masses), updated[None], self.sparse_error(change, growth))

    def revived(self, own: Own) -> Own:
        # Mass returns only by multiplication, so no point may start empty. A fixed run just goes on.
        return jnp.where(self.problem.tol > 0, jnp.maximum(own, -8), own)

    def schedule(self, own: Own, outer: Outer, marginal_error: Scalar) -> Own:
        # An inner problem is solved once its error is small beside the outer change.
        return jnp.where(
            marginal_error <= outer.error / (2 * jnp.maximum(self.strictness(), 1)), outer.updated, own
        )
