"""Which tensors cannot have a scale of their own, by TFLite's rules."""

from collections.abc import Sequence

from ..frontend.features import INPUT_SCALE
from . import operators as g

WHOLE_ROWS = g.MatMul | g.Norm | g.Softmax
"""The operators of attention, each of whose outputs depends on a whole row."""
_FIXED = {"logistic": (1 / 256, -128), "tanh": (1 / 128, 0)}


def keeps_scale(op: g.Op) -> bool:
    """Whether the operator's output must have the quantization of its inputs."""
    if isinstance(op, g.Lookup):
        return op.function == "relu6"
    return not isinstance(op, g.Weighted | g.Elementwise | g.Lstm | g.Reduce | WHOLE_ROWS | g.Offset)


def fixed_scale(ops: Sequence[g.Op], tensor: int) -> tuple[float, int] | None:
    """The tensor's scale and zero point, if the front end or an activation dictates them.

    A softmax may have a finer scale, where it shares that with no other kind of tensor.
    """
    for op in reversed(ops):
        if op.output == tensor:
            if isinstance(op, g.Softmax):
                return _FIXED["logistic"]
            if not keeps_scale(op):
                return _FIXED.get(op.function) if isinstance(op, g.Lookup) else None
            tensor = op.inputs[0]
    return INPUT_SCALE, 0
