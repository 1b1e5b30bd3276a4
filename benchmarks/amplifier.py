"""What an amplifier's stage costs, and whether real EEG raises the same alarms on offsets and drift.

Usage: python benchmarks/amplifier.py cost, or python benchmarks/amplifier.py alarms RUN [BOARD ...], with a run for
C3-P3 and C4-P4, such as: preictal pretrained --channels C3-P3,C4-P4 --rate 250 --out RUN
"""

import sys
import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from inputs import DATA

from preictal.boards import load_amplifier, load_board
from preictal.compiler.image import build_image
from preictal.compiler.library import library_sources
from preictal.compiler.raw_stage import raw_sources
from preictal.core.decision import Decisions, State
from preictal.core.frontend.raw import RawState
from preictal.core.pipeline import Reference
from preictal.core.run import Run
from preictal.eeg.dataset.stored import open_data
from preictal.firmware_host.endpoints import Endpoint, connect
from preictal.firmware_host.sources.counts import recorded_counts
from preictal.firmware_host.validation.replay import Follower

CHAIN = ("FP1", "F7", "T7", "P7", "O1", "O2", "P8", "T8", "F8")
SHAPES = ((250, 256, 1), (250, 256, 4), (250, 256, 8), (250, 64, 4), (250, 250, 4), (500, 256, 4))
"""The amplifier's rate, the model's, and the channels."""
EMULATED_RECORDINGS = 3


def disturbed(stage, counts):
    """Neighbouring electrodes get offsets of +150 and -150 mV, which drift towards zero at 80 µV/s."""
    microvolts = 150_000 - 80 * np.arange(len(counts))[:, None] / stage.rate_hz
    return counts + stage.counts(microvolts * (-1) ** np.arange(counts.shape[1]))


def device_for(pipeline, stage, board, folder):
    files, board = library_sources(pipeline).files | raw_sources(pipeline, stage), load_board(board)
    return connect(Endpoint(board, elf=build_image(files, board, folder).elf), pipeline.graph)


def cost(folder):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    from pipelines import random_pipeline

    for from_hz, to_hz, channels in SHAPES:
        pipeline, names = (
            random_pipeline(channels=channels),
            tuple(map("-".join, pairwise(CHAIN))),
        )
        front = pipeline.front_end
        front = replace(
            front, channels=names[:channels], filter=replace(front.filter, rate_hz=to_hz).judging(0.25)
        )
        stage = replace(load_amplifier("ads1299").wired_for(front), rate_hz=from_hz).stage(front)
        # The signal starts far enough from its first sample that the offset is always being pulled.
        microvolts = np.random.default_rng(0).normal(1500, 30, (4 * from_hz, channels + 1))
        microvolts[0] = 0
        counts, works = disturbed(stage, stage.counts(microvolts * (-1) ** np.arange(channels + 1))), []
        with device_for(replace(pipeline, front_end=front), stage, "qemu-m4", folder) as device:
            for frames, raw in ((counts, True), (RawState(stage).push(counts), False)):
                device.start()
                works.append(device.push(frames, raw)["work"][1:].mean())
        each = (works[0] - works[1]) / front.hop_s / channels
        print(f"{from_hz} to {to_hz} Hz, {channels} channels: {each:,.0f} instructions a second for each")


def alarms(folder, run, *boards):
    pipeline = Run.open(run).pipeline()
    stage = load_amplifier("ads1299").wired_for(pipeline.front_end).stage(pipeline.front_end)
    segments = open_data(run, DATA / "chbmit-onsets").segments
    samples = [np.concatenate(list(segment.raw())) for segment in segments]
    clean = [Reference(pipeline).push(each) for each in samples]
    # A score at the threshold can go either way. This shows how often that happens for the least of causes.
    nudged = [each + (np.random.default_rng(0).random(each.shape) < 0.1) * (each < 32767) for each in samples]
    control = Decisions.join([Reference(pipeline).push(each) for each in nudged]).alarm
    kept = (control & Decisions.join(clean).alarm).sum()
    print(
        f"one count added to a tenth of the clean samples: {control.sum()} alarms, {kept} in both", flush=True
    )
    alarming = [index for index, decisions in enumerate(clean) if decisions.alarm.any()]
    for board in boards or ("native", "qemu-m4", "nrf52840-dk"):
        chosen = (
            range(len(clean)) if board == "native" else alarming[:: len(alarming) // EMULATED_RECORDINGS + 1]
        )
        totals = np.zeros(6, int)
        with device_for(pipeline, stage, board, folder) as device:
            for index in chosen:
                counts = disturbed(stage, np.concatenate(list(recorded_counts(segments[index], stage))))
                batches = list(Follower(device, pipeline, stage).push(counts))
                found = Decisions.join([batch.decided for batch in batches])
                totals += (
                    *(
                        len(found),
                        sum(batch.differs.sum() for batch in batches),
                        (found.state == State.NO_SIGNAL).sum(),
                    ),
                    *(clean[index].alarm.sum(), found.alarm.sum(), (found.alarm & clean[index].alarm).sum()),
                )
        report = "{} decisions, {} mismatches, {} without signal; alarms: {} clean, {} raw, {} in both"
        print(f"{board}, {len(chosen)} recordings: {report.format(*totals)}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"cost": cost, "alarms": alarms}[sys.argv[1]](scratch, *sys.argv[2:])
