"""Each example runs at a small size, converges, and draws something."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
SMALL = {
    "colour_network": "--colours 64 --steps 3",
    "colour_transfer": "--side 12",
    "convergence": "--steps 20",
    "damping": "",
    "debiasing": "",
    "dictionary": "--steps 2",
    "ellipses": "--side 16 --sharp-steps 1",
    "flow_matching": "--steps 20",
    "free_digits": "--samples 128",
    "learned_embedding": "--epochs 1 --training 10 --held-out 40",
    "mnist_embedding": "--atoms 3 --digits 11",
    "palettes": "--steps 2",
    "shape_matching": "--points 40 --steps 2",
    "smoothing": "--steps 100",
    "surface": "--side 10",
    "toolbox": "partial",
    "unbalanced": "",
    "volumes": "--side 12 --weights 0.5",
}


def test_no_example_is_left_out():
    assert {path.stem for path in EXAMPLES.glob("*.py") if "__main__" in path.read_text()} == set(SMALL)


@pytest.mark.docs
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *(pytest.param(name, arguments, id=name) for name, arguments in SMALL.items()),
        pytest.param("colour_transfer", "--side 12 --cost l1 --bits 3", id="colour_cube"),
        *(pytest.param("toolbox", part, id=part) for part in ("soft", "pairwise")),
    ],
)
def test_example(name, arguments, monkeypatch, tmp_path):
    from matplotlib import image

    output = tmp_path / "figure.png"
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, *arguments.split(), "--output", str(output)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert image.imread(output)[..., :3].std() > 0.02
