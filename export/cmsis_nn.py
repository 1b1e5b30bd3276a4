"""What an export must know of CMSIS-NN's int8 kernels: their scratch memory, and shapes that they get wrong."""

import math
from dataclasses import replace
from typing import Literal

from ..compiler.arena import aligned
from ..core.graph import operators as g

Kernels = Literal["helium", "dsp", "reference"]
INT16_BYTES = 2
INT32_BYTES = 4
VECTOR_BYTES = 16
"""Of Helium's registers. The interpreter aligns what it allocates to the same."""
HELIUM_DEPTHWISE_BYTES = 4 * 124
"""For each tap: four patches of a block of 124 channels, however few the layer has."""
LSTM_GATES = 4
LSTM_RECORD_BYTES = 256
"""An allowance for what CMSIS-NN's LSTM keeps beside its sums."""


def scratch_buffers(graph: g.Graph, op: g.Op, kernels: Kernels) -> list[int]:
    """The bytes of each buffer that `op` asks of the arena while it runs."""
    source = graph.tensors[op.inputs[0]]
    output = graph.tensors[op.output]
    match op:
        case g.Reduce():
            indices = [INT32_BYTES * len(source.shape), INT32_BYTES * len(op.axes)]
            if op.kind == "max":
                return indices
            sums = INT32_BYTES * output.size
            return [sums, *indices]
        case g.Table():  # the two tensors between its three operators
            return [INT32_BYTES * output.size] * 2
        case g.Norm():  # the tensors between its operators
            assert op.gain is not None
            deviations = INT16_BYTES * output.size
            fractions_of_rows = INT32_BYTES * len(op.gain.poles) * output.size // source.shape[-1]
            return [deviations, deviations, fractions_of_rows, fractions_of_rows]
        case g.Softmax() if op.wide:
            return [INT16_BYTES * output.size]
        case g.Lstm():
            buffers = 4 if kernels == "reference" else 3
            return [INT16_BYTES * output.shape[-1]] * buffers
    return [] if kernels == "reference" else _cmsis_nn_scratch(op, source, output, kernels)


def _cmsis_nn_scratch(op: g.Op, source: g.Tensor, output: g.Tensor, kernels: Kernels) -> list[int]:
    """For the operators whose reference kernels need none."""
    match op:
        case g.Conv():
            return [_conv_scratch(op, source, kernels)]
        case g.Depthwise():
            return _depthwise_scratch(op, source, output, kernels)
        case g.MatMul() if kernels == "helium":
            return [INT32_BYTES * output.shape[-1]]
        case g.Dense() if len(output.shape) > 2:
            return [2 * INT32_BYTES * output.shape[-1], INT32_BYTES * op.weights.shape[1]]
        case g.Pool(kind="average") if kernels == "dsp":
            return [INT32_BYTES * source.shape[-1]]
    return []


def _conv_scratch(op: g.Convolution, source: g.Tensor, kernels: Kernels) -> int:
    """Four int8 patches on Helium, and two int16 ones elsewhere. The special cases need no more than that."""
    patch_values = math.prod(op.size) * source.shape[-1]
    if kernels != "helium":
        return 2 * INT16_BYTES * aligned(patch_values, 4)
    is_pointwise = op.size == (1, 1) and op.dilation == (1, 1)
    return 0 if is_pointwise else 4 * aligned(patch_values, VECTOR_BYTES)


def _depthwise_scratch(op: g.Depthwise, source: g.Tensor, output: g.Tensor, kernels: Kernels) -> list[int]:
    channels = source.shape[-1]
    if kernels == "helium" and channels == 1 and output.shape[-1] > 1:  # it then runs as a convolution
        return [_conv_scratch(op, source, kernels) + op.weights.size]
    if channels != output.shape[-1] or op.dilation != (1, 1):
        return []
    tap_bytes = HELIUM_DEPTHWISE_BYTES if kernels == "helium" else INT16_BYTES * channels
    return [math.prod(op.size) * tap_bytes]


def kept_bytes(graph: g.Graph, op: g.Op, kernels: Kernels) -> int:
    """What `op` keeps for good beyond the reference kernel's records: the sums of its rows of weights."""
    sums_bytes = aligned(INT32_BYTES * graph.tensors[op.output].shape[-1], VECTOR_BYTES)
    if isinstance(op, g.Lstm) and kernels != "reference":  # each gate has input weights and recurrent ones
        return 2 * LSTM_GATES * sums_bytes + LSTM_RECORD_BYTES
    if isinstance(op, g.Dense) and kernels == "helium":
        return sums_bytes
    return 0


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
            ops += _with_fitted_input(op, tensors)
        elif isinstance(op, g.Transpose) and len(op.order) == 5:
            ops += _without_batch(op, tensors)
        else:
            ops.append(op)
    return replace(graph, tensors=tuple(tensors), ops=tuple(ops))


def _takes_strided_1xn_kernel(op: g.Convolution, source: g.Tensor) -> bool:
    _, height, _, channels = source.shape
    filter_height, filter_width = op.size
    stride = op.stride[1]
    runs_as_conv = isinstance(op, g.Conv) or channels == 1
    is_1xn = height == 1 and filter_height == 1 and filter_width > 1 and op.dilation[1] == 1
    steps_by_whole_words = (stride * channels) % 4 == 0
    return runs_as_conv and is_1xn and stride > 1 and steps_by_whole_words


def _with_fitted_input(op: g.Convolution, tensors: list[g.Tensor]) -> list[g.Op]:
    """The convolution, on an input that is exactly as wide as its windows. A new tensor is added to `tensors`."""
    source = tensors[op.inputs[0]]
    _, _, source_width, channels = source.shape
    windows, before, after = g.geometry(op, source.shape)[1]
    width = (windows - 1) * op.stride[1] + op.size[1]
    if width == source_width:
        return [op]
    name = f"{op.name}.fit"
    fitted = len(tensors)
    tensors.append(replace(source, shape=(1, 1, width, channels), data=None))
    fit: g.Op
    if before or after:
        fit = g.Pad(
            name=name, inputs=op.inputs, output=fitted, amounts=((0, 0), (0, 0), (before, after), (0, 0))
        )
    else:
        fit = g.Slice(name=name, inputs=op.inputs, output=fitted, begin=(0, 0, 0, 0))
    return [fit, replace(op, inputs=(fitted,), padding="valid")]


def _without_batch(op: g.Transpose, tensors: list[g.Tensor]) -> list[g.Op]:
    """The transposition of the last four axes, between two reshapes. Its new tensors are added to `tensors`."""
    source = tensors[op.inputs[0]]
    output = tensors[op.output]
    before = len(tensors)
    after = before + 1
    tensors += [replace(source, shape=source.shape[1:]), replace(output, shape=output.shape[1:])]
    return [
        g.Reshape(name=op.name, inputs=op.inputs, output=before),
        replace(op, inputs=(before,), output=after, order=tuple(axis - 1 for axis in op.order[1:])),
        g.Reshape(name=op.name, inputs=(after,), output=op.output),
    ]
