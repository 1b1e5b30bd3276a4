"""The one table of what each ATen operator becomes. An operator in place has the entry of its plain form.

An entry is called with the builder and then with the operator's arguments, some of them by their names in ATen.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Array
from . import elementwise, layers, norms, pools, products, written_out
from .advice import why_not
from .builder import Builder
from .elementwise import function, times
from .formulas import FUNCTIONS
from .views import Missing, Unsupported, View, all_padding, by_channel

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
"""These read only a tensor's shape, and so give constants."""
_PLACE = Missing("the place of an extreme")


def _converted(builder: Builder, x: View, *args: Any, **kwargs: Any) -> View:
    """The type to convert to may be any of the arguments."""
    for argument in (*args, *kwargs.values()):
        if not getattr(argument, "is_floating_point", True):
            raise Unsupported("it makes integers of the signal. Keep it in float.")
    return x


def _copy(builder: Builder, x: Array, source: Any, non_blocking: bool = False) -> View:
    return _fill(builder, x, source)


def _zero(builder: Builder, x: Array) -> View:
    return all_padding(x.shape)


def _fill(builder: Builder, x: Array, value: Any) -> View:
    """What an assignment writes into the signal."""
    values = np.broadcast_to(value, x.shape, subok=True)
    if isinstance(values, View):
        return values
    if values.any():
        raise Unsupported("it writes a constant other than zero into the signal. Use torch.cat.")
    return all_padding(x.shape)


def _masked_fill(builder: Builder, x: Any, mask: Any, value: Any) -> View:
    return elementwise.where(builder, mask, value, x)


def _constant_pad(builder: Builder, x: View, amounts: Any, value: float = 0) -> View:
    return layers.pad(builder, x, amounts, "constant", value)


def _add(builder: Builder, x: Any, y: Any, alpha: float = 1) -> View:
    return function("add", builder, x, times(builder, y, alpha))


def _sub(builder: Builder, x: Any, y: Any, alpha: float = 1) -> View:
    return written_out.difference(builder, x, times(builder, y, alpha))


def _rsub(builder: Builder, x: Any, y: Any, alpha: float = 1) -> View:
    return function("sub", builder, y, times(builder, x, alpha))


def _einsum(builder: Builder, equation: str, operands: list[Any], path: Any = None) -> View:
    return products.einsum(builder, equation, *operands)


def _gelu(builder: Builder, x: View, approximate: str = "none") -> View:
    return function("gelu" if approximate == "none" else "gelu_tanh", builder, x)


def _rrelu(builder: Builder, x: View, lower: float = 1 / 8, upper: float = 1 / 3) -> View:
    """In eval mode its slope is the middle of its range."""
    return function("leaky_relu", builder, x, (lower + upper) / 2)


def _prelu(builder: Builder, x: View, slopes: Array) -> View:
    return layers.prelu(builder, x, by_channel(slopes, x.ndim))


def _std(builder: Builder, *args: Any, **kwargs: Any) -> View:
    return function("sqrt", builder, written_out.variance(builder, *args, **kwargs))


def _extreme(kind: str, builder: Builder, x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    """`max` and `min`: along an axis and with the place, or of two tensors. `dim` is then the second."""
    if isinstance(dim, np.ndarray):
        return function("maximum" if kind == "max" else "minimum", builder, x, dim)
    return pools.reduce(kind, builder, x, dim, keepdim), _PLACE


def _with_places(pool: Callable[..., View], *args: Any) -> tuple[View, Missing]:
    return pool(*args), _PLACE


def _recurrent(
    builder: Builder,
    kind: str,
    x: View,
    states: Any,
    weights: Any,
    depth: int,
    both_ways: bool,
    batch_first: bool,
) -> tuple[View, View, Missing]:
    """The operator that `exporting.py` puts in the place of torch's recurrent layers."""
    if kind != "lstm":
        raise Unsupported(why_not(kind))
    first_hidden, first_cell = states
    has_projection = first_hidden.shape != first_cell.shape
    if has_projection or any(isinstance(state, View) or state.any() for state in states):
        raise Unsupported("an LSTM must start from a zero state, and have no projection.")
    # Torch gives one flat list, with two matrices and any biases for each direction of each layer.
    ways = 2 if both_ways else 1
    arrays_of_each = len(weights) // (depth * ways)
    directions = []
    for start in range(0, len(weights), arrays_of_each):
        input_weights, recurrent_weights, *biases = weights[start : start + arrays_of_each]
        directions.append(layers.LstmDirection(input_weights, recurrent_weights, biases))
    stack = [directions[start : start + ways] for start in range(0, len(directions), ways)]
    batch_axis = 0 if batch_first else 1
    outputs, hidden = layers.lstm(builder, x.swapaxes(0, batch_axis), stack)
    return outputs.swapaxes(0, batch_axis), hidden, Missing("an LSTM's cell state")


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(function, name) for name in FUNCTIONS},  # some are replaced below
    "to": _converted,
    "_to_copy": _converted,
    "type_as": _converted,
    "copy": _copy,
    "fill": _fill,
    "zero": _zero,
    "where": elementwise.where,
    "masked_fill": _masked_fill,
    "pad": layers.pad,
    "constant_pad_nd": _constant_pad,
    "add": _add,
    "sub": _sub,
    "rsub": _rsub,
    "mul": written_out.product,
    "div": written_out.quotient,
    "diff": layers.diff,
    "gelu": _gelu,
    "rrelu": _rrelu,
    "prelu": _prelu,
    "glu": layers.glu,
    "dropout": layers.dropout,
    "conv1d": layers.convolution,
    "conv2d": layers.convolution,
    "recurrent": _recurrent,
    "linear": products.linear,
    "matmul": products.matmul,
    "addmm": products.plus_product,
    "einsum": _einsum,
    "scaled_dot_product_attention": products.attention,
    "softmax": norms.softmax,
    "batch_norm": layers.batch_norm,
    "layer_norm": norms.layer_norm,
    "rms_norm": norms.rms_norm,
    "group_norm": norms.group_norm,
    "instance_norm": norms.instance_norm,
    "linalg_vector_norm": norms.vector_norm,
    "var": written_out.variance,
    "std": _std,
    "mean": partial(pools.reduce, "average"),
    "sum": partial(pools.reduce, "sum"),
    "amax": partial(pools.reduce, "max"),
    "amin": partial(pools.reduce, "min"),
    "max": partial(_extreme, "max"),
    "min": partial(_extreme, "min"),
    "avg_pool1d": partial(pools.average_pool, 1),
    "avg_pool2d": partial(pools.average_pool, 2),
    "max_pool1d": partial(pools.max_pool, 1),
    "max_pool2d": partial(pools.max_pool, 2),
    "max_pool1d_with_indices": partial(_with_places, pools.max_pool, 1),
    "max_pool2d_with_indices": partial(_with_places, pools.max_pool, 2),
    "adaptive_avg_pool1d": partial(pools.adaptive_pool, "average"),
    "adaptive_avg_pool2d": partial(pools.adaptive_pool, "average"),
    "adaptive_max_pool1d": partial(_with_places, pools.adaptive_pool, "max"),
    "adaptive_max_pool2d": partial(_with_places, pools.adaptive_pool, "max"),
}
