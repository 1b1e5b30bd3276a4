"""Undoing the stock converter's roundabout form of a dilated convolution.

The converter deals every n-th step of the input out to a batch of n, convolves that without dilation, and interleaves
the results again: SPACE_TO_BATCH_ND, a convolution that may lie between reshapes, and BATCH_TO_SPACE_ND.
"""

from dataclasses import dataclass, replace

from ..graph import operators as g

STRAY = (
    "it is supported only around a dilated convolution. Convert the model with a batch size of 1, or use Conv2D's "
    "dilation_rate."
)
MAX_CHAIN = 6
"""The most operators that this form may have: its two ends, the convolution and three reshapes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Blocked(g.Op):
    """Moves every `block`-th step of the axes after the first into the batch, or back out of it."""

    block: tuple[int, ...]
    edges: tuple[g.Pair, ...]


class SpaceToBatch(_Blocked):
    """`edges` is padding."""


class BatchToSpace(_Blocked):
    """`edges` is cropped."""


def fold_dilations(ops: list[g.Op], tensors: dict[int, g.Tensor]) -> tuple[list[g.Op], list[g.Op]]:
    """Each run of SpaceToBatch, reshapes, one convolution and BatchToSpace becomes a dilated convolution.

    Gives the operators, and those that stray from this pattern. New tensors are added to `tensors`.
    """
    strays: list[g.Op] = []
    while True:
        start = next((op for op in ops if isinstance(op, _Blocked)), None)
        if start is None:
            return ops, strays
        chain = _chain_from(start, ops)
        replacement = _replacement(chain, tensors)
        if not replacement:
            strays.append(start)
            chain = [start]
        place = ops.index(start)
        ops = ops[:place] + replacement + [op for op in ops[place:] if op not in chain]


def _chain_from(start: g.Op, ops: list[g.Op]) -> list[g.Op]:
    """The operator, its only reader, and so on, up to a BatchToSpace."""
    chain = [start]
    while not isinstance(chain[-1], BatchToSpace) and len(chain) < MAX_CHAIN:
        readers = [op for op in ops if chain[-1].output in op.inputs]
        if len(readers) != 1:
            break
        chain.append(readers[0])
    return chain


def _replacement(chain: list[g.Op], tensors: dict[int, g.Tensor]) -> list[g.Op]:
    """The operators that take the place of a chain. There are none if it is not the converter's form."""
    start, end = chain[0], chain[-1]
    layers = [op for op in chain[1:-1] if not isinstance(op, g.Reshape)]
    if not (isinstance(start, SpaceToBatch) and isinstance(end, BatchToSpace) and len(layers) == 1):
        return []
    conv = layers[0]
    if not isinstance(conv, g.Convolution):
        return []
    if conv.stride != (1, 1) or conv.dilation != (1, 1) or conv.padding != "valid":
        return []
    spatial_axes = len(tensors[start.inputs[0]].shape) - 2
    crops_in_front = any(before for before, _ in end.edges)
    if start.block != end.block or len(start.block) != spatial_axes or crops_in_front:
        return []
    return _dilated(start, conv, end, tensors)


def _dilated(
    start: SpaceToBatch, conv: g.Convolution, end: BatchToSpace, tensors: dict[int, g.Tensor]
) -> list[g.Op]:
    """A reshape to an image, any padding, the dilated convolution, and a reshape back."""
    source = tensors[start.inputs[0]]
    dilation = list(start.block)
    input_sizes = list(source.shape[1:-1])
    output_sizes = list(tensors[end.output].shape[1:-1])
    # The converter pads up to a multiple of the block, and crops what that adds.
    padding = [
        (before, after - crop) for (before, after), (_, crop) in zip(start.edges, end.edges, strict=True)
    ]
    if len(dilation) == 1:  # a signal, which is an image of one row or of one column
        is_one_row = tensors[conv.inputs[0]].shape[1] == conv.size[0] == 1
        short_axis = 0 if is_one_row else 1
        for lengths in (dilation, input_sizes, output_sizes):
            lengths.insert(short_axis, 1)
        padding.insert(short_axis, (0, 0))
    conv = replace(conv, dilation=(dilation[0], dilation[1]))

    image = _added_image(tensors, source, input_sizes)
    ops: list[g.Op] = [g.Reshape(name=start.name, inputs=start.inputs, output=image)]
    down, across = g.geometry(replace(conv, padding="same"), tensors[image].shape)
    if padding == [down.padding, across.padding]:
        conv = replace(conv, padding="same")
    elif any(amounts != (0, 0) for amounts in padding):
        padded_sizes = [size + sum(amounts) for size, amounts in zip(input_sizes, padding, strict=True)]
        padded = _added_image(tensors, source, padded_sizes)
        ops.append(g.Pad(name=start.name, inputs=(image,), output=padded, amounts=((0, 0), *padding, (0, 0))))
    result = _added_image(tensors, tensors[conv.output], output_sizes)
    ops.append(replace(conv, inputs=(ops[-1].output,), output=result))
    ops.append(g.Reshape(name=end.name, inputs=(result,), output=end.output))
    return ops


def _added_image(tensors: dict[int, g.Tensor], like: g.Tensor, sizes: list[int]) -> int:
    """The index of a new tensor of this height and width, with the channels and the quantization of `like`."""
    index = max(tensors) + 1
    tensors[index] = replace(like, shape=(1, *sizes, like.shape[-1]))
    return index
