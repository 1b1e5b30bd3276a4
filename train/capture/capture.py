"""What capturing a torch module and an ONNX file share: the input, the head, the refusal and the last check."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.graph import operators as g
from ...core.graph.check import MAX_RANK, MAX_VALUES, refusal
from ...core.tflite.reader import MAX_OPERATORS
from . import layers
from .advice import not_finite
from .endings import heads, logits_among, logits_from
from .folding import fold
from .graph_module import GraphModule
from .original import Original, differences
from .readings import as_logits
from .tensor_layout import Builder, Scattered, Unsupported, View


class Capture:
    """A model's graph as it is built. It goes on past a layer that cannot run, so that one refusal names them all.

    Such a layer is no obstacle if the logits do not depend on it, as they do not on a softmax after them.
    """

    def __init__(self, original: Original, input_shape: tuple[int, ...]) -> None:
        self.original, self.builder = original, Builder(input_shape)
        self._obstacles: dict[str, str] = {}
        self._last_obstacles: dict[str, str] = {}
        self._overwritten = False
        self._possible_logits: list[View] = []
        view = np.moveaxis(self.builder.addresses(0), -1, 1)
        view = View.of(view[:, :, 0] if input_shape[1] == 1 else view)
        if original.gains is not None:
            view = layers.affine(self.builder, view, original.gains[:, None].numpy(), 0)
        self.input = View.of(view)

    def _could_be_logits(self, view: View) -> bool:
        values = self.original.outputs.shape[1]
        return self.original.reading != "logits" and view.size in ((1, 2) if values <= 2 else (values,))

    def note(self, results: Iterable[Any]) -> None:
        """Remember those of a layer's results that could be the logits."""
        views = [each for each in results if isinstance(each, View)]
        self._possible_logits += [View.of(view) for view in views if self._could_be_logits(view)]

    def refuse(self, layer: str, reason: Unsupported, inputs: Iterable[Any], in_place: bool = False) -> None:
        self._overwritten |= in_place  # there is then no telling what depends on the layer
        views = [each for each in inputs if isinstance(each, View)]
        if views and all(map(self._could_be_logits, views)):
            self._last_obstacles.setdefault(layer, str(reason))
        # A stand-in lies in no particular order, so that its readers' troubles with order are not their own.
        elif not (self._obstacles and isinstance(reason, Scattered)):
            self._obstacles.setdefault(layer, str(reason))

    def stand_in(self, shape: Any) -> View:
        """In place of the output of a layer that was refused."""
        self.builder.tensors.append(g.Tensor((1, *shape), 1, 0))
        return View.of(self.builder.addresses(len(self.builder.tensors) - 1)[0])

    def finish(self, output: Any) -> g.Graph:
        """The folded and checked graph that gives the logits of this output; or the refusal."""
        builder, model = self.builder, self.original.name
        builder.name = "logits"
        try:
            logits, head = self._logits(output)
            # The head folds into the model's last layer where that is linear.
            layers.linear(builder, View.of(logits.reshape(1, -1)), head)
        except Unsupported as reason:
            raise refusal(f"{model} cannot run on the device", [("its output", str(reason))]) from reason
        graph = fold(g.Graph(tuple(builder.tensors), tuple(builder.ops), 0, len(builder.tensors) - 1))
        if len(graph.ops) > MAX_OPERATORS:
            raise InputError(f"{model} needs {len(graph.ops):,} operators; the limit is {MAX_OPERATORS:,}.")
        for op in graph.ops:
            if graph.tensors[op.output].size > MAX_VALUES or len(graph.tensors[op.output].shape) > MAX_RANK:
                raise InputError(
                    f"Layer {op.name!r} of {model} is past the limit of {MAX_RANK} axes and {MAX_VALUES:,} values."
                )
        _check_same(graph, self.original)
        return graph

    def _logits(self, output: Any) -> tuple[View, Floats]:
        """The values that the graph ends in, and the matrix that makes a logit for each class of them."""
        builder, original = self.builder, self.original
        if self._overwritten:
            raise self._refusal()
        has_values = as_logits(original.outputs, original.reading).isfinite().all(1).any()
        if original.reading != "logits" and has_values:
            earlier = builder.earlier(output) if isinstance(output, View) else []
            views = builder.computable([*earlier, *reversed(self._possible_logits)])  # the latest first
            if found := logits_among(builder, views, original):
                return found
        if not (isinstance(output, View) and builder.computable([output])):
            raise self._refusal()
        if not has_values:
            raise not_finite(original.name, builder.ops)
        return logits_from(builder, output, original.reading), heads(output.size)[0]

    def _refusal(self) -> InputError:
        """What follows the logits, such as a softmax, is named only if nothing else is in the way."""
        model = self.original.name
        if self._obstacles:
            return refusal(f"{model} cannot run on the device", self._obstacles.items())
        if self._last_obstacles:
            _check_alone(self.original, 0)
            heading = (
                f"{model} gives probabilities, and no layer that can run on the device gives their logits"
            )
            return refusal(heading, self._last_obstacles.items())
        return InputError(f"The output of {model} does not depend on its input.")


def _check_alone(original: Original, window: int) -> None:
    """A graph is captured from one window, so the model must make the same of that without the others."""
    alone = as_logits(original.run(original.features[window][None]), original.reading)
    if differences(alone, original.outputs[window][None], original.reading).any():
        raise InputError(
            f"{original.name} does not compute for a batch what it does for one window. Look for operations across "
            "the batch, for state that is kept between calls, and for random numbers."
        )


@torch.no_grad()
def _check_same(graph: g.Graph, original: Original) -> None:
    """The graph must give what the model made of the examples. Capturing one window cannot show every difference."""
    errors = differences(GraphModule(graph)(original.features), original.outputs, original.reading)
    if not errors.any():
        return
    _check_alone(original, int(errors.argmax()))
    raise InputError(
        f"The graph that was captured of {original.name} differs from it by up to {errors.max():.2g} in log-odds. "
        "Look for a tensor that is changed in place while another shares its memory, for steps that run only "
        "outside an export, and for a logarithm or a comparison of values that are mere rounding errors."
    )
