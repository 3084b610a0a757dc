import re

import pytest

from gpusketch._backends.cuda.sources import VARIANTS, kernel_directory
from gpusketch._base.types import FLOAT32

from ..tools import require_cupy

require_cupy()

from .nvrtc import ARCHITECTURES, assembly_of, compile_for  # noqa: E402

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(map(str, vars(v).values())))
def test_compiles_without_spills(variant):
    for architecture in ARCHITECTURES:
        report = compile_for(variant, architecture)
        assert report["spills"] == report["stack"] == report["shared"] == 0, (architecture, report)
        assert 0 < report["registers"] <= 128, (architecture, report)  # a block of 512 threads must fit


def test_every_kernel_file_is_instantiated():
    assert {path.stem for path in kernel_directory().glob("*.cu")} == {variant.name for variant in VARIANTS}


@pytest.mark.parametrize(
    "variant", [v for v in VARIANTS if v.name in ("gather", "survey", "fill") and v.dtype == FLOAT32][:5], ids=str
)
def test_float32_kernels_do_no_arithmetic_in_float64(variant):
    found = re.findall(r"(?:fma|mul|add|sub|div|sqrt)[.\w]*\.f64", assembly_of(variant))
    assert len(found) == 4 * (variant.name == "fill")  # for uniform values, which are asked for in float64


@pytest.mark.parametrize("variant", [v for v in VARIANTS if v.name == "survey" and v.vector > 1], ids=str)
def test_survey_reads_a_in_vectors(variant):
    loads = re.findall(r"ld\.global[.\w]*\.v(\d)\.[a-z](\d+)", assembly_of(variant))
    assert 8 * variant.vector * variant.element_dtype.itemsize in {int(count) * int(bits) for count, bits in loads}
    assert not re.findall(r"ld\.global(\.nc)?\.(f32|[bu]16)", assembly_of(variant))


@pytest.mark.parametrize("variant", [v for v in VARIANTS if v.name in ("chain", "scatter")], ids=str)
def test_scatter_divides_no_64_bit_integers(variant):
    assert not re.findall(r"(div|rem)\.[su]64", assembly_of(variant))
