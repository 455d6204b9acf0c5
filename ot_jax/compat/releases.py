"""What differs between the releases of JAX that the package supports."""

import os
from typing import Any

import jax
import jax.experimental
import jaxlib.version

VERSION = tuple(jax.__version_info__[:3])

# The kernels' API changes from release to release, so "auto" trusts only those that the tests have seen.
UNSEEN = (0, 13)
TRITON_WARNS = (0, 11)  # it is deprecated from here, and knows only some cards
MOSAIC_GPU_FROM = (0, 11, 1)

# A loop that writes one entry at a time rewrites its whole array (github.com/jax-ml/jax/issues/40101).
SLOW_SCALAR_LOOPS = jaxlib.version.__version__ == "0.11.1"

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # type: ignore[attr-defined]


def cheap_options() -> dict[str, Any]:
    """Those that shorten a CPU's compilation, but for any that the user has set."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jaxlib.version.__version__.startswith("0.10."):  # an option that XLA does not know is an error
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}
