"""From recordings without labels to the alarms that a device would raise on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.errors import InputError, unknown
from ..core.frontend.baseline import SETTLING_S
from ..core.run import Run
from ..eeg.channels import expand
from ..eeg.corpora.loading import load_signals
from ..eeg.dataset.defaults import TRIED_PAIRS
from ..eeg.events import Event
from ..eeg.formats.annotations import Annotation
from ..eeg.formats.mne_objects import as_annotations
from ..eeg.notices import Notice, grouped
from ..eeg.scoring.blindness import NOTABLE_MUTED
from ..eeg.scoring.szcore import EVENTS_TABLE, events_name, events_text
from ..eeg.wiring import electrode_names, implied_electrodes
from .findings import Blind, Findings, summarise
from .page import ToReview, check_review, write_review
from .planning import Plan, Planner
from .scanning import scan

NEAR_MISSES = 20
MOST_NEAR_MISSES = 200
"""A review gets the first number, and one more for each hour, up to the second."""
ALARM = "alarm"
NO_SIGNAL = "BAD_no_signal"
"""MNE leaves out what lies under an annotation that starts with BAD."""


@dataclass(frozen=True)
class ScannedRecording:
    """`blind` are its gaps, and the stretches in which too much of the signal was lost, flat or clipped."""

    recording: str
    channels: tuple[str, ...]
    rate_hz: float
    duration_s: float
    blind_s: float
    blind: tuple[Blind, ...]
    model_hash: str


@dataclass(frozen=True)
class Detection:
    """`events` are the alarms, in time order within each recording. `files` are those that were written."""

    events: tuple[Event, ...]
    recordings: tuple[ScannedRecording, ...]
    duration_s: float
    blind_s: float
    simulated: bool
    files: tuple[Path, ...]
    warnings: tuple[str, ...]

    def annotations(self, recording: str | None = None) -> Any:
        """One recording's `mne.Annotations`: "alarm" for each event, and "BAD_no_signal" where it was blind."""
        by_name = {scanned.recording: scanned for scanned in self.recordings}
        if recording is None and len(by_name) > 1:
            raise InputError(
                f"There are {len(by_name):,} recordings. Name one, such as {next(iter(by_name))!r}."
            )
        name = self.recordings[0].recording if recording is None else recording
        if name not in by_name:
            raise unknown("recording", name, by_name)
        events = [event for event in self.events if event.recording == name]
        notes = [Annotation(event.onset_s, event.duration_s, ALARM) for event in events]
        notes += [Annotation(blind.onset_s, blind.duration_s, NO_SIGNAL) for blind in by_name[name].blind]
        return as_annotations(notes)


def _scanned(findings: Findings) -> ScannedRecording:
    plan = findings.plan
    return ScannedRecording(
        recording=plan.recording.name,
        channels=tuple(findings.muted),
        rate_hz=plan.sampling.rate_hz,
        duration_s=plan.recording.duration_s,
        blind_s=sum(blind.duration_s for blind in findings.blind),
        blind=tuple(findings.blind),
        model_hash=plan.pipeline.hash,
    )


def _length_warning(plan: Plan) -> Notice | None:
    front_end = plan.pipeline.front_end
    name = plan.recording.name
    needed_s = front_end.window_s + (plan.pipeline.policy.k - 1) * front_end.hop_s
    longest_s = max(span.duration_s for span in plan.recording.spans)
    if longest_s < needed_s:
        text = f"{name} is too short for any alarm: that takes {needed_s:.3g} s, and it has {longest_s:.3g} s unbroken."
        return Notice(text, "too short", name)
    if front_end.filter.baseline and longest_s < SETTLING_S + needed_s:
        text = (
            f"{name} has only {longest_s:.3g} s unbroken. The detector takes up to {SETTLING_S} s of background to "
            "settle, and may miss a seizure that starts sooner."
        )
        return Notice(text, "settling", name)
    return None


def _warnings(findings: Findings, shipped: bool) -> list[Notice]:
    plan = findings.plan
    name = plan.recording.name
    notices = []
    if of_length := _length_warning(plan):
        notices.append(of_length)
    muted = [
        f"{channel} for {share:.0%}" for channel, share in findings.muted.items() if share >= NOTABLE_MUTED
    ]
    if muted:
        text = (
            f"In {name}, channels were muted for part of the time: {', '.join(muted)}. Check their contact."
        )
        notices.append(Notice(text, "muted", name))
    if shipped and len(plan.pipeline.front_end.channels) > len(TRIED_PAIRS):
        text = (
            f"The detector's threshold was set on up to {len(TRIED_PAIRS)} channels. With more, expect more false "
            "alarms. --channels chooses them."
        )
        notices.append(Notice(text))
    if plan.pipeline.policy.auxiliary:
        notices.append(Notice("The run fuses auxiliary signals, and decides here without them."))
    return notices


def _szcore_paths(events: str | Path | None, plans: Sequence[Plan]) -> list[Path]:
    if events is None:
        return []
    path = Path(events).expanduser().absolute()
    if len(plans) == 1 and not path.is_dir():
        return [path]
    if path.suffix.lower() == ".tsv" and not path.is_dir():
        raise InputError(
            f"SzCORE's table is for one recording, and there are {len(plans):,}. Give --events a folder."
        )
    paths = [path / events_name(plan.recording) for plan in plans]
    if len(set(paths)) < len(paths):
        raise InputError(
            "Two recordings differ in their ending alone, and would get the same table. Rename one."
        )
    return paths


def _szcore_table(findings: Findings, task: str) -> str:
    times = [(alarm.onset_s, alarm.end_s) for alarm in findings.alarms]
    scores = [alarm.score or 0.0 for alarm in findings.alarms]
    return events_text(findings.plan.recording, times, scores, "sz" if task == "detect" else "warning")


def _to_review(all_findings: Sequence[Findings]) -> list[ToReview]:
    """Every alarm, and the highest near misses of all the recordings."""
    hours = sum(findings.plan.recording.recorded_s for findings in all_findings) / 3600
    misses = [miss for findings in all_findings for miss in findings.near_misses]
    misses.sort(key=lambda miss: -(miss.score or 0))
    highest = set(misses[: min(NEAR_MISSES + int(hours), MOST_NEAR_MISSES)])
    reviews = []
    for findings in all_findings:
        events = findings.alarms + [miss for miss in findings.near_misses if miss in highest]
        reviews.append(ToReview(findings.plan.recording, tuple(findings.muted), events, findings.trace))
    return reviews


def detect(
    data: Any,
    *,
    run: str | Path | Run | None = None,
    channels: str | Sequence[str] | None = None,
    electrodes: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    events: str | Path | None = None,
) -> Detection:
    """The alarms that a device would raise on these recordings. No label is read, and nothing is written unasked.

    Args:
        data: A recording, a folder of recordings, or an MNE Raw.
        run: A compressed run. The default is the shipped detector, at each recording's own rate, up to 256 Hz.
        channels: Names, pairs or a preset. The default is the run's, or else up to eight pairs of neighbours.
        electrodes: The electrode on each of a recording's EEG inputs, in their order, or "muse" or "cyton".
        out: A folder for the review page and the table of events.
        events: A file for SzCORE's table of events; for several recordings, a folder.
    """
    opened = None if run is None else Run.open(run)
    folder = None if out is None else Path(out).expanduser().absolute()
    wiring = electrode_names(electrodes)
    recordings, notices = load_signals(data)
    wiring = wiring or implied_electrodes(channels, recordings)
    plans = Planner(opened, expand(channels or (), literal=True), wiring).plans(recordings, notices)
    tables = _szcore_paths(events, plans)
    for path in tables:
        EVENTS_TABLE.check(path)
    if folder:
        check_review(folder)

    all_findings = scan(plans, summarise)
    for findings in all_findings:
        notices += _warnings(findings, shipped=opened is None)
    task = opened.manifest.task if opened else "detect"
    files = []
    for path, findings in zip(tables, all_findings, strict=False):  # there are no tables unless asked for
        files.append(EVENTS_TABLE.write_bare(path, _szcore_table(findings, task)))
    page_warnings: list[str] = []
    if folder:
        files += write_review(folder, _to_review(all_findings), page_warnings)
    scanned = tuple(_scanned(findings) for findings in all_findings)
    return Detection(
        events=tuple(alarm for findings in all_findings for alarm in findings.alarms),
        recordings=scanned,
        duration_s=sum(recording.duration_s for recording in scanned),
        blind_s=sum(recording.blind_s for recording in scanned),
        simulated=any(plan.recording.simulated for plan in plans),
        files=tuple(files),
        warnings=grouped([*notices, *page_warnings]),
    )
