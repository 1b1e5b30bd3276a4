"""Channel names as vendors write them, and how to make a wanted channel from those that a file has."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache

from ..core.errors import InputError, unknown

_BANANA = (
    "FP1-F7 F7-T7 T7-P7 P7-O1 FP1-F3 F3-C3 C3-P3 P3-O1 FP2-F4 F4-C4 C4-P4 P4-O2 FP2-F8 F8-T8 T8-P8 P8-O2 "
    "FZ-CZ CZ-PZ"
)
_TEN_TWENTY = "FP1 F3 C3 P3 O1 F7 T7 P7 FZ CZ PZ FP2 F4 C4 P4 O2 F8 T8 P8"
PRESETS = {
    "temporal": ("F7-T7", "T7-P7", "F8-T8", "T8-P8"),
    "wearable": ("F7-T7", "T7-P7", "F8-T8", "T8-P8"),
    "double-banana": tuple(_BANANA.split()),
    "10-20": tuple(_TEN_TWENTY.split()),
    "behind-the-ear": ("BTELEFT SD|BTERIGHT SD", "CROSSTOP SD|BTERIGHT SD"),
    "muse": ("AF7-TP9", "AF8-TP10"),
    "cyton": ("FP1-C3", "C3-P7", "P7-O1", "FP2-C4", "C4-P8", "P8-O2"),
}
WIRINGS = {
    "muse": ("TP9", "AF7", "AF8", "TP10"),
    "cyton": ("FP1", "FP2", "C3", "C4", "P7", "P8", "O1", "O2"),
}
"""The electrodes on a headset's inputs. The Cyton's are those that OpenBCI's Ultracortex has by default."""
ALIAS = "|"
"""Joins the names of channels that stand for one another. A file gives the first of them that it has."""
NARROWEST_RANGE_UV = 200
"""A narrower one is no amplifier's: a writer has fitted it to a signal that is quiet or flat."""
NEARLY_THE_SAME = 0.75
"""By difflib's ratio: one wrong letter in four."""
EEG_TYPES = ("EEG", "SEEG", "ECOG", "DBS")

_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "01": "O1", "02": "O2"}
"""The older names of four scalp electrodes, and two that are often typed with a zero."""
_REFERENCES = ("REF", "LE", "AR", "AV", "AVG", "CAR", "G2", "ORG")
_ELECTRODE = re.compile(r"(FP|AF|F|FT|FC|T|C|TP|CP|P|PO|O|I|A|M|SP)(Z|10|[1-9])")
_JOINED = re.compile(rf"^(?P<plus>{_ELECTRODE.pattern}) ?[:/_ ]? ?(?P<minus>{_ELECTRODE.pattern}|REF|AVG)$")
_NUMBERED = re.compile(r"([A-Z']*) ?(\d{1,3})")
_NOT_EEG = re.compile(
    r"E[CK]G|EOG|EMG|VNS|SPO2|SAO2|RESP|PLETH|PULSE|TRIG|STATUS|EVENT|MARKER|\$"
    r"|^(HR|MK|PHO|PHOTIC|LOC|ROC|STI|STIM|DC|EXG|ACC|GYR|TEMP)(\b|\d|_)"
    r"|^(COUNTER|INTERPOLATED|RAW_CQ|[CE]Q[_.]|GYRO[XYZ]|SYNC|BATTERY)|TIME_?STAMP"  # Emotiv's bookkeeping
)
_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "µv": 1.0, "μv": 1.0, "\x83êv": 1.0, "nv": 1e-3, "": 1.0}
_UNIT_WORDS = {"micro": "u", "milli": "m", "nano": "n", "volts": "v", "volt": "v", "emotiv": "uv"}
_OTHER_UNITS = re.compile(r"%|s|sec|hz|bpm|m?g|mmhg|deg.*|°.*|k?ohms?|bool.*|.*/.*", re.IGNORECASE)

Derivation = tuple[tuple[int, int], ...]
"""A sum of a file's channels, as (index, sign)."""


@dataclass(frozen=True)
class Channel:
    """`name` is the usual spelling, and empty for a dummy. The signal is `plus` less `minus`.

    `label` and `voltage` are what the file's header says. A `contact` lies inside the skull, where names have
    no 10-20 meaning. A `bad` channel is never used. `remark` ends a sentence on why a channel is not taken.
    A sample at or beyond `rails_uv` has clipped.
    """

    name: str
    plus: str
    minus: str
    rate_hz: float
    eeg: bool
    label: str = ""
    voltage: bool = True
    contact: bool = False
    bad: bool = False
    remark: str = ""
    rails_uv: tuple[float, float] = -math.inf, math.inf

    def marked_bad(self, where: str) -> "Channel":
        """The channel, never to be used. One that is no EEG is only ever used on request, and stays as it is."""
        if not self.eeg:
            return self
        return replace(self, eeg=False, bad=True, remark=f"is marked bad in {where}")

    def clipping_at(self, first_uv: float, second_uv: float, margin_uv: float) -> "Channel":
        """The channel, which has clipped within `margin_uv` of either end of its range."""
        low_uv, high_uv = sorted((first_uv, second_uv))
        if high_uv - low_uv < NARROWEST_RANGE_UV:
            return self
        return replace(self, rails_uv=(low_uv + margin_uv, high_uv - margin_uv))

    def of_type(self, kind: str, where: str) -> "Channel":
        """The channel, given its type in the words of BIDS or MNE."""
        if kind.upper() in EEG_TYPES:
            return replace(self, contact=kind.upper() != "EEG")
        remark = f"has the type {kind.upper()} in {where}" if self.eeg else self.remark
        return replace(self, eeg=False, remark=remark)


def microvolts(unit: str) -> float | None:
    """Microvolts in one `unit`; None if it is no voltage. A blank unit is taken for microvolts."""
    short = unit.strip().lower()
    for word, letter in _UNIT_WORDS.items():
        short = short.replace(word, letter)
    return _MICROVOLTS.get(short)


def _split_names(label: str, literal: bool) -> tuple[str, list[str]]:
    """The label without its vendor's prefix, and the names in it: two for a pair."""
    text = label.strip().upper().replace("–", "-")
    text = re.sub(r"^(EEG|POL)[\s_:-]+(?=\S)", "", text).rstrip(". ")
    text = _JOINED.sub(r"\g<plus>-\g<minus>", text)
    names = re.split(r"\s*-\s*", text)
    if not literal:
        names = [_RENAMED.get(name, name) for name in names]
    if len(names) > 2 and names[-1].isdigit():  # how MNE tells duplicates apart
        names.pop()
    return text, names


@lru_cache(maxsize=4096)
def channel(
    label: str, rate_hz: float = 0.0, *, voltage: bool = True, dummy: bool = False, literal: bool = False
) -> Channel:
    """Read a label such as `EEG Fp1-REF`, `t3-t5` or `T8-P8-1`. If it is `literal`, T3 does not become T7."""
    text, names = _split_names(label, literal)
    if dummy or not any(names):
        return Channel("", "", "", rate_hz, eeg=False)
    eeg = voltage and not _NOT_EEG.search(text)
    name = "-".join(names)
    if len(names) != 2:
        return Channel(name, name, "REF", rate_hz, eeg, label, voltage)
    plus, minus = names
    # G2 is an amplifier's reference input, but G1-G2 is two contacts of a grid.
    on_grid = literal and re.fullmatch(r"G\d+-G2", text)
    if minus in _REFERENCES and not on_grid:
        name = plus
    return Channel(name, plus, minus, rate_hz, eeg, label, voltage)


def in_unit(label: str, rate_hz: float, unit: str, dummy: bool) -> Channel:
    """A channel whose header gives its unit. If only an unknown unit keeps it from being EEG, its remark says so."""
    stored = channel(label, rate_hz, voltage=microvolts(unit) is not None, dummy=dummy)
    may_be_eeg = _ELECTRODE.fullmatch(stored.plus) or not _OTHER_UNITS.fullmatch(unit)
    if may_be_eeg and not stored.voltage and channel(label).eeg:
        return replace(stored, remark=f"has the unit {unit!r}, which is not V, mV, µV or nV")
    return stored


def _has_three_in_a_row(numbers: set[int]) -> bool:
    return any({number + 1, number + 2} <= numbers for number in numbers)


def _are_contacts(electrodes: set[str]) -> bool:
    """Whether names count along a shaft or a grid, as in T1, T2, T3, where the scalp's skip, as in F3, F7."""
    if {"T3", "T7"} <= electrodes or {"T4", "T8"} <= electrodes:  # on the scalp these would be one
        return True
    numbers_by_stem = defaultdict(set)
    for name in electrodes:
        if numbered := _NUMBERED.fullmatch(name):
            numbers_by_stem[numbered[1]].add(int(numbered[2]))
    shafts = {stem for stem, numbers in numbers_by_stem.items() if _has_three_in_a_row(numbers)}
    if numbers_by_stem["T"] <= {3, 4, 5, 6}:  # the scalp's older names
        shafts.discard("T")
    on_scalp = any(
        _ELECTRODE.fullmatch(name) and name.rstrip("0123456789") not in {*shafts, "T"} for name in electrodes
    )
    return bool(shafts) and not on_scalp


@lru_cache(maxsize=256)
def with_contacts(channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    """A file's channels, with the contacts inside the skull under their own names: their T3 is not T7."""
    literals = [channel(stored.label, literal=True) for stored in channels]
    electrodes = {literal.plus for literal in literals if literal.eeg}
    electrodes |= {literal.minus for literal in literals if literal.eeg and literal.minus not in _REFERENCES}
    all_are_contacts = _are_contacts(electrodes)
    named = []
    for stored, literal in zip(channels, literals, strict=True):
        if literal.name and (stored.contact or all_are_contacts):
            named.append(
                replace(stored, name=literal.name, plus=literal.plus, minus=literal.minus, contact=True)
            )
        else:
            named.append(stored)
    return tuple(named)


def eeg_names(channels: Iterable[Channel]) -> list[str]:
    """The EEG channels, once each: P7-T7 repeats T7-P7. Among scalp electrodes, `X1` or `2` is not EEG."""
    by_electrodes: dict[frozenset[str], Channel] = {}
    for stored in channels:
        if stored.eeg:
            by_electrodes.setdefault(frozenset(stored.name.split("-")), stored)
    eeg = by_electrodes.values()
    on_head = [stored.name for stored in eeg if stored.contact or _ELECTRODE.fullmatch(stored.plus)]
    if len(on_head) > len(eeg) / 2:
        return on_head
    return [stored.name for stored in eeg]


def expand(names: str | Sequence[str], *, literal: bool = False) -> tuple[str, ...]:
    """The usual spelling of channel names, aliases and presets, given as a list or with commas between them.

    If they are `literal`, T3 does not become T7, since it may yet turn out to be a contact inside the skull.
    """
    if isinstance(names, str):
        names = names.split(",")
    expanded: list[str] = []
    for written in names:
        name = written.strip()
        if name.lower() in PRESETS:
            expanded += PRESETS[name.lower()]
        elif name:
            aliases = [channel(alias, literal=literal).name for alias in name.split(ALIAS)]
            expanded.append(ALIAS.join(aliases))
    for index, name in enumerate(expanded):
        if name in expanded[:index]:
            raise InputError(f"The channel {name!r} is asked for twice. Name each channel once.")
    return tuple(expanded)


def check_not_mistyped_preset(names: Sequence[str]) -> None:
    """Where there is no recording to hold names against, one that is nearly a preset's is refused."""
    if len(names) == 1 and get_close_matches(names[0].lower(), PRESETS, cutoff=NEARLY_THE_SAME):
        raise unknown("preset of channels named", names[0].lower(), PRESETS)


def _shortest_chain(plus: str, minus: str, channels: Sequence[Channel]) -> Derivation | None:
    """A breadth-first search from one electrode to the other. Each channel joins its two electrodes."""
    chains: dict[str, Derivation] = {plus: ()}
    queue = deque([plus])
    while queue:
        electrode = queue.popleft()
        for index, stored in enumerate(channels):
            for start, end, sign in ((stored.plus, stored.minus, 1), (stored.minus, stored.plus, -1)):
                if stored.eeg and start == electrode and end not in chains:
                    chains[end] = (*chains[electrode], (index, sign))
                    queue.append(end)
    return chains.get(minus) or None


@lru_cache(maxsize=4096)
def derivation(name: str, channels: tuple[Channel, ...]) -> Derivation | None:
    """The shortest way to make `name`: itself, its reverse, a difference or a chain. None if there is none."""
    wanted = channel(name, literal=any(stored.contact for stored in channels))
    for spelling in (name, wanted.name):
        for index, stored in enumerate(channels):
            if spelling and stored.name == spelling and not stored.bad:
                return ((index, 1),)
    if ALIAS not in name:
        return _shortest_chain(wanted.plus, wanted.minus, channels)
    for alias in name.split(ALIAS):
        if terms := derivation(alias, channels):
            return terms
    return None


def source_indices(names: Iterable[str], channels: tuple[Channel, ...]) -> list[int]:
    """The indices of the `channels` that these names are made from, once for each use."""
    indices = []
    for name in names:
        terms = derivation(name, channels) or ()
        indices += [index for index, _ in terms]
    return indices
