"""Examples in the docs and docstrings run, and the docs cover the public names."""

import ast
import doctest
import importlib
import inspect
import re
import tomllib

import pytest

import gpusketch as gs
from gpusketch._base.docstrings import entries_in
from gpusketch._cli.arguments import build_parser
from gpusketch._sketch.families.registry import FAMILIES

from .helpers import ROOT

DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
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


MODULES = gs, gs.datasets, gs.diagnostics, gs.stats, importlib.import_module("gpusketch.sklearn")
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: value for name, value in PUBLIC.items() if callable(value)}


def test_the_pages_cover_every_public_name():
    api, sketches = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "sketches.md"))
    assert sorted(re.findall(r"^::: (\S+)", api, re.MULTILINE)) == sorted(PUBLIC)
    assert [name for name in FAMILIES if f"`{name}`" not in sketches] == []


def assert_described(value, *, has_result):
    text = inspect.getdoc(value)
    assert inspect.getdoc(inspect.unwrap(value)) == text, "the API page would differ from help()"
    section = re.search(r"Parameters\n-+\n(.*?)(\n\n|\Z)", text, re.DOTALL)
    described = {name for name, entry in entries_in(section[1] if section else "").items() if "\n" in entry}
    assert set(inspect.signature(value).parameters) - {"self"} == described, value
    assert ("Returns\n" in text) == has_result, value


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_arguments_results_and_an_example(name):
    value = PUBLIC[name]
    assert ">>>" in value.__doc__
    if not inspect.isclass(value):
        return assert_described(value, has_result=True)
    if "Attributes\n" not in value.__doc__ and not issubclass(value, Exception):
        assert_described(value, has_result=False)
    for own in (own for own in vars(value) if not re.match("_|set_.*_request", own)):
        if inspect.isroutine(method := getattr(value, own)) and callable(method):
            assert_described(method, has_result=own != "save")


def test_the_citation_names_this_release():
    assert f"\nversion: {gs.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_oldest_versions_are_those_that_are_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = (project["optional-dependencies"][name] for name in ("fast", "io", "plot", "sklearn"))
    allowed = [line.replace(">=", "==") for lines in (project["dependencies"], *extras) for line in lines]
    tested = (ROOT / ".ci" / "oldest.txt").read_text("utf-8").splitlines()[1:]
    assert {re.sub(r"(\.0)+$", "", line) for line in tested} == {re.sub(r"(\.0)+$", "", line) for line in allowed}
