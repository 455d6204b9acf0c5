"""Flags that cut the time to compile for a CPU severalfold, at the cost of slower programs."""

from importlib.metadata import version

CHEAP = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes="
    "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
)
if version("jaxlib").startswith("0.10."):
    CHEAP += " --xla_cpu_use_fusion_emitters=false"
else:  # the same choice, which no option of a single compilation can make or undo
    CHEAP += " --xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
