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
    "log": lambda x: x.masked_fill(x == 0, NEARLY_ZERO).log(),
    "log2": lambda x: x.masked_fill(x == 0, NEARLY_ZERO).log2(),
    "log10": lambda x: x.masked_fill(x == 0, NEARLY_ZERO).log10(),
    "gelu_tanh": partial(torch.nn.functional.gelu, approximate="tanh"),
    "where": lambda condition, x, y: torch.where(condition != 0, x, y),
    # Torch cannot write the rest to ONNX as they are.
    "threshold": lambda x, edge, value: torch.where(x > edge, x, x.new_tensor(value)),
    "expm1": lambda x: x.exp() - 1,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
    "atanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
}


def compute(formula: Formula, x: Tensor) -> Tensor:
    """The formula's value for each of `x`. A comparison gives 0 or 1."""
    if formula == X:
        return x
    name, *given = formula
    arguments = [compute(each, x) if isinstance(each, tuple) else each for each in given]
    if name in (*BINARY, "where"):
        arguments = [each if isinstance(each, Tensor) else x.new_tensor(each) for each in arguments]
    return FUNCTIONS[name](*arguments).to(x.dtype)


def composed(outer: Any, inner: Formula) -> Any:
    """`outer`, with `inner` in place of X."""
    if not isinstance(outer, tuple):
        return outer
    return inner if outer == X else tuple(composed(part, inner) for part in outer)


def terms(formula: Any) -> int:
    return 1 + sum(map(terms, formula[1:])) if isinstance(formula, tuple) else 0


def names(formula: Any) -> list[str]:
    """The functions in a formula, the outermost first."""
    if not isinstance(formula, tuple) or formula == X:
        return []
    return [formula[0], *(name for part in formula[1:] for name in names(part))]
