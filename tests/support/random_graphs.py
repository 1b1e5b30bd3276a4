"""Seeded random graphs over every operator, with odd shapes, scales and extreme values."""

import math
from dataclasses import replace

import numpy as np

from preictal.compress.quantization.norm_gain import fitted_gain
from preictal.core.graph import operators as g
from preictal.core.graph.check import check_graph
from preictal.core.graph.reference import run_graph

CHANNELS = (1, 1, 2, 3, 4, 5, 7, 8, 12, 16, 17, 18, 33, 40)
LAYERS = ("conv", "conv_and_pool", "depthwise", "rearranged") * 2
LAYERS += ("pool", "residual", "by_channel", "pointwise", "branches", "padded")
LAYERS += ("normed", "attended", "multiplied", "broadcast")


class Builder:
    """Adds one operator a call, and returns its output. Scales are fitted so that values stay varied."""

    def __init__(self, shape, seed=0, extreme=False):
        self.rng, self.extreme = np.random.default_rng(seed), extreme
        self.tensors = [g.Tensor(tuple(shape), 0.05, self.zero_point())]
        self.ops = []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def zero_point(self):
        return self.pick(-128, 127, 0, self.between(-128, 127)) if self.extreme else self.between(-30, 30)

    def shape(self, x):
        return self.tensors[x].shape

    def graph(self, output):
        graph = g.Graph(tuple(self.tensors), tuple(self.ops), 0, output)
        check_graph(graph, "the random graph")
        return graph

    def emit(self, operator, inputs, shape, scale=None, zero_point=None, **options):
        like = self.tensors[inputs[0]]
        zero_point = like.zero_point if zero_point is None else zero_point
        self.tensors.append(g.Tensor(tuple(map(int, shape)), scale or like.scale, zero_point))
        output = len(self.tensors) - 1
        self.ops.append(operator(name=f"*/ op {output}", inputs=tuple(inputs), output=output, **options))
        return output

    def sample(self, x):
        """A tensor's values for a few inputs, less its zero point, with the channels along the last of two axes."""
        inputs = self.rng.integers(-128, 128, (3, *self.shape(0))).astype(np.int8)
        inputs[0] >>= 1
        values = run_graph(g.Graph(tuple(self.tensors), tuple(self.ops), 0, x), inputs)
        return values.reshape(-1, self.shape(x)[-1]) - float(self.tensors[x].zero_point)

    def varies(self, x):
        return self.tensors[x].data is None and len(np.unique(self.sample(x).reshape(3, -1), axis=0)) > 1

    def spread(self, x):
        return max(math.sqrt(np.mean(self.sample(x) ** 2)), 2)

    def activated(self, activation=None):
        activation = activation or self.pick("none", "relu", "relu", "relu6")
        if activation == "none":
            return {"activation": activation, "zero_point": self.zero_point()}
        return {"activation": activation, "zero_point": self.pick(-128, -128, -128, self.between(-128, 60))}

    def weighted(self, kind, x, weight_shape, shape, activation=None, **options):
        channels = shape[-1]
        weights = self.rng.integers(-127, 128, weight_shape)
        if self.extreme and self.rng.random() < 0.3:
            weights = self.rng.choice(self.pick([-128, -127, 127], [-127, 127]), weight_shape)
        values = self.sample(x)
        means = values.mean(axis=0)
        if kind is g.Depthwise:
            offsets = weights.reshape(-1, channels).sum(axis=0) * np.repeat(means, channels // len(means))
        else:
            offsets = weights.reshape(channels, -1, len(means)).sum(axis=1) @ means
        typical = max((values - means).std(), 2) * 73 * math.sqrt(weights.size / channels)
        scale = self.rng.uniform(0.02, 0.08)
        factors = 50 / typical * self.rng.uniform(0.5, 1.5, self.pick(1, channels, channels))
        bias = self.rng.normal(size=channels) * typical / 3 - offsets
        if self.extreme:
            odd = self.rng.integers(len(factors))
            factors[odd] = self.pick(factors[odd], 2.0**-8, 0.25, 0.7, 1.0, 3.0, 2.0**-24, 1e-12)
            if factors.max() < 1e-3:
                bias[odd] = self.pick(bias[odd], 2**30, -(2**30))
        return self.emit(
            kind,
            [x],
            shape,
            scale,
            weights=weights.astype(np.int8),
            weight_scales=(factors * np.float32(scale) / self.tensors[x].scale).astype(np.float32),
            bias=bias.astype(np.int32),
            **self.activated(activation),
            **options,
        )

    def slid(self, x, size, stride, dilation, padding):
        axes = zip(self.shape(x)[1:3], size, stride, dilation, strict=True)
        return [1, *(g.slide(*axis, padding)[0] for axis in axes)]

    def conv(self, x, channels, size, stride=(1, 1), dilation=(1, 1), padding="valid", activation=None):
        shape = [*self.slid(x, size, stride, dilation, padding), channels]
        options = {"stride": stride, "dilation": dilation, "padding": padding}
        return self.weighted(g.Conv, x, (channels, *size, self.shape(x)[3]), shape, activation, **options)

    def depthwise(
        self, x, multiplier, size, stride=(1, 1), dilation=(1, 1), padding="valid", activation=None
    ):
        shape = [*self.slid(x, size, stride, dilation, padding), self.shape(x)[3] * multiplier]
        options = {"stride": stride, "dilation": dilation, "padding": padding}
        return self.weighted(g.Depthwise, x, (1, *size, shape[3]), shape, activation, **options)

    def dense(self, x, channels, flatten=True, activation=None):
        shape = (1, self.tensors[x].size) if flatten else self.shape(x)
        x = x if flatten or len(shape) > 1 else self.reshape(x, (1, *shape))
        return self.weighted(g.Dense, x, (channels, shape[-1]), (*(shape[:-1] or (1,)), channels), activation)

    def pool(self, x, kind, size, stride=None, padding="valid", activation="none"):
        stride = stride or size
        shape = [*self.slid(x, size, stride, (1, 1), padding), self.shape(x)[3]]
        return self.emit(
            g.Pool, [x], shape, size=size, stride=stride, padding=padding, activation=activation, kind=kind
        )

    def constant(self, shape):
        data = self.rng.integers(-128, 128, shape).astype(np.int8)
        self.tensors.append(g.Tensor(tuple(shape), self.rng.uniform(0.005, 0.1), self.zero_point(), data))
        return len(self.tensors) - 1

    def add(self, x, y):
        scale = (self.tensors[x].scale + self.tensors[y].scale) * self.pick(0.5, 1, self.rng.uniform(0.4, 1))
        return self.emit(g.Add, [x, y], self.both(x, y), scale, **self.activated())

    def mul(self, x, y):
        scale = (
            self.tensors[x].scale * self.tensors[y].scale * self.pick(64, 90.3, 0.8 if self.extreme else 41)
        )
        return self.emit(g.Mul, [x, y], self.both(x, y), scale, **self.activated())

    def squared_difference(self, x, y):
        scale = (self.tensors[x].scale + self.tensors[y].scale) ** 2 * self.pick(
            16, 37.1, 0.3 if self.extreme else 9
        )
        return self.emit(g.SquaredDifference, [x, y], self.both(x, y), scale, -128)

    def both(self, x, y):
        return np.broadcast_shapes(self.shape(x), self.shape(y))

    def matmul(self, x, y):
        (*outer, rows, depth), (*others, columns, _) = self.shape(x), self.shape(y)
        typical = self.spread(x) * self.spread(y) * math.sqrt(depth)
        steps = self.pick(typical / 40, typical / 40, 0.7 if self.extreme else typical / 90)
        shape = (*np.broadcast_shapes(outer, others), rows, columns)
        scale = self.tensors[x].scale * self.tensors[y].scale * steps
        return self.emit(g.MatMul, [x, y], shape, scale, self.zero_point())

    def norm(self, x):
        centred, epsilon = self.pick(True, True, False), self.pick(1e-5, 1e-3, 30.0 if self.extreme else 0.0)
        formula = "rsqrt", ("add", ("x",), epsilon)
        gain = fitted_gain(formula, centred, self.tensors[x])
        scale = self.pick(0.02, 0.031, 1e-6 if self.extreme else 0.05) / math.sqrt(1 + epsilon)
        return self.emit(g.Norm, [x], self.shape(x), scale, self.zero_point(), centred=centred, gain=gain)

    def sub(self, x, y):
        scale = (self.tensors[x].scale + self.tensors[y].scale) * self.pick(0.5, 1, self.rng.uniform(0.4, 1))
        swapped = self.tensors[y].data is not None and self.pick(True, False)
        return self.emit(g.Sub, [x, y], self.both(x, y), scale, swapped=swapped, **self.activated())

    def table(self, x):
        values = self.rng.integers(-128, 128, 256).astype(np.int8)
        return self.emit(g.Table, [x], self.shape(x), 0.05, self.zero_point(), values=values)

    def lookup(self, x, function):
        fixed = {"logistic": (1 / 256, -128), "tanh": (1 / 128, 0), "relu6": (None, None)}
        scale, zero_point = fixed.get(function, (self.tensors[x].scale * 0.83, self.zero_point()))
        return self.emit(g.Lookup, [x], self.shape(x), scale, zero_point, function=function, alpha=0.2)

    def reduce(self, x, kind, axes, keep=False):
        shape = [1 if i in axes else n for i, n in enumerate(self.shape(x)) if keep or i not in axes]
        scale = self.tensors[x].scale * self.pick(1, 0.6)
        if kind == "sum":
            scale *= math.prod(self.shape(x)[axis] for axis in axes) ** 0.8
        quantization = () if kind == "max" else (scale, self.zero_point())
        return self.emit(g.Reduce, [x], shape, *quantization, axes=tuple(axes), kind=kind)

    def softmax(self, x):
        width = self.shape(x)[-1]
        wide = width > 511 or self.pick(True, False)
        bits = min(self.between(8, 6 + max(width.bit_length(), 2)), 14) if wide else 8
        beta = self.pick(1.0, 0.35, 0.04 / self.tensors[x].scale)
        return self.emit(g.Softmax, [x], self.shape(x), 2.0**-bits, -128, beta=beta, wide=wide)

    def reshape(self, x, shape):
        return self.emit(g.Reshape, [x], shape)

    def transpose(self, x, order):
        return self.emit(g.Transpose, [x], [self.shape(x)[i] for i in order], order=tuple(order))

    def pad(self, x, amounts):
        shape = [n + sum(pair) for n, pair in zip(self.shape(x), amounts, strict=True)]
        return self.emit(g.Pad, [x], shape, amounts=tuple(amounts))

    def slice(self, x, begin, shape):
        return self.emit(g.Slice, [x], shape, begin=tuple(begin))

    def reverse(self, x, axis):
        return self.emit(g.Reverse, [x], self.shape(x), axis=axis)

    def concat(self, xs, axis):
        shape = list(self.shape(xs[0]))
        shape[axis] = sum(self.shape(x)[axis] for x in xs)
        return self.emit(g.Concat, xs, shape, axis=axis)

    def requantized(self, x, like):
        model = self.tensors[like]
        return self.emit(g.Lookup, [x], self.shape(x), model.scale, model.zero_point, function="quantize")

    def lstm(self, x, units):
        _, steps, width = self.shape(x)
        gain = self.rng.uniform(0.5, 12 if self.extreme else 2, (2, 4))
        direct = gain[0] / (self.spread(x) * self.tensors[x].scale * 73 * math.sqrt(width))
        return self.emit(
            g.Lstm,
            [x],
            (1, steps, units),
            self.pick(1 / 128, 0.006),
            self.between(-9, 9),
            input_weights=self.rng.integers(-127, 128, (4, units, width)).astype(np.int8),
            input_scales=direct.astype(np.float32),
            recurrent_weights=self.rng.integers(-127, 128, (4, units, units)).astype(np.int8),
            recurrent_scales=(gain[1] / (40 * math.sqrt(units))).astype(np.float32),
            bias=self.rng.integers(-3000, 3000, (4, units)).astype(np.int32),
            cell_power=self.pick(-11, -11, -12, -14, -9),
            cell_clip=self.pick(16.0, 1.5),
        )


class _Grower:
    """Grows a graph of (1, height, width, channels) tensors. If `streamable`, it leaves time unpadded."""

    def __init__(self, builder, axis, streamable):
        self.b, self.axis, self.streamable, self.stride = builder, axis, streamable, 1

    def window(self, x, dilate=True):
        b, shape = self.b, self.b.shape(x)
        padding, axes = b.pick("valid", "same"), []
        for axis in (1, 2):
            size, dilation = b.pick(1, 2, 3, 3, 4, 5, 8, 17), b.pick(1, 1, 1, 2, 3) if dilate else 1
            stride = b.pick(1, 1, 1, 2, 3) if shape[axis] > 12 or axis != self.axis else 1
            if (size - 1) * dilation >= shape[axis] // (2 if axis == self.axis else 1) and (
                padding == "valid" or size > 3
            ):
                size = 1
            if axis == self.axis:
                self.stride *= stride
                size = 1 if self.streamable and padding == "same" and b.pick(True, False) else size
                padding = "valid" if self.streamable and size > 1 else padding
            axes.append((size, stride, dilation))
        if padding == "valid":
            axes = [
                (s if (s - 1) * d < n else 1, t, d) for (s, t, d), n in zip(axes, shape[1:3], strict=True)
            ]
        return *zip(*axes, strict=True), padding

    def conv(self, x):
        return self.b.conv(x, self.b.pick(*CHANNELS), *self.window(x))

    def depthwise(self, x):
        return self.b.depthwise(x, self.b.pick(1, 1, 2, 3) if self.b.shape(x)[3] < 20 else 1, *self.window(x))

    def pool(self, x):
        size, stride, _, padding = self.window(x, dilate=False)
        return self.b.pool(
            x, self.b.pick("max", "average"), size, stride, padding, self.b.pick("none", "none", "relu6")
        )

    def conv_and_pool(self, x):
        x = self.conv(x)
        size = tuple(map(min, self.b.pick((1, 2), (2, 1), (2, 2), (1, 4), (4, 1)), self.b.shape(x)[1:3]))
        self.stride *= size[self.axis - 1]
        return self.b.pool(x, "max", size)

    def residual(self, x):
        b, shape = self.b, self.b.shape(x)
        if self.streamable:
            size = tuple(min(3, n) for n in shape[1:3])
            y = b.conv(x, shape[3], size)
            x = b.slice(x, [0, *(b.between(0, n - 1) for n in size), 0], b.shape(y))
        else:
            y = b.conv(b.depthwise(x, 1, (3, 3), padding="same"), shape[3], (1, 3), padding="same")
        return b.pick(b.add, b.add, b.mul)(*b.pick((x, y), (y, x)))

    def by_channel(self, x):
        b, shape = self.b, self.b.shape(x)
        choice = "constant" if self.streamable else b.pick("constant", "whole", "gate")
        other = (
            b.reduce(x, "mean", (1, 2), True)
            if choice == "gate"
            else b.constant(shape if choice == "whole" else shape[3:])
        )
        return b.pick(b.add, b.mul)(x, other)

    def pointwise(self, x):
        b = self.b
        function = b.pick(
            "relu", "relu6", "leaky_relu", "elu", "logistic", "tanh", "quantize", "softmax", "dense"
        )
        if function == "dense":
            return b.dense(x, b.pick(*CHANNELS), flatten=False)
        return (
            b.softmax(x)
            if function == "softmax" and b.shape(x)[3] > 1
            else b.lookup(x, function.replace("softmax", "elu"))
        )

    def normed(self, x):
        b = self.b
        if self.streamable or b.pick(True, False):
            return b.norm(x if b.shape(x)[3] > 2 else b.conv(x, b.pick(5, 16, 33), (1, 1)))
        return b.reshape(b.norm(b.reshape(x, (1, 1, b.tensors[x].size))), b.shape(x))

    def heads(self, x, count, depth):
        """A projection of the tokens, (1, heads, tokens, depth). Its zero point is often 0, as `compress` has it."""
        b, tokens = self.b, self.b.shape(x)[1] * self.b.shape(x)[2]
        y = b.conv(x, count * depth, (1, 1), activation="none")
        b.tensors[y] = replace(b.tensors[y], zero_point=b.pick(0, b.tensors[y].zero_point))
        return b.transpose(b.reshape(y, (1, tokens, count, depth)), (0, 2, 1, 3))

    def tokens(self, x):
        shape = self.b.shape(x)
        return self.b.slice(
            x, (0, 0, 0, 0), (1, min(shape[1], 70), min(shape[2], max(70 // shape[1], 1)), shape[3])
        )

    def attended(self, x):
        b, x = self.b, self.tokens(x)
        count, depth, width = b.pick(1, 2, 3), b.pick(1, 3, 4, 8, 18), b.pick(1, 4, 7, 16, 35)
        shared = b.pick(count, count, 1)
        scores = b.matmul(self.heads(x, count, depth), self.heads(x, shared, depth))
        if b.pick(True, False, False, False):
            scores = b.add(scores, b.constant(b.shape(scores)))
        mixed = b.matmul(b.softmax(scores), b.transpose(self.heads(x, shared, width), (0, 1, 3, 2)))
        return b.reshape(b.transpose(mixed, (0, 2, 1, 3)), (*b.shape(x)[:3], count * width))

    def multiplied(self, x):
        b, x = self.b, self.tokens(x)
        return b.matmul(x, b.pick(x, b.lookup(x, "elu"), b.constant((1, 1, 5, b.shape(x)[3]))))

    def broadcast(self, x):
        """With a statistic of its own, as the stock converter writes a norm."""
        b = self.b
        other = b.reduce(x, b.pick("mean", "sum"), (self.other_axis(),), True)
        if b.pick(True, False, False):
            other = b.mul(other, b.constant(b.shape(x)[3:]))
        return b.pick(b.add, b.sub, b.mul, b.squared_difference)(*b.pick((x, other), (other, x)))

    def other_axis(self):
        return self.b.pick(3 - self.axis, 3) if self.streamable else self.b.pick(1, 2, 3)

    def branches(self, x):
        others = [self.b.requantized(self.b.lookup(x, "elu"), x) for _ in range(self.b.pick(1, 2))]
        return self.b.concat([x, *others], self.other_axis())

    def padded(self, x):
        amounts = [(0, 0)] * 4
        for _ in range(2):
            amounts[self.other_axis()] = self.b.between(0, 3), self.b.between(0, 3)
        return self.b.pick(self.conv, self.depthwise, self.pool)(self.b.pad(x, amounts))

    def rearranged(self, x):
        b, shape = self.b, self.b.shape(x)
        match b.pick("transpose", "reverse", "slice", "reduce", "reshape"):
            case "transpose":
                order = b.pick((0, 2, 1, 3), (0, 1, 3, 2) if self.axis == 1 else (0, 3, 2, 1))
                self.axis = order.index(self.axis)
                return b.transpose(x, order) if shape[order[3]] <= 64 else b.transpose(x, (0, 2, 1, 3))
            case "reverse":
                return b.reverse(x, self.other_axis())
            case "slice":
                begin = [b.between(0, n // 4) for n in shape]
                return b.slice(
                    x,
                    begin,
                    [n - start - b.between(0, n // 4) for n, start in zip(shape, begin, strict=True)],
                )
            case "reduce":
                return b.reduce(x, b.pick("mean", "max"), (3 - self.axis,), True)
        if shape[3 - self.axis] > 1:
            return x
        self.axis = 3 - self.axis
        return b.reshape(b.reshape(x, (1, shape[1] * shape[2], shape[3])), (1, shape[2], shape[1], shape[3]))

    def head(self, x):
        b, shape = self.b, self.b.shape(x)
        match b.pick("none", "flatten", "mean", "max", "pool", "none" if self.streamable else "lstm"):
            case "none":
                return x
            case "mean" | "max" as kind:
                x = b.reduce(x, kind, b.pick((1, 2), (self.axis,)), b.pick(True, False))
            case "pool":
                x = b.pool(x, "average", shape[1:3])
            case "lstm":
                x = b.reshape(x, (1, shape[1] * shape[2], shape[3]))
                x = b.lstm(b.slice(x, (0, 0, 0), (1, min(b.shape(x)[1], 20), shape[3])), b.pick(1, 3, 8, 13))
        x = b.dense(x, b.pick(2, 3, 4, 5, 6, 37) if b.tensors[x].size < 2000 else 2)
        return b.softmax(x) if b.pick(True, False, False) else x


def random_case(seed):
    """A graph, its time axis and a hop. Even seeds are built so that they can stream."""
    pick = Builder((1,), seed).pick
    axis, length, other = pick(1, 2), pick(9, 24, 50, 131, 300), pick(1, 1, 1, 2, 5, 9)
    shape = [1, other, other, pick(*CHANNELS[:12])]
    shape[axis] = length = min(length, 400 // other)
    builder = Builder(shape, seed, extreme=seed % 3 == 0)
    grower, x = _Grower(builder, axis, streamable=seed % 2 == 0), 0
    for _ in range(builder.between(1, 6)):
        if builder.tensors[x].size < 12000:
            x = getattr(grower, builder.pick(*LAYERS))(x)
    output = grower.head(x)
    while output and not builder.varies(output):  # a constant output would hide every error before it
        output -= 1
    graph = builder.graph(output or builder.reshape(0, shape))
    if seed % 4 == 1:
        return graph, axis, builder.between(1, length + 5)
    return graph, axis, grower.stride * builder.pick(1, 2, 3, 8, max(1, length // grower.stride))
