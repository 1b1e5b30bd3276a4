"""From a corpus and settings to the windows to train, validate and test on."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.frontend.baseline import SETTLING_S, Baseline
from ...core.frontend.filtering import Filter, design_filter
from ..corpus import Corpus
from ..montage import channel_warnings, unfit_warnings
from ..names import distinct
from ..notices import Notice, grouped, listed
from .blocks import Piece
from .cache import remove_stale
from .cuts import ENOUGH_BACKGROUND_H
from .defaults import mains_hz, resolve, with_signal
from .labels import UNSCORED
from .pooling import named_roots
from .record import FORMAT, PARTS, CorpusPlace, DataRecord, PartRecord
from .sampling import Sampling
from .seen import marks_of
from .settings import UNDIVIDED_SPLITS, Settings
from .splits import Split, make_folds
from .windowing import make_context, make_windows, shuffled, usable_corpus
from .windows import Context, Segment, Windows

MAX_NO_SIGNAL = 0.1
"""A part is warned of if a larger share of its windows has no signal."""
MAX_NAMED = 5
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

    def _part_record(self, name: str, windows: Windows) -> PartRecord:
        pieces = [
            piece.recording if piece == Piece(piece.recording) else piece for piece in self.pieces[name]
        ]
        return PartRecord(
            windows=int(np.sum(windows.labels != UNSCORED)),
            seizures=len(windows.seizures),
            hours=sum(segment.duration_s for segment in windows.segments) / 3600,
            background_hours=windows.background_h,
            fingerprint=windows.fingerprint,
            pieces=tuple(pieces),
        )

    def record(self, run_folder: str | Path) -> DataRecord:
        """As a run in this folder keeps it."""
        corpus = self.corpus
        places = [
            CorpusPlace(name, str(root), _relative(root, run_folder)) for name, root in named_roots(corpus)
        ]
        return DataRecord(
            format=FORMAT,
            kind=corpus.kind,
            path=str(corpus.root),
            relative_path=_relative(corpus.root, run_folder),
            corpora=tuple(places),
            simulated=self.simulated,
            leaky=self.leaky,
            continuous=corpus.continuous,
            patients=tuple(patient.id for patient in corpus.patients),
            fold_name=self.fold_name,
            settings=self.settings,
            warnings=self.warnings,
            parts={name: self._part_record(name, getattr(self, name)) for name in PARTS},
            seen=" ".join(sorted(marks_of([*self.train.segments, *self.validation.segments]))),
            marks=None if corpus.marks is None else dict(corpus.marks),
        )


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
    corpus, _ = usable_corpus(corpus, settings)
    return tuple(fold.name for fold in make_folds(corpus, settings))


def _check_part(name: str, windows: Windows, background_alone: bool) -> list[Notice]:
    """Refuse a part that lacks a class where it needs all. Returns the warnings of lesser faults."""
    dead_share = float(windows.no_signal.mean()) if len(windows) else 0.0
    silence = (
        f"{dead_share:.0%} of the {name} windows have no signal: too many channels are lost, flat or clipped."
    )
    notices = [Notice(silence)] if dead_share > MAX_NO_SIGNAL else []
    counts = np.bincount(windows.labels[windows.usable], minlength=len(windows.classes))
    if counts.all():
        return notices
    lacking = windows.classes[int(counts.argmin())] if counts.any() else "usable"
    lack = f"The {name} part has no {lacking} windows"
    if background_alone and counts.any():
        return [*notices, Notice(BACKGROUND_ALONE)]
    # A patient who is left out is tested as they come: false alarms count without any seizure.
    if name == "test" and counts.any():
        return [*notices, Notice(f"{lack}, so some of its scores are undefined.")]
    if dead_share > MAX_NO_SIGNAL:
        raise InputError(f"{lack}. {silence} Check the files' units, or pass other --channels.")
    raise InputError(f"{lack}. What would do: more seizures or patients, a shorter window, or another split.")


def _cut_warnings(settings: Settings, parts: Mapping[str, Windows]) -> list[Notice]:
    """One warning if recordings lie in several parts."""
    if settings.split in UNDIVIDED_SPLITS:
        return []
    names = {name: {segment.recording.name for segment in part.segments} for name, part in parts.items()}
    cut = names["test"] & (names["train"] | names["validation"])
    if settings.split != "first-seizure":  # which validates on what it trains on
        cut |= names["train"] & names["validation"]
    if not cut:
        return []
    text = (
        f"The split cuts {listed(sorted(cut), MAX_NAMED)} between two seizures, since whole recordings would not do. "
        "No sample is on both sides."
    )
    return [Notice(text)]


def _unscored_warnings(settings: Settings, parts: Mapping[str, Windows]) -> list[Notice]:
    """Of the lead seizures that no part could foretell, unless the split leaves some of the EEG out on purpose."""
    if settings.task != "predict" or settings.split == "walk-forward" or settings.held_out != "whole":
        return []
    scored = {seizure for part in parts.values() for seizure in part.seizures}
    notices = []
    for seizures in parts["train"].context.timelines.values():
        for seizure in seizures:
            if seizure.lead and seizure not in scored:
                text = f"The lead seizure in {seizure.recording} has no preictal EEG in any part, and is not scored."
                notices.append(Notice(text, "unscored lead", seizure.recording))
    return notices


def baseline_warnings(segments: Iterable[Segment]) -> list[Notice]:
    """One warning if a seizure starts before the running baseline has settled."""
    names = set()
    for segment in segments:
        if any(onset_s < TOO_SOON_S for onset_s, _ in segment.seizures):
            names.add(segment.recording.name)
    if not names:
        return []
    text = (
        f"In {len(names)} of the recordings a seizure starts within the first {TOO_SOON_S} s. The running baseline "
        "has seen too little background by then, and takes the seizure for usual. Clips need --features scale."
    )
    return [Notice(text)]


def duration_text(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.1f} h"
    if hours >= 2 / 60:
        return f"{hours * 60:.0f} min"
    return f"{hours * 3600:.0f} s"


def background_warnings(task: str, hours: Mapping[str, float]) -> list[Notice]:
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
    text = (
        f"There is little {'interictal EEG' if task == 'predict' else 'background'}: {amounts}. With under "
        f"{ENOUGH_BACKGROUND_H} h, {'; '.join(short)}. What would do: more recordings, also without seizures."
    )
    return [Notice(text)]


def _copy_warnings(parts: Mapping[str, Windows]) -> list[Notice]:
    """A warning for each test recording that has the very samples of one that is learned from."""
    learned_from = [*parts["train"].segments, *parts["validation"].segments]
    learned_names = {segment.digest: segment.recording.name for segment in learned_from}
    notices = []
    for digest, name in distinct(
        (segment.digest, segment.recording.name) for segment in parts["test"].segments
    ):
        original = learned_names.get(digest, name)
        if original != name:
            notices.append(
                Notice(
                    f"{name} is tested on, and is a copy of {original}. Scores are leaky: remove one of them."
                )
            )
    return notices


def _part_warnings(settings: Settings, parts: Mapping[str, Windows]) -> list[Notice]:
    """What the split does that a user would not expect."""
    notices = _cut_warnings(settings, parts) + _unscored_warnings(settings, parts)
    if settings.relative:
        notices += baseline_warnings(segment for part in parts.values() for segment in part.segments)
    return notices


def _channel_warnings(corpus: Corpus, settings: Settings) -> list[Notice]:
    recordings = with_signal(corpus.select(settings.patients))
    if settings.any_montage:
        return unfit_warnings(channel for recording in recordings for channel in recording.channels)
    return channel_warnings(settings.channels, recordings)


def _chosen_fold(corpus: Corpus, settings: Settings) -> Split:
    folds = make_folds(corpus, settings)
    if settings.fold >= len(folds):
        raise InputError(f"There is no fold {settings.fold}: this split has folds 0 to {len(folds) - 1}.")
    return folds[settings.fold]


def _context(corpus: Corpus, settings: Settings, fold: Split) -> Context:
    """Its settings have the mains frequency too. A filter for any montage needs none, as it takes out both."""
    sampling = Sampling(settings.channels, settings.rate_hz or 0.0, offset=settings.offset)
    if settings.mains_hz is None and not settings.any_montage:
        trained_on = {piece.recording for piece in fold.train}
        recordings = [recording for recording in corpus.recordings if recording.name in trained_on]
        settings = replace(settings, mains_hz=mains_hz(recordings, sampling))
    filter = filter_for(settings, sampling.uv_per_count)
    return make_context(corpus, settings, replace(sampling, judged=True), filter)


def _parts(
    corpus: Corpus, fold: Split, context: Context
) -> tuple[dict[str, Windows], dict[str, list[Piece]]]:
    """The windows of each part, and the pieces that a run keeps of it."""
    if context.settings.split == "shuffled":
        everything = make_windows(corpus, fold.test, context, "all")
        parts = {name: shuffled(everything, name) for name in PARTS}
        return parts, {"train": [], "validation": [], "test": fold.test}
    pieces = {"train": fold.train, "validation": fold.validation, "test": fold.test}
    return {name: make_windows(corpus, pieces[name], context, name) for name in PARTS}, pieces


def _unlabelled(corpus: Corpus, fold: Split, context: Context) -> Windows | None:
    if not fold.unlabelled:
        return None
    without_seizures = replace(context, labelled=False, timelines=dict.fromkeys(context.timelines, ()))
    return make_windows(corpus, fold.unlabelled, without_seizures, "unlabelled")


def prepare(corpus: Corpus, settings: Settings, learns: bool = True) -> Dataset:
    """Split a corpus, filter it into the cache, and label its windows.

    It needs seizures if the model `learns`. A threshold alone can be set on background.
    """
    settings = resolve(corpus, settings)
    of_channels = _channel_warnings(corpus, settings)
    corpus, left_out = usable_corpus(corpus, settings)
    has_seizures = any(recording.seizures for recording in corpus.recordings)
    background_alone = settings.classes == "seizure" and not has_seizures
    if background_alone and (learns or not corpus.continuous):
        raise InputError(
            f"No seizures are marked for these patients in {corpus.root}. List them in a seizures.csv beside the "
            "patients' folders, with the columns file, onset, duration. Background alone can only personalise a "
            "trained detector, with --init pretrained and one patient, or set its threshold, with --epochs 0."
        )
    fold = _chosen_fold(corpus, settings)
    context = _context(corpus, settings, fold)
    parts, pieces = _parts(corpus, fold, context)
    unlabelled = _unlabelled(corpus, fold, context)
    of_copies = _copy_warnings(parts)
    if of_copies:
        parts = {name: replace(part, context=replace(context, leaky=True)) for name, part in parts.items()}

    notices = [
        *corpus.notices,
        *of_channels,
        *left_out,
        *fold.notices,
        *_part_warnings(settings, parts),
        *of_copies,
    ]
    for name, windows in parts.items():
        notices += _check_part(name, windows, background_alone)
    if corpus.continuous and settings.split not in UNDIVIDED_SPLITS:
        notices += background_warnings(settings.task, {name: parts[name].background_h for name in PARTS})
    remove_stale()
    return Dataset(
        corpus=corpus,
        settings=context.settings,
        fold_name=fold.name,
        train=parts["train"],
        validation=parts["validation"],
        test=parts["test"],
        unlabelled=unlabelled,
        pieces=pieces,
        warnings=grouped(notices),
    )
