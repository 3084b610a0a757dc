"""Builds kernels against the SIMT shim with g++, and launches them."""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUILD = HERE.parent.parent / "build" / "simt"
ORDERS = ("forward", "backward", "shuffled")
SANITIZE = bool(os.environ.get("SIMT_SANITIZE"))
_SANITIZERS = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-ftrivial-auto-var-init=pattern"]


class CompileException(Exception):
    pass


class SimtError(RuntimeError):
    pass


def sanitizer_environment():
    """For a child process whose kernels run under AddressSanitizer and UBSan."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return {"SIMT_SANITIZE": "1", "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}


def _build(source, flags):
    digest = hashlib.sha256(repr((source, flags, (HERE / "simt.h").read_text())).encode()).hexdigest()[:20]
    library = BUILD / f"{digest}.so"
    if not library.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        scratch = BUILD / f"{digest}.{os.getpid()}"
        command = ["g++", "-std=c++17", "-shared", "-fPIC", "-fno-strict-aliasing", *flags, f"-I{HERE}", "-o", scratch]
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        done = subprocess.run([*command, "-xc++", "-"], input=source, capture_output=True, text=True, env=environment)
        if done.returncode:
            raise CompileException(done.stderr)
        scratch.replace(library)
    return library


@cache
def _runtime():
    # PyDLL keeps the GIL, so launches from several threads take turns.
    library = _build((HERE / "simt.cpp").read_text(), ["-O2", "-fcf-protection=none"])
    runtime = ctypes.PyDLL(library, ctypes.RTLD_GLOBAL)
    runtime.simt_launch.restype = ctypes.c_char_p
    return runtime


class Program:
    def __init__(self, source, name):
        _runtime()
        text = f'#include "simt.h"\n#line 1 "{name}.cu"\n{source}\nSIMT_EXPORT({name})\n'
        self._library = ctypes.PyDLL(_build(text, ["-O1", *_SANITIZERS] if SANITIZE else ["-O2"]))
        buffer = ctypes.create_string_buffer(200)
        self._library.simt_signature(buffer)
        code = buffer.value.decode()
        # As the compiler sees them: (is a pointer, dtype).
        self.parameters = [(kind == "*", np.dtype(letter)) for kind, letter in zip(code[::2], code[1::2], strict=True)]

    def launch(self, blocks, threads, shared_bytes, scalars, order):
        cells = [np.array(scalar) for scalar in scalars]
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        problem = _runtime().simt_launch(
            self._library.simt_entry, addresses, blocks, threads, shared_bytes, ORDERS.index(order)
        )
        if problem:
            raise SimtError(problem.decode())
