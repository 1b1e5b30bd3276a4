"""A float ONNX file as a float graph. The `onnx` package computes what is constant or only moves values."""

import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
import torch
from onnx.reference import ReferenceEvaluator
from torch import Tensor

from ...core.errors import InputError
from ...core.graph import operators as g
from . import elementwise
from .advice import why_not
from .capture import Capture
from .onnx_operators import FLAT_SOFTMAX_BEFORE, MOVES, OPERATORS, SHAPE_ONLY, flat_softmax
from .original import Original, differences, examples, in_units, smallest_batch
from .readings import as_logits, reading_of
from .views import Missing, Unsupported, View

MAX_BYTES = 512 << 20
MAX_NODES = 20_000
MAX_NAME_LENGTH = 200
_FLOATS = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16
_LOG_ONLY_FATAL = 4
"""A severity of onnxruntime. Below it, each error is printed as well as raised."""
_UNKNOWN = Missing("the output of a layer that was refused")


class OnnxModel:
    """A model whose one input has an axis of electrodes and one of time, in either order, and any axes of one.

    `samples` is the window's length, if the file fixes it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._model = _load(path)
        graph = self._model.graph
        weight_names = {weights.name for weights in graph.initializer}
        inputs = [value for value in graph.input if value.name not in weight_names]
        if len(inputs) != 1:
            raise InputError(f"{path} has {len(inputs)} inputs. Export a model with one.")
        # Beside its scores, a file may give the class that they pick.
        self._outputs = [value.name for value in graph.output if value.type.tensor_type.elem_type in _FLOATS]
        if not self._outputs:
            raise InputError(f"{path} has no float output. Export the model with its logits as the output.")
        self._input = inputs[0].name
        input_type = inputs[0].type.tensor_type
        if input_type.elem_type != onnx.TensorProto.FLOAT:
            raise InputError(f"The input of {path} is not float32. Export the float model.")

        # None stands for an axis of any length.
        self._shape = [axis.dim_value if axis.dim_value > 0 else None for axis in input_type.shape.dim]
        self._long_axes = [length for length in self._shape[1:] if length != 1]
        if len(self._long_axes) not in (1, 2) or self._shape[0] not in (1, None):
            raise InputError(
                f"{path} takes {self._shape_text}. It must take (batch, channels, samples) or (batch, samples, "
                "channels), with any further axes of one, and a batch of one or of any size."
            )
        fixed_lengths = [length for length in self._long_axes if length is not None]
        self.samples = max(fixed_lengths) if fixed_lengths == self._long_axes else None

    @property
    def _shape_text(self) -> str:
        lengths = ["any" if length is None else str(length) for length in self._shape]
        return f"({', '.join(lengths)})"

    def _arranged(self, window: Any) -> Any:
        """One window, (1, channels, samples), in the shape that the file takes."""
        for candidate in (window, window.swapaxes(1, 2)):
            shape = self._shape_for(candidate.shape[1:])
            if shape is not None:
                return candidate.reshape(shape)
        raise InputError(
            f"{self.path} takes {self._shape_text}, and a window here has {window.shape[1]} channels of "
            f"{window.shape[2]} samples. Pass the --channels, in their order, and the --rate that the model was "
            "trained with."
        )

    def _shape_for(self, lengths: Sequence[int]) -> list[int] | None:
        """The file's shape with these lengths in its long axes, in this order, if they fit."""
        if len(self._long_axes) == 1:  # a single channel needs no axis
            lengths = [length for length in lengths if length != 1]
        if len(lengths) != len(self._long_axes):
            return None
        if any(wanted not in (None, length) for wanted, length in zip(self._long_axes, lengths, strict=True)):
            return None
        remaining = iter(lengths)
        return [1] + [1 if wanted == 1 else next(remaining) for wanted in self._shape[1:]]

    @cached_property
    def _matrices(self) -> dict[str, Any]:
        """The layers' weights, which onnxruntime is given as inputs so that they can be shaken."""
        return {
            weights.name: onnx.numpy_helper.to_array(weights).copy()
            for weights in self._model.graph.initializer
            if weights.data_type == onnx.TensorProto.FLOAT and len(weights.dims) > 1 and max(weights.dims) > 1
        }

    @cached_property
    def _session(self) -> Any:
        model = onnx.ModelProto()
        model.CopyFrom(self._model)
        for entries in (model.graph.initializer, model.graph.input):
            for place in reversed(range(len(entries))):
                if entries[place].name in self._matrices:
                    del entries[place]
        for name, matrix in self._matrices.items():
            model.graph.input.append(
                onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, matrix.shape)
            )
        onnxruntime.set_default_logger_severity(_LOG_ONLY_FATAL)
        return onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])

    def _run(self, output: str, gains: Tensor | None, features: Tensor) -> Tensor:
        """One window at a time, since the file's batch may be fixed at one."""
        inputs = in_units(features, gains).numpy()
        windows = [np.ascontiguousarray(self._arranged(window[None])) for window in inputs]
        try:
            results = [
                self._session.run([output], {**self._matrices, self._input: window})[0] for window in windows
            ]
            return torch.from_numpy(np.array(results, np.float32)).reshape(len(windows), -1)
        except Exception as error:  # onnxruntime's errors have no common class
            raise InputError(f"onnxruntime cannot run {self.path} on {windows[0].shape}: {error}") from error

    def _original_of(self, output: str, features: Tensor, gains: Tensor | None) -> Original:
        run = partial(self._run, output, gains)
        outputs = run(features)
        weights = [torch.from_numpy(matrix) for matrix in self._matrices.values()]  # they share their memory
        reading = reading_of(outputs, partial(run, smallest_batch(features)), weights)
        return Original(str(self.path), run, gains, features, outputs, reading, output)

    def original(self, features: Tensor, gains: Tensor | None = None) -> Original:
        """The file in onnxruntime. Several outputs must say the same, and it is then taken by its logits."""
        if features.ndim != 3:
            raise InputError(f"{self.path} is given samples, not a spectrogram. Choose other --features.")
        originals = [self._original_of(output, features, gains) for output in self._outputs]
        chosen = next((original for original in originals if original.reading == "logits"), originals[0])
        logits = as_logits(chosen.outputs, chosen.reading)
        others = [original for original in originals if original is not chosen]
        if any(differences(logits, other.outputs, other.reading).any() for other in others):
            names = ", ".join(
                f"{original.output!r} ({original.outputs.shape[1]} values)" for original in originals
            )
            raise InputError(
                f"{self.path} has outputs that are not the logits and the probabilities of one decision: {names}. "
                "Export it with only the one that tells the classes apart."
            )
        return chosen

    def capture(self, input_shape: g.Shape, original: Original | None = None) -> g.Graph:
        """As `capture_module`. Without an `original` on real windows, the graph is checked on noise."""
        original = original or self.original(examples(input_shape))
        capture = Capture(original, input_shape)
        graph = self._model.graph
        # The empty name stands for an optional input that a node leaves out.
        values = {"": None, self._input: View.of(self._arranged(capture.input))}
        results = _Walk(self._model, capture).through(graph, values)
        output_names = [value.name for value in graph.output]
        return capture.finish(results[output_names.index(original.output)])


def _load(path: Path) -> onnx.ModelProto:
    if not path.is_file():
        raise InputError(f"There is no ONNX file at {path}.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB.")
    try:
        model = onnx.load(path, format="protobuf")  # with weights that lie in a file beside it
        onnx.checker.check_model(model)
        model = onnx.inliner.inline_local_functions(model)
    except Exception as error:  # protobuf, the checker and the system each have their own
        reason = str(error).strip().split("\n")[0].rstrip(".")
        raise InputError(f"{path} is damaged, or is not an ONNX model: {reason}. Export it again.") from error
    if len(model.graph.node) > MAX_NODES:
        raise InputError(f"{path} has {len(model.graph.node):,} nodes; the limit is {MAX_NODES:,}.")
    for node in model.graph.node:
        if node.op_type in ("Loop", "Scan"):
            raise InputError(
                f"{path} has a loop ({node.op_type}), which the device cannot run. Use a plain LSTM."
            )
    return model


class _Walk:
    """Takes the nodes in their order. A value is a view, a constant, or missing."""

    def __init__(self, model: onnx.ModelProto, capture: Capture) -> None:
        self.capture = capture
        self.opsets = {opset.domain: opset.version for opset in model.opset_import}
        self.operators = dict(OPERATORS)
        if self.opsets.get("", FLAT_SOFTMAX_BEFORE) < FLAT_SOFTMAX_BEFORE:
            self.operators["Softmax"] = flat_softmax

    def through(self, graph: onnx.GraphProto, outer_values: dict[str, Any]) -> Sequence[Any]:
        """The graph's outputs. A branch of an `If` is a graph too, and can read all that lies around it."""
        values = dict(outer_values)
        for weights in graph.initializer:
            values[weights.name] = onnx.numpy_helper.to_array(weights)
        for node in graph.node:
            results = self.results(node, values)
            self.capture.note(results)
            for name, result in zip(node.output, results, strict=False):
                if name:
                    values[name] = result
        return [values[output.name] for output in graph.output]

    def results(self, node: onnx.NodeProto, values: dict[str, Any]) -> Sequence[Any]:
        args = [values[name] for name in node.input]
        options = {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}
        name = str(node.name or node.output[0]).lstrip("/")[:MAX_NAME_LENGTH]
        self.capture.builder.name = name
        try:
            # Torch writes a squeeze as a branch on a shape, which is a constant and not a view.
            if node.op_type == "If" and type(args[0]) is np.ndarray:
                return self.through(options["then_branch" if args[0] else "else_branch"], values)
            return self.lowered(node, args, options)
        except Unsupported as reason:
            self.capture.refuse(f"layer {name!r} ({node.op_type})", reason, args)
            return self.stand_ins(node, args)

    def lowered(self, node: onnx.NodeProto, args: list[Any], options: dict[str, Any]) -> Sequence[Any]:
        kind = node.op_type
        if kind.startswith(("Random", "Bernoulli")):
            raise Unsupported("it stays random after training. Export the model in eval mode.")
        if not any(isinstance(argument, View | Missing) for argument in args):
            return self.computed(node, args)
        if kind not in (*OPERATORS, *MOVES, *SHAPE_ONLY):
            raise Unsupported(why_not(kind))
        missing = next((argument for argument in args if isinstance(argument, Missing)), None)
        if missing is _UNKNOWN:
            return [_UNKNOWN] * len(node.output)
        if missing is not None:
            raise Unsupported(f"it reads {missing.what}, which the device does not keep.")
        if kind in SHAPE_ONLY:
            return self.computed(node, args)
        if kind in MOVES:
            return self.moved(node, args)
        try:
            result = self.operators[kind](self.capture.builder, *args, **options)
        except TypeError as error:
            raise Unsupported(f"its arguments are not supported ({error}).") from error
        outputs = result if isinstance(result, tuple) else (result, Missing("a second output"))
        return [output if isinstance(output, Missing) else View.of(output) for output in outputs]

    def moved(self, node: onnx.NodeProto, args: list[Any]) -> list[View]:
        """ONNX's reference does to addresses what it would do to values."""
        if node.op_type == "Concat":
            return [
                elementwise.joined(self.capture.builder, args, lambda parts: self.computed(node, parts)[0])
            ]
        if any(isinstance(argument, View) for argument in args[1:]):
            raise Unsupported("its index depends on the input. Use a fixed slice.")
        return [View.of(addresses) for addresses in self.computed(node, args)]

    def computed(self, node: onnx.NodeProto, args: list[Any]) -> list[Any]:
        """The node's outputs by ONNX's reference, which runs it as a graph of its own."""
        inputs = {name: np.asarray(argument) for name, argument in zip(node.input, args, strict=True) if name}
        alone = onnx.helper.make_graph([node], "node", _untyped(inputs), _untyped(node.output))
        try:
            with warnings.catch_warnings(action="ignore"):
                results = iter(ReferenceEvaluator(alone, opsets=self.opsets).run(None, inputs))
                return [np.asarray(next(results)) if name else None for name in node.output]
        except Exception as error:  # whatever NumPy raises
            raise Unsupported(f"it cannot be worked out ({error}).") from error

    def stand_ins(self, node: onnx.NodeProto, args: list[Any]) -> list[Any]:
        """For a refused node's outputs, whose shapes show when it is given ones."""
        ones = [np.ones(value.shape, np.float32) if isinstance(value, View) else value for value in args]
        try:
            return [self.capture.stand_in(np.shape(output)) for output in self.computed(node, ones)]
        except Unsupported:
            return [_UNKNOWN] * len(node.output)


def _untyped(names: Iterable[str]) -> list[onnx.ValueInfoProto]:
    return [onnx.helper.make_empty_tensor_value_info(name) for name in names if name]
