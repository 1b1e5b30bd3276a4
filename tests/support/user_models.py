"""Torch modules as users write them, each with the shape of the graph's input."""

import warnings
from functools import cache

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from preictal.train.capture.lowering import lower

SIGNAL = 1, 1, 64, 3
IMAGE = 1, 12, 16, 3


class Forward(nn.Module):
    """A module of named layers, whose forward is `function(self, x)`."""

    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.function(self, x)


def plain():
    return nn.Sequential(
        *(nn.Conv1d(3, 16, 6, stride=2), nn.BatchNorm1d(16), nn.MaxPool1d(2), nn.ReLU(), nn.Dropout()),
        *(nn.Conv1d(16, 16, 3, dilation=2), nn.ReLU6(), nn.Flatten(), nn.Linear(176, 12), nn.BatchNorm1d(12)),
        *(nn.ReLU(), nn.Linear(12, 2)),
    )


def residual():
    def forward(m, x):
        x = m.stem(x)
        x = m.body(x) + m.skip(F.max_pool1d(x, 2))
        x = x + m.more(F.relu(m.norm(x)))
        return m.head(x.relu().mean(-1))

    return Forward(
        forward,
        stem=nn.Sequential(nn.Conv1d(3, 12, 4, padding="same"), nn.BatchNorm1d(12), nn.ReLU(inplace=True)),
        body=nn.Sequential(nn.ConstantPad1d((1, 1), 0), nn.Conv1d(12, 16, 4, stride=2)),
        skip=nn.Conv1d(12, 16, 1, bias=False),
        norm=nn.BatchNorm1d(16),
        more=nn.Conv1d(16, 16, 3, padding=1),
        head=nn.Linear(16, 2),
    )


def image():
    return nn.Sequential(
        *(nn.BatchNorm2d(3), nn.Conv2d(3, 8, (3, 5), stride=(1, 2), padding=(1, 2)), nn.ReLU()),
        *(
            nn.MaxPool2d(3, 2, 1),
            nn.BatchNorm2d(8),
            nn.Conv2d(8, 16, 3, padding=1, groups=8),
            nn.LeakyReLU(0.2),
        ),
        *(nn.Conv2d(16, 8, 1, groups=2), nn.AvgPool2d(3, 1, 1), nn.AdaptiveMaxPool2d(2), nn.Flatten()),
        nn.Linear(32, 3),
    )


def eegnet():
    body = nn.Sequential(
        *(nn.Conv2d(1, 4, (1, 9), padding="same"), nn.BatchNorm2d(4), nn.Conv2d(4, 8, (3, 1), groups=4)),
        *(nn.BatchNorm2d(8), nn.ELU(), nn.AvgPool2d((1, 4)), nn.Conv2d(8, 8, 1), nn.Tanh()),
    )
    return Forward(
        lambda m, x: m.head(m.body(x.unsqueeze(1)).view(x.size(0), -1)), body=body, head=nn.Linear(128, 2)
    )


def branches():
    def forward(m, x):
        x = torch.cat([F.pad(x, (2, 0))[..., :-2], torch.tanh(m.a(x)), F.silu(m.b(x * 0.5 - 1))], dim=1)
        x = m.c(x)
        gate = torch.sigmoid(m.gate(F.adaptive_avg_pool1d(x, 1).squeeze(-1)))
        x = F.dropout(x * gate.unsqueeze(-1), 0.3, m.training)
        return m.head(torch.cat([x.max(dim=2).values, x.sum(2) / 64], 1))

    convolutions = {"a": nn.Conv1d(3, 8, 1), "b": nn.Conv1d(3, 8, 3, padding=1), "c": nn.Conv1d(19, 8, 3)}
    return Forward(forward, gate=nn.Linear(8, 8), head=nn.Linear(16, 2), **convolutions)


def stacked_lstm():
    def forward(m, x):
        steps, _ = m.lstm(x[:, :, ::4].permute(0, 2, 1))
        return m.head(torch.cat([steps[:, -1, :12], steps[:, 0, 12:]], 1))

    return Forward(
        forward, lstm=nn.LSTM(3, 12, 2, batch_first=True, bidirectional=True), head=nn.Linear(24, 2)
    )


def last_state():
    def forward(m, x):
        steps, (hidden, _) = m.lstm(F.relu(m.conv(x)).permute(2, 0, 1))
        return m.head(hidden[-1] + steps.mean(0))

    return Forward(forward, conv=nn.Conv1d(3, 8, 8, stride=8), lstm=nn.LSTM(8, 12), head=nn.Linear(12, 2))


def no_linear():
    return nn.Sequential(
        nn.Conv1d(3, 8, 5), nn.ReLU(), nn.Conv1d(8, 2, 3), nn.AdaptiveAvgPool1d(1), nn.Flatten()
    )


def log_power():
    def forward(m, x):
        power = F.avg_pool2d(m.body(x[:, None]).square(), (1, 24), (1, 8))
        return m.head(power.clamp(min=1e-6).log().flatten(1))

    body = nn.Sequential(nn.Conv2d(1, 8, (1, 9)), nn.Conv2d(8, 8, (3, 1), bias=False), nn.BatchNorm2d(8))
    return Forward(forward, body=body, head=nn.Linear(40, 2))


def padded():
    return nn.Sequential(
        *(nn.Conv1d(3, 8, 5, padding=2, padding_mode="reflect"), nn.GELU(), nn.MaxPool1d(3, 2, 1)),
        *(nn.Conv1d(8, 8, 7, padding="same", padding_mode="replicate"), nn.PReLU(8)),
        *(nn.AvgPool1d(5, 3, 1, ceil_mode=True), nn.Hardswish(), nn.AdaptiveAvgPool1d(4), nn.Flatten()),
        nn.Linear(32, 2),
    )


MODELS = {
    make.__name__: make
    for make in (
        plain,
        residual,
        image,
        eegnet,
        branches,
        stacked_lstm,
        last_state,
        no_linear,
        log_power,
        padded,
    )
}


def build(name):
    """The model in eval mode, with batch norms that do something, and its input shape."""
    torch.manual_seed(0)
    model = MODELS[name]().eval()
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d):
            for values in (layer.weight, layer.running_var):
                nn.init.uniform_(values, 0.5, 1.5)
            for values in (layer.bias, layer.running_mean):
                nn.init.normal_(values, 0, 0.2)
        if isinstance(layer, nn.PReLU):
            nn.init.uniform_(layer.weight, -0.2, 0.6)
    return model, IMAGE if name == "image" else SIGNAL


@cache
def float_graph(name):
    """That of `build(name)`, captured once for all tests. Not to be changed."""
    return lower(*build(name))


def random_features(shape, count=64, seed=0):
    """int8 windows of differing strength."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(count, *shape[1:])) * rng.uniform(10, 50, (count, 1, 1, 1))
    return noise.clip(-128, 127).astype(np.int8)


def torch_logits(model, features):
    inputs = torch.from_numpy(features / np.float32(32)).movedim(-1, 1)
    with torch.no_grad():
        return model(inputs[:, :, 0] if features.shape[1] == 1 else inputs).numpy()


def saved_as_onnx(model, path, shape=(3, 64), opset=17, any_batch=True):
    axes = {"x": {0: "batch"}} if any_batch else None
    with warnings.catch_warnings(action="ignore"):
        options = {"input_names": ["x"], "dynamic_axes": axes, "opset_version": opset, "dynamo": False}
        torch.onnx.export(model.eval(), (torch.zeros(1, *shape),), path, **options)
    return path
