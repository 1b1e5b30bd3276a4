"""Packets as BrainFlow's drivers number and stamp them."""

import numpy as np
import pytest

from preictal.firmware_host.sources.brainflow import DRIVERS
from preictal.firmware_host.sources.live_source import GapFiller
from preictal.firmware_host.sources.packets import PacketCounter

PACKETS = np.arange(1200)
GANGLION_2 = np.tile(np.r_[0, np.arange(101, 201).repeat(2)], 12)
BOARDS = {
    "cyton": (250, PACKETS % 256),
    "cyton_daisy": (125, 2 * PACKETS % 256),
    "ganglion": (200, (100 + PACKETS % 100).repeat(2)),
    "ganglion_native": (200, GANGLION_2),
    "muse_2": (256, ((65_000 + PACKETS) % 65_536).repeat(12)),
}


def received(board, lost, numbers=None, piece=37):
    """Each frame holds its own place in time. They are read in pieces that cut through packets."""
    (rate_hz, usual), numbering = BOARDS[board], DRIVERS[board].numbering
    places = np.delete(np.arange(len(usual)), lost)
    numbers, stamps = (usual if numbers is None else numbers)[places].astype(float), places / rate_hz
    if numbering.spreads_stamps:
        ends = np.arange(-1, len(places), 12)
        stamps = np.interp(np.arange(len(places)), ends, np.r_[-1 / rate_hz, stamps[ends[1:]]])
    counter, gaps, parts = PacketCounter(numbering, rate_hz, 1), GapFiller(rate_hz, 1), []
    for at in range(0, len(places), piece):
        rows, last = slice(at, at + piece), at + piece >= len(places)
        parts.append(gaps.push(*counter.push(places[rows, None], stamps[rows], numbers[rows], last), last))
    return np.concatenate(parts)[:, 0]


def expected(board, lost):
    places = np.arange(len(BOARDS[board][1]), dtype=float)
    places[lost] = np.nan
    return places


@pytest.mark.parametrize("packets", [0, 1, 21, 26, 300])
@pytest.mark.parametrize("board", BOARDS)
def test_every_lost_packet_is_filled_where_it_was(board, packets):
    size = DRIVERS[board].numbering.frames
    first = 403 if board == "ganglion_native" else 530 * size  # where a packet begins
    lost = slice(first, first + packets * size)
    if board == "ganglion_native" and packets == 300:
        lost = slice(first, first + 3 * 201)  # with the uncompressed packets between
    np.testing.assert_array_equal(received(board, lost), expected(board, lost))


def test_a_muse_without_numbers_shows_its_gaps_by_its_stamps():
    lost = slice(1200, 1200 + 5 * 12)
    in_parts_of_packets = received("muse_2", lost, np.zeros(14_400), piece=7)
    np.testing.assert_array_equal(in_parts_of_packets, expected("muse_2", lost))


def test_numbers_that_start_again_are_no_loss():
    numbers = np.r_[PACKETS[:600] + 9000, PACKETS[:600]].repeat(12)
    assert not np.isnan(received("muse_2", slice(0), numbers)).any()
