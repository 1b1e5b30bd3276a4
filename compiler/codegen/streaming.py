"""Which tensors can be computed as samples arrive, each row once, and what stops the others."""

import math
from dataclasses import dataclass
from itertools import islice

from ...core.graph import operators as g
from ...core.graph.scale_rules import WHOLE_ROWS
from ...core.tflite.writer import builtin_name

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Time:
    """A streamed tensor is stored with `axis` outermost, and moves on by `hop` rows for each decision."""

    axis: int
    hop: int


@dataclass(frozen=True)
class Streaming:
    """The tensors that stream, by their index, and a sentence on the first layer that keeps others from it."""

    streamed: dict[int, Time]
    blocker: str | None


class _Blocked(Exception):
    """Its text says what the operator does that cannot stream."""


def follow_time(graph: g.Graph, start: Time) -> Streaming:
    """Follow the time axis from the input up to the head, which takes in the whole window at once."""
    streamed = {graph.input: start}
    blockers: list[str] = []
    heads: list[str] = []
    for number, op in enumerate(graph.ops):
        label = f"layer {number} ({builtin_name(op)} {op.name!r})"
        constant_first = graph.tensors[op.inputs[0]].data is not None
        if constant_first and not streamed.keys().isdisjoint(op.inputs):
            blockers.append(f"{label} takes a constant that does not move in time")
        elif op.inputs[0] in streamed:
            try:
                time = _through(graph, op, streamed)
            except _Blocked as reason:
                blockers.append(f"{label} {reason}")
                continue
            if time:
                streamed[op.output] = time
            elif not isinstance(op, g.Convolution | g.Pool):  # those leave no time to repeat work on
                heads.append(label)
        elif heads and _repeats_work(graph, op):
            blockers.append(f"{heads[0]} needs the whole window, and {label} comes after it")
    if not blockers:
        return Streaming(streamed, None)
    return _before_obstacle(graph, streamed, blockers[0])


def _before_obstacle(graph: g.Graph, streamed: dict[int, Time], blocker: str) -> Streaming:
    """The layers before the obstacle still stream, unless that means holding more than the input."""
    allowance = graph.tensors[graph.input].size
    if any(isinstance(op, WHOLE_ROWS) for op in graph.ops[:-1]):
        streamed = _up_to_tokens(graph, streamed, allowance)
        if any(_slides(op, streamed) for op in graph.ops):
            blocker += "; the convolutions before it do stream"
    elif _held_bytes(graph, streamed) > allowance:
        streamed = {graph.input: streamed[graph.input]}
    return Streaming(streamed, blocker)


def _held_bytes(graph: g.Graph, streamed: dict[int, Time]) -> int:
    """Of the streamed tensors that are kept whole, for the layers that run on the window."""
    read_whole = {index for op in graph.ops if op.output not in streamed for index in op.inputs}
    return sum(graph.tensors[index].size for index in read_whole & streamed.keys())


def _up_to_tokens(graph: g.Graph, streamed: dict[int, Time], allowance: int) -> dict[int, Time]:
    """Attention holds its tokens whole in any case, so the convolutions and pools that make them always stream.

    The layers after those work token by token, and stream as far as that holds no more.
    """
    order = list(streamed)
    sliding = [op.output for op in graph.ops if _slides(op, streamed)]
    first = order.index(sliding[-1]) if sliding else 0
    choices = [dict(islice(streamed.items(), last + 1)) for last in range(first, len(order))]
    allowance = max(allowance, _held_bytes(graph, choices[0]))
    return next(choice for choice in reversed(choices) if _held_bytes(graph, choice) <= allowance)


def _slides(op: g.Op, streamed: dict[int, Time]) -> bool:
    """Whether the operator streams, with a window of several steps in time."""
    if op.output not in streamed or not isinstance(op, g.Convolution | g.Pool):
        return False
    return op.size[streamed[op.output].axis - 1] > 1


def _repeats_work(graph: g.Graph, op: g.Op) -> bool:
    return (
        isinstance(op, g.Convolution | g.Lstm | g.MatMul)
        and math.prod(graph.tensors[op.output].shape[:-1]) > 1
    )


def _through(graph: g.Graph, op: g.Op, streamed: dict[int, Time]) -> Time | None:
    """The time axis of the output; None if the operator is a head, whose output has none."""
    time = streamed[op.inputs[0]]
    shape, output = graph.tensors[op.inputs[0]].shape, graph.tensors[op.output].shape
    axis = time.axis
    time_is_last = axis == len(shape) - 1
    match op:
        case g.Convolution() | g.Pool():
            return _slid(op, shape, time)
        case g.Dense():
            if time_is_last or shape[-1] != op.weights.shape[1]:
                return None
            return _reshaped((*shape[:-1], output[-1]), output, time)
        case g.Reshape():
            return _reshaped(shape, output, time)
        case g.Reduce():
            if axis in op.axes:
                return None
            dropped_before = len(shape) - len(output) if axis > op.axes[0] else 0
            return Time(axis - dropped_before, time.hop)
        case g.Transpose():
            return Time(op.order.index(axis), time.hop)
        case g.Slice():
            return time if output[axis] > 1 else None
        case g.Elementwise():
            if not all(_moves_with(graph.tensors[i], streamed.get(i), output, time) for i in op.inputs):
                raise _Blocked("combines inputs that do not move together in time")
        case g.MatMul():
            raise _Blocked("relates each part of the window to the others")
        case g.Concat():
            if op.axis == axis or any(streamed.get(i) != time for i in op.inputs):
                raise _Blocked("joins inputs that do not move together in time")
        case g.Pad() if any(op.amounts[axis]):
            raise _Blocked("pads along time")
        case g.Reverse() if op.axis == axis:
            raise _Blocked("reverses time")
        case g.Softmax() | g.Norm() if time_is_last:
            return None
        case g.Lstm():
            raise _Blocked("starts from a zero state in every window")
    return time


def _moves_with(operand: g.Tensor, its_time: Time | None, output: Shape, time: Time) -> bool:
    """Whether each row of the output needs only the same row of this operand."""
    if operand.data is not None:
        return operand.size == output[-1] and time.axis != len(output) - 1
    return (
        its_time == time
        and len(operand.shape) == len(output)
        and operand.shape[time.axis] == output[time.axis]
    )


def _slid(op: g.Convolution | g.Pool, shape: Shape, time: Time) -> Time | None:
    if time.axis not in (1, 2):
        raise _Blocked("does not slide along the time axis")
    count, *padding = g.geometry(op, shape)[time.axis - 1]
    stride = op.stride[time.axis - 1]
    if count == 1:
        return None
    if any(padding):
        raise _Blocked("pads along time")
    if time.hop % stride:
        raise _Blocked(f"has a stride of {stride}, which does not divide the hop of {time.hop} rows there")
    return Time(time.axis, time.hop // stride)


def _reshaped(before: Shape, after: Shape, time: Time) -> Time | None:
    outer = math.prod(before[: time.axis])
    for axis, length in enumerate(after):
        if length == before[time.axis] and math.prod(after[:axis]) == outer:
            return Time(axis, time.hop)
    return None
