import sys

import numba
import numpy as np
import pytest

from qiskit_epoc.control.kernels.compiler import kernel, routine


@routine
def _borrows(pair):
    return pair[0][1:][0] + pair[1][0]


@routine
def _last(values):
    return values[1:][values.shape[0] - 2]


@routine
def _tail(values):
    return values[1:]


@routine
def _is_given_one(values):
    return _tail(values)[0]


@kernel
def _inner(values):
    return _borrows((values, values))


@kernel
def _outer(values):
    return _inner(values) + _is_given_one(values), _tail(values)


def test_routines_count_references_only_where_they_must():
    values = np.arange(3.0)
    before = sys.getrefcount(values)
    total, tail = _outer(values)
    assert (total, tail.tolist()) == (2, [1, 2])
    del tail
    assert sys.getrefcount(values) == before
    assert not _inner.signatures  # As a callee it needs no machine code of its own.


@pytest.mark.parametrize(
    ("function", "counts"), [(_last, False), (_tail, True), (_is_given_one, True)]
)
def test_a_routine_that_only_borrows_counts_nothing(function, counts):
    signature = (numba.float64[::1],)
    function.compile(signature)
    assert function.overloads[signature].target_context.enable_nrt == counts
