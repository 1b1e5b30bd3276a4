"""Steps for the operators that compute without weights, and for those that only move bytes.

The numbers in the costs are measured, as those of instruction_cost.py.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Int8, ceil_div
from ...core.fixedpoint import INT32_MAX
from ...core.graph import operators as g
from ...core.graph import requantize as rq
from .instruction_cost import COPYING, SCALAR
from .steps import ConstantArray, Fields, InstructionCost, Read, Step, factor_fields
from .window import Axis, Window

PERIOD = 128
"""A short constant operand is repeated to about this length, so that its kernel is called less often."""
ELEMENTWISE_VALUE = {
    "add": InstructionCost(plain=19, dsp=14.5, helium=5.5),
    "mul": InstructionCost(plain=14, dsp=13, helium=4),
    "sub": SCALAR * 60,
}
CLAMPED_VALUE = InstructionCost(plain=9, dsp=9, helium=0.4)
ELEMENTWISE_CALL = SCALAR * 50
LOOKED_UP_VALUE = InstructionCost(plain=5, dsp=4, helium=0.3)
POOLED_ROW = SCALAR * 120
"""To find the regions of a row that has several windows."""
JOINED_ROW = SCALAR * 40
GATHERED_ROW, GATHERED_BYTE, GATHERED_RUN = 45, 5, 20


def _window_cost(kernel: str, window: Window) -> InstructionCost:
    """For all channels of one window."""
    lines = window.down.size if window.across.size > 1 else 1
    fours = ceil_div(window.channels, 4)
    if kernel == "maximum":
        groups = InstructionCost(plain=window.channels, dsp=fours, helium=ceil_div(window.channels, 16))
        each_tap = InstructionCost(plain=groups.plain * 7, dsp=groups.dsp * 6, helium=groups.helium * 6)
        looping = groups * (14 + 6 * lines)
        return each_tap * window.taps + looping
    adding = InstructionCost(plain=11, dsp=6, helium=6) * window.taps
    looping = InstructionCost(plain=20, dsp=20, helium=14) * (lines - 1)
    dividing = InstructionCost(plain=50, dsp=50, helium=24) if kernel == "average" else SCALAR * 140
    return (adding + looping + dividing) * fours


def _pooling(kernel: str, source: int, window: Window, fields: Fields) -> Step:
    cost = _window_cost(kernel, window) * window.across.count
    if window.across.count > 1:
        cost += POOLED_ROW
    return Step(
        kernel=kernel,
        rows=window.down.count,
        row_bytes=window.across.count * window.channels,
        reads=(window.read(source),),
        fields={"window": window.fields(), **fields},
        cost=cost,
    )


def pool_step(graph: g.Graph, op: g.Pool, source: int, window: Window) -> Step:
    low, high = rq.clamp_range(op.activation, graph.tensors[op.output])
    return _pooling("maximum" if op.kind == "max" else "average", source, window, {"low": low, "high": high})


def reduce_step(graph: g.Graph, op: g.Reduce, source: int, inner: int) -> Step:
    """`inner` bytes lie between neighbours along the reduced axes."""
    tensor, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    outer, count = output.size // inner, tensor.size // output.size
    window = Window(Axis(outer, outer), Axis(count, size=count), inner)
    if op.kind == "max":
        return _pooling("maximum", source, window, {"low": -128, "high": 127})
    fields: Fields = {
        "factor": factor_fields(rq.mean_factor(graph, op)),
        "centre": int(np.int64(-tensor.zero_point * count).astype(np.int32)),
        "zero": output.zero_point,
    }
    return _pooling("mean", source, window, fields)


def elementwise_step(
    graph: g.Graph, op: g.Elementwise, sources: Sequence[int], width: int, by_channel: bool
) -> Step:
    """A row is `width` values. The first source has the output's size, and so has the second unless `by_channel`.

    A constant second input stays in flash, and is not among the sources.
    """
    first, second, output = (graph.tensors[i] for i in (*op.inputs, op.output))
    second_step = width if output.size > width and not by_channel else 0
    low, high = rq.clamp_range(op.activation, output)
    period = output.size if second_step else width
    constant = second.data
    if constant is not None and not second_step:
        constant = np.tile(constant.ravel(), min(ceil_div(PERIOD, width), output.size // width))
        period = constant.size
    operands: Fields = {
        "constant": 0 if constant is None else ConstantArray(constant),
        "width": width,
        "second_step": second_step,
        "period": period,
        "first_zero": first.zero_point,
        "second_zero": second.zero_point,
        "zero": output.zero_point,
        "low": low,
        "high": high,
    }
    kernel, factors = _elementwise_kernel(graph, op)
    reads = [Read(sources[0], width, width)]
    if len(sources) > 1:
        reads.append(Read(sources[1], second_step, width))
    value_cost = ELEMENTWISE_VALUE[kernel]
    if high - low < 255:
        value_cost += CLAMPED_VALUE
    value_cost += ELEMENTWISE_CALL * (1 / period)
    fields = {"operands": operands, **factors}
    return Step(kernel, output.size // width, width, tuple(reads), fields, value_cost * width)


def _elementwise_kernel(graph: g.Graph, op: g.Elementwise) -> tuple[str, Fields]:
    """The kernel's name, and the members of its structure after the operands."""
    if isinstance(op, g.Mul):
        return "mul", {"factor": factor_fields(rq.mul_factor(graph, op))}
    assert isinstance(op, g.Add | g.Sub | g.SquaredDifference)
    first, second, result = rq.add_factors(graph, op)
    if isinstance(op, g.Add):
        first_is_finer = graph.tensors[op.inputs[0]].scale < graph.tensors[op.inputs[1]].scale
        multiplier, shift = first if first_is_finer else second
        if not shift:  # With equal scales the factor is a half. All but one, and then a halving, is as exact.
            multiplier, shift = min(2 * multiplier, INT32_MAX), -1
        finer = factor_fields((multiplier, shift))
        return "add", {"finer": finer, "sum": factor_fields(result), "swapped": int(first_is_finer)}
    sign = 0  # for the square
    if isinstance(op, g.Sub):
        sign = -1 if op.swapped else 1
    return "sub", {
        "first": factor_fields(first),
        "second": factor_fields(second),
        "difference": factor_fields(result),
        "lift": 1 << rq.input_shift(op),
        "sign": sign,
    }


def lookup_step(graph: g.Graph, op: g.Lookup, source: int) -> Step:
    table = ConstantArray(np.roll(rq.lookup_table(graph, op), 128))  # the kernel takes a value as unsigned
    size = graph.tensors[op.output].size
    return Step("lookup", size, 1, (Read(source, 1, 1),), {"table": table}, LOOKED_UP_VALUE, grain=16)


def constant_step(data: Int8) -> Step:
    return Step(
        "constant", 1, data.size, (), {"data": ConstantArray(data), "size": data.size}, COPYING * data.size
    )


def join_step(rows: int, inputs: Sequence[g.Pair], edges: g.Pair = (0, 0), fill: int = 0) -> Step:
    """Each row is the next bytes of one or two (source, width) inputs, between `edges` bytes of `fill`."""
    widths = [width for _, width in inputs]
    fields = {
        "before": edges[0],
        "first": widths[0],
        "second": sum(widths[1:]),
        "after": edges[1],
        "fill": fill,
    }
    row_bytes = sum(widths) + sum(edges)
    reads = tuple(Read(source, width, width) for source, width in inputs)
    return Step("join", rows, row_bytes, reads, fields, COPYING * row_bytes + JOINED_ROW)


def gather_step(source: int, start: int, axes: Sequence[g.Pair]) -> Step:
    """Copy from byte `start` along (length, stride) axes, the outermost first."""
    inner_axes = [(length, stride) for length, stride in axes if length > 1]
    rows, row_step = 1, 0
    if inner_axes and inner_axes[0][1] > 0:  # rows can only move forwards through their source
        rows, row_step = inner_axes.pop(0)
    run_bytes = 1
    while inner_axes and inner_axes[-1][1] == run_bytes:
        length, _ = inner_axes.pop()
        run_bytes *= length
    runs = math.prod(length for length, _ in inner_axes)

    extents = [(length - 1) * stride for length, stride in inner_axes]
    lowest = start + sum(min(extent, 0) for extent in extents)
    read = Read(source, row_step, span=sum(map(abs, extents)) + run_bytes, start=lowest)
    table = ConstantArray(np.array(inner_axes or [(1, 0)], np.int32))
    fields: Fields = {
        "axes": table,
        "rank": len(table.values),
        "start": start,
        "row_step": row_step,
        "run": run_bytes,
        "runs": runs,
    }
    each_run = GATHERED_BYTE if run_bytes == 1 else GATHERED_RUN
    cost = COPYING * (runs * run_bytes) + SCALAR * (GATHERED_ROW + runs * each_run)
    return Step("gather", rows, runs * run_bytes, (read,), fields, cost)
