"""CUDA's runtime and driver, as CuPy calls them: memory, copies, streams, attributes and launches."""

import ctypes
import itertools
import sys

from cupy_backends.cuda.api import _driver_enum, _runtime_enum, driver, runtime

from . import streams
from .capsules import redirect
from .device import ATTRIBUTES, allocations, current, gpu, used_bytes
from .simt import BuildError, Program

_OUT_OF_MEMORY, _INVALID_CONFIGURATION, _INSUFFICIENT_DRIVER, _BUSY = 2, 9, 35, 46
_RUNTIME_VERSION = 13000
_TO_DEVICE, _TO_HOST, _WITHIN_DEVICE = 1, 2, 3
_HOST, _DEVICE = 1, 2
_libc = ctypes.CDLL(None)
_handles = itertools.count(1000)
_pinned, sources, _programs, _shared_limits = {}, [], [], {}
_attributes = {getattr(_runtime_enum, f"cudaDevAttr{name}"): value for name, value in ATTRIBUTES.items()}
_MAJOR, _MINOR = 75, 76  # the compute capability's attributes, which CuPy has no Python names for


def _attribute(attribute, device):
    of_card = {
        _MAJOR: gpu.capability // 10,
        _MINOR: gpu.capability % 10,
        _runtime_enum.cudaDevAttrSingleToDoublePrecisionPerfRatio: gpu.float32_over_float64,
    }
    return (_attributes | of_card).get(attribute, 0)


def _device_count():
    if gpu.driver_version // 1000 < _RUNTIME_VERSION // 1000:
        raise runtime.CUDARuntimeError(_INSUFFICIENT_DRIVER)
    return gpu.count


def _require_device():
    if gpu.busy:
        raise runtime.CUDARuntimeError(_BUSY)


def _allocate(size):
    address = ctypes.c_void_p()
    if _libc.posix_memalign(ctypes.byref(address), ctypes.c_size_t(4096), ctypes.c_size_t(size)):
        raise runtime.CUDARuntimeError(_OUT_OF_MEMORY)
    ctypes.memset(address, 0xFF, size)  # NaN or -1, so that reading it shows
    return address.value


def _malloc(size):
    _require_device()
    if size > min(gpu.capacity - used_bytes(), gpu.largest_allocation):
        gpu.refusals += 1
        raise runtime.CUDARuntimeError(_OUT_OF_MEMORY)
    allocations[address := _allocate(size)] = size, current.device
    streams.allocated(address)
    return address


def _host_alloc(size, flags):
    gpu.pinned.append(size)
    _pinned[address := _allocate(size)] = size, 0
    return address


def _freeing(table):
    def free(address):
        streams.released(address)
        del table[address]
        _libc.free(ctypes.c_void_p(address))

    return free


def _owner(table, address):
    """The device of the allocation that holds the address, or None."""
    return next((device for at, (size, device) in table.copy().items() if at <= address < at + size), None)


def _memcpy(target, source, size, kind, stream=0):
    if kind not in (_TO_DEVICE, _TO_HOST, _WITHIN_DEVICE):
        sides = [_owner(allocations, address) is not None for address in (source, target)]
        kind = {(False, True): _TO_DEVICE, (True, False): _TO_HOST}.get(tuple(sides))
    if kind in (_TO_DEVICE, _TO_HOST):
        (gpu.uploads if kind == _TO_DEVICE else gpu.downloads).append(size)
    if gpu.replayed is not None:
        if kind == _TO_HOST:
            content = next(gpu.replayed)
            assert len(content) == size, "the replay has left the recorded path"
            ctypes.memmove(target, content, size)
        return
    with streams.operation("a copy", stream, (target, source)):
        ctypes.memmove(target, source, size)
    if kind == _TO_HOST:
        streams.synchronize_stream(stream)
        if gpu.recorded is not None:
            gpu.recorded.append(ctypes.string_at(target, size))


def _memcpy_between_devices(target, target_device, source, source_device, size, stream=0):
    _memcpy(target, source, size, _WITHIN_DEVICE, stream)


def _memset(address, value, size, stream=0):
    if gpu.replayed is None:
        with streams.operation("memset", stream, (address,)):
            ctypes.memset(address, value, size)


def _memory_type(address):
    return _HOST if _owner(_pinned, address) is not None else _DEVICE * (_owner(allocations, address) is not None)


def _pointer_attributes(address):
    return runtime.PointerAttributes(_owner(allocations, address) or 0, address, 0, _memory_type(address))


def _memory_info():
    _require_device()
    return max(gpu.capacity - used_bytes(), 0), gpu.capacity


def _compile(source, options=(), *, name_expressions=None, **_):
    from cupy.cuda.function import Module

    gpu.compiled.append(source)
    if hasattr(core := sys.modules["cupy._core.core"], "add_cupy_include_dirs"):
        # From 14.3, CuPy adds them only after this point.
        options = (*core.add_cupy_include_dirs(options), "-DNEEDS_HALF=1")
    sources.append((source, options))
    (module := Module()).load(str(len(sources)).encode())
    module._set_mapping({name: name for name in name_expressions or ()})
    return module


def _get_function(module, name):
    from cupy.cuda.compiler import CompileException

    source, options = sources[module - 1]
    try:
        _programs.append(Program(source, name, options))
    except BuildError as error:
        raise CompileException(str(error), source, name, options) from None
    return len(_programs)


def _set_attribute(function, attribute, value):
    shared = attribute == _driver_enum.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
    if not shared or value > ATTRIBUTES["MaxSharedMemoryPerBlockOptin"]:
        raise runtime.CUDARuntimeError(_INVALID_CONFIGURATION)
    _shared_limits[function] = value


def _launch(function, blocks, grid_y, grid_z, threads, block_y, block_z, shared, stream, arguments, extra):
    _require_device()
    flat = grid_y == grid_z == block_y == block_z == 1
    if not (flat and 0 < blocks < 2**31 and 0 < threads <= 1024 and shared <= _shared_limits.get(function, 48 * 1024)):
        raise runtime.CUDARuntimeError(_INVALID_CONFIGURATION)
    program = _programs[function - 1]
    gpu.launches.append((program.name, current.device, stream))
    if gpu.replayed is None:
        with streams.operation(program.name, stream, program.addresses_in(arguments) if gpu.checks_streams else ()):
            program.launch(blocks, threads, shared, arguments)


def _nothing(*_):
    pass


def _new_stream(flags=0, priority=0):
    handle = _new_handle()
    if flags:
        streams.non_blocking.add(handle)
    return handle


def _new_handle(*_):
    return next(_handles)


def install():
    redirect(
        runtime,
        {
            **dict.fromkeys(["_ensure_context", "streamDestroy", "eventDestroy"], _nothing),
            "deviceSynchronize": streams.synchronize_device,
            "streamSynchronize": streams.synchronize_stream,
            "eventSynchronize": streams.synchronize_event,
            "streamWaitEvent": streams.wait_for_event,
            "eventRecord": streams.record_event,
            **dict.fromkeys(["streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"], _new_stream),
            **dict.fromkeys(["eventCreate", "eventCreateWithFlags"], _new_handle),
            **dict.fromkeys(["eventQuery", "streamQuery", "streamIsCapturing"], lambda handle: 0),
            "driverGetVersion": lambda: gpu.driver_version,
            "runtimeGetVersion": lambda: _RUNTIME_VERSION,
            **dict.fromkeys(["memcpy", "memcpyAsync"], _memcpy),
            **dict.fromkeys(["memset", "memsetAsync"], _memset),
            "deviceCanAccessPeer": lambda device, peer: 0,
            **dict.fromkeys(["memcpyPeer", "memcpyPeerAsync"], _memcpy_between_devices),
            "getDeviceCount": _device_count,
            "getDevice": lambda: current.device,
            "setDevice": lambda device: setattr(current, "device", device),
            "deviceGetAttribute": _attribute,
            "deviceGetPCIBusId": lambda device: f"0000:0{device}:00.0",
            "getDeviceProperties": lambda device: {"name": b"Emulated", "warpSize": 32},
            "memGetInfo": _memory_info,
            "malloc": _malloc,
            "free": _freeing(allocations),
            "hostAlloc": _host_alloc,
            "freeHost": _freeing(_pinned),
            "pointerGetMemoryType": _memory_type,
            "pointerGetAttributes": _pointer_attributes,
        },
    )
    redirect(
        driver,
        {
            "moduleLoadData": int,
            "moduleUnload": _nothing,
            "moduleGetFunction": _get_function,
            "funcSetAttribute": _set_attribute,
            "launchKernel": _launch,
        },
    )
    import cupy.cuda.compiler

    cupy.cuda.compiler._compile_module_with_cache = _compile
