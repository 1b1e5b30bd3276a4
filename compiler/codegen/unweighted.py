"""Steps for the operators that compute without weights, and for those that only move bytes."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Int8
from ...core.fixedpoint import INT32_MAX
from ...core.graph import operators as g
from ...core.graph import requantize as rq
from .instruction_cost import COPYING, SCALAR, ceil_div
from .steps import ConstantArray, Fields, InstructionCost, Read, Step, factor_fields
from .window import Axis, Window

PERIOD = 128
"""A short constant operand is repeated to about this length, so that its kernel is called less often."""


def _pooling(kernel: str, source: int, window: Window, fields: Fields) -> Step:
    taps, channels = window.taps, window.channels
    lines, fours = window.down.size if window.across.size > 1 else 1, ceil_div(channels, 4)
    if kernel == "maximum":
        groups = InstructionCost(channels, fours, ceil_div(channels, 16))
        each = InstructionCost(groups.plain * 7, groups.dsp * 6, groups.helium * 6) * taps + groups * (
            14 + 6 * lines
        )
    else:
        rest = InstructionCost(50, 50, 24) if kernel == "average" else SCALAR * 140
        each = (InstructionCost(11, 6, 6) * taps + InstructionCost(20, 20, 14) * (lines - 1) + rest) * fours
    return Step(
        kernel,
        window.down.count,
        window.across.count * channels,
        (window.read(source),),
        {"window": window.fields(), **fields},
        each * window.across.count + SCALAR * 120 * (window.across.count > 1),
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
    fields: dict[str, Fields | int] = {
        "operands": {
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
    }
    if isinstance(op, g.Add):
        *inputs, total = rq.add_factors(graph, op)
        swapped = first.scale < second.scale
        multiplier, shift = inputs[not swapped]
        # With equal scales the factor is a half. All but one, and then a halving, is as exact.
        finer = (multiplier, shift) if shift else (min(2 * multiplier, INT32_MAX), -1)
        fields |= {"finer": factor_fields(finer), "sum": factor_fields(total), "swapped": int(swapped)}
    elif isinstance(op, g.Sub | g.SquaredDifference):
        factors = map(factor_fields, rq.add_factors(graph, op))
        fields |= dict(zip(("first", "second", "difference"), factors, strict=True))
        fields |= {"lift": 1 << rq.input_shift(op), "sign": 0}
        if isinstance(op, g.Sub):
            fields["sign"] = -1 if op.swapped else 1
    else:
        assert isinstance(op, g.Mul)
        fields["factor"] = factor_fields(rq.mul_factor(graph, op))
    reads = tuple(
        Read(source, step, width) for source, step in zip(sources, (width, second_step), strict=False)
    )
    kernel = "sub" if isinstance(op, g.SquaredDifference) else type(op).__name__.lower()
    quick = {"add": InstructionCost(19, 14.5, 5.5), "mul": InstructionCost(14, 13, 4), "sub": SCALAR * 60}[
        kernel
    ]
    cost = (quick + InstructionCost(9, 9, 0.4) * (high - low < 255) + SCALAR * 50 * (1 / period)) * width
    return Step(kernel, output.size // width, width, reads, fields, cost)


def lookup_step(graph: g.Graph, op: g.Lookup, source: int) -> Step:
    table = ConstantArray(np.roll(rq.lookup_table(graph, op), 128))
    size = graph.tensors[op.output].size
    return Step(
        "lookup", size, 1, (Read(source, 1, 1),), {"table": table}, InstructionCost(5, 4, 0.3), grain=16
    )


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
    return Step("join", rows, row_bytes, reads, fields, COPYING * row_bytes + SCALAR * 40)


def gather_step(source: int, start: int, axes: Sequence[g.Pair]) -> Step:
    """Copy from byte `start` along (length, stride) axes, the outermost first."""
    rest = [axis for axis in axes if axis[0] > 1]
    rows, step = rest.pop(0) if rest and rest[0][1] > 0 else (1, 0)
    run = 1
    while rest and rest[-1][1] == run:
        run *= rest.pop()[0]
    extents = [(length - 1) * stride for length, stride in rest]
    read = Read(source, step, sum(map(abs, extents)) + run, start + sum(min(each, 0) for each in extents))
    runs = math.prod(length for length, _ in rest)
    table = ConstantArray(np.array(rest or [(1, 0)], np.int32))
    fields: Fields = {
        "axes": table,
        "rank": len(table.values),
        "start": start,
        "row_step": step,
        "run": run,
        "runs": runs,
    }
    cost = COPYING * (runs * run) + SCALAR * (45 + runs * (5 if run == 1 else 20))
    return Step("gather", rows, runs * run, (read,), fields, cost)
