"""Run the notebooks' install cell as Colab does: in a process that has already imported NumPy.

If pip replaced a loaded library, the process would mix two versions of it until a restart.
"""

import importlib
import importlib.metadata
import importlib.util
import json
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]


def install_cell(notebook):
    cells = json.loads(notebook.read_text())["cells"]
    return next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def versions():
    importlib.invalidate_caches()
    return {found.name: found.version for found in importlib.metadata.distributions()}


cells = {path.name: install_cell(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
cell = next(iter(cells.values()))
different = [name for name, source in cells.items() if source != cell]
assert not different, f"the install cell of {different} is not that of the first notebook"
assert cell.count('SOURCE = ""') == 1
assert importlib.util.find_spec("ot_jax") is None, "ot_jax is already installed, so the cell would do nothing"

before = versions()
exec(cell.replace('SOURCE = ""', f"SOURCE = {str(ROOT)!r}"), {})
after = versions()
replaced = {name: (old, after.get(name)) for name, old in before.items() if after.get(name) != old}
assert not replaced, f"the install cell replaced {replaced}"

otx = importlib.import_module("ot_jax")
assert not Path(otx.__file__).is_relative_to(ROOT / "ot_jax")
# Between one point and two, the only plan costs (1 + 4) / 2 and has no relative entropy.
solution = otx.sinkhorn(otx.PointCloud(np.float32([[0]]), np.float32([[1], [2]])), epsilon=0.5)
assert solution.converged and abs(solution.value - 2.5) < 1e-4
print(
    f"With NumPy {np.__version__} and JAX {after['jax']}, the cell only adds {sorted({*after} - {*before})}."
)
