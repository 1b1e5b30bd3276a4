"""Attention and norms as users write them. Each layer takes tokens, (batch, 12, 16)."""

import math

import torch
from torch import nn
from torch.nn import functional as F
from user_models import Forward

TOKENS, WIDTH = 12, 16


def _heads(x, count=2):
    return x.unflatten(2, (count, -1)).transpose(1, 2)


def _merged(x):
    return x.transpose(1, 2).flatten(2)


def _projected(forward):
    return Forward(forward, qkv=nn.Linear(WIDTH, 3 * WIDTH))


def _by_hand(m, x):
    q, k, v = m.qkv(x).reshape(-1, TOKENS, 3, 2, 8).permute(2, 0, 3, 1, 4)
    return _merged(((q * 8**-0.5) @ k.transpose(-2, -1)).softmax(-1) @ v)


def _interleaved(m, x):
    q, k, v = m.qkv(x).reshape(-1, TOKENS, 2, 24).chunk(3, -1)
    weights = (torch.einsum("bqhd,bkhd->bhqk", q, k) / math.sqrt(8)).softmax(3)
    return torch.einsum("bhqk,bkhd->bqhd", weights, v).flatten(2)


def _masked(m, x):
    q, k, v = m.qkv(x).chunk(3, -1)
    future = torch.ones(TOKENS, TOKENS).triu(1) > 0
    return torch.bmm((torch.bmm(q, k.transpose(1, 2)) / 4).masked_fill(future, -torch.inf).softmax(2), v)


def _scaled_dot_product(**options):
    return _projected(
        lambda m, x: _merged(F.scaled_dot_product_attention(*map(_heads, m.qkv(x).chunk(3, -1)), **options))
    )


def _class_token(m, x):
    return m.encoder(torch.cat([m.token.expand(x.size(0), -1, -1), x], 1) + m.positions)[:, 0]


def _pooled_by_hand(m, x):
    powers = m.score(x).tanh().mul(3).exp()
    return (x * (powers / powers.sum(1, keepdim=True))).sum(1)


def _layer_norm_by_hand(m, x):
    return (x - x.mean(-1, keepdim=True)) / torch.sqrt(x.var(-1, keepdim=True, unbiased=False) + 1e-5)


def _annotated_norm(m, x):
    return m.gain * (x - x.mean(-1, keepdim=True)) / (x.std(-1, keepdim=True) + 1e-6) + m.gain


def _keras_norm(m, x):
    deviations = x - x.mean(-1, keepdim=True)
    variance = (deviations * deviations).mean(-1, keepdim=True) - deviations.mean(-1, keepdim=True).square()
    return deviations * (m.gain / (variance.clamp(min=0) + 1e-3).sqrt()) + m.gain


def _over_time(norm):
    return Forward(lambda m, x: m.norm(x.transpose(1, 2)), norm=norm)


def encoder(**options):
    return nn.TransformerEncoderLayer(WIDTH, 2, 32, batch_first=True, **options)


def _random(*shape):
    return nn.Parameter(torch.randn(shape))


LAYERS = {
    "multi-head": lambda: Forward(
        lambda m, x: m.attend(x, x, x)[0], attend=nn.MultiheadAttention(WIDTH, 4, batch_first=True)
    ),
    "time first": lambda: Forward(
        lambda m, x: m.attend(*[x.transpose(0, 1)] * 3, need_weights=False)[0].mean(0),
        attend=nn.MultiheadAttention(WIDTH, 1),
    ),
    "learned query": lambda: Forward(
        lambda m, x: m.attend(m.query.expand(x.size(0), -1, -1), x, x)[0],
        attend=nn.MultiheadAttention(WIDTH, 2, batch_first=True),
        query=_random(1, 2, WIDTH),
    ),
    "encoder": lambda: nn.TransformerEncoder(encoder(), 2, enable_nested_tensor=False),
    "class token": lambda: Forward(
        _class_token,
        encoder=encoder(norm_first=True, activation="gelu"),
        token=_random(1, 1, WIDTH),
        positions=_random(1, TOKENS + 1, WIDTH),
    ),
    "scaled dot product": _scaled_dot_product,
    "causal": lambda: _scaled_dot_product(is_causal=True),
    "by hand": lambda: _projected(_by_hand),
    "interleaved": lambda: _projected(_interleaved),
    "masked": lambda: _projected(_masked),
    "pooled": lambda: Forward(lambda m, x: (x * m.score(x).softmax(1)).sum(1), score=nn.Linear(WIDTH, 1)),
    "pooled by hand": lambda: Forward(_pooled_by_hand, score=nn.Linear(WIDTH, 1)),
    "covariance": lambda: Forward(lambda m, x: x.transpose(1, 2) @ x.relu() / TOKENS),
    "layer norm": lambda: nn.LayerNorm(WIDTH),
    "window norm": lambda: nn.LayerNorm((TOKENS, WIDTH)),
    "group norm": lambda: _over_time(nn.GroupNorm(4, WIDTH)),
    "instance norm": lambda: _over_time(nn.InstanceNorm1d(WIDTH, affine=True)),
    "RMS norm": lambda: nn.RMSNorm(WIDTH),
    "layer norm by hand": lambda: Forward(_layer_norm_by_hand),
    "annotated norm": lambda: Forward(_annotated_norm, gain=_random(WIDTH)),
    "Keras's norm": lambda: Forward(_keras_norm, gain=_random(WIDTH)),
    "RMS norm by hand": lambda: Forward(lambda m, x: x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-6)),
    "unit length": lambda: Forward(lambda m, x: F.normalize(x, dim=1)),
    "relative power": lambda: Forward(
        lambda m, x: x.square().mean(1) / (x.square().mean((1, 2))[:, None] + 0.1)
    ),
}


def on_tokens(layer):
    """A model for (batch, 3, 64), whose norms have weights that do something."""
    tokens = Forward(lambda m, x: m.conv(x).transpose(1, 2), conv=nn.Conv1d(3, WIDTH, 20, 4))
    model = nn.Sequential(tokens, layer, nn.Flatten(), nn.LazyLinear(2)).eval()
    model(torch.zeros(2, 3, 64))
    for name, weights in layer.named_parameters():
        if weights.ndim == 1 or "norm" in name or isinstance(layer, nn.LayerNorm):
            weights.data += 0.3 * torch.randn_like(weights)
        elif "qkv" in name or "in_proj" in name:  # or every query would weigh all tokens alike
            weights.data *= 2.5
    return model
