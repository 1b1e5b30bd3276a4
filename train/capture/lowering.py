"""From a torch module to a float graph, in one pass over its ATen operators.

A float graph is a `Graph` whose weights and biases are float32 and whose scales are all 1. It ends in its
head: a convolution that gives the logits.
"""

import operator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from ...core.arrays import Array
from ...core.graph import operators as g
from . import elementwise
from .advice import why_not
from .aten import ALIASES, MOVES, OPERATORS, SHAPE_ONLY
from .capture import Capture
from .exporting import ROOT, copied, exported, output_of
from .graph_module import GraphModule
from .original import Original, examples, in_units, smallest_batch
from .readings import Reading, reading_of
from .views import Missing, Unsupported, View

_WRAPPERS = "wrap_with_set_grad_enabled", "wrap_with_autocast"
"""An export puts the steps inside such a `with` block into a graph of their own."""
_RANDOM = "rand", "bernoulli", "normal", "uniform"
"""How the names of the operators begin that draw random numbers."""


def lower(model: nn.Module, input_shape: g.Shape) -> g.Graph:
    """The float graph of a model in eval mode. `input_shape` is the graph's: (1, height, width, channels).

    The model takes (batch, channels, width) if the height is 1, and else (batch, channels, height, width). It may
    say in `reading` what its outputs are.
    """
    if isinstance(model, GraphModule) and model.input_shape == input_shape:
        return model.float_graph()
    model = copied(model).eval()
    original = original_of(model, examples(input_shape), None, getattr(model, "reading", None))
    return capture_module(model, input_shape, original)


def original_of(
    module: nn.Module, features: Tensor, gains: Tensor | None, reading: Reading | None = None
) -> Original:
    """The module in its present mode, on each channel of the features times its `gains`."""

    def run(windows: Tensor) -> Tensor:
        return output_of(module, in_units(windows, gains))

    outputs = run(features)
    if reading is None:
        shaken = copied(module)  # a forward may itself change weights and statistics

        def run_shaken() -> Tensor:
            return output_of(shaken, in_units(smallest_batch(features), gains))

        reading = reading_of(outputs, run_shaken, list(shaken.parameters()))
    return Original(type(module).__name__, run, gains, features, outputs, reading)


def capture_module(module: nn.Module, input_shape: g.Shape, original: Original) -> g.Graph:
    """The float graph of a module in eval mode, checked against its `original`."""
    capture = Capture(original, input_shape)
    program, constants = exported(copied(module), in_units(smallest_batch(original.features), original.gains))
    inputs = [capture.input if constant is None else constant for constant in constants]
    with torch.no_grad():
        results = _Interpreter(program, capture).run(*inputs)
    return capture.finish(results[-1])


def _name(node: fx.Node) -> str:
    """An operator's name without its overload: `add_` for aten.add_.Tensor."""
    return str(getattr(node.target, "__name__", node.target)).split(".")[0]


def _is_in_place(node: fx.Node) -> bool:
    return _name(node).endswith("_")


def _plain_name(node: fx.Node) -> str:
    """The name under which the tables in `aten.py` have the operator."""
    name = _name(node).removesuffix("_")
    return ALIASES.get(name, name)


def _has_view(arguments: Any) -> bool:
    return any(isinstance(leaf, View) for leaf in tree_leaves(arguments))


def _names_for_people(node: fx.Node) -> tuple[str, str]:
    """What the graph's operators for this node are called, and how a refusal names its place in the model."""
    enclosing = list(node.meta.get("nn_module_stack", {}).values())
    path, class_path = enclosing[-1] if enclosing else (ROOT, "")
    path = path.removeprefix(ROOT).lstrip(".")
    kind = class_path.rpartition(".")[2]
    # One of torch's layers is named as a whole. In the user's own, it takes the operator to tell the place.
    is_torch_layer = class_path.startswith("torch.nn.")
    if not is_torch_layer:
        kind = f"{kind}: {_name(node)}"
    if not path:
        return node.name, f"its forward ({kind})"
    name = path if is_torch_layer else f"{path}.{node.name}"
    return name, f"layer {path!r} ({kind})"


class _Interpreter(fx.Interpreter):
    """Runs what is constant, and lowers what depends on the input: whatever has a `View` among its arguments."""

    def __init__(self, module: fx.GraphModule, capture: Capture) -> None:
        super().__init__(module)
        self.capture = capture
        self.extra_traceback = False

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        if _name(node) in _WRAPPERS:
            return self._run_wrapped(args)
        self.capture.builder.name, place = _names_for_people(node)
        try:
            result = self._result(node, args, kwargs)
        except Unsupported as reason:
            self.capture.refuse(place, reason, tree_leaves(args), in_place=_is_in_place(node))
            return tree_map_only(Tensor, lambda like: self.capture.stand_in(like.shape), node.meta.get("val"))
        self.capture.note(tree_leaves(result))
        return result

    def _run_wrapped(self, args: Any) -> Any:
        """The arguments are the block's settings, its graph, and that graph's inputs."""
        graph_at = [isinstance(argument, fx.GraphModule) for argument in args].index(True)
        return _Interpreter(args[graph_at], self.capture).run(*args[graph_at + 1 :])

    def _result(self, node: fx.Node, args: Any, kwargs: Any) -> Any:
        target: Any = node.target
        name = _plain_name(node)
        _check_possible(name, tree_leaves((args, kwargs)))
        if name.startswith("_assert"):
            return None
        if not _has_view((args, kwargs)):
            return target(*args, **kwargs)
        # In `constant.expand_as(x)` and its like, x gives no more than its shape.
        if name in SHAPE_ONLY or (name.endswith("_as") and not isinstance(args[0], View)):
            return target(*tree_map_only(View, lambda view: torch.zeros(view.shape), args), **kwargs)
        if name in ("cat", "stack"):
            parts = [part if isinstance(part, View) else part.detach().numpy() for part in args[0]]
            return elementwise.joined(
                self.capture.builder, parts, partial(_joined_by, target, args[1:], kwargs)
            )
        if name in MOVES:
            return _moved(target, name, args, kwargs)
        if name not in OPERATORS:
            raise Unsupported(why_not(name))
        arrays, options = tree_map_only(Tensor, lambda tensor: tensor.detach().numpy(), (args, kwargs))
        try:
            result = OPERATORS[name](self.capture.builder, *arrays, **options)
        except TypeError as error:
            raise Unsupported(f"its arguments are not supported ({error}).") from error
        return _in_torchs_memory(node, result, args[0])


def _check_possible(name: str, arguments: list[Any]) -> None:
    for argument in arguments:
        if isinstance(argument, Missing):
            raise Unsupported(f"it reads {argument.what}, which the device does not keep.")
    if name.startswith(_RANDOM):
        raise Unsupported("it stays random after training. Add noise only if self.training.")


def _in_torchs_memory(node: fx.Node, result: Any, first_argument: Any) -> Any:
    """An operator's result, sharing memory with just those views with which it would in torch.

    What the model later does in place to one of them is then done to the same others.
    """
    # An export tells of each operator whether it hands on its very input, but for an idle dropout.
    if result is first_argument and (_plain_name(node) == "dropout" or _shares_memory(node)):
        return result
    result = _laid_out(tree_map_only(np.ndarray, View.of, result), node.meta.get("val"))
    if not _is_in_place(node):
        return result
    if isinstance(first_argument, View):
        first_argument[...] = result
        return first_argument
    if _name(node.all_input_nodes[0]) in MOVES:
        raise Unsupported("it writes the signal into a part of another tensor. Use torch.cat or torch.stack.")
    return result


def _shares_memory(node: fx.Node) -> bool:
    """Whether torch gave back the operator's input."""
    output, source = node.meta["val"], node.all_input_nodes[0].meta["val"]
    return output.untyped_storage() is source.untyped_storage()


def _laid_out(result: Any, like: Any) -> Any:
    """With the strides of the tensor `like`, since those decide whether a reshape or `contiguous` makes a copy."""
    if not (isinstance(result, View) and isinstance(like, Tensor)) or like.is_contiguous():
        return result
    addresses = torch.empty_strided(like.shape, like.stride(), dtype=torch.int64).numpy().view(View)
    addresses[...] = result
    return addresses


def _joined_by(join: Any, args: Any, kwargs: Any, parts: list[Array]) -> Array:
    """Torch's `cat` or `stack`, of arrays."""
    result: Array = join([torch.from_numpy(np.array(part)) for part in parts], *args, **kwargs).numpy()
    return result


def _moved(move: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Torch does to addresses what it would do to values."""
    if not name.endswith("_as") and _has_view(args[1:]):
        raise Unsupported("its index depends on the input. Use a fixed slice.")
    if name in ("view", "_unsafe_view"):  # addresses need not lie in memory as the values did
        move = torch.reshape
    result = move(*tree_map_only(View, lambda view: torch.from_numpy(np.asarray(view)), args), **kwargs)
    return tree_map_only(Tensor, lambda tensor: tensor.numpy().view(View), result)
