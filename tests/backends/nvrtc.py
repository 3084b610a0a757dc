"""Compiles kernels with NVRTC, which needs no driver. Run as a module, it prints their registers."""

import re
import subprocess
import tempfile
from importlib.metadata import files

from cupy.cuda import nvrtc

from gpusketch._backends.cuda.sources import OPTIONS, VARIANTS

ARCHITECTURES = (75, 80, 90, 100, 120)


def compiled(source, architecture, options=OPTIONS):
    """The assembler's report, and the machine code."""
    program = nvrtc.createProgram(source, "kernel.cu", (), ())
    try:
        # CuPy adds -ftz=true at run time. A compile from NVRTC's own cache would report nothing.
        uncached = ["--no-cache"] * (nvrtc.getVersion() >= (12, 9))
        try:
            nvrtc.compileProgram(
                program, (*options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", *uncached)
            )
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(program)) from error
        return nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)


def compile_for(variant, architecture):
    """What the assembler reports: registers, and bytes of spills, stack and static shared memory."""
    log, cubin = compiled(variant.source, architecture)
    assert cubin.startswith(b"\x7fELF") and "warning" not in log, log
    patterns = {"registers": r"Used (\d+) reg", "spills": r"(\d+) bytes spill", "stack": r"(\d+) bytes stack frame"}
    found = {name: max(map(int, re.findall(pattern, log))) for name, pattern in patterns.items()}
    return found | {"shared": sum(map(int, re.findall(r"(\d+) bytes smem", log)))}


def machine_code(variant, architecture=80):
    """Its instructions, each as an operation and its operands."""
    program = next(file for file in files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm").locate()
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled(variant.source, architecture)[1] + bytes(1))  # CuPy drops the last byte.
        file.flush()
        listing = subprocess.check_output([program, "--print-code", file.name], text=True)
    return re.findall(r"\*/\s+(?:@!?U?P\d\s+)?([A-Z][\w.]*)(.*?);", listing)


def loads_in_flight(code, kind="LDG"):
    """The most loads of this kind that are issued before the first of them is waited for."""
    waiting, most = [], 0
    for operation, operands in code:
        registers = [int(number) for number in re.findall(r"\bR(\d+)", operands)]
        while any(set(registers[1:]) & loaded for loaded in waiting):
            waiting.pop(0)
        if operation.startswith(kind):
            words = 4 if ".128" in operation else 2 if ".64" in operation else 1
            waiting.append(set(range(registers[0], registers[0] + words)))
            most = max(most, len(waiting))
    return most


def assembly_of(variant):
    program = nvrtc.createProgram(variant.source, f"{variant.name}.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*OPTIONS, "-ftz=true", "-arch=compute_80"))
        return nvrtc.getPTX(program).decode()
    finally:
        nvrtc.destroyProgram(program)


if __name__ == "__main__":
    print(f"NVRTC {nvrtc.getVersion()}\n\n| kernel | " + " | ".join(f"sm_{a}" for a in ARCHITECTURES) + " |")
    print("| --- " * (len(ARCHITECTURES) + 1) + "|")
    for kind in dict.fromkeys((v.name, v.sparse) for v in VARIANTS):
        counts = [
            [compile_for(v, a)["registers"] for v in VARIANTS if (v.name, v.sparse) == kind] for a in ARCHITECTURES
        ]
        print(f"| `{kind[0]}`{', CSR' * kind[1]} | " + " | ".join(f"{min(c)}–{max(c)}" for c in counts) + " |")
