"""Why a layer cannot run on the device, and what to use instead."""

import re
from collections.abc import Iterable

from ...core.errors import InputError
from ...core.graph import operators as g
from .formulas import Formula, names

_INSTEAD = {
    "log_?softmax|log_?sum_?exp": "it can only follow the logits. Before them, use a softmax.",
    "gru|rnn": "of recurrent layers only the LSTM runs on the device. Use nn.LSTM.",
    "sort|topk|arg_?m(ax|in)|median|quantile": "the device does not rank values. Use a maximum or a softmax.",
    "fft|dft|stft": "the network has no Fourier transform. Use --model plain-cnn, or a bank of convolutions.",
    "conv_?transpose|upsample|resize": "the device cannot upsample. Pool the longer branch instead.",
    "3d": "layers have one or two spatial axes. Merge two axes, and use the 2-D layer.",
    "quantize|qlinear|integer": "it is quantized already. Bring the float model, which `compress` quantizes.",
}
"""By a pattern in an operator's name, in ATen's spelling or in ONNX's."""
_IN_GENERAL = (
    "it is not supported. Build from convolutions, linear layers, attention, norms, pools, means, LSTM, sums, "
    "products, reshaping and functions of one value."
)
_PARTIAL_FUNCTIONS = {
    "a logarithm": ("log", "log2", "log10", "log1p"),
    "a root": ("sqrt", "rsqrt"),
    "a quotient": ("div", "reciprocal"),
    "an inverse function": ("asin", "acos", "atanh"),
    "an exponential": ("exp", "exp2", "expm1", "sinh", "cosh"),
    "a power": ("pow",),
}
"""The functions that have no finite value, or no finite slope, somewhere; by what a message calls them."""


def why_not(operator: str) -> str:
    """Why an ATen or ONNX operator is refused, and what to use instead."""
    for pattern, advice in _INSTEAD.items():
        if re.search(pattern, operator.lower()):
            return advice
    return _IN_GENERAL


def not_finite(model: str, ops: Iterable[g.Op]) -> InputError:
    """The error for values that are not finite, which names the functions that can be the cause."""
    first_layers: dict[str, str] = {}
    for op in ops:
        if isinstance(op, g.Table):
            for kind in _partial_kinds(op.formula):
                first_layers.setdefault(kind, op.name)
    advice = "If its training diverged, try a lower --learning-rate."
    if first_layers:
        places = ", and ".join(f"{kind} in {layer!r}" for kind, layer in first_layers.items())
        advice = (
            f"It takes {places}. Clamp what goes in there, or add a small constant: a flat stretch of EEG has a "
            f"power of 0. {advice}"
        )
    return InputError(f"On some windows, the values of {model} are not finite. {advice}")


def _partial_kinds(formula: Formula) -> list[str]:
    kinds = []
    for name in names(formula):
        kinds += [kind for kind, functions in _PARTIAL_FUNCTIONS.items() if name in functions]
    return kinds
