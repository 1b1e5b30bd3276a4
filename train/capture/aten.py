"""The one table of what each ATen operator becomes. An operator in place has the entry of its plain form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import layers, norms, pools, products
from .advice import why_not
from .formulas import FUNCTIONS
from .tensor_layout import Builder, Missing, Unsupported, View

ALIASES = {
    "concat": "cat",
    "concatenate": "cat",
    "clip": "clamp",
    "absolute": "abs",
    "negative": "neg",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "true_divide": "div",
    "mm": "matmul",
    "bmm": "matmul",
    "mv": "matmul",
    "dot": "matmul",
    "baddbmm": "addmm",
    "_softmax": "softmax",
    "special_softmax": "softmax",
    "norm": "linalg_vector_norm",
    "arcsinh": "asinh",
    "arctan": "atan",
    "arctanh": "atanh",
    "special_expit": "sigmoid",
    "feature_dropout": "dropout",
    "alpha_dropout": "dropout",
    "feature_alpha_dropout": "dropout",
}
MOVES = """
    view _unsafe_view view_as reshape reshape_as flatten unflatten squeeze unsqueeze permute transpose swapaxes
    swapdims movedim moveaxis t mT numpy_T flip roll slice select narrow index index_select chunk split
    split_with_sizes tensor_split unbind unfold cat stack expand expand_as repeat tile repeat_interleave
    channel_shuffle contiguous clone detach alias gather take_along_dim diagonal broadcast_to
""".split()  # noqa: SIM905
"""These only move values, and so are run on addresses."""
SHAPE_ONLY = {
    "zeros_like",
    "ones_like",
    "full_like",
    "empty_like",
    "new_zeros",
    "new_ones",
    "new_full",
    "new_empty",
}


def _converted(b: Builder, x: View, *targets: Any, **more: Any) -> View:
    if any(not getattr(each, "is_floating_point", True) for each in (*targets, *more.values())):
        raise Unsupported("it makes integers of the signal. Keep it in float.")
    return x


def _extreme(kind: str, b: Builder, x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    """`max` and `min`: of two tensors, or along an axis and with the place."""
    if isinstance(dim, np.ndarray):
        return layers.function(f"{kind}imum", b, x, dim)
    return pools.reduce(kind, b, x, dim, keepdim), Missing("the place of an extreme")


def _with_places(pool: Callable[..., View], *args: Any) -> Any:
    return pool(*args), Missing("the place of an extreme")


def _recurrent(
    b: Builder, kind: str, x: View, states: Any, weights: Any, count: int, both_ways: bool, batch_first: bool
) -> Any:
    if kind != "lstm":
        raise Unsupported(why_not(kind))
    if states[0].shape != states[1].shape or any(isinstance(state, View) or state.any() for state in states):
        raise Unsupported("an LSTM must start from a zero state, and have no projection.")
    ways, axis = 1 + both_ways, 0 if batch_first else 1
    each = len(weights) // (count * ways)
    directions = [weights[start : start + each] for start in range(0, len(weights), each)]
    stack = [directions[start : start + ways] for start in range(0, len(directions), ways)]
    outputs, hidden = layers.lstm(b, x.swapaxes(0, axis), stack)
    return outputs.swapaxes(0, axis), hidden, Missing("an LSTM's cell state")


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(layers.function, name) for name in FUNCTIONS},
    **dict.fromkeys(["to", "_to_copy", "type_as"], _converted),
    **dict.fromkeys(["conv1d", "conv2d"], layers.convolution),
    "linear": products.linear,
    "matmul": products.matmul,
    "addmm": products.plus_product,
    "scaled_dot_product_attention": products.attention,
    "softmax": norms.softmax,
    "layer_norm": norms.layer_norm,
    "rms_norm": norms.rms_norm,
    "group_norm": norms.group_norm,
    "instance_norm": norms.instance_norm,
    "linalg_vector_norm": norms.length,
    "where": layers.chosen,
    "masked_fill": lambda b, x, mask, value: layers.chosen(b, mask, value, x),
    "diff": layers.steps,
    "mul": norms.product,
    "div": norms.quotient,
    "einsum": lambda b, equation, operands, path=None: products.einsum(b, equation, *operands),
    "batch_norm": layers.batch_norm,
    "recurrent": _recurrent,
    "dropout": layers.dropout,
    "pad": layers.pad,
    "constant_pad_nd": lambda b, x, amounts, value=0: layers.pad(b, x, amounts, "constant", value),
    "copy": lambda b, x, source, non_blocking=False: layers.joinable(
        np.broadcast_to(source, x.shape, subok=True)
    ),
    "fill": lambda b, x, value: layers.joinable(np.broadcast_to(value, x.shape, subok=True)),
    "zero": lambda b, x: layers.joinable(np.zeros(x.shape)),
    "add": lambda b, x, y, alpha=1: layers.function("add", b, x, layers.times(b, y, alpha)),
    "sub": lambda b, x, y, alpha=1: norms.difference(b, x, layers.times(b, y, alpha)),
    "rsub": lambda b, x, y, alpha=1: layers.function("sub", b, y, layers.times(b, x, alpha)),
    "gelu": lambda b, x, approximate="none": layers.function(
        "gelu" if approximate == "none" else "gelu_tanh", b, x
    ),
    "rrelu": lambda b, x, lower=1 / 8, upper=1 / 3: layers.function("leaky_relu", b, x, (lower + upper) / 2),
    "prelu": lambda b, x, slopes: layers.prelu(b, x, slopes.reshape(-1, *[1] * (x.ndim - 2))),
    "glu": layers.glu,
    "mean": partial(pools.reduce, "average"),
    "sum": partial(pools.reduce, "sum"),
    "amax": partial(pools.reduce, "max"),
    "amin": partial(pools.reduce, "min"),
    "max": partial(_extreme, "max"),
    "min": partial(_extreme, "min"),
    "var": norms.variance,
    "std": lambda b, *args, **options: layers.function("sqrt", b, norms.variance(b, *args, **options)),
}
for _rank in (1, 2):
    OPERATORS |= {
        f"avg_pool{_rank}d": partial(pools.average_pool, _rank),
        f"max_pool{_rank}d": partial(pools.max_pool, _rank),
        f"max_pool{_rank}d_with_indices": partial(_with_places, pools.max_pool, _rank),
        f"adaptive_avg_pool{_rank}d": partial(pools.adaptive_pool, "average"),
        f"adaptive_max_pool{_rank}d": partial(_with_places, pools.adaptive_pool, "max"),
    }
