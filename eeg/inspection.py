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
from .names import distinct
from .notices import Notice, grouped, on_channels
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
    if clock_s == UNKNOWN:
        return None
    return f"{clock_s // 3600:02}:{clock_s // 60 % 60:02}:{clock_s % 60:02}"


def _seizures(patient: Patient, lead_gap_s: float, continuous: bool) -> tuple[SeizureSummary, ...]:
    listed = [(recording, seizure) for recording in patient.recordings for seizure in recording.seizures]
    return tuple(
        SeizureSummary(
            recording=recording.name,
            onset_s=round(seizure.onset_s, 6),
            duration_s=round(seizure.duration_s, 6),
            time_of_day=_time_of_day(timed.clock_s),
            lead=timed.lead and continuous,
            has_signal=recording.source is not None,
        )
        for (recording, seizure), timed in zip(listed, timed_seizures(patient, lead_gap_s), strict=True)
    )


def _summary(patient: Patient, lead_gap_s: float, continuous: bool, signal: bool) -> PatientSummary:
    seizures = _seizures(patient, lead_gap_s, continuous)
    files_by_channel: Counter[str] = Counter()
    rates_hz = set()
    for recording in patient.recordings:
        files_by_channel.update(distinct(channel.name for channel in recording.channels if channel.name))
        rates_hz |= {channel.rate_hz for channel in recording.channels if channel.eeg and channel.rate_hz}
    return PatientSummary(
        id=patient.id,
        hours=patient.hours,
        recordings=len(patient.recordings),
        signals=sum(recording.source is not None for recording in patient.recordings),
        channels=tuple(name for name, _ in files_by_channel.most_common()),
        rates_hz=tuple(sorted(rates_hz)),
        seizures=seizures,
        lead_seizures=sum(seizure.lead for seizure in seizures),
        quality=channel_quality(patient.recordings) if signal else (),
    )


def _annotations(corpus: Corpus) -> tuple[AnnotationSummary, ...]:
    """The doubtful texts first, then those that bear on seizures, and the unknown last; of each the commonest first."""
    counts: Counter[tuple[str, str, bool]] = Counter()
    for recording in corpus.recordings:
        for reading in recording.readings:
            doubtful = bool(reading.doubt) or reading.read_as == UNKNOWN_TEXT
            counts[reading.text, reading.read_as, doubtful] += 1
    summaries = [
        AnnotationSummary(text, count, read_as, doubtful)
        for (text, read_as, doubtful), count in counts.most_common()
    ]

    def order(summary: AnnotationSummary) -> tuple[bool, bool, bool]:
        return summary.read_as == UNKNOWN_TEXT, not summary.doubtful, summary.read_as == OTHER

    return tuple(sorted(summaries, key=order))


def _patient_warnings(corpus: Corpus) -> Iterator[Notice]:
    first_ids: dict[str, str] = {}
    for patient in corpus.patients:
        first_id = first_ids.setdefault(patient.person, patient.id)
        if first_id != patient.id:
            yield Notice(
                f"{first_id} and {patient.id} are one person, and are left out together in a split by patient."
            )
        if unmeasured := sum(not recording.spans for recording in patient.recordings):
            text = (
                f"Patient {patient.id}: the hours leave out the recordings of unknown length ({unmeasured})."
            )
            yield Notice(text, "unknown length", patient.id)


def _channel_warnings(corpus: Corpus) -> list[Notice]:
    """What `train` would say of the channels that it does not take."""
    present = [recording for recording in corpus.recordings if recording.source]
    with suppress(InputError):  # there is no EEG channel, and the warnings below say why
        if present:
            return channel_warnings(common_channels(present), present)
    return unfit_warnings(channel for recording in corpus.recordings for channel in recording.channels)


def _quality_warnings(patient: PatientSummary) -> Iterator[Notice]:
    for quality in patient.quality:
        for fault, time_s in (("clipped", quality.clipped_s), ("flat", quality.flat_s)):
            share = time_s / quality.recorded_s
            if share > MAX_FAULTY:
                text = f"Patient {patient.id}: {quality.channel} is {fault} for {share:.0%} of the time."
                yield on_channels(text, fault, f"{quality.channel} of {patient.id} ({share:.0%})")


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
    corpus = with_table(load(data, annotations), seizures, annotations)
    if patient:
        corpus = corpus.select([patient])
    corpus = with_electrodes(corpus, electrode_names(electrodes))
    summaries = [_summary(chosen, rules.lead_gap_s, corpus.continuous, signal) for chosen in corpus.patients]
    notices = [*corpus.notices, *_patient_warnings(corpus), *_channel_warnings(corpus)]
    for summary in summaries:
        notices += _quality_warnings(summary)
    return Inspection(
        path=corpus.root,
        kind=corpus.kind,
        continuous=corpus.continuous,
        simulated=corpus.simulated,
        patients=tuple(summaries),
        warnings=grouped(notices),
        annotations=_annotations(corpus),
        all_warnings=tuple(notice.text for notice in notices),
    )
