"""The package as users install it, run from outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from .helpers import ROOT, run_python

pytestmark = pytest.mark.slow

SMOKE = """
    import sys
    {prelude}
    import numpy as np, gpusketch as gs
    from gpusketch._backends.cuda.sources import VARIANTS
    assert gs.__file__.startswith({target!r}) and all("__global__" in variant.source for variant in VARIANTS)
    A = np.random.default_rng(0).random((300_000, 8))
    est = gs.inverse_covariance(A, rng=0)
    print(est.backend, gs.spectral_error(est, A) < 0.15)
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree's package."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("gpusketch", "kernels"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for command in (("init",), ("add", "."), (*identity, "commit", "-m", "Snapshot")):
        run("git", *command, cwd=folder)
    return folder


def install(requirement, target):
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        target,
        requirement,
        cwd=target,
    )


def smoke(target, prelude='sys.modules["cupy"] = None', **environment):
    return run_python(
        SMOKE.format(prelude=prelude, target=str(target)), cwd=target.parent, PYTHONPATH=str(target), **environment
    )


def test_the_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, cwd=source)  # by way of the sdist
    (wheel,) = tmp_path.glob("*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    expected = {path.relative_to(source).as_posix() for path in source.glob("gpusketch/**/*.py*")}
    expected |= {f"gpusketch/_kernels/{path.name}" for path in source.glob("kernels/*")} | {"gpusketch/py.typed"}
    assert {name for name in names if ".dist-info" not in name} == expected
    assert any(name.endswith("LICENSE") for name in names)

    (target := tmp_path / "site").mkdir()
    install(wheel, target)
    assert smoke(target) == "numba True"
    cached = {path: path.stat().st_mtime_ns for path in target.rglob("*.nbc")}
    assert smoke(target) == "numba True"
    assert cached and cached == {path: path.stat().st_mtime_ns for path in target.rglob("*.nbc")}


def test_a_read_only_install_from_git(source, tmp_path):
    (target := tmp_path / "site").mkdir()
    install(f"git+{source.as_uri()}", target)
    extras = "numba", "cupy", "pandas", "dask", "sklearn", "matplotlib", "pyarrow"
    assert smoke(target, f"sys.modules.update(dict.fromkeys({extras}))") == "numpy True"
    # Permissions do not bind root, so files stand where the cache folders would go.
    for cache in list(target.rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    assert smoke(target, HOME=os.devnull, XDG_CACHE_HOME=os.devnull, NUMBA_CACHE_DIR="") == "numba True"
    assert not list(target.rglob("*.nbc"))


def test_a_changed_helper_is_compiled_afresh(tmp_path):
    shutil.copytree(ROOT / "gpusketch", tmp_path / "gpusketch", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
        import gpusketch as gs
        print(gs.inverse_covariance([[1.0]], method="exact", backend="numba").settings["fingerprint"])
    """
    before, helper = run_python(code, tmp_path), tmp_path / "gpusketch" / "_backends" / "digest.py"
    assert list(tmp_path.rglob("*.nbc"))
    helper.write_text(helper.read_text("utf-8").replace("np.uint64(31)", "np.uint64(29)"), "utf-8")
    assert run_python(code, tmp_path) == run_python(code.replace("numba", "numpy"), tmp_path) != before
