"""Complex arithmetic on vectors of eight real parts and then eight imaginary parts."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qiskit_epoc.control.kernels.simd import HALF, LANES

MOST_LEVELS = 7  # A device's six, and one more to check them.

_INDEX = ir.IntType(32)
_FUSED = ["contract"]


def _picked(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _halves(builder: Any, vector: Any) -> list[Any]:
    return [_picked(builder, vector, vector, range(k, k + HALF)) for k in (0, HALF)]


def _product(builder: Any, a: Any, b: Any, total: Any = None) -> list[Any]:
    """a·b + total, each as its real and its imaginary half."""
    real, imaginary = (builder.fmul(a[0], half, flags=_FUSED) for half in b)
    if total is not None:
        real = builder.fadd(total[0], real, flags=_FUSED)
        imaginary = builder.fadd(total[1], imaginary, flags=_FUSED)
    return [
        builder.fsub(real, builder.fmul(a[1], b[1], flags=_FUSED), flags=_FUSED),
        builder.fadd(imaginary, builder.fmul(a[1], b[0], flags=_FUSED), flags=_FUSED),
    ]


@intrinsic
def product(_: Any, first: Any, second: Any) -> Any:
    """Of complex numbers, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, imaginary = _product(builder, *(_halves(builder, each) for each in args))
        return _picked(builder, real, imaginary, range(LANES))

    return first(first, first), emit


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, total: Any) -> Any:
    """first·second + total, of real numbers, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(args[0], args[1], flags=_FUSED), args[2], flags=_FUSED)

    return first(first, first, first), emit


def _transformer(*, by_lane: bool) -> Any:
    """``transform(states, fibres, matrix, length)`` multiplies each fibre by a small matrix.

    A fibre is ``length`` offsets of vectors in ``states``. The matrix has a vector for each entry,
    by column and row. Each lane has its own, or else all take the first. It is written out for
    each length, so that a fibre stays in registers.
    """

    @intrinsic
    def transform(_: Any, states: Any, fibres: Any, matrix: Any, length: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            data, offsets, entries = (
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[:3], args, strict=False)
            )
            half, integer = ir.VectorType(context.get_value_type(states.dtype), HALF), args[3].type

            def places(start: Any, offset: Any) -> list[Any]:
                parts = (builder.gep(builder.gep(start, [offset]), [integer(k)]) for k in (0, HALF))
                return [builder.bitcast(each, half.as_pointer()) for each in parts]

            def read(place: Any, *, whole: bool) -> Any:
                if whole:
                    return builder.load(place, align=4)
                value = builder.load(builder.bitcast(place, half.element.as_pointer()))
                single = builder.insert_element(ir.Constant(half, None), value, _INDEX(0))
                return _picked(builder, single, single, [0] * HALF)

            def multiply(first: Any, size: int) -> None:
                indices = (builder.add(first, integer(level)) for level in range(size))
                at = (builder.load(builder.gep(offsets.data, [index])) for index in indices)
                fibre = [places(data.data, offset) for offset in at]
                values = [[read(place, whole=True) for place in each] for each in fibre]
                for row, results in enumerate(fibre):
                    total: Any = None
                    for column, value in enumerate(values):
                        entry = places(entries.data, integer((column * size + row) * LANES))
                        factor = [read(place, whole=by_lane) for place in entry]
                        total = _product(builder, factor, value, total)
                    for part, place in zip(total, results, strict=True):
                        builder.store(part, place, align=4)

            for size in range(2, MOST_LEVELS + 1):
                with (
                    builder.if_then(builder.icmp_signed("==", args[3], integer(size))),
                    cgutils.for_range_slice(builder, integer(0), offsets.nitems, integer(size)) as (
                        first,
                        _,
                    ),
                ):
                    multiply(first, size)

        return types.void(states, fibres, matrix, types.intp), emit

    return transform


transform, transform_by_lane = _transformer(by_lane=False), _transformer(by_lane=True)
