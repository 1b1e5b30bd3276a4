"""The files of consumer headsets: OpenBCI's and Muse's text, and Emotiv's EDF."""

import re
import zipfile
from datetime import datetime, timedelta

import needs
import numpy as np
import pytest
from headset_files import all_samples, with_lost
from recordings import START, patch, seizure_times, write, write_edf, write_table

from preictal.core.errors import InputError
from preictal.eeg import inspect
from preictal.eeg.channels import eeg_names
from preictal.eeg.corpora.loading import load, load_signals
from preictal.eeg.formats import headsets

SAMPLES = np.random.default_rng(0).normal(800, 30, (1000, 4)).round(2)
UNIX_S = (START - datetime(1970, 1, 1)).total_seconds()
EXG = ", ".join(f"EXG Channel {index}" for index in range(4))
COMMENTS = "%OpenBCI Raw EXG Data\n%Number of channels = 4\n%Sample Rate = 200 Hz\n%Board = Ganglion\n"
MUSE = ["TP9", "AF7", "AF8", "TP10"]


def table(header, row, rate_hz, gap_s=0):
    """Rows that are stamped in bursts of 12, with a gap after the first 600."""
    lines = []
    for index, values in enumerate(SAMPLES):
        time_s = index // 12 * 12 / rate_hz + gap_s * (index >= 600)
        cells = ", ".join(map(str, values))
        moment = (START + timedelta(seconds=time_s)).isoformat(" ", "milliseconds")
        # The computer is two hours ahead of UTC.
        unix_s = UNIX_S + time_s - 7200 * ("{clock}" in row)
        fields = {"unix": f"{unix_s:.3f}", "ms": round(unix_s * 1000), "moment": moment, "clock": moment[11:]}
        lines.append(row.format(index=index % 256, cells=cells, marker=7 * (index in (200, 800)), **fields))
    return "\n".join([header, *lines, ""])


OPENBCI = {
    "6": (
        f"{COMMENTS}Sample Index, {EXG}, Accel Channel 0, Timestamp, Marker Channel, Timestamp (Formatted)",
        "{index}.0, {cells}, 0.04, {unix}, {marker}.0, {moment}",
    ),
    "5": (COMMENTS + "0.0," * 7 + "0.0", "{index}, {cells}, 0.04, {ms}, {clock}"),
    "4": (COMMENTS + "%First Column = SampleIndex", "{index}, {cells}, 0.04, 0.4, 0.2, {clock}, {ms}"),
    "2": ("%OpenBCI Raw EEG Data\n%\n%Sample Rate = 200.0 Hz", "{index}, {cells}, 0.04, 0.4, 0.2"),
}
MUSELSL = "timestamps,TP9,AF7,AF8,TP10,Right AUX,Marker0", "{unix},{cells},0.0,{marker}"
MIND_MONITOR = (
    "TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,Elements\n"
    "2022-06-14 09:29:59.000,,,,,,,/muse/event/connected",
    "{moment},0.5,{cells},700",
)


def only(path):
    (recording,) = load(path).recordings
    np.testing.assert_allclose(recording.source.read([0, 1, 2, 3], 0, 1000), SAMPLES.T, atol=1e-3)
    return recording


@pytest.mark.parametrize("version", OPENBCI)
def test_each_version_of_openbcis_text_gives_its_samples_and_local_start(tmp_path, version):
    recording = only(write(tmp_path / "OpenBCI-RAW.txt", table(*OPENBCI[version], 200)))
    assert eeg_names(recording.channels) == [f"EXG CHANNEL {index}" for index in range(4)]
    assert (recording.duration_s, recording.started) == (5, None if version == "2" else START)


@pytest.mark.parametrize(("form", "rate_hz"), [(MUSELSL, 256), (MIND_MONITOR, 256), (MIND_MONITOR, 220)])
def test_a_muses_table_gives_its_four_electrodes_at_the_rate_of_its_stamps(tmp_path, form, rate_hz):
    recording = only(write(tmp_path / "rest.csv", table(*form, rate_hz)))
    assert [(item.name, item.rate_hz) for item in recording.channels] == [(name, rate_hz) for name in MUSE]
    assert (len(recording.spans), recording.started) == (1, START)


def test_a_table_that_a_spreadsheet_saved_again_gives_the_same_samples(tmp_path):
    text = table(*MUSELSL, 256).replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    assert only(write(tmp_path / "rest.csv", text.encode("utf-16"))).started == START


@pytest.mark.parametrize(("form", "rate_hz"), [(OPENBCI["6"], 200), (MUSELSL, 256)])
def test_a_lost_connection_is_a_gap_and_markers_keep_their_place(tmp_path, form, rate_hz):
    path = write(tmp_path / "a.csv", table(*form, rate_hz, gap_s=30))
    first, second = only(path).spans
    assert (first.duration_s, second.stored_s) == (600 / rate_hz, 600 / rate_hz)
    assert second.offset_s == pytest.approx(600 / rate_hz + 30, abs=0.05)
    onsets_s = [onset_s for onset_s, _ in seizure_times(inspect(path, annotations="Marker 7=seizure"))]
    assert onsets_s == pytest.approx([200 / rate_hz, 800 / rate_hz + 30], abs=0.05)


def test_a_last_row_that_was_cut_is_left_out_and_a_damaged_row_is_refused(tmp_path):
    text = table(*OPENBCI["6"], 200)
    assert "ends in a row that is not whole" in load(write(tmp_path / "a.txt", text + "232, 80")).warnings[0]
    only(tmp_path / "a.txt")
    with pytest.raises(InputError, match=r"a.txt, line 7: .* is not a time and 4 samples"):
        load(write(tmp_path / "a.txt", text.replace("\n1.0, ", "\n1.0, x", 1)))
    with pytest.raises(InputError, match="needs a line such as '%Sample Rate = 250 Hz'"):
        load(write(tmp_path / "a.txt", text.replace("Sample Rate", "Rate")))


def test_the_files_that_were_once_misread_give_their_channels_and_gaps():
    def case(name):
        (recording,) = load(needs.shared(f"cases/recordings/openbci-{name}")).recordings
        return recording

    spans = case("cut-in-last-stamp/data/cut.txt").spans
    assert [(round(s.offset_s, 3), s.duration_s) for s in spans] == [(0, 5), (65, 4.996)]
    commas = case("decimal-comma/data/rec.txt")
    assert len(commas.channels) == 8
    assert commas.source.read([0, 7], 0, 1)[:, 0] == pytest.approx([20006.47, 20026.36])
    labels = [item.label for item in case("some-channels-renamed/data/rec.txt").channels]
    assert labels == ["F7", "T7", "P7", "F8", "T8", "P8", "EXG Channel 6", "EXG Channel 7"]


@pytest.mark.parametrize(
    ("form", "rate_hz", "old", "expected"),
    [
        (OPENBCI["6"], 200, "EXG Channel 1", ["EXG Channel 0", "T7", "EXG Channel 2", "EXG Channel 3"]),
        (MUSELSL, 256, "TP9", ["T7", "AF7", "AF8", "TP10"]),
        (MIND_MONITOR, 256, "RAW_TP10", ["TP9", "AF7", "AF8", "T7"]),
    ],
)
def test_a_renamed_channel_keeps_its_place(tmp_path, form, rate_hz, old, expected):
    recording = only(write(tmp_path / "a.csv", table(*form, rate_hz).replace(old, "T7")))
    assert [item.label for item in recording.channels] == expected


def test_a_header_that_lacks_some_of_its_channels_is_warned_of(tmp_path):
    path = write(tmp_path / "a.txt", table(*OPENBCI["6"], 200).replace("channels = 4", "channels = 8"))
    assert len(only(path).channels) == 4
    assert "should have 8 channels, and its header row names 4" in load(path).warnings[0]


@pytest.mark.parametrize("version", OPENBCI)
def test_decimal_commas_are_read_where_spaces_tell_them_apart_and_else_refused(tmp_path, version):
    text = table(*OPENBCI[version], 200).replace("0.0,", "0.0, ").replace(".", ",")
    assert len(only(write(tmp_path / "a.txt", text)).channels) == 4
    with pytest.raises(InputError, match="decimal commas"):
        load(write(tmp_path / "b.txt", text.replace(", ", ",")))


def test_markers_that_muselsl_adds_without_a_heading_are_read(tmp_path):
    lines = table("timestamps,TP9,AF7,AF8,TP10", "{unix},{cells},{marker}", 256).splitlines()
    lines[1:100] = [line.removesuffix(",0") for line in lines[1:100]]
    only(path := write(tmp_path / "a.csv", "\n".join(lines)))
    assert seizure_times(inspect(path, annotations="Marker 7=seizure")) == [(200 / 256, 0), (800 / 256, 0)]


def test_a_muses_decimal_commas_between_commas_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2: there are 13 cells, .* decimal commas"):
        load(write(tmp_path / "a.csv", table(*MUSELSL, 256).replace(".", ",")))


@pytest.mark.parametrize("row", [0, 300, 800, 999])
@pytest.mark.parametrize("stamp", ["1655", "9655191800000"])
def test_one_damaged_stamp_moves_neither_the_start_nor_a_gap(tmp_path, row, stamp):
    lines = table(*OPENBCI["4"], 200, gap_s=30).splitlines()
    lines[row - 1000] = re.sub(r"\d+$", stamp, lines[row - 1000])
    path = write(tmp_path / "a.txt", "\n".join([*lines, ""]))
    recording = only(path)
    assert [span.offset_s for span in recording.spans] == pytest.approx([0, 33], abs=0.06)
    assert abs(recording.started - START) < timedelta(seconds=0.06)
    assert f"the first at sample {row + 1:,}" in load(path).warnings[0]


@pytest.mark.parametrize("form", [OPENBCI["4"], ("time,TP9,AF7,AF8,TP10", "{unix},{cells}")])
def test_a_file_that_stops_anywhere_in_its_last_row_gives_no_wrong_number(tmp_path, form):
    text = table(*form, 200, gap_s=30).rstrip()
    whole = only(write(tmp_path / "whole.csv", text))
    for lost in range(2, len(text.splitlines()[-1])):
        (recording,) = load(write(tmp_path / f"{lost}.csv", text[:-lost])).recordings
        assert recording.spans[1].offset_s == pytest.approx(whole.spans[1].offset_s, abs=0.06)
        assert round(recording.recorded_s * recording.channels[0].rate_hz) == 999


def test_a_clock_that_is_set_back_leaves_the_gaps_before_it(tmp_path):
    lines = table(*MIND_MONITOR, 256, gap_s=30).splitlines()
    lines[-200:] = [line.replace(" 09:", " 08:") for line in lines[-200:]]
    path = write(tmp_path / "a.csv", "\n".join(lines))
    assert only(path).spans[1].offset_s == pytest.approx(600 / 256 + 30, abs=0.06)
    assert "go back by 3,600 s" in load(path).warnings[0]


def test_a_row_each_second_is_not_taken_for_raw_eeg(tmp_path):
    found = inspect(write(tmp_path / "a.csv", table(*MIND_MONITOR, 1)))
    assert found.patients[0].signals == 0
    assert "set the recording interval to Constant" in found.warnings[0]
    with pytest.raises(InputError, match="set the recording interval to Constant"):
        load_signals(tmp_path)


def test_samples_in_a_text_of_another_kind_are_not_called_annotations(tmp_path):
    write(tmp_path / "p/a.txt", "1 2\n3 4\n")
    found = inspect(write_table(tmp_path, [("p/a.txt", 1, 2)]))
    assert "p/a.txt is in no format that is read (preictal.eeg.save_recordings" in found.warnings[0]


def test_emotivs_header_is_read_and_its_bookkeeping_is_no_eeg(tmp_path):
    labels = ["COUNTER", "INTERPOLATED", "AF3", "T7", "RAW_CQ", "GYROX", "SYNC", "TIME_STAMP_s", "CQ_AF3"]
    path = patch(write_edf(tmp_path / "a.edf", channels=labels, notes=[(5, 9, "seizure")]), 0, "20170301")
    (recording,) = load(path).recordings
    assert (eeg_names(recording.channels), len(recording.seizures)) == (["AF3", "T7"], 1)
    with pytest.raises(InputError, match="its version field is 'RIFF0301'"):
        load(patch(path, 0, "RIFF"))


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return path


def test_mind_monitors_zip_is_read_as_its_table_is(tmp_path):
    members = {"a.csv": table(*MIND_MONITOR, 256, gap_s=30), "__MACOSX/._a.csv": "x", "notes.txt": "calm"}
    recording = only(zipped(tmp_path / "a.zip", members))
    assert (recording.started, round(recording.spans[1].offset_s)) == (START, 32)
    assert recording.channels[0].rails_uv == pytest.approx((0, 1683), abs=1)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]


def test_a_zip_that_cannot_be_read_is_refused_with_the_cause(tmp_path, monkeypatch):
    text = table(*MIND_MONITOR, 256)
    with pytest.raises(InputError, match=r"several recordings.* Unzip it"):
        load(zipped(tmp_path / "two.zip", {"a.csv": text, "b.csv": text}))
    with pytest.raises(InputError, match="unusual method"):
        load(zipped(tmp_path / "lzma.zip", {"a.csv": text}, zipfile.ZIP_LZMA))
    with pytest.raises(InputError, match="the limit is 250 times its own size"):
        load(zipped(tmp_path / "empty lines.zip", {"a.csv": text[:500] + "\n" * (17 << 20)}))
    stored = zipped(tmp_path / "changed.zip", {"a.csv": text}, zipfile.ZIP_STORED)
    with pytest.raises(InputError, match=r"damaged ZIP \(Bad CRC"):
        load(write(stored, stored.read_bytes().replace(b",700\n", b",701\n", 1)))
    monkeypatch.setattr(headsets, "MAX_BYTES", 50_000)
    with pytest.raises(InputError, match="bytes of text; the limit is 50,000"):
        load(zipped(tmp_path / "long.zip", {"a.csv": text}))


@pytest.mark.parametrize(("form", "rate_hz"), [(OPENBCI["6"], 200), (OPENBCI["2"], 200), (MIND_MONITOR, 256)])
def test_a_lost_packet_keeps_its_place_by_its_numbers_or_by_the_stamps(tmp_path, form, rate_hz):
    lines = table(*form, rate_hz).splitlines()
    del lines[240 - 1000 : 252 - 1000]
    path = write(tmp_path / "a.txt", "\n".join([*lines, ""]))
    (recording,) = load(path).recordings
    np.testing.assert_allclose(all_samples(recording), with_lost(SAMPLES, slice(240, 252)), atol=1e-3)
    assert len(all_samples(load(path, unchecked=True).recordings[0])) == 988


def muse_with_stamps(path, stamps_s):
    rows = [f"{UNIX_S + stamp_s:.3f},1,2,3,4" for stamp_s in stamps_s]
    return load(write(path, "\n".join(["timestamps,TP9,AF7,AF8,TP10", *rows, ""]))).recordings[0]


def test_samples_that_were_only_held_up_are_neither_lost_nor_a_gap(tmp_path):
    stamps_s = np.arange(20_000) / 256
    stamps_s[1000:1050], stamps_s[3000:8000] = stamps_s[1050], stamps_s[8000]
    assert muse_with_stamps(tmp_path / "a.csv", stamps_s).duration_s == 20_000 / 256


def test_a_fast_clock_does_not_hide_an_early_gap(tmp_path):
    rows = np.arange(60_000)
    recording = muse_with_stamps(tmp_path / "a.csv", rows / 257 + 1.0 * (rows >= 1000))
    assert [span.stored_s * 256 for span in recording.spans] == [0, 1000]
