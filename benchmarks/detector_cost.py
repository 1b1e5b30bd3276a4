"""Instructions a second of a stored detector from an ADS1299's counts, on a Cortex-M4 and as code for a Cortex-M0+.

Usage: python benchmarks/detector_cost.py RUN. The targets are for the run that release ca9dda4 writes with
preictal pretrained --channels F7-T7,T7-P7,F8-T8,T8-P8 --rate 250 --out RUN
The exit status is 1 if a decision differs from the reference's, or a target is missed.
"""

import sys
import tempfile
from dataclasses import replace

import numpy as np

from preictal.boards import load_amplifier, load_board
from preictal.compiler.image import build_image
from preictal.compiler.library import library_sources
from preictal.compiler.raw_stage import raw_sources
from preictal.core.frontend.raw import RawState
from preictal.core.pipeline import Reference
from preictal.core.run import Run
from preictal.firmware_host.endpoints import Endpoint, connect

RELEASED = {"cortex-m4": (623_769, 0.85), "cortex-m0plus": (4_633_987, 0.70)}
"""What release ca9dda4 takes, and the share of it that is allowed."""
SECONDS = 20


def main(run):
    pipeline, board = Run.open(run).pipeline(), load_board("qemu-m4")
    front = pipeline.front_end
    stage = load_amplifier("ads1299").wired_for(front).stage(front)
    files = library_sources(pipeline).files | raw_sources(pipeline, stage)
    shape = round(SECONDS * stage.rate_hz), len(stage.electrodes)
    offsets = 150_000 * (-1) ** np.arange(shape[1])
    counts = stage.counts(offsets + np.random.default_rng(0).normal(0, 30, shape))
    expected, missed = Reference(pipeline).push(RawState(stage).push(counts)).logits, False
    for core, (released, share) in RELEASED.items():
        with tempfile.TemporaryDirectory() as folder:
            elf = build_image(files, replace(board, core=core), folder).elf
            with connect(Endpoint(board, elf=elf), pipeline.graph) as device:
                device.start()
                records = device.push(counts, True)
        work, exact = records["work"][1:].mean() / front.hop_s, np.array_equal(records["logits"], expected)
        print(
            f"{core}: {work:,.0f} instructions a second, {work / released:.3f} of the release's; exact: {exact}"
        )
        missed |= work > share * released or not exact
    return missed


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1])))
