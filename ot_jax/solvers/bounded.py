"""What the solvers of unregularised transport return."""

from typing import ClassVar

from jaxtyping import Array, Scalar

from ot_jax.iteration.status import Solution
from ot_jax.plans.lazy import Plan

NO_DERIVATIVE = (
    "With `epsilon` = 0 the plan and the potentials jump as the inputs move, so they have no derivative, and "
    "the value has no second one. Use epsilon > 0, or hold them fixed with jax.lax.stop_gradient."
)


class TransportSolution(Solution):
    """The result of `transport` and `transport_1d`. The bounds hold also when it has not converged.

    Attributes:
        lower_bound: The dual objective of `f` and `g`.
        upper_bound: The objective of `plan`.
        f: The first side's potential. With epsilon = 0, `f_i + g_j <= C_ij` for all pairs.
        g: The second side's potential.
        plan: A lazy or a sparse plan, with exactly the marginals `a` and `b`, if the problem is balanced.
        bounds_history: With `history=True`, the best lower and upper bound at each step, `(max_steps, 2)`.
    """

    lower_bound: Scalar
    upper_bound: Scalar
    f: Array
    g: Array
    plan: Plan
    bounds_history: Array | None

    _shown: ClassVar[tuple[str, ...]] = ("lower_bound", "upper_bound")

    @property
    def value(self) -> Scalar:
        """The upper bound."""
        return self.upper_bound
