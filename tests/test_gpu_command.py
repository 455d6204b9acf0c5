"""benchmarks/gpu.py: its schedule with mock workers, and its rehearsal."""

import asyncio
import json
import os
import pkgutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.peers

ROOT = Path(__file__).parent.parent
# It stands in for `device.worker`, and does what its contender's name says.
WORKER = """
import json, os, sys, time
name, start = json.loads(sys.argv[1])[2], time.time()
if "aborts" in name:
    print("the launch failed", flush=True)
    os.abort()
time.sleep(600 if "never compiles" in name else 0.5)
print("@@", json.dumps({"compiled": [start, time.time()]}), flush=True)
sys.stdin.readline()
start = time.time()
with open(os.environ["RESULTS"]) as results:
    written = len(results.readlines())
time.sleep(600 if "hangs" in name else 0.1)
result = {"seconds": len(name), "turn": [start, time.time()], "written": written, "verdict": "passed"}
print("@@", json.dumps(result), flush=True)
"""


def results(folder):
    return [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]


@pytest.fixture
def plan(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from device import plan

    return plan


@pytest.fixture
def run(plan, tmp_path):
    from device import report, schedule

    def run(jobs, seconds=100, workers=4, path=tmp_path):
        (tmp_path / "device").mkdir()
        (tmp_path / "device" / "worker.py").write_text(WORKER)
        environment = os.environ | {"PYTHONPATH": str(path), "RESULTS": str(tmp_path / "results.jsonl")}
        environment.pop("PYTEST_XDIST_WORKER", None)
        with report.Report(tmp_path) as written:
            asyncio.run(schedule.run("part", jobs, written, environment, workers, seconds))
            return written.end(), results(tmp_path)

    return run


def test_contenders_compile_together_and_are_timed_alone(plan, run):
    fine, rows = run([plan.Race("job", "", {}, ["ours", "a peer", "one more"])])
    assert fine and [row["ratio"] for row in rows] == [None, 1.5, 2]
    assert [row["written"] for row in rows] == [0, 1, 2]
    marks = [max(row["compiled"][1] for row in rows), *(mark for row in rows for mark in row["turn"])]
    assert marks == sorted(marks)


def test_a_crash_or_a_hang_costs_one_row(plan, run):
    start = time.monotonic()
    names = ["ours aborts", "never compiles", "hangs", "a peer"]
    fine, rows = run([plan.Race("job", "", {}, names)], seconds=15)
    assert not fine and time.monotonic() - start < 25
    assert rows[0]["verdict"] == "FAILED: exit status -6. the launch failed"
    assert [row["verdict"].split(":")[0] for row in rows[1:]] == ["out of time", "out of time", "passed"]
    assert rows[3]["ratio"] is None


@pytest.mark.parametrize(("name", "fine"), [("ours", False), ("a peer", True)])
def test_what_is_not_reached_says_so(plan, run, name, fine):
    found, (row,) = run([plan.Race("job", "", {}, [name])], seconds=1e-9)
    assert (found, row["verdict"]) == (fine, "out of time: not reached")


def test_each_test_gets_a_row_though_one_aborts(plan, run, tmp_path):
    tests = tmp_path / "test_mock.py"
    tests.write_text(
        "import os\ndef test_aborts(): os.abort()\ndef test_fails(): assert 1 == 2\ndef test_passes(): pass\n"
    )
    command = plan.tests("all", 1)
    fine, rows = run([command._replace(arguments=[*command.arguments, tests])], path=ROOT / "benchmarks")
    verdicts = {row["job"].split("::")[-1]: row["verdict"] for row in rows}
    assert not fine and "crashed" in verdicts["test_aborts"] and verdicts["all"].startswith("FAILED")
    assert (verdicts["test_fails"], verdicts["test_passes"]) == ("FAILED: assert 1 == 2", "passed")


@pytest.mark.parametrize(
    ("code", "verdict"),
    [
        ("print('a loss of 0.1')", "passed"),
        ("print('a loss of nan')", "FAILED"),
        ("raise ModuleNotFoundError(\"No module named 'mlxtend'\")", "absent"),
    ],
)
def test_an_example_is_judged_by_its_output(plan, run, code, verdict):
    fine, (row,) = run([plan.Command("example", ["-c", code], r"loss of 0\.")])
    assert row["verdict"].startswith(verdict) and fine == (verdict != "FAILED")


@pytest.mark.parametrize(
    ("kind", "options", "spoil"),
    [
        (
            "entropic:Solve",
            (20, 3, 0.05, 20),
            lambda fg: (fg[0] + 0.01 * (np.arange(20) == 19)[:, None], fg[1]),
        ),
        ("entropic:Gradient", (20, 3, 0.05), lambda gradient: 1.1 * gradient),
        ("certified:Assignment", (12, 3), lambda found: found | {"match": found["match"][::-1]}),
        ("certified:Extragradient", (12, "l1"), lambda found: (3 * found[0], 3 * found[1], *found[2:])),
    ],
)
def test_a_wrong_answer_misses_the_goal(plan, kind, options, spoil, monkeypatch, tmp_path):
    monkeypatch.setenv("GPU_SCRATCH", str(tmp_path))
    job = pkgutil.resolve_name(f"device.{kind}")(*options)
    ours = job.contender("ours")
    answer = ours.fetch(ours.run(ours.rungs[0])["answer"])
    assert job.error(answer) <= 1.25 * job.goal < job.error(spoil(answer))


def test_a_wrong_barycenter_is_no_reference(plan, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from device.barycenters import Barycenter

    solve = Barycenter.solve
    monkeypatch.setattr(Barycenter, "solve", lambda job, measures, tol: solve(job, measures[:, ::-1], tol))
    with pytest.raises(RuntimeError, match="optimality conditions"):
        Barycenter(24, 2, "IBP", 0.02).reference()


def test_the_rehearsal_has_every_part_and_contender_and_the_files_exist(plan):
    full, tiny = (plan.parts(rehearsal, 1) for rehearsal in (False, True))

    def contenders(parts):
        races = [job for jobs in parts.values() for job in jobs if isinstance(job, plan.Race)]
        return {(job.kind, name) for job in races for name in job.contenders}

    assert all(tiny[part] for part in full) and contenders(full) == contenders(tiny)
    words = [word for jobs in full.values() for job in jobs for word in getattr(job, "arguments", [])]
    assert all((ROOT / word.split("::")[0]).exists() for word in words if "/" in word)


def command(*arguments, **environment):
    return subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "gpu.py", *arguments],
        env={name: value for name, value in (os.environ | environment).items() if value},
        capture_output=True,
        text=True,
    )


def test_contenders_can_be_left_out_but_not_ours(plan):
    import gpu

    _, parts = gpu.parse(["exact", "--only", "assignment n=1024 d=3$", "--against", "Sci"])
    assert [job.contenders for job in parts["exact"]] == [["ours", "SciPy"]]


def test_a_missing_gpu_is_not_timed_as_one(tmp_path):
    done = command("sinkhorn", "--output", tmp_path, JAX_PLATFORMS="", CUDA_VISIBLE_DEVICES="-1")
    assert done.returncode == 1 and "JAX finds no GPU" in done.stderr


@pytest.mark.parametrize("part", ["sinkhorn", "gradient", "batches", "barycenters", "exact", "tuning"])
def test_rehearsal(part, tmp_path):
    """The other parts repeat these jobs, or run tests and examples that have their own place in the suite."""
    done = command("--rehearse", part, "--seconds", "3000", "--output", tmp_path)
    assert done.returncode == 0, done.stdout
    rows = results(tmp_path)
    assert all("FlashSinkhorn" in row["contender"] for row in rows if row["verdict"].startswith("absent"))
    assert {row["job"] for row in rows} == {row["job"] for row in rows if row["ratio"]}
