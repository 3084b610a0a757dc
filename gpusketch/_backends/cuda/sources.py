"""The kernels' source text, and every instantiation of it that the backend may launch."""

import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.types import BFLOAT16, FLOAT16, FLOAT32, FLOAT64, DType, is_half

OPTIONS = ("--std=c++17",)
LOAD_BYTES = 16  # the widest load
WIDE_SLOTS = 4  # vectors of a wide output row that a lane keeps in registers, without spills
CSR_TILE = 512  # columns of an output row in shared memory: 16 kB for a block in float64
HADAMARD_LENGTHS = (2, 4, 8, 16)  # a thread keeps one transform in registers

_PACKAGE = Path(__file__).parents[2]
_C_TYPES: dict[str, Any] = {"int": np.int32, "i64": np.int64, "u64": np.uint64, "double": np.float64, "bool": np.bool_}
_C_NAMES = {FLOAT32: "float", FLOAT64: "double", np.dtype(np.uint16): "unsigned short"}


def kernel_directory() -> Path:
    """Inside the package when it came from a wheel, and beside it in a checkout."""
    shipped = _PACKAGE / "_kernels"
    return shipped if shipped.is_dir() else _PACKAGE.parent / "kernels"


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: DType
    is_pointer: bool


@dataclass(frozen=True)
class Variant:
    name: str
    dtype: DType
    sparse: bool = False
    vector: int = 1  # elements in one load
    slots: int = 1  # vectors that a thread keeps in registers
    widened: bool = False  # whether float32 values are multiplied in float64
    # Of A's entries, if they are narrower than `dtype`.
    stored: DType | None = None

    @property
    def element_dtype(self) -> DType:
        """As the kernel takes A's entries."""
        if self.stored is None:
            return self.dtype
        return np.dtype(np.uint16) if is_half(self.stored) else self.stored

    @property
    def wide_dtype(self) -> DType:
        return FLOAT64 if self.widened else self.dtype

    @property
    def source(self) -> str:
        """One self-contained text: CuPy's cache is keyed by it, and would miss a change in a header."""
        macros = {
            "REAL": _C_NAMES[self.dtype],
            "WIDE": _C_NAMES[self.wide_dtype],
            "ELEMENT": _C_NAMES[self.element_dtype],
            "FLOAT16": int(self.stored is not None and self.stored == FLOAT16),
            "BFLOAT16": int(self.stored is not None and self.stored == BFLOAT16),
            "SPARSE": int(self.sparse),
            "VECTOR": self.vector,
            "SLOTS": self.slots,
            "TILE": CSR_TILE,
        }
        return "".join(f"#define {name} {value}\n" for name, value in macros.items()) + _inlined(
            f"{self.name}.cu", set()
        )


def _inlined(name: str, seen: set[str]) -> str:
    if name in seen:
        return ""
    seen.add(name)
    text = (kernel_directory() / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
    text = re.sub(r"//.*", "", text)  # CuPy may write the source to disk in the locale's encoding
    return re.sub(r'^#include "(.+)"$', lambda match: _inlined(match[1], seen), text, flags=re.MULTILINE)


@cache
def parameters_of(variant: Variant) -> tuple[Parameter, ...]:
    (declaration,) = re.findall(rf"__global__ void {variant.name}\((.*?)\)", variant.source, flags=re.DOTALL)
    types = _C_TYPES | {"real": variant.dtype, "wide": variant.wide_dtype, "element": variant.element_dtype}
    parameters = []
    for text in declaration.split(","):
        c_type, name = (word for word in re.findall(r"\w+", text) if word not in ("const", "__restrict__"))
        parameters.append(Parameter(name, np.dtype(types[c_type]), "*" in text))
    return tuple(parameters)


def widest_vector(dtype: DType, stored: DType | None) -> int:
    """The entries in one load. Sums in float64 of narrower entries are bound by their arithmetic, and take one."""
    return 1 if stored is not None and dtype == FLOAT64 else LOAD_BYTES // dtype.itemsize


def _readers(dtype: DType, stored: DType | None) -> list[Variant]:
    """The kernels that read A. Narrow entries come with many columns, and so get only the wide forms."""
    variants = [Variant("scatter", dtype, slots=WIDE_SLOTS), Variant("residual", dtype)]
    for vector in dict.fromkeys([1, widest_vector(dtype, stored)]):
        variants.append(Variant("survey", dtype, vector=vector))
        for slots in (1, WIDE_SLOTS) if stored is None else (WIDE_SLOTS,):
            variants += [Variant(name, dtype, vector=vector, slots=slots) for name in ("gather", "combine")]
    if stored is None or not is_half(stored):
        variants += [Variant(name, dtype, sparse=True) for name in READERS]
    return [replace(variant, stored=stored) for variant in variants]


def _others(dtype: DType) -> list[Variant]:
    variants = [Variant(name, dtype) for name in ("draw", "fill", "invert", "mirror")]
    variants += [Variant("hadamard", dtype, slots=length) for length in HADAMARD_LENGTHS]
    for widened in dict.fromkeys([False, dtype == FLOAT32]):
        variants += [Variant(f"csr_{name}", dtype, True, widened=widened) for name in ("times", "transposed", "dense")]
    return variants + [
        Variant(f"csr_{name}", dtype, True, widened=dtype == FLOAT32) for name in ("gram", "forms", "sums")
    ]


READERS = ("gather", "combine", "scatter", "survey", "residual")
# For each precision of the sums, the narrower entries that are read in place.
NARROWER = {FLOAT32: (FLOAT16, BFLOAT16), FLOAT64: (FLOAT16, BFLOAT16, FLOAT32)}
VARIANTS = (
    *(variant for dtype in NARROWER for stored in (None, *NARROWER[dtype]) for variant in _readers(dtype, stored)),
    *_others(FLOAT32),
    *_others(FLOAT64),
    *(Variant(name, FLOAT64) for name in ("chain", "spread", "guide", "masses", "select_above")),
)
