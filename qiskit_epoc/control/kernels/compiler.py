"""How kernels are compiled and cached."""

from __future__ import annotations

import gc
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import registry
from numba.core.compiler_lock import global_compiler_lock

from qiskit_epoc.support.kernel_cache import cache_for
from qiskit_epoc.support.lowering import KernelCompiler, RoutineCompiler

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_OBJECTS_PER_COLLECTION = 500_000


@cache
def _explain_pause() -> None:
    print("qiskit-epoc: compiling kernels, once for this machine.", file=sys.stderr)


@cache
def _source_digest(folder: Path) -> str:
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


class _Kernel(registry.CPUDispatcher):
    """Python calls its machine code. Another kernel calls it as a routine."""

    @cached_property
    def _as_routine(self) -> Any:
        return routine(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self._as_routine)

    def compile(self, sig: Any) -> Any:
        if self._cache.holds(sig, self.targetctx):
            return super().compile(sig)
        if self.py_func.__module__.startswith("qiskit_epoc."):
            _explain_pause()
        with self._cache.filling(), global_compiler_lock, _seldom_collecting():
            return super().compile(sig)


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Compiling makes millions of objects, and looking for garbage among them takes a tenth."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], _OBJECTS_PER_COLLECTION), *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: it is cached on disk and releases the GIL."""
    # Numba watches only the function's own file, and would keep stale copies of its callees.
    function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename).parent)
    options = {"nopython": True, "nogil": True, **_OPTIONS}
    compiled = _Kernel(function, targetoptions=options, pipeline_class=KernelCompiler)
    compiled._cache = cache_for(function)  # noqa: SLF001 - Numba has no other way to choose one.
    return compiled


def routine(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that only kernels call. It is cached as part of them."""
    return numba.njit(
        pipeline_class=RoutineCompiler, no_cpython_wrapper=True, **_OPTIONS, **options
    )(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a routine of a hot loop. It counts no references, so it must make no array."""
    return routine(function, _nrt=False, forceinline=True)


@routine
def aligned_empty(size: int, like: np.ndarray) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + 16, like.dtype)
    start = (64 - np.intp(spare.ctypes.data) % 64) % 64 // like.itemsize
    return spare[start : start + size]


@routine
def aligned_zeros(size: int, like: np.ndarray) -> np.ndarray:
    array = aligned_empty(size, like)
    for index in range(size):
        array[index] = 0
    return array
