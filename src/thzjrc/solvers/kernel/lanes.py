"""A tile of floats as one value, with arithmetic, for loops that keep their sums in vector registers.

Left to itself the compiler stores every partial sum, and checks for aliasing before each short loop. LLVM splits a
tile into whatever vectors the processor has, so nothing here is tied to one instruction set.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

_FORCED = getattr(config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _FORCED is None else _FORCED  # the same that key numba's cache
TILE = 32 if "+avx512f" in _FEATURES else 16  # two registers: the kernels' sums would spill from wider tiles
intrinsic: Any = extending.intrinsic  # its stub counts the typing context among the arguments
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, TILE)
_FLAGS = ("contract", "nsz", "arcp", "afn")


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    places = zip(arguments[1:4], signature.args[1:4], strict=True)
    index = [context.cast(builder, value, given, types.intp) for value, given in places]
    rows = context.make_array(kind)(context, builder, arguments[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, rows, index), _VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return _shuffle(builder, first, [0] * TILE)


@intrinsic
def read(_: Any, rows: Any, row: Any, part: Any, port: Any) -> Any:
    """rows[row, part, port : port + TILE]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(rows, row, part, port), emit


@intrinsic
def write(_: Any, rows: Any, row: Any, part: Any, port: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[4], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(rows, row, part, port, tile), emit


@intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def total(_: Any, tile: Any) -> Any:
    """The sum of the lanes, by halving."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], TILE // 2
        while half:
            vector = builder.fadd(*(_shuffle(builder, vector, list(range(at, at + half))) for at in (0, half)))
            half //= 2
        return builder.fpext(builder.extract_element(vector, _INDEX(0)), ir.DoubleType())

    return types.float64(tile), emit


@intrinsic
def root(_: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{TILE}f32")
        return builder.call(sqrt, arguments, fastmath=_FLAGS)

    return _LANES(tile), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Tiles with tiles, or with numbers."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = (_spread(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True))
            return getattr(builder, instruction)(*operands, flags=_FLAGS)

        return _LANES(left, right), emit

    for each in operators:
        overload(each, jit_options={"forceinline": True})(
            lambda left, right: (lambda left, right: apply(left, right)) if _LANES in (left, right) else None
        )


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
