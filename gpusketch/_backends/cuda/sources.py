"""The kernels' source text, and every instantiation of it that the backend may launch."""

import itertools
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

WARP_MATRICES = (8, 16, 32)  # the sizes that `invert` keeps within a warp
INVERT_TILE = 4  # the side of a thread's tile, in larger ones
LARGEST_INVERT = {FLOAT32: 128, FLOAT64: 124}  # whose tiles fit the registers of one block
ROUNDING_VECTOR = 4  # columns of a lane, in the kernels that round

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
    digests: bool = False  # whether `scatter` also takes the rows' digest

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
            "DIGEST": int(self.digests),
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
    declaration = re.findall(rf"__global__ void {variant.name}\((.*?)\)", variant.source, flags=re.DOTALL)[0]
    types = _C_TYPES | {"real": variant.dtype, "wide": variant.wide_dtype, "element": variant.element_dtype}
    parameters = []
    for text in declaration.split(","):
        c_type, name = (word for word in re.findall(r"\w+", text) if word not in ("const", "__restrict__"))
        parameters.append(Parameter(name, np.dtype(types[c_type]), "*" in text))
    return tuple(parameters)


def reader(name: str, dtype: DType, stored: DType | None, *, aligned: bool, narrow: bool = False) -> Variant:
    """A kernel that reads a dense A. `aligned` rows take vector loads, and a warp reads `narrow` ones in one load.

    Sums in float64 of narrower entries are bound by their arithmetic, and take one entry at a time.
    """
    vector = LOAD_BYTES // dtype.itemsize if aligned and (stored is None or dtype == FLOAT32) else 1
    if name == "residual":
        return Variant(name, dtype, stored=stored)
    if name in ("ranges", "pack"):
        return Variant(name, dtype, vector=ROUNDING_VECTOR if aligned else 1, stored=stored)
    if name == "survey":  # Its slots are rows, with eight sums each.
        return Variant(name, dtype, vector=vector, slots=LOAD_BYTES // dtype.itemsize, stored=stored)
    if name == "scatter" and vector > 1 and stored is not None:  # Half precision fills a load with twice the entries.
        return Variant(name, dtype, vector=2 * vector, slots=WIDE_SLOTS // 2, stored=stored)
    is_narrow = narrow and stored is None and name != "scatter"
    return Variant(name, dtype, vector=vector, slots=1 if is_narrow else WIDE_SLOTS, stored=stored)


def inverter(dtype: DType, d: int) -> Variant:
    fitting = [size for size in WARP_MATRICES if d <= size]
    return Variant("invert", dtype, slots=fitting[0]) if fitting else Variant("invert", dtype, vector=INVERT_TILE)


def _readers(dtype: DType, stored: DType | None) -> list[Variant]:
    """The kernels that read A."""
    variants = []
    for aligned, narrow in itertools.product((False, True), repeat=2):
        dense = {
            name: reader(name, dtype, stored, aligned=aligned, narrow=narrow) for name in (*READERS, "ranges", "pack")
        }
        variants += [dense[name] for name in READERS] + [replace(dense["scatter"], digests=True)]
        if stored is None or dtype == FLOAT32:
            variants += [dense["ranges"], *(replace(dense["pack"], slots=in_a_word) for in_a_word in (2, 4))]
    if stored is None or not is_half(stored):
        variants += [Variant(name, dtype, sparse=True, stored=stored) for name in READERS]
    return list(dict.fromkeys(variants))


def _others(dtype: DType) -> list[Variant]:
    variants = [Variant(name, dtype) for name in ("draw", "fill", "mirror", "levels", "unpack")]
    variants += [inverter(dtype, d) for d in (*WARP_MATRICES, LARGEST_INVERT[dtype])]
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
    *(Variant(name, FLOAT64) for name in ("chain", "spread", "guide", "masses", "select_above", "digest")),
)
