"""A vector of 16 floats for numba, which LLVM maps to the registers of whichever CPU it runs on.

Memory is addressed as (kind, address, offset in elements). `kind` is a number of the elements' type, with
uint16 standing for bfloat16.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import models, overload, register_model

LANES = 16
# Their results are called from compiled code, with other arguments than a type checker would expect.
intrinsic: Any = extending.intrinsic
inlined: Any = njit(inline="always")
_FLOATS, _WORDS, _HALVES = (
    ir.VectorType(part, LANES) for part in (ir.FloatType(), ir.IntType(32), ir.IntType(16))
)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_LANES = _Lanes("lanes")


def _all(word: int) -> Any:
    return ir.Constant(_WORDS, [word] * LANES)


def _pointer(builder: Any, kind: Any, address: Any, offset: Any) -> Any:
    at = builder.add(address, builder.mul(offset, offset.type(kind.bitwidth // 8)))
    return builder.inttoptr(at, (_HALVES if kind == types.uint16 else _FLOATS).as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=("reassoc", "nsz"))


def _lanes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with a number put in every lane."""

    def spread(value: Any, kind: Any) -> Any:
        one = builder.insert_element(
            _FLOATS(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0)
        )
        return builder.shuffle_vector(one, one, _all(0))

    return [v if kind == _LANES else spread(v, kind) for v, kind in zip(values, signature.args, strict=True)]


@intrinsic
def load(typing: Any, kind: Any, address: Any, offset: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.load(_pointer(builder, kind, *values[1:]), align=2)
        if kind == types.uint16:
            return builder.bitcast(builder.shl(builder.zext(found, _WORDS), _all(16)), _FLOATS)
        return found

    return _LANES(kind, types.int64, types.int64), code


@intrinsic
def store(typing: Any, kind: Any, address: Any, offset: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = values[3]
        if kind == types.uint16:  # To the nearest, and on a tie to the even one.
            bits = builder.bitcast(value, _WORDS)
            half = builder.add(builder.and_(builder.lshr(bits, _all(16)), _all(1)), _all(0x7FFF))
            value = builder.trunc(builder.lshr(builder.add(bits, half), _all(16)), _HALVES)
        builder.store(value, _pointer(builder, kind, *values[1:3]), align=2)

    return types.void(kind, types.int64, types.int64, _LANES), code


@intrinsic
def prefetch(typing: Any, kind: Any, address: Any, offset: Any) -> Any:
    """Only a hint, so the address need not be valid."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_pointer(builder, kind, *values[1:]), ir.IntType(8).as_pointer())
        reading_data = [ir.IntType(32)(flag) for flag in (0, 3, 1)]
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, *(flag.type for flag in reading_data)])
        builder.call(
            get_or_insert_function(builder.module, shape, "llvm.prefetch.p0"), [pointer, *reading_data]
        )

    return types.void(kind, types.int64, types.int64), code


def _unary(result: Any, build: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, x: (result(x), lambda *call: build(call[1], *_lanes(*call))))


def _binary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda typing, x, y: (_LANES(x, y), lambda *call: build(call[1], *_lanes(*call))))


def _define(sign: Any, instruction: str) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",)))
    overload(sign)(lambda x, y: (lambda x, y: apply(x, y)) if _LANES in (x, y) else None)


for _sign, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _sign), _instruction)

filled = _unary(_LANES, lambda builder, x: x)
total = _unary(
    types.float32, lambda b, x: _call(b, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), x)
)
largest = _unary(types.float32, lambda builder, x: _call(builder, "vector.reduce.fmax", ir.FloatType(), x))
# These two keep a NaN in their first argument.
maximum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x))
minimum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), y, x))
_rounded = _unary(_LANES, lambda builder, x: _call(builder, "rint", _FLOATS, x))
_two_to = _unary(
    _LANES, lambda b, x: b.bitcast(b.shl(b.add(b.fptosi(x, _WORDS), _all(127)), _all(23)), _FLOATS)
)


@inlined
def exp(x: Any) -> Any:
    """To about one unit in the last place, and 0 below −87.7. x is n·ln 2 and a rest, which has a series."""
    x = minimum(maximum(x, -88.0), 88.0)
    n = _rounded(x * 1.4426950408889634)
    rest = x - n * 0.693359375 + n * 2.12194440e-4  # ln 2 in two parts, of which the first multiplies exactly
    tail = (((rest * (1 / 5040) + 1 / 720) * rest + 1 / 120) * rest + 1 / 24) * rest + 1 / 6
    return (((tail * rest + 0.5) * rest + 1.0) * rest + 1.0) * _two_to(n)
