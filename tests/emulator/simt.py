"""Builds kernels against the SIMT shim with g++, and launches them."""

import ctypes
import hashlib
import mmap
import os
import re
import subprocess
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from .device import gpu

HERE = Path(__file__).parent
BUILD = HERE.parent.parent / "build" / "simt"
ORDERS = ("forward", "backward", "shuffled")
SANITIZE = bool(os.environ.get("SIMT_SANITIZE"))
_SANITIZERS = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-ftrivial-auto-var-init=pattern"]
# ThreadSanitizer's instrumentation without its library: accesses.h answers the calls.
_RECORDING = ["-O1", "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-nodefaultlibs"]
_CUPY_HEADERS = re.compile(r"(#include <cupy/.*>\n)+")


class BuildError(Exception):
    pass


class SimtError(RuntimeError):
    pass


class Accesses(ctypes.Structure):
    """What one launch did to memory."""

    _fields_ = [(name, ctypes.c_longlong) for name in ("global_atomics", "most_loads_of_a_thread", "barriers")]


def sanitizer_environment():
    """For a child process whose kernels run under AddressSanitizer and UBSan."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return {"SIMT_SANITIZE": "1", "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}


@cache
def _shim():
    return [path.read_text() for path in sorted(HERE.glob("*.h"))]


def build(source, flags, *, header=False):
    target = BUILD / hashlib.sha256(repr((source, flags, _shim())).encode()).hexdigest()[:20]
    target = target.with_suffix(".h.gch" if header else ".so")
    if not target.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        scratch = target.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++17", "-fPIC", "-w", "-pipe", "-fno-strict-aliasing", *flags, f"-I{HERE}"]
        (text := scratch.with_suffix(f".{os.getpid()}.cpp")).write_text(source, "utf-8")
        command += ["-o", scratch, "-xc++-header" if header else "-shared", text]
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        text.unlink()
        if done.returncode:
            raise BuildError(done.stderr)
        scratch.replace(target)
    return target


@cache
def _scheduler():
    # PyDLL keeps the GIL, so launches from several threads take turns.
    library = build((HERE / "simt.cpp").read_text(), ["-O2", "-fcf-protection=none"])
    scheduler = ctypes.PyDLL(library, ctypes.RTLD_GLOBAL)
    scheduler.simt_launch.restype = ctypes.c_char_p
    return scheduler


class Program:
    def __init__(self, source, name, options=()):
        self.name, self._options = name, [option for option in options if re.match("-D|-I.*cupy._core", option)]
        self._headers = _CUPY_HEADERS.match(source)  # CuPy's own kernels have them
        source = re.sub(r"extern __shared__ (.*?)\[\]", r'extern \1[] asm("shared_memory")', source)
        self._text = f'#line 1 "{name}.cu"\n{source}\nSIMT_EXPORT({name})\n'
        self._cooperates = bool(re.search("__sync|__shfl", source))
        self._libraries = {}
        self._library(recording=False)

    def _library(self, recording):
        if recording not in self._libraries:
            _scheduler()
            if self._headers:
                flags = ["-O1", "-fpermissive", "-fwhole-program", *self._options]
                prelude = build(
                    f'#include "simt.h"\n#include "half.h"\n{self._headers[0]}', flags, header=True
                ).with_suffix("")
                library = build(self._text.replace(self._headers[0], "", 1), [*flags, "-include", str(prelude)])
            else:
                flags = _RECORDING if recording else ["-O1", *_SANITIZERS] if SANITIZE else ["-O2"]
                library = build(f'#include "simt.h"\n{self._text}', flags)
            self._libraries[recording] = ctypes.PyDLL(library)
        return self._libraries[recording]

    @property
    def parameters(self):
        """As the compiler sees them: (is a pointer, dtype)."""
        self._library(recording=False).simt_signature(buffer := ctypes.create_string_buffer(200))
        code = buffer.value.decode()
        return [(kind == "*", np.dtype(letter)) for kind, letter in zip(code[::2], code[1::2], strict=True)]

    def addresses_in(self, arguments):
        """The pointers among a launch's arguments. Each of CuPy's array structures begins with one."""
        places = (ctypes.c_void_p * len(parameters := self.parameters)).from_address(arguments)
        return [
            ctypes.c_size_t.from_address(place).value
            for place, (is_pointer, dtype) in zip(places, parameters, strict=True)
            if is_pointer or dtype.kind == "V"
        ]

    def launch(self, blocks, threads, shared_bytes, arguments):
        ours, accesses = not self._headers, Accesses()
        recording = ours and gpu.records_accesses
        problem = _scheduler().simt_launch(
            self._library(recording).simt_entry,
            ctypes.c_void_p(arguments),
            blocks,
            threads,
            shared_bytes,
            ORDERS.index(gpu.order) * ours,
            self._cooperates,
            ours,
            gpu.flushes_subnormals,
            ctypes.byref(accesses),
            max(blocks - gpu.last_blocks, 0) if ours and gpu.last_blocks else 0,
        )
        count_watched_reads()
        if problem:
            raise SimtError(f"{self.name}: {problem.decode()}")
        if recording:
            gpu.accesses.append(accesses)


def count_watched_reads():
    """Ends one operation: a page that is touched again counts again."""
    return _scheduler().simt_rearm()


@contextmanager
def passes_over(array):
    """Gives a function that tells how often the array has been read, by kernels and libraries alike."""
    size = array.nbytes // mmap.PAGESIZE * mmap.PAGESIZE
    assert array.data.ptr % mmap.PAGESIZE == 0 and size
    _scheduler().simt_watch(ctypes.c_void_p(array.data.ptr), ctypes.c_size_t(size))
    try:
        yield lambda: count_watched_reads() * mmap.PAGESIZE / size
    finally:
        _scheduler().simt_watch(None, ctypes.c_size_t(0))
