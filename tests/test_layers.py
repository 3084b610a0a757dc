"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from collections import Counter

import pytest

from .helpers import ROOT

PACKAGE = ROOT / "gpusketch"
LAYERS = re.findall(r"^\| `(_\w+)/`", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE)
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
PUBLIC_MODULES = {"__init__.py", "__main__.py", "datasets.py", "diagnostics.py", "sklearn.py", "stats.py"}


def layer_of(path):
    """The public modules lie above the library's layers, and below the command line."""
    top = path.relative_to(PACKAGE).parts[0]
    return LAYERS.index(top) if top in LAYERS else len(LAYERS) if top == "__main__.py" else LAYERS.index("_cli") - 0.5


def imports_of(path):
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.Import):
            assert not any(name.name.startswith("gpusketch") for name in node.names), path
        if not isinstance(node, ast.ImportFrom):
            continue
        assert node.level or not node.module.startswith("gpusketch"), path
        if node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                options = base / f"{name.name}.py", base.with_suffix(".py"), base / "__init__.py"
                yield next(option for option in options if option in TREES), name.name


def test_the_top_holds_the_public_modules_and_the_layers():
    assert {path.name for path in PACKAGE.glob("*.py")} == PUBLIC_MODULES
    folders = {path.parent.name: ast.get_docstring(TREES[path]) for path in PACKAGE.glob("*/__init__.py")}
    assert sorted(folders) == sorted(LAYERS) and all(folders.values())
    assert all((ROOT / "tests" / layer[1:]).is_dir() for layer in LAYERS)


def test_no_layer_imports_from_a_later_one():
    graph = {path: {source for source, _ in imports_of(path)} for path in TREES}
    assert [(path, source) for path in graph for source in graph[path] if layer_of(source) > layer_of(path)] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_the_file_format_knows_no_family():
    for path in PACKAGE.glob("_estimate/results/*.py"):
        assert not [source for source, _ in imports_of(path) if "families" in source.parts], path


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@pytest.mark.parametrize("layer", [*LAYERS, None])
def test_underscore_names_stay_in_their_layer(layer):
    paths = list(PACKAGE.glob(f"{layer}/**/*.py" if layer else "*.py"))
    nodes = [node for path in paths for node in ast.walk(TREES[path])]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute) and is_private(node.attr)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    of_other_libraries = {
        "_replace",
        "_asdict",
        "_fields",
        "_meta",
        "_mio5",
        "_getframe",
        "_cache",
        "_load_overload",
        "_guard_against_spurious_io_errors",
    }
    assert {node.attr for node in attributes} - own - of_other_libraries == set()
    assert [name for path in paths for _, name in imports_of(path) if is_private(name)] == []


def test_nothing_is_half_built():
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            name = getattr(node, "id", None) or getattr(node, "attr", None)
            assert not isinstance(node, ast.Assert) and name not in ("vars", "__new__"), (path, node.lineno)


def test_no_name_stands_for_two_classes():
    classes = (node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in names.items() if count > 1] == []
