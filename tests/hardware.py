"""Devices that this machine lacks. Under `pretending`, a program takes their forms but runs on a CPU."""

import contextlib
import ctypes
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractDevice, AbstractMesh, use_abstract_mesh

from ot_jax.backends.kernel import Scaling
from ot_jax.geometry.base import backend_of, prepared

DEVICES = {
    "T4": ("Tesla T4", "cuda"),
    "A10G": ("NVIDIA A10G", "cuda"),
    "L4": ("NVIDIA L4", "cuda"),
    "A100": ("NVIDIA A100-SXM4-40GB", "cuda"),
    "H100": ("NVIDIA H100 80GB HBM3", "cuda"),
    "B200": ("NVIDIA B200", "cuda"),
    "Radeon": ("Radeon RX 7900 XTX", "rocm"),
    "v4": ("TPU v4", "tpu"),
    "v5e": ("TPU v5 lite", "tpu"),
    "v5p": ("TPU v5", "tpu"),
    "v6e": ("TPU v6 lite", "tpu"),
}
CALLS = {"Mosaic": "tpu_custom_call", "Triton": "triton", "Mosaic GPU": "mosaic_gpu_v2"}


@contextlib.contextmanager
def pretending(name, **axes):
    kind, platform = DEVICES[name]
    device = AbstractDevice(
        *(kind, 1, platform)[: len(dataclasses.fields(AbstractDevice))]
    )  # JAX 0.7 has two
    automatic = (jax.sharding.AxisType.Auto,) * len(axes)
    mesh = AbstractMesh(tuple(axes.values()), tuple(axes), automatic, abstract_device=device)
    with use_abstract_mesh(mesh):
        yield mesh


def on_a_device():
    """A context for the machine's own accelerator, or for a GPU's forms if it has none."""
    return pretending("H100") if jax.default_backend() == "cpu" else contextlib.nullcontext()


def with_subnormals(fn, x):
    """`fn(x)` as on a GPU, which does not flush subnormal numbers. Only a small one stays on this thread."""

    def keep():
        ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))  # glibc's FE_DFL_ENV, until the program ends
        return np.bool_(True)

    def run(x):
        x = jnp.where(jax.pure_callback(keep, jax.ShapeDtypeStruct((), bool)), x, 0)
        return fn(x), 2 * x

    with on_a_device():
        result, doubled = jax.jit(run, compiler_options={"xla_cpu_ftz": False})(x)
    assert (np.asarray(doubled) == 2 * x).all(), "the device flushed them"
    return result


def lowered(name, fn, *shapes, dtype=jnp.float32, **axes):
    """The program for this device, or for a mesh of them over which the arguments are split."""
    with pretending(name, **axes) as mesh:
        sharding = jax.NamedSharding(mesh, jax.P(*axes)) if axes else None
        arguments = (jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape in shapes)
        return jax.jit(fn).trace(*arguments).lower(lowering_platforms=(DEVICES[name][1],))


def kernels_in(program):
    """Which kind of kernel a lowered program calls."""
    calls = [line.split("(")[0] for line in program.as_text().splitlines() if "custom_call @" in line]
    (kind,) = {kind for kind, call in CALLS.items() for line in calls if call in line} or {"XLA"}
    return kind


def every_pass(cloud):
    """One use of each kernel."""
    f, g = cloud.x[:, 0], cloud.y[:, 0]
    scaling = Scaling.of_plan(f, g, g, f[0])
    backend = backend_of(prepared(cloud, f, g))

    def mass(cloud):
        return backend_of(prepared(cloud, f, g)).kernel(scaling).mass(f)

    return (
        backend.minimum(g),
        backend.softmin(g, g, f[0]),
        backend.kernel(scaling).matvec(jnp.tile(g, (20, 1))),
        backend.kernel(scaling).mirror(f, jnp.stack([g, g]), lambda s, c: (jnp.clip(s[0], -c, c), s[1]), g),
        jax.grad(mass)(cloud).x,
    )
