"""BrainFlow's CSV: its boards, and the packets that they lose."""

import needs
import numpy as np
import pytest
from headset_files import all_samples, brainflow_table, cyton_table, signal, with_lost, write_brainflow
from recordings import START, seizure_times, write

from preictal.core.errors import InputError
from preictal.eeg import inspect
from preictal.eeg.channels import eeg_names
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.sampling import Sampling, microvolt_frames
from preictal.eeg.formats import headsets, timing
from preictal.firmware_host.sources.brainflow import load_brainflow

ROWS = np.arange(2412)
DESCRIBED = (
    "CYTON CYTON_DAISY CYTON_WIFI CYTON_DAISY_WIFI GANGLION GANGLION_WIFI SYNTHETIC MUSE_2016 MUSE_2 MUSE_S "
    "MUSE_S_ATHENA UNICORN CROWN NOTION_2 BRAINBIT ENOPHONE EXPLORE_4_CHAN EXPLORE_8_CHAN PIEEG FREEEEG32 "
    "IRONBCI_32 NEUROPAWN_KNIGHT BIOLISTENER"
)
BOARDS = {
    "cyton": (24, 8, 250, ROWS % 256, 1),
    "daisy": (32, 16, 125, 2 * ROWS % 256, 1),
    "ganglion": (15, 4, 200, 100 + ROWS // 2 % 100, 2),
    "older ganglion": (15, 4, 200, np.tile(np.r_[0, np.arange(101, 201).repeat(2)], 12), 2),
    "muse": (8, 4, 256, (65_500 + ROWS // 12) % 65_536, 12),
}


def recorded(path, board, lost):
    """The file, and all the samples that the board sent."""
    width, channels, rate_hz, numbers, frames = BOARDS[board]
    samples, kept = signal(len(ROWS), channels), np.delete(ROWS, lost)
    stamps_s = kept / rate_hz
    if board == "muse":  # BrainFlow spreads a packet's stamps over the time since the packet before
        ends = np.arange(-1, len(kept), frames)
        stamps_s = np.interp(np.arange(len(kept)), ends, np.r_[-1 / rate_hz, stamps_s[ends[1:]]])
    return write_brainflow(path, brainflow_table(samples[kept], width, numbers[kept], stamps_s)), samples


@pytest.mark.parametrize("board", DESCRIBED.split())
def test_the_columns_are_those_that_brainflow_describes(tmp_path, board):
    needs.module("brainflow")
    api = load_brainflow()
    described = api.BoardShim.get_board_descr(api.BoardIds[f"{board}_BOARD"].value)
    eeg, rate_hz = described["eeg_channels"], described["sampling_rate"]
    table = np.zeros((200, described["num_rows"]))
    table[:, eeg] = signal(200, len(eeg))
    table[:, described["package_num_channel"]] = np.arange(200)
    table[:, described["timestamp_channel"]] = 1.7e9 + np.arange(200) / rate_hz
    table[150, described["marker_channel"]] = 3
    path = write_brainflow(tmp_path / "a.csv", np.delete(table, 100, axis=0))
    (recording,) = load(path, annotations="Marker 3=seizure").recordings
    assert recording.channels[0].rate_hz == rate_hz
    assert recording.seizures[0].onset_s == 150 / rate_hz
    np.testing.assert_allclose(
        all_samples(recording)[:, : len(eeg)], with_lost(table[:, eeg], 100), atol=1e-3
    )


@pytest.mark.parametrize("board", BOARDS)
@pytest.mark.parametrize("packets", [0, 1, 21])
def test_lost_packets_keep_their_places(tmp_path, board, packets):
    _, channels, rate_hz, _, frames = BOARDS[board]
    first = 1207 if board == "older ganglion" else 1200
    lost = np.arange(first, first + packets * frames)
    path, samples = recorded(tmp_path / "a.csv", board, lost)
    corpus = load(path)
    (recording,) = corpus.recordings
    assert eeg_names(recording.channels) == [f"EXG CHANNEL {index}" for index in range(channels)]
    assert (recording.channels[0].rate_hz, len(recording.spans), recording.started) == (rate_hz, 1, START)
    np.testing.assert_allclose(all_samples(recording), with_lost(samples, lost), atol=1e-3)
    assert (f"lost {len(lost)} of its 2,412 samples" in corpus.warnings[0]) == bool(packets)


@pytest.mark.parametrize("board", ["cyton", "daisy", "ganglion", "muse"])
def test_a_long_pause_is_one_gap_however_far_the_numbers_went_round(tmp_path, board):
    (recording,) = load(recorded(tmp_path / "a.csv", board, np.arange(600, 1800))[0]).recordings
    places = np.array([(span.offset_s, span.duration_s) for span in recording.spans]) * BOARDS[board][2]
    np.testing.assert_allclose(places, [(0, 600), (1800, 612)], atol=0.01)


def test_a_damaged_number_is_no_loss(tmp_path):
    table = cyton_table()
    table[300, 0] = 170
    (recording,) = load(write_brainflow(tmp_path / "a.csv", table)).recordings
    np.testing.assert_allclose(all_samples(recording), table[:, 1:9], atol=0.01)


def test_the_check_of_contact_sees_lost_and_clipped_samples(tmp_path):
    table = cyton_table()
    table[:, 2] += 167_300  # near the rail, so that reaching it is no jump
    table[700:705, 2] = 187_500
    table[:, 2] = table[:, 2].clip(max=187_500)
    (recording,) = load(write_brainflow(tmp_path / "a.csv", np.delete(table, [400, 401], axis=0))).recordings
    sampling = Sampling(("EXG CHANNEL 0", "EXG CHANNEL 1"), 250, judged=True)
    frames = np.concatenate(list(microvolt_frames(recording, recording.spans[0], sampling, 0, 1000)))
    assert np.flatnonzero(np.isnan(frames[:, 0])).tolist() == [400, 401]
    assert np.flatnonzero(np.isnan(frames[:, 1])).tolist() == [400, 401, *range(700, 705)]


def test_the_blocks_in_which_a_file_is_read_do_not_show(tmp_path, monkeypatch):
    rows = np.delete(np.arange(9000), np.r_[499:502, 999:1001, 2000:2700, 4990:5010, 6000:7000])
    stamps_s = (rows // 30 * 30 + 29) / 250 - 3600 * (rows > 8000)
    table = brainflow_table(signal(len(rows), 8), 24, rows % 256, stamps_s)
    monkeypatch.setattr(timing, "LASTING_S", 2)
    monkeypatch.setattr(timing, "WITNESS_S", 1)
    (whole,) = load(write_brainflow(tmp_path / "a.csv", table)).recordings
    monkeypatch.setattr(timing, "BLOCK_ROWS", 1000)
    monkeypatch.setattr(headsets, "BATCH_SAMPLES", 999)
    (parted,) = load(write_brainflow(tmp_path / "b.csv", table)).recordings
    assert [span.offset_s for span in parted.spans] == pytest.approx([0, 10.8, 28], abs=1e-4)
    assert [span.duration_s for span in parted.spans] == [span.duration_s for span in whole.spans]
    expected = all_samples(whole)
    np.testing.assert_array_equal(all_samples(parted), expected)
    for start, stop in [(0, 499), (499, 501), (500, 1000), (502, 999), (1001, 1002)]:
        np.testing.assert_array_equal(parted.source.read([3], start, stop)[0], expected[start:stop, 3])


@pytest.mark.parametrize(
    "respelled",
    [
        lambda text: text.replace(".", ","),
        lambda text: text.replace("\t0.000000\n", "\n").replace("\t", ","),
        lambda text: ("\r\n" + text.replace("\t", ";").replace("\n", "\r\n")).encode("utf-16"),
    ],
    ids=["decimal commas", "before markers", "spreadsheet"],
)
def test_other_spellings_give_the_same_samples(tmp_path, respelled):
    text = write_brainflow(tmp_path / "a.csv", cyton_table()).read_text()
    (recording,) = load(write(tmp_path / "b.csv", respelled(text))).recordings
    np.testing.assert_allclose(all_samples(recording), cyton_table()[:, 1:9], atol=0.01)


def test_a_file_that_stops_in_its_last_stamp_loses_that_row_alone(tmp_path):
    text = write_brainflow(tmp_path / "a.csv", cyton_table()).read_text()
    found = inspect(write(tmp_path / "b.csv", text[:-20]))
    assert (found.patients[0].hours * 3600, seizure_times(found)) == (pytest.approx(999 / 250), [])


def test_a_rate_that_no_board_of_its_width_has_is_refused(tmp_path):
    table = brainflow_table(signal(200, 8), 12, np.arange(200), np.arange(200) / 25)
    with pytest.raises(InputError, match=r"about 25 rows a second .* gives 256 or 250\."):
        load(write_brainflow(tmp_path / "a.csv", table))
