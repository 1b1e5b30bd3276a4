"""One timeline for each patient, from times that may be real, partly real or placeholders."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time
from itertools import pairwise
from pathlib import Path

from ...core.decision import DAY_S
from ..corpus import Corpus, Patient, Recording, Seizure
from ..names import natural
from ..notices import Notice, on_labels

UNKNOWN_GAP_S = 30.0 * DAY_S
"""Stands for a gap of unknown length. It is longer than any label rule, so that no label reaches across."""
MAX_CLIP_S = 60
FOLLOWS_S = 600
"""A recording without a date follows the one before it if its clock starts this soon after that one ends."""
OVERLAP_S = 5
ABUTS_S = 15
MAX_SPILL_S = 600
_PLACEHOLDER_DATES = {date(year, 1, 1) for year in (1900, 1970, 1985, 2000)} | {date(1899, 12, 30)}


def second_of_day(moment: datetime) -> float:
    return (moment - datetime.combine(moment, time())).total_seconds()


def _dated(recordings: Sequence[Recording]) -> list[tuple[datetime, Recording]]:
    return sorted(((r.started, r) for r in recordings if r.started), key=lambda pair: pair[0])


def _clock_gap_s(end_clock_s: float, start_clock_s: float) -> float | None:
    """The gap between two times of day, if it is so short that one recording must follow the other."""
    gap_s = (start_clock_s - end_clock_s + OVERLAP_S) % DAY_S - OVERLAP_S
    return gap_s if gap_s <= FOLLOWS_S else None


def _defaults(dated: Sequence[tuple[datetime, Recording]]) -> tuple[set[Recording], set[Recording]]:
    """Those whose date is a program's default, and those of them whose time of day is one too."""
    days = {started.toordinal() for started, _ in dated}
    clocks_s = [clock_s for started, _ in dated if (clock_s := second_of_day(started))]
    no_date, no_clock = set(), set()
    for started, recording in dated:
        midnight = started.time() == time()
        new_year = midnight and (started.month, started.day) == (1, 1) and len(dated) == 1
        # Such a date is real if the next day's files go on from it, and midnight if another file does.
        if (new_year or started.date() in _PLACEHOLDER_DATES) and started.toordinal() + 1 not in days:
            no_date.add(recording)
            if midnight and all(_clock_gap_s(recording.duration_s, other) is None for other in clocks_s):
                no_clock.add(recording)
    return no_date, no_clock


def _without_placeholders(id: str, recordings: list[Recording], warnings: list[str]) -> list[Recording]:
    """Clear the dates that cannot be real, and the clock times that cannot be either."""
    dated = _dated(recordings)
    no_date, no_clock = _defaults(dated)
    one_day = len({started.date() for started, _ in dated}) == 1
    clash = None
    for (early, first), (late, second) in pairwise(pair for pair in dated if pair[1].spans):
        if late == early or (late - early).total_seconds() < first.duration_s - OVERLAP_S:
            if not {first, second} <= no_date:
                clash = clash or f"{first.name} and {second.name}"
            no_date |= set(recordings) if one_day else {first, second}
            no_clock |= {first, second} if late == early else set()
    if clash:
        text = f"Patient {id}: by their start times, {clash} overlap. Such dates are taken for placeholders."
        warnings.append(Notice(text, "placeholder dates", id))
    return [
        replace(
            recording,
            started=None if recording in no_date else recording.started,
            clock_s=None if recording in no_clock else second_of_day(recording.started),
        )
        if recording.started
        else recording
        for recording in recordings
    ]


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
    dated = [index for index, recording in enumerate(recordings) if recording.started]
    if not dated or any(recording.linked for recording in recordings):
        return recordings
    # An undated recording must not break the known distance between two dated ones.
    later = [recording for recording in recordings[dated[0] :] if not recording.started]
    return [*recordings[: dated[0]], *(recording for _, recording in _dated(recordings)), *later]


def _placed(ordered: list[Recording]) -> list[Recording]:
    placed = [replace(ordered[0], start_s=0.0, linked=False)]
    for before, after in pairwise(ordered):
        gap_s = _gap_s(before, after)
        start_s = placed[-1].end_s + (UNKNOWN_GAP_S if gap_s is None else max(gap_s, 0))
        placed.append(replace(after, start_s=start_s, linked=gap_s is not None))
    return placed


def _checked(recording: Recording, following: Recording | None, warnings: list[str]) -> Recording:
    """The recording with seizures that lie inside it and do not overlap. Each change gets a warning."""
    length_s = recording.duration_s
    kept: list[Seizure] = []

    def warn(kind: str, text: str) -> None:
        warnings.append(on_labels(text, kind, seizure.origin))

    for seizure in sorted(recording.seizures, key=lambda item: item.onset_s):
        about = f"{seizure.origin}: the seizure at {seizure.onset_s:g} s"
        end = f"the end of {recording.name} ({length_s:g} s)"
        if (recording.spans and seizure.onset_s >= length_s) or seizure.end_s < 0:
            place = f"before {recording.name}" if seizure.end_s < 0 else f"past {end}"
            warn("outside", f"{about} lies {place}. It is left out.")
            continue
        if seizure.onset_s < 0:
            warn("early", f"{about} starts before {recording.name}. It is taken to start at 0 s.")
            seizure = replace(seizure, onset_s=0.0, duration_s=seizure.end_s)
        if len(recording.spans) > 1 and not any(
            0 <= seizure.onset_s - span.offset_s < span.duration_s for span in recording.spans
        ):
            warn("in a gap", f"{about} starts in a gap of {recording.name}. It is kept there.")
        if not seizure.duration_s:
            warn(
                "no duration",
                f"{about} has no duration. It is kept in {recording.name}, and can be predicted but not detected.",
            )
        if recording.spans and seizure.end_s > length_s + 0.01:
            about = f"{about} ends at {seizure.end_s:g} s, past {end}"
            if (
                following
                and following.start_s - recording.end_s <= ABUTS_S
                and following.start_s < recording.start_s + seizure.end_s <= recording.end_s + MAX_SPILL_S
            ):
                warn("goes on", f"{about}. It is taken to go on in {following.name}.")
            else:
                warn("cut", f"{about}. It is cut there.")
                seizure = replace(seizure, duration_s=length_s - seizure.onset_s)
        if kept and (seizure.onset_s < kept[-1].end_s or seizure.onset_s == kept[-1].onset_s):
            warn(
                "overlap",
                f"{about} overlaps that of {kept[-1].origin}. They are counted as one in {recording.name}.",
            )
            kept[-1] = replace(kept[-1], duration_s=max(kept[-1].end_s, seizure.end_s) - kept[-1].onset_s)
        else:
            kept.append(seizure)
    return replace(recording, seizures=tuple(kept)) if recording.seizures else recording


def with_checked_seizures(timeline: Sequence[Recording], warnings: list[str]) -> list[Recording]:
    return [_checked(*pair, warnings) for pair in zip(timeline, [*timeline[1:], None], strict=True)]


def are_clips(timelines: Sequence[Sequence[Recording]]) -> bool:
    """Recordings that do not join up, and were cut to one class: wholly, or mostly if they are short."""
    recordings = [recording for timeline in timelines for recording in timeline if recording.spans]
    joins = sum(b.start_s - a.end_s <= 1 for timeline in timelines for a, b in pairwise(timeline))
    if not recordings or 2 * joins >= len(recordings):
        return False
    shares = [seizure.duration_s / r.duration_s for r in recordings for seizure in r.seizures]
    if all(recording.duration_s <= MAX_CLIP_S for recording in recordings):
        return sum(shares) >= len(shares) / 2
    return bool(shares) and min(shares) > 0.999


def assemble(root: Path, kind: str, found: Mapping[str, list[Recording]], warnings: list[str]) -> Corpus:
    """A corpus from each patient's recordings, which come in the order of their names or of the corpus's list."""
    timelines = {
        id: _placed(_ordered(_without_placeholders(id, found[id], warnings)))
        for id in sorted(found, key=natural)
        if found[id]
    }
    continuous = not are_clips(list(timelines.values()))
    patients, remarks = [], []
    for id, timeline in timelines.items():
        unplaced = sum(not recording.linked for recording in timeline[1:])
        if not continuous:
            timeline = [
                replace(
                    r, start_s=index * UNKNOWN_GAP_S, linked=False, clock_s=r.clock_s if r.started else None
                )
                for index, r in enumerate(timeline)
            ]
        elif unplaced:
            text = (
                f"Patient {id}: {unplaced} of {len(timeline) - 1} gaps between recordings are of unknown length, "
                "for want of real dates. The files are taken in order of name, and no label reaches across."
            )
            remarks.append(Notice(text, "unknown gaps", id))
        patients.append(Patient(id, tuple(with_checked_seizures(timeline, warnings))))
    return Corpus(root, kind, tuple(patients), continuous, (*warnings, *remarks))
