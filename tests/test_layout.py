"""The package's structure, read from its source."""

import ast
import graphlib
from pathlib import Path

import ot_jax as otx

LAYERS = [
    {"compat"},
    {"core"},
    {"pallas"},
    {"backends"},
    {"geometry"},
    {"iteration"},
    {"plans"},
    {"boundary"},
    {"solvers"},
    {"nn", "plot", "gaussian"},
    {"check", ""},
]
ROOT = Path(otx.__file__).parent


def dotted(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


PATHS = {dotted(path): path for path in ROOT.rglob("*.py")}
NODES = {module: list(ast.walk(ast.parse(path.read_text()))) for module, path in PATHS.items()}


def imports(module):
    """Each module that it imports, with the name taken: in functions and under TYPE_CHECKING too."""
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in PATHS else node.module, alias.name


def layer(module):
    return (module + ".").split(".")[1]


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_point_down():
    ranks = {name: rank for rank, names in enumerate(LAYERS) for name in names}
    for module in PATHS:
        for other in PATHS.keys() & dict(imports(module)):
            assert ranks[layer(other)] <= ranks[layer(module)], f"{module} imports {other}"
            assert layer(module) != "iteration" or layer(other) in ("compat", "core", "iteration"), module


def test_no_imports_form_a_circle():
    graph = {module: PATHS.keys() & dict(imports(module)) for module in PATHS}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(PATHS)


def test_no_families_of_solvers_form_a_circle():
    graph = {}
    for module in PATHS:
        for pair in ((module, other) for other in PATHS.keys() & dict(imports(module))):
            if all(name.startswith("ot_jax.solvers.") for name in pair):
                family, other = (name.split(".")[2] for name in pair)
                graph.setdefault(family, set()).update({other} - {family})
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("entropic") < order.index("exact") < order.index("certified")


def test_only_compat_knows_the_inner_workings_of_jax():
    inner = "jax._src", "jax.interpreters", "Primitive", "xla_metadata", "jaxlib.version", "__version_info__"
    for module, path in PATHS.items():
        assert layer(module) == "compat" or not [name for name in inner if name in path.read_text()], module


def test_no_package_uses_the_underscored_names_of_another():
    def defined(node):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            return node.name
        if isinstance(getattr(node, "ctx", None), ast.Store):
            return getattr(node, "id", getattr(node, "attr", None))
        return None

    of_named_tuples = "_replace", "_asdict", "_fields", "_make"
    owned = {path.parent: set(of_named_tuples) for path in PATHS.values()}
    for module, path in PATHS.items():
        owned[path.parent].update(map(defined, NODES[module]))
    for module, path in PATHS.items():
        for other, name in imports(module):
            assert not any(map(private, [*other.split("."), name])), f"{module} imports {other}.{name}"
        used = {node.attr for node in NODES[module] if isinstance(node, ast.Attribute)}
        used |= {node.arg for node in NODES[module] if isinstance(node, ast.keyword) and node.arg}
        foreign = set(filter(private, used)) - owned[path.parent]
        assert not foreign, f"{module} uses {foreign}"


def test_the_solvers_step_in_the_one_loop():
    # These are of bounded length, and not a solver's steps.
    inner_loops = (
        "augmenting",
        "tiles",
        "detour",
        "measured",
        "shooting",
        "tables",
        "sketch",
        "forests",
        "wide_pivots",
    )
    for module, path in PATHS.items():
        assert (
            "while_loop(" not in path.read_text() or layer(module) == "iteration" or path.stem in inner_loops
        )


def test_no_solver_rests_on_the_hardwares_logarithm():
    coarse = {"log", "log1p", "log2", "exp", "expm1", "logaddexp", "logsumexp", "softmax", "log_softmax"}
    for module in PATHS.keys() - {"ot_jax.core.elementary"}:
        assert "jax.scipy.special" not in dict(imports(module)), module
        for node in NODES[module]:
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("jnp", "lax", "jax.nn"):
                assert node.attr not in coarse or (layer(module), node.attr) == ("pallas", "exp"), module
