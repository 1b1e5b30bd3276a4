"""Settings that are chosen from the corpus where the user leaves them open."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import thinning
from ...core.errors import InputError
from ...core.frontend.front_end import MAX_CHANNELS, MAX_WINDOW
from ..channels import PRESETS, WIRINGS, derivation
from ..corpora.uci import ROW_SAMPLES
from ..corpus import Corpus, Recording
from ..montage import check_channels, choose_channels, common_channels
from .pooling import Pool, by_corpus
from .sampling import Sampling, raw_frames
from .settings import POSTICTAL_S, SET_CLASSES, Settings
from .splits import people_with_seizures

MAX_DEFAULT_RATE_HZ = 256.0
MAX_MONTAGE = 32
NEIGHBOURS = (*PRESETS["double-banana"], "AF7-TP9", "AF8-TP10")
TRIED_PAIRS = (*PRESETS["temporal"], "C3-P3", "C4-P4", "FP1-F7", "FP2-F8")
"""The most channels on which the shipped detector's rate of false alarms was measured."""


def with_signal(corpus: Corpus) -> list[Recording]:
    recordings = [recording for recording in corpus.recordings if recording.source]
    if not recordings:
        raise InputError(
            f"{corpus.root} has annotations but no signals for these patients. "
            + (
                f"Fetch them with: preictal download {corpus.kind} DIR"
                if corpus.kind in ("chbmit", "siena")
                else "Put the recordings beside them."
            )
        )
    return recordings


def _channels(corpus: Corpus, settings: Settings) -> tuple[str, ...]:
    """Those asked for; or else those that the corpora have in common, or for any montage all of theirs."""
    recordings, corpora = with_signal(corpus), [with_signal(each) for each in by_corpus(corpus)]
    if settings.any_montage:
        names = settings.channels or tuple(dict.fromkeys(name for own in corpora for name in _pairs(own)))
        if len(names) > MAX_MONTAGE:
            raise InputError(
                f"There are {len(names)} channels; any-montage takes {MAX_MONTAGE}. Pass --channels."
            )
        for own in corpora:
            check_some_channels(names, own)
        return tuple(dict.fromkeys(choose_channels([name], recordings)[0] for name in names))
    if settings.channels or len(corpora) == 1:
        return choose_channels(settings.channels, recordings)
    if not (names := shared_channels(corpus)):
        raise InputError(
            "These corpora have no channel in common. Use --model any-montage, or give each channel's aliases with "
            "--channels, as in 'F7-T7|C3-P3'."
        )
    return names


def supplied(name: str, recordings: Sequence[Recording]) -> bool:
    return any(derivation(name, montage) for montage in {recording.channels for recording in recordings})


def shared_channels(corpus: Corpus) -> tuple[str, ...]:
    """The usual channels of the first corpus that all the others can supply, or else those of the next."""
    corpora = [with_signal(each) for each in by_corpus(corpus)]
    found = (
        tuple(name for name in common_channels(own) if all(supplied(name, other) for other in corpora))
        for own in corpora
    )
    return next(filter(None, found), ())


def _pairs(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """Neighbouring electrodes are taken against each other, so that the amplifier's reference does not matter."""
    own = common_channels(recordings)
    pairs = tuple(name for name in NEIGHBOURS if supplied(name, recordings))
    return pairs if pairs and not any("-" in name for name in own) else own


def detector_channels(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """For a trained detector of any montage: up to eight pairs of neighbours, or else the recordings' own channels."""
    candidates = dict.fromkeys((*TRIED_PAIRS, *NEIGHBOURS))
    pairs = [name for name in candidates if supplied(name, recordings)]
    own = common_channels(recordings)
    if all(supplied(name, recordings) for name in PRESETS["cyton"]) and len(own) <= len(WIRINGS["cyton"]):
        return PRESETS["cyton"]
    # Electrodes that have no neighbour are taken as they are, or part of the head would go unwatched.
    covered = {end for name in pairs for end in name.split("-")}
    others = [name for name in own if not set(name.split("-")) <= covered]
    return (*pairs, *others)[: len(TRIED_PAIRS) if pairs else MAX_MONTAGE]


def usual_rate_hz(channels: Sequence[str], recordings: Sequence[Recording]) -> float:
    """The commonest rate of these channels, but no more than a detector has use for."""
    rates = Counter(
        recording.channels[index].rate_hz
        for recording in recordings
        for name in channels
        for index, _ in derivation(name, recording.channels) or ()
    )
    return min(rates.most_common(1)[0][0], MAX_DEFAULT_RATE_HZ)


def check_some_channels(names: Sequence[str], recordings: Sequence[Recording]) -> None:
    """Refuse recordings that can supply none of the channels."""
    if not any(supplied(name, recordings) for name in names):
        check_channels(names, recordings)


def _split(corpus: Corpus, settings: Settings) -> str:
    split = settings.split
    several = isinstance(corpus, Pool) and settings.task == "detect"
    if split == "chronological" and several and people_with_seizures(corpus) >= 3:
        return "by-person"
    if split in ("chronological", "pooled"):
        return (
            "by-file" if not corpus.continuous else "pooled" if len(corpus.patients) > 1 else "chronological"
        )
    if split == "by-file" and corpus.continuous:
        raise InputError(
            "A split by file is for clips. These recordings have a timeline: use a chronological one."
        )
    if split in ("walk-forward", "leave-one-seizure-out") and not corpus.continuous:
        raise InputError(f"A {split} split needs a timeline, and these are clips. Use --split by-file.")
    return split


def resolve(corpus: Corpus, settings: Settings) -> Settings:
    """The settings with all filled in but the mains frequency, which is measured on training data alone."""
    corpus = corpus.select(settings.patients)
    recordings = with_signal(corpus)
    if settings.task == "predict" and not corpus.continuous:
        raise InputError(
            f"Prediction needs continuous recordings, and {corpus.root} holds short clips with no time before a "
            "seizure. Use --task detect."
        )
    if settings.classes in SET_CLASSES and not recordings[0].category:
        raise InputError(f"The class scheme {settings.classes} is for the Bonn sets and the UCI table alone.")
    channels = _channels(corpus, settings)
    if len(channels) > MAX_CHANNELS:
        raise InputError(f"There are {len(channels)} channels; the limit is {MAX_CHANNELS}. Pass --channels.")
    rate_hz = float(settings.rate_hz or usual_rate_hz(channels, recordings))
    if recordings[0].category:
        row_s = ROW_SAMPLES / recordings[0].channels[0].rate_hz
        window_s, hop_s = row_s, row_s if corpus.kind == "uci" else 128 / rate_hz
        window_s = int(window_s * rate_hz + 1e-3) / rate_hz
    elif not corpus.continuous:
        window_s, hop_s = min(2.0, float(np.median([r.duration_s for r in recordings]))), 0.5
    else:
        window_s, hop_s = (4.0, 1.0) if settings.task == "detect" else (8.0, 4.0)
    if settings.window_s:
        window_s, hop_s = settings.window_s, max(hop_s, settings.window_s / 4)
    window = round(window_s * rate_hz)
    hop = round((settings.hop_s or min(hop_s, window_s)) * rate_hz)
    if not 1 <= hop <= window <= MAX_WINDOW:
        raise InputError(
            f"A window of {window} samples with a hop of {hop} is not possible at {rate_hz:g} Hz: the hop must be "
            f"from one sample to the window's length, and the window at most {MAX_WINDOW:,} samples."
        )
    longest_s = max(span.duration_s for recording in recordings for span in recording.spans)
    if window > longest_s * rate_hz + 1e-3:
        raise InputError(
            f"A window of {window / rate_hz:g} s is longer than every recording; the longest has {longest_s:g} s. "
            "Choose a shorter window."
        )
    rules = settings.labels
    return replace(
        settings,
        patients=tuple(patient.id for patient in corpus.patients) if settings.patients else (),
        channels=channels,
        rate_hz=rate_hz,
        window_s=window / rate_hz,
        hop_s=hop / rate_hz,
        labels=replace(rules, postictal_s=POSTICTAL_S[settings.task]) if rules.postictal_s is None else rules,
        split=_split(corpus, settings),
    )


def mains_hz(recordings: Sequence[Recording], sampling: Sampling) -> float:
    """50 or 60: what the recordings declare, or else the line that stands out more in their first seconds."""
    from scipy.signal import welch

    if declared := Counter(recording.mains_hz for recording in recordings if recording.mains_hz):
        return float(declared.most_common(1)[0][0] or 0)
    prominence = {50.0: 0.0, 60.0: 0.0}
    for recording in recordings[thinning(len(recordings), 8)] if sampling.rate_hz >= 126 else ():
        span = recording.spans[0]
        frames = sampling.frames(min(span.duration_s, 20))
        if frames < sampling.rate_hz:
            continue
        samples = np.concatenate(list(raw_frames(recording, span, sampling, 0, frames))).astype(np.float32)
        hz, power = welch(samples, sampling.rate_hz, nperseg=int(sampling.rate_hz), axis=0)
        for line in prominence:
            near = power[abs(hz - line) <= 4].mean(axis=1) + 1e-9
            prominence[line] += float(
                np.log(near[np.argmin(abs(hz[abs(hz - line) <= 4] - line))] / np.median(near))
            )
    return max(prominence, key=prominence.__getitem__)
