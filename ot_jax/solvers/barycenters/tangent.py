"""A barycenter's step, linearised at its solution.

The derivative of a log-sum is a mean under the plan. Write R_k v for the mean of v over measure k given a
point of the barycenter, and C_k u for the mean of u over the barycenter given a point of the measure. Then

    dL_k = R_k dpsi_k        d log mu = outer'(sum_k w_k dL_k + shift)        dpsi_k = -C_k (d log mu - dL_k)

The barycenter minimises an objective, so this system is self-adjoint. With the gradient of a loss in mu as
the shift, its solution is the loss's adjoint, and L_k . dmu is the loss's derivative in w_k. With rho, the
same maps have the elementwise factors of `marginals` between them.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ot_jax.core.arrays import dot
from ot_jax.core.derivatives import second_derivative
from ot_jax.core.elementary import exp
from ot_jax.solvers.barycenters.equation import Barycentric, Own, Potentials, Solved, Support, Workspace

Linear = Callable[[Array], Array]


class Linearised(eqx.Module):
    """The linear maps at one solution. They are products with the fast kernel, unless that underflows.

    With `empty_bins`, C is accurate at those too.
    """

    equation: Barycentric
    workspace: Workspace
    solved: Solved
    mu: Support
    rows: Linear  # R
    columns: Linear  # C
    own_sums: Linear
    blend: Linear
    translation: Callable[[Solved], Array]

    def __init__(self, equation: Barycentric, workspace: Workspace, solved: Solved, empty_bins: bool = False):
        self.equation, self.workspace, self.solved = equation, workspace, solved
        nu, mu, cross = equation.problem.measures, exp(solved.log_masses), workspace.cross
        bins = nu + (equation.weights > 0)[:, None] / nu.shape[1] if empty_bins else nu
        self.mu, shares = mu, equation.marginals.shares(solved.log_masses)
        self.rows = _linear(
            lambda psi: cross.under(shares, psi, nu, workspace.log_measures)[0][0], solved.psi
        )
        self.columns = _linear(
            lambda f: cross.T.under(bins, f)[0][0], equation.sent(solved.log_masses, solved.sums)
        )
        self.own_sums = _linear(self._own_sums, solved.own)
        self.blend = _linear(equation.blend, solved.sums)
        self.translation = jax.linearize(equation.translation, solved)[1]

    def step(self, psi: Potentials, own: Own, shift: Support) -> tuple[Potentials, Solved]:
        """The next tangent of the potentials, and the tangents that go with this one."""
        change = self.through(psi, own, self.rows(psi), shift)
        back = self.columns(self.equation.sent(change.log_masses, change.sums))
        return self.equation.damped(psi, -self.equation.marginals.kept * back) + self.translation(
            change
        ), change

    def through(self, psi: Potentials, own: Own, sums: Array, shift: Support, source: Any = 0.0) -> Solved:
        """The tangents that follow from those of the sums. `source` enters the equation of `own`."""
        own, log_masses = self._outer(self.blend(sums) + shift, own, source)
        return Solved(psi, own, sums, log_masses)

    def own_curvature(self, first: Own, second: Own) -> Own:
        """The second derivative of the method's own sums along two tangents."""
        return second_derivative(self._own_sums, self.solved.own, first, second)

    def jacobian(self) -> Float[Array, "K n"]:
        """About d log mu, as the weights move towards each vertex. It is for a model of the Hessian.

        Exactly, the potentials' reaction would take K solves of the system above. It damps the shift by the
        harmonic mean of the maps 1 - R_k C_k, and here the heaviest measure's map stands for that mean.
        """
        heaviest, solved, logs = self.equation.weights.argmax(), self.solved, self.workspace.log_measures
        cross = self.workspace.cross.only(heaviest)
        psi, f, logs = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, heaviest, 1),
            (solved.psi, self.equation.sent(solved.log_masses, solved.sums), logs),
        )
        rows, columns = (
            _linear(lambda psi: cross(psi, None, logs)[0], psi),
            _linear(lambda f: cross.T(f)[0], f),
        )

        def column(shift: Support) -> Support:
            shift = shift - self.equation.marginals.kept**2 * rows(columns(shift[None]))[0]
            return self._outer(shift, jnp.zeros_like(solved.own), 0.0)[1]

        return jax.vmap(column)(self.shifts())

    def bending(self, jacobian: Float[Array, "K n"], adjoint: Solved) -> Float[Array, "K K"]:
        """About the second derivative in the weights of shift . mu, for the shift that has this adjoint.

        It is what Gauss-Newton's Hessian leaves out, less the third cumulants of the plans.
        """
        sums = jax.jvp(
            lambda sums: self.equation.shifts(sums, self.mu), (self.solved.sums,), (adjoint.sums,)
        )[1]
        half = dot(
            self.mu * jacobian, (sums + self.equation.entropy_weight() / 2 * adjoint.log_masses * jacobian).T
        )
        return half + half.T

    def shifts(self) -> Float[Array, "K n"]:
        return self.equation.shifts(self.solved.sums, self.mu)

    def _own_sums(self, own: Own) -> Own:
        shares = self.equation.marginals.shares(self.solved.log_masses)
        return self.equation.own_sums(own, self.workspace.own, shares)[0]

    def _outer(self, mixed: Support, own: Own, source: Any) -> tuple[Own, Support]:
        """Nearly solve for the tangent of the method's own unknowns. Returns it, and that of log mu."""
        equation, solved = self.equation, self.solved
        logits = jax.linearize(equation.logits, equation.blend(solved.sums), solved.own)[1]
        paced = _linear(functools.partial(equation.paced, solved.log_masses, solved.own), solved.own)

        def repeat(carry: tuple[Own, Own, Own], factors: Array) -> tuple[tuple[Own, Own, Own], None]:
            own, velocity, forcing = carry
            residual = forcing + logits(jnp.zeros_like(self.mu), own) - own - self.own_sums(own)
            velocity = factors[0] * paced(residual) + factors[1] * velocity
            # JAX 0.7 transposes a scan in its carry only. The product keeps the constant tangent there.
            return (own + velocity, velocity, 1 * forcing), None

        if own.size:
            zero = jnp.zeros_like(own)
            start = own, zero, logits(mixed, zero) + source + zero
            own = lax.scan(repeat, start, equation.relaxation())[0][0]
        both = equation.marginals.centred(jnp.concatenate([own, logits(mixed, own)[None]]), self.mu)
        return both[:-1], both[-1]


def _linear(fn: Linear, x: Array) -> Linear:
    return jax.linearize(fn, x)[1]
