"""The one loop that drives every solver."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Scalar

from ot_jax.core.arrays import check_count, check_flag, select
from ot_jax.core.batching import batch_max
from ot_jax.core.devices import on_gpu
from ot_jax.core.fusion import together
from ot_jax.iteration import progress
from ot_jax.iteration.packed import packed_while

State = TypeVar("State")

# A straight step has no conditional. A branching one has one that it seldom takes.
Form = Literal["straight", "branching", "any"]

BURST = 4  # the steps that a GPU takes between two tests, at each of which the host waits for it


class Signal(NamedTuple):
    """What a state tells the loop."""

    error: Scalar
    done: Bool[Array, ""]
    stale: Bool[Array, ""] | bool = False  # the workspace must be rebuilt before the next step
    bounds: tuple[Scalar, ...] = ()  # a certified solver's lower and upper


class Scratch(eqx.Module):
    """A large part of a state, where a step that is dropped may leave what it wrote. That spares a copy."""


class Stages(eqx.Module, Generic[State]):
    """What the loop runs. Write a `Solver`, unless the algorithm switches between several of them."""

    @abc.abstractmethod
    def stage(self, loop: "Loop", run: "Run") -> "Run":
        """All the work on one workspace."""

    @abc.abstractmethod
    def signal(self, state: State) -> Signal:
        """The state's residual, and whether to go on."""


class Solver(Stages[State]):
    """An algorithm: a step on a pure state."""

    @property
    def form(self) -> Form:
        """It decides how many steps a GPU takes between two tests."""
        return "any"

    def prepare(self, state: State) -> tuple[State, Any]:
        """Build the costly arrays that many steps share, and return a state that is not stale."""
        return state, None

    @abc.abstractmethod
    def step(self, state: State, workspace: Any, count: Int[Array, ""]) -> State:
        """One step, after `count` earlier ones."""

    def attempt(self, state: State, workspace: Any, count: Int[Array, ""]) -> tuple[State, Array | bool]:
        """A branching step without its branch, and whether it had no need of it."""
        return self.step(state, workspace, count), True

    def conclude(self, state: State, workspace: Any) -> State:
        """Finish with a workspace that is stale, or the last. This is the place for costly checks."""
        return state

    def stage(self, loop: "Loop", run: "Run") -> "Run":
        run, workspace = loop.advance(self, run)
        return run._replace(state=self.conclude(run.state, workspace))


class Run(NamedTuple):
    state: Any
    steps: Int[Array, ""]
    history: Array | None  # the error at each step
    bounds: Array | None = None


class Loop(eqx.Module):
    """The static options of a run. `label` names the progress bar, or is None for no bar."""

    max_steps: int = eqx.field(static=True)
    history: bool = eqx.field(static=True, default=False)
    label: str | None = eqx.field(static=True, default=None)

    @staticmethod
    def checked(name: str, max_steps: Any, history: Any, progress: Any) -> "Loop":
        label = name if check_flag("progress", progress) else None
        return Loop(check_count("max_steps", max_steps), check_flag("history", history), label)

    def run(self, solver: Stages[State], state: State) -> Run:
        """Step until done."""

        def stage(run: Run) -> Run:
            return together(self._record(solver, solver.stage(self, run)))

        run = self._start(solver, state)
        return self._finish(lax.while_loop(functools.partial(self.running, solver), stage, run))

    def advance(self, solver: Solver[State], run: Run) -> tuple[Run, Any]:
        """Build a workspace, and step until it is stale.

        The workspace is a constant of this inner loop. It is never copied, and under vmap rebuilding it
        stays rare, where a `lax.cond` would run at every step.
        """
        state, workspace = solver.prepare(run.state)
        run, stepping = run._replace(state=state), functools.partial(self._stepping, solver)

        def step(run: Run) -> Run:
            return together(self._step(solver, workspace, run))

        if not on_gpu() or self.label is not None:  # a progress bar makes the host wait in any case
            return lax.while_loop(stepping, step, run), workspace
        bursts = functools.partial(self._bursts, solver, workspace, 1 if solver.form == "any" else BURST)
        if solver.form == "branching":
            return lax.while_loop(stepping, lambda run: bursts(step(run)), run), workspace
        return bursts(run), workspace

    def _stepping(self, solver: Solver[State], run: Run) -> Bool[Array, ""]:
        return self.running(solver, run) & jnp.logical_not(solver.signal(run.state).stale)

    def _bursts(self, solver: Solver[State], workspace: Any, length: int, run: Run) -> Run:
        """Take `length` steps at a time, until the workspace is stale or one of them needs its branch.

        Steps past the end are computed and then dropped, so the iterates are those of the plain loop.
        """

        def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            run, going = carry
            state, sure = solver.attempt(run.state, workspace, run.steps)
            taken = going & sure
            run = jax.tree.map(
                lambda new, old: new if isinstance(new, Scratch) else jnp.where(taken, new, old),
                self._record(solver, run._replace(state=state, steps=run.steps + 1)),
                run,
                is_leaf=lambda node: isinstance(node, Scratch),
            )
            return run, taken & self._stepping(solver, run)

        return packed_while(lambda carry: carry[1], step, (run, self._stepping(solver, run)), length)[0]

    def unroll(self, solver: Solver[State], state: State) -> Run:
        """The same run in a form that JAX can differentiate in both modes.

        Three nested checkpointed scans keep 3 max_steps^(1/3) states, and skip the steps after the end.
        """

        def step(run: Run) -> Run:
            state, workspace = solver.prepare(run.state)
            return select(
                self.running(solver, run), self._step(solver, workspace, run._replace(state=state)), run
            )

        def repeat(inner: Callable[[Run], Run]) -> Callable[[Run], Run]:
            @functools.partial(jax.checkpoint, prevent_cse=False)
            def body(run: Run, _: None) -> tuple[Run, None]:
                return lax.cond(batch_max(self.running(solver, run)), inner, lambda run: run, run), None

            return lambda run: lax.scan(body, run, length=math.ceil(self.max_steps ** (1 / 3)))[0]

        return self._finish(repeat(repeat(repeat(step)))(self._start(solver, state)))

    def _start(self, solver: Stages[State], state: State) -> Run:
        run, signal = Run(state, jnp.zeros((), jnp.int32), None), solver.signal(state)
        if not self.history:
            return run
        blank = jnp.full(self.max_steps, jnp.nan, signal.error.dtype)
        return run._replace(history=blank, bounds=jnp.stack([blank, blank], 1) if signal.bounds else None)

    def running(self, solver: Stages[State], run: Run) -> Bool[Array, ""]:
        return (run.steps < self.max_steps) & ~solver.signal(run.state).done

    def _step(self, solver: Solver[State], workspace: Any, run: Run) -> Run:
        run = run._replace(state=solver.step(run.state, workspace, run.steps), steps=run.steps + 1)
        if self.label is not None:
            progress.show(self.label, self.max_steps, run.steps, solver.signal(run.state).error)
        return self._record(solver, run)

    def _record(self, solver: Stages[State], run: Run) -> Run:
        if run.history is None:
            return run
        signal = lax.stop_gradient(solver.signal(run.state))
        last = jnp.where(run.steps > 0, run.steps - 1, self.max_steps)  # an index past the end is dropped
        bounds = None if run.bounds is None else run.bounds.at[last].set(jnp.stack(signal.bounds))
        return run._replace(history=run.history.at[last].set(signal.error), bounds=bounds)

    def _finish(self, run: Run) -> Run:
        if self.label is not None:
            progress.close(self.label, run.steps)
        return run
