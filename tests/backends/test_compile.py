import pytest

from gpusketch._backends.cuda.sources import VARIANTS, kernel_directory

from ..tools import require_cupy

require_cupy()

from .nvrtc import ARCHITECTURES, compile_for  # noqa: E402

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(map(str, vars(v).values())))
def test_compiles_without_spills(variant):
    for architecture in ARCHITECTURES:
        report = compile_for(variant, architecture)
        assert report["spills"] == report["stack"] == report["shared"] == 0, (architecture, report)
        assert 0 < report["registers"] <= 128, (architecture, report)  # a block of 512 threads must fit


def test_every_kernel_file_is_instantiated():
    assert {path.stem for path in kernel_directory().glob("*.cu")} == {variant.name for variant in VARIANTS}
