"""What capturing a torch module and an ONNX file share: the input, the head, the refusal and the last check."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from ...core.errors import InputError
from ...core.graph import operators as g
from ...core.graph.check import MAX_RANK, MAX_VALUES, refusal
from ...core.tflite.reader import MAX_OPERATORS
from . import elementwise, layers
from .advice import not_finite
from .builder import INPUT, Builder
from .endings import Ending, heads, logits_among, logits_from
from .folding import fold
from .graph_module import GraphModule
from .original import Original, differences
from .readings import as_logits
from .tensor_layout import Scattered
from .views import Unsupported, View


class Capture:
    """A model's graph as it is built. It goes on past a layer that cannot run, so that one refusal names them all.

    Such a layer is no obstacle if the logits do not depend on it, as they do not on a softmax after them.
    """

    def __init__(self, original: Original, input_shape: g.Shape) -> None:
        self.original = original
        self.builder = Builder(input_shape)
        self.input = self._model_input()
        self._obstacles: dict[str, str] = {}
        """Why each layer was refused."""
        self._ending_obstacles: dict[str, str] = {}
        """Likewise for layers that may come after the logits."""
        self._refused_in_place = False
        """If a refused layer wrote into its input, there is no telling what depends on it."""
        self._possible_logits: list[View] = []

    def _model_input(self) -> View:
        """The graph's input as the model takes it: channels first, a signal without its height, and in its unit."""
        image = np.moveaxis(self.builder.addresses(INPUT), -1, 1)
        is_signal = image.shape[2] == 1
        view = View.of(image[:, :, 0] if is_signal else image)
        if self.original.gains is None:
            return view
        return elementwise.affine(self.builder, view, self.original.gains[:, None].numpy(), 0)

    def _could_be_logits(self, view: View) -> bool:
        """Only probabilities have logits behind them. One probability may come from two logits, and two from one."""
        if self.original.reading == "logits":
            return False
        outputs = self.original.outputs.shape[1]
        return view.size in (1, 2) if outputs <= 2 else view.size == outputs

    def note(self, results: Iterable[Any]) -> None:
        """Remember those of a layer's results that could be the logits."""
        for result in results:
            if isinstance(result, View) and self._could_be_logits(result):
                self._possible_logits.append(View.of(result))  # a copy, since the model may write into it

    def refuse(self, layer: str, reason: Unsupported, inputs: Iterable[Any], in_place: bool = False) -> None:
        if in_place:
            self._refused_in_place = True
        views = [value for value in inputs if isinstance(value, View)]
        if views and all(self._could_be_logits(view) for view in views):
            self._ending_obstacles.setdefault(layer, str(reason))
            return
        # A stand-in lies in no particular order, so its readers' troubles with order may not be their own.
        may_follow_from_another = bool(self._obstacles) and isinstance(reason, Scattered)
        if not may_follow_from_another:
            self._obstacles.setdefault(layer, str(reason))

    def stand_in(self, shape: Iterable[int]) -> View:
        """In place of the output of a layer that was refused: a tensor that no operator makes."""
        tensor = self.builder.add_tensor((1, *shape))
        return View.of(self.builder.addresses(tensor)[0])

    def finish(self, output: Any) -> g.Graph:
        """The folded and checked graph that gives the logits of this output; or the refusal."""
        builder, model = self.builder, self.original.name
        builder.name = "logits"
        try:
            ending = self._ending(output)
            # The head folds into the model's last layer where that is linear.
            layers.linear(builder, View.of(ending.logits.reshape(1, -1)), ending.head)
        except Unsupported as reason:
            raise refusal(f"{model} cannot run on the device", [("its output", str(reason))]) from reason
        graph = fold(g.Graph(tuple(builder.tensors), tuple(builder.ops), INPUT, builder.ops[-1].output))
        _check_limits(graph, model)
        _check_same(graph, self.original)
        return graph

    def _ending(self, output: Any) -> Ending:
        builder, original = self.builder, self.original
        if self._refused_in_place:
            raise self._refusal()
        some_window_has_values = as_logits(original.outputs, original.reading).isfinite().all(1).any()
        if original.reading != "logits" and some_window_has_values:
            candidates = builder.earlier(output) if isinstance(output, View) else []
            candidates += reversed(self._possible_logits)  # the latest first
            ending = logits_among(builder, builder.computable(candidates), original)
            if ending:
                return ending
        if not (isinstance(output, View) and builder.computable([output])):
            raise self._refusal()
        if not some_window_has_values:
            raise not_finite(original.name, builder.ops)
        return Ending(logits_from(builder, output, original.reading), heads(output.size)[0])

    def _refusal(self) -> InputError:
        """What follows the logits, such as a softmax, is named only if nothing else is in the way."""
        model = self.original.name
        if self._obstacles:
            return refusal(f"{model} cannot run on the device", self._obstacles.items())
        if self._ending_obstacles:
            _check_alone(self.original, 0)  # a model that works across the batch has no such logits either
            heading = (
                f"{model} gives probabilities, and no layer that can run on the device gives their logits"
            )
            return refusal(heading, self._ending_obstacles.items())
        return InputError(f"The output of {model} does not depend on its input.")


def _check_limits(graph: g.Graph, model: str) -> None:
    if len(graph.ops) > MAX_OPERATORS:
        raise InputError(f"{model} needs {len(graph.ops):,} operators; the limit is {MAX_OPERATORS:,}.")
    for op in graph.ops:
        output = graph.tensors[op.output]
        if output.size > MAX_VALUES or len(output.shape) > MAX_RANK:
            raise InputError(
                f"Layer {op.name!r} of {model} is past the limit of {MAX_RANK} axes and {MAX_VALUES:,} values."
            )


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
