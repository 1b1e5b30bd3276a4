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
from ..notices import CHANNELS, Notice, listed, on_labels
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
_MAGIC, _STREAM_HEADER, _SAMPLES = b"XDF:", b"\2\0", b"\3\0"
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


@dataclass(frozen=True, eq=False)
class _Content:
    """`marks` are the last sample before a marker, the seconds since that, and the text."""

    stream: _Stream
    other_eeg: list[str]
    marks: list[tuple[int, float, str]]
    started: datetime | None
    damaged: bool


class _Stopped(BaseException):
    """Carries an error out of pyxdf, which takes every `Exception` for damage and reads on."""


def _children(node: Any, *tags: str) -> list[Any]:
    """pyxdf gives XML as dictionaries of lists, and text or None for an element without children."""
    nodes = [node]
    for tag in tags:
        nodes = [child for each in nodes if isinstance(each, dict) for child in each.get(tag, ())]
    return nodes


def _text(node: Any, *tags: str) -> str:
    return next((child.strip() for child in _children(node, *tags) if isinstance(child, str)), "")


def _input(node: Any, index: int) -> _Input:
    unit = _text(node, "unit")
    uv_per_value = microvolts(unit)
    if re.fullmatch(r"0|-[369]", unit):  # MNE-LSL gives the power of ten of a volt
        unit, uv_per_value = "V", 10.0 ** (int(unit) + 6)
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
    return _text(info, "channel_format") == "string" or (
        irregular and "marker" in _text(info, "type").lower()
    )


def _stream(info: Any, path: Path) -> _Stream:
    count, rate_hz = int(_text(info, "channel_count")), float(_text(info, "nominal_srate"))
    if not (0 < count <= MAX_SIGNALS and 1 <= rate_hz <= MAX_RATE_HZ):
        raise InputError(
            f"{path} claims {count:,} channels at {rate_hz:g} Hz; the limits are {MAX_SIGNALS:,} channels, and 1 to "
            f"{MAX_RATE_HZ:,} Hz."
        )
    described = [*_children(info, "desc", "channels", "channel"), *[None] * count]
    inputs = tuple(_input(node, index) for index, node in enumerate(described[:count]))
    from_muse = "muse" in (_text(info, "name") + _text(info, "desc", "manufacturer")).lower()
    return _Stream(_text(info, "name"), rate_hz, inputs, from_muse, Received(count))


class _Chunks:
    """Takes the samples of EEG from pyxdf, leaves it their stamps and the markers, and drops all else."""

    def __init__(self, path: Path) -> None:
        self._path, self._kept = path, 0
        self.streams: dict[int, _Stream] = {}

    def __call__(self, values: Any, stamps_s: Floats, header: Any, id: int) -> tuple[Any, Floats, Any]:
        try:
            return *self._left_to_pyxdf(values, stamps_s, header["info"], id), header
        except InputError as error:
            raise _Stopped from error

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
        stream.received.add_samples(values * np.array([each.uv_per_value for each in stream.inputs]))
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
            end, tag, id = file.tell() + length, file.read(2), file.read(4)
            if tag == _STREAM_HEADER:
                stated = re.search(rb"<channel_count>\s*(\d{1,18})", file.read(min(length, _OPENING_BYTES)))
                channels[id] = int(stated[1]) if stated else 1
            elif tag == _SAMPLES:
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


def _marks(streams: Sequence[Any], stamps_s: Floats) -> Iterator[tuple[int, float, str]]:
    for stream in streams:
        if not _is_markers(stream["info"]):
            continue
        for stamp_s, values in zip(stream["time_stamps"].tolist(), stream["time_series"], strict=False):
            row = max(int(np.searchsorted(stamps_s, stamp_s, "right")) - 1, 0)
            texts = [value if isinstance(value, str) else f"Marker {value:g}" for value in values[:1]]
            if any(texts) and math.isfinite(stamp_s):
                yield row, stamp_s - float(stamps_s[row]), texts[0]


def _started(header: Any) -> datetime | None:
    """When LabRecorder began the file, in local time. The streams' own clocks count from no known moment."""
    try:
        return datetime.fromisoformat(_text(header and header["info"], "datetime")).replace(tzinfo=None)
    except ValueError:
        return None


@lru_cache(maxsize=KEPT_FILES)
def _parse(path: Path, version: tuple[int, int]) -> _Content:
    """`version` changes with the file."""
    chunks = _Chunks(path)
    with _complaints() as errors:
        streams, header = _load(path, chunks)
    stamps: dict[int, Array] = {each["info"]["stream_id"]: each["time_stamps"] for each in streams}
    sizes = {id: len(stamps[id]) * len(each.inputs) for id, each in chunks.streams.items() if len(stamps[id])}
    if not sizes:
        names = [f"{_text(each['info'], 'name')!r} ({_text(each['info'], 'type')})" for each in streams]
        raise InputError(
            f"{path} has no stream of the type EEG with a regular rate and samples. Its streams are: "
            f"{listed(names, MAX_NAMED) or 'none'}. If one is EEG, read it with pyxdf and write it with "
            "preictal.eeg.save_recordings."
        )
    largest = max(sizes, key=sizes.__getitem__)
    stream, stamps_s = chunks.streams[largest], stamps[largest]
    if not np.isfinite(stamps_s).all():
        raise InputError(f"{path} is a damaged XDF file: some of its time stamps are no numbers.")
    for part in np.array_split(stamps_s, len(stamps_s) // MIN_RATED_SAMPLES + 1):
        stream.received.arrivals.append(np.column_stack([part, np.zeros(len(part))]))
    other_eeg = [chunks.streams[id].name for id in sizes if id != largest]
    return _Content(stream, other_eeg, list(_marks(streams, stamps_s)), _started(header), bool(errors))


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
    item = as_input(in_unit(described.label, rate_hz, described.unit, dummy=False))
    if "AUX" in item.name:  # muselsl calls its spare input EEG
        return replace(item, eeg=False)
    return item if described.kind.upper() in ("", "EXG") else item.of_type(described.kind, "its file")


def _warnings(path: Path, content: _Content, channels: Sequence[Channel]) -> Iterator[Notice]:
    stream = content.stream
    if content.damaged:
        text = f"{path} is damaged or was cut short. What can be read of it is used."
        yield Notice(text, "damaged XDF", path)
    if content.other_eeg:
        text = (
            f"{path} has several streams of EEG. The largest, {stream.name!r}, is read, and not "
            f"{listed(map(repr, content.other_eeg), MAX_NAMED)}."
        )
        yield Notice(text, "several streams", path, CHANNELS)
    if any(item.eeg and not each.unit for item, each in zip(channels, stream.inputs, strict=True)):
        yield Notice(f"{path} gives no unit for its EEG, which is taken for µV.", "no unit", path, CHANNELS)
    if channels[0].rate_hz != stream.rate_hz:
        text = (
            f"{path} states {stream.rate_hz:g} Hz, and its time stamps show {channels[0].rate_hz:g} Hz. They are "
            "followed."
        )
        yield on_labels(text, "rate and stamps disagree", path)


def read_xdf(path: Path, name: str, warnings: list[str]) -> tuple[Recording, list[Annotation]]:
    """The largest stream of EEG, and the markers of all streams."""
    content = _content(path)
    stream, arrivals = content.stream, content.stream.received.arrivals
    rate_hz = rate_of(arrivals, [stream.rate_hz]) if len(arrivals) >= MIN_RATED_SAMPLES else stream.rate_hz
    if not 1 <= rate_hz <= MAX_RATE_HZ:
        rate_hz = stream.rate_hz
    channels = [_channel(each, rate_hz) for each in stream.inputs]
    if stream.from_muse:
        channels = stream.received.with_rails(channels, MUSELSL_UV)
    warnings += _warnings(path, content, channels)
    timing = timing_of(arrivals, rate_hz, path, warnings)
    warnings += timing.loss_warnings(path)
    source = timing.with_losses(_Source((path,)))
    notes = [(timing.offset_s(row) + since_s, 0.0, text) for row, since_s, text in content.marks]
    return Recording(name, tuple(channels), timing.spans, source, started=content.started), notes
