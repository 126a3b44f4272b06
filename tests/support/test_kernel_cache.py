import errno
import os
import runpy

import numba
import pytest
from numba.core import caching

from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.support import kernel_cache


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    kernel_cache._warn_once.cache_clear()
    (source := tmp_path / "own.py").write_text("def double(x):\n    return 2 * x\n")
    return lambda: kernel(runpy.run_path(str(source), run_name="__main__")["double"])


def one_bit(data):
    at = data.index(b"\x7fELF") + 100 if b"\x7fELF" in data else len(data) // 2
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("suffix", "harm"),
    [("nbi", lambda data: b""), ("nbc", lambda data: data[:500]), ("nbc", one_bit)],
)
def test_a_damaged_cache_is_made_again(fresh, tmp_path, suffix, harm):
    fresh()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(harm(file.read_bytes()))
    with pytest.warns(UserWarning, match="kernel cache .* is damaged"):
        assert fresh()(21) == 42
    assert (again := fresh())(21) == 42
    assert again.stats.cache_hits


@pytest.mark.parametrize(
    ("owner", "step", "cause"),
    [
        (caching.IndexDataCacheFile, "_open_for_write", "No space left"),
        (caching._CacheLocator, "ensure_cache_path", "no cache folder can be written"),
    ],
)
def test_a_full_disk(fresh, monkeypatch, owner, step, cause):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(owner, step, full)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert (fresh()(21), fresh()(0.5)) == (42, 1)
    assert len(caught) == 1
