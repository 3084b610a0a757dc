"""Points the C functions that a Cython module exports at Python ones. A ctypes callback could not raise."""

import atexit
import ctypes
import re

from .simt import build

_PRELUDE = """
#include <stddef.h>
#include <stdint.h>
extern "C" {
struct PyObject;
extern char _Py_NoneStruct;
PyObject* PyObject_CallFunction(PyObject*, const char*, ...);
long long PyLong_AsLongLong(PyObject*);
void Py_IncRef(PyObject*), Py_DecRef(PyObject*);
PyObject* handlers[100];
bool closed;
static PyObject* none() { return Py_IncRef((PyObject*)&_Py_NoneStruct), (PyObject*)&_Py_NoneStruct; }
static long long number(PyObject* result, long long failure) {
  if (!result) return failure;
  const long long value = PyLong_AsLongLong(result);
  return Py_DecRef(result), value;
}
"""
_FAILURES = {"int": -1, "intptr_t": 0}  # what the callers take for an exception
_kept = []


def _trampoline(place, signature):
    result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
    types = [text for text in listed.split(", ") if text != "void" and "__pyx_" not in text]
    types = [re.sub("^cudaMemcpyKind$", "int", text) for text in types]
    codes = "".join("O" if "*" in text else "L" for text in types)
    values = "".join(f", {'(long long)' * (code == 'L')}x{k}" for k, code in enumerate(codes))
    call = f'PyObject_CallFunction(handlers[{place}], "({codes})"{values})'
    parameters = ", ".join(f"{text} x{k}" for k, text in enumerate(types))
    if "*" in result:
        return f"PyObject* call{place}({parameters}) {{ return closed ? none() : {call}; }}\n"
    return f"{result} call{place}({parameters}) {{ return closed ? 0 : number({call}, {_FAILURES[result]}); }}\n"


def redirect(module, handlers):
    """For Python callers, and for Cython modules that are imported from now on."""
    api = ctypes.pythonapi
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    capsules = [ctypes.py_object(module.__pyx_capi__[name]) for name in handlers]
    functions = (_trampoline(place, api.PyCapsule_GetName(x).decode()) for place, x in enumerate(capsules))
    library = ctypes.PyDLL(build(_PRELUDE + "".join(functions) + "}", ["-O1"]))
    slots = (ctypes.py_object * len(handlers)).in_dll(library, "handlers")
    for place, (name, handler) in enumerate(handlers.items()):
        slots[place] = handler
        api.PyCapsule_SetPointer(capsules[place], ctypes.cast(library[f"call{place}"], ctypes.c_void_p))
        setattr(module, name, handler)
    _kept.append((library, slots))
    atexit.register(setattr, ctypes.c_bool.in_dll(library, "closed"), "value", True)  # arrays outlive the handlers
