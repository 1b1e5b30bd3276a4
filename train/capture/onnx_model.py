"""A float ONNX file as a float graph. The `onnx` package computes what is constant or only moves values."""

import warnings
from collections.abc import Sequence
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
from . import layers
from .advice import why_not
from .capture import Capture
from .onnx_operators import FLAT_SOFTMAX_BEFORE, MOVES, OPERATORS, SHAPE_ONLY, flat_softmax
from .original import Original, differences, examples, in_units
from .readings import as_logits, reading_of
from .tensor_layout import Missing, Unsupported, View

MAX_BYTES = 512 << 20
MAX_NODES = 20_000
_FLOATS = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16
_UNKNOWN = Missing("the output of a layer that was refused")


class OnnxModel:
    """A model whose one input has an axis of electrodes and one of time, in either order, and any axes of one.

    `samples` is the window's length, if the file fixes it.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._model = path, _load(path)
        graph = self._model.graph
        weights = {each.name for each in graph.initializer}
        inputs = [each for each in graph.input if each.name not in weights]
        if len(inputs) != 1:
            raise InputError(f"{path} has {len(inputs)} inputs. Export a model with one.")
        # Beside its scores, a file may give the class that they pick.
        self._outputs = [each.name for each in graph.output if each.type.tensor_type.elem_type in _FLOATS]
        if not self._outputs:
            raise InputError(f"{path} has no float output. Export the model with its logits as the output.")
        self._input, tensor = inputs[0].name, inputs[0].type.tensor_type
        if tensor.elem_type != onnx.TensorProto.FLOAT:
            raise InputError(f"The input of {path} is not float32. Export the float model.")
        self._axes = [axis.dim_value if axis.dim_value > 0 else None for axis in tensor.shape.dim]
        if self._axes[:1] not in ([1], [None]) or not 1 <= sum(n != 1 for n in self._axes[1:]) <= 2:
            raise InputError(
                f"{path} takes {self._shape_text}. It must take (batch, channels, samples) or (batch, samples, "
                "channels), with any further axes of one, and a batch of one or of any size."
            )
        sizes = [n for n in self._axes[1:] if n != 1]
        self.samples = None if None in sizes else max(n for n in sizes if n)

    @property
    def _shape_text(self) -> str:
        return f"({', '.join(str(n or 'any') for n in self._axes)})"

    def _arranged(self, x: Any) -> Any:
        """One window, (1, channels, samples), in the shape that the file takes."""
        free = [n for n in self._axes[1:] if n != 1]
        for turned in (x, x.swapaxes(1, 2)):
            sizes = [n for n in turned.shape[1:] if n != 1 or len(free) == 2]
            if len(sizes) == len(free) and all(
                n in (None, size) for n, size in zip(free, sizes, strict=True)
            ):
                return turned.reshape(1, *(1 if n == 1 else sizes.pop(0) for n in self._axes[1:]))
        raise InputError(
            f"{self.path} takes {self._shape_text}, and a window here has {x.shape[1]} channels of {x.shape[2]} "
            "samples. Pass the --channels, in their order, and the --rate that the model was trained with."
        )

    @cached_property
    def _matrices(self) -> dict[str, Any]:
        """The layers' weights, which onnxruntime is given as inputs so that they can be shaken."""
        return {
            each.name: onnx.numpy_helper.to_array(each).copy()
            for each in self._model.graph.initializer
            if each.data_type == onnx.TensorProto.FLOAT and len(each.dims) > 1 and max(each.dims) > 1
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
        onnxruntime.set_default_logger_severity(4)
        return onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])

    def _run(self, output: str, gains: Tensor | None, features: Tensor) -> Tensor:
        windows = [
            np.ascontiguousarray(self._arranged(one[None].numpy())) for one in in_units(features, gains)
        ]
        try:
            results = [
                self._session.run([output], {**self._matrices, self._input: one})[0] for one in windows
            ]
            return torch.from_numpy(np.array(results, np.float32)).reshape(len(windows), -1)
        except Exception as error:  # onnxruntime's errors have no common class
            raise InputError(f"onnxruntime cannot run {self.path} on {windows[0].shape}: {error}") from error

    def original(self, features: Tensor, gains: Tensor | None = None) -> Original:
        """The file in onnxruntime. Several outputs must say the same, and it is then taken by its logits."""
        if features.ndim != 3:
            raise InputError(f"{self.path} is given samples, not a spectrogram. Choose other --features.")
        found = []
        for name in self._outputs:
            run = partial(self._run, name, gains)
            outputs = run(features)
            weights = list(map(torch.from_numpy, self._matrices.values()))
            reading = reading_of(outputs, partial(run, features[[0, -1]]), weights)
            found.append(Original(str(self.path), run, gains, features, outputs, reading, name))
        chosen = next((each for each in found if each.reading == "logits"), found[0])
        logits = as_logits(chosen.outputs, chosen.reading)
        if any(differences(logits, each.outputs, each.reading).any() for each in found if each is not chosen):
            names = ", ".join(f"{each.output!r} ({each.outputs.shape[1]} values)" for each in found)
            raise InputError(
                f"{self.path} has outputs that are not the logits and the probabilities of one decision: {names}. "
                "Export it with only the one that tells the classes apart."
            )
        return chosen

    def capture(self, input_shape: tuple[int, ...], original: Original | None = None) -> g.Graph:
        """As `capture_module`. Without an `original` on real windows, the graph is checked on noise."""
        original = original or self.original(examples(input_shape))
        capture, graph = Capture(original, input_shape), self._model.graph
        values = {"": None, self._input: View.of(self._arranged(capture.input))}
        results = _Walk(self._model, capture).through(graph, values)
        return capture.finish(results[[each.name for each in graph.output].index(original.output)])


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
    if loops := [node for node in model.graph.node if node.op_type in ("Loop", "Scan")]:
        raise InputError(
            f"{path} has a loop ({loops[0].op_type}), which the device cannot run. Use a plain LSTM."
        )
    return model


class _Walk:
    """Takes the nodes in their order. A value is a view, a constant, or missing."""

    def __init__(self, model: onnx.ModelProto, capture: Capture) -> None:
        self.capture, self.opsets = capture, {each.domain: each.version for each in model.opset_import}
        self.operators = dict(OPERATORS)
        if self.opsets.get("", FLAT_SOFTMAX_BEFORE) < FLAT_SOFTMAX_BEFORE:
            self.operators["Softmax"] = flat_softmax

    def through(self, graph: onnx.GraphProto, outer: dict[str, Any]) -> Sequence[Any]:
        values = outer | {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
        for node in graph.node:
            args = [values[name] for name in node.input]
            options = {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
            name = self.capture.builder.name = str(node.name or node.output[0]).lstrip("/")[:200]
            try:
                if node.op_type == "If" and type(args[0]) is np.ndarray:  # as torch writes a squeeze
                    results = self.through(options["then_branch" if args[0] else "else_branch"], values)
                else:
                    results = self.lowered(node, args, options)
            except Unsupported as reason:
                self.capture.refuse(f"layer {name!r} ({node.op_type})", reason, args)
                results = self.stand_ins(node, args)
            self.capture.note(results)
            values |= {key: value for key, value in zip(node.output, results, strict=False) if key}
        return [values[each.name] for each in graph.output]

    def lowered(self, node: onnx.NodeProto, args: list[Any], options: dict[str, Any]) -> Sequence[Any]:
        kind, signal = node.op_type, any(isinstance(each, View | Missing) for each in args)
        if kind.startswith(("Random", "Bernoulli")):
            raise Unsupported("it stays random after training. Export the model in eval mode.")
        if signal and kind not in (*OPERATORS, *MOVES, *SHAPE_ONLY):
            raise Unsupported(why_not(kind))
        if missing := [each for each in args if isinstance(each, Missing)]:
            if missing[0] is _UNKNOWN:
                return [_UNKNOWN] * len(node.output)
            raise Unsupported(f"it reads {missing[0].what}, which the device does not keep.")
        if not signal or kind in SHAPE_ONLY:
            return self.computed(node, args)
        if kind == "Concat":
            return [layers.joined(self.capture.builder, args, lambda parts: self.computed(node, parts)[0])]
        if kind in MOVES:
            if any(isinstance(each, View) for each in args[1:]):
                raise Unsupported("its index depends on the input. Use a fixed slice.")
            return list(map(View.of, self.computed(node, args)))
        try:
            result = self.operators[kind](self.capture.builder, *args, **options)
        except TypeError as error:
            raise Unsupported(f"its arguments are not supported ({error}).") from error
        parts = result if isinstance(result, tuple) else (result, Missing("a second output"))
        return [each if isinstance(each, Missing) else View.of(each) for each in parts]

    def computed(self, node: onnx.NodeProto, args: list[Any]) -> list[Any]:
        inputs = {name: np.asarray(each) for name, each in zip(node.input, args, strict=True) if name}
        ends = (
            [onnx.helper.make_empty_tensor_value_info(name) for name in names if name]
            for names in (inputs, node.output)
        )
        alone = onnx.helper.make_graph([node], "node", next(ends), next(ends))
        try:
            with warnings.catch_warnings(action="ignore"):
                results = iter(ReferenceEvaluator(alone, opsets=self.opsets).run(None, inputs))
                return [np.asarray(next(results)) if name else None for name in node.output]
        except Exception as error:  # whatever NumPy raises
            raise Unsupported(f"it cannot be worked out ({error}).") from error

    def stand_ins(self, node: onnx.NodeProto, args: list[Any]) -> list[Any]:
        """For a refused node's outputs, whose shapes show when it is given ones."""
        try:
            ones = [np.ones(each.shape, np.float32) if isinstance(each, View) else each for each in args]
            return [self.capture.stand_in(np.shape(each)) for each in self.computed(node, ones)]
        except Unsupported:
            return [_UNKNOWN] * len(node.output)
