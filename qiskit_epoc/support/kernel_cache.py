"""Numba's cache of compiled kernels, made so that its failures cost only time."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from qiskit_epoc.support import helpers
from qiskit_epoc.support.locks import taking_turns

_PATIENCE_S = 120  # No kernel takes so long, so the process that compiles it has been stopped.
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

    def holds(self, sig: Any, target_context: Any) -> bool:
        try:
            index = self._cache_file._load_index()  # noqa: SLF001 - Numba can only load it whole.
        except Exception:  # Loading will say what is wrong.
            return False
        return self._index_key(sig, target_context.codegen()) in index

    @contextlib.contextmanager
    def filling(self) -> Iterator[None]:
        """One process at a time compiles a kernel, and those that waited then load it."""
        helpers.start(Path(self.cache_path))
        lock = Path(self.cache_path, f"{self._impl.filename_base}.lock")
        with taking_turns(lock, _PATIENCE_S):
            yield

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
    def holds(self, sig: Any, target_context: Any) -> bool:
        return False

    def filling(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def save_overload(self, sig: Any, data: Any) -> None:
        _warn_once(f"Kernels cannot be kept: no cache folder can be written. {_REMEDY}")


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _Forgiving(function)
    except RuntimeError:  # Numba has tried every folder.
        return _Absent()
