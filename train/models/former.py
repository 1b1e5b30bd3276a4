"""What only the models of earlier releases need. Nothing here is ever written for a new model.

A run of format 1 holds a user's own module as its torch.fx trace, in JSON's types. Only the layers and functions that
are named here are ever called, so opening such a run executes none of its author's code.
"""

import operator
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...core.errors import InputError
from .base import Model, Spec

ANY_MONTAGE_LAYOUT: dict[str, Any] = {"kernels": [8, 5, 5, 3, 3], "stride": 2, "scores_channels": False}
"""That of runs of format 2, which name none. They take the maximum of each feature, and score after that."""

_LAYER_ARGUMENTS = {
    "Conv1d Conv2d": "in_channels out_channels kernel_size stride padding dilation groups bias padding_mode",
    "Linear": "in_features out_features bias",
    "BatchNorm1d BatchNorm2d": "num_features eps momentum affine track_running_stats",
    "MaxPool1d MaxPool2d": "kernel_size stride padding dilation ceil_mode",
    "AvgPool1d AvgPool2d": "kernel_size stride padding ceil_mode count_include_pad",
    "AdaptiveMaxPool1d AdaptiveMaxPool2d AdaptiveAvgPool1d AdaptiveAvgPool2d": "output_size",
    "LSTM": "input_size hidden_size num_layers bias batch_first dropout bidirectional proj_size",
    "Identity ReLU ReLU6 Tanh Sigmoid SiLU": "",
    "LeakyReLU": "negative_slope",
    "ELU": "alpha",
    "Dropout Dropout1d Dropout2d AlphaDropout": "p",
    "Flatten": "start_dim end_dim",
    "Unflatten": "dim unflattened_size",
    "ConstantPad1d ConstantPad2d": "padding value",
    "ZeroPad1d ZeroPad2d": "padding",
}
"""The layers of `torch.nn` that a trace may have, and the arguments that it stores for them."""
_OPERATIONS = """
    add sub mul div truediv floordiv neg getitem mean sum amax max relu relu_ relu6 tanh sigmoid silu elu
    leaky_relu linear conv1d conv2d batch_norm pad dropout dropout1d dropout2d max_pool1d max_pool2d avg_pool1d
    avg_pool2d adaptive_max_pool1d adaptive_max_pool2d adaptive_avg_pool1d adaptive_avg_pool2d permute transpose
    swapaxes movedim moveaxis flatten unflatten view reshape squeeze unsqueeze contiguous clone detach flip
    narrow select cat concat concatenate stack chunk split unbind size dim numel expand_as float zeros
    new_zeros zeros_like
""".split()  # noqa: SIM905
_NAMESPACES = {"operator": operator, "functional": nn.functional, "torch": torch}
_ATTRIBUTES = "shape", "ndim", "dtype", "device", "values"


def _known_functions() -> dict[str, Callable[..., Any]]:
    functions = {}
    for prefix, namespace in _NAMESPACES.items():
        for name in _OPERATIONS:
            if callable(getattr(namespace, name, None)):
                functions[f"{prefix}.{name}"] = getattr(namespace, name)
    return functions


_FUNCTIONS = _known_functions()


def holds_trace(spec: Spec) -> bool:
    return "steps" in spec.size.options


class FxTrace(Model):
    """A user's module from a run of format 1. Each of its steps is a node of the trace."""

    reading = "logits"
    """That release trained and scored any outputs as logits."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        options = spec.size.options
        for step in options["steps"]:
            _check_step(step)
        self.layers = nn.ModuleDict()
        for name, layer in options["layers"].items():
            self.layers[name] = _layer(layer["kind"], layer["arguments"])
        self.constants = nn.ParameterDict()
        for name, shape in options["constants"].items():
            self.constants[name] = nn.Parameter(torch.empty(shape), requires_grad=False)

    def forward(self, x: Tensor) -> Any:
        results: dict[str, Any] = {}
        for step in self.spec.size.options["steps"]:
            is_input = step["op"] == "placeholder" and not results
            result = x if is_input else self._run(step, results)
            results[step["name"]] = result
        return result

    def _run(self, step: dict[str, Any], results: dict[str, Any]) -> Any:
        target = step["target"]
        args = _decoded(step["args"], results)
        kwargs = {key: _decoded(value, results) for key, value in step["kwargs"].items()}
        match step["op"]:
            case "get_attr":
                return self.constants[target]
            case "call_module":
                return self.layers[target](*args, **kwargs)
            case "call_method":
                return getattr(args[0], target)(*args[1:], **kwargs)
            case "call_function" if target == "getattr":
                return getattr(*args)
            case "call_function":
                return _FUNCTIONS[target](*args, **kwargs)
        return args[0]  # the output, or the default of a further parameter of `forward`


def _check_step(step: dict[str, Any]) -> None:
    target = step["target"]
    if not all(re.fullmatch(r"[\w.]+", name, re.ASCII) for name in (target, *step["kwargs"])):
        raise InputError(f"The model's step {step['name']!r} has a name that is not an identifier.")
    if target == "getattr":
        name = step["args"]["tuple"][1]
        is_allowed = name in _ATTRIBUTES
    else:
        name = target
        is_allowed = name in _FUNCTIONS or name in _OPERATIONS
    if step["op"] in ("call_function", "call_method") and not is_allowed:
        raise InputError(f"Operation {step['name']!r} ({name}) of the model is not supported.")


def _layer(kind: str, stored_arguments: dict[str, Any]) -> nn.Module:
    for kinds, keys in _LAYER_ARGUMENTS.items():
        if kind in kinds.split():
            arguments = {key: _decoded(stored_arguments[key], {}) for key in keys.split()}
            layer: nn.Module = getattr(nn, kind)(**arguments)
            return layer
    raise KeyError(kind)


def _decoded(value: Any, results: dict[str, Any]) -> Any:
    """What JSON has no type for is stored under one key: an earlier step's result, a tuple, a slice or an ellipsis."""
    if isinstance(value, list):
        return [_decoded(item, results) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    match kind:
        case "result":
            return results[content]
        case "tuple":
            return tuple(_decoded(content, results))
        case "slice":
            return slice(*_decoded(content, results))
    return Ellipsis
