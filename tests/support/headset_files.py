"""Files in the shapes that BrainFlow, EmotivPRO and LabRecorder give them."""

import struct
from datetime import datetime

import numpy as np
from recordings import START, write

UNIX_S = (START - datetime(1970, 1, 1)).total_seconds()


def signal(count, channels, level_uv=0):
    return np.random.default_rng(0).normal(level_uv, 30, (count, channels)).round(2)


def all_samples(recording):
    """(samples, channels) of the EEG, with the lost ones."""
    eeg = [index for index, item in enumerate(recording.channels) if item.eeg]
    return recording.source.read(eeg, 0, round(recording.recorded_s * recording.channels[0].rate_hz)).T


def with_lost(samples, lost):
    expected = samples.copy()
    expected[lost] = np.nan
    return expected


def brainflow_table(samples, width, numbers, stamps_s):
    """For the boards that begin with the packet's number, and end with the stamp and the marker."""
    table = np.zeros((len(samples), width))
    table[:, 0], table[:, 1 : 1 + samples.shape[1]], table[:, -2] = numbers, samples, UNIX_S + stamps_s
    return table


def cyton_table(count=1000):
    return brainflow_table(signal(count, 8, 20_000), 24, np.arange(count) % 256, np.arange(count) / 250)


def write_brainflow(path, table, delimiter="\t"):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, table, "%f", delimiter)
    return path


def _sized(number):
    return b"\4" + struct.pack("<I", number)


def xdf_chunk(tag, content):
    return _sized(len(content) + 2) + struct.pack("<H", tag) + content


def xdf_stream(
    id, values, stamps_s, rate_hz=0, kind="EEG", channels=(), name="amp", clock_offset_s=0, clock_checks=3
):
    """`values` are an array or texts, and each of `channels` is a dictionary of tags.

    pyxdf fits a line to a stream's `clock_checks` if there are several, which takes it a thousand rounds.
    """
    texts = isinstance(values, list)
    form = "string" if texts else {"f": "float32", "d": "double64", "h": "int16"}[values.dtype.char]
    described = "".join(
        "<channel>" + "".join(f"<{tag}>{text}</{tag}>" for tag, text in each.items()) + "</channel>"
        for each in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{1 if texts else values.shape[1]}"
        f"</channel_count><nominal_srate>{rate_hz}</nominal_srate><channel_format>{form}</channel_format>"
        f"<desc><channels>{described}</channels></desc></info>"
    )
    key = struct.pack("<I", id)
    rows = [
        b"\x08" + struct.pack("<d", stamp_s) + (_sized(len(row)) + row.encode() if texts else row.tobytes())
        for stamp_s, row in zip(stamps_s, values, strict=True)
    ]
    parts = [rows[first : first + 100] for first in range(0, len(rows), 100)]
    return b"".join(
        [
            xdf_chunk(2, key + header.encode()),
            *(
                xdf_chunk(4, key + struct.pack("<dd", at_s, clock_offset_s))
                for at_s in range(0, 5 * clock_checks, 5)
            ),
            *(xdf_chunk(3, key + _sized(len(part)) + b"".join(part)) for part in parts),
        ]
    )


def write_xdf(path, *streams):
    header = f"<info><version>1.0</version><datetime>{START.isoformat()}+0200</datetime></info>"
    return write(path, b"XDF:" + xdf_chunk(1, header.encode()) + b"".join(streams))
