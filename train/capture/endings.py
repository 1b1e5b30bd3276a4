"""The logits behind a model's probabilities. The graph stops at them, since the device makes its own score."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Floats
from ...core.graph import operators as g
from . import layers
from .graph_module import GraphModule
from .original import Original, differences, log_odds
from .readings import ROUNDING, Reading, as_logits
from .tensor_layout import Builder, View, located


def heads(values: int) -> list[Floats]:
    """The matrices that turn so many values into a logit for each class: as they are, or with two classes swapped."""
    head = np.eye(values, dtype=np.float32) if values > 1 else np.array([[0], [1]], np.float32)
    return [head, head[::-1].copy()] if len(head) == 2 else [head]


@torch.no_grad()
def logits_among(builder: Builder, views: Sequence[View], original: Original) -> tuple[View, Floats] | None:
    """The view, with its head, whose values are the log-odds of the model's outputs, whatever lies between them.

    Where a model is sure of every example, several views may agree with it. The nearest is taken, and of equals
    the first that needs no swap of the classes. But the logarithm of a softmax never goes before what went into it.
    """
    graph = g.Graph(tuple(builder.tensors), tuple(builder.computable_ops()), 0, 0)
    traced, reading = GraphModule(graph).trace(original.features), original.reading
    wanted = log_odds(as_logits(original.outputs.double(), reading), reading)
    # A probability says no more once it is clamped, or within rounding of 0 or 1.
    known = wanted.nan_to_num(0)
    telling = (known > known.amin(0)) & (known < known.amax(0)) & (wanted.abs() < -math.log(ROUNDING))
    softmaxes = [
        op.output
        for op in graph.ops
        if isinstance(op, g.Softmax | g.Mul) and graph.tensors[op.output].size == wanted.shape[1]
    ]
    found = []
    for view in views:
        passed = sum(tensor <= located(view)[0].max() for tensor in softmaxes)
        values = _values(view, traced)
        for swapped, head in enumerate(heads(view.size)):
            logits = values @ torch.from_numpy(head).T
            if not differences(logits, original.outputs, reading).any():
                distance = (log_odds(logits, reading) - wanted)[telling].abs().sum()
                found.append((passed, float(distance), swapped, view, head))
    return min(found, key=lambda each: each[:3])[3:] if found else None


def _values(view: View, traced: dict[int, Tensor]) -> Tensor:
    """(windows, values). Padding lies in no tensor, and is zero."""
    zeros = torch.zeros(len(traced[0]))
    places = zip(*(each.ravel().tolist() for each in located(view)), strict=True)
    return torch.stack(
        [traced[tensor].flatten(1)[:, at] if tensor >= 0 else zeros for tensor, at in places], 1
    )


def logits_from(builder: Builder, output: View, reading: Reading) -> View:
    """`as_logits` as a table, for probabilities that have no logits behind them, such as a mean of sigmoids."""
    if reading == "logits" or (reading == "log-probabilities" and output.size > 1):
        return output
    if reading == "log-probabilities":
        output = layers.function("exp", builder, output)
    chance = layers.function("clamp", builder, output, ROUNDING / 2, 1 - ROUNDING / 2)
    if reading == "separate probabilities" or output.size == 1:
        chance = layers.function("div", builder, chance, layers.function("sub", builder, 1, chance))
    return layers.function("log", builder, chance)
