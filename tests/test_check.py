"""`python -m ot_jax.check`. The notebook on accelerators runs it on XLA."""

import os

import jax.numpy as jnp
import numpy as np
import pytest

from ot_jax import check
from ot_jax.check import accuracy, closed_forms
from ot_jax.core import elementary


def test_the_report_on_the_kernels(capsys):
    assert check.main(["--interpret", "--costs", "euclidean", "--dimensions", "20", "--size", "40"])
    report = capsys.readouterr().out
    assert "| pallas_interpret | euclidean | 20 |" in report and "| 40 | 20 | pallas_interpret |" in report


@pytest.mark.parametrize("fault", [None, "logarithm", "kernel", "large kernel", "disagreement", "slope"])
def test_a_fault_is_reported(fault, capsys, monkeypatch):
    def refuse(*_):
        raise RuntimeError("no such\ninstruction")

    def timed(backend, *_):
        return np.ones(3) + (fault == "disagreement" and backend == "stream"), 1.0, 1.0

    monkeypatch.setattr(check.timing, "_timed", refuse if fault == "large kernel" else timed)
    monkeypatch.setattr(
        accuracy, "_errors", refuse if fault == "kernel" else lambda *_: [accuracy.PASSED] * 5
    )
    monkeypatch.setattr(closed_forms, "SOLVERS", {"square": lambda t: (t ** (2 + (fault == "slope")), True)})
    if fault == "logarithm":
        monkeypatch.setattr(elementary, "log", lambda x: jnp.log(x) + 1e-5)
    assert check.main(["--dimensions", "2", "--sizes", "5", "--processes", "0"]) == (fault is None)
    assert ("FAILED: RuntimeError: no such instruction" in capsys.readouterr().out) == (
        "kernel" in str(fault)
    )


def aborting(backend, *_):
    if backend == "stream":
        os.write(2, b"the launch failed\n")
        os.abort()
    return [accuracy.PASSED] * 5


def test_a_check_that_aborts_its_process_is_reported_and_the_rest_go_on(capsys, monkeypatch):
    monkeypatch.setattr(accuracy, "solve", aborting)
    monkeypatch.setattr(closed_forms, "SOLVERS", {"the line": None})  # its process finds the real one
    monkeypatch.setattr(check.timing, "times", lambda *_: [])
    assert not check.main(["--dimensions", "2", "--costs", "l1", "--processes", "2"])
    rows = {row.split(" | ")[0]: row for row in capsys.readouterr().out.splitlines()}
    assert "FAILED: ChildProcessError: exit status -6. the launch failed" in rows["| stream"]
    assert all(rows[f"| {name}"].endswith("| passed |") for name in ("dense", "grid", "the line"))
