"""One timeline for each patient, from times that may be real, partly real or placeholders."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time
from itertools import pairwise, takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

from ...core.decision import DAY_S
from ..corpus import Corpus, Patient, Recording, Seizure
from ..names import natural
from ..notices import Notice, on_labels

UNKNOWN_GAP_S = 30.0 * DAY_S
"""Stands for a gap of unknown length. It is longer than any label rule, so that no label reaches across."""
MAX_CLIP_S = 60
"""A longer recording is a clip only if it holds one class alone."""
WHOLE_SHARE = 0.999
"""A seizure that fills this much of a recording fills all of it, but for rounding."""
JOINED_S = 1
"""Recordings that are this close join up, as clips do not."""
FOLLOWS_S = 600
"""A recording without a date follows the one before it if its clock starts this soon after that one ends."""
OVERLAP_S = 5
"""Start times may be off by this much without contradicting one another."""
ABUTS_S = 15
MAX_SPILL_S = 600
"""A seizure goes on in the next file if that starts within `ABUTS_S`, and if it goes on for no longer than this."""
ROUNDING_S = 0.01
_PLACEHOLDER_DATES = {date(year, 1, 1) for year in (1900, 1970, 1985, 2000)} | {date(1899, 12, 30)}
"""The days from which programs count, or which they write for an unknown date."""


def second_of_day(moment: datetime) -> float:
    return (moment - datetime.combine(moment, time())).total_seconds()


class _Dated(NamedTuple):
    started: datetime
    recording: Recording


def _by_date(recordings: Sequence[Recording]) -> list[_Dated]:
    dated = [_Dated(recording.started, recording) for recording in recordings if recording.started]
    return sorted(dated, key=lambda entry: entry.started)


def _clock_gap_s(end_clock_s: float, start_clock_s: float) -> float | None:
    """The gap between two times of day, if it is so short that one recording must follow the other."""
    gap_s = (start_clock_s - end_clock_s + OVERLAP_S) % DAY_S - OVERLAP_S
    return gap_s if gap_s <= FOLLOWS_S else None


def _defaults(dated: Sequence[_Dated]) -> tuple[set[Recording], set[Recording]]:
    """Those whose date is a program's default, and those of them whose time of day is one too."""
    days = {started.toordinal() for started, _ in dated}
    clocks_s = [second_of_day(started) for started, _ in dated if started.time() != time()]
    no_date, no_clock = set(), set()
    for started, recording in dated:
        midnight = started.time() == time()
        lone_new_year = midnight and (started.month, started.day) == (1, 1) and len(dated) == 1
        # Such a date is real if the next day's files go on from it, and midnight if another file does.
        if (lone_new_year or started.date() in _PLACEHOLDER_DATES) and started.toordinal() + 1 not in days:
            no_date.add(recording)
            if midnight and all(_clock_gap_s(recording.duration_s, other) is None for other in clocks_s):
                no_clock.add(recording)
    return no_date, no_clock


def _without_placeholders(id: str, recordings: list[Recording], notices: list[Notice]) -> list[Recording]:
    """Clear the dates that cannot be real, and the clock times that cannot be either."""
    dated = _by_date(recordings)
    no_date, no_clock = _defaults(dated)
    all_on_one_day = len({started.date() for started, _ in dated}) == 1
    clashes = []
    for earlier, later in pairwise(entry for entry in dated if entry.recording.spans):
        apart_s = (later.started - earlier.started).total_seconds()
        if apart_s > 0 and apart_s >= earlier.recording.duration_s - OVERLAP_S:
            continue
        both = {earlier.recording, later.recording}
        if not both <= no_date:
            clashes.append(f"{earlier.recording.name} and {later.recording.name}")
        no_date.update(recordings if all_on_one_day else both)
        if apart_s == 0:
            no_clock |= both
    if clashes:
        text = f"Patient {id}: by their start times, {clashes[0]} overlap. Such dates are taken for placeholders."
        notices.append(Notice(text, "placeholder dates", id))

    def cleared(recording: Recording) -> Recording:
        if not recording.started:
            return recording
        started = None if recording in no_date else recording.started
        clock_s = None if recording in no_clock else second_of_day(recording.started)
        return replace(recording, started=started, clock_s=clock_s)

    return [cleared(recording) for recording in recordings]


def with_clock(recording: Recording) -> Recording:
    """A recording by itself, with its date and time of day where those can be real."""
    return _without_placeholders("", [recording], [])[0]


def _gap_s(before: Recording, after: Recording) -> float | None:
    if after.linked:  # a corpus's own list has placed both
        return after.start_s - before.end_s
    if before.started and after.started:
        return (after.started - before.started).total_seconds() - before.duration_s
    if before.clock_s is None or after.clock_s is None or not before.spans:
        return None
    return _clock_gap_s(before.clock_s + before.duration_s, after.clock_s)


def _ordered(recordings: list[Recording]) -> list[Recording]:
    """By date, unless a corpus's list has ordered them. Undated ones stay as near to their place as they can."""
    if any(recording.linked for recording in recordings):
        return recordings
    # An undated recording must not break the known distance between two dated ones.
    undated_before = list(takewhile(lambda recording: not recording.started, recordings))
    undated_after = [recording for recording in recordings[len(undated_before) :] if not recording.started]
    return undated_before + [entry.recording for entry in _by_date(recordings)] + undated_after


def _placed(ordered: list[Recording]) -> list[Recording]:
    placed = [replace(ordered[0], start_s=0.0, linked=False)]
    for before, after in pairwise(ordered):
        gap_s = _gap_s(before, after)
        start_s = placed[-1].end_s + (UNKNOWN_GAP_S if gap_s is None else max(gap_s, 0))
        placed.append(replace(after, start_s=start_s, linked=gap_s is not None))
    return placed


def _placed_as_clips(timeline: list[Recording]) -> list[Recording]:
    """Far apart, and with a time of day only where there is a date too."""
    clips = []
    for index, recording in enumerate(timeline):
        clock_s = recording.clock_s if recording.started else None
        clips.append(replace(recording, start_s=index * UNKNOWN_GAP_S, linked=False, clock_s=clock_s))
    return clips


def _goes_on_in(following: Recording, recording: Recording, seizure: Seizure) -> bool:
    end_s = recording.start_s + seizure.end_s
    abuts = following.start_s - recording.end_s <= ABUTS_S
    return abuts and following.start_s < end_s <= recording.end_s + MAX_SPILL_S


def _starts_in_gap(seizure: Seizure, recording: Recording) -> bool:
    in_span = any(0 <= seizure.onset_s - span.offset_s < span.duration_s for span in recording.spans)
    return len(recording.spans) > 1 and not in_span


def _keep_checked(
    seizure: Seizure,
    kept: list[Seizure],
    recording: Recording,
    following: Recording | None,
    notices: list[Notice],
) -> None:
    """Add a seizure to those that are `kept`, as far as it fits its recording. Each change gets a warning."""
    name, length_s = recording.name, recording.duration_s
    about = f"{seizure.origin}: the seizure at {seizure.onset_s:g} s"
    the_end = f"the end of {name} ({length_s:g} s)"

    def warn(kind: str, predicate: str) -> None:
        notices.append(on_labels(f"{about}{predicate}", kind, seizure.origin))

    if seizure.end_s < 0:
        warn("outside", f" lies before {name}. It is left out.")
        return
    if recording.spans and seizure.onset_s >= length_s:
        warn("outside", f" lies past {the_end}. It is left out.")
        return
    if seizure.onset_s < 0:
        warn("early", f" starts before {name}. It is taken to start at 0 s.")
        seizure = replace(seizure, onset_s=0.0, duration_s=seizure.end_s)
    if _starts_in_gap(seizure, recording):
        warn("in a gap", f" starts in a gap of {name}. It is kept there.")
    if not seizure.duration_s:
        warn("no duration", f" has no duration. It is kept in {name}, and can be predicted but not detected.")
    if recording.spans and seizure.end_s > length_s + ROUNDING_S:
        about += f" ends at {seizure.end_s:g} s, past {the_end}"
        if following and _goes_on_in(following, recording, seizure):
            warn("goes on", f". It is taken to go on in {following.name}.")
        else:
            warn("cut", ". It is cut there.")
            seizure = replace(seizure, duration_s=length_s - seizure.onset_s)
    last = kept[-1] if kept else None
    if last and (seizure.onset_s < last.end_s or seizure.onset_s == last.onset_s):
        warn("overlap", f" overlaps that of {last.origin}. They are counted as one in {name}.")
        kept[-1] = replace(last, duration_s=max(last.end_s, seizure.end_s) - last.onset_s)
    else:
        kept.append(seizure)


def with_checked_seizures(timeline: Sequence[Recording], notices: list[Notice]) -> list[Recording]:
    """The recordings with seizures that lie inside them and do not overlap."""
    checked = []
    for recording, following in zip_longest(timeline, timeline[1:]):
        kept: list[Seizure] = []
        for seizure in sorted(recording.seizures, key=lambda seizure: seizure.onset_s):
            _keep_checked(seizure, kept, recording, following, notices)
        checked.append(replace(recording, seizures=tuple(kept)) if recording.seizures else recording)
    return checked


def are_clips(timelines: Sequence[Sequence[Recording]]) -> bool:
    """Whether most recordings do not join up, and they were cut to one class: wholly, or mostly if all are short."""
    recordings = []
    joins = 0
    for timeline in timelines:
        recordings += [recording for recording in timeline if recording.spans]
        joins += sum(after.start_s - before.end_s <= JOINED_S for before, after in pairwise(timeline))
    if joins >= len(recordings) / 2:
        return False
    shares = [
        seizure.duration_s / recording.duration_s
        for recording in recordings
        for seizure in recording.seizures
    ]
    if all(recording.duration_s <= MAX_CLIP_S for recording in recordings):
        return sum(shares) >= len(shares) / 2  # on average, a seizure fills half of its recording
    return bool(shares) and min(shares) > WHOLE_SHARE


def assemble(
    root: Path, kind: str, by_patient: Mapping[str, list[Recording]], notices: list[Notice]
) -> Corpus:
    """A corpus from each patient's recordings, which come in the order of their names or of the corpus's list."""
    timelines = {}
    for id in sorted(by_patient, key=natural):
        if by_patient[id]:
            timelines[id] = _placed(_ordered(_without_placeholders(id, by_patient[id], notices)))
    continuous = not are_clips(list(timelines.values()))
    patients = []
    of_gaps = []
    for id, timeline in timelines.items():
        unknown_gaps = sum(not recording.linked for recording in timeline[1:])
        if continuous and unknown_gaps:
            text = (
                f"Patient {id}: {unknown_gaps} of {len(timeline) - 1} gaps between recordings are of unknown length, "
                "for want of real dates. The files are taken in order of name, and no label reaches across."
            )
            of_gaps.append(Notice(text, "unknown gaps", id))
        placed = timeline if continuous else _placed_as_clips(timeline)
        patients.append(Patient(id, tuple(with_checked_seizures(placed, notices))))
    return Corpus(root, kind, tuple(patients), continuous, (*notices, *of_gaps))
