"""Which channels of a corpus a model takes, and warnings of those that it does not."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from ..core.errors import InputError, unknown
from .channels import ALIAS, PRESETS, Channel, derivation, eeg_names, expand, source_indices
from .corpus import Recording
from .names import distinct
from .notices import Notice, listed, on_channels, on_labels

MAX_NAMED = 40
"""A message names so many channels, and counts the others."""
MAX_NAMED_FOR_A_FILE = 4

Montage = tuple[Channel, ...]


def _montages(recordings: Iterable[Recording]) -> Counter[Montage]:
    """How many of the recordings have each montage."""
    return Counter(recording.channels for recording in recordings)


def _all_channels(montages: Iterable[Montage]) -> list[Channel]:
    return [channel for montage in montages for channel in montage]


def _unmarked(montage: Montage) -> Montage:
    """The channels as if none were marked bad."""
    return tuple(replace(channel, bad=False, eeg=True) if channel.bad else channel for channel in montage)


def _files_with(name: str, montages: Counter[Montage]) -> int:
    return sum(count for montage, count in montages.items() if derivation(name, montage))


def _remarks(channels: Iterable[Channel]) -> list[str]:
    """Sentences such as `G2 is marked bad in channels.tsv.`, one for each remark."""
    names_by_remark: dict[str, list[str]] = defaultdict(list)
    for channel in channels:
        if channel.remark and channel.name not in names_by_remark[channel.remark]:
            names_by_remark[channel.remark].append(channel.name)
    sentences = []
    for remark, names in names_by_remark.items():
        subject = names[0] if len(names) == 1 else f"Each of {listed(names, MAX_NAMED)}"
        sentences.append(f"{subject} {remark}.")
    return sentences


def _bad_for(names: Iterable[str], montage: Montage) -> list[Channel]:
    """The bad channels that these would be made from."""
    return [montage[index] for index in source_indices(names, _unmarked(montage)) if montage[index].bad]


def _no_eeg_channel(recording: Recording) -> InputError:
    sentences = [f"{recording.name} has no EEG channel.", *_remarks(recording.channels)]
    others = [channel.name for channel in recording.channels if channel.name and not channel.bad]
    if others:
        sentences.append(f"Pass --channels with some of: {', '.join(others)}.")
    return InputError(" ".join(sentences))


def common_channels(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """The commonest montage, less the channels that some files lack or mark as bad.

    Where that would drop most of it, the channels stay, and those files are later left out in their place.
    """
    montages = _montages(recordings)
    unmarked_montages: Counter[Montage] = Counter()
    eeg_montages: Counter[tuple[str, ...]] = Counter()
    for montage, count in montages.items():
        unmarked_montages[_unmarked(montage)] += count
        eeg_montages[tuple(eeg_names(_unmarked(montage)))] += count
    commonest, _ = eeg_montages.most_common(1)[0]

    # For each channel, the number of files in which it is usable, and in which it is present at all.
    usable_in = {name: _files_with(name, montages) for name in commonest}
    present_in = {name: _files_with(name, unmarked_montages) for name in commonest if usable_in[name]}
    if not present_in:
        raise _no_eeg_channel(recordings[0])
    median_files = sorted(present_in.values())[len(present_in) // 2]
    shared = [name for name, files in present_in.items() if files >= median_files]

    dropped = [name for name in shared if usable_in[name] < present_in[name]]
    if len(dropped) == len(shared):  # all are bad somewhere, so only the worse half goes
        dropped = sorted(dropped, key=lambda name: usable_in[name])[: len(shared) // 2]
    return tuple(name for name in shared if name not in dropped)


def _not_supplied(name: str, recordings: Sequence[Recording]) -> InputError:
    montages = _montages(recordings)
    bad = [channel for montage in montages for channel in _bad_for([name], montage)]
    if remarks := _remarks(bad):
        return InputError(
            f"No recording can supply {name}. {' '.join(remarks)} Pass other --channels, or remove the mark."
        )
    known = distinct(channel.name for channel in _all_channels(montages) if channel.name)
    place = f"in {recordings[0].name}" if len(recordings) == 1 else "in these recordings"
    return unknown(f"channel or preset {place} named", name, [*known, *PRESETS])


def check_channels(names: Sequence[str], recordings: Sequence[Recording]) -> None:
    """Refuse channels that no recording can supply together."""
    montages = _montages(recordings)
    for name in names:
        if not _files_with(name, montages):
            raise _not_supplied(name, recordings)
    if all(recording.lacking(names) for recording in recordings):
        raise InputError(
            f"No recording has all of the channels {', '.join(names)}. Pass fewer with --channels."
        )


def choose_channels(names: Sequence[str], recordings: Sequence[Recording]) -> tuple[str, ...]:
    """The channels that are asked for, as these recordings spell them; or without any, those in common."""
    has_contacts = any(channel.contact for recording in recordings for channel in recording.channels)
    chosen = expand(names, literal=has_contacts) or common_channels(recordings)
    check_channels(chosen, recordings)
    return chosen


def lacking_warning(recording: Recording, lacking: Sequence[str]) -> Notice:
    """The warning that a recording is left out, since it cannot supply these channels."""
    names = listed(lacking, MAX_NAMED_FOR_A_FILE)
    if remarks := _remarks(_bad_for(lacking, recording.channels)):
        cause = f"{recording.name} has no usable channel {names}. {' '.join(remarks)}"
    else:
        cause = f"{recording.name} has no channel {names}."
    kind = "lacks a channel"
    outcome = "It is left out"
    if count := len(recording.seizures):
        kind += ", and has seizures"
        outcome += f", with its {count} {'seizure' if count == 1 else 'seizures'}"
    return on_labels(f"{cause} {outcome}. To keep it, pass other --channels.", kind, recording.name)


def unfit_warnings(channels: Iterable[Channel], outcome: str = "It is not taken for EEG.") -> list[Notice]:
    """Warnings of the channels that are marked bad, have another type or have an unknown unit."""
    return [on_channels(f"{remark} {outcome}") for remark in _remarks(channels)]


@dataclass(frozen=True)
class _Dropped:
    """The good EEG channels that the default choice leaves out, by the reason."""

    not_shared: list[str] = field(default_factory=list)
    not_on_scalp: list[str] = field(default_factory=list)
    negated: list[str] = field(default_factory=list)


def _dropped(chosen: Sequence[str], montages: Counter[Montage]) -> _Dropped:
    channels = _all_channels(montages)
    eeg = {name for montage in montages for name in eeg_names(montage)}
    bad = {channel.name for channel in channels if channel.bad}
    dropped = _Dropped()
    for name in distinct(channel.name for channel in channels if channel.eeg):
        if name in chosen:
            continue
        reverse = "-".join(reversed(name.split("-")))
        reverse_is_preferred = reverse in chosen or (reverse in eeg and name not in eeg)
        if reverse != name and reverse_is_preferred:
            dropped.negated.append(name)
        elif name not in eeg:
            dropped.not_on_scalp.append(name)
        elif name not in bad:
            dropped.not_shared.append(name)
    return dropped


def _alias_advice(chosen: Sequence[str], not_shared: Sequence[str], montages: Counter[Montage]) -> str:
    """The option that takes channels for one another, spelled out where that gives every file a full set."""

    def in_every_file(name: str) -> bool:
        return _files_with(name, montages) == montages.total()

    for preset, names in PRESETS.items():
        if all(ALIAS in name and in_every_file(name) for name in names):
            return f"--channels {preset}"
    in_some_files = [*not_shared, *(name for name in chosen if not in_every_file(name))]
    alias = ALIAS.join(in_some_files)
    if len(in_some_files) == 2 and in_every_file(alias):
        others = [name for name in chosen if name not in in_some_files]
        return f"--channels '{','.join([*others, alias])}'"
    return "--channels, with a bar between their names"


def _dropped_warnings(chosen: Sequence[str], montages: Counter[Montage]) -> list[Notice]:
    dropped = _dropped(chosen, montages)
    sentences = []
    if dropped.not_shared:
        counted = [f"{name} (in {_files_with(name, montages)})" for name in dropped.not_shared[:MAX_NAMED]]
        names = listed(counted + dropped.not_shared[MAX_NAMED:], MAX_NAMED)
        sentences.append(
            f"These channels are dropped, since they are not in the montage that the {montages.total()} recordings "
            f"share: {names}. If channels stand for one another, as left and right may, pass "
            f"{_alias_advice(chosen, dropped.not_shared, montages)}."
        )
    if dropped.not_on_scalp:
        names = listed(dropped.not_on_scalp, MAX_NAMED)
        sentences.append(
            f"These channels are dropped, since they are no scalp electrodes: {names}. To use them, pass --channels."
        )
    if dropped.negated:
        names = listed(dropped.negated, MAX_NAMED)
        sentences.append(f"These channels are dropped, since each is another one negated: {names}.")
    return [on_channels(sentence) for sentence in sentences]


def channel_warnings(chosen: Sequence[str], recordings: Sequence[Recording]) -> list[Notice]:
    """Warnings of each channel that the default choice drops. A user's own choice drops channels on purpose."""
    try:
        by_default = tuple(chosen) == common_channels(recordings)
    except InputError:
        by_default = False
    montages = _montages(recordings)
    if by_default:
        return unfit_warnings(_all_channels(montages), "It is dropped.") + _dropped_warnings(chosen, montages)
    used = [montage[index] for montage in montages for index in source_indices(chosen, montage)]
    return unfit_warnings(used, "It is used as it is, since --channels asks for it.")
