"""How a solve ended, and how the user is told."""

import enum
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from ot_jax.core.arrays import is_traced, round_off
from ot_jax.core.devices import on_tpu
from ot_jax.core.faults import Faults, fault, nan_if
from ot_jax.iteration.loop import Loop, Run


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance. It is issued only outside jit and vmap."""


class Status(enum.IntEnum):
    """The values of a solution's `status`, from best to worst."""

    CONVERGED = 0
    MAX_STEPS = 1
    """Out of steps. The result is the best finite iterate."""
    ROUND_OFF = 2
    """The precision cannot reach the tolerance, so more steps would not help."""
    INFEASIBLE = 3
    """Every plan uses a forbidden pair."""
    INVALID_INPUT = 4
    """An argument holds values that are out of range. The results are NaN."""


_ADVICE = {
    Status.MAX_STEPS: "it ran out of steps. Raise `max_steps`, `tol` or any `epsilon`.",
    Status.ROUND_OFF: "round-off stops it short of `tol`. Raise `tol` or `epsilon`{}.",
    Status.INFEASIBLE: "the problem is infeasible: every plan uses a forbidden pair. Allow more pairs.",
    Status.INVALID_INPUT: "an input is invalid. Call it outside jit and vmap to learn which.",
}


def advice_for(status: Status) -> str:
    return _ADVICE[status].format("" if on_tpu() else ", or use float64 inputs")  # a TPU has none


def classify(*, invalid: Array, infeasible: Array, converged: Array, out_of_steps: Array) -> Int[Array, ""]:
    status = jnp.where(out_of_steps, Status.MAX_STEPS.value, Status.ROUND_OFF.value)
    status = jnp.where(converged, Status.CONVERGED.value, status)
    status = jnp.where(infeasible, Status.INFEASIBLE.value, status)
    return jnp.where(invalid, Status.INVALID_INPUT.value, status).astype(jnp.int32)


def cost_fault(status: Array, otherwise: str = "") -> Faults:
    """The one fault that only a solve can find, to be listed after all others."""
    message = f"`cost` is NaN or -inf for some pair of points{otherwise}. Check it and its parameters."
    return fault((status == Status.INVALID_INPUT.value).any(), message)


class Solution(eqx.Module):
    """What every solver returns.

    Attributes:
        status: An `otx.Status` value, one for each batch element under vmap.
        steps: The number of steps taken.
        error: The quantity that `tol` bounds, measured on what is returned.
        history: With `history=True`, the error at each step, padded with NaN to `max_steps`.
    """

    status: Int[Array, ""]
    steps: Int[Array, ""]
    error: Scalar
    history: Array | None

    _shown: ClassVar[tuple[str, ...]] = ("value",)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `error` is within `tol`, or within round-off if that is 0."""
        return self.status == Status.CONVERGED.value

    def check(self) -> Self:
        """The same solution, or an error if it has not converged, also under jit.

        Use the returned solution, or the compiler drops the check. Under vmap one failure fails the batch.
        """
        messages = [f"The solver did not converge: {advice_for(status)}" for status in _ADVICE]
        index = jnp.maximum(self.status - 1, 0)
        return eqx.branched_error_if(self, ~self.converged, index, messages)

    def __repr__(self) -> str:
        fields = (
            f"{name}={_brief(name, getattr(self, name))}"
            for name in (*self._shown, "status", "steps", "error")
        )
        return f"{type(self).__name__}({', '.join(fields)})"


def tolerance(tol: Scalar) -> Scalar:
    """The error that counts as converged. With `tol` = 0 it is that of round-off."""
    return jnp.where(tol == 0, 100 * round_off(tol), tol)


def ending(
    run: Run, loop: Loop, error: Scalar, tol: Scalar, invalid: Array, infeasible: Array | bool = False
) -> Solution:
    """The fields that all solutions share."""
    status = classify(
        invalid=invalid,
        infeasible=jnp.asarray(infeasible),
        converged=error <= tolerance(tol),
        out_of_steps=run.steps >= loop.max_steps,
    )
    return Solution(status, run.steps, nan_if(error, invalid), run.history)


def _brief(name: str, value: Array) -> str:
    if not eqx.is_array(value):
        return repr(value)
    if is_traced(value) or value.ndim or value.dtype.kind == "V":
        return f"{value.dtype}{list(value.shape)}"
    return Status(int(value)).name if name == "status" else f"{value.item():.6g}"
