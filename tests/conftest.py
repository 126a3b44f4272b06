import os
import pickle
from pathlib import Path

import pytest

# Small matrices gain nothing from BLAS threads, and the tests already run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _own_cache_folder(tmp_path, monkeypatch):
    """The command's default library must not be the user's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "cache" / name)


@pytest.fixture
def readable_pickles():
    """Qiskit need not read its other versions' pickles. This sample holds nothing of ours."""
    try:
        pickle.loads((Path(__file__).parent / "samples" / "qiskit_alone.pickle").read_bytes())
    except Exception as error:
        pytest.skip(f"This Qiskit cannot read a plain circuit pickled by Qiskit 2.6: {error!r}")
