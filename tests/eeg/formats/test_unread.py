"""Known formats that are not read are refused by name."""

import needs
import pytest
from recordings import write, write_edf

from preictal.core.errors import InputError
from preictal.eeg import inspect
from preictal.eeg.corpora.loading import load, load_signals

CASES = "cases/recordings/headset-formats-unnamed/data"
SD_CARD = "%OBCI Data Log - 2020-01-02_10-00-00\n" + "0.0,1.5,2.5,3.5,4.5,5.5,6.5,7.5,8.5\n" * 250


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", SD_CARD, "SD card's recording that was converted"),
        ("OBCI_01.TXT", "%STOP AT\r\n00" + ",FFE1A2" * 8, "in hexadecimal"),
        (
            "a.csv",
            ",".join(f"EEG {n}" for n in range(1, 9)) + "\n1,2",
            "Unicorn Recorder's CSV. Record as BDF",
        ),
        ("a.csv", "title:a, headset type:EPOCX\nTimestamp,MOT.Q0\n1,2", "EmotivPRO without raw EEG"),
        ("a.csv", "1.5, /muse/acc, 1, 2, 3\n1.6, /muse/eeg, 1, 2, 3, 4", "Muse Player's"),
        ("a.csv", "Time:512Hz,Epoch,O1\n0,0,1", "OpenViBE's CSV"),
        ("a.csv", "0.0\t" * 7 + "1700000000.5\t0.0\n", "BrainFlow's CSV, but .* no known board"),
        ("a.csv", "Monday\n" + "0.0\t" * 6 + "1700000000.5\t0.0\n", "BrainFlow's CSV, but for a header"),
        ("BrainFlow-RAW_0.csv", "", "BrainFlow's CSV, but empty"),
        ("EEG_1.TRC", "x", "Micromed's TRC. Export it as EDF"),
        ("a.xdf.gz", "x", "packed XDF"),
        ("a.edf.gz", "x", "a packed recording"),
        ("mindMonitor_1.zip", "PK", "damaged ZIP"),
    ],
    ids=lambda value: value[:20],
)
def test_eeg_in_another_format_is_named_alone_and_in_a_folder(tmp_path, name, content, message):
    path = write(tmp_path / name, content)
    for data in (path, tmp_path):
        with pytest.raises(InputError, match=f"{name} is .*{message}"):
            load(data)
    write_edf(tmp_path / "other.edf")
    found = inspect(tmp_path)
    assert found.patients[0].recordings == 1
    for warnings in (found.warnings, load_signals(tmp_path)[1]):
        assert len([warning for warning in warnings if name in str(warning)]) == 1


@pytest.mark.parametrize(
    ("name", "message"), [("a.mat", "a MATLAB file"), ("a.7z", "an archive"), ("a.csv", "a table of numbers")]
)
def test_a_file_that_may_hold_anything_is_named_only_where_there_is_nothing_else(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / name, "a,b\n1,2\n3,4\n"))
    write_edf(tmp_path / "other.edf")
    assert not [warning for warning in inspect(tmp_path).warnings if name in warning]


def test_an_original_beside_its_export_gives_no_warning(tmp_path):
    write(write_edf(tmp_path / "a.edf").with_suffix(".trc"), "x")
    assert not [warning for warning in inspect(tmp_path).warnings if "a.trc" in warning]


def test_the_way_on_for_an_sd_cards_recording_works(tmp_path):
    path = write(tmp_path / "a.txt", "%OpenBCI Raw EEG Data\n%Sample Rate = 250 Hz\n" + SD_CARD)
    (recording,) = load(path).recordings
    assert (len(recording.channels), recording.duration_s) == (8, 1)


def test_each_file_that_once_had_no_name_is_read_or_named():
    corpus = load(needs.shared(CASES))
    assert {r.name: (len(r.channels), r.channels[0].rate_hz) for r in corpus.recordings} == {
        "BrainFlow-RAW_0.csv": (8, 250),
        "emotivpro.csv": (14, 128),
        "mindMonitor.zip": (4, 256),
    }
    assert all(name in " ".join(corpus.warnings) for name in ("SD card's", "Unicorn Recorder's"))
