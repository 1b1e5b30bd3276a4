"""`bilstm`: the stacked LSTM of Thara et al. 2019."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from .base import Model, Size, Spec

SKIP = 4
STEPS = 45
"""The paper keeps every fourth of a row's 178 samples, which leaves so many steps."""
MIN_STEPS = 11
"""A preset's `frame` shrinks so that a window keeps so many steps. Frames of 16 leave the paper's rows just those."""


class BiLstm(Model):
    """Two LSTM layers and two dense ones.

    The paper's presets keep every fourth sample: `paper` runs one way, as its table does, and
    `paper-bidirectional` both ways, as its text says. `small` drops no sample, and instead gives each of at
    most 45 steps several. That makes the first layer a bank of filters, so it gets a `frame` of 16 where it can.
    Its input has a wider `full_scale`, since half of a seizure's samples would saturate at the usual one.
    """

    presets: ClassVar = {
        "small": Size(
            (24, 16), {"bidirectional": True, "skips": False, "dropout": 0.1, "frame": 16, "full_scale": 20}
        ),
        "paper": Size((56, 20), {"bidirectional": False, "skips": True, "dropout": 0.3}),
        "paper-bidirectional": Size((56, 20), {"bidirectional": True, "skips": True, "dropout": 0.3}),
    }
    learning_rate = 1e-2
    weight_decay = 0.1

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        channels, samples = spec.shape
        units, hidden = spec.size.widths
        options = spec.size.options
        if options["skips"]:
            self.frame = 1
            self.used = slice(None, None, SKIP)
        else:
            wanted_frame = min(options.get("frame", 1), samples // MIN_STEPS)
            self.frame = max(wanted_frame, math.ceil(samples / STEPS))
            self.used = slice(samples % self.frame, None)  # the oldest samples may not fill a frame
        self.lstm = nn.LSTM(
            channels * self.frame,
            units,
            num_layers=2,
            batch_first=True,
            dropout=options["dropout"],
            bidirectional=options["bidirectional"],
        )
        _set_biases_as_keras(self.lstm)
        self.dropout = nn.Dropout(options["dropout"])
        directions = 2 if options["bidirectional"] else 1
        self.hidden = nn.Linear(units * directions, hidden)
        self.head = nn.Linear(hidden, spec.classes)

    def forward(self, x: Tensor) -> Tensor:
        steps = x[:, :, self.used].transpose(1, 2).reshape(x.size(0), -1, self.lstm.input_size)
        _, (states, _) = self.lstm(steps)  # the last hidden state of each layer and direction
        last = torch.cat([states[-2], states[-1]], dim=1) if self.lstm.bidirectional else states[-1]
        logits: Tensor = self.head(self.hidden(self.dropout(last)).tanh())
        return logits


def _set_biases_as_keras(lstm: nn.LSTM) -> None:
    """Each gate has one bias, so torch's second stays zero. The forget gate starts open."""
    forget_gate = slice(lstm.hidden_size, 2 * lstm.hidden_size)
    for name, parameter in lstm.named_parameters():
        if name.startswith("bias_ih"):
            nn.init.zeros_(parameter)
            parameter.data[forget_gate] = 1
        elif name.startswith("bias_hh"):
            nn.init.zeros_(parameter).requires_grad_(False)
