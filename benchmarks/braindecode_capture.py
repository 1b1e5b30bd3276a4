"""Which of braindecode's models are captured, and why each of the others is not.

A model counts if its graph gives its log-odds on noise, with the weights that it is made with. Names on the command
line choose some of the models. The exit status is 1 if all were tried and too few were captured.
"""

import sys
import warnings

import braindecode.models
import mne
import torch
from braindecode.models.util import models_mandatory_parameters, non_classification_models

from preictal.compress.float_network import count_weights
from preictal.core import InputError
from preictal.train.capture.lowering import lower

TARGET = 30
NOT_TRIED = {
    **dict.fromkeys(non_classification_models, "It does not classify a window."),
    **dict.fromkeys(["REVE", "STEEGFormer"], "It can download from a model hub when it is made."),
    **dict.fromkeys(["BENDR", "ZUNA"], "It has over 100 million parameters."),
}
DOUBLES = "Labram", "InterpolatedEEGPT", "InterpolatedBIOT", "InterpolatedBENDR", "InterpolatedSignalJEPA"
"""An interpolated model is another behind a fixed matrix, so only one of each pair counts."""
USUAL = ("F7", "T7", "F8", "T8"), 512, 128
"""The electrodes, samples and rate. Some models need others."""
SIGNALS = {
    "AttnSleep": (("C3",), 3000, 100),
    "DeepSleepNet": (("C3",), 3000, 100),
    **dict.fromkeys(["CBraMod", "CodeBrain", "LUNA"], (USUAL[0], 800, 200)),
    "InterpolatedLaBraM": (USUAL[0], 200, 200),
}


def outcome(name, required):
    """Whether the model is captured, and its size or the refusal."""
    electrodes, samples, rate_hz = SIGNALS.get(name, USUAL)
    options = {"n_chans": len(electrodes), "n_outputs": 2, "n_times": samples, "sfreq": rate_hz}
    if "chs_info" in required:
        options["chs_info"] = mne.create_info(electrodes, rate_hz, "eeg").set_montage("standard_1020")["chs"]
    torch.manual_seed(0)
    try:
        graph = lower(getattr(braindecode.models, name)(**options), (1, 1, samples, len(electrodes)))
    except InputError as refusal:
        return False, cause(str(refusal))
    return True, f"{count_weights(graph):,} weights in {len(graph.ops)} operators"


def cause(refusal):
    """A refusal without its long lists of layers: the first of each line stands for them."""
    heading, *lines = refusal.splitlines()
    causes = [f"{line.split('), ')[0].split('): ')[0][4:]}): {line.rpartition('): ')[2]}" for line in lines]
    return " ".join(causes) or heading


def main(names):
    mne.set_log_level("ERROR")
    print("| model | captured | size, or cause |\n|---|---|---|")
    captured = tried = 0
    for name, required, _ in models_mandatory_parameters:
        if name in DOUBLES or (names and name not in names):
            continue
        if name in NOT_TRIED:
            print(f"| {name} | not tried | {NOT_TRIED[name]} |")
            continue
        with warnings.catch_warnings(action="ignore"):
            taken, text = outcome(name, required)
        captured, tried = captured + taken, tried + 1
        print(f"| {name} | {'yes' if taken else 'no'} | {text} |", flush=True)
    print(f"\n{captured} of {tried} are captured. The target is {TARGET}.")
    return not names and captured < TARGET


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1:])))
