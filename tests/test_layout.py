"""Imports run one way, down the table in ``docs/contributing.md``."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from conftest import ROOT

PACKAGE = "torch_dolsbl"
APPLICATIONS = {"_cli", "doa", "training", "_experiments", "sklearn"}
LAYERS = [
    {"_linalg", "_atomic", "_compat", "_exhaustion"},
    {"_posterior", "_native"},
    {"_engine"},
    {"_dolsbl", "_bayes", "_unrolled", "baselines"},
    {"_layer", "_files", "_plots", "_problems"},
    {"_tracker"},
    APPLICATIONS,
    {"__main__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def imported(source, package, within=f"{PACKAGE}."):
    """The parts of the package that some code imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (n.removeprefix(within).split(".")[0] for n in names if n.startswith(within))


def allowed(part, other):
    if other not in HEIGHT:  # a public name, or the version
        return other == "__version__" or HEIGHT[part] >= HEIGHT["_plots"]
    if other in APPLICATIONS and part not in ("_cli", "__main__"):
        return other == part
    return HEIGHT[other] <= HEIGHT[part]


def test_imports_run_one_way():
    upwards = []
    for path in (ROOT / PACKAGE).rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] != "__init__":
            assert parts[1] in HEIGHT, f"give {parts[1]} its place in the table"
            others = imported(path.read_text(encoding="utf-8"), ".".join(parts[:-1]))
            upwards += [(path.name, other) for other in others if not allowed(parts[1], other)]
    assert upwards == []


def test_imports_run_one_way_within_doa():
    order = ["_geometry", "_spectrum", "_snapshots", "_speech", "_powers", "_plot", "__init__"]
    for path in (ROOT / PACKAGE / "doa").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        source, package = path.read_text(encoding="utf-8"), ".".join(parts[:-1])
        others = set(imported(source, package, within=f"{PACKAGE}.doa."))
        assert others <= set(order[: order.index(parts[2]) + 1]), path


@pytest.mark.parametrize(
    ("part", "source"),
    [
        ("_linalg", "from .._engine import checks"),
        ("_engine", "def f():\n    from .. import DoLSBL"),
        ("training", "import torch_dolsbl._experiments.methods"),
        ("_files", "from ..doa import locate"),
    ],
)
def test_a_wrong_import_is_seen(part, source):
    assert [allowed(part, other) for other in imported(source, f"{PACKAGE}.{part}")] == [False]


def modules():
    """Each file's dotted name, with its source and the package that it imports relative to."""
    for path in (ROOT / PACKAGE).rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(parts).removesuffix(".__init__")
        yield name, path.read_text(encoding="utf-8"), ".".join(parts[:-1])


def circle(files):
    """Some files that import each other in a circle, if there are any."""
    known, graph = {name for name, _, _ in files}, {}
    for name, source, package in files:
        graph[name] = set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names = (f"{module}.{alias.name}" for alias in node.names)
                graph[name] |= {a if a in known else module for a in names}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return None


def test_no_files_import_each_other_in_a_circle():
    assert circle(list(modules())) is None
    for_types = "if TYPE_CHECKING:\n    from .a import A"
    assert circle([("p.a", "from . import b", "p"), ("p.b", for_types, "p")]) == {"p.a", "p.b"}


def test_no_folder_has_more_than_twenty_files():
    files = [*(ROOT / PACKAGE).rglob("*.py"), *(ROOT / "tests").rglob("*.py")]
    assert [str(a) for a, count in Counter(a.parent for a in files).items() if count > 20] == []
