"""The static choices of an entropic solve."""

from typing import Any

import equinox as eqx

from ot_jax.backends.base import Backend
from ot_jax.core.arrays import check_count, check_flag
from ot_jax.iteration.linear import Implicit
from ot_jax.iteration.loop import Loop
from ot_jax.iteration.unrolled import Adjoint, Unrolled, check_adjoint
from ot_jax.solvers.entropic.penalty import Penalty
from ot_jax.solvers.entropic.problem import Problem
from ot_jax.solvers.entropic.semidual import VARIANTS


class Sinkhorn(eqx.Module):
    """How `sinkhorn` and `sinkhorn_divergence` iterate. No option changes the solution.

    Args:
        anderson: 0 for plain steps. With any other count they are accelerated by conjugate gradients, which
            on this problem do the work of Anderson's method with a memory of any length.
        anneal: Whether to lower epsilon in stages from the scale of the costs. A good warm start skips them.
        variant: With `rho`, the iteration: `"standard"` (F), `"translated"` (G) or `"invariant"` (H). The
            default is the last for the KL penalty, and the second for Berg's, which has no invariant one.
    """

    anderson: int = eqx.field(static=True)
    anneal: bool = eqx.field(static=True)
    variant: str | None = eqx.field(static=True)

    def __init__(self, *, anderson: int = 16, anneal: bool = True, variant: str | None = None):
        self.anderson = check_count("anderson", anderson, 0)
        self.anneal = check_flag("anneal", anneal)
        if variant not in (None, *VARIANTS):
            raise ValueError(f"`variant` must be None or one of {VARIANTS}, got {variant!r}.")
        self.variant = variant


class Options(eqx.Module):
    """The static arguments of a solve."""

    method: Sinkhorn
    adjoint: Adjoint
    loop: Loop
    plan: bool = eqx.field(static=True)  # without it only the value is read, which takes no last pass

    def __init__(self, method: Any, adjoint: Any, loop: Loop, penalty: Penalty | None, plan: bool = True):
        self.adjoint, self.loop, self.plan = check_adjoint(adjoint), loop, plan
        if not isinstance(method, Sinkhorn | None):
            raise TypeError(f"`method` must be otx.Sinkhorn(...), got {method!r}.")
        if (
            isinstance(adjoint, Unrolled)
            and method is not None
            and (method.anderson or method.anneal or method.variant)
        ):
            raise ValueError("`adjoint` otx.Unrolled() takes plain steps. Leave `method` out.")
        self.method = Sinkhorn() if method is None else method
        if penalty is not None and penalty.berg and self.method.variant == "invariant":
            raise ValueError('`variant` "invariant" needs the KL `penalty`. Use "translated".')

    def variant(self, problem: Problem) -> str:
        if not isinstance(problem.marginal, Penalty):
            return "standard"
        return self.method.variant or ("translated" if problem.marginal.berg else "invariant")

    def coarsens(self, backend: Backend) -> bool:
        """Whether a solve with no start takes one from a coarser problem."""
        return backend.coarsens and self.method.anneal and isinstance(self.adjoint, Implicit)
