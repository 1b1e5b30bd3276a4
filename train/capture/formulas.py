"""Functions of one value as data, from which a table is made once the scales are known.

A formula is `X`, or a function's name followed by its arguments, which are formulas, numbers or None:
`("log", ("clamp", X, 1e-6))`. Only the functions named here are ever called.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

Formula = tuple[Any, ...]
X: Formula = ("x",)
MAX_TERMS = 200
"""The most terms of a formula that is composed of several. Each step that uses a value twice doubles their number."""
NEARLY_ZERO = 1e-30
"""A logarithm takes this for zero, so that a flat stretch has a score. It is far below any power in volts."""

BINARY = "add", "sub", "mul", "div", "pow", "maximum", "minimum", "gt", "ge", "lt", "le", "eq", "ne"
_ATEN = """
    abs neg sign floor ceil round reciprocal square sqrt rsqrt exp log1p sin cos tan asin acos atan
    erf tanh sigmoid log_sigmoid relu relu6 leaky_relu elu selu celu gelu silu mish softplus hardswish hardsigmoid
    hardtanh hardshrink softshrink clamp clamp_min clamp_max
""".split()  # noqa: SIM905
FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch.ops.aten, name) for name in (*BINARY, *_ATEN)},
    "log": lambda x: _never_zero(x).log(),
    "log2": lambda x: _never_zero(x).log2(),
    "log10": lambda x: _never_zero(x).log10(),
    "gelu_tanh": partial(torch.nn.functional.gelu, approximate="tanh"),
    "where": lambda condition, x, y: torch.where(condition != 0, x, y),
    # The following are written out, since torch cannot export its own to ONNX.
    "threshold": lambda x, edge, value: torch.where(x > edge, x, x.new_tensor(value)),
    "expm1": lambda x: x.exp() - 1,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
    "atanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
}


def _never_zero(x: Tensor) -> Tensor:
    return x.masked_fill(x == 0, NEARLY_ZERO)


def compute(formula: Formula, x: Tensor) -> Tensor:
    """The formula's value for each of `x`. A comparison gives 0 or 1."""
    if formula == X:
        return x
    name, *parts = formula
    takes_only_tensors = name in BINARY or name == "where"
    arguments = [compute(part, x) if isinstance(part, tuple) else part for part in parts]
    if takes_only_tensors:
        arguments = [value if isinstance(value, Tensor) else x.new_tensor(value) for value in arguments]
    return FUNCTIONS[name](*arguments).to(x.dtype)


def composed(outer: Formula, inner: Formula) -> Formula:
    """`outer`, with `inner` in place of X."""
    if outer == X:
        return inner
    return tuple(composed(part, inner) if isinstance(part, tuple) else part for part in outer)


def terms(formula: Formula) -> int:
    """How many functions and how many X it has."""
    return 1 + sum(terms(part) for part in _inner_formulas(formula))


def names(formula: Formula) -> list[str]:
    """The functions in a formula, the outermost first."""
    if formula == X:
        return []
    function_names = [formula[0]]
    for part in _inner_formulas(formula):
        function_names += names(part)
    return function_names


def _inner_formulas(formula: Formula) -> list[Formula]:
    return [part for part in formula[1:] if isinstance(part, tuple)]
