"""Examples in the docs and docstrings run, and the docs cover the public names."""

import ast
import doctest
import importlib
import re

import pytest

import gpusketch as gs
from gpusketch._cli.arguments import build_parser
from gpusketch._sketch.families.registry import FAMILIES

from .helpers import ROOT

DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [path for path in sorted(ROOT.glob("gpusketch/**/*.py")) if ">>>" in path.read_text("utf-8")]


@pytest.mark.slow
@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_docstrings(path):
    """From the source text, because doctest passes over a class that goes by its public name."""
    nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, DOCUMENTED)]
    names = vars(importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    runner = doctest.DocTestRunner()
    for node in nodes:
        runner.run(doctest.DocTestParser().get_doctest(ast.get_docstring(node) or "", {**names}, path.name, None, 0))
    assert runner.tries and not runner.failures


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    """Blocks fenced as `py` need hardware or a cluster, and the text beside them says so."""
    if "import cupy" in page.read_text("utf-8"):
        request.getfixturevalue("cupy")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUSKETCH_BACKEND", "numba")  # emulation is for the examples that ask for the GPU
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(code, page.name, "exec"), namespace)
    assert "gs" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    scripts = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    for command in re.findall(r"^gpusketch ([^#\n]+)", scripts, re.MULTILINE):
        assert build_parser().parse_args(re.sub(r"\$\(\(.*?\)\)|\$\w+", "1", command).split()).run


def test_every_public_name_is_documented():
    api, sketches = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "sketches.md"))
    modules = gs, gs.datasets, gs.diagnostics, gs.stats, importlib.import_module("gpusketch.sklearn")
    assert [name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", api)] == []
    assert [name for name in FAMILIES if f"`{name}`" not in sketches] == []
