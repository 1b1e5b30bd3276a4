"""The standalone image of the shipped detector, in the emulator: its cost, its log on real EEG, and power cuts.

Usage: python benchmarks/wearable.py cost, python benchmarks/wearable.py log, or python benchmarks/wearable.py cuts [N].
It exits with status 1 if a target is missed.
"""

import random
import sys
import tempfile
from pathlib import Path

import numpy as np
from inputs import DATA

from preictal.boards import load_board
from preictal.boards.board import LOG_PAGE_BYTES
from preictal.compress import pretrained
from preictal.core.run import Run
from preictal.export import export
from preictal.firmware_host import validate
from preictal.firmware_host.emulation.chips.ads129x import Converters
from preictal.firmware_host.wearable.emulated_log import kept_flash
from preictal.firmware_host.wearable.log_format import (
    Kind,
    page_header,
    page_records,
    read_records,
    read_sessions,
)
from preictal.firmware_host.wearable.wearer import WearableImage, Wearer

BOARD = load_board("nrf52840-dk")
MOST_FLASH_BYTES, MOST_RAM_BYTES, LEAST_SLEEP = 80 * 1024, 96 * 1024, 0.95
READY_S = 0.7
"""From power-up until the monitor takes a press of its button."""


def detector(folder: Path, channels: str) -> Run:
    pretrained(channels, 250, out=folder / "run")
    return Run.open(folder / "run")


def cost(folder: Path) -> bool:
    """Four channels, on simulated EEG with seizures, so the time includes writing their EEG to the log."""
    run, met = detector(folder, "temporal"), True
    print("| converter | flash | RAM | peak stack | instructions a second | asleep | mA | hours on 100 mAh |")
    for amplifier in ("ads1299", "ads1294"):
        result = validate(run, target="wearable", board=BOARD, amplifier=amplifier)
        worn, energy = result.worn, result.energy
        sizes = result.flash_bytes, result.ram_bytes, result.stack_bytes, result.instructions_per_decision
        currents = " + ".join(f"{part.mean_ma:.2f}" for part in energy.parts)
        print(f"| {amplifier} |", *(f"{size:,} |" for size in sizes), end=" ")
        print(f"{worn.sleep_share:.1%} | {currents} | {24 * energy.battery_days:.1f} |")
        print(
            f"{result.decisions} decisions, {result.alarms} alarms, pins within {worn.worst_delay_s} s",
            worn.faults,
        )
        met &= sizes[0] <= MOST_FLASH_BYTES and sizes[1] <= MOST_RAM_BYTES and worn.sleep_share >= LEAST_SLEEP
    return met


def log(folder: Path) -> bool:
    run = detector(folder, "C3-P3,C4-P4")
    result = validate(
        run, DATA / "chbmit-onsets", patient="chb01", target="wearable", board=BOARD, decisions=400
    )
    flash = kept_flash(BOARD).log
    stretches = [stretch for session in read_sessions(flash) for stretch in session.stretches]
    packed = sum(len(record.payload) + 12 for record in read_records(flash) if record.kind == Kind.SIGNAL)
    samples = sum(stretch.samples.size for stretch in stretches)
    print(
        f"{result.decisions} decisions, {result.mismatches} mismatches, {result.alarms} alarms: {result.worn}"
    )
    print(f"{samples:,} samples in the log, at {packed / samples:.2f} bytes each")
    return result.alarms > 0


def cuts(folder: Path, count: int = 1000) -> bool:
    """In each session the wearer marks an event, and the power fails while that is written, or soon after."""
    run = detector(folder, "temporal")
    done = export(run, target="wearable", board=BOARD)
    image, pipeline, rng = WearableImage.read(done.elf, BOARD), run.pipeline(), random.Random(0)
    counts = np.random.default_rng(0).normal(0, 2000, (2500, len(done.amplifier.electrodes))).astype(np.int32)
    flash, lost = image.erased_log(), 0
    pages: dict[int, tuple[bytes, set[object]]] = {}
    for _ in range(count):
        machine = Wearer(image, pipeline, flash, Converters(done.amplifier, counts)).machine
        machine.run(READY_S)
        machine.run(1, until=lambda: machine.asleep)  # noqa: B023
        machine.chip.button_down = True
        machine.run(machine.chip.compare_s - machine.now_s)
        before = flash.erases_begun.copy()
        machine.cut_power(rng.uniform(0, rng.choice([0.015, 0.015, 0.2])))
        for page in range(BOARD.wearable.log_bytes // LOG_PAGE_BYTES):
            content = bytes(flash.content[page * LOG_PAGE_BYTES :][:LOG_PAGE_BYTES])
            earlier, held = pages.get(page, (b"", set()))
            if content != earlier:
                records = set(page_records(content)) if page_header(content) else set()
                if flash.erases_begun[page] == before[page]:  # or else it was its ring's oldest
                    lost += len(held - records)
                pages[page] = content, records
    marks = sum(record.kind == Kind.MARK for _, records in pages.values() for record in records)
    print(f"{count:,} cuts, {flash.torn_words} of them within a word.")
    print(
        f"{lost} finished records were lost. {flash.erases.total()} pages were erased; {marks} marks are held."
    )
    return not lost and marks > 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = {"cost": cost, "log": log, "cuts": cuts}[sys.argv[1]]
        sys.exit(0 if benchmark(Path(scratch), *map(int, sys.argv[2:])) else 1)
