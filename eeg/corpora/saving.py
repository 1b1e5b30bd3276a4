"""MNE Raws and NumPy arrays, written as a corpus in the plain layout."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.files import replacing_folder
from ...core.records import write_table


def _as_raw(recording: Any, rate_hz: float | None, channels: Sequence[str] | None) -> Any:
    import mne

    if isinstance(recording, mne.io.BaseRaw):
        return recording
    if not isinstance(recording, np.ndarray) or recording.dtype.kind not in "iuf":
        raise InputError(
            f"A recording must be an MNE Raw or a NumPy array of numbers, not {type(recording).__name__}."
        )
    samples = np.atleast_2d(recording)
    if samples.ndim != 2 or not 0 < len(samples) < samples.shape[1]:
        raise InputError(
            f"An array must have the shape (channels, samples), and this one has {recording.shape}."
        )
    if not (rate_hz and rate_hz > 0):
        raise InputError("An array needs its sampling rate: pass rate_hz.")
    names = list(channels or (f"CH{index + 1}" for index in range(len(samples))))
    if len(set(names)) != len(samples) or len(names) != len(samples):
        raise InputError(
            f"The array has {len(samples)} channels, which need as many different names, not {names}."
        )
    for name in names:
        if not str(name).isascii():
            raise InputError(
                f"The channel name {name!r} cannot be stored. Use ASCII letters, digits and signs."
            )
    return mne.io.RawArray(samples * 1e-6, mne.create_info(names, rate_hz, "eeg"), verbose="error")


def _rows(name: str, seizures: Any) -> list[tuple[str, float, float]]:
    try:
        return [(name, float(onset_s), float(duration_s)) for onset_s, duration_s in seizures]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The seizures of {name} must be pairs of onset and duration, in seconds."
        ) from error


def _as_lists(recordings: Any, seizures: Any) -> tuple[Sequence[Any], Any]:
    """One patient's recordings, and a list of seizures for each. That stays None if the caller gave none."""
    if not isinstance(recordings, list | tuple):
        return [recordings], None if seizures is None else [seizures]
    if seizures is not None and len(seizures) != len(recordings):
        raise InputError(
            f"There are {len(recordings)} recordings and {len(seizures)} lists of seizures. Give one each."
        )
    return recordings, seizures


def save_recordings(
    out: str | Path,
    recordings: Any,
    *,
    rate_hz: float | None = None,
    channels: Sequence[str] | None = None,
    seizures: Any = None,
) -> Path:
    """Write recordings to the new folder `out`, from which `inspect` and `train` read them.

    `recordings` is one recording, a list of one patient's, or a mapping from patients to either. A recording is
    an MNE Raw, whose annotations mark its seizures, or an array of (channels, samples) in microvolts, which
    needs `rate_hz`. `seizures` is nested as `recordings` is, with a list of (onset_s, duration_s) for each.
    """
    out = Path(out)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is not empty. Name a new or empty folder.")
    if not isinstance(recordings, Mapping):
        recordings = {"patient": recordings}
        seizures = {"patient": seizures}
    elif seizures is None:
        seizures = {}
    if not (isinstance(seizures, Mapping) and set(seizures) <= set(recordings)):
        raise InputError(
            "The recordings are given by patient, so the seizures must be given by the same patients."
        )
    rows = []
    with replacing_folder(out) as folder:
        for patient in recordings:
            if not re.fullmatch(r"\w[\w .+-]{0,99}", str(patient)):
                raise InputError(
                    f"The patient id {patient!r} cannot name a folder. Use letters, digits, - and _."
                )
            signals, seizure_lists = _as_lists(recordings[patient], seizures.get(patient))
            (folder / str(patient)).mkdir()
            for index, recording in enumerate(signals):
                # FIF keeps any rate, the annotations and the start time, where EDF would round or pad.
                name = f"{patient}/{index + 1:03}_raw.fif"
                _as_raw(recording, rate_hz, channels).save(folder / name, verbose="error")
                if seizure_lists is not None:
                    rows += _rows(name, seizure_lists[index])
        write_table(folder / "seizures.csv", ("file", "onset", "duration"), rows)
    return out
