"""XDF, in which LabRecorder keeps the streams of LSL. pyxdf reads it, and sets the streams' clocks by one another.

pyxdf hands over each chunk of samples as it reads it, so that only their time stamps stay in memory.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...core.arrays import Array, Floats
from ...core.errors import InputError
from ..channels import EEG_TYPES, Channel, in_unit, microvolts
from ..corpus import Recording
from ..notices import Notice, listed, on_channels, on_labels
from .annotations import Annotation
from .edf import MAX_RATE_HZ, MAX_SIGNALS
from .headset_columns import MUSELSL_UV, input_label
from .received import KEPT_FILES, Received, as_input
from .timing import rate_of, timing_of

MAX_BYTES = 16 << 30
MAX_CHUNK_BYTES = 256 << 20
MAX_SAMPLES = 50_000_000
"""Of all streams that are kept. That is two days at 256 Hz, whose time stamps take about a gigabyte."""
MAX_EEG_STREAMS = 16
MAX_NAMED = 8
MIN_RATED_SAMPLES = 4096
"""Fewer time stamps cannot overrule the rate that a stream states."""
_MAGIC = b"XDF:"
_STREAM_HEADER_TAG = b"\2\0"
_SAMPLES_TAG = b"\3\0"
_OPENING_BYTES = 1 << 16
_EEG_TYPES = (*EEG_TYPES, "EXG")


@dataclass(frozen=True)
class _Input:
    label: str
    kind: str
    unit: str
    uv_per_value: float


@dataclass(frozen=True, eq=False)
class _Stream:
    name: str
    rate_hz: float
    inputs: tuple[_Input, ...]
    from_muse: bool
    received: Received


@dataclass(frozen=True)
class _Marker:
    """It comes `since_s` after the sample in this `row` of the EEG."""

    row: int
    since_s: float
    text: str


@dataclass(frozen=True, eq=False)
class _Content:
    stream: _Stream
    other_eeg: list[str]
    markers: list[_Marker]
    started: datetime | None
    damaged: bool


class _Stopped(BaseException):
    """Carries an error out of pyxdf, which takes every `Exception` for damage and reads on."""


def _children(node: Any, *tags: str) -> list[Any]:
    """pyxdf gives XML as dictionaries of lists, and text or None for an element without children."""
    nodes = [node]
    for tag in tags:
        nodes = [child for parent in nodes if isinstance(parent, dict) for child in parent.get(tag, ())]
    return nodes


def _text(node: Any, *tags: str) -> str:
    return next((child.strip() for child in _children(node, *tags) if isinstance(child, str)), "")


def _input(node: Any, index: int) -> _Input:
    unit = _text(node, "unit")
    uv_per_value = microvolts(unit)
    if re.fullmatch(r"0|-[369]", unit):  # MNE-LSL gives the power of ten of a volt
        uv_per_value = 10.0 ** (int(unit) + 6)
        unit = "V"
    factor = 1.0
    with suppress(ValueError):  # Brain Products' programs can send counts
        factor = float(_text(node, "scaling_factor"))
    label = _text(node, "label") or input_label(index)
    return _Input(label, _text(node, "type"), unit, (uv_per_value or 1) * factor)


def _is_eeg(info: Any) -> bool:
    described = _children(info, "desc", "channels", "channel")
    kinds = [_text(node, "type").upper() for node in (info, *described)]
    regular = _text(info, "channel_format") != "string" and float(_text(info, "nominal_srate")) > 0
    return regular and any(kind in _EEG_TYPES for kind in kinds)


def _is_markers(info: Any) -> bool:
    irregular = float(_text(info, "nominal_srate")) == 0
    called_markers = "marker" in _text(info, "type").lower()
    return _text(info, "channel_format") == "string" or (irregular and called_markers)


def _stream(info: Any, path: Path) -> _Stream:
    count = int(_text(info, "channel_count"))
    rate_hz = float(_text(info, "nominal_srate"))
    if not (0 < count <= MAX_SIGNALS and 1 <= rate_hz <= MAX_RATE_HZ):
        raise InputError(
            f"{path} claims {count:,} channels at {rate_hz:g} Hz; the limits are {MAX_SIGNALS:,} channels, and 1 to "
            f"{MAX_RATE_HZ:,} Hz."
        )
    described = dict(enumerate(_children(info, "desc", "channels", "channel")))
    inputs = tuple(_input(described.get(index), index) for index in range(count))
    from_muse = "muse" in (_text(info, "name") + _text(info, "desc", "manufacturer")).lower()
    return _Stream(_text(info, "name"), rate_hz, inputs, from_muse, Received(count))


class _Chunks:
    """Takes the samples of EEG from pyxdf, leaves it their stamps and the markers, and drops all else."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._kept = 0
        self.streams: dict[int, _Stream] = {}

    def __call__(self, values: Any, stamps_s: Floats, header: Any, id: int) -> tuple[Any, Floats, Any]:
        try:
            values, stamps_s = self._left_to_pyxdf(values, stamps_s, header["info"], id)
        except InputError as error:
            raise _Stopped from error
        return values, stamps_s, header

    def _left_to_pyxdf(self, values: Any, stamps_s: Floats, info: Any, id: int) -> tuple[Any, Floats]:
        if id not in self.streams and len(self.streams) < MAX_EEG_STREAMS and _is_eeg(info):
            self.streams[id] = _stream(info, self._path)
        stream = self.streams.get(id)
        if not (stream or _is_markers(info)):
            return np.empty((0, 0)), np.empty(0)
        self._kept += len(stamps_s)
        if self._kept > MAX_SAMPLES:
            raise InputError(
                f"{self._path} has more than the limit of {MAX_SAMPLES:,} samples. Convert it to BDF."
            )
        if stream is None:
            return values, stamps_s
        stream.received.add_samples(
            values * np.array([described.uv_per_value for described in stream.inputs])
        )
        return np.empty((len(stamps_s), 0)), stamps_s


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """What pyxdf logs as errors. It would print those, and its warnings."""
    errors = []

    def keep_quiet(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep_quiet)
    try:
        yield errors
    finally:
        logger.removeFilter(keep_quiet)


def _sized_number(file: IO[bytes]) -> int | None:
    """A byte gives its length. None at the end of the file, and where that is damaged."""
    length = int.from_bytes(file.read(1))
    return int.from_bytes(file.read(length), "little") if length in (1, 4, 8) else None


def _check_counts(path: Path) -> None:
    """pyxdf makes room for all the values that a chunk claims, before it reads any."""
    channels: dict[bytes, int] = {}
    with path.open("rb") as file:
        file.seek(len(_MAGIC))
        while length := _sized_number(file):
            if length > MAX_CHUNK_BYTES:
                raise InputError(
                    f"{path} claims a chunk of {length:,} bytes; the limit is {MAX_CHUNK_BYTES:,}."
                )
            end = file.tell() + length
            tag = file.read(2)
            id = file.read(4)
            if tag == _STREAM_HEADER_TAG:
                stated = re.search(rb"<channel_count>\s*(\d{1,18})", file.read(min(length, _OPENING_BYTES)))
                channels[id] = int(stated[1]) if stated else 1
            elif tag == _SAMPLES_TAG:
                claimed = (_sized_number(file) or 0) * max(channels.get(id, 1), 1)
                if claimed > length:
                    raise InputError(
                        f"{path} is a damaged XDF file: {length:,} bytes claim {claimed:,} values."
                    )
            file.seek(end)


def _load(path: Path, chunks: _Chunks) -> tuple[list[Any], Any]:
    try:
        import pyxdf
    except ImportError as error:
        raise InputError(
            f"{path} is XDF, which needs pyxdf. Install it with: pip install 'preictal[xdf]'"
        ) from error
    with path.open("rb") as file:
        if not file.peek().startswith(_MAGIC):
            raise InputError(f"{path} is not LabRecorder's XDF: it does not begin with 'XDF:'.")
        _check_counts(path)
        try:
            with np.errstate(all="ignore"):
                # Evening out the stamps would hide the samples that were lost.
                streams, header = pyxdf.load_xdf(file, on_chunk=chunks, dejitter_timestamps=False)
        except _Stopped as stopped:
            raise InputError(str(stopped.__cause__)) from None
        except Exception as error:  # pyxdf raises all kinds
            raise InputError(f"{path} is a damaged XDF file ({type(error).__name__}: {error}).") from error
    return streams, header


def _markers(streams: Sequence[Any], eeg_stamps_s: Floats) -> Iterator[_Marker]:
    for stream in streams:
        if not _is_markers(stream["info"]):
            continue
        for stamp_s, values in zip(stream["time_stamps"].tolist(), stream["time_series"], strict=False):
            if not len(values) or not math.isfinite(stamp_s):
                continue
            text = values[0] if isinstance(values[0], str) else f"Marker {values[0]:g}"
            if text:
                row = max(int(np.searchsorted(eeg_stamps_s, stamp_s, "right")) - 1, 0)
                yield _Marker(row, stamp_s - float(eeg_stamps_s[row]), text)


def _started(header: Any) -> datetime | None:
    """When LabRecorder began the file, in local time. The streams' own clocks count from no known moment."""
    if not header:
        return None
    try:
        return datetime.fromisoformat(_text(header["info"], "datetime")).replace(tzinfo=None)
    except ValueError:
        return None


def _no_eeg(path: Path, streams: Sequence[Any]) -> InputError:
    infos = [stream["info"] for stream in streams]
    names = [f"{_text(info, 'name')!r} ({_text(info, 'type')})" for info in infos]
    return InputError(
        f"{path} has no stream of the type EEG with a regular rate and samples. Its streams are: "
        f"{listed(names, MAX_NAMED) or 'none'}. If one is EEG, read it with pyxdf and write it with "
        "preictal.eeg.save_recordings."
    )


@lru_cache(maxsize=KEPT_FILES)
def _parse(path: Path, version: tuple[int, int]) -> _Content:
    """`version` changes with the file."""
    chunks = _Chunks(path)
    with _complaints() as errors:
        streams, header = _load(path, chunks)
    stamps: dict[int, Array] = {stream["info"]["stream_id"]: stream["time_stamps"] for stream in streams}
    sizes = {id: len(stamps[id]) * len(eeg.inputs) for id, eeg in chunks.streams.items() if len(stamps[id])}
    if not sizes:
        raise _no_eeg(path, streams)
    largest = max(sizes, key=lambda id: sizes[id])
    stream, stamps_s = chunks.streams[largest], stamps[largest]
    if not np.isfinite(stamps_s).all():
        raise InputError(f"{path} is a damaged XDF file: some of its time stamps are no numbers.")
    for part in np.array_split(stamps_s, len(stamps_s) // MIN_RATED_SAMPLES + 1):
        no_packet_numbers = np.zeros(len(part))
        stream.received.arrivals.append(np.column_stack([part, no_packet_numbers]))
    other_eeg = [chunks.streams[id].name for id in sizes if id != largest]
    return _Content(stream, other_eeg, list(_markers(streams, stamps_s)), _started(header), bool(errors))


def _content(path: Path) -> _Content:
    status = path.stat()
    if status.st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes. Convert it to BDF.")
    return _parse(path, (status.st_size, status.st_mtime_ns))


@dataclass(frozen=True)
class _Source:
    files: tuple[Path]

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        return _content(self.files[0]).stream.received.read(channels, start, stop, self.files[0])


def _channel(described: _Input, rate_hz: float) -> Channel:
    channel = as_input(in_unit(described.label, rate_hz, described.unit, dummy=False))
    if "AUX" in channel.name:  # muselsl calls its spare input EEG
        return replace(channel, eeg=False)
    if described.kind.upper() in ("", "EXG"):
        return channel
    return channel.of_type(described.kind, "its file")


def _warnings(path: Path, content: _Content, channels: Sequence[Channel]) -> Iterator[Notice]:
    stream = content.stream
    if content.damaged:
        text = f"{path} is damaged or was cut short. What can be read of it is used."
        yield Notice(text, "damaged XDF", str(path))
    if content.other_eeg:
        text = (
            f"{path} has several streams of EEG. The largest, {stream.name!r}, is read, and not "
            f"{listed(map(repr, content.other_eeg), MAX_NAMED)}."
        )
        yield on_channels(text, "several streams", path)
    if any(
        channel.eeg and not described.unit for channel, described in zip(channels, stream.inputs, strict=True)
    ):
        yield on_channels(f"{path} gives no unit for its EEG, which is taken for µV.", "no unit", path)
    if channels[0].rate_hz != stream.rate_hz:
        text = (
            f"{path} states {stream.rate_hz:g} Hz, and its time stamps show {channels[0].rate_hz:g} Hz. They are "
            "followed."
        )
        yield on_labels(text, "rate and stamps disagree", path)


def _rate_hz(stream: _Stream) -> float:
    """The stated rate, unless enough time stamps show another."""
    arrivals = stream.received.arrivals
    if len(arrivals) < MIN_RATED_SAMPLES:
        return stream.rate_hz
    measured_hz = rate_of(arrivals, [stream.rate_hz])
    return measured_hz if 1 <= measured_hz <= MAX_RATE_HZ else stream.rate_hz


def read_xdf(path: Path, name: str, notices: list[Notice]) -> tuple[Recording, list[Annotation]]:
    """The largest stream of EEG, and the markers of all streams."""
    content = _content(path)
    stream = content.stream
    rate_hz = _rate_hz(stream)
    channels = [_channel(described, rate_hz) for described in stream.inputs]
    if stream.from_muse:
        channels = stream.received.with_rails(channels, MUSELSL_UV)
    notices += _warnings(path, content, channels)
    timing = timing_of(stream.received.arrivals, rate_hz, path, notices)
    notices += timing.loss_warnings(path)
    source = timing.with_losses(_Source((path,)))
    notes = [
        Annotation(timing.offset_s(marker.row) + marker.since_s, 0.0, marker.text)
        for marker in content.markers
    ]
    return Recording(name, tuple(channels), timing.spans, source, started=content.started), notes
