"""A summary of a corpus, from its headers and annotations, and on request from its signal."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.decision import UNKNOWN
from ..core.errors import InputError
from .corpora.loading import load
from .corpora.review_labels import with_table
from .corpus import Corpus, Patient
from .dataset.labels import timed_seizures
from .dataset.settings import LabelRules
from .formats.annotations import UNKNOWN_TEXT
from .formats.meanings import OTHER, Annotations
from .montage import channel_warnings, common_channels, unfit_warnings
from .notices import CHANNELS, Notice, grouped
from .quality import ChannelQuality, channel_quality
from .wiring import electrode_names, with_electrodes

MAX_FAULTY = 0.01
"""A channel that is clipped or flat for more than this share of a patient's time is warned of."""


@dataclass(frozen=True)
class SeizureSummary:
    """`onset_s` counts from the start of `recording`. `time_of_day` is None where it is unknown."""

    recording: str
    onset_s: float
    duration_s: float
    time_of_day: str | None
    lead: bool
    has_signal: bool


@dataclass(frozen=True)
class PatientSummary:
    """`channels` are those of any recording, the commonest first. `signals` counts the files that are there.

    `quality` is empty unless the signal was read.
    """

    id: str
    hours: float
    recordings: int
    signals: int
    channels: tuple[str, ...]
    rates_hz: tuple[float, ...]
    seizures: tuple[SeizureSummary, ...]
    lead_seizures: int
    quality: tuple[ChannelQuality, ...] = ()


@dataclass(frozen=True)
class AnnotationSummary:
    """One text, how often it was read in one way, and whether that is in doubt. A table's is `COLUMN:CELL`."""

    text: str
    count: int
    read_as: str
    doubtful: bool


@dataclass(frozen=True)
class Inspection:
    """A corpus that is not `continuous` consists of clips, and has no lead seizures.

    `warnings` has one entry of each kind, and `all_warnings` has them one by one.
    """

    path: Path
    kind: str
    continuous: bool
    simulated: bool
    patients: tuple[PatientSummary, ...]
    warnings: tuple[str, ...]
    annotations: tuple[AnnotationSummary, ...] = ()
    all_warnings: tuple[str, ...] = ()


def _time_of_day(clock_s: int) -> str | None:
    return None if clock_s == UNKNOWN else f"{clock_s // 3600:02}:{clock_s // 60 % 60:02}:{clock_s % 60:02}"


def _summary(patient: Patient, lead_gap_s: float, continuous: bool, signal: bool) -> PatientSummary:
    listed = [(recording, seizure) for recording in patient.recordings for seizure in recording.seizures]
    seizures = tuple(
        SeizureSummary(
            recording.name,
            round(seizure.onset_s, 6),
            round(seizure.duration_s, 6),
            _time_of_day(timed.clock_s),
            timed.lead and continuous,
            recording.source is not None,
        )
        for (recording, seizure), timed in zip(listed, timed_seizures(patient, lead_gap_s), strict=True)
    )
    names = Counter(
        name for r in patient.recordings for name in dict.fromkeys(c.name for c in r.channels) if name
    )
    return PatientSummary(
        patient.id,
        patient.hours,
        len(patient.recordings),
        sum(recording.source is not None for recording in patient.recordings),
        tuple(name for name, _ in names.most_common()),
        tuple(sorted({c.rate_hz for r in patient.recordings for c in r.channels if c.eeg and c.rate_hz})),
        seizures,
        sum(seizure.lead for seizure in seizures),
        channel_quality(patient.recordings) if signal else (),
    )


def _annotations(corpus: Corpus) -> tuple[AnnotationSummary, ...]:
    """The doubtful texts first, then those that bear on seizures, and of each the commonest first."""
    counts = Counter(
        (reading.text, reading.read_as, bool(reading.doubt) or reading.read_as == UNKNOWN_TEXT)
        for recording in corpus.recordings
        for reading in recording.readings
    )
    found = (
        AnnotationSummary(text, count, how, doubtful) for (text, how, doubtful), count in counts.most_common()
    )
    return tuple(
        sorted(
            found, key=lambda each: (each.read_as == UNKNOWN_TEXT, not each.doubtful, each.read_as == OTHER)
        )
    )


def _patient_warnings(corpus: Corpus) -> Iterator[str]:
    people: dict[str, str] = {}
    for item in corpus.patients:
        if (first := people.setdefault(item.person, item.id)) != item.id:
            yield f"{first} and {item.id} are one person, and are left out together in a split by patient."
        if unmeasured := sum(not recording.spans for recording in item.recordings):
            text = f"Patient {item.id}: the hours leave out the recordings of unknown length ({unmeasured})."
            yield Notice(text, "unknown length", item.id)


def _channel_warnings(corpus: Corpus) -> Sequence[str]:
    """What `train` would say of the channels that it does not take."""
    present = [recording for recording in corpus.recordings if recording.source]
    with suppress(InputError):  # there is no EEG channel, and the warnings below say why
        if present:
            return channel_warnings(common_channels(present), present)
    return unfit_warnings(item for recording in corpus.recordings for item in recording.channels)


def _quality_warnings(patient: PatientSummary) -> Iterator[Notice]:
    for each in patient.quality:
        for fault, time_s in (("clipped", each.clipped_s), ("flat", each.flat_s)):
            if (share := time_s / each.recorded_s) > MAX_FAULTY:
                text = f"Patient {patient.id}: {each.channel} is {fault} for {share:.0%} of the time."
                yield Notice(text, fault, f"{each.channel} of {patient.id} ({share:.0%})", CHANNELS)


def inspect(
    data: Any,
    *,
    patient: str | None = None,
    lead_gap_s: float = LabelRules.lead_gap_s,
    annotations: Annotations = (),
    signal: bool = False,
    seizures: str | Path | None = None,
    electrodes: str | Sequence[str] | None = None,
) -> Inspection:
    """List the patients, hours, channels, seizures and annotations of a corpus. Its signals need not be there.

    `data` is a corpus, a patient's folder, one recording or an MNE Raw, and `patient` picks one patient of it. A
    lead seizure starts at least `lead_gap_s` after the end of the one before. `annotations` settle what texts mean,
    as in `{"Crise": "seizure"}` or `["Crise=seizure"]`; the meanings are seizure, onset, end and other. With `signal`,
    every sample is read, to measure how long each channel is clipped or flat. `seizures` is a table of labels that
    lies anywhere, such as a review. `electrodes` name each recording's inputs, in their order.
    """
    rules = LabelRules(lead_gap_s=lead_gap_s)
    corpus = with_table(load(data, annotations), seizures, annotations).select([patient] if patient else [])
    corpus = with_electrodes(corpus, electrode_names(electrodes))
    patients = tuple(_summary(item, rules.lead_gap_s, corpus.continuous, signal) for item in corpus.patients)
    warnings = [*corpus.warnings, *_patient_warnings(corpus), *_channel_warnings(corpus)]
    warnings += [warning for item in patients for warning in _quality_warnings(item)]
    return Inspection(
        corpus.root,
        corpus.kind,
        corpus.continuous,
        corpus.simulated,
        patients,
        tuple(map(str, grouped(warnings))),
        _annotations(corpus),
        tuple(map(str, warnings)),
    )
