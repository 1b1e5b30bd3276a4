"""A user's own model as data: its float graph, which a run stores as JSON and tensors.

Opening such a run needs none of its author's code, and executes none.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ...core.errors import InputError
from ...core.graph import operators as g
from ...core.records import plain
from ..capture.advice import not_finite
from ..capture.exporting import at_least_two, copied, fitted
from ..capture.graph_module import GraphModule
from ..capture.lowering import capture_module, original_of
from ..capture.original import Original, examples, in_units, smallest_batch
from ..capture.readings import Reading, as_logits, could_be
from ..capture.resizing import resized, window_step
from ..capture.training_mode import training_reading
from .base import Model, Size, Spec
from .former import FxTrace, holds_trace

if TYPE_CHECKING:
    from ..capture.onnx_model import OnnxModel

NAME = "custom"
SEPARATE = (
    "The model gives a probability of its own for each class, as a sigmoid on several outputs does. That last step "
    "is left off, and the score compares the classes' logits, so it is not the model's probability of a seizure."
)
BOUNDED = (
    "The model's outputs are taken for logits, although all that were seen lie between 0 and 1. If they are "
    "probabilities, return the logits instead."
)
NO_VALUE = (
    "The model has no finite value on some windows, such as a flat one. Where that is a logarithm of 0, the run "
    "takes that of a very small number, and its score there means little. Clamp what goes into the logarithm."
)
UNCHECKED_INPUT = (
    "The model could not be checked on windows of this shape, since its run holds only its layers. Each mean, sum "
    "or maximum over the old window is now a mean or a maximum over the new one, on the old scale."
)


class Traced(Model):
    """`warnings` are those of its capture."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.network = GraphModule.from_record(spec.size.options)
        self.window_step = spec.size.options.get("window_step")
        """What `window_step` said of the model, while its code was at hand."""
        if not isinstance(self.window_step, int | None):
            raise TypeError("its window step is not a whole number")
        self.warnings: list[str] = []

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.network(x)
        # An export cannot follow a branch on values.
        if not torch.compiler.is_compiling() and not logits.isfinite().all():
            raise not_finite("the model", self.network.float_graph().ops)
        return logits

    def plain(self) -> nn.Module:
        return self.network


def restored(spec: Spec) -> Model:
    """A user's model from what a run holds, with blank weights."""
    return FxTrace(spec) if holds_trace(spec) else Traced(spec)


class Trainable(nn.Module):
    """A user's module, between the front end's features and a logit for each class."""

    gains: Tensor | None

    def __init__(self, module: nn.Module, original: Original, graph: g.Graph, trains: bool) -> None:
        super().__init__()
        self.module = module
        self._ops = graph.ops
        self.register_buffer("gains", original.gains)
        self.eval_reading: Reading = original.reading
        self.training_reading: Reading = original.reading
        self.warnings: list[str] = []
        if trains:
            self.training_reading, self.warnings = training_reading(module, original)

    def forward(self, x: Tensor) -> Tensor:
        inputs = at_least_two(in_units(x, self.gains))
        outputs = self.module(inputs).reshape(len(inputs), -1)[: len(x)]
        logits = as_logits(outputs, self.training_reading if self.training else self.eval_reading)
        if not logits.isfinite().all():
            raise not_finite(type(self.module).__name__, self._ops)
        return logits


def trainable(
    model: "nn.Module | OnnxModel",
    windows: Tensor,
    classes: int,
    rate_hz: float,
    gains: Tensor | None,
    trains: bool,
) -> tuple[Model, nn.Module]:
    """A user's model as data, and as it is to be trained. It takes each channel's features times its `gains`.

    All that cannot run on the device is refused here, and so is a graph that differs from the model on these real
    `windows`. A module is trained as itself, with its dropout and batch norms.
    """
    data = _Data(windows, classes, rate_hz)
    features = examples(data.graph_input, windows)
    if not isinstance(model, nn.Module):
        original = model.original(features, gains)
        stored = _captured(model.capture(data.graph_input, original), original, data)
        return stored, stored
    module = fitted(model, in_units(smallest_batch(features), gains))
    original = original_of(module, features, gains)  # lazy layers get their weights
    graph = capture_module(module, data.graph_input, original)
    return _stored(graph, None, data), Trainable(module, original, graph, trains)


def describe(trained: nn.Module, windows: Tensor, classes: int, rate_hz: float) -> Model:
    """What `trainable` gave to be trained, with its present weights, as data. It is checked again."""
    assert isinstance(trained, Trainable)
    data = _Data(windows, classes, rate_hz)
    module = copied(trained.module).eval()
    gains = None if trained.gains is None else trained.gains.cpu()
    original = original_of(module, examples(data.graph_input, windows), gains, trained.eval_reading)
    model = _captured(capture_module(module, data.graph_input, original), original, data)
    model.warnings += trained.warnings
    return model


def continued(source: Model, windows: Tensor, classes: int, rate_hz: float) -> Model:
    """The model of an earlier run, for windows like these. They may be of another length than its own."""
    data = _Data(windows, classes, rate_hz)
    if isinstance(source, FxTrace):
        return _continued_trace(source, data)
    assert isinstance(source, Traced)
    if source.spec.shape == data.shape:
        return _stored(source.network.float_graph(), source.window_step, data)
    return _on_other_windows(source, data)


@dataclass(frozen=True, eq=False)
class _Data:
    """What a model is made for. `windows` are some real ones, on which it is checked."""

    windows: Tensor
    classes: int
    rate_hz: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.windows.shape[1:])

    @property
    def graph_input(self) -> g.Shape:
        channels, *lengths = self.shape
        height = lengths[0] if len(lengths) == 2 else 1
        return 1, height, lengths[-1], channels

    def spec(self, size: Size) -> Spec:
        return Spec(NAME, self.shape, self.classes, self.rate_hz, size)


def _continued_trace(source: FxTrace, data: _Data) -> FxTrace:
    """It stays a trace, so that its layers keep the names by which their weights are carried over."""
    model = FxTrace(data.spec(source.spec.size))
    model.load_state_dict(source.state_dict())
    original = original_of(model.eval(), examples(data.graph_input, data.windows), None, "logits")
    # Its graph is made only to refuse what cannot run on the device, or does not suit the data.
    _stored(capture_module(model, data.graph_input, original), None, data)
    return model


def _on_other_windows(source: Traced, data: _Data) -> Traced:
    graph = source.network.float_graph()
    step = source.window_step
    old_channels, old_samples = source.spec.shape
    channels, samples = data.shape
    is_checked = step is not None and channels == old_channels
    new_graph = resized(graph, data.graph_input)
    # Unchecked, there is no telling where a slice belongs.
    has_doubtful_slice = not is_checked and any(isinstance(op, g.Slice) for op in graph.ops)
    if new_graph is None or step == 0 or has_doubtful_slice:
        raise InputError(
            f"The model that --init names was captured for {old_channels} channels of {old_samples} samples, and is "
            f"not known to compute the same for {channels} of {samples}. Keep its --channels, --rate and --window, or "
            "bring the module or the ONNX file again."
        )
    if step and (samples - old_samples) % step:
        raise InputError(
            f"The model that --init names was captured for {old_samples} samples. It computes the same only for a "
            f"multiple of {step} more or fewer, and not for {samples}. Choose such a --window."
        )
    if not is_checked:
        model = _stored(new_graph, None, data)
        model.warnings.append(UNCHECKED_INPUT)
        return model
    # In a very short window a pool may come to cover all of it, and would from then on be taken for a mean.
    return _stored(new_graph, step if _resizes_back(new_graph, graph) else 0, data)


def _resizes_back(new_graph: g.Graph, graph: g.Graph) -> bool:
    back = resized(new_graph, graph.tensors[graph.input].shape)
    if back is None:
        return False
    return [tensor.shape for tensor in back.tensors] == [tensor.shape for tensor in graph.tensors]


def _captured(graph: g.Graph, original: Original, data: _Data) -> Traced:
    """`_stored`, with what can be learned only while the original is at hand."""
    model = _stored(graph, window_step(graph, original), data)
    if original.reading == "separate probabilities":
        model.warnings.append(SEPARATE)
    if original.reading == "logits" and could_be("probabilities", original.outputs):
        model.warnings.append(BOUNDED)
    on_real_windows = original.outputs[: len(data.windows)]
    on_flat_window = original.run(torch.zeros_like(data.windows[:1]))
    if not as_logits(torch.cat([on_real_windows, on_flat_window]), original.reading).isfinite().all():
        model.warnings.append(NO_VALUE)
    return model


def _stored(graph: g.Graph, step: int | None, data: _Data) -> Traced:
    outputs = graph.tensors[graph.output].size
    if outputs != data.classes:
        or_single = ", or a single one" if data.classes == 2 else ""
        raise InputError(
            f"The model gives {outputs} values for a window, and the data has {data.classes} classes. It must return "
            f"logits, (batch, {data.classes}){or_single}."
        )
    network = GraphModule(graph)
    record = plain(network.record()) | {"window_step": step}
    model = Traced(data.spec(Size((), record)))  # this shows that the record can be read again
    model.network = network  # which has the weights
    with torch.no_grad():
        model(data.windows)  # it raises if they have no finite logits
    return model.eval()
