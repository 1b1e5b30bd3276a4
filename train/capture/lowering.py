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
from . import layers
from .advice import why_not
from .aten import ALIASES, MOVES, OPERATORS, SHAPE_ONLY
from .capture import Capture
from .exporting import ROOT, copied, exported, output_of
from .graph_module import GraphModule
from .original import Original, examples, in_units
from .readings import Reading, reading_of
from .tensor_layout import Missing, Unsupported, View


def lower(model: nn.Module, input_shape: tuple[int, ...]) -> g.Graph:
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
    outputs = output_of(module, in_units(features, gains))
    if reading is None:
        shaken = copied(module)  # a forward may itself change weights and statistics
        few = features[[0, -1]]  # the least that a batch norm takes
        reading = reading_of(
            outputs, lambda: output_of(shaken, in_units(few, gains)), list(shaken.parameters())
        )
    return Original(
        type(module).__name__,
        lambda x: output_of(module, in_units(x, gains)),
        gains,
        features,
        outputs,
        reading,
    )


def capture_module(module: nn.Module, input_shape: tuple[int, ...], original: Original) -> g.Graph:
    """The float graph of a module in eval mode, checked against its `original`."""
    capture = Capture(original, input_shape)
    program, constants = exported(copied(module), in_units(original.features[[0, -1]], original.gains))
    with torch.no_grad():
        results = _Interpreter(program, capture).run(*(capture.input if c is None else c for c in constants))
    return capture.finish(results[-1])


def _name(node: fx.Node) -> str:
    """An operator's name without its overload: `add_` for aten.add_.Tensor."""
    return str(getattr(node.target, "__name__", node.target)).split(".")[0]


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
        if _name(node) in ("wrap_with_set_grad_enabled", "wrap_with_autocast"):
            at = [isinstance(each, fx.GraphModule) for each in args].index(True)
            inner: Any = args[at]
            return _Interpreter(inner, self.capture).run(*args[at + 1 :])
        path, kind = [(ROOT, ""), *node.meta.get("nn_module_stack", {}).values()][-1]
        path, of_torch = path.removeprefix(ROOT).lstrip("."), kind.startswith("torch.nn.")
        self.capture.builder.name = path if path and of_torch else f"{path}.{node.name}".lstrip(".")
        try:
            result = self._lowered(node, args, kwargs)
        except Unsupported as reason:
            what = kind.rpartition(".")[2] + ("" if of_torch else f": {_name(node)}")
            layer = f"layer {path!r} ({what})" if path else f"its forward ({what})"
            self.capture.refuse(layer, reason, tree_leaves(args), in_place=_name(node).endswith("_"))
            return tree_map_only(Tensor, lambda like: self.capture.stand_in(like.shape), node.meta.get("val"))
        self.capture.note(tree_leaves(result))
        return result

    def _lowered(self, node: fx.Node, args: Any, kwargs: Any) -> Any:
        target: Any = node.target
        name = _name(node).removesuffix("_")
        name, leaves = ALIASES.get(name, name), tree_leaves((args, kwargs))
        if missing := [leaf for leaf in leaves if isinstance(leaf, Missing)]:
            raise Unsupported(f"it reads {missing[0].what}, which the device does not keep.")
        if name.startswith(("rand", "bernoulli", "normal", "uniform")):
            raise Unsupported("it stays random after training. Add noise only if self.training.")
        if name.startswith("_assert") or not any(isinstance(leaf, View) for leaf in leaves):
            return None if name.startswith("_assert") else target(*args, **kwargs)
        if name in SHAPE_ONLY or (name.endswith("_as") and not isinstance(args[0], View)):
            return target(*tree_map_only(View, lambda view: torch.zeros(view.shape), args), **kwargs)
        if name in ("cat", "stack"):
            parts = [part if isinstance(part, View) else part.detach().numpy() for part in args[0]]
            return layers.joined(self.capture.builder, parts, partial(_joined_by, target, args[1:], kwargs))
        if name in MOVES:
            return _moved(torch.reshape if name in ("view", "_unsafe_view") else target, name, args, kwargs)
        if name not in OPERATORS:
            raise Unsupported(why_not(name))
        arrays, options = tree_map_only(Tensor, lambda tensor: tensor.detach().numpy(), (args, kwargs))
        try:
            result = OPERATORS[name](self.capture.builder, *arrays, **options)
        except TypeError as error:
            raise Unsupported(f"its arguments are not supported ({error}).") from error
        if result is args[0] and (name == "dropout" or _shares_memory(node)):
            return result  # not a copy, so that what is then done in place to either is done to both
        result = _laid_out(tree_map_only(np.ndarray, View.of, result), node.meta.get("val"))
        in_place = _name(node).endswith("_")
        if in_place and isinstance(args[0], View):
            args[0][...] = result  # every view of the tensor sees it, as in torch
            return args[0]
        if in_place and _name(node.all_input_nodes[0]) in MOVES:
            raise Unsupported(
                "it writes the signal into a part of another tensor. Use torch.cat or torch.stack."
            )
        return result


def _shares_memory(node: fx.Node) -> bool:
    """Whether torch gave back the operator's input. Export knows that of all but an idle dropout."""
    ours, theirs = (each.meta["val"].untyped_storage() for each in (node, node.all_input_nodes[0]))
    return ours is theirs


def _laid_out(result: Any, like: Any) -> Any:
    """In memory as torch has it, since that decides whether a reshape or `contiguous` makes a copy."""
    if not (isinstance(result, View) and isinstance(like, Tensor)) or like.is_contiguous():
        return result
    addresses = torch.empty_strided(like.shape, like.stride(), dtype=torch.int64).numpy().view(View)
    addresses[...] = result
    return addresses


def _joined_by(join: Any, args: Any, kwargs: Any, parts: list[Array]) -> Array:
    result: Array = join([torch.from_numpy(np.array(part)) for part in parts], *args, **kwargs).numpy()
    return result


def _moved(move: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Torch does to addresses what it would do to values."""
    if not name.endswith("_as") and any(isinstance(leaf, View) for leaf in tree_leaves(args[1:])):
        raise Unsupported("its index depends on the input. Use a fixed slice.")
    result = move(*tree_map_only(View, lambda view: torch.from_numpy(np.asarray(view)), args), **kwargs)
    return tree_map_only(Tensor, lambda tensor: tensor.numpy().view(View), result)
