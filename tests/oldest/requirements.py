"""Print each dependency pinned to its declared lower bound, and what the tests need."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    assert re.fullmatch(r"[\w-]+>=[\d.]+", requirement), f"{requirement} must be a plain lower bound"
    print(requirement.replace(">=", "=="))
print(*(name for name in project["optional-dependencies"]["test"] if name not in ("mypy", "ruff")), sep="\n")
