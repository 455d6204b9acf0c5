"""The device that a program is meant for, which decides the form of some computations.

All forms give the same results and run anywhere. JAX keys its traces by what `target` reads.
"""

from typing import Any

import jax

from ot_jax.compat.releases import SLOW_SCALAR_LOOPS

AMD = ("AMD", "Radeon", "Instinct", "gfx")
NVIDIA = ("NVIDIA", "Tesla", "Quadro", "GeForce", "GRID")


def target() -> Any:
    """The abstract device of an ahead-of-time lowering, or else the default device."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        default = (jax.devices() if default is None else jax.devices(default))[0]
    abstract = jax.sharding.get_abstract_mesh().abstract_device
    # A real mesh sets an abstract device too, which says less than the device itself.
    return default if abstract is None or abstract.device_kind == default.device_kind else abstract


def platform(device: Any) -> str:
    """One of "cpu", "tpu", "cuda" and "rocm", or "gpu" for any other accelerator."""
    # JAX calls every card "gpu", and in JAX 0.7 an abstract device names no platform at all.
    name, kind = getattr(device, "platform", "gpu"), device.device_kind
    capability = str(getattr(device, "compute_capability", ""))
    if name in ("cpu", "tpu", "cuda", "rocm"):
        return name
    if kind == "cpu" or kind.startswith("TPU"):
        return kind[:3].lower()
    if any(word in kind + capability for word in AMD):
        return "rocm"
    return "cuda" if any(word in kind for word in NVIDIA) else "gpu"


def on_cpu() -> bool:
    return platform(target()) == "cpu"


def scalar_loops() -> bool:
    """Whether a loop that writes one entry at a time is fast."""
    return on_cpu() and not SLOW_SCALAR_LOOPS


def on_tpu() -> bool:
    return platform(target()) == "tpu"


def on_gpu() -> bool:
    """Whether the host runs the program's loops, and so waits for the device at each test."""
    return platform(target()) not in ("cpu", "tpu")
