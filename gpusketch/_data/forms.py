"""The library, dtype and device of an array, so that results can be given in the same."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from .._base.device import import_cupy, is_sparse, on_device, to_host, wait_for_device
from .._base.errors import warn
from .._base.types import Array
from .foreign import is_instance_if_loaded
from .inputs import as_stored_array, column_names

_FLOATS = ("float16", "bfloat16", "float32", "float64")


class Form(NamedTuple):
    """Only names, since it is pickled."""

    library: str  # "numpy", "cupy", "torch", or the module of another array API namespace
    dtype: str
    device: str = ""


def _float_name(dtype: Any) -> str:
    """Integers and booleans give float64."""
    name = str(dtype).rsplit(".", 1)[-1]
    return name if name in _FLOATS else "float64"


def form_of(array: Any, name: str) -> Form:
    if is_instance_if_loaded(array, "torch", "Tensor"):
        return Form("torch", _float_name(array.dtype), str(array.device))
    if is_sparse(array):
        return Form("cupy" if on_device(array) else "numpy", _float_name(array.dtype))
    if column_names(array) is not None or not hasattr(array, "dtype"):
        array = as_stored_array(array, name)
    namespace = array.__array_namespace__().__name__ if hasattr(array, "__array_namespace__") else "numpy"
    if namespace.split(".")[0] not in ("numpy", "cupy"):
        return Form(namespace, _float_name(array.dtype))
    return Form("cupy" if on_device(array) else "numpy", _float_name(array.dtype))


def common_form(forms: list[Form]) -> Form:
    """That of a concatenation."""
    names = {form.dtype for form in forms}
    return forms[0] if len(names) == 1 else forms[0]._replace(dtype="float64" if "float64" in names else "float32")


def converted(result: Array, form: Form) -> Any:
    """A copy, unless it has that form already."""
    if form.dtype == "float16" and result.size:
        _warn_if_outside_float16(result)
    if form.library == "torch":
        return _as_tensor(result, form)
    if form.library == "cupy":
        result = import_cupy().asarray(result, form.dtype)
        wait_for_device()
        return result
    namespace = importlib.import_module(form.library)
    with np.errstate(over="ignore"):
        return namespace.asarray(to_host(result), dtype=getattr(namespace, form.dtype, form.dtype))


def _as_tensor(result: Array, form: Form) -> Any:
    torch = importlib.import_module("torch")
    device = torch.device(form.device)
    dtype = getattr(torch, form.dtype)
    if not (on_device(result) and device.type == "cuda"):
        return torch.tensor(to_host(result), dtype=dtype, device=device)
    view = torch.from_dlpack(result)
    tensor = view.to(device, dtype, copy=True)
    torch.cuda.current_stream(view.device).synchronize()  # CuPy may reuse the memory once the view is gone
    return tensor


def _warn_if_outside_float16(result: Array) -> None:
    """Below its normal range float16 loses digits. That is harmless only beside a larger entry in the same row."""
    limits = np.finfo(np.float16)
    peaks = to_host(abs(result).max(axis=-1) if result.ndim > 1 else abs(result)).ravel()
    peaks = peaks[peaks > 0]
    if len(outside := peaks[(peaks > limits.max) | (peaks < limits.smallest_normal)]):
        part = "the result" if len(outside) == len(peaks) else "a part of the result"
        warn(f"{part}, of size {outside[0]:.1e}, is outside the range of float16; ask for it in float32 or bfloat16")
