"""All that decides which windows a corpus gives, and their labels."""

import math
import re
from dataclasses import dataclass, field
from typing import Literal

from ...core.decision import DAY_S
from ...core.errors import InputError, unknown
from ...core.records import ADDED
from ..channels import expand
from ..formats.meanings import settled
from ..wiring import electrode_names

TASKS = ("detect", "predict")
SPLITS = (
    "chronological",
    "pooled",
    "walk-forward",
    "leave-one-seizure-out",
    "first-seizure",
    "leave-one-patient-out",
    "by-person",
    "by-corpus",
    "by-file",
    "shuffled",
    "none",
)
NEW_PEOPLE_SPLITS = ("leave-one-patient-out", "by-person", "by-corpus")
"""Those that test on people whom the model has never seen."""

UNDIVIDED_SPLITS = ("shuffled", "none")
"""Those whose parts share their signal, so that every score is leaky."""
SET_CLASSES = {"five-sets": ("Z", "O", "N", "F", "S"), "three-sets": ("N", "F", "S")}
"""Class schemes of the Bonn sets."""
MAX_RULE_S = 7 * DAY_S
POSTICTAL_S = {"detect": 0.0, "predict": 600.0}

_UNIT_S = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": DAY_S}


def parse_duration(text: str | float) -> float:
    """Seconds, from a number of seconds or from text such as `30s`, `5min` or `4h`."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(s|sec|m|min|h|d|)", str(text).strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a duration. Write it as 30s, 5min or 4h.")
    number, unit = match.groups()
    return float(number) * _UNIT_S[unit]


def _check_choice(what: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise unknown(what, value, choices)


def _check_range(what: str, number: float | None, low: float, high: float) -> None:
    if number is not None and not low <= number <= high:
        raise InputError(f"The {what} is {number:g}; it must be from {low:g} to {high:g}.")


@dataclass(frozen=True, kw_only=True)
class LabelRules:
    """A decision at t is preictal if a lead seizure starts from `horizon_s` to `horizon_s + occurrence_s` later.

    A lead seizure starts at least `lead_gap_s` after the end of the one before. For `postictal_s` after a
    seizure nothing is trained on or scored; it defaults to 10 minutes for prediction and none for detection.
    A window is negative only if it is at least `interictal_s` away from every seizure.
    """

    horizon_s: float = 300.0
    occurrence_s: float = 1800.0
    lead_gap_s: float = 1800.0
    postictal_s: float | None = None
    interictal_s: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value <= MAX_RULE_S:
                raise InputError(f"The label rule {name} is {value:g}; it must be from 0 s to 7 days.")
        if not self.occurrence_s:
            raise InputError("The occurrence period must be longer than 0 s.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What is None or empty is chosen from the corpus. A `mains_hz` of 0 means no notch.

    `fold` picks one of a split's folds; `folds` is their number where the split is by person, by file or shuffled. With
    `held_out="later"`, a patient who is left out is tested on the second half of their data alone, so that the
    first half can be adapted on. `seed` draws the splits that are random. `annotations` settle what texts in the
    recordings mean. `relative` adds the running baseline to the filter; with `any_montage` too, a recording needs
    only some of the channels. `electrodes` name the inputs of each recording.
    """

    task: str = "detect"
    patients: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    rate_hz: float | None = None
    band_hz: tuple[float, float] = (0.5, 40.0)
    mains_hz: float | None = None
    window_s: float | None = None
    hop_s: float | None = None
    labels: LabelRules = field(default_factory=LabelRules)
    classes: str = "seizure"
    split: str = "chronological"
    fold: int = 0
    folds: int = 5
    held_out: str = "whole"
    seed: int = 0
    annotations: tuple[str, ...] = ()
    offset: Literal["opening", "tracked"] = "tracked"
    relative: bool = False
    any_montage: bool = False
    electrodes: tuple[str, ...] = field(default=(), metadata=ADDED)

    def __post_init__(self) -> None:
        _check_choice("task", self.task, TASKS)
        _check_choice("split", self.split, SPLITS)
        _check_choice("class scheme", self.classes, ("seizure", *SET_CLASSES))
        _check_choice("held-out part", self.held_out, ("whole", "later"))
        _check_range("rate in Hz", self.rate_hz, 16, 8192)
        _check_range("mains frequency in Hz", self.mains_hz or None, 10, 400)
        _check_range("window in seconds", self.window_s, 0.01, 3600)
        _check_range("hop in seconds", self.hop_s, 0.001, 3600)
        _check_range("number of folds", self.folds, 3, 1000)
        _check_range("fold", self.fold, 0, math.inf)
        _check_range("seed", self.seed, 0, 2**32 - 1)
        # Callers may give these as text with commas, or by the name of a preset.
        object.__setattr__(self, "channels", expand(self.channels, literal=True))
        object.__setattr__(self, "annotations", settled(self.annotations))
        object.__setattr__(self, "electrodes", electrode_names(self.electrodes))
        if isinstance(self.patients, str):
            object.__setattr__(self, "patients", tuple(self.patients.split(",")))

    @property
    def class_names(self) -> tuple[str, ...]:
        """The last is the positive class."""
        binary = ("interictal", "preictal") if self.task == "predict" else ("background", "seizure")
        return SET_CLASSES.get(self.classes, binary)
