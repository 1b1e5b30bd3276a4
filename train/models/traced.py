"""A user's own model as data: its float graph, which a run stores as JSON and tensors.

Opening such a run needs none of its author's code, and executes none.
"""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ...core.errors import InputError
from ...core.graph import operators as g
from ...core.records import plain
from ..capture.advice import not_finite
from ..capture.exporting import at_least_two, copied, fitted
from ..capture.graph_module import GraphModule
from ..capture.lowering import capture_module, original_of
from ..capture.original import Original, examples, in_units
from ..capture.readings import Reading, as_logits, could_be
from ..capture.resizing import resized, window_step
from ..capture.training_mode import training_reading
from .base import Model, Size, Spec
from .fx_trace import FxTrace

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
    """Built from the spec of a run of format 1, it is an `FxTrace`. `warnings` are those of its capture."""

    def __new__(cls, spec: Spec | None = None) -> Any:
        return FxTrace(spec) if spec and "steps" in spec.size.options else super().__new__(cls)

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.network = GraphModule.from_record(spec.size.options)
        self.window_step = spec.size.options.get("window_step")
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


class Trainable(nn.Module):
    """A user's module, between the front end's features and a logit for each class."""

    gains: Tensor | None

    def __init__(self, module: nn.Module, original: Original, graph: g.Graph, trains: bool) -> None:
        super().__init__()
        self.module, self._ops = module, graph.ops
        self.register_buffer("gains", original.gains)
        self.eval_reading: Reading = original.reading
        self.training_reading, self.warnings = (
            training_reading(module, original) if trains else (original.reading, [])
        )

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
    shape = _graph_input(windows)
    features = examples(shape, windows)
    if not isinstance(model, nn.Module):
        original = model.original(features, gains)
        stored = _captured(model.capture(shape, original), original, windows, classes, rate_hz)
        return stored, stored
    module = fitted(model, in_units(features[[0, -1]], gains))
    original = original_of(module, features, gains)  # lazy layers get their weights
    graph = capture_module(module, shape, original)
    return _stored(graph, None, windows, classes, rate_hz), Trainable(module, original, graph, trains)


def describe(trained: nn.Module, windows: Tensor, classes: int, rate_hz: float) -> Model:
    """What `trainable` gave to be trained, with its present weights, as data. It is checked again."""
    assert isinstance(trained, Trainable)
    module, shape = copied(trained.module).eval(), _graph_input(windows)
    gains = None if trained.gains is None else trained.gains.cpu()
    original = original_of(module, examples(shape, windows), gains, trained.eval_reading)
    model = _captured(capture_module(module, shape, original), original, windows, classes, rate_hz)
    model.warnings += trained.warnings
    return model


def continued(source: Model, windows: Tensor, classes: int, rate_hz: float) -> Model:
    """The model of an earlier run, for windows like these. They may be of another length than its own."""
    shape = _graph_input(windows)
    if isinstance(source, FxTrace):  # its layers keep their names, by which their weights are carried over
        model = FxTrace(Spec(NAME, tuple(windows.shape[1:]), classes, rate_hz, source.spec.size))
        model.load_state_dict(source.state_dict())
        original = original_of(model.eval(), examples(shape, windows), None, "logits")
        _stored(capture_module(model, shape, original), None, windows, classes, rate_hz)
        return model
    assert isinstance(source, Traced)
    graph, step = source.network.float_graph(), source.window_step
    if source.spec.shape == windows.shape[1:]:
        return _stored(graph, step, windows, classes, rate_hz)
    (had_channels, had), (channels, samples) = source.spec.shape, windows.shape[1:]
    checked = step is not None and channels == had_channels
    other = resized(graph, shape)
    # Unchecked, there is no telling where a slice belongs.
    if other is None or step == 0 or (not checked and any(isinstance(op, g.Slice) for op in graph.ops)):
        raise InputError(
            f"The model that --init names was captured for {had_channels} channels of {had} samples, and is not known "
            f"to compute the same for {channels} of {samples}. Keep its --channels, --rate and --window, or bring "
            "the module or the ONNX file again."
        )
    if step and (samples - had) % step:
        raise InputError(
            f"The model that --init names was captured for {had} samples. It computes the same only for a multiple "
            f"of {step} more or fewer, and not for {samples}. Choose such a --window."
        )
    # In a very short window a pool may come to cover all of it, and would from then on be taken for a mean.
    back = resized(other, graph.tensors[graph.input].shape)
    if back is None or [each.shape for each in back.tensors] != [each.shape for each in graph.tensors]:
        step = 0
    stored = _stored(other, step if checked else None, windows, classes, rate_hz)
    stored.warnings = [] if checked else [UNCHECKED_INPUT]
    return stored


def _graph_input(windows: Tensor) -> tuple[int, ...]:
    _, channels, *sizes = windows.shape
    return 1, *(1, *sizes)[-2:], channels


def _captured(graph: g.Graph, original: Original, windows: Tensor, classes: int, rate_hz: float) -> Traced:
    """`_stored`, with what can be learned only while the original is at hand."""
    model = _stored(graph, window_step(graph, original), windows, classes, rate_hz)
    if original.reading == "separate probabilities":
        model.warnings.append(SEPARATE)
    if original.reading == "logits" and could_be("probabilities", original.outputs):
        model.warnings.append(BOUNDED)
    outputs = torch.cat([original.outputs[: len(windows)], original.run(torch.zeros_like(windows[:1]))])
    if not as_logits(outputs, original.reading).isfinite().all():
        model.warnings.append(NO_VALUE)
    return model


def _stored(graph: g.Graph, step: int | None, windows: Tensor, classes: int, rate_hz: float) -> Traced:
    if (count := graph.tensors[graph.output].size) != classes:
        single = ", or a single one" if classes == 2 else ""
        raise InputError(
            f"The model gives {count} values for a window, and the data has {classes} classes. It must return "
            f"logits, (batch, {classes}){single}."
        )
    network = GraphModule(graph)
    record = plain(network.record()) | {"window_step": step}
    traced = Traced(Spec(NAME, tuple(windows.shape[1:]), classes, rate_hz, Size((), record)))
    traced.network = network
    with torch.no_grad():
        traced(windows)  # it raises if they have no finite logits
    return traced.eval()
