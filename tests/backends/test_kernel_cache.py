"""A cache of kernels that is damaged or full costs a compile, and no more."""

import importlib.util
import sys

import numba
import pytest

SOURCE = """
from gpusketch._backends.numba.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Each call gives the kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (path := tmp_path / "doubling.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("doubling", path)
        monkeypatch.setitem(sys.modules, "doubling", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return load


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:50], lambda _: b"junk" * 9, flipped])
def test_a_damaged_cache_is_mended(fresh_kernel, tmp_path, ending, damage):
    fresh_kernel()(1)
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert fresh_kernel()(21) == 42
    assert (mended := fresh_kernel())(4) == 8 and mended.stats.cache_hits


def test_a_full_disk_neither_fails_nor_mixes_up_kernels(fresh_kernel, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    fresh_kernel()(1)
    next(tmp_path.rglob("*.nbi")).unlink()
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
    for _ in range(2):  # the index now sends floats to the file that holds the kernel for integers
        assert fresh_kernel()(0.25) == 0.5
