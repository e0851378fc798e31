"""The networks' inner loops, written as LLVM vectors so that they suit any CPU's vector unit. They check no bounds."""

from collections.abc import Callable
from typing import Any, Literal, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from heartward.ecg.compiled import Floats


def dense_layer(rows: int, columns: int) -> Callable[[Floats, Floats, Floats], None]:
    """Makes `add_product(x, weights, y)`: y[rows, columns] += x[rows, k] @ weights[k, columns], all contiguous.

    LLVM's vectoriser would store and load the sums on each turn. Here they stay in registers, whatever the CPU.
    """
    vector = ir.VectorType(ir.FloatType(), columns)
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), columns), None)
    flags = ("contract",)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, weights, y = _arrays(context, builder, signature, values)
        depth = builder.extract_value(weights.shape, 0)

        def row_of(array: Any, index: Any) -> Any:
            return builder.bitcast(
                builder.gep(array.data, [builder.mul(index, depth.type(columns))]), vector.as_pointer()
            )

        targets = [row_of(y, depth.type(row)) for row in range(rows)]
        sums = [cgutils.alloca_once_value(builder, builder.load(target, align=4, typ=vector)) for target in targets]
        with cgutils.for_range(builder, depth) as loop:
            weight = builder.load(row_of(weights, loop.index), align=4, typ=vector)
            for row, total in enumerate(sums):
                value = builder.load(
                    builder.gep(x.data, [builder.add(builder.mul(depth, depth.type(row)), loop.index)])
                )
                first = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
                product = builder.fmul(builder.shuffle_vector(first, first, everywhere), weight, flags=flags)
                builder.store(builder.fadd(builder.load(total), product, flags=flags), total)
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(total), target, align=4)
        return context.get_dummy_value()

    return cast(Callable[[Floats, Floats, Floats], None], intrinsic(lambda _, x, w, y: _typed(generate, x, w, y)))


def row_operation(length: int, operation: Literal["copy", "add", "rectify"]) -> Callable[[Floats, Floats], None]:
    """Makes `apply(source, target)`, for the first `length` values of each."""
    vector = ir.VectorType(ir.FloatType(), length)
    zeros = ir.Constant(vector, None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = _arrays(context, builder, signature, values)
        source, target = (builder.bitcast(array.data, vector.as_pointer()) for array in arrays)
        row = builder.load(source, align=4, typ=vector)
        if operation == "add":
            row = builder.fadd(row, builder.load(target, align=4, typ=vector))
        elif operation == "rectify":
            row = builder.select(builder.fcmp_ordered(">", row, zeros), row, zeros)
        builder.store(row, target, align=4)
        return context.get_dummy_value()

    return cast(Callable[[Floats, Floats], None], intrinsic(lambda _, source, target: _typed(generate, source, target)))


def _typed(generate: Any, *arrays: Any) -> Any:
    if all(array.dtype == types.float32 and array.layout == "C" for array in arrays):
        return types.void(*arrays), generate
    return None


def _arrays(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args, values, strict=True)
    ]
