"""Any EDF that the standard allows gives its signal, however unusual its records are."""

import numpy as np
import pytest
from recordings import write

from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.sampling import Sampling, microvolt_frames
from preictal.eeg.formats import edf

LABELS = ("Fp1-Avg", "F7-Avg", "T3-Avg")
SINE_HZ = 3


def write_records(path, record_s, counts, starts_s, reserved=""):
    """A sine of 100 µV times the channel's number, with `counts` samples a record. `reserved` makes it EDF+."""
    labels = [*LABELS, "EDF Annotations"] if reserved else LABELS
    fields = [
        (8, ["0"]),
        (80, ["X X X X", "Startdate X X X X"]),
        (8, ["01.01.85", "00.00.00", 256 * (len(labels) + 1)]),
        (44, [reserved]),
        (8, [len(starts_s), record_s]),
        (4, [len(labels)]),
        (16, labels),
        (80, [""] * len(labels)),
        (8, [value for value in ("uV", -3276.8, 3276.7, -32768, 32767) for _ in labels]),
        (80, [""] * len(labels)),
        (8, [*counts, 16][: len(labels)]),
        (32, [""] * len(labels)),
    ]
    parts = [str(value).ljust(width).encode() for width, values in fields for value in values]
    for start_s in starts_s:
        for number, count in enumerate(counts, 1):
            times_s = start_s + np.arange(count) * record_s / count
            parts.append(
                np.rint(1000 * number * np.sin(2 * np.pi * SINE_HZ * times_s)).astype("<i2").tobytes()
            )
        if reserved:
            parts.append(f"+{start_s:.7f}\x14\x14".encode().ljust(32, b"\0"))
    return write(path, b"".join(parts))


@pytest.mark.parametrize(
    ("record_s", "counts", "records", "reserved"),
    [
        (1, (256, 256, 256), [0, 1], ""),
        (2, (512, 512, 512), [0], "EDF+C"),
        (0.3, (77, 77, 77), range(21), ""),
        (0.004, (1, 1, 1), range(700), ""),
        (23.59887, (4097, 4097, 4097), [0], ""),
        (7, (1400, 3500, 897), [0, 1], ""),
        (0.7, (179, 358, 140), [*range(5), *range(31, 36)], "EDF+D"),
    ],
)
@pytest.mark.parametrize("mapped", [False, True])
def test_a_pair_is_made_at_the_models_rate(
    tmp_path, monkeypatch, record_s, counts, records, reserved, mapped
):
    if mapped:
        monkeypatch.setattr(edf, "LARGE_RECORD_BYTES", 0)
    path = write_records(tmp_path / "a.edf", record_s, counts, np.array(records) * record_s, reserved)
    (recording,) = load(path).recordings
    assert recording.recorded_s == pytest.approx(len(records) * record_s)
    assert recording.duration_s == pytest.approx((records[-1] + 1) * record_s)
    sampling = Sampling(("F7-FP1", "T7-FP1"), 256, judged=True)
    for span in recording.spans:
        count = sampling.frames(span.duration_s)
        frames = np.concatenate(list(microvolt_frames(recording, span, sampling, 0, count)))
        sine = np.sin(2 * np.pi * SINE_HZ * (span.offset_s + np.arange(count) / 256))
        inner = slice(64, -64)  # the resampler needs samples on both sides
        np.testing.assert_allclose(frames[inner], np.outer(sine, [100, 200])[inner], atol=0.5)
