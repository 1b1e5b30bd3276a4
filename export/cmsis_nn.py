"""What an export must know of CMSIS-NN's int8 kernels: their scratch memory, and shapes that they get wrong."""

import math
from dataclasses import replace
from typing import Literal

from ..compiler.arena import aligned
from ..core.graph import operators as g

Kernels = Literal["helium", "dsp", "reference"]
HELIUM_DEPTHWISE_BYTES = 4 * 124
"""For each tap: four patches of a block of 124 channels, however few the layer has."""


def scratch_buffers(graph: g.Graph, op: g.Op, kernels: Kernels) -> list[int]:
    """The bytes of each buffer that `op` asks of the arena while it runs."""
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    channels = source.shape[-1]
    if isinstance(op, g.Reduce):
        return [4 * output.size] * (op.kind != "max") + [4 * len(source.shape), 4 * len(op.axes)]
    if isinstance(op, g.Table):  # the two int32 tensors between its three operators
        return [4 * output.size] * 2
    if isinstance(op, g.Norm):  # two int16 tensors, and the int32 fractions of each row
        assert op.gain is not None
        return [2 * output.size] * 2 + [4 * len(op.gain.poles) * output.size // channels] * 2
    if isinstance(op, g.Softmax) and op.wide:
        return [2 * output.size]
    if isinstance(op, g.Lstm):
        return [2 * output.shape[-1]] * (4 if kernels == "reference" else 3)
    if kernels == "reference":
        return []
    if isinstance(op, g.Conv):
        return [_conv_scratch(op, source, kernels)]
    if isinstance(op, g.Depthwise):
        taps = math.prod(op.size)
        if kernels == "helium" and channels == 1 < output.shape[-1]:  # it then runs as a convolution
            return [_conv_scratch(op, source, kernels) + op.weights.size]
        if channels == output.shape[-1] and op.dilation == (1, 1):
            return [taps * (HELIUM_DEPTHWISE_BYTES if kernels == "helium" else 2 * channels)]
    if isinstance(op, g.MatMul) and kernels == "helium":
        return [4 * output.shape[-1]]
    if isinstance(op, g.Dense) and len(output.shape) > 2:
        return [8 * output.shape[-1], 4 * op.weights.shape[1]]
    if isinstance(op, g.Pool) and op.kind == "average" and kernels == "dsp":
        return [4 * channels]
    return []


def kept_bytes(graph: g.Graph, op: g.Op, kernels: Kernels) -> int:
    """What `op` keeps for good beyond the reference kernel's records: the sums of its rows of weights."""
    outputs = graph.tensors[op.output].shape[-1]
    if isinstance(op, g.Lstm) and kernels != "reference":
        return 8 * aligned(4 * outputs, 16) + 256
    return aligned(4 * outputs, 16) if isinstance(op, g.Dense) and kernels == "helium" else 0


def _conv_scratch(op: g.Convolution, source: g.Tensor, kernels: Kernels) -> int:
    """Four int8 patches on Helium, and two int16 ones elsewhere. The special cases need no more than that."""
    depth = math.prod(op.size) * source.shape[-1]
    if op.size == op.dilation == (1, 1) and kernels == "helium":
        return 0
    return 4 * aligned(depth, 16 if kernels == "helium" else 4)


def without_faulty_shapes(graph: g.Graph) -> g.Graph:
    """The same function, in which no strided 1×N convolution pads its input or leaves some of it unread.

    CMSIS-NN's Helium kernel for 1×N takes the first window that reaches past the input to do so by one
    column, which holds only for a stride of 1. A PAD or a SLICE before the layer makes its windows fit exactly.
    Nor does any transposition have five axes, which CMSIS-NN's would skip in silence.
    """
    tensors = list(graph.tensors)
    ops: list[g.Op] = []
    for op in graph.ops:
        source = graph.tensors[op.inputs[0]]
        if isinstance(op, g.Convolution) and _takes_strided_1xn_kernel(op, source):
            count, before, after = g.geometry(op, source.shape)[1]
            width = (count - 1) * op.stride[1] + op.size[1]
            if width != source.shape[2]:
                name, fitted = f"{op.name}.fit", len(tensors)
                tensors.append(replace(source, shape=(1, 1, width, source.shape[3]), data=None))
                ops.append(
                    g.Pad(
                        name=name,
                        inputs=op.inputs,
                        output=fitted,
                        amounts=((0, 0), (0, 0), (before, after), (0, 0)),
                    )
                    if before + after
                    else g.Slice(name=name, inputs=op.inputs, output=fitted, begin=(0, 0, 0, 0))
                )
                op = replace(op, inputs=(fitted,), padding="valid")
        if isinstance(op, g.Transpose) and len(op.order) == 5:
            ops += _without_batch(op, tensors)
        else:
            ops.append(op)
    return replace(graph, tensors=tuple(tensors), ops=tuple(ops))


def _without_batch(op: g.Transpose, tensors: list[g.Tensor]) -> list[g.Op]:
    """The transposition of the last four axes, between two reshapes. Its new tensors are added to `tensors`."""
    before, after = len(tensors), len(tensors) + 1
    tensors += [replace(tensors[index], shape=tensors[index].shape[1:]) for index in (*op.inputs, op.output)]
    return [
        g.Reshape(name=op.name, inputs=op.inputs, output=before),
        replace(op, inputs=(before,), output=after, order=tuple(axis - 1 for axis in op.order[1:])),
        g.Reshape(name=op.name, inputs=(after,), output=op.output),
    ]


def _takes_strided_1xn_kernel(op: g.Convolution, source: g.Tensor) -> bool:
    _, height, _, channels = source.shape
    as_conv = isinstance(op, g.Conv) or channels == 1
    in_line = height == op.size[0] == op.dilation[1] == 1 < op.size[1]
    return as_conv and in_line and op.stride[1] > 1 and op.stride[1] * channels % 4 == 0
