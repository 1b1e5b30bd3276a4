"""CPU time and peak memory of `detect` and `evaluate` on 10 h of simulated 18-channel EEG, against MNE.

Each is a whole process with an empty cache, so its imports and the compiler count. MNE reads the files and
band-passes them with its default filter.

Usage: python benchmarks/detection.py [FOLDER]. It needs 1 GB there.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

HOURS = 10
MOST_OF_MNE, MOST_OF_DETECT = 5, 2
WITH_MNE = """
import pathlib, sys, mne
for path in sorted(pathlib.Path(sys.argv[1]).rglob("*.edf")):
    mne.io.read_raw_edf(path, preload=True, verbose="error").filter(0.5, 40, verbose="error")
"""


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_mib: float


def measured(folder: Path, *arguments: object) -> Cost:
    """Of a Python process, with the compilers that it starts."""
    with tempfile.TemporaryDirectory(dir=folder) as cache:
        variables, start = os.environ | {"PREICTAL_CACHE": cache, "OMP_NUM_THREADS": "1"}, time.monotonic()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], env=variables, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed.")
    return Cost(usage.ru_utime + usage.ru_stime, time.monotonic() - start, usage.ru_maxrss / 1024)


def main(folder: Path) -> int:
    def preictal(*arguments: object) -> Cost:
        return measured(folder, "-m", "preictal.cli", *arguments, "--json")

    eeg, run = folder / "eeg", folder / "run"
    preictal("simulate", eeg, "--patients", 1, "--hours", HOURS, "--channels", 18)
    preictal("pretrained", "--channels", "double-banana", "--rate", 256, "--out", run)
    costs = {
        "MNE": measured(folder, "-c", WITH_MNE, eeg),
        "detect, 18 channels": preictal("detect", eeg, "--channels", "double-banana"),
        "detect, its own 8": preictal("detect", eeg),
        "evaluate, 18 channels": preictal("evaluate", run, eeg),
    }
    for name, cost in costs.items():
        print(f"{name:22}{cost.cpu_s:7.1f} CPU s {cost.wall_s:7.1f} s {cost.peak_mib:7.0f} MiB")
    of_mne = costs["detect, 18 channels"].cpu_s / costs["MNE"].cpu_s
    of_detect = costs["evaluate, 18 channels"].cpu_s / costs["detect, 18 channels"].cpu_s
    print(f"detect takes {of_mne:.1f} times MNE's CPU time (at most {MOST_OF_MNE})")
    print(f"evaluate takes {of_detect:.1f} times detect's (at most {MOST_OF_DETECT})")
    return int(of_mne > MOST_OF_MNE or of_detect > MOST_OF_DETECT)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as scratch:
        sys.exit(main(Path(scratch)))
