"""A module as a graph of ATen operators, by `torch.export`, which needs some help with modules as people write them."""

import contextlib
import copy
import io
import logging
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.overrides import TorchFunctionMode

from ...core.errors import InputError

ROOT = "module"
"""What the names of the module's layers start with in its exported graph."""
_IMAGE_AXES = 1, 2, 3
"""Where a model that takes images may want the axis of one that a batch of signals lacks."""
_RECURRENT_FUNCTIONS = torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu


def copied(module: nn.Module) -> nn.Module:
    """A deep copy on the CPU. Weight norm and pruning leave computed tensors behind, which torch will not copy."""
    # `deepcopy` takes what it finds in its memo for copied already.
    memo = {}
    for layer in module.modules():
        for value in (*vars(layer).values(), *layer.buffers(recurse=False)):
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
    try:
        return copy.deepcopy(module, memo).float().cpu()
    except Exception as error:  # the user's own code runs here
        raise InputError(f"{type(module).__name__} cannot be copied: {error}.") from error


@torch.no_grad()
def output_of(module: nn.Module, inputs: Tensor) -> Tensor:
    """What the module makes of a batch, with one row for each input."""
    kind = type(module).__name__
    mode = " in training mode" if module.training else ""
    batch = at_least_two(inputs)
    windows = len(batch)
    try:
        output = module(batch)
    except Exception as error:  # the user's own code runs here
        shape = ", ".join(str(length) for length in inputs.shape[1:])
        raise InputError(
            f"{kind} cannot be run{mode} on inputs of shape (batch, {shape}){_where(module, error)}: "
            f"{str(error).rstrip('.')}. Build it for that shape, or choose other --channels, --rate or --window."
        ) from error
    if not isinstance(output, Tensor) or output.shape[:1] != (windows,):
        returned = (
            f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        )
        raise InputError(
            f"{kind} must return one tensor of logits, (batch, classes). For {windows} windows{mode} it returns "
            f"{returned}."
        )
    return output.reshape(windows, -1)[: len(inputs)].float()


def at_least_two(inputs: Tensor) -> Tensor:
    """One window comes twice, since a bare `squeeze()` would take the batch of one away."""
    return inputs if len(inputs) > 1 else torch.cat([inputs, inputs])


def fitted(module: nn.Module, inputs: Tensor) -> nn.Module:
    """A copy in eval mode. One that runs only on images, such as (batch, 1, channels, samples), gets that axis."""
    if inputs.ndim == 3:
        for axis in (None, *_IMAGE_AXES):
            # A new copy each time, since a lazy layer keeps the shape that it first met.
            trial = copied(module).eval()
            if axis is not None:
                trial.register_forward_pre_hook(_axis_adder(axis), prepend=True)
            with contextlib.suppress(InputError):
                output_of(trial, inputs.clone())
                return trial
    return copied(module).eval()  # if it does not run, its first use says why


def _axis_adder(axis: int) -> Callable[[nn.Module, tuple[Any, ...]], tuple[Any, ...]]:
    return lambda _, args: (args[0].unsqueeze(axis), *args[1:])


def exported(module: nn.Module, pair: Tensor) -> tuple[fx.GraphModule, list[Tensor | None]]:
    """The module's graph for one of a pair of windows, and its inputs: constants, and None in place of the window."""
    try:
        with torch.no_grad(), _quietly():
            with _Squeezes() as squeezes:
                module(pair.clone())
            program = torch.export.export(_Simplified(module, squeezes.axes), (pair[:1],), strict=False)
    except Exception as error:  # the user's own code runs here
        reason = str(error).strip().split("\n")[0]
        if "data-dependent" in reason:
            reason = (
                "it branches on the values of its input, and the device runs the same steps for every window"
            )
        raise InputError(
            f"torch.export cannot capture {type(module).__name__}{_where(module, error)}: {reason.rstrip('.')}. "
            "A forward may depend on shapes, but must not branch on its input or leave torch."
        ) from error
    stored: dict[Any, Any] = {**program.state_dict, **program.constants}
    return program.graph_module, [stored.get(spec.target) for spec in program.graph_signature.input_specs]


def _where(module: nn.Module, error: Exception) -> str:
    """The innermost layer that was running when the error arose."""
    names = {id(layer): name for name, layer in module.named_modules() if name}
    running = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    layers = [layer for layer in running if id(layer) in names]
    if not layers:
        return ""
    innermost = layers[-1]
    return f", in layer {names[id(innermost)]!r} ({type(innermost).__name__})"


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A failed export prints the graph so far, and a good one warns of attributes that hooks have set."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


class _Simplified(nn.Module):
    """The module, run with the `_Substitutes`."""

    def __init__(self, module: nn.Module, squeezed: list[list[int]]) -> None:
        super().__init__()
        self.add_module(ROOT, module)
        self._squeezed = squeezed

    def forward(self, x: Tensor) -> Any:
        with _Substitutes(self._squeezed):
            return self.get_submodule(ROOT)(x)


def _is_bare_squeeze(func: Any, args: Any, kwargs: Any) -> bool:
    return func in (torch.squeeze, Tensor.squeeze, Tensor.squeeze_) and len(args) == 1 and not kwargs


class _Squeezes(TorchFunctionMode):
    """Notes the axes that each bare `squeeze()` removes from a real batch."""

    def __init__(self) -> None:
        super().__init__()
        self.axes: list[list[int]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _is_bare_squeeze(func, args, kwargs):
            self.axes.append([axis for axis, length in enumerate(args[0].shape) if length == 1])
        return func(*args, **(kwargs or {}))


class _Substitutes(TorchFunctionMode):
    """Replaces three things that an export gets wrong.

    - It sees a batch of one, so each bare `squeeze()` is told the axes that it removes from a larger one.
    - It loses track of `weight.data`, by which max-norm is usually written.
    - It unrolls a recurrent layer step by step, so each becomes one operator of our own.
    """

    def __init__(self, squeezed: list[list[int]]) -> None:
        super().__init__()
        self._squeezed = list(squeezed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _is_bare_squeeze(func, args, kwargs) and self._squeezed:
            return func(args[0], self._squeezed.pop(0))
        is_data_attribute = getattr(func, "__self__", None) is vars(torch._C.TensorBase)["data"]
        if is_data_attribute:  # it is read with one argument, and set with two
            return args[0].detach() if len(args) == 1 else args[0].copy_(args[1])
        # The form for packed sequences has its weights in the fourth place, and is left alone.
        if func in _RECURRENT_FUNCTIONS and isinstance(args[3], bool):
            x, states, weights, _has_biases, layers, _dropout, _training, both_ways, batch_first = args
            states = list(states) if func is torch.lstm else [states]
            return tuple(_recurrent(func.__name__, x, states, list(weights), layers, both_ways, batch_first))
        return func(*args, **(kwargs or {}))


def _recurrent_shapes(
    kind: str,
    x: Tensor,
    states: list[Tensor],
    weights: list[Tensor],
    layers: int,
    both_ways: bool,
    batch_first: bool,
) -> list[Tensor]:
    """An export needs only the shapes of the outputs and of the last states, and nothing ever computes them."""
    features = states[0].shape[2] * (2 if both_ways else 1)
    outputs = x.new_empty(*x.shape[:2], features)
    return [outputs] + [torch.empty_like(state) for state in states]


_recurrent = torch.library.custom_op("preictal::recurrent", _recurrent_shapes, mutates_args=())
_recurrent.register_fake(_recurrent_shapes)
