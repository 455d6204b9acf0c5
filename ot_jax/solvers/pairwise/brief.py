"""A first try at a small balanced pair, in a program that compiles several times sooner than `sinkhorn`'s.

It has Anderson's acceleration and the same test of the value's error, but no checks of its input, no
annealing, no Newton steps and no derivative. A pair that it does not solve goes to the full solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ot_jax.core.arrays import Columns, Rows, dot, round_off, tiny
from ot_jax.core.elementary import capped_exp, exp, log
from ot_jax.core.fusion import totals
from ot_jax.iteration import anderson
from ot_jax.iteration.fixed_point import LONGEST_JUMP
from ot_jax.iteration.guarded import Stakes
from ot_jax.iteration.loop import Loop, Signal, Solver
from ot_jax.solvers.entropic.accuracy import Aim
from ot_jax.solvers.entropic.alternating import kernel_reach, marginal_gaps

DEPTH = 8
# One pair that is left over costs a compilation, so a small one may go on while it has read few entries of K.
STEPS_FOR_ANY, STEPS_FOR_SMALL, MOST_ENTRIES = 200, 2000, 2**27
LIGHTEST = 1e-12  # K has no weights in it, so beside a lighter one its underflow could hide some mass


class Workspace(NamedTuple):
    K: Float[Array, "n m"]  # exp((f + anchor - C) / epsilon). Each row and column has a largest entry of 1.
    prices: Columns  # as in a `Survey`
    dual: Scalar  # <a, f> + <b, anchor>
    noise: Scalar  # the error that the rounding of those potentials may cause


class BriefState(NamedTuple):
    anchor: Columns
    offset: Columns  # from it, in units of epsilon
    plain: Columns  # the same without extrapolation
    memory: anderson.Memory
    merit: Scalar  # the semi-dual at the last accepted offset
    value: Scalar
    error: Scalar
    stale: Array


class Brief(Solver[BriefState]):
    """Sinkhorn's steps between weights of mass 1.

    `baseline` is what a divergence subtracts from the value. It is NaN for a measure against itself, which
    takes averaged steps.
    """

    C: Float[Array, "n m"]
    a: Rows
    b: Columns
    epsilon: Scalar
    tol: Scalar
    baseline: Scalar

    def signal(self, state: BriefState) -> Signal:
        return Signal(state.error, ~(state.error > self.tol), state.stale)

    def prepare(self, state: BriefState) -> tuple[BriefState, Workspace]:
        C, a, b, epsilon = self.C, self.a, self.b, self.epsilon
        g = state.anchor + epsilon * state.plain
        f = (C - jnp.where(b > 0, g, -jnp.inf)).min(1)
        anchor = (C - jnp.where(a > 0, f, -jnp.inf)[:, None]).min(0)
        K = capped_exp((anchor - (C - f[:, None])) / epsilon, 0)
        # A cold start is the anchor itself, a c-transform, which already reaches every column.
        offset = jnp.where(state.stale, jnp.maximum((g - anchor) / epsilon, -kernel_reach(a) / 2), 0)
        rows, columns, *sizes = totals(a * f, b * anchor, a * abs(f), b * abs(anchor))
        # Only at a cold start is f each row's least cost. Later 0 stands for that, since none is negative.
        prices = dot(a, C) - jnp.where(state.stale, 0, rows)
        workspace = Workspace(K, prices, rows + columns, round_off(a) * (8 + 2 * sum(sizes) / epsilon))
        state = state._replace(anchor=anchor, offset=offset, plain=offset, stale=jnp.array(False))
        return state._replace(memory=anderson.restart(state.memory)), workspace

    def step(self, state: BriefState, workspace: Workspace, count: Array) -> BriefState:
        a, b, epsilon, x, itself = self.a, self.b, self.epsilon, state.offset, jnp.isnan(self.baseline)
        rows = dot(workspace.K, b * exp(x)) + tiny(a)
        p, q = -log(rows), jnp.where(b > 0, -log(dot(a / rows, workspace.K) + tiny(a)), 0)
        stakes = Stakes(b, workspace.prices, epsilon + jnp.inf, 8 * round_off(a), epsilon)
        gaps, losses = marginal_gaps(b, q - x), stakes.losses(q - x)
        error, loss, first, before, after = totals(gaps, losses, a * p, b * x, b * q)
        merit, value = first + before, workspace.dual + epsilon * (first + after - 1)
        scale = Aim(workspace.prices, jnp.where(itself, -epsilon, self.baseline)).scale(value, epsilon)
        error = jnp.maximum(error + workspace.noise, loss / (scale + tiny(a)))

        # An extrapolation that lowered the semi-dual gives way to the plain step.
        rejected = (state.memory.seen > 1) & ~(merit >= state.merit - 16 * round_off(a) * (1 + abs(merit)))
        plain = q
        if len(a) == len(b):  # such a measure's f and anchor are both 0
            plain = jnp.where(itself & (b > 0), (x + p) / 2, q)
        plain = jnp.where(rejected, state.plain, plain)
        memory, jump = anderson.extrapolate(state.memory, plain, jnp.sqrt(b) * (plain - x))
        # Within this reach, the entries of K that have underflowed carry no mass.
        stale = jnp.abs(plain).max() > kernel_reach(a)
        return BriefState(
            anchor=state.anchor,
            offset=plain + jnp.where(rejected, 0, jnp.clip(jump, -LONGEST_JUMP, LONGEST_JUMP)),
            plain=plain,
            memory=anderson.restart(memory, rejected),
            merit=jnp.where(rejected, state.merit, merit),
            value=value,
            error=jnp.where(stale, jnp.inf, error),
            stale=stale,
        )


def briefly(solver: Brief, max_steps: int, skip: Array) -> tuple[Scalar, Array, Scalar]:
    """The value without its term epsilon |a| |b|, the steps and the error."""
    zero, error = jnp.zeros_like(solver.b), jnp.where(skip, jnp.nan, solver.tol + jnp.inf)
    state = BriefState(zero, zero, zero, anderson.empty(DEPTH, zero), error, error, error, jnp.array(False))
    affordable = max(STEPS_FOR_ANY, min(STEPS_FOR_SMALL, MOST_ENTRIES // solver.C.size))
    run = Loop(min(max_steps, affordable)).run(solver, state)
    return run.state.value, run.steps, run.state.error
