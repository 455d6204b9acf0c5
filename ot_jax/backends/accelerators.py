"""Which Pallas kernel serves a device, and whether `backend="auto"` takes it."""

import importlib
import re
from typing import Any

import numpy as np

from ot_jax.backends.functions import Cost, Euclidean, Power, Squared
from ot_jax.compat.releases import MOSAIC_GPU_FROM, TRITON_WARNS, UNSEEN, VERSION
from ot_jax.core.devices import platform

MOST_COORDINATES = 2048  # more do not fit in a TPU's VMEM

KNOWN_TPUS = ("TPU v4", "TPU v5 lite", "TPU v5e", "TPU v5", "TPU v5p", "TPU v6 lite", "TPU v6e")
KNOWN_CAPABILITIES = (8.0, 8.6, 8.9, 9.0, 10.0)
# An abstract device has only its name.
CAPABILITIES = {
    7.5: r"T4|V100|P100|K80|RTX 20\d\d",  # or less
    8.0: r"A100|A30",
    8.6: r"A10G?|A40|RTX A\d000|RTX 30\d\d",
    8.9: r"L4|L40S?|RTX 40\d\d",
    9.0: r"G?H[12]00",
    10.0: r"G?B200",
}
# The least side that fills a device. A GPU needs a block of 64 rows for each of about 128 multiprocessors.
FILLING = {"cuda": 8192, "tpu": 1024}


def metric_name(cost: Cost) -> str | None:
    if isinstance(cost, Power):
        return "l1" if cost.p == 1 else None
    return "squared" if isinstance(cost, Squared) else "euclidean" if isinstance(cost, Euclidean) else None


def unsupported(cost: Cost, dimension: int) -> str | None:
    """Why no kernel serves this cost."""
    if metric_name(cost) is None:
        return 'the kernels have only the costs "sqeuclidean", "euclidean", "l1" and "cosine"'
    return (
        f"the kernels take at most {MOST_COORDINATES} coordinates" if dimension > MOST_COORDINATES else None
    )


def capability(device: Any) -> float | None:
    """The compute capability of an NVIDIA card, if it is known."""
    if platform(device) != "cuda":
        return None
    if stated := re.match(r"\d+\.\d+", str(getattr(device, "compute_capability", ""))):
        return float(stated.group())
    named = (
        level for level, cards in CAPABILITIES.items() if re.search(rf"\b({cards})\b", device.device_kind)
    )
    return next(named, None)


def trusted(device: Any, dtype: Any, side: int) -> bool:
    """Whether "auto" takes the kernels for a problem whose shorter side is so long."""
    name = platform(device)
    if side < FILLING.get(name, np.inf) or VERSION >= UNSEEN or obstacle(name, device, dtype):
        return False
    if name == "tpu":
        return device.device_kind in KNOWN_TPUS
    return capability(device) in KNOWN_CAPABILITIES and (VERSION < TRITON_WARNS or _takes_mosaic_gpu(dtype))


def has_mosaic_gpu(device: Any) -> bool:
    """Whether "auto" may launch a Mosaic GPU kernel on this device."""
    return (
        platform(device) == "cuda"
        and _takes_mosaic_gpu(np.float32)
        and trusted(device, np.float32, FILLING["cuda"])
    )


def obstacle(name: str, device: Any, dtype: Any) -> str | None:
    """Why the kernels cannot run on this platform. `device` need not belong to it."""
    if name == "tpu":
        return "a TPU kernel cannot compute in float64" if dtype == np.float64 else None
    if name != "cuda":
        return "the kernels run only on TPUs and NVIDIA GPUs"
    if (capability(device) or 8) < 8:
        return f"the kernels need compute capability 8.0, which a {device.device_kind} lacks"
    if not _imports("mosaic_gpu" if _takes_mosaic_gpu(dtype) else "triton"):
        return f"this JAX has no Pallas backend for {np.dtype(dtype).name} on a GPU"
    return None


def driver(name: str, dtype: Any, interpret: Any = False) -> Any:
    """The kernels' driver for a platform that has no obstacle. Each is slow to import."""
    if name == "tpu":
        from ot_jax.pallas.tpu import Mosaic

        return Mosaic(interpret)
    if _takes_mosaic_gpu(dtype):
        from ot_jax.pallas.mosaic_gpu import MosaicGPU

        return MosaicGPU(interpret)
    from ot_jax.pallas.triton import Triton

    return Triton(interpret)


def _takes_mosaic_gpu(dtype: Any) -> bool:
    return dtype == np.float32 and VERSION >= MOSAIC_GPU_FROM


def _imports(module: str) -> bool:
    try:
        importlib.import_module(f"ot_jax.pallas.{module}")
    except ImportError:  # a later JAX will drop Triton
        return False
    return True
