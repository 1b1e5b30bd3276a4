"""From a graph to steps. Reshapes vanish; padding, max-pooling and a softmax join the products beside them."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from ...core.arrays import ceil_div
from ...core.graph import operators as g
from ...core.graph import requantize as rq
from . import attention, unweighted
from .filters import Filters, filters_of
from .steps import Step
from .streaming import Time
from .weighted import conv_step, depthwise_step, lstm_step, tile_scratch_bytes, worth_tiling
from .window import TILE, Axis, Sweep, Window


@dataclass(frozen=True)
class _Padding:
    """A step that only puts `before` and `after` bytes around each of `rows` runs of `width` bytes."""

    source: int
    rows: int
    before: int
    width: int
    after: int


@dataclass(frozen=True)
class _Convolution:
    """A tiled step, with what it takes to make it again with a max-pool."""

    source: int
    window: Window
    filters: Filters


@dataclass(frozen=True)
class _Scores:
    """A step that multiplies the steps `queries` and `keys`, or that takes the `softmax` of such a product."""

    product: g.MatMul
    queries: int
    keys: int
    softmax: g.Softmax | None = None


def lower(
    graph: g.Graph, streamed: dict[int, Time], input_rows: int, max_scratch_bytes: float
) -> tuple[list[Step], int]:
    """The steps, with the input first and then the streamed ones; and which of them is the output.

    A convolution whose tiles need more than `max_scratch_bytes` works on one position at a time.
    """
    lowering = _Lowering(graph, streamed, input_rows, max_scratch_bytes)
    for number, op in enumerate(graph.ops):
        lowering.add(number, op)
    return _without_unused(lowering.steps, lowering.finish())


class _Lowering:
    """Takes the operators in order. A method that lowers one returns the index of the step that holds its output."""

    def __init__(
        self, graph: g.Graph, streamed: dict[int, Time], input_rows: int, max_scratch_bytes: float
    ) -> None:
        self.graph, self.streamed, self.max_scratch_bytes = graph, streamed, max_scratch_bytes
        hop = streamed[graph.input].hop if streamed else 0
        row_bytes = graph.tensors[graph.input].size // input_rows
        self.steps = [Step("", input_rows, row_bytes, tensor=graph.input, hop=hop)]
        self.readers = Counter(index for op in graph.ops for index in op.inputs)
        self.readers[graph.output] += 1

        # For each tensor, its step. A streamed one may have a second, which holds it in the graph's own layout.
        self.made_by = {graph.input: 0}
        self.restored: dict[int, int] = {}

        # Steps that a later operator may absorb, unless they are `shared` between several readers.
        self.paddings: dict[int, _Padding] = {}
        self.convolutions: dict[int, _Convolution] = {}
        self.scores: dict[int, _Scores] = {}
        self.shared: set[int] = set()

        # The operator in hand, and the tensor that it makes.
        self.number = -1
        self.output = graph.input

    def add(self, number: int, op: g.Op) -> None:
        self.number, self.output = number, op.output
        index = self._lower(op)
        self.made_by[op.output] = index
        if index != 0 and self.steps[index].tensor < 0:
            self.steps[index] = replace(self.steps[index], tensor=op.output)
        if self.readers[op.output] > 1:
            self.shared.add(index)

    def finish(self) -> int:
        self.output = -1
        index = self._source(self.graph.output)
        if index == 0:  # the input is overwritten while the output must still be there
            return self._emit(unweighted.join_step(1, [(0, self.steps[0].size_bytes)]))
        return index

    def _hop(self, rows: int) -> int:
        """The hop of the output in hand, if it is stored as this many rows; 0 if it does not stream."""
        time = self.streamed.get(self.output)
        if time is None:
            return 0
        length = self.graph.tensors[self.output].shape[time.axis]
        return min(time.hop * rows // length, rows)

    def _emit(self, step: Step) -> int:
        op = step.op if step.op >= 0 else self.number
        self.steps.append(replace(step, hop=self._hop(step.rows), op=op))
        return len(self.steps) - 1

    def _join(self, rows: int, sources: tuple[int, int]) -> int:
        """Emit a step whose rows each have the next part of both sources."""
        parts = [(source, self.steps[source].size_bytes // rows) for source in sources]
        return self._emit(unweighted.join_step(rows, parts))

    def _order(self, tensor: int) -> list[int]:
        """A tensor's axes, the outermost first, as the operator in hand reads or writes them."""
        order = list(range(len(self.graph.tensors[tensor].shape)))
        if self.output in self.streamed:
            order.insert(0, order.pop(self.streamed[tensor].axis))
        return order

    def _strides(self, tensor: int, order: list[int]) -> list[int]:
        """Of each axis, if the tensor is stored with its axes in this order."""
        shape = self.graph.tensors[tensor].shape
        strides = [0] * len(shape)
        stride = 1
        for axis in reversed(order):
            strides[axis] = stride
            stride *= shape[axis]
        return strides

    def _source(self, index: int) -> int:
        """The step that holds a tensor: with time outermost for a streamed reader, else in its own layout."""
        tensor = self.graph.tensors[index]
        if tensor.data is not None:
            return self._emit(unweighted.constant_step(tensor.data))
        if self.output in self.streamed or index not in self.streamed:
            return self.made_by[index]
        if index not in self.restored:
            axis = self.streamed[index].axis
            strides = self._strides(index, [axis, *(i for i in range(len(tensor.shape)) if i != axis)])
            axes = list(zip(tensor.shape, strides, strict=True))
            self.restored[index] = self._gather(self.made_by[index], 0, axes)
        return self.restored[index]

    def _gather(self, source: int, start: int, axes: list[g.Pair]) -> int:
        """Emit a copy along (length, stride) axes, unless it would equal its source."""
        lengths = [length for length, _ in axes]
        in_order = all(
            length == 1 or stride == math.prod(lengths[place + 1 :])
            for place, (length, stride) in enumerate(axes)
        )
        if in_order and math.prod(lengths) == self.steps[source].size_bytes:
            return source
        return self._emit(unweighted.gather_step(source, start, axes))

    def _lower(self, op: g.Op) -> int:
        graph = self.graph
        source = self._source(op.inputs[0])
        strides = self._strides(op.inputs[0], self._order(op.inputs[0]))
        match op:
            case g.Weighted():
                return self._weighted(op, source)
            case g.Pool():
                return self._pool(op, source)
            case g.Elementwise():
                return self._elementwise(op, source)
            case g.MatMul():
                return self._matmul(op, source)
            case g.Norm():
                return self._emit(attention.norm_step(graph, op, source))
            case g.Lookup():
                return self._emit(unweighted.lookup_step(graph, op, source))
            case g.Softmax():
                return self._softmax(op, source)
            case g.Reduce():
                return self._emit(unweighted.reduce_step(graph, op, source, strides[op.axes[-1]]))
            case g.Lstm():
                return self._emit(replace(lstm_step(graph, op, source), macs=graph.macs(op)))
            case g.Concat():
                return self._concat(op, source, strides[op.axis])
            case g.Pad():
                return self._pad(op, source)
            case g.Transpose() | g.Slice() | g.Reverse():
                return self._rearrange(op, source, strides)
        assert isinstance(op, g.Reshape)
        return source

    def _repeated(self, index: int, source: int, shape: tuple[int, ...]) -> int:
        """The step that holds a tensor with its axes of one repeated to this shape."""
        tensor = self.graph.tensors[index]
        if tensor.size == math.prod(shape):
            return source
        strides = self._strides(index, self._order(index))
        steps = [stride if length > 1 else 0 for length, stride in zip(tensor.shape, strides, strict=True)]
        steps = [0] * (len(shape) - len(steps)) + steps
        return self._gather(source, 0, [(shape[axis], steps[axis]) for axis in self._order(self.output)])

    def _elementwise(self, op: g.Elementwise, source: int) -> int:
        second = self.graph.tensors[op.inputs[1]]
        shape = self.graph.tensors[op.output].shape
        by_channel = second.shape[-1:] == shape[-1:] == (second.size,)
        if second.data is None and op.output in self.streamed:  # it moves on in time, like the first
            by_channel = False
        sources = [self._repeated(op.inputs[0], source, shape)]
        if second.data is None:
            other = self._source(op.inputs[1])
            sources.append(other if by_channel else self._repeated(op.inputs[1], other, shape))
        return self._emit(unweighted.elementwise_step(self.graph, op, sources, self._width(op), by_channel))

    def _softmax(self, op: g.Softmax, source: int) -> int:
        index = self._emit(attention.softmax_step(self.graph, op, source))
        scores = self.scores.get(source)
        if scores and not scores.softmax and source not in self.shared:
            self.scores[index] = replace(scores, softmax=op)
        return index

    def _matmul(self, op: g.MatMul, source: int) -> int:
        graph = self.graph
        outer = graph.tensors[op.output].shape[:-2]
        first_input, second_input = op.inputs
        second = self._source(second_input)
        first = self._repeated(first_input, source, (*outer, *graph.tensors[first_input].shape[-2:]))
        second = self._repeated(second_input, second, (*outer, *graph.tensors[second_input].shape[-2:]))

        scores = self.scores.get(first)
        if (
            scores
            and scores.softmax
            and first not in self.shared
            and self._mixes(op, scores.product, scores.softmax)
        ):
            heads = attention.sizes(graph, op).pairs
            memory = self._join(heads, (scores.keys, second))  # a step reads at most two others
            return self._emit(
                attention.attention_step(graph, scores.product, scores.softmax, op, scores.queries, memory)
            )
        index = self._emit(attention.matmul_step(graph, op, first, second))
        self.scores[index] = _Scores(op, first, second)
        return index

    def _mixes(self, op: g.MatMul, product: g.MatMul, softmax: g.Softmax) -> bool:
        """Whether `op` and the softmax take the product's scores in the shape in which it made them."""
        scoring, mixing = attention.sizes(self.graph, product), attention.sizes(self.graph, op)
        return (
            scoring.pairs == mixing.pairs
            and scoring.rows == mixing.rows
            and scoring.columns == mixing.depth == self.graph.tensors[softmax.output].shape[-1]
        )

    def _width(self, op: g.Elementwise) -> int:
        """A row never spans two steps in time."""
        shape = self.graph.tensors[op.output].shape
        time = self.streamed.get(op.output)
        return 1 if time and time.axis == len(shape) - 1 else math.prod(shape[-1:])

    def _swapped(self, op: g.Op) -> bool:
        """Whether the operator's rows follow each other along the width."""
        if op.output in self.streamed:
            return self.streamed[op.output].axis == 2
        return self.graph.tensors[op.inputs[0]].shape[1] == 1

    def _weighted(self, op: g.Weighted, source: int) -> int:
        tensor = self.graph.tensors[op.inputs[0]]
        weights = op.weights
        if isinstance(op, g.Convolution):
            weights = weights.swapaxes(1, 2) if self._swapped(op) else weights
            source, window = self._absorb_padding(source, Window.of(op, tensor.shape, self._swapped(op)))
        else:
            window = Window.pointwise(tensor.size // weights.shape[1], weights.shape[1])
        matrix = weights.reshape(-1, len(op.bias)).T if isinstance(op, g.Depthwise) else weights
        filters = filters_of(self.graph, op, matrix.reshape(len(op.bias), -1))
        macs = self.graph.macs(op)
        sweep = Sweep(window.flattened())
        if isinstance(op, g.Depthwise) and window.channels > 1:
            return self._emit(replace(depthwise_step(source, sweep, filters), macs=macs))
        new_rows = self._hop(sweep.rows) or sweep.rows
        tiled = (
            worth_tiling(new_rows * sweep.positions) and tile_scratch_bytes(sweep) <= self.max_scratch_bytes
        )
        index = self._emit(replace(conv_step(source, sweep, filters, tiled), macs=macs))
        if tiled:
            self.convolutions[index] = _Convolution(source, window, filters)
        return index

    def _absorb_padding(self, source: int, window: Window) -> tuple[int, Window]:
        """The step before any paddings that the window can do itself, and the window on that step."""
        while pad := self.paddings.get(source):
            across = pad.rows == window.down.length and window.across.length > 1
            unit = window.channels if across else window.row_bytes
            if not (across or pad.rows == 1) or any(n % unit for n in (pad.before, pad.width, pad.after)):
                break
            if across:
                window = replace(window, across=window.across.unpadded(pad.before // unit, pad.width // unit))
            else:
                window = replace(window, down=window.down.unpadded(pad.before // unit, pad.width // unit))
            source = pad.source
        return source, window

    def _pool(self, op: g.Pool, source: int) -> int:
        tensor = self.graph.tensors[op.inputs[0]]
        window = Window.of(op, tensor.shape, self._swapped(op))
        if self._can_join_convolution(op, source, window):
            convolution, unpooled = self.convolutions[source], self.steps[source]
            sweep = Sweep(convolution.window, pool=(window.down.size, window.across.size))
            pooled = conv_step(convolution.source, sweep, convolution.filters, tiled=True)
            return self._emit(replace(pooled, macs=unpooled.macs, op=unpooled.op))
        return self._emit(unweighted.pool_step(self.graph, op, source, window))

    def _can_join_convolution(self, op: g.Pool, source: int, window: Window) -> bool:
        """Whether the step `source` can do this pool on its sums, a whole number of pools in each tile."""
        if op.kind != "max" or source not in self.convolutions or source in self.shared:
            return False
        convolution = self.convolutions[source]
        made_shape = (
            convolution.window.down.count,
            convolution.window.across.count,
            len(convolution.filters.bias),
        )
        return (
            made_shape == (window.down.length, window.across.length, window.channels)
            and bool(self.steps[source].hop) == (op.output in self.streamed)
            and TILE % window.taps == 0
            and _lie_side_by_side(window.down)
            and _lie_side_by_side(window.across)
            and rq.clamp_range(op.activation, self.graph.tensors[op.output]) == (-128, 127)
            and convolution.filters.monotone
        )

    def _concat(self, op: g.Concat, source: int, inner: int) -> int:
        output = self.graph.tensors[op.output]
        rows = output.size // (output.shape[op.axis] * inner)
        for index in op.inputs[1:]:
            source = self._join(rows, (source, self._source(index)))
        return source

    def _pad(self, op: g.Pad, source: int) -> int:
        shape = self.graph.tensors[op.inputs[0]].shape
        order = self._order(op.inputs[0])
        strides = self._strides(op.inputs[0], order)
        for axis in order:
            if not any(op.amounts[axis]):
                continue
            width = shape[axis] * strides[axis]
            rows = self.steps[source].size_bytes // width
            before, after = (amount * strides[axis] for amount in op.amounts[axis])
            fill = self.graph.tensors[op.output].zero_point
            padding = _Padding(source, rows, before, width, after)
            source = self._emit(unweighted.join_step(rows, [(source, width)], (before, after), fill))
            self.paddings[source] = padding
        return source

    def _rearrange(self, op: g.Transpose | g.Slice | g.Reverse, source: int, strides: list[int]) -> int:
        shape = self.graph.tensors[op.output].shape
        start = 0
        if isinstance(op, g.Transpose):
            strides = [strides[axis] for axis in op.order]
        elif isinstance(op, g.Slice):
            start = sum(begin * stride for begin, stride in zip(op.begin, strides, strict=True))
        else:
            start = (shape[op.axis] - 1) * strides[op.axis]
            strides[op.axis] *= -1
        return self._gather(source, start, [(shape[axis], strides[axis]) for axis in self._order(op.output)])


def _lie_side_by_side(axis: Axis) -> bool:
    """Whether the windows along an axis have no padding, overlap or gap, and are as many as fit."""
    adjacent = axis.stride == axis.size or axis.count == 1
    return adjacent and not axis.padded and axis.count == axis.length // axis.size


def _without_unused(steps: list[Step], output: int) -> tuple[list[Step], int]:
    """Drop the steps, and the last rows of steps, that the output does not depend on. Streamed steps move first."""
    needed_bytes = {0: steps[0].size_bytes, output: steps[output].size_bytes}
    kept = {}
    for index in reversed(range(len(steps))):
        if index not in needed_bytes:
            continue
        step = steps[index]
        rows = min(step.rows, max(1, ceil_div(needed_bytes[index], step.row_bytes)))
        kept[index] = replace(step, rows=rows)
        for read in step.reads:
            needed_bytes[read.source] = max(needed_bytes.get(read.source, 0), read.end(rows))

    order = sorted(kept, key=lambda index: (not kept[index].hop, index))
    places = {index: place for place, index in enumerate(order)}
    renumbered = []
    for index in order:
        reads = tuple(replace(read, source=places[read.source]) for read in kept[index].reads)
        renumbered.append(replace(kept[index], reads=reads))
    return renumbered, places[output]
