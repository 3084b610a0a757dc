"""The kernels' source text, and every instantiation of it that the backend may launch."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.types import FLOAT32, FLOAT64, DType

OPTIONS = ("--std=c++17",)
LOAD_BYTES = 16  # the widest load
WIDE_SLOTS = 4
CSR_TILE = 512
HADAMARD_LENGTHS = (2, 4, 8, 16)

_PACKAGE = Path(__file__).parents[2]
_C_TYPES: dict[str, Any] = {"int": np.int32, "i64": np.int64, "u64": np.uint64, "double": np.float64, "bool": np.bool_}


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

    @property
    def wide_dtype(self) -> DType:
        return FLOAT64 if self.widened else self.dtype

    @property
    def source(self) -> str:
        """One self-contained text: CuPy's cache is keyed by it, and would miss a change in a header."""
        macros = {
            "REAL": "float" if self.dtype == FLOAT32 else "double",
            "WIDE": "float" if self.wide_dtype == FLOAT32 else "double",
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
    types, parameters = _C_TYPES | {"real": variant.dtype, "wide": variant.wide_dtype}, []
    for text in declaration.split(","):
        c_type, name = (word for word in re.findall(r"\w+", text) if word not in ("const", "__restrict__"))
        parameters.append(Parameter(name, np.dtype(types[c_type]), "*" in text))
    return tuple(parameters)


def _variants(dtype: DType) -> list[Variant]:
    variants = [Variant(name, dtype) for name in ("draw", "fill", "invert")]
    variants += [Variant("scatter", dtype, slots=WIDE_SLOTS), Variant("scatter", dtype, sparse=True)]
    variants += [Variant(name, dtype, sparse) for name in ("survey", "residual") for sparse in (False, True)]
    variants += [Variant("hadamard", dtype, slots=length) for length in HADAMARD_LENGTHS]
    for name in ("gather", "combine"):
        variants.append(Variant(name, dtype, sparse=True))
        for vector in (1, LOAD_BYTES // dtype.itemsize):
            variants += [Variant(name, dtype, vector=vector, slots=slots) for slots in (1, WIDE_SLOTS)]
    for widened in dict.fromkeys([False, dtype == FLOAT32]):
        variants += [Variant(f"csr_{name}", dtype, True, widened=widened) for name in ("times", "transposed", "dense")]
    return variants + [
        Variant(f"csr_{name}", dtype, True, widened=dtype == FLOAT32) for name in ("gram", "forms", "sums")
    ]


VARIANTS = (
    *_variants(FLOAT32),
    *_variants(FLOAT64),
    *(Variant(name, FLOAT64) for name in ("chain", "spread", "guide", "masses", "select_above")),
)
