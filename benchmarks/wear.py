"""The detectors of unseen_people.py under each simulated condition of wear, and the shipped one on the emulated M4.

Each person is scored in int8 by the model and threshold that have not seen them. The seizures are all 72. The calm
stretches are the first three minutes of each person without seizures who has at least 135 s in one recording.

The seizures come with only a minute before them. For the meal, that minute is played forwards and backwards until
there is room for eight minutes of chewing, and the row above it has the same signal without the chewing.

Usage: python benchmarks/wear.py FOLDER. Runs that FOLDER already has are used again.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from public_sets import FOLDS, CrossValidation, corpora, in_int8
from unseen_people import fold_pipelines

from preictal.compress import pretrained
from preictal.core.arrays import Floats
from preictal.core.pipeline import Pipeline
from preictal.eeg.corpus import Source, unbroken
from preictal.eeg.dataset.stored import open_data
from preictal.eeg.dataset.windows import Segment, Windows
from preictal.eeg.scoring.alarm_rate import peaks
from preictal.eeg.simulation.wear import CONDITIONS, MEAL_S, STRETCH_S, Condition
from preictal.eeg.simulation.worn import worn
from preictal.export.bundle import amplifier_for, board_for
from preictal.firmware_host.endpoints import find_target
from preictal.firmware_host.sources.excerpts import Stimulus
from preictal.firmware_host.validation.lockstep import Lockstep

SHORTEST_S = 135
"""An episode ends after 120 s, and its alarm may come a window and a smoothing later."""
CLEAR_S = 8
"""Of the signal before a marked onset, which may hold the seizure's first signs and is not repeated."""
FAULTS = "lost-packets", "rails", "returning", "meal"
MOST_LOST = 0.1
MOST_RINGING = {"loose": 0.1, "quiet": 0.1, "chewing": 0.1, "walking": 0.25, "blinking": 0.25}


@dataclass(frozen=True)
class Lengthened:
    """A source whose first `calm` samples go to and fro for `added` samples, before it begins."""

    source: Source
    calm: int
    added: int

    @property
    def files(self) -> tuple[Path, ...]:
        return self.source.files

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        places = np.arange(start, stop) - self.added
        mirrored = abs((places + self.calm) % (2 * self.calm) - self.calm)
        places = np.where(places < 0, mirrored, places)
        return self.source.read(channels, 0, places.max() + 1)[:, places]


def with_frames(segment: Segment, frames: int) -> Segment:
    """Its filtered signal is not that of these frames until it has been through `worn`."""
    return replace(
        segment, frames=frames, signal=replace(segment.signal, shape=(frames, len(segment.present)))
    )


def with_room_for_a_meal(windows: Windows) -> Windows:
    """Each recording becomes a patient's only one, so that its new length moves no other on the timeline."""
    segments, timelines = [], {}
    for segment in windows.segments:
        recording, rate_hz = segment.recording, segment.recording.channels[0].rate_hz
        calm = round((segment.seizures[0][0] - CLEAR_S) * rate_hz)
        spans, source = (
            unbroken(recording.duration_s + MEAL_S),
            Lengthened(recording.source, calm, round(MEAL_S * rate_hz)),
        )
        seizures = tuple((onset_s + MEAL_S, end_s + MEAL_S) for onset_s, end_s in segment.seizures)
        moved = replace(recording, source=source, spans=spans, start_s=-MEAL_S + recording.start_s)
        longer = with_frames(segment, segment.frames + round(MEAL_S * windows.rate_hz))
        segments.append(
            replace(longer, patient=recording.name, recording=moved, span=spans[0], seizures=seizures)
        )
        own = windows.context.timelines[segment.patient]
        timelines[recording.name] = tuple(
            replace(s, patient=recording.name) for s in own if s.recording == recording.name
        )
    return Windows.over(segments, replace(windows.context, timelines=timelines))


def calm_starts(windows: Windows) -> Windows:
    firsts: dict[str, Segment] = {}
    for segment in windows.segments:
        if not windows.context.timelines[segment.patient] and segment.duration_s >= SHORTEST_S:
            frames = min(segment.frames, round(STRETCH_S * windows.rate_hz))
            firsts.setdefault(segment.patient, with_frames(segment, frames))
    return Windows.over(list(firsts.values()), windows.context)


def caught(pipeline: Pipeline, windows: Windows, conditions: Sequence[Condition]) -> tuple[int, int]:
    """By the rule of unseen_people.py, and of how many."""
    with worn(windows, conditions) as changed:
        levels = peaks(changed, in_int8(pipeline, changed), pipeline.policy).seizures
    return int(np.sum(levels >= pipeline.policy.threshold)), len(levels)


def ringing(
    pipeline: Pipeline, windows: Windows, conditions: Sequence[Condition]
) -> tuple[int, int, int, int]:
    """The stretches that ring, of how many; and the decisions that are blind, of how many."""
    with worn(windows, conditions) as changed:
        rings = len(set(changed.segment[in_int8(pipeline, changed).alarm]))
        return rings, len(changed.segments), int(changed.no_signal.sum()), len(changed)


def scores_hold(trial: CrossValidation) -> bool:
    pipelines, parts = fold_pipelines(trial), [trial.part(group) for group in range(FOLDS)]
    ill = [
        part.subset(np.array([bool(each.seizures) for each in part.segments])[part.segment]) for part in parts
    ]
    calm, meals = [calm_starts(part) for part in parts], [with_room_for_a_meal(part) for part in ill]
    rows = {"clean": (ill, [])} | {name: (ill, [each]) for name, each in CONDITIONS.items()}
    rows |= {"no meal": (meals, []), "meal": (meals, [CONDITIONS["chewing"]])}
    found, holds = {}, True
    for name, (patients, conditions) in rows.items():
        found[name], seizures = np.sum(
            [caught(*pair, conditions) for pair in zip(pipelines, patients, strict=True)], 0
        )
        line = f"{name:12}  caught {found[name]} of {seizures}"
        met = name not in FAULTS or found[name] >= (1 - MOST_LOST) * found["clean"]
        if patients is ill:
            counts = [ringing(*pair, conditions) for pair in zip(pipelines, calm, strict=True)]
            rings, stretches, blind, decisions = np.sum(counts, 0)
            line += f"  ring {rings:3} of {stretches}  blind {blind / decisions:.1%}"
            met &= rings <= MOST_RINGING.get(name, 1) * stretches
        print(line if met else f"{line}  MISSED", flush=True)
        holds &= met
    return holds


def device_is_exact(folder: Path) -> bool:
    """On a seizure and on calm EEG under each condition, as int16 samples and as the counts of an ADS1299."""
    run = pretrained("temporal", 250, out=folder / "shipped", force=True).run
    _, siena, *_, students = corpora(folder)
    recordings = [
        open_data(run, path) for path in (siena / "PN00/PN00-1.edf", students / "Subject00/Subject00_1.edf")
    ]
    exact = True
    for name in (None, "ads1299"):
        target = find_target(
            run, board_for(run, "qemu-m4"), None, amplifier=amplifier_for(run, name, None, [])
        )
        totals = np.zeros(4, int)
        for windows in recordings:
            for condition in CONDITIONS.values():
                with worn(windows, [condition]) as changed:
                    session = Lockstep(run, run.pipeline(), Stimulus(changed, None), np.arange(len(changed)))
                    with session.on(target) as device:
                        for _ in session.play(device) if device else ():
                            pass
                exact &= not session.failures and bool(session.stage) == bool(name)
                found = session.decided
                totals += (
                    session.mismatches,
                    session.decisions,
                    found.alarm.sum(),
                    found.muted.any(axis=1).sum(),
                )
        print(
            "On qemu-m4, from {}: {} mismatches in {:,} decisions, with {} alarms and {} that tell of a muted "
            "channel".format(name or "int16", *totals),
            flush=True,
        )
    return exact


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    work = Path(sys.argv[1]).resolve()
    sys.exit(int(not all([scores_hold(CrossValidation(work, corpora(work))), device_is_exact(work)])))
