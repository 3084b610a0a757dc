"""Compiles kernels with NVRTC, which needs no driver. Run as a module, it prints their registers."""

import re

from cupy.cuda import nvrtc

from gpusketch._backends.cuda.sources import OPTIONS, VARIANTS

ARCHITECTURES = (75, 80, 90, 100, 120)


def compile_for(variant, architecture):
    """What the assembler reports: registers, and bytes of spills, stack and static shared memory."""
    program = nvrtc.createProgram(variant.source, f"{variant.name}.cu", (), ())
    try:
        # CuPy adds -ftz=true at run time. A compile from NVRTC's own cache would report nothing.
        options = (*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache")
        try:
            nvrtc.compileProgram(program, options)
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(program)) from error
        log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert cubin.startswith(b"\x7fELF") and "warning" not in log, log
    patterns = {"registers": r"Used (\d+) reg", "spills": r"(\d+) bytes spill", "stack": r"(\d+) bytes stack frame"}
    found = {name: max(map(int, re.findall(pattern, log))) for name, pattern in patterns.items()}
    return found | {"shared": sum(map(int, re.findall(r"(\d+) bytes smem", log)))}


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
