"""Derivatives of a solution from the equation that it satisfies."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree, Scalar

from ot_jax.core.arrays import check_count, round_off, working_dtype
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.derivatives import custom_jvp
from ot_jax.iteration.equation import Equation, Vector, updated
from ot_jax.iteration.gmres import basis_depth, gmres

Objective = Callable[..., Scalar]


class Implicit(eqx.Module):
    """Differentiate the solution through its optimality conditions. This is the default.

    Memory does not depend on the step count. A value's first derivative needs no linear solve; other
    derivatives take one, by GMRES. If that solve fails, the derivative is NaN.

    Args:
        tol: The relative residual of the linear solve. By default 1e-5 in float32 and 1e-10 in float64.
            A barycenter in float64 takes its own `tol`, up to 1e-5, and fails only if it misses 1e-3.
        max_steps: The most matrix-vector products that it may take.
    """

    tol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, *, tol: float | None = None, max_steps: int = 2000):
        if tol is not None and not (isinstance(tol, int | float) and 0 < tol < 1):
            raise ValueError(f"`tol` must be a Python number between 0 and 1, or None; got {tol!r}.")
        self.tol = tol
        self.max_steps = check_count("max_steps", max_steps)


@custom_jvp
def implicit(equation: Equation, z: Vector, *, options: Implicit) -> Vector:
    """Return the fixed point z, as a differentiable function of the equation's parameters."""
    return z


@implicit.def_jvp
def _implicit_jvp(
    primals: tuple[Any, Any], tangents: tuple[Any, Any], *, options: Implicit
) -> tuple[Vector, Vector]:
    # z = T(z, theta) gives (I - dT/dz) dz = dT/dtheta dtheta. Calling `implicit` again makes this rule
    # differentiable in turn.
    equation, z = primals
    z = implicit(equation, z, options=options)
    _, b = eqx.filter_jvp(lambda equation: updated(equation, z), (equation,), (tangents[0],))
    return z, jnp.zeros_like(z) if b is None else solve_linearised(equation, z, b, options)


@jax.jit
def solve_linearised(equation: Equation, z: Vector, b: Vector, options: Implicit) -> Vector:
    """(I - dT/dz)^-1 b, or NaN if the solve fails."""

    def matvec(v: Vector) -> Vector:
        if equation.linear:
            return v - updated(equation, v)
        return v - jax.jvp(lambda z: updated(equation, z), (z,), (v,))[1]

    def solver(transposed: bool) -> Callable[[Any, Vector], Vector]:
        numbers = equation.workspace() + basis_depth(z.size) * z.size
        solve = chunked_under_vmap(
            functools.partial(_iterate, options, transposed),
            numbers * z.dtype.itemsize,
            lambda batched, *_: equation.shared(batched) * z.dtype.itemsize,
        )
        return lambda _, b: solve(equation, z, b)

    return lax.custom_linear_solve(matvec, b, solver(False), solver(True))


@jax.jit  # so that a solve and its transpose share one trace
def _linearised(equation: Equation, z: Vector) -> Callable[[Vector], Vector]:
    step = equation.frozen(z)
    if equation.linear:
        step = functools.partial(_with_tangent_mapped, step)
    return jax.linearize(step, jnp.zeros_like(z))[1]


def _jacobian(equation: Equation, z: Vector, transposed: bool) -> Callable[[Vector], Vector]:
    """The product with dT/dz or its transpose. The work that does not depend on the vector is done here."""
    product = _linearised(equation, z)
    if not transposed:
        return product
    transpose = jax.linear_transpose(product, z)
    return lambda v: transpose(v)[0]


@custom_jvp
def _with_tangent_mapped(step: Callable[[Vector], Vector], z: Vector) -> Vector:
    """z, with a linear step as its derivative. Differentiating that step would also run it on zeros."""
    return z


@_with_tangent_mapped.def_jvp
def _with_tangent_mapped_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    return primals[1], primals[0](tangents[1])


def _iterate(options: Implicit, transposed: bool, equation: Equation, z: Vector, b: Vector) -> Vector:
    """Solve (I - J) x = b, or its transpose. The columns of J vanish at inactive entries."""
    J, active = _jacobian(equation, z, transposed), equation.active()
    default = jnp.maximum(equation.precision(), 1e-10 if z.dtype == jnp.float64 else 1e-5)
    tol, ridge = jnp.asarray(options.tol or default, z.dtype), equation.ridge * round_off(z)
    x, residual = gmres(
        lambda v: v - J(v) + ridge * v,
        b,
        tol,
        options.max_steps,
        active=True if active is None else active,
        transposed=transposed,
        regular=equation.ridge > 0,
        norm=equation.norm(),
    )
    return jnp.where(residual <= (options.tol or jnp.maximum(tol, equation.passable)), x, jnp.nan)


@custom_jvp
def envelope(
    value: Scalar, equation: Equation, z: Vector, *extra: PyTree, objective: Objective, options: Implicit
) -> Scalar:
    """Return an optimal value, with the derivative of `objective(equation, held, z, *extra)` in `equation`.

    `held` is the equation again, as a constant. At an optimum the motion of z adds nothing (the envelope
    theorem), so there is no linear solve before the second derivative.
    """
    return value


@envelope.def_jvp
def _envelope_jvp(
    primals: Any, tangents: Any, *, objective: Objective, options: Implicit
) -> tuple[Scalar, Scalar]:
    value, held, z, *extra = primals
    moving = implicit(held, z, options=options)
    _, slope = eqx.filter_jvp(
        lambda equation: objective(equation, held, moving, *extra), (held,), (tangents[1],)
    )
    value = envelope(value, held, z, *extra, objective=objective, options=options)
    return value, jnp.zeros_like(value) if slope is None else slope


@custom_jvp
def stationary(parameters: PyTree, optimum: PyTree, *, objective: Callable[[Any, Any], Scalar]) -> Scalar:
    """Zero, with the derivative of `objective` in the parameters: `envelope` for an optimum that already
    carries its own derivative."""
    return jnp.zeros((), working_dtype(parameters))


@stationary.def_jvp
def _stationary_jvp(
    primals: Any, tangents: Any, *, objective: Callable[[Any, Any], Scalar]
) -> tuple[Scalar, Scalar]:
    parameters, optimum = primals
    _, slope = eqx.filter_jvp(
        lambda parameters: objective(parameters, optimum), (parameters,), (tangents[0],)
    )
    zero = stationary(parameters, optimum, objective=objective)
    return zero, jnp.zeros_like(zero) if slope is None else slope
