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
from ..eeg.formats.mne_objects import as_annotations
from ..eeg.notices import Notice, grouped
from ..eeg.scoring.blindness import NOTABLE_MUTED
from ..eeg.scoring.szcore import EVENTS_TABLE, events_name, events_text
from ..eeg.wiring import electrode_names, implied_electrodes
from .findings import Blind, Findings, summarise
from .page import ToReview, check_review, write_review
from .planning import Plan, Planner
from .scanning import scan

NEAR_MISSES, MOST_NEAR_MISSES = 20, 200
"""A review gets the first number, and one more for each hour, up to the second."""
ALARM, NO_SIGNAL = "alarm", "BAD_no_signal"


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
        by_name = {each.recording: each for each in self.recordings}
        if recording is None and len(by_name) > 1:
            raise InputError(
                f"There are {len(by_name):,} recordings. Name one, such as {next(iter(by_name))!r}."
            )
        name = self.recordings[0].recording if recording is None else recording
        if name not in by_name:
            raise unknown("recording", name, by_name)
        alarms = [(each.onset_s, each.duration_s, ALARM) for each in self.events if each.recording == name]
        return as_annotations([*alarms, *((b.onset_s, b.duration_s, NO_SIGNAL) for b in by_name[name].blind)])


def _scanned(findings: Findings) -> ScannedRecording:
    plan = findings.plan
    return ScannedRecording(
        recording=plan.recording.name,
        channels=tuple(findings.muted),
        rate_hz=plan.sampling.rate_hz,
        duration_s=plan.recording.duration_s,
        blind_s=sum(each.duration_s for each in findings.blind),
        blind=tuple(findings.blind),
        model_hash=plan.pipeline.hash,
    )


def _warnings(findings: Findings, shipped: bool) -> list[str]:
    recording, front = findings.plan.recording, findings.plan.pipeline.front_end
    needed_s = front.window_s + (findings.plan.pipeline.policy.k - 1) * front.hop_s
    longest_s, name = max(span.duration_s for span in recording.spans), recording.name
    warnings: list[str] = []
    if longest_s < needed_s:
        text = f"{name} is too short for any alarm: that takes {needed_s:.3g} s, and it has {longest_s:.3g} s unbroken."
        warnings.append(Notice(text, "too short", name))
    elif front.filter.baseline and longest_s < SETTLING_S + needed_s:
        text = (
            f"{name} has only {longest_s:.3g} s unbroken. The detector takes up to {SETTLING_S} s of background to "
            "settle, and may miss a seizure that starts sooner."
        )
        warnings.append(Notice(text, "settling", name))
    if muted := [
        f"{channel} for {share:.0%}" for channel, share in findings.muted.items() if share >= NOTABLE_MUTED
    ]:
        text = (
            f"In {name}, channels were muted for part of the time: {', '.join(muted)}. Check their contact."
        )
        warnings.append(Notice(text, "muted", name))
    if shipped and len(front.channels) > len(TRIED_PAIRS):
        warnings.append(
            f"The detector's threshold was set on up to {len(TRIED_PAIRS)} channels. With more, expect more false "
            "alarms. --channels chooses them."
        )
    if findings.plan.pipeline.policy.auxiliary:
        warnings.append("The run fuses auxiliary signals, and decides here without them.")
    return warnings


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
    times = [(each.onset_s, each.end_s) for each in findings.alarms]
    scores = [each.score or 0.0 for each in findings.alarms]
    return events_text(findings.plan.recording, times, scores, "sz" if task == "detect" else "warning")


def _to_review(found: Sequence[Findings]) -> list[ToReview]:
    hours = sum(each.plan.recording.recorded_s for each in found) / 3600
    misses = sorted(
        (miss for each in found for miss in each.near_misses), key=lambda miss: -(miss.score or 0)
    )
    nearest = set(misses[: min(NEAR_MISSES + int(hours), MOST_NEAR_MISSES)])
    return [
        ToReview(
            each.plan.recording,
            tuple(each.muted),
            [*each.alarms, *(miss for miss in each.near_misses if miss in nearest)],
            each.trace,
        )
        for each in found
    ]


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
    recordings, warnings = load_signals(data)
    wiring = wiring or implied_electrodes(channels, recordings)
    plans = Planner(opened, expand(channels or (), literal=True), wiring).plans(recordings, warnings)
    tables = _szcore_paths(events, plans)
    for path in tables:
        EVENTS_TABLE.check(path)
    if folder:
        check_review(folder)

    found = scan(plans, summarise)
    warnings += [warning for each in found for warning in _warnings(each, shipped=opened is None)]
    files, task = [], opened.manifest.task if opened else "detect"
    for path, each in zip(tables, found, strict=False):
        files.append(EVENTS_TABLE.write_bare(path, _szcore_table(each, task)))
    if folder:
        files += write_review(folder, _to_review(found), warnings)
    scanned = tuple(map(_scanned, found))
    return Detection(
        events=tuple(event for each in found for event in each.alarms),
        recordings=scanned,
        duration_s=sum(each.duration_s for each in scanned),
        blind_s=sum(each.blind_s for each in scanned),
        simulated=any(plan.recording.simulated for plan in plans),
        files=tuple(files),
        warnings=tuple(map(str, grouped(warnings))),
    )
