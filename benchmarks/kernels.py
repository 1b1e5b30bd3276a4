"""Instructions, estimated cycles, RAM and flash against TFLite Micro with CMSIS-NN, and those of `wrist`.

Usage: python benchmarks/kernels.py [FOLDER]. The folder holds the eight models, and is `yardstick` in the data
folder (see inputs.py) unless given. peer.md says where they come from, and how peer.csv was taken. The exit status
is 1 if an output differs or a target is missed.
"""

import csv
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from inputs import SHARED
from tflite_micro.python.tflite_micro.runtime import Interpreter

from preictal.boards import load_board
from preictal.boards.board import Timing
from preictal.compiler.codegen.network import compile_network
from preictal.compiler.image import build_image
from preictal.compress import compress
from preictal.core.tflite.reader import load_tflite
from preictal.eeg import simulate
from preictal.firmware_host import profile, validate
from preictal.firmware_host.cycles.estimate import HIGHEST_ERROR, LOWEST_ERROR, time_network
from preictal.train import train

SPEED_TARGETS = {"m4": (1.8, 1.3), "m55": (1.2, 0.9)}
"""The peer's instructions over ours: in geometric mean, and on each model."""
GCC = "arm-none-eabi-gcc"
MOST_INSTRUCTIONS = {
    "kws_ref_model": 3_230_000,
    "pretrainedResnet_quant": 11_910_000,
    "eegnet_8ch": 2_800_000,
}
"""On the M4."""
MLPERF_CYCLES = {
    "kws_ref_model": 5_210_000,
    "pretrainedResnet_quant": 19_900_000,
    "more/vww_96_int8": 10_700_000,
    "ad01_int8": 486_000,
}
"""The fewest that MLPerf Tiny has measured on an STM32L4R5. Ours are estimates, so they are shown and not judged."""
STM32L4R5 = replace(load_board("qemu-m4"), timing=Timing(5, 16, 1024, 256, prefetch=True))
"""With a single bank of flash, as ST ran it."""
RELEASED = [
    ("more/vww_96_int8", "m4", "instructions", 10_053_079, 0.62),
    ("more/vww_96_int8", "m4", "flash_bytes", 274_608, 0.5),
    ("kws_ref_model", "m4", "instructions", 2_999_936, 0.93),
    ("kws_ref_model", "m55", "instructions", 1_131_823, 0.80),
    ("resnet_18ch", "m55", "instructions", 1_142_954, 0.85),
]
"""Figures of release ca9dda4, each with the share of it that is allowed."""
STREAMED, HOP, DECISIONS = "temporal_18ch", 256, 4


def measure(path, cpu, folder, hop=None, cc=None):
    """The profile on random input, and how many of its outputs differ from the TFLite Micro interpreter's."""
    interpreter = Interpreter.from_file(str(path), arena_size=1 << 20)
    shape, rng = list(interpreter.get_input_details(0)["shape"]), np.random.default_rng(0)
    if hop:
        inputs = rng.integers(-128, 128, (*shape[:2], shape[2] + (DECISIONS - 1) * hop, shape[3]), np.int8)
        windows = [inputs[:, :, i * hop :][:, :, : shape[2]] for i in range(DECISIONS)]
    else:
        windows = inputs = rng.integers(-128, 128, (2, *shape), np.int8)
    result = profile(
        path, board=f"qemu-{cpu}", hop=hop, cc=cc, inputs=inputs, outputs=folder / "y.npy", check=False
    )
    mismatches = 0
    for window, output in zip(windows, np.load(folder / "y.npy"), strict=True):
        interpreter.set_input(np.ascontiguousarray(window), 0)
        interpreter.invoke()
        mismatches += not np.array_equal(interpreter.get_output(0).ravel(), output)
    return result, mismatches


def windowed(yardstick, cpu, cc, peers, folder):
    label = f"{cpu}, {'gcc' if cc else 'zig'}"
    print(f"\n{label:<24}instructions  a MAC  peer/ours     RAM    peer    image     peer  cycles (estimate)")
    speeds, cycles, memories, mismatches = [], [], [], 0
    for (model, its_cpu), peer in peers.items():
        if its_cpu != cpu:
            continue
        path = yardstick / f"{model}.tflite"
        ours, wrong = measure(path, cpu, folder, cc=cc)
        # The peer's flash is a whole image, so ours includes the start-up code and the serial protocol.
        network = compile_network(load_tflite(path))
        image = build_image(network.files, f"qemu-{cpu}", folder, application="network", cc=cc)
        speeds.append(peer["instructions"] / ours.instructions)
        memories.append((peer["ram_bytes"] / ours.ram_bytes, peer["flash_bytes"] / image.flash_bytes))
        mismatches += wrong
        line = (
            f"{model:<24}{ours.instructions:>12,}{ours.instructions / peer['macs']:>7.2f}{speeds[-1]:>11.2f}"
            f"{ours.ram_bytes:>8,}{peer['ram_bytes']:>8,}{image.flash_bytes:>9,}{peer['flash_bytes']:>9,}"
        )
        if cpu == "m4":
            cycles.append(peer["estimated_cycles"] / ours.estimated_cycles)
            line += f"  {ours.estimated_cycles:,}, peer/ours {cycles[-1]:.2f}"
            if model in MOST_INSTRUCTIONS:
                yield f"{label}: instructions of {model}", ours.instructions, "<=", MOST_INSTRUCTIONS[model]
        print(line, flush=True)
    mean, each = SPEED_TARGETS[cpu]
    yield f"{label}: peer's instructions / ours, geometric mean", geometric_mean(speeds), ">=", mean
    yield f"{label}: peer's instructions / ours, least", min(speeds), ">=", each
    if cycles:
        yield f"{label}: peer's estimated cycles / ours, geometric mean", geometric_mean(cycles), ">=", mean
    yield f"{label}: peer's RAM / ours, least", min(ram for ram, _ in memories), ">=", 1
    yield f"{label}: peer's flash / ours, least", min(flash for _, flash in memories), ">=", 1
    yield f"{label}: mismatches", mismatches, "<=", 0


def against_release(yardstick, folder):
    for model, cpu, key, released, share in RELEASED:
        ours, _ = measure(yardstick / f"{model}.tflite", cpu, folder)
        yield f"{model}, {cpu}: {key} / the release's", getattr(ours, key) / released, "<=", share


def beside_mlperf(yardstick, folder):
    print(f"\n{'cycles on an STM32L4R5':<24}    estimate  its range by the calibration  best measured")
    for model, best in MLPERF_CYCLES.items():
        path = yardstick / f"{model}.tflite"
        ours, mismatches = measure(path, "m4", folder)
        network = compile_network(load_tflite(path))
        image = build_image(network.files, "qemu-m4", folder, application="network")
        cycles = time_network(image.elf, STM32L4R5, network).cycles(ours.instructions)
        least, most = cycles / (1 + HIGHEST_ERROR), cycles / (1 + LOWEST_ERROR)
        print(f"{model:<24}{cycles:>12,}{least:>15,.0f} to{most:>12,.0f}{best:>15,}", flush=True)
        yield f"{model}: mismatches", mismatches, "<=", 0


def streamed(yardstick, peer, folder):
    ours, mismatches = measure(yardstick / f"{STREAMED}.tflite", "m4", folder, HOP)
    label = f"{STREAMED}, hop {HOP}, m4"
    print(f"\n{label}: {ours.instructions:,} instructions a decision, {ours.ram_bytes:,} bytes of RAM")
    yield f"{label}: peer's instructions / ours", peer["instructions"] / ours.instructions, ">=", 15
    yield f"{label}: peer's RAM / ours", peer["ram_bytes"] / ours.ram_bytes, ">=", 6
    yield f"{label}: mismatches", mismatches, "<=", 0


def wrist(folder):
    """The cost depends on the model's shape, so a short training on simulated EEG will do."""
    simulate(folder / "sim", patients=1, hours=0.2, channels=18, rate_hz=256)
    run = train(folder / "sim", out=folder / "run", task="detect", model="wrist", hop_s=1, epochs=1).run
    compress(run, board="qemu-m4", max_loss=0.5)
    result = validate(run, board="qemu-m4", decisions=12, check=False)
    label = "wrist, 18 channels at 256 Hz, m4"
    print(
        f"{label}: {result.library_ram_bytes:,} bytes of RAM and {result.library_flash_bytes:,} of flash in the "
        f"library, {result.stack_bytes:,} of stack"
    )
    yield f"{label}: instructions a second", result.instructions_per_decision, "<=", 1_300_000
    yield f"{label}: RAM of the whole image", result.ram_bytes, "<=", 16 << 10
    yield f"{label}: mismatches", result.mismatches, "<=", 0


def main(yardstick):
    with open(Path(__file__).with_name("peer.csv"), newline="") as file:
        rows = [(row.pop("model"), row.pop("cpu"), row) for row in csv.DictReader(file)]
    peers = {
        (model, cpu): {key: int(value) for key, value in row.items() if value} for model, cpu, row in rows
    }
    models = {model for model, _ in peers} | MLPERF_CYCLES.keys()
    if absent := sorted(model for model in models if not (yardstick / f"{model}.tflite").is_file()):
        sys.exit(f"{yardstick} lacks {', '.join(absent)}. benchmarks/peer.md says how to get them.")
    builds = [("m4", None), ("m55", None)]
    if shutil.which(GCC):
        builds.append(("m55", GCC))
    else:
        print(f"{GCC} is not installed, so the M55 is measured with zig alone.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        checks = [check for cpu, cc in builds for check in windowed(yardstick, cpu, cc, peers, folder)]
        checks += [*against_release(yardstick, folder), *beside_mlperf(yardstick, folder)]
        checks += [*streamed(yardstick, peers[STREAMED, "m4"], folder), *wrist(folder)]
    print()
    missed = 0
    for label, value, relation, target in checks:
        met = value >= target if relation == ">=" else value <= target
        missed += not met
        print(f"{label:<62}{round(value, 2):>11,}  {relation} {target:<11,}{'met' if met else 'MISSED'}")
    return missed


if __name__ == "__main__":
    sys.exit(1 if main(Path(sys.argv[1]) if sys.argv[1:] else SHARED / "yardstick") else 0)
