"""Seeded torch modules, put together as users would. Most of them neither pad nor recur, and so stream."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from user_models import Forward

SHAPE = 1, 1, 160, 3
HOP = 8
"""The strides of a module divide it."""

ACTIVATIONS = nn.ReLU, nn.ReLU6, nn.ELU, nn.GELU, nn.SiLU, nn.Tanh, nn.Hardswish, nn.LeakyReLU, nn.Softplus
ENDINGS = {
    "logits": (2, lambda z: z),
    "one logit": (1, lambda z: z.squeeze()),
    "softmax": (2, lambda z: z.softmax(1)),
    "log-softmax": (2, lambda z: z.log_softmax(1)),
    "sigmoid": (1, lambda z: z.sigmoid()),
    "two sigmoids": (2, lambda z: z.sigmoid()),
    "sigmoid, indexed": (1, lambda z: z.sigmoid()[:, 0].float()),
    "sigmoid, clamped": (1, lambda z: z.sigmoid().clamp(1e-4, 1 - 1e-4).mean(1)),
    "sigmoid by hand": (1, lambda z: 1 / (1 + torch.exp(-z))),
    "sigmoid as a tanh": (1, lambda z: 0.5 + 0.5 * torch.tanh(z / 2)),
    "one less a sigmoid": (1, lambda z: 1 - torch.sigmoid(-z)),
    "both from a sigmoid": (1, lambda z: torch.cat([1 - z.sigmoid(), z.sigmoid()], 1)),
    "log-sigmoid": (1, F.logsigmoid),
    "softmax, indexed": (2, lambda z: z.softmax(1)[:, 1]),
    "softmax by hand": (2, lambda z: z.exp() / z.exp().sum(1, keepdim=True)),
    "softmax, logged": (2, lambda z: (z.softmax(1) + 1e-8).log()),
    "log-softmax, undone": (2, lambda z: z.log_softmax(1).exp()),
    "log-softmax by hand": (2, lambda z: z - z.logsumexp(1, keepdim=True)),
}
"""How many logits each takes, and what it makes of them. None changes the log-odds of the seizure."""


def ending_in(name, body):
    return Forward(lambda m, x: ENDINGS[name][1](m.body(x)), body=body).eval()


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _convolution(rng, width):
    taps, dilation, groups = _pick(rng, (1, 3, 4, 5)), _pick(rng, (1, 1, 2)), _pick(rng, (1, 1, 2, width))
    convolution = nn.Conv1d(width, width, taps, dilation=dilation, groups=groups)
    return nn.Sequential(convolution, nn.BatchNorm1d(width), _pick(rng, ACTIVATIONS)())


def _residual(rng, width):
    def forward(m, x):
        y = m.branch(x)
        return y + x[..., -y.shape[2] :]

    return Forward(forward, branch=_convolution(rng, width))


def _in_place(rng, width):
    """The idle dropout hands on its very input, so the ReLU changes the shortcut too."""
    branch = nn.Sequential(nn.Dropout(), nn.ReLU(inplace=True), nn.Conv1d(width, width, 1))
    return nn.Sequential(nn.Conv1d(width, width, 3), Forward(lambda m, x: m.branch(x) + x, branch=branch))


def _branches(rng, width):
    def forward(m, x):
        return torch.cat([m.short(x)[..., 4:].relu(), m.long(x).tanh()], 1)

    return Forward(forward, short=nn.Conv1d(width, width // 2, 1), long=nn.Conv1d(width, width // 2, 5))


def _gate(rng, width):
    return nn.Sequential(nn.Conv1d(width, 2 * width, 3), nn.GLU(1))


def _line_length(rng, width):
    return Forward(lambda m, x: (x[..., 1:] - x[..., :-1]).abs())


def _padded(rng, width):
    mode = _pick(rng, ("zeros", "reflect", "replicate"))
    return nn.Sequential(nn.Conv1d(width, width, 5, padding=2, padding_mode=mode), nn.PReLU(width))


def _recurrent(rng, width):
    lstm = nn.LSTM(width, width, batch_first=True)
    return Forward(lambda m, x: m.lstm(x.transpose(1, 2))[0].transpose(1, 2), lstm=lstm)


def _halving(rng, width):
    return _pick(rng, (nn.MaxPool1d(2), nn.AvgPool1d(3, 2), nn.Conv1d(width, width, 4, 2)))


def _summary(rng):
    summaries = (
        lambda m, x: x.mean(2),
        lambda m, x: x.amax(2),
        lambda m, x: (x.square().mean(2) + 0.01).log(),
        lambda m, x: x.flatten(1),
    )
    return Forward(_pick(rng, summaries))


@dataclass(frozen=True)
class RandomModule:
    """`module` is `body`, which gives logits, with an ending."""

    module: nn.Module
    body: nn.Module


def random_module(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    width, ending = _pick(rng, (4, 6, 8, 12)), _pick(rng, list(ENDINGS))
    makers = [
        _pick(rng, (_convolution, _residual, _in_place, _branches, _gate, _line_length)) for _ in range(3)
    ]
    makers += [_halving] * int(rng.integers(3))
    if seed % 6 == 5:  # these cannot stream
        makers.append(_pick(rng, (_padded, _recurrent)))
    rng.shuffle(makers)
    body = nn.Sequential(nn.Conv1d(SHAPE[3], width, 6, _pick(rng, (1, 2))), _pick(rng, ACTIVATIONS)())
    body.extend([*(make(rng, width) for make in makers), _summary(rng), nn.LazyLinear(ENDINGS[ending][0])])
    with torch.no_grad():  # the head gets its weights, and the batch norms statistics of their own
        for _ in range(8):
            body(torch.randn(4, SHAPE[3], SHAPE[2]))
    return RandomModule(ending_in(ending, body), body)
