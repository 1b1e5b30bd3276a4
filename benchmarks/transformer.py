"""A small transformer for four channels, from real EEG to the nRF52840's image, and beside TFLite Micro.

Usage: python benchmarks/transformer.py [FOLDER]. The run is kept in the folder, if one is given. peer.md says how the
peer's figure was taken. The exit status is 1 if an output differs or a target is missed.
"""

import sys
import tempfile
from pathlib import Path

import torch
from inputs import DATA
from torch import nn

from preictal.compress import compress
from preictal.export import export
from preictal.firmware_host import profile, validate
from preictal.train import train

BOARD = "nrf52840-dk"
CHANNELS = "F7-T7,T7-P7,F8-T8,T8-P8"
WIDTH, TOKENS = 32, 31
PEER_INSTRUCTIONS = 8_948_760
"""Of TFLite Micro with CMSIS-NN, for one window of the exported `.tflite` on the Cortex-M4."""


class Transformer(nn.Module):
    """Two convolutions make the tokens of 512 samples. A class token gathers them through two encoder layers."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(
            nn.Conv1d(4, 16, 8, 4), nn.BatchNorm1d(16), nn.ReLU(), nn.Conv1d(16, WIDTH, 4, 4)
        )
        self.token = nn.Parameter(0.02 * torch.randn(1, 1, WIDTH))
        self.positions = nn.Parameter(0.02 * torch.randn(1, TOKENS + 1, WIDTH))
        layer = nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, batch_first=True, norm_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2))

    def forward(self, x):
        tokens = torch.cat([self.token.expand(len(x), -1, -1), self.stem(x).transpose(1, 2)], 1)
        return self.head(self.encoder(tokens + self.positions)[:, 0])


def main(folder):
    torch.manual_seed(0)
    options = {
        "rate_hz": 128,
        "window_s": 4,
        "hop_s": 1,
        "epochs": 4,
        "epoch_windows": 1024,
        "hard_negatives": 0,
    }
    training = train(
        DATA / "chbmit-clips", out=folder, model=Transformer(), channels=CHANNELS, split="pooled", **options
    )
    small = compress(training.run, board=BOARD, max_loss=1, epochs=0)
    exported = export(training.run, board=BOARD)
    checked = validate(training.run, board=BOARD, decisions=12, check=False)
    whole = profile(exported.folder / "tflite-micro/model.tflite", board="qemu-m4", check=False)
    print(f"{training.parameters:,} parameters, of which pruning narrowed {len(small.pruned)} layers")
    print(f"test AUC {small.float['auc']:.3f} in float and {small.int8['auc']:.3f} in int8")
    print(f"library: {exported.library_flash_bytes:,} bytes of flash, {exported.library_ram_bytes:,} of RAM")
    print(
        f"{BOARD} in {checked.ran_on}: {checked.instructions_per_decision:,} instructions a decision, an estimated "
        f"{checked.real_time_share:.1%} of real time; {checked.mismatches} mismatches in {checked.decisions}"
    )
    print(
        f"the network alone on a whole window, M4: {whole.instructions:,} instructions, which is "
        f"{whole.instructions / PEER_INSTRUCTIONS:.2f} of the peer's; {whole.ram_bytes:,} bytes of RAM"
    )
    in_time = checked.passed and checked.real_time_share < 1
    return in_time and whole.passed and 2 * whole.instructions <= PEER_INSTRUCTIONS


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(sys.argv[1] if sys.argv[1:] else scratch) / "run") else 1)
