"""EEG for a run that has none of its own: a few simulated minutes with seizures, the same each time."""

from pathlib import Path

from filelock import FileLock

from ...core.files import cache_folder, sha256
from ...core.frontend.front_end import FrontEnd
from ...eeg.simulation.simulator import MAX_CHANNELS, NOTES, simulate

SEIZURES = 2
HOURS = 0.2
LOWEST_RATE_HZ = 128
HIGHEST_RATE_HZ = 1024
"""For a model outside these rates, the corpus is resampled like any other."""


def simulated_corpus(front: FrontEnd) -> Path:
    """A corpus with the channels of this `front` end. It is made once, and kept in the cache."""
    channels = front.channels[:MAX_CHANNELS]
    rate_hz = min(max(round(front.rate_hz), LOWEST_RATE_HZ), HIGHEST_RATE_HZ)
    key = sha256(ascii((channels, rate_hz, HOURS, SEIZURES)).encode())[:16]
    folder = cache_folder("simulated") / key
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / NOTES).exists():
            simulate(folder, patients=1, hours=HOURS, channels=channels, rate_hz=rate_hz, seizures=SEIZURES)
    return folder
