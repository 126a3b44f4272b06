"""Vector registers for Numba.

The loops here are too short for LLVM's vectoriser, so they name their vectors. LLVM maps each one
to what the processor has. Arrays are flat and contiguous, and offsets are not checked.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
HALF = 8
TILE_ROWS = 8
BAND_ROWS = 4  # Of whole vectors. More would not fit into the sixteen registers of AVX2.

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """``lanes`` floats in registers."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"EpocVector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _read(builder: Any, address: Any, vector_type: Any) -> Any:
    return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=4)


def _write(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def _broadcast(builder: Any, scalar: Any, vector_type: Any) -> Any:
    single = builder.insert_element(ir.Constant(vector_type, None), scalar, _INDEX(0))
    return _shuffle(builder, single, single, [0] * vector_type.count)


def _multiply_add(builder: Any, scalar: Any, vector: Any, total: Any) -> Any:
    product = builder.fmul(_broadcast(builder, scalar, vector.type), vector, flags=["contract"])
    return builder.fadd(product, total, flags=["contract"])


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, array, *args)
            return _read(builder, address, context.get_value_type(signature.return_type))

        return Vector(array.dtype, lanes)(array, types.intp), emit

    return load


def _zeros(lanes: int) -> Any:
    @intrinsic
    def zeros(_: Any, array: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return ir.Constant(context.get_value_type(signature.return_type), None)

        return Vector(array.dtype, lanes)(array), emit

    return zeros


load, load_half = _loader(LANES), _loader(HALF)
zeros_like, half_zeros_like = _zeros(LANES), _zeros(HALF)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, _address(context, builder, array, args[0], args[1]), args[2])

    return types.void(array, types.intp, Vector(array.dtype, vector.lanes)), emit


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """``array[offset]`` without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return array.dtype(array, types.intp), emit


@intrinsic
def fma(_: Any, scalar: Any, vector: Any, total: Any) -> Any:
    """scalar·vector + total."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _multiply_add(builder, *args)

    return vector(vector.dtype, vector, vector), emit


@intrinsic
def scale(_: Any, scalar: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_broadcast(builder, args[0], args[1].type), args[1])

    return vector(vector.dtype, vector), emit


@intrinsic
def times(_: Any, first: Any, second: Any) -> Any:
    """The product, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*args)

    return first(first, first), emit


@intrinsic
def polynomial(_: Any, coefficients: Any, vector: Any) -> Any:
    """Its value in each lane. The tuple of ``coefficients`` begins with the highest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = None
        for value in cgutils.unpack_tuple(builder, args[0]):
            scalar = context.cast(builder, value, coefficients.dtype, vector.dtype)
            term = _broadcast(builder, scalar, args[1].type)
            if total is not None:
                product = builder.fmul(total, args[1], flags=["contract"])
                term = builder.fadd(product, term, flags=["contract"])
            total = term
        return total

    return vector(coefficients, vector), emit


@intrinsic
def times_minus_i(_: Any, vector: Any) -> Any:
    """−i times eight complex numbers, held as eight real parts and then eight imaginary parts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [*range(HALF, LANES), *range(LANES, LANES + HALF)]
        return _shuffle(builder, args[0], builder.fneg(args[0]), lanes)

    return vector(vector), emit


@intrinsic
def dot(_: Any, first: Any, first_at: Any, second: Any, second_at: Any, count: Any) -> Any:
    """The inner product of ``count`` elements, a multiple of ``LANES``, in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector_type = context.get_value_type(Vector(first.dtype, LANES))
        total = cgutils.alloca_once_value(builder, ir.Constant(vector_type, None))
        left = _address(context, builder, first, args[0], args[1])
        right = _address(context, builder, second, args[2], args[3])
        integer = args[4].type
        with cgutils.for_range_slice(builder, integer(0), args[4], integer(LANES)) as (index, _):
            a, b = (_read(builder, builder.gep(p, [index]), vector_type) for p in (left, right))
            product = builder.fmul(a, b, flags=["contract"])
            builder.store(builder.fadd(product, builder.load(total), flags=["contract"]), total)
        value = builder.load(total)
        while value.type.count > 1:
            half = value.type.count // 2
            low = _shuffle(builder, value, value, list(range(half)))
            value = builder.fadd(low, _shuffle(builder, value, value, list(range(half, 2 * half))))
        return builder.extract_element(value, _INDEX(0))

    return first.dtype(first, types.intp, second, types.intp, types.intp), emit


@intrinsic
def tile_of(_: Any, vector: Any) -> Any:
    """A small matrix in registers, with ``vector`` as each of its ``TILE_ROWS`` rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, [args[0]] * TILE_ROWS)

    return types.UniTuple(vector, TILE_ROWS)(vector), emit


@intrinsic
def band_like(_: Any, array: Any) -> Any:
    """A tile of zeros with ``BAND_ROWS`` rows, or half as many in float64."""
    band = types.UniTuple(Vector(array.dtype, LANES), BAND_ROWS * 32 // array.dtype.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(band), None)

    return band(array), emit


@intrinsic
def add_gathered(_: Any, tile: Any, factors: Any, sources: Any, entry: Any, array: Any) -> Any:
    """To row k of ``tile``, add factors[entry + k] times the vector at sources[entry + k]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = []
        for k, row in enumerate(cgutils.unpack_tuple(builder, args[0])):
            index = builder.add(args[3], args[3].type(k))
            factor = builder.load(_address(context, builder, factors, args[1], index))
            source = builder.load(_address(context, builder, sources, args[2], index))
            vector = _read(builder, _address(context, builder, array, args[4], source), row.type)
            rows.append(_multiply_add(builder, factor, vector, row))
        return context.make_tuple(builder, tile, rows)

    return tile(tile, factors, sources, types.intp, array), emit


@intrinsic
def add_outer(_: Any, tile: Any, array: Any, offset: Any, vector: Any) -> Any:
    """``tile`` plus the outer product of ``array``, from ``offset`` on, and ``vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _address(context, builder, array, args[1], args[2])
        rows = [
            _multiply_add(builder, builder.load(builder.gep(start, [_INDEX(k)])), args[3], row)
            for k, row in enumerate(cgutils.unpack_tuple(builder, args[0]))
        ]
        return context.make_tuple(builder, tile, rows)

    return tile(tile, array, types.intp, tile.dtype), emit


@intrinsic
def accumulate(_: Any, array: Any, offset: Any, stride: Any, factor: Any, tile: Any) -> Any:
    """Add ``factor`` times ``tile`` to a matrix whose rows lie ``stride`` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        for row in cgutils.unpack_tuple(builder, args[4]):
            total = _multiply_add(builder, args[3], row, _read(builder, address, row.type))
            _write(builder, address, total)
            address = builder.gep(address, [args[2]])

    return types.void(array, types.intp, types.intp, array.dtype, tile), emit
