"""A user's own module as runs of format 1 hold it: its torch.fx trace in JSON's types. It is only ever read.

Only the layers and functions that are named here are ever called, so opening a run executes none of its
author's code.
"""

import operator
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...core.errors import InputError
from .base import Model, Spec

_LAYERS = {
    name: arguments.split()
    for names, arguments in {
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
    }.items()
    for name in names.split()
}
_OPERATIONS = """
    add sub mul div truediv floordiv neg getitem mean sum amax max relu relu_ relu6 tanh sigmoid silu elu
    leaky_relu linear conv1d conv2d batch_norm pad dropout dropout1d dropout2d max_pool1d max_pool2d avg_pool1d
    avg_pool2d adaptive_max_pool1d adaptive_max_pool2d adaptive_avg_pool1d adaptive_avg_pool2d permute transpose
    swapaxes movedim moveaxis flatten unflatten view reshape squeeze unsqueeze contiguous clone detach flip
    narrow select cat concat concatenate stack chunk split unbind size dim numel expand_as float zeros
    new_zeros zeros_like
""".split()  # noqa: SIM905
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    f"{prefix}.{name}": getattr(space, name)
    for prefix, space in {"operator": operator, "functional": nn.functional, "torch": torch}.items()
    for name in _OPERATIONS
    if callable(getattr(space, name, None))
}
_ATTRIBUTES = "shape", "ndim", "dtype", "device", "values"


def _decode(value: Any, results: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, results) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "result":
        return results[content]
    items = _decode(content, results)
    return tuple(items) if kind == "tuple" else slice(*items) if kind == "slice" else Ellipsis


def _check_step(step: dict[str, Any]) -> None:
    if not all(re.fullmatch(r"[\w.]+", name, re.ASCII) for name in (step["target"], *step["kwargs"])):
        raise InputError(f"The model's step {step['name']!r} has a name that is not an identifier.")
    name = step["args"]["tuple"][1] if step["target"] == "getattr" else step["target"]
    allowed = _ATTRIBUTES if step["target"] == "getattr" else (*_FUNCTIONS, *_OPERATIONS)
    if step["op"] in ("call_function", "call_method") and name not in allowed:
        raise InputError(f"Operation {step['name']!r} ({name}) of the model is not supported.")


class FxTrace(Model):
    reading = "logits"
    """That release trained and scored any outputs as logits."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.layers, self.constants = nn.ModuleDict(), nn.ParameterDict()
        for step in spec.size.options["steps"]:
            _check_step(step)
        for name, layer in spec.size.options["layers"].items():
            arguments = {key: _decode(layer["arguments"][key], {}) for key in _LAYERS[layer["kind"]]}
            self.layers[name] = getattr(nn, layer["kind"])(**arguments)
        for name, shape in spec.size.options["constants"].items():
            self.constants[name] = nn.Parameter(torch.empty(shape), requires_grad=False)

    def forward(self, x: Tensor) -> Any:
        results: dict[str, Any] = {}
        for step in self.spec.size.options["steps"]:
            op, target, args = step["op"], step["target"], _decode(step["args"], results)
            kwargs = {key: _decode(value, results) for key, value in step["kwargs"].items()}
            if op == "placeholder":
                value = args[0] if results else x  # further parameters keep their defaults
            elif op == "get_attr":
                value = self.constants[target]
            elif op == "call_module":
                value = self.layers[target](*args, **kwargs)
            elif op == "call_method":
                value = getattr(args[0], target)(*args[1:], **kwargs)
            elif op == "call_function":
                value = getattr(*args) if target == "getattr" else _FUNCTIONS[target](*args, **kwargs)
            else:
                value = args[0]
            results[step["name"]] = value
        return value
