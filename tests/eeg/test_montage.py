"""Which channels a model takes: marks, types, contacts and aliases; and how long each is clipped or flat."""

import struct
from importlib.util import find_spec

import commands
import mne
import numpy as np
import pytest
from recordings import noise, patch, write, write_edf

from preictal.core.errors import InputError
from preictal.eeg import inspect, save_recordings
from preictal.eeg.channels import derivation
from preictal.eeg.corpora.loading import load
from preictal.eeg.montage import channel_warnings, choose_channels, lacking_warning


def chosen(path, names=()):
    recordings = load(path).recordings
    channels = choose_channels(names, recordings)
    return channels, " ".join(notice.text for notice in channel_warnings(channels, recordings))


def write_bids(root, run, labels, listed, kind="eeg"):
    stem = root / f"sub-01/{kind}/sub-01_task-x_run-{run}"
    write(stem.with_name(f"{stem.name}_channels.tsv"), listed)
    return write_edf(stem.with_name(f"{stem.name}_{kind}.edf"), 10, channels=labels)


def test_bad_channels_and_those_of_another_type_are_dropped_by_name(tmp_path):
    listed = "name\ttype\tstatus\nFp1\tEEG\tgood\nT7\tEEG\tBad\nF7\tEEG\tn/a\nO1\tECG\tgood\n"
    path = write_bids(tmp_path, 1, ["EEG Fp1-REF", "EEG T3-REF", "EEG F7-REF", "EEG O1-REF"], listed)
    for place in (tmp_path, path):
        channels, warnings = chosen(place)
        assert channels == ("FP1", "F7")
        assert "T7 is marked bad in channels.tsv" in warnings
        assert "O1 has the type ECG in channels.tsv" in warnings
    assert "It is used as it is" in chosen(path, ["O1"])[1]
    with pytest.raises(InputError, match=r"No recording can supply F7-T7. T7 is marked bad"):
        chosen(path, ["F7-T7"])


def test_a_channel_that_is_bad_in_one_file_is_dropped_or_else_that_file_is(tmp_path):
    for run, bad in enumerate(["F7", "T7", ""]):
        rows = (f"{name}\t{'bad' if name == bad else 'good'}" for name in ("F7", "T7", "P7"))
        write_bids(tmp_path, run, ["F7", "T7", "P7"], "\n".join(["name\tstatus", *rows]))
    assert chosen(tmp_path)[0] == ("P7",)
    first = load(tmp_path).recordings[0]
    assert derivation("F7", first.channels) is None
    assert "F7 is marked bad in channels.tsv. It is left out" in lacking_warning(first, ["F7"]).text


def test_a_channels_table_in_a_legacy_code_page_keeps_its_names(tmp_path):
    path = write_bids(tmp_path, 1, ["A1"], "name\ttype\nŒil–1\tEEG\n".encode("cp1252"))
    write(path.with_suffix(".json"), "{}")
    path.unlink()
    assert inspect(tmp_path).patients[0].channels == ("ŒIL-1",)
    assert "line 2 is in a legacy code page" in inspect(tmp_path).warnings[0]
    patch(
        write_bids(tmp_path, 1, ["F7", "T7"], "name\tstatus\nF7\tgood\nВис\tbad".encode("cp1251")), 272, "Вис"
    )
    assert chosen(tmp_path)[0] == ("F7",)


def test_mnes_bads_and_types_are_followed(tmp_path):
    info = mne.create_info(["T3", "T4", "T5", "Herz"], 32, ["seeg", "seeg", "seeg", "ecg"])
    info["bads"] = ["T4"]
    raw = mne.io.RawArray(np.array([noise(10)] * 4) * 1e-6, info, verbose="error")
    channels, warnings = chosen(save_recordings(tmp_path / "out", raw))
    assert channels == ("T3", "T5")
    assert "T4 is marked bad in its file" in warnings
    assert "HERZ has the type ECG in its file" in warnings


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ("T1 T2 T3 T4 T5 T6 T7 T8", "T1 T2 T3 T4 T5 T6 T7 T8"),
        ("T1 T2 T3 T4 G1 G2 G3", "T1 T2 T3 T4 G1 G2 G3"),
        ("T1-T2 T2-T3 T3-T4 G1-G2", "T1-T2 T2-T3 T3-T4 G1-G2"),
        ("LAH1 LAH2 LAH3 T3 T4", "LAH1 LAH2 LAH3 T3 T4"),
        ("01 02 03", "01 02 03"),
        ("T3 T4 T5 T6", "T7 T8 P7 P8"),
        ("F7 F8 T1 T2 T3 T4 T5 T6", "F7 F8 T1 T2 T7 T8 P7 P8"),
        ("T3 T4 Cz X1 X2 X3", "T7 T8 CZ X1 X2 X3"),
    ],
)
def test_contacts_inside_the_skull_keep_their_names(tmp_path, labels, names):
    assert chosen(write_edf(tmp_path / "a.edf", 1, channels=labels.split()))[0] == tuple(names.split())


def test_a_contact_is_asked_for_by_its_own_name(tmp_path):
    path = write_edf(tmp_path / "a.edf", 1, channels=[f"T{number}" for number in range(1, 9)])
    channels = chosen(path, ["t3", "T7", "T4-T5"])[0]
    stored = load(path).recordings[0].channels
    assert [derivation(name, stored) for name in channels] == [((2, 1),), ((6, 1),), ((3, 1), (4, -1))]
    assert chosen(write_bids(tmp_path, 1, ["T3", "T4"], "name\nT3\nT4", "ieeg"))[0] == ("T3", "T4")


def test_a_channel_that_differs_by_patient_is_named_and_can_be_an_alias(tmp_path):
    for patient, side in enumerate(["BTEleft SD", "BTEright SD", "BTEleft SD"]):
        write_edf(tmp_path / f"{patient}/a.edf", 1, channels=["CROSStop SD", side])
    channels, warnings = chosen(tmp_path)
    assert channels == ("CROSSTOP SD",)
    assert "BTELEFT SD (in 2), BTERIGHT SD (in 1)" in warnings
    assert "pass --channels behind-the-ear" in warnings
    for names in (["behind-the-ear"], ["bteleft sd | BTEright SD", "CROSStop SD"]):
        channels, warnings = chosen(tmp_path, names)
        made = {tuple(derivation(name, r.channels) for name in channels) for r in load(tmp_path).recordings}
        assert (made, warnings) == ({(((1, 1),), ((0, 1),))}, "")


def test_a_pair_and_its_reverse_are_one_channel(tmp_path):
    channels, warnings = chosen(write_edf(tmp_path / "a.edf", 1, channels=["T7-P7", "F7-T7", "P7-T7"]))
    assert channels == ("T7-P7", "F7-T7")
    assert "another one negated: P7-T7" in warnings


def test_a_refusal_names_the_unknown_unit(tmp_path):
    path = write_edf(tmp_path / "a.edf", 1, unit="?V")
    with pytest.raises(InputError, match=r"has no EEG channel. F7-T7 has the unit '\?V'"):
        chosen(path)
    assert "has the unit '?V'" in chosen(path, ["F7-T7"])[1]


def test_a_refusal_of_a_cnt_file_names_its_sample_format_or_the_missing_package(tmp_path):
    header = bytearray(900 + 75 + 100)
    struct.pack_into("<H", header, 370, 1)
    struct.pack_into("<i", header, 886, len(header))
    with pytest.raises(InputError, match="whether its sample format is int16 or int32"):
        load(write(tmp_path / "a.cnt", bytes(header)))
    with pytest.raises(InputError, match="Cannot read" if find_spec("antio") else "pip install antio"):
        load(write(tmp_path / "a.cnt", b"RIFF" + bytes(100)))


def test_inspect_measures_how_long_each_channel_is_clipped_or_flat(tmp_path):
    flat, railed = noise(100), noise(100)
    flat[320:960] = 5
    railed[:320], railed[640:800] = 200, -200
    drifting = noise(100) + np.linspace(0, 30_000, 3200)
    huge = 20_000 * np.sin(2 * np.pi * 3.1 * np.arange(3200) / 32)
    channels = {"F7": flat, "T7": railed, "P7": drifting, "O1": huge}
    path = write_edf(tmp_path / "a.edf", channels=list(channels.items()))
    found = inspect(path, signal=True)
    times_s = [(each.clipped_s, each.flat_s) for each in found.patients[0].quality]
    # A sine is past 8.19 mV of its 20 mV for 73% of the time.
    np.testing.assert_allclose(times_s, [(0, 20), (15, 15), (0, 0), (73, 0)], atol=1)
    assert "F7 is flat for 20% of the time" in found.warnings[0]
    assert "15.0%" in commands.call("inspect", path, "--signal")[0]
