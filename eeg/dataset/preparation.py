"""From a corpus and settings to the windows to train, validate and test on."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.frontend.baseline import SETTLING_S, Baseline
from ...core.frontend.filtering import Filter, design_filter
from ...core.records import plain
from ..corpus import Corpus
from ..montage import channel_warnings, unfit_warnings
from ..notices import Notice, grouped
from .blocks import Piece
from .cache import remove_stale
from .cuts import ENOUGH_BACKGROUND_H
from .defaults import mains_hz, resolve, with_signal
from .labels import UNSCORED
from .pooling import named_roots
from .sampling import Sampling
from .seen import marks_of
from .settings import Settings
from .splits import make_folds
from .windowing import make_context, make_windows, shuffled, usable_corpus
from .windows import Segment, Windows

FORMAT = 3
PARTS = ("train", "validation", "test")
MAX_NO_SIGNAL = 0.1
BACKGROUND_ALONE = (
    "There are no seizures. The detector rests on background alone, and what it misses is unknown."
)
TOO_SOON_S = SETTLING_S - 8
"""A settling baseline catches up with a seizure in about 8 s."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """One fold of a split. `unlabelled` is what a model may adapt on when a patient is left out."""

    corpus: Corpus
    settings: Settings
    fold_name: str
    train: Windows
    validation: Windows
    test: Windows
    unlabelled: Windows | None
    pieces: dict[str, list[Piece]]
    warnings: tuple[str, ...]

    @property
    def classes(self) -> tuple[str, ...]:
        return self.train.classes

    @property
    def positive(self) -> int:
        return self.train.positive

    @property
    def channels(self) -> tuple[str, ...]:
        return self.train.channels

    @property
    def uv_per_count(self) -> float:
        return self.train.context.sampling.uv_per_count

    @property
    def filter(self) -> Filter:
        return self.train.context.filter

    @property
    def window(self) -> int:
        return self.train.window

    @property
    def hop(self) -> int:
        return self.train.hop

    @property
    def leaky(self) -> bool:
        return self.train.leaky

    @property
    def simulated(self) -> bool:
        return self.corpus.simulated

    def record(self, run_folder: str | Path) -> dict[str, Any]:
        """What a run keeps to find these parts again, and to notice if they have changed."""
        parts = {}
        for name in PARTS:
            windows: Windows = getattr(self, name)
            parts[name] = {
                "windows": int(np.sum(windows.labels != UNSCORED)),
                "seizures": len(windows.seizures),
                "hours": sum(segment.duration_s for segment in windows.segments) / 3600,
                "background_hours": windows.background_h,
                "fingerprint": windows.fingerprint,
                "pieces": [p.recording if p == Piece(p.recording) else plain(p) for p in self.pieces[name]],
            }
        seen = marks_of([*self.train.segments, *self.validation.segments])
        return {
            "format": FORMAT,
            "kind": self.corpus.kind,
            "path": str(self.corpus.root),
            "relative_path": _relative(self.corpus.root, run_folder),
            "corpora": [
                {"name": name, "path": str(root), "relative_path": _relative(root, run_folder)}
                for name, root in named_roots(self.corpus)
            ],
            "simulated": self.simulated,
            "leaky": self.leaky,
            "continuous": self.corpus.continuous,
            "patients": [patient.id for patient in self.corpus.patients],
            "fold_name": self.fold_name,
            "settings": plain(self.settings),
            "warnings": list(self.warnings),
            "parts": parts,
            "seen": " ".join(sorted(seen)),
            "marks": plain(self.corpus.marks),
        }


def _relative(root: Path, run_folder: str | Path) -> str:
    try:
        return Path(os.path.relpath(root.resolve(), Path(run_folder).resolve())).as_posix()
    except ValueError:  # they are on two drives of Windows
        return str(root)


def filter_for(settings: Settings, uv_per_count: float) -> Filter:
    """The filter of settings that have been resolved."""
    assert settings.rate_hz
    filter = design_filter(settings.rate_hz, settings.band_hz, settings.mains_hz, steep=settings.any_montage)
    filter = filter.judging(uv_per_count)
    baseline = Baseline.design(settings.rate_hz, uv_per_count, settings.any_montage)
    return replace(filter, baseline=baseline) if settings.relative else filter


def fold_names(corpus: Corpus, settings: Settings) -> tuple[str, ...]:
    """The folds of the split, in the order in which `Settings.fold` counts them."""
    settings = resolve(corpus, settings)
    return tuple(fold.name for fold in make_folds(usable_corpus(corpus, settings)[0], settings))


def _check_part(name: str, windows: Windows, warnings: list[str], calm: bool) -> None:
    counts = np.bincount(windows.labels[windows.usable], minlength=len(windows.classes))
    dead = float(windows.no_signal.mean()) if len(windows) else 0.0
    silence = f"{dead:.0%} of the {name} windows have no signal: too many channels are lost, flat or clipped."
    if dead > MAX_NO_SIGNAL:
        warnings.append(silence)
    if counts.all():
        return
    lack = f"The {name} part has no {windows.classes[int(counts.argmin())] if counts.any() else 'usable'} windows"
    # A patient who is left out is tested as they come: false alarms count without any seizure.
    if calm and counts.any():
        warnings.append(BACKGROUND_ALONE)
    elif name == "test" and counts.any():
        warnings.append(f"{lack}, so some of its scores are undefined.")
    elif dead > MAX_NO_SIGNAL:
        raise InputError(f"{lack}. {silence} Check the files' units, or pass other --channels.")
    else:
        raise InputError(
            f"{lack}. What would do: more seizures or patients, a shorter window, or another split."
        )


def _remarks(settings: Settings, parts: dict[str, Windows]) -> list[str]:
    """What the split does that a user would not expect."""
    remarks = []
    names = [{segment.recording.name for segment in part.segments} for part in parts.values()]
    names[1] -= names[0] if settings.split == "first-seizure" else set()
    shared = sorted(names[0] & names[1] | names[0] & names[2] | names[1] & names[2])
    if shared and settings.split not in ("shuffled", "none"):
        remarks.append(
            f"The split cuts {', '.join(shared[:5])}{f' and {len(shared) - 5} more' * (len(shared) > 5)} between "
            "two seizures, since whole recordings would not do. "
            "No sample is on both sides."
        )
    if settings.task == "predict" and settings.split != "walk-forward":
        scored = {seizure for part in parts.values() for seizure in part.seizures}
        remarks += [
            Notice(
                f"The lead seizure in {seizure.recording} has no preictal EEG in any part, and is not scored.",
                kind="unscored lead",
                subject=seizure.recording,
            )
            for id in parts["train"].context.timelines
            for seizure in parts["train"].context.timelines[id]
            if seizure.lead and seizure not in scored and settings.held_out == "whole"
        ]
    if settings.relative:
        remarks += baseline_warnings([segment for part in parts.values() for segment in part.segments])
    return remarks


def baseline_warnings(segments: Iterable[Segment]) -> list[str]:
    soon = {s.recording.name for s in segments if any(onset_s < TOO_SOON_S for onset_s, _ in s.seizures)}
    text = (
        f"In {len(soon)} of the recordings a seizure starts within the first {TOO_SOON_S} s. The running baseline "
        "has seen too little background by then, and takes the seizure for usual. Clips need --features scale."
    )
    return [text] if soon else []


def duration_text(hours: float) -> str:
    return (
        f"{hours:,.1f} h"
        if hours >= 1
        else f"{hours * 60:.0f} min"
        if hours >= 1 / 30
        else f"{hours * 3600:.0f} s"
    )


def background_warnings(task: str, hours: Mapping[str, float]) -> list[str]:
    """One warning if any part has too little EEG without seizures."""
    if min(hours.values()) >= ENOUGH_BACKGROUND_H:
        return []
    amounts = ", ".join(f"{duration_text(amount)} in the {name} part" for name, amount in hours.items())
    effects = {
        "train": "the model sees little of everyday EEG",
        "validation": "the threshold rests on little",
        "test": "the test says little about false alarms",
    }
    short = [effects[name] for name, amount in hours.items() if amount < ENOUGH_BACKGROUND_H]
    return [
        f"There is little {'interictal EEG' if task == 'predict' else 'background'}: {amounts}. With under "
        f"{ENOUGH_BACKGROUND_H} h, {'; '.join(short)}. What would do: more recordings, also without seizures."
    ]


def _copies(parts: dict[str, Windows]) -> list[str]:
    """A warning for each test recording that has the very samples of one that is learned from."""
    learned = {s.digest: s.recording.name for name in PARTS[:2] for s in parts[name].segments}
    return [
        f"{name} is tested on, and is a copy of {learned[digest]}. Scores are leaky: remove one of them."
        for digest, name in dict.fromkeys((s.digest, s.recording.name) for s in parts["test"].segments)
        if learned.get(digest, name) != name
    ]


def prepare(corpus: Corpus, settings: Settings, learns: bool = True) -> Dataset:
    """Split a corpus, filter it into the cache, and label its windows. A threshold alone `learns` from no seizure."""
    settings = resolve(corpus, settings)
    recordings = with_signal(corpus.select(settings.patients))
    if settings.any_montage:
        dropped = unfit_warnings(item for recording in recordings for item in recording.channels)
    else:
        dropped = channel_warnings(settings.channels, recordings)
    corpus, left_out = usable_corpus(corpus, settings)
    calm = settings.classes == "seizure" and not any(recording.seizures for recording in corpus.recordings)
    if calm and (learns or not corpus.continuous):
        raise InputError(
            f"No seizures are marked for these patients in {corpus.root}. List them in a seizures.csv beside the "
            "patients' folders, with the columns file, onset, duration. Background alone can only personalise a "
            "trained detector, with --init pretrained and one patient, or set its threshold, with --epochs 0."
        )
    folds = make_folds(corpus, settings)
    if settings.fold >= len(folds):
        raise InputError(f"There is no fold {settings.fold}: this split has folds 0 to {len(folds) - 1}.")
    fold = folds[settings.fold]
    sampling = Sampling(settings.channels, settings.rate_hz or 0.0, offset=settings.offset)
    if settings.mains_hz is None and not settings.any_montage:
        trained_on = {piece.recording for piece in fold.train}
        recordings = [recording for recording in corpus.recordings if recording.name in trained_on]
        settings = replace(settings, mains_hz=mains_hz(recordings, sampling))
    sampling = replace(sampling, judged=True)
    context = make_context(corpus, settings, sampling, filter_for(settings, sampling.uv_per_count))
    pieces = {name: getattr(fold, name) for name in PARTS}
    if settings.split == "shuffled":
        everything = make_windows(corpus, fold.test, context, "all")
        parts = {name: shuffled(everything, name) for name in PARTS}
        pieces = {name: [] for name in PARTS} | {"test": fold.test}
    else:
        parts = {name: make_windows(corpus, pieces[name], context, name) for name in PARTS}
    unlabelled = None
    if fold.unlabelled:
        blind = replace(context, labelled=False, timelines=dict.fromkeys(context.timelines, ()))
        unlabelled = make_windows(corpus, fold.unlabelled, blind, "unlabelled")
    if copies := _copies(parts):
        parts = {name: replace(part, context=replace(context, leaky=True)) for name, part in parts.items()}
    warnings = [*corpus.warnings, *dropped, *left_out, *fold.warnings, *_remarks(settings, parts), *copies]
    for name, windows in parts.items():
        _check_part(name, windows, warnings, calm)
    if corpus.continuous and settings.split not in ("shuffled", "none"):
        warnings += background_warnings(settings.task, {name: parts[name].background_h for name in PARTS})
    remove_stale()
    train, validation, test = parts.values()
    return Dataset(
        corpus, settings, fold.name, train, validation, test, unlabelled, pieces, grouped(warnings)
    )
