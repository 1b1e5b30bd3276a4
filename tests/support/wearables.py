"""Standalone images of pipelines that belong to no run, and sessions of wearing them."""

from types import SimpleNamespace

import numpy as np

from preictal.boards import load_amplifier, load_board
from preictal.export.targets import wearable
from preictal.export.targets.request import Request
from preictal.firmware_host.emulation.chips.ads129x import Converters
from preictal.firmware_host.wearable.log_format import read_sessions
from preictal.firmware_host.wearable.wearer import WearableImage, Wearer


class Wearable:
    """Its electrodes carry ten seconds of noise on offsets, again and again."""

    def __init__(
        self, pipeline, folder, amplifier="ads1299", electrodes="C0,C1,C2", board="nrf52840-dk", cc=None
    ):
        self.pipeline, self.amplifier = pipeline, load_amplifier(amplifier, electrodes)
        board, run = load_board(board), SimpleNamespace(pipeline=lambda: pipeline)
        wearable.write(folder, Request(run, "preictal", board, cc, self.amplifier, monitored=True))
        self.elf = folder / "firmware.elf"
        self.image = WearableImage.read(self.elf, board)
        rng, inputs = np.random.default_rng(0), len(self.amplifier.electrodes)
        self.counts = (rng.normal(0, 2000, (2500, inputs)) + rng.uniform(-4e6, 4e6, inputs)).astype(np.int32)

    def switch_on(self, flash=None, **options):
        converters = Converters(self.amplifier, self.counts, repeat=True, **options)
        return Wearer(self.image, self.pipeline, flash or self.image.erased_log(), converters)


def sessions_of(wearer):
    return read_sessions(bytes(wearer.machine.flash.content))


def notes_of(wearer):
    return [(note.kind.name, note.value) for note in sessions_of(wearer)[-1].notes]
