"""A check in a process of its own. A kernel that fails to launch on a GPU aborts its process."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ot_jax.core.devices import target

Runner = Callable[..., Any]  # it gives `fn(*arguments)`


def here(fn: Callable[..., Any], *arguments: Any) -> Any:
    return fn(*arguments)


def apart(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn(*arguments)` on the same device. If the process dies, its last line becomes an error."""
    device = target()
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_TRACEBACK_FILTERING": "off",  # whose note would follow the error
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        place = device.platform, jax.devices(device.platform).index(device)
        path.write_bytes(pickle.dumps((place, fn, arguments)))
        command = sys.executable, "-c", f"from {__name__} import serve; serve()", path
        process = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
        if process.returncode:
            last = process.stderr.strip().rpartition("\n")[2]
            raise ChildProcessError(f"exit status {process.returncode}. {last}")
        return pickle.loads(path.read_bytes())


def serve() -> None:
    path = Path(sys.argv[1])
    (platform, index), fn, arguments = pickle.loads(path.read_bytes())
    with jax.default_device(jax.devices(platform)[index]):
        path.write_bytes(pickle.dumps(fn(*arguments)))
