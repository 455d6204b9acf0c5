"""The package's own operations, for what JAX's transformations cannot be told in any other way."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Rule = Callable[..., Any]

instantiated = ad.instantiate_zeros
is_linear = ad.is_undefined_primal  # whether a transposition asks for this operand's cotangent


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero)


def operation(
    name: str,
    shapes: Rule,
    lower: Rule | dict[str | None, Rule],
    *,
    multiple: bool = False,
    effectful: bool = False,
    eager: Rule | None = None,
    batch: Rule | None = None,
    jvp: Rule | None = None,
    transpose: Rule | None = None,
) -> Rule:
    """A function of arrays and static keywords that is one operation until it is lowered.

    Args:
        name: What a printed program calls it.
        shapes: Its abstract results, from its abstract operands.
        lower: A `lowering`, or one for each platform, with None for all the others.
        multiple: Whether the results are a list.
        effectful: Whether `shapes` returns the effects too.
        eager: What runs outside a trace. By default the operation is compiled.
        batch: Its rule under vmap. By default it is elementwise.
        jvp: Its derivative, if it has one.
        transpose: Its transpose, if it is linear in some operands.
    """
    primitive = Primitive(name)
    primitive.multiple_results = multiple

    def compiled(*operands: Any, **options: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **options))(*operands)

    primitive.def_impl(eager or compiled)
    (primitive.def_effectful_abstract_eval if effectful else primitive.def_abstract_eval)(shapes)
    for platform, rule in (lower if isinstance(lower, dict) else {None: lower}).items():
        mlir.register_lowering(primitive, rule, platform)
    if batch is None:
        batching.defvectorized(primitive)
    else:
        batching.primitive_batchers[primitive] = batch
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive.bind


def lowering(fn: Rule, multiple: bool = False) -> Rule:
    """The rule that lowers an operation as `fn`."""
    return mlir.lower_fun(fn, multiple_results=multiple)


def is_partitioned(context: Any) -> bool:
    """Whether XLA will split the program that is being lowered over several devices."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):  # inside shard_map
        return set(axes.mesh.axis_names) != set(axes.manual_axes)
    return getattr(axes, "num_devices", 1) > 1
