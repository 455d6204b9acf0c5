"""The linear solve behind every implicit derivative."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ot_jax.core.arrays import check_count, round_off, tiny
from ot_jax.core.batching import chunked_under_vmap
from ot_jax.core.derivatives import custom_jvp
from ot_jax.core.elementary import highest
from ot_jax.core.fusion import extent
from ot_jax.iteration.equation import LinearStep, System, Vector
from ot_jax.iteration.gmres import basis_depth, gmres

LIGHT = 0.1  # the weight in the residual's norm that all entries have between them, besides their masses

Parts = tuple[PyTree, ...]  # a source, x and an output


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


@jax.jit
def respond(system: System, z: Vector, source: PyTree, options: Implicit) -> tuple[Vector, PyTree]:
    """The fixed point of the system's step for this source, and its output. They are NaN if the solve fails.

    With the source and the output as unknowns too, the system is square. So JAX differentiates and transposes
    it, while the step is compiled just once.
    """
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_stepped, system, z, z, source))
    b, unravel = ravel_pytree((source, *blank))  # JAX cannot transpose a solve with a constant leaf

    def matvec(flat: Vector) -> Vector:
        source, x, _ = unravel(flat)
        return flat - ravel_pytree((jax.tree.map(jnp.zeros_like, source), _stepped(system, z, x, source)))[0]

    def solver(transposed: bool) -> Callable[[Any, Vector], Vector]:
        solve = chunked_under_vmap(
            functools.partial(_solve, options, transposed),
            (system.workspace() + basis_depth(z.size) * z.size) * z.dtype.itemsize,
            lambda batched, *_: system.shared(batched) * z.dtype.itemsize,
        )
        return lambda _, b: ravel_pytree(solve(system, z, unravel(b)))[0]

    return unravel(lax.custom_linear_solve(matvec, b, solver(False), solver(True)))[1:]


@jax.jit
def _stepped(system: System, z: Vector, x: Vector, source: PyTree) -> tuple[Vector, PyTree]:
    return system.linear(z, fast=False)(x, source)


@jax.jit  # so that a solve and its transpose share one trace
def _fast(system: System, z: Vector, b: Parts) -> LinearStep:
    """The fast step, with all the work done that depends on neither x nor the source."""
    return jax.linearize(lambda x, source: _with_step(system, z, (source, x, b[2])), z, b[0])[1]


@custom_jvp
def _with_step(system: System, z: Vector, parts: Parts) -> tuple[Vector, PyTree]:
    """Any result, with the step as its derivative. Differentiating that step would also run it."""
    return parts[1:]


@_with_step.def_jvp
def _with_step_jvp(primals: Any, tangents: Any) -> Any:
    (system, z, parts), (source, x, _) = primals, tangents[2]
    return parts[1:], system.linear(z, fast=True)(x, source)


def _solve(options: Implicit, transposed: bool, system: System, z: Vector, b: Parts) -> Parts:
    """The transposed step has the same form, with the source and the output exchanged."""

    def ordered(parts: Parts) -> Parts:
        return parts[::-1] if transposed else parts

    masses = system.log_units()
    # Transposed, the changes of light masses would underflow in the products of a fast kernel.
    exact = transposed and masses is not None
    linear = functools.partial(_stepped, system, z) if exact else _fast(system, z, b)
    source, push, output = ordered(b)
    given = ravel_pytree((source, push))[0]
    size = jnp.maximum(extent(given), tiny(z))  # a fast kernel leaves a tangent little room
    scale = 1.0 if masses is None else residual_weights(given / size, ordered(masses), transposed)
    ridge = system.ridge * round_off(z)

    def step(x: Vector, fed: Array) -> tuple[Vector, PyTree]:
        fed_source, fed_push = jax.tree.map(lambda v: jnp.where(fed, v / size, 0), (source, push))
        parts = x / scale, fed_source
        image, found = jax.linear_transpose(linear, z, b[0])(parts) if transposed else linear(*parts)
        return scale * (image + fed_push) - ridge * x, found

    default = jnp.maximum(system.precision(), 1e-10 if z.dtype == jnp.float64 else 1e-5)
    tol, blank = jnp.asarray(options.tol or default, z.dtype), jax.tree.map(jnp.zeros_like, (z, output))
    least = 0.0 if masses is None else 1e-2 / z.size**0.5  # a hundredth of a source of the usual size
    (x, found), residual = gmres(
        step, blank, tol, options.max_steps, regular=system.ridge > 0, norm=system.norm(), least=least
    )
    size = jnp.where(residual <= (options.tol or jnp.maximum(tol, system.passable)), size, jnp.nan)
    return ordered((source, size * x / scale, jax.tree.map(lambda u, v: u + size * v, output, found)))


def residual_weights(given: Vector, masses: Parts, transposed: bool) -> Vector:
    """The weights of x's entries in the residual's norm.

    The masses alone would leave light entries free to diverge. Equal weights would let a source that is huge
    on those, as a logarithmic loss is, hide the rest. So the masses get a floor, which is lower the further
    the source's peak is above its mean. A transposed system's entries are multiplied by their masses already.
    """
    least = tiny(given) ** 0.75
    weights, unknowns = ravel_pytree(masses[:2])[0] + least, masses[1] + least
    changes = jnp.abs(given) / weights if transposed else jnp.abs(given)
    level = ((weights * changes).sum() + least) / (highest(changes) + least)
    floored = unknowns + LIGHT * level / unknowns.size
    return floored / unknowns if transposed else floored / level
