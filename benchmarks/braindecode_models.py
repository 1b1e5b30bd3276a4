"""braindecode's models from training to the emulated M4, on real EEG: what int8 loses, and what each costs.

Names on the command line choose some of the models.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import braindecode.models
import numpy as np
import torch
from inputs import DATA
from tflite_micro.python.tflite_micro import runtime

from preictal.compress import compress
from preictal.core.graph.reference import run_graph
from preictal.eeg.dataset.stored import open_part
from preictal.export import export
from preictal.firmware_host import validate
from preictal.train import train

MODELS = """
    EEGNet ShallowFBCSPNet Deep4Net EEGTCNet EEGITNet EEGNeX EEGInceptionERP SPARCNet TSception SleepStagerChambon2018
    ATCNet EEGConformer
""".split()  # noqa: SIM905
TOO_LARGE = {"SPARCNet": {"flash": "1000KiB", "epochs": 0}}
"""Whole, it is just past the 1 MiB of the board."""
RATE_HZ, WINDOW_S = 128, 4
OPTIONS = {
    "split": "pooled",
    "rate_hz": RATE_HZ,
    "window_s": WINDOW_S,
    "hop_s": 2,
    "epochs": 4,
    "epoch_windows": 1024,
    "hard_negatives": 0,
}


def trained(name, out):
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        model = getattr(braindecode.models, name)(
            n_chans=2, n_outputs=2, n_times=RATE_HZ * WINDOW_S, sfreq=RATE_HZ
        )
        return train(DATA / "chbmit-onsets", out=out, model=model, learning_rate=1e-3, **OPTIONS)


def interpreter_mismatches(run, file):
    """Of 20 test windows, for the exported `.tflite` in TFLite Micro."""
    pipeline, windows = run.pipeline(), open_part(run, "test")
    chosen = np.linspace(0, len(windows) - 1, 20).astype(int)
    features = pipeline.front_end.features.apply(windows.filtered(chosen))
    interpreter, wrong = runtime.Interpreter.from_file(str(file), arena_size=8 << 20), 0
    for window, wanted in zip(features, run_graph(pipeline.graph, features), strict=True):
        interpreter.set_input(np.ascontiguousarray(window[None]), 0)
        interpreter.invoke()
        wrong += not np.array_equal(interpreter.get_output(0).ravel(), wanted)
    return wrong


def row(name, out):
    training = trained(name, out)
    small = compress(training.run, max_loss=1, **TOO_LARGE.get(name, {"epochs": 1}))
    exported = export(training.run, target="cortex-m", board="qemu-m4")
    for target in ("arduino", "zephyr"):  # the TFLite Micro and ONNX files come with the first export
        export(training.run, target=target)
    checked = validate(training.run, board="qemu-m4", decisions=20)
    return (
        f"{name} | {training.parameters:,} | {small.float['auc']:.3f} | {small.int8['auc']:.3f} | "
        f"{exported.library_flash_bytes:,} | {exported.library_ram_bytes:,} | "
        f"{checked.instructions_per_decision:,} | {checked.mismatches} | "
        f"{interpreter_mismatches(training.run, exported.folder / 'tflite-micro/model.tflite')} | "
        f"{exported.onnx_int8_lsb}"
    )


def main():
    print(
        "| model | parameters | AUC, float | int8 | flash | RAM | instructions | mismatches, C | TFLite Micro | "
        "ONNX, LSB off |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name in sys.argv[1:] or MODELS:
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {row(name, Path(folder) / 'run')} |", flush=True)


if __name__ == "__main__":
    main()
