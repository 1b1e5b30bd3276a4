"""Which tensors cannot have a scale of their own, by TFLite's rules."""

from collections.abc import Sequence
from typing import NamedTuple

from ..frontend.features import INPUT_SCALE
from . import operators as g


class Quantization(NamedTuple):
    scale: float
    zero_point: int


WHOLE_ROWS = g.MatMul | g.Norm | g.Softmax
"""The operators of attention, each of whose outputs depends on a whole row."""
PROBABILITIES = Quantization(1 / 256, -128)
"""From 0 to 1, as TFLite demands for the output of a logistic function or a softmax."""
_FIXED_BY_FUNCTION = {"logistic": PROBABILITIES, "tanh": Quantization(1 / 128, 0)}


def keeps_scale(op: g.Op) -> bool:
    """Whether the operator's output must have the quantization of its inputs."""
    if isinstance(op, g.Lookup):
        return op.function == "relu6"
    return not isinstance(op, g.Weighted | g.Elementwise | g.Lstm | g.Reduce | WHOLE_ROWS | g.Offset)


def fixed_scale(ops: Sequence[g.Op], tensor: int) -> Quantization | None:
    """The tensor's scale and zero point, if the front end or an activation dictates them.

    The tensor is followed back through the operators that keep their input's scale. A softmax may later get a finer
    scale than this, where it shares that with no other kind of tensor.
    """
    for op in reversed(ops):
        if op.output != tensor:
            continue
        if keeps_scale(op):
            tensor = op.inputs[0]
        elif isinstance(op, g.Softmax):
            return PROBABILITIES
        elif isinstance(op, g.Lookup):
            return _FIXED_BY_FUNCTION.get(op.function)
        else:
            return None
    return Quantization(INPUT_SCALE, 0)
