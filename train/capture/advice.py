"""Why a layer cannot run on the device, and what to use instead."""

import re
from collections.abc import Iterable

from ...core.errors import InputError
from ...core.graph import operators as g
from .formulas import names

_INSTEAD = {
    "log_?softmax|log_?sum_?exp": "it can only follow the logits. Before them, use a softmax.",
    "gru|rnn": "of recurrent layers only the LSTM runs on the device. Use nn.LSTM.",
    "sort|topk|arg_?m(ax|in)|median|quantile": "the device does not rank values. Use a maximum or a softmax.",
    "fft|dft|stft": "the network has no Fourier transform. Use --model plain-cnn, or a bank of convolutions.",
    "conv_?transpose|upsample|resize": "the device cannot upsample. Pool the longer branch instead.",
    "3d": "layers have one or two spatial axes. Merge two axes, and use the 2-D layer.",
    "quantize|qlinear|integer": "it is quantized already. Bring the float model, which `compress` quantizes.",
}
_PARTIAL = {
    **dict.fromkeys(["log", "log2", "log10", "log1p"], "a logarithm"),
    **dict.fromkeys(["sqrt", "rsqrt"], "a root"),
    **dict.fromkeys(["div", "reciprocal"], "a quotient"),
    **dict.fromkeys(["asin", "acos", "atanh"], "an inverse function"),
    **dict.fromkeys(["exp", "exp2", "expm1", "sinh", "cosh"], "an exponential"),
    "pow": "a power",
}
"""Functions that have no finite value, or no finite slope, somewhere."""


def why_not(operator: str) -> str:
    """Why an ATen or ONNX operator is refused, and what to use instead."""
    found = [advice for pattern, advice in _INSTEAD.items() if re.search(pattern, operator.lower())]
    others = (
        "it is not supported. Build from convolutions, linear layers, attention, norms, pools, means, LSTM, sums, "
        "products, reshaping and functions of one value."
    )
    return found[0] if found else others


def not_finite(model: str, ops: Iterable[g.Op]) -> InputError:
    """The error for values that are not finite, which names the functions that can be the cause."""
    layers: dict[str, str] = {}
    for op in ops:
        for name in names(op.formula) if isinstance(op, g.Table) else ():
            if name in _PARTIAL:
                layers.setdefault(_PARTIAL[name], op.name)
    advice = "If its training diverged, try a lower --learning-rate."
    if layers:
        places = ", and ".join(f"{function} in {layer!r}" for function, layer in layers.items())
        advice = (
            f"It takes {places}. Clamp what goes in there, or add a small constant: a flat stretch of EEG has a "
            f"power of 0. {advice}"
        )
    return InputError(f"On some windows, the values of {model} are not finite. {advice}")
