import sys

import numba
import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine


@routine
def _borrows(pair):
    return pair[0][1:][0] + pair[1][0]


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


def test_a_routine_that_only_borrows_counts_nothing():
    kind = numba.float64[::1]
    _borrows.compile((numba.types.UniTuple(kind, 2),))
    _tail.compile((kind,))
    for function, counts in ((_borrows, False), (_tail, True)):
        (code,) = function.inspect_llvm().values()
        assert ("call void @NRT_incref" in code) == counts
