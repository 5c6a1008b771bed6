"""How kernels are compiled."""

import contextlib
import gc
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from .cache import KernelCache
from .libraries import HelperLibrary, KernelLibrary

# numba's cache misses a changed callee in another file, so the files that hold shared callees are
# hashed into each kernel's name.
_STAGES = Path(__file__).parents[1]
_SHARED = (
    *sorted(_STAGES.glob("support/*.py")),
    _STAGES / "vectors/lanes.py",
    _STAGES / "vectors/packing.py",
    _STAGES / "walk_table.py",
    _STAGES / "graphs/pool.py",
)
_STAMP = zlib.crc32(b"".join(path.read_bytes() for path in _SHARED))


class _Compiler(Compiler):
    """numba's compiler, changed to put each function's code into a `library` of a class from `libraries.py`."""

    library: type[JITCodeLibrary] = KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Python's garbage collector would take a fifth of the time of compiling.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _HelperCompiler(_Compiler):
    library = HelperLibrary


# Kernels never allocate, which lets the caller enforce a memory budget. It also lets them run without
# numba's reference counting, whose atomic operations would otherwise sit in the inner loops.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    # numba's rewrites serve expressions on whole arrays, which kernels do not have.
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _Compiler,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, cached on disk where a cache folder is writable."""
    function.__qualname__ += f"_{_STAMP:08x}"
    compiled = numba.njit(**_OPTIONS)(function)
    # numba raises this where it finds no writable folder.
    with contextlib.suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "pipeline_class": _HelperCompiler,
    }
    return numba.njit(**options)(function)
