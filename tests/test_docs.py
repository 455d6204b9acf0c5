"""The code in the docstrings, the README and the manual runs."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import ot_jax as otx

ROOT = Path(__file__).parent.parent
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (otx, otx.nn, otx.gaussian, otx.plot)
    for name in module.__all__
}
MARKS = {"migrating.md": pytest.mark.peers}
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```python" in page.read_text()
]


def test_every_export_is_documented():
    assert [name for name, export in EXPORTS.items() if not export.__doc__] == []


@pytest.mark.docs
@pytest.mark.parametrize("name", [name for name, export in EXPORTS.items() if ">>>" in export.__doc__])
def test_docstring_examples(name):
    names = {"otx": otx, "jax": jax, "jnp": jnp}
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(EXPORTS[name]), names, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=MARKS.get(page.name, pytest.mark.docs)) for page in PAGES],
)
def test_pages(page):
    """A page's blocks run in order, as one program. Their asserts are the checks."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {})
