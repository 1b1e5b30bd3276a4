"""EmotivPRO's CSV."""

import numpy as np
import pytest
from headset_files import UNIX_S, all_samples, signal, with_lost
from recordings import START, write

from preictal.core.errors import InputError
from preictal.eeg.channels import eeg_names
from preictal.eeg.corpora.loading import load

SAMPLES = signal(700, 3, 4200)
HEADER = (
    "Timestamp,OriginalTimestamp,EEG.Counter,EEG.Interpolated,EEG.AF3,EEG.T7,EEG.Pz,EEG.RawCq,EEG.Battery,"
    "EEG.BatteryPercent,MarkerIndex,MarkerType,MarkerValueInt,EEG.MarkerHardware,CQ.AF3,POW.AF3.Theta"
)


def export(settings, rate_hz, interpolated=(), dropped=()):
    lines = [settings, HEADER] if settings else [HEADER]
    for row, values in enumerate(SAMPLES):
        numbers = [
            *[UNIX_S + row / rate_hz] * 2,
            (row + 23) % rate_hz,
            row in interpolated,
            *values,
            0,
            4,
            90,
        ]
        marker = "1.000000,1.000000,22.000000" if row == 512 else ",,"
        if row not in dropped:
            lines.append(",".join(f"{number:f}" for number in numbers) + f",{marker},0.000000,4.000000,")
    return "\n".join([*lines, ""])


@pytest.mark.parametrize(
    ("settings", "rate_hz"),
    [
        (
            "title:a, headset type:EPOCX, sampling rate:eeg_256;mot_64;pm_0.1, samples:700   , version:2.2, ",
            256,
        ),
        ("title:a, headset type:EPOCX, sampling rate:mot_32;eeg_128, samples:700", 128),
        ("title:a, headset type:INSIGHT, sampling rate:128, samples:700", 128),
        ("", 256),
    ],
)
def test_an_export_gives_its_electrodes_losses_and_markers(tmp_path, settings, rate_hz):
    path = write(tmp_path / "a.csv", export(settings, rate_hz, interpolated=(100, 101), dropped=(300,)))
    corpus = load(path, annotations="Marker 22=seizure")
    (recording,) = corpus.recordings
    assert [(item.name, item.rate_hz) for item in recording.channels] == [
        (name, rate_hz) for name in ("AF3", "T7", "PZ")
    ]
    np.testing.assert_allclose(all_samples(recording), with_lost(SAMPLES, [100, 101, 300]), atol=1e-3)
    assert (recording.started, recording.seizures[0].onset_s) == (START, 512 / rate_hz)
    assert recording.channels[0].rails_uv == pytest.approx((0, 8400), abs=5)
    assert "lost 3 of its 700 samples" in corpus.warnings[0]


def test_the_first_version_lists_its_columns_among_its_settings(tmp_path):
    settings = (
        "title:a, sampling:128, subject:, labels:COUNTER INTERPOLATED AF3 T7 Pz RAW_CQ GYROX MARKER, chan:8"
    )
    rows = [", ".join(map(str, [row % 129, 0, *values, 500, 1650, 0])) for row, values in enumerate(SAMPLES)]
    (recording,) = load(write(tmp_path / "a.csv", "\n".join([settings, *rows, ""]))).recordings
    assert (eeg_names(recording.channels), recording.duration_s) == (["AF3", "T7", "PZ"], 700 / 128)
    np.testing.assert_allclose(all_samples(recording), SAMPLES, atol=1e-3)


def test_an_absurd_rate_is_refused(tmp_path):
    with pytest.raises(InputError, match="claims 0 Hz"):
        load(write(tmp_path / "a.csv", export("title:a, sampling rate:eeg_0", 128)))
