"""The stand-in offers nothing that the installed CuPy lacks, and refuses what CuPy would get wrong."""

import ast
import importlib
import inspect
import re

import numpy as np
import pytest

from gpusketch._backends.cuda.sources import VARIANTS, Variant, parameters_of

from ..emulator import OFFERS
from ..emulator.simt import Program
from ..tools import require_compiler, require_cupy

require_cupy()
require_compiler()

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_HOUSEKEEPING = {"__module__", "__dict__", "__weakref__", "__doc__", "__firstlineno__", "__static_attributes__"}


def offered():
    for module, names in OFFERS.items():
        for name, value in names.items():
            yield module, (name,), value
            if inspect.isclass(value):
                for member in vars(value).keys() - _HOUSEKEEPING:
                    if member.startswith("__") or not member.startswith("_"):
                        yield module, (name, member), getattr(value, member)


def real_parameters(real):
    """(names that go by position, all names, takes *args). Compiled functions state theirs in the docstring."""
    if inspect.isclass(real) and inspect.isfunction(real.__init__):  # it may only forward to a base class
        real = next(base.__init__ for base in real.__mro__ if "args" not in inspect.signature(base.__init__).parameters)
    match = re.match(r"[\w.]+\((.*)\)", real.__doc__ or "")
    try:
        parameters = list(inspect.signature(real).parameters.values())
    except ValueError:
        assert match, f"no signature is known for {real}"
        text = re.sub(r"(^|, )\w+ (?=\w)", r"\1", match[1])  # drop Cython's types
        spec = ast.parse(f"def f({text}): ...").body[0].args
        positional = [argument.arg for argument in spec.posonlyargs + spec.args]
        return positional, positional + [argument.arg for argument in spec.kwonlyargs], spec.vararg is not None
    positional = [p.name for p in parameters if p.kind in _POSITIONAL]
    return positional, [p.name for p in parameters], any(p.kind is p.VAR_POSITIONAL for p in parameters)


@pytest.mark.parametrize(
    ("module", "path", "value"),
    [pytest.param(*item, id=".".join((item[0], *item[1]))) for item in sorted(offered(), key=lambda item: item[:2])],
)
def test_the_real_cupy_has_it(module, path, value):
    real = importlib.import_module(module)
    assert real.__file__
    for name in path:
        real = getattr(real, name)
    if isinstance(real, importlib.import_module("cupy").ufunc):
        assert real.nin == getattr(np, path[-1]).nin
        return
    constructed = inspect.isclass(value) and "__init__" in vars(value)
    if not (constructed or inspect.isfunction(value)) or (path[-1].startswith("__") and path[-1] != "__call__"):
        return
    positional, names, variadic = real_parameters(real)
    positional = [name for name in positional if name != "self"]
    ours = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(ours):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert positional[place] == parameter.name
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            assert place < len(positional)
        elif parameter.kind is parameter.KEYWORD_ONLY:
            assert parameter.name in names
        elif parameter.kind is parameter.VAR_POSITIONAL:
            assert variadic


def test_host_and_device_arrays_do_not_mix(emulated):
    import cupy

    device, host = cupy.ones(3), np.ones(3)
    for mix in (lambda: device + host, lambda: host @ device, lambda: np.asarray(device), lambda: cupy.sqrt(host)):
        with pytest.raises(TypeError):
            mix()


def test_cholesky_fails_silently(emulated):
    import cupy

    assert np.isfinite(cupy.linalg.cholesky(-cupy.eye(3)[None]).get()).all()


@pytest.mark.parametrize("d", [2, np.int64(2), np.float32(2)])
def test_a_wrong_scalar_type_is_caught(emulated, d):
    import cupy

    kernel = cupy.RawKernel(Variant("invert", np.dtype(float)).source, "invert")
    with pytest.raises(TypeError, match="invert takes int32, got"):
        kernel((1,), (32,), (cupy.eye(2), cupy.empty(1, bool), np.int64(1), d), shared_mem=48)


@pytest.mark.parametrize(
    "variant", {(v.name, v.dtype): v for v in VARIANTS}.values(), ids=lambda v: f"{v.name}-{v.dtype}"
)
def test_the_launcher_reads_signatures_as_the_compiler_does(variant):
    assert [(p.is_pointer, p.dtype) for p in parameters_of(variant)] == Program(variant.source, variant.name).parameters
