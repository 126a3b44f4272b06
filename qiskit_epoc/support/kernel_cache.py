"""Numba's cache of compiled kernels, made so that its failures cost only time."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import caching, serialize

_REMEDY = "Until NUMBA_CACHE_DIR names a writable folder with space, each process compiles them."


@cache
def _warn_once(message: str) -> None:
    """Python would repeat it for each kernel, since compiling resets the record of warnings."""
    warnings.warn(message, stacklevel=2)


class _Sealed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash or miscalculate, so it is stored with its checksum."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        seal, data = payload
        if hashlib.sha256(data).digest() != seal:
            raise ValueError("wrong checksum")
        return super().rebuild(target_context, pickle.loads(data))


class _Forgiving(caching.FunctionCache):
    _impl_class = _Sealed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:  # Damage shows as any error of unpickling.
            cause = (
                f"cannot be read ({error.strerror})" if isinstance(error, OSError) else "is damaged"
            )
            _warn_once(f"The kernel cache {self.cache_path} {cause}. Kernels are compiled again.")
            with contextlib.suppress(OSError):  # Saving would stumble over the same index.
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # It reads the index too, which may be beyond repair.
            cause = getattr(error, "strerror", None) or "it is damaged"
            _warn_once(f"Kernels cannot be kept in {self.cache_path}: {cause}. {_REMEDY}")


class _Absent(caching.NullCache):
    def save_overload(self, sig: Any, data: Any) -> None:
        _warn_once(f"Kernels cannot be kept: no cache folder can be written. {_REMEDY}")


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _Forgiving(function)
    except RuntimeError:  # Numba has tried every folder.
        return _Absent()
