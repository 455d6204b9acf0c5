"""The dual extragradient method: Algorithm 3 of Burns and Liang (2025).

Row i of the plan is a_i softmax_j(u_j - beta C_ij). With the scale S and k = 1 - epsilon / S, a step is

    middle = move(theta, plan(u, beta))                  beta' = k beta + 1 / S
    theta' = move(theta, plan(k u + theta / S, beta'))   u'    = k u + middle / S

`move` is a mirror step along the columns' relative error. The second sweep of a step and the first of
the next share a temperature, so one pass over the pairs does both.
"""

import math
import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ot_jax.backends.reduced import Transform, reach
from ot_jax.core.arrays import check_flag, round_off, select, tiny
from ot_jax.core.elementary import log
from ot_jax.iteration.loop import Form, Signal, Solver
from ot_jax.plans.rounding import Point, scalings
from ot_jax.solvers.certified.certificate import Bounds, Certificate
from ot_jax.solvers.certified.saddle import Saddle

PARAMETERS = ("adaptive", "tuned", "theoretical", "theorem2")
WINDOW = 20  # the fewest steps between two certificates


class Extragradient(eqx.Module):
    """The dual extragradient method, for `transport` and `barycenter`.

    Args:
        parameters: `"adaptive"` balances the primal and dual steps as it goes, and restarts from averages.
            The others are the published method: with its `"tuned"` constants, those of its Theorem 1
            (`"theoretical"`), or those of its `"theorem2"`, which alone covers barycenters. They bound the
            potentials by the largest cost, so a large epsilon or forbidden pairs can stop them short.
        anneal: Whether `transport` starts with annealed Sinkhorn steps, for as long as those make
            progress. By default it does with the adaptive parameters, and not with the published ones.
        primal_step: The paper's tau_p, in the place of a published set's own. `"tuned"` has 1.
        dual_step: Its tau_mu, likewise. The method is stable while their product is about 1 or less.
    """

    parameters: str = eqx.field(static=True)
    anneal: bool = eqx.field(static=True)
    primal_step: float | None = eqx.field(static=True)
    dual_step: float | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        parameters: str = "adaptive",
        anneal: bool | None = None,
        primal_step: float | None = None,
        dual_step: float | None = None,
    ):
        if parameters not in PARAMETERS:
            raise ValueError(f"`parameters` must be one of {PARAMETERS}, got {parameters!r}.")
        self.parameters = parameters
        self.anneal = parameters == "adaptive" if anneal is None else check_flag("anneal", anneal)
        self.primal_step = _check_step("primal_step", primal_step, parameters)
        self.dual_step = _check_step("dual_step", dual_step, parameters)


def _check_step(name: str, step: Any, parameters: str) -> float | None:
    if step is None:
        return None
    if parameters == "adaptive":
        raise ValueError(f'`{name}` is chosen by the adaptive method itself. Add parameters="tuned".')
    if not isinstance(step, numbers.Real) or isinstance(step, bool):
        raise TypeError(f"`{name}` must be a Python number (static under jit), got {type(step).__name__}.")
    if not 0 < float(step) < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, got {step}.")
    return float(step)


class Start(NamedTuple):
    logits: Array  # u
    beta: Scalar
    theta: Array


class Published(NamedTuple):
    """The paper's constants, for costs divided by `bound`. Then theta = bound tanh(dual)."""

    bound: Scalar  # twice the largest cost
    primal_step: Scalar | float
    dual_step: Scalar | float
    floor: float  # added to the weights that divide the error, in units of their mean
    clamp: Scalar | float
    eta: Scalar | float  # the plan's regularisation
    dual_eta: Scalar | float


def published(method: Extragradient, problem: Saddle) -> Published:
    largest = problem.largest()
    bound = jnp.where(largest > 0, 2 * largest, 1)
    accuracy, m = jnp.clip(problem.tol, round_off(bound), 0.5), max(problem.b.shape[-1], 2)
    if method.parameters == "tuned":
        constants = Published(bound, 1.0, 1.0, 0.01, 0.55, 0.0, 0.0)
    elif method.parameters == "theoretical":  # with C1 = 100 and C2 = C3 = 1
        root = jnp.sqrt(100 * log(m / accuracy))
        eta = accuracy / root / math.log(m)
        constants = Published(bound, 1 / root, 15 * root, 1.0, root**2 / 2, eta, eta)
    else:
        constants = _theorem_2(bound, accuracy, m, jnp.where(problem.b > 0, problem.b, 1).min())
    return constants._replace(
        primal_step=method.primal_step or constants.primal_step,
        dual_step=method.dual_step or constants.dual_step,
    )


def _theorem_2(bound: Scalar, accuracy: Scalar, m: int, lightest: Scalar) -> Published:
    depth, padded = -log(jnp.minimum(lightest, 0.5)), lightest + 1 / m
    eta = jnp.minimum(1 / depth, accuracy / (16 * math.log(m)))
    primal_step, dual_step = padded / (m**-0.5 + eta * padded), m**-0.5 / 4
    # The potentials lie within (1 + eta depth) / 2 of `bound`, and the clamp must let tanh get there.
    clamp = log((3 + eta * depth) / jnp.maximum(1 - eta * depth, round_off(bound))) / 2
    dual_eta = jnp.minimum(accuracy / (16 * math.log(2)), eta * primal_step / dual_step)
    return Published(bound, primal_step, dual_step, 1.0, clamp, eta, dual_eta)


def _move(columns: Array, dual: Array, b: Array, rate: Array, limit: Array, keep: Array) -> Array:
    return keep * dual + jnp.clip(rate * (b - columns), -limit, limit)


def _mirror_step(columns: Array, dual: Array, clamp: Array, *rule: Array) -> tuple[Array, Array]:
    """The new dual iterate, and the next step's midpoint."""
    dual = jnp.clip(_move(columns[0], dual, *rule), -clamp, clamp)
    return dual, _move(columns[1], dual, *rule)


class Average(NamedTuple):
    offset: Array
    beta: Scalar
    dual: Array


class ExtragradientState(NamedTuple):
    point: Point
    dual: Array
    middle: Array
    scale: Scalar
    average: Average  # over this window
    age: Array  # steps in this window
    window: Array
    taken: Array  # steps in earlier windows
    bounds: Bounds
    mark: Scalar  # the error one window ago
    done: Array
    stale: Array


class ExtragradientSteps(Solver[ExtragradientState]):
    """The iteration. Without `constants` it is the adaptive one."""

    problem: Saddle
    constants: Published | None

    form: ClassVar[Form] = "straight"

    @staticmethod
    def of(method: Extragradient, problem: Saddle) -> "ExtragradientSteps":
        return ExtragradientSteps(
            problem, None if method.parameters == "adaptive" else published(method, problem)
        )

    def cold(self) -> Start:
        b, zero = self.problem.b, jnp.zeros_like(self.problem.b)
        if self.constants is not None:
            return Start(zero, jnp.zeros_like(self.problem.spread), zero)
        logits = log(jnp.where(b > 0, b, 1))
        beta = 1 / self.problem.hottest()
        return Start(logits, beta, self.problem.epsilon * logits)

    def init(self, start: Start, bounds: Bounds | None, skip: Array) -> ExtragradientState:
        point = Point(jnp.zeros_like(start.logits), start.logits, start.beta)
        if self.constants is None:
            dual, scale = start.theta, 4 * WINDOW / start.beta
        else:
            dual = jnp.arctanh(jnp.clip(start.theta / self.constants.bound, -0.5, 0.5))
            scale = self.constants.bound / self.constants.primal_step
        bounds, count = self.problem.unknown(point) if bounds is None else bounds, jnp.zeros((), jnp.int32)
        done = skip | self.problem.settled(bounds)
        scale, average = jnp.maximum(scale, self.problem.epsilon), Average(point.offset, point.beta, dual)
        # A first window of no steps finds the first midpoint.
        mark = jnp.full_like(scale, jnp.inf)
        return ExtragradientState(
            point, dual, dual, scale, average, count, count, count, bounds, mark, done, jnp.array(True)
        )

    def signal(self, state: ExtragradientState) -> Signal:
        return Signal(self.problem.error(state.bounds), state.done, state.stale, state.bounds.values)

    def prepare(self, state: ExtragradientState) -> tuple[ExtragradientState, Transform]:
        (anchor, offset, beta), average = state.point, state.average
        drift = jnp.where(beta > 0, offset / jnp.maximum(beta, tiny(beta)), 0)
        # Each new anchor rounds the costs afresh, so keep the old one while it serves.
        moved = jnp.where(jnp.abs(offset).max() > reach(beta) / 2, anchor + drift, anchor)
        state = state._replace(
            point=Point(moved, offset - beta * (moved - anchor), beta),
            average=average._replace(offset=average.offset - average.beta * (moved - anchor)),
            stale=state.age >= state.window,
        )
        return state, self.problem.transform(moved)

    def step(self, state: ExtragradientState, workspace: Transform, count: Array) -> ExtragradientState:
        anchor, offset, beta = state.point
        keep = jnp.maximum(1 - self._epsilon(anchor) / state.scale, 0)
        thetas = self._theta(jnp.stack([state.dual, state.middle]))
        offsets = jnp.where(self.problem.b > 0, keep * offset + (thetas - anchor) / state.scale, 0)
        beta = keep * beta + 1 / state.scale
        clamp = jnp.asarray(jnp.inf if self.constants is None else self.constants.clamp, beta.dtype)
        dual, middle = self.problem.mirror(
            workspace, beta, scalings(offsets), _mirror_step, state.dual, clamp, *self._rule(state.scale)
        )
        # Weights k (n + 1 - k), which fade at both ends, cancel an oscillation faster than equal ones.
        k, n = (state.age + 1).astype(beta.dtype), state.window.astype(beta.dtype)
        share = 6 * (n + 1 - k) / ((k + 1) * (3 * n + 2 - 2 * k))
        latest = Average(offsets[1], beta, state.middle)
        return state._replace(
            point=Point(anchor, offsets[1], beta),
            dual=dual,
            middle=middle,
            average=jax.tree.map(lambda mean, x: mean + share * (x - mean), state.average, latest),
            age=state.age + 1,
            stale=(k >= n) | (jnp.abs(offsets[1]).max() > reach(beta)),
        )

    def conclude(self, state: ExtragradientState, workspace: Transform) -> ExtragradientState:
        state, theta = self.restarted(state)
        return self.review(state, self.problem.certify(workspace, state.point, theta))

    def restarted(self, state: ExtragradientState) -> tuple[ExtragradientState, Array]:
        """The state to certify, and its theta. The adaptive method restarts from a whole window's average."""
        if self.constants is None:
            (anchor, offset, beta), ended = state.point, (state.age >= state.window) & (state.window > 0)
            offset, beta, dual = select(ended, state.average, Average(offset, beta, state.dual))
            state = state._replace(point=Point(anchor, offset, beta), dual=dual)
        return state, self._theta(state.dual)

    def review(self, state: ExtragradientState, certificate: Certificate) -> ExtragradientState:
        """Take in the state's certificate, and set up the next window."""
        point, dual, scale, ended = state.point, state.dual, state.scale, state.age >= state.window
        restart, (seen, diagnosis, bias) = ended & (state.window > 0), certificate
        bounds, taken = state.bounds.best(seen), state.taken + jnp.where(ended, state.age, 0)
        window = jnp.where(ended, jnp.maximum(WINDOW, taken // 4), state.window)
        floor, error = self._epsilon(point.anchor), self.problem.error(bounds)
        if self.constants is None:
            # A small scale cools fast, and a large one mends the marginals. Even out their shares of the gap.
            ratio = (jnp.abs(diagnosis.repair) + tiny(scale)) / (jnp.abs(bias) + tiny(scale))
            scale = jnp.where(restart, scale * jnp.clip(jnp.sqrt(ratio), 0.5, 2), scale)
            scale = jnp.clip(scale, window / point.beta / 2, 1e3 * window / point.beta)
        # At the temperature of round-off, a window that gains nothing is the last.
        frozen = (
            restart
            & (floor > self.problem.epsilon)
            & (point.beta * floor > 0.5)
            & ~(error < 0.99 * state.mark)
        )
        return state._replace(
            middle=_move(diagnosis.columns, dual, *self._rule(scale)),
            scale=scale,
            age=jnp.where(ended, 0, state.age),
            window=window,
            taken=taken,
            bounds=bounds,
            mark=jnp.where(restart, error, state.mark),
            done=self.problem.settled(bounds) | (frozen & (self.problem.tol > 0)),
        )

    def _epsilon(self, anchor: Array) -> Scalar:
        least = self.problem.coldest(anchor)
        return (
            least if self.constants is None else jnp.maximum(least, self.constants.eta * self.constants.bound)
        )

    def _theta(self, dual: Array) -> Array:
        return dual if self.constants is None else self.constants.bound * jnp.tanh(dual)

    def _rule(self, scale: Scalar) -> tuple[Any, ...]:
        """The arguments of `_move`."""
        b, constants, one = self.problem.b, self.constants, jnp.ones_like(scale)
        if constants is None:
            return b, scale / (b + 0.01 / b.shape[-1]), scale, one
        rate = constants.dual_step / (b + constants.floor / b.shape[-1])
        return b, rate, one * jnp.inf, one - constants.dual_step * constants.dual_eta
