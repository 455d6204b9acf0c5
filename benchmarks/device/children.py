"""Child processes, and the messages that they print among their other output."""

import asyncio
import contextlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
MARK = "@@ "
PROBE = """
import importlib.metadata as m, os, jax, ot_jax
names = "jax", "jaxlib", "ott-jax", "flash-sinkhorn", "torch-linear-assignment", "pot", "torch", "triton"
found = {d.name.lower().replace("_", "-"): d.version for d in reversed(list(m.distributions()))}
print(jax.default_backend())
print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores; ", end="")
print(", ".join(f"{name} {found[name]}" for name in names if name in found) + ".")
"""


def send(**message):
    print(f"\n{MARK}{json.dumps(message)}", file=sys.__stdout__, flush=True)


@contextlib.contextmanager
def environment(rehearsal):
    with tempfile.TemporaryDirectory() as scratch:
        paths = [ROOT, *(ROOT / name for name in ("benchmarks", "tests", "examples", ".peers"))]
        defaults = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"}
        rehearsing = {
            "GPU_REHEARSAL": "1",
            "JAX_PLATFORMS": "cpu",
            "CUDA_VISIBLE_DEVICES": "",
            "XLA_FLAGS": runpy.run_path(str(ROOT / "tests" / "xla_flags.py"))["CHEAP"],
        }
        yield {
            **defaults,
            **os.environ,
            **(rehearsing if rehearsal else {}),
            "PYTHONPATH": os.pathsep.join(filter(None, [*map(str, paths), os.environ.get("PYTHONPATH")])),
            "PYTHONUNBUFFERED": "1",
            "JAX_TRACEBACK_FILTERING": "off",  # whose note would follow the error
            "TQDM_DISABLE": "1",
            "GPU_SCRATCH": scratch,
        }


def probe(environment):
    """JAX's platform, and a line on the device and the versions."""
    found = subprocess.run([sys.executable, "-c", PROBE], env=environment, capture_output=True, text=True)
    if found.returncode:
        sys.exit(f"The package does not start under this Python:\n{found.stderr}")
    return found.stdout.splitlines()[-2:]


class Child:
    """Python with these arguments. Leaving the context kills it, with all that it started."""

    def __init__(self, arguments, environment, log):
        self.arguments, self.environment, self.log, self.last = arguments, environment, log, ""

    async def __aenter__(self):
        self.process = await asyncio.create_subprocess_exec(
            sys.executable,
            *self.arguments,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=ROOT,
            env=self.environment,
            process_group=0,
            limit=2**26,
        )
        return self

    async def __aexit__(self, *_):
        await self.kill()

    async def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        await self.process.communicate()

    async def receive(self):
        """The next message, or None if the process has ended."""
        while raw := await self.process.stdout.readline():
            line = raw.decode(errors="replace").rstrip()
            if line.startswith(MARK):
                return json.loads(line.removeprefix(MARK))
            self.last = line or self.last
            self.log(line)
        await self.process.wait()
        return None

    def death(self):
        return f"exit status {self.process.returncode}. {self.last[:300]}"
