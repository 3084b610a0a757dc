import re
from collections import Counter

import pytest

from gpusketch._backends.cuda.sources import VARIANTS, kernel_directory, reader
from gpusketch._base.types import FLOAT32

from ..helpers import run_python
from ..tools import require_cupy

require_cupy()

from .nvrtc import ARCHITECTURES, assembly_of, compile_for, loads_in_flight, machine_code  # noqa: E402

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "-".join(map(str, vars(v).values())))
def test_compiles_without_spills(variant):
    for architecture in ARCHITECTURES:
        report = compile_for(variant, architecture)
        assert report["spills"] == report["stack"] == report["shared"] == 0, (architecture, report)
        assert 0 < report["registers"] <= 168, (architecture, report)  # Three blocks fit a multiprocessor.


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


@pytest.mark.parametrize("variant", [v for v in VARIANTS if v.name in ("gather", "combine") and not v.sparse], ids=str)
def test_mixing_has_eight_loads_in_flight(variant):
    assert loads_in_flight(machine_code(variant)) >= 8


@pytest.mark.parametrize("variant", [v for v in VARIANTS if v.name == "scatter" and v.vector > 1], ids=str)
def test_scatter_reads_16_bytes_a_lane_together_with_the_next_link(variant):
    code = machine_code(variant)
    assert loads_in_flight(code, "LDG.E.128") >= variant.slots and loads_in_flight(code) > variant.slots
    assert not [operation for operation, _ in code if operation.startswith("LDG.E.U16")]


def test_survey_spends_most_of_its_loop_on_the_probes_products():
    variant = reader("survey", FLOAT32, None, aligned=True)
    counts = Counter(operation.split(".")[0] for operation, _ in machine_code(variant))
    assert counts["FFMA"] >= 8 * variant.slots * variant.vector >= 4 * counts["LDG"]


def test_a_first_call_compiles_no_cub_and_leaves_the_setting_alone():
    """`bench/first_call.py` has the times."""
    code = """
        from bench.first_call import sources_of_first_call
        sources = sources_of_first_call(4096, 256, target="diagonal", tol=0.3)
        import cupy
        print(sum("cub" in source for source, _ in sources), len(cupy._core.get_reduction_accelerators()))
    """
    assert run_python(code) == "0 1"
