"""Settings that are chosen from the corpus where the user leaves them open."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Floats, thinning
from ...core.errors import InputError
from ...core.frontend.front_end import MAX_CHANNELS, MAX_WINDOW
from ..channels import PRESETS, WIRINGS, derivation, source_indices
from ..corpora.uci import ROW_SAMPLES
from ..corpus import Corpus, Recording
from ..montage import check_channels, choose_channels, common_channels
from ..names import distinct
from .pooling import PooledCorpus, by_corpus
from .sampling import FRAME_TOLERANCE, Sampling, raw_frames
from .settings import POSTICTAL_S, SET_CLASSES, Settings
from .splits import MIN_PARTS, people_with_seizures

MAX_DEFAULT_RATE_HZ = 256.0
MAX_MONTAGE = 32
NEIGHBOURS = (*PRESETS["double-banana"], "AF7-TP9", "AF8-TP10")
TRIED_PAIRS = (*PRESETS["temporal"], "C3-P3", "C4-P4", "FP1-F7", "FP2-F8")
"""The most channels on which the shipped detector's rate of false alarms was measured."""


WINDOW_AND_HOP_S = {"detect": (4.0, 1.0), "predict": (8.0, 4.0)}
CLIP_WINDOW_S = 2.0
CLIP_HOP_S = 0.5
BONN_HOP = 128
"""In samples. A window of the Bonn sets is as long as a row of the UCI table."""
MOST_HOPS_A_WINDOW = 4
"""A longer window that the user asks for gets a longer hop too."""

MAINS_FILES = 8
MAINS_OPENING_S = 20
"""The mains are sought in the opening of so many recordings."""
MAINS_LEAST_RATE_HZ = 126
"""A lower rate does not show 60 Hz with some of the spectrum above it."""
MAINS_SURROUNDINGS_HZ = 4
"""A line is held against the spectrum this far to either side."""


def with_signal(corpus: Corpus) -> list[Recording]:
    recordings = [recording for recording in corpus.recordings if recording.source]
    if recordings:
        return recordings
    if corpus.kind in ("chbmit", "siena"):
        remedy = f"Fetch them with: preictal download {corpus.kind} DIR"
    else:
        remedy = "Put the recordings beside them."
    raise InputError(f"{corpus.root} has annotations but no signals for these patients. {remedy}")


def supplied(name: str, recordings: Sequence[Recording]) -> bool:
    """Whether any of the recordings can make this channel."""
    return any(derivation(name, montage) for montage in {recording.channels for recording in recordings})


def check_some_channels(names: Sequence[str], recordings: Sequence[Recording]) -> None:
    """Refuse recordings that can supply none of the channels."""
    if not any(supplied(name, recordings) for name in names):
        check_channels(names, recordings)


def _recordings_by_corpus(corpus: Corpus) -> list[list[Recording]]:
    return [with_signal(member) for member in by_corpus(corpus)]


def shared_channels(corpus: Corpus) -> tuple[str, ...]:
    """The usual channels of the first corpus that all the others can supply, or else those of the next."""
    corpora = _recordings_by_corpus(corpus)
    for recordings in corpora:
        names = [
            name for name in common_channels(recordings) if all(supplied(name, other) for other in corpora)
        ]
        if names:
            return tuple(names)
    return ()


def _pairs(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """Neighbouring electrodes are taken against each other, so that the amplifier's reference does not matter."""
    common = common_channels(recordings)
    if any("-" in name for name in common):  # they are pairs already
        return common
    return tuple(name for name in NEIGHBOURS if supplied(name, recordings)) or common


def _any_montage_channels(corpus: Corpus, asked: tuple[str, ...]) -> tuple[str, ...]:
    """Those `asked` for, or else the pairs of all the corpora. Each corpus needs only some of them."""
    recordings = with_signal(corpus)
    corpora = _recordings_by_corpus(corpus)
    names = asked or distinct(name for members in corpora for name in _pairs(members))
    if len(names) > MAX_MONTAGE:
        raise InputError(
            f"There are {len(names)} channels; any-montage takes {MAX_MONTAGE}. Pass --channels."
        )
    for members in corpora:
        check_some_channels(names, members)
    return distinct(choose_channels([name], recordings)[0] for name in names)


def _channels(corpus: Corpus, settings: Settings) -> tuple[str, ...]:
    """Those asked for, or else those that the corpora have in common."""
    if settings.any_montage:
        return _any_montage_channels(corpus, settings.channels)
    corpora = _recordings_by_corpus(corpus)
    if settings.channels or len(corpora) == 1:
        return choose_channels(settings.channels, with_signal(corpus))
    names = shared_channels(corpus)
    if not names:
        raise InputError(
            "These corpora have no channel in common. Use --model any-montage, or give each channel's aliases with "
            "--channels, as in 'F7-T7|C3-P3'."
        )
    return names


def detector_channels(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """For a trained detector of any montage: up to eight pairs of neighbours, or else the recordings' own channels."""
    common = common_channels(recordings)
    if all(supplied(name, recordings) for name in PRESETS["cyton"]) and len(common) <= len(WIRINGS["cyton"]):
        return PRESETS["cyton"]
    pairs = [name for name in distinct([*TRIED_PAIRS, *NEIGHBOURS]) if supplied(name, recordings)]
    # Electrodes that have no neighbour are taken as they are, or part of the head would go unwatched.
    covered = {electrode for name in pairs for electrode in name.split("-")}
    others = [name for name in common if not set(name.split("-")) <= covered]
    most = len(TRIED_PAIRS) if pairs else MAX_MONTAGE
    return tuple(pairs + others)[:most]


def usual_rate_hz(channels: Sequence[str], recordings: Sequence[Recording]) -> float:
    """The commonest rate of these channels, but no more than a detector has use for."""
    rates_hz = Counter(
        recording.channels[index].rate_hz
        for recording in recordings
        for index in source_indices(channels, recording.channels)
    )
    commonest_hz, _ = rates_hz.most_common(1)[0]
    return min(commonest_hz, MAX_DEFAULT_RATE_HZ)


def _split(corpus: Corpus, settings: Settings) -> str:
    """The split that is asked for, or the one that the default stands for with this corpus."""
    split = settings.split
    detects_in_several = isinstance(corpus, PooledCorpus) and settings.task == "detect"
    if split == "chronological" and detects_in_several and people_with_seizures(corpus) >= MIN_PARTS:
        return "by-person"
    if split in ("chronological", "pooled"):
        if not corpus.continuous:
            return "by-file"
        return "pooled" if len(corpus.patients) > 1 else "chronological"
    if split == "by-file" and corpus.continuous:
        raise InputError(
            "A split by file is for clips. These recordings have a timeline: use a chronological one."
        )
    if split in ("walk-forward", "leave-one-seizure-out") and not corpus.continuous:
        raise InputError(f"A {split} split needs a timeline, and these are clips. Use --split by-file.")
    return split


def _usual_window_and_hop_s(corpus: Corpus, task: str, rate_hz: float) -> tuple[float, float]:
    recordings = with_signal(corpus)
    if recordings[0].category:  # the Bonn sets, or the UCI table that was cut from them
        row_s = ROW_SAMPLES / recordings[0].channels[0].rate_hz
        hop_s = row_s if corpus.kind == "uci" else BONN_HOP / rate_hz
        return int(row_s * rate_hz + FRAME_TOLERANCE) / rate_hz, hop_s
    if not corpus.continuous:
        median_s = float(np.median([recording.duration_s for recording in recordings]))
        return min(CLIP_WINDOW_S, median_s), CLIP_HOP_S
    return WINDOW_AND_HOP_S[task]


def _window_and_hop(corpus: Corpus, settings: Settings, rate_hz: float) -> tuple[int, int]:
    """In samples."""
    window_s, usual_hop_s = _usual_window_and_hop_s(corpus, settings.task, rate_hz)
    if settings.window_s:
        window_s = settings.window_s
        usual_hop_s = max(usual_hop_s, window_s / MOST_HOPS_A_WINDOW)
    hop_s = settings.hop_s or min(usual_hop_s, window_s)
    window, hop = round(window_s * rate_hz), round(hop_s * rate_hz)
    if not 1 <= hop <= window <= MAX_WINDOW:
        raise InputError(
            f"A window of {window} samples with a hop of {hop} is not possible at {rate_hz:g} Hz: the hop must be "
            f"from one sample to the window's length, and the window at most {MAX_WINDOW:,} samples."
        )
    longest_s = max(span.duration_s for recording in with_signal(corpus) for span in recording.spans)
    if window > longest_s * rate_hz + FRAME_TOLERANCE:
        raise InputError(
            f"A window of {window / rate_hz:g} s is longer than every recording; the longest has {longest_s:g} s. "
            "Choose a shorter window."
        )
    return window, hop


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
    window, hop = _window_and_hop(corpus, settings, rate_hz)
    rules = settings.labels
    if rules.postictal_s is None:
        rules = replace(rules, postictal_s=POSTICTAL_S[settings.task])
    return replace(
        settings,
        patients=tuple(patient.id for patient in corpus.patients) if settings.patients else (),
        channels=channels,
        rate_hz=rate_hz,
        window_s=window / rate_hz,
        hop_s=hop / rate_hz,
        labels=rules,
        split=_split(corpus, settings),
    )


def _prominence(hz: Floats, power: Floats, line_hz: float) -> float:
    """The log of the power at a line over that of its surroundings. `power` has a column for each channel."""
    near = abs(hz - line_hz) <= MAINS_SURROUNDINGS_HZ
    near_power = power[near].mean(axis=1) + 1e-9  # a flat signal has none
    at_line = near_power[np.argmin(abs(hz[near] - line_hz))]
    return float(np.log(at_line / np.median(near_power)))


def mains_hz(recordings: Sequence[Recording], sampling: Sampling) -> float:
    """50 or 60: what the recordings declare, or else the line that stands out more in their first seconds."""
    declared = Counter(recording.mains_hz for recording in recordings if recording.mains_hz)
    if declared:
        commonest_hz, _ = declared.most_common(1)[0]
        return float(commonest_hz)
    if sampling.rate_hz < MAINS_LEAST_RATE_HZ:
        return 50.0

    from scipy.signal import welch

    prominence = {50.0: 0.0, 60.0: 0.0}
    for recording in recordings[thinning(len(recordings), MAINS_FILES)]:
        span = recording.spans[0]
        frames = sampling.frames(min(span.duration_s, MAINS_OPENING_S))
        if frames < sampling.rate_hz:
            continue
        samples = np.concatenate(list(raw_frames(recording, span, sampling, 0, frames))).astype(np.float32)
        hz, power = welch(samples, sampling.rate_hz, nperseg=int(sampling.rate_hz), axis=0)
        for line_hz in prominence:
            prominence[line_hz] += _prominence(hz, power, line_hz)
    return max(prominence, key=lambda line_hz: prominence[line_hz])
