"""Examples in the docs and docstrings run, and the docs cover the public names."""

import ast
import doctest
import importlib
import re

import pytest

import gpusketch as gs
from examples import diamonds, flights
from gpusketch._cli.arguments import build_parser
from gpusketch._sketch.families.registry import FAMILIES

from .helpers import ROOT
from .signatures import shown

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


@pytest.mark.slow
def test_the_demo_shows_the_bias_going(capsys):
    diamonds.main()
    _, estimated, true, uncorrected = map(float, capsys.readouterr().out.splitlines()[-1].split()[:4])
    assert true / 2 < estimated < 2 * true < 0.03 and uncorrected > 0.3


def test_the_demo_shows_bars_around_the_exact_standard_errors(capsys):
    diamonds.show_standard_errors(*diamonds.diamonds_design())
    rows = [list(map(float, line.split()[-3:])) for line in capsys.readouterr().out.splitlines()[3:]]
    assert len(rows) == 24 and all(low <= exact <= high < 1.06 * low for low, high, exact in rows)


@pytest.mark.slow
def test_the_demo_sketches_real_features_within_its_bound(capsys):
    flights.compare("Features", flights.fourier_features(512))
    printed = capsys.readouterr().out
    worst, bound = map(float, re.search(r"off by ([\d.]+), and the bound is ([\d.]+)", printed).groups())
    assert "sketched rows, on numba" in printed and 0 < worst <= 0.05 and bound <= 0.05


def test_the_api_page_shows_the_real_signatures():
    estimators = importlib.import_module("gpusketch.sklearn")
    owners = {"sk": gs.Sketcher, "acc": gs.Accumulator, "fit": gs.Regression, "study": gs.BiasStudy}
    names = {"gs": gs, **owners, **vars(estimators)}
    blocks = "".join(re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "api.md").read_text("utf-8"), re.DOTALL))
    calls = re.findall(r"^([\w.]+)\(", blocks, re.MULTILINE)
    assert len(calls) > 50 and "".join(shown(name, eval(name, names)) + "\n" for name in calls) == blocks
