"""The options of training, which are the same in Python, on the command line and in a recipe."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args

from typing_extensions import TypedDict

from ..core.errors import InputError, unknown
from ..core.run import MANIFEST
from ..eeg.dataset.settings import NEW_PEOPLE_SPLITS, LabelRules, Settings, parse_duration
from ..eeg.formats.meanings import settled
from .own_model import microvolts_per_unit
from .retargeting import SHIPPED_RUN


class Options(TypedDict, total=False):
    """`help(train)` describes each. One that is left out, or None, takes its default.

    A name that ends in `_s` takes seconds, or text such as "5min".
    """

    task: str
    patient: str | Sequence[str]
    channels: str | Sequence[str]
    rate_hz: float
    band_hz: tuple[float, float]
    mains_hz: float
    window_s: float | str
    hop_s: float | str
    horizon_s: float | str
    occurrence_s: float | str
    lead_gap_s: float | str
    postictal_s: float | str
    interictal_s: float | str
    classes: str
    split: str
    leave_out: str
    fold: int
    folds: int
    held_out: str
    seed: int
    annotations: str | Sequence[str] | Mapping[str, str]
    electrodes: str | Sequence[str]

    features: Literal["scale", "standardize", "relative"]
    input_scale: str | float
    preset: str
    width: float
    epochs: int
    epoch_windows: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    schedule: Literal["cosine", "constant"]
    patience: int
    keep: Literal["best", "last"]
    balance: bool
    augment: bool
    hard_negatives: float
    artefacts: float
    onset_margin_s: float | str
    device: str
    init: str | Path
    freeze: bool
    rehearsal: bool
    adapt: Literal["none", "dann", "cdan", "cdan+e"]

    threshold: str | float
    false_alarms: str | float
    smoothing: tuple[int, int]
    refractory_s: float | str
    samples: int
    max_uncertainty: float
    time_of_day: bool
    auxiliary: str | Path
    fusion: Literal["add", "multiply"]


PATH_OPTIONS = "init", "auxiliary"
_RANGES = {
    "width": (0.01, 64),
    "epochs": (0, 100_000),
    "epoch_windows": (0, math.inf),
    "batch_size": (2, 4096),
    "learning_rate": (1e-9, 10),
    "weight_decay": (0, 10),
    "patience": (1, math.inf),
    "hard_negatives": (0, 0.9),
    "artefacts": (0, 0.9),
    "onset_margin_s": (0, 3600),
    "samples": (2, 1000),
    "max_uncertainty": (0, 10),
    "refractory_s": (0, 7 * 86400),
}


THRESHOLD_RULES = "f1", "balanced", "half"
PRETRAINED = "pretrained"
_PER_DAY = {"day": 1, "d": 1, "24h": 1, "h": 24, "hour": 24, "week": 1 / 7}


def path_option(name: str, value: str | Path, folder: Path = Path()) -> Path:
    """`--init pretrained` means the shipped detector, unless a run of that name lies in `folder`."""
    path = folder / Path(value).expanduser()
    return (
        SHIPPED_RUN
        if name == "init" and str(value) == PRETRAINED and not (path / MANIFEST).exists()
        else path
    )


def parse_threshold(value: object) -> str | float:
    """A rule's name, or a probability."""
    if value in THRESHOLD_RULES:
        return str(value)
    with suppress(ValueError):
        if 0 <= (number := float(str(value))) <= 1:
            return number
    raise InputError(
        f"The threshold is {value!r}. Give a number from 0 to 1, or one of {', '.join(THRESHOLD_RULES)}."
    )


def parse_alarm_rate(value: object) -> float:
    """False alarms a day, from that number or from text such as 4/day or 0.15/h."""
    number, _, unit = str(value).lower().replace(" ", "").partition("/")
    with suppress(ValueError):
        if 0 < (per_day := float(number) * _PER_DAY.get(unit or "day", 0)) <= 86400:
            return per_day
    raise InputError(
        f"{value!r} is not a rate of false alarms. Give one above zero, such as 4/day, 0.15/h or 1/week."
    )


_PARSERS: dict[str, Callable[[Any], object]] = {
    "threshold": parse_threshold,
    "false_alarms": parse_alarm_rate,
    "annotations": settled,
    "input_scale": microvolts_per_unit,
}


def checked(given: Mapping[str, Any]) -> Options:
    """The options that are set, each of its type and in its range, and with durations in seconds."""
    from pydantic import TypeAdapter, ValidationError

    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        kind: Any = Options.__annotations__.get(name)
        if kind is None:
            raise unknown("option", name, Options.__annotations__)
        if getattr(kind, "__origin__", None) is Literal and value not in get_args(kind):
            raise unknown(f"choice for {name} named", str(value), get_args(kind))
        if name.endswith("_s") and isinstance(value, str):
            values[name] = parse_duration(value)
        if name in PATH_OPTIONS and isinstance(value, str | Path):
            values[name] = path_option(name, value)
        if name in _PARSERS:
            values[name] = _PARSERS[name](value)
    try:
        options = TypeAdapter(Options).validate_python(values)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        raise InputError(f"The option {name} cannot be {values[name]!r}: {first['msg']}.") from error
    numbers: dict[str, Any] = dict(options)
    for name, (low, high) in _RANGES.items():
        if name in numbers and not low <= numbers[name] <= high:
            raise InputError(f"The option {name} is {numbers[name]:g}; it must be from {low:g} to {high:g}.")
    if "leave_out" in options and "fold" in options:
        raise InputError("--leave-out names the fold. Pass one of --leave-out and --fold.")
    if "threshold" in options and "false_alarms" in options:
        raise InputError("--false-alarms chooses the threshold. Pass one of --false-alarms and --threshold.")
    if "input_scale" in options and options.get("features", "scale") != "scale":
        raise InputError(
            f"--features {options['features']} leaves the input no unit. Leave out --input-scale."
        )
    if options.get("epochs") == 0 and adapts(options):
        raise InputError("--adapt trains the model, and --epochs 0 keeps its weights. Pass one of them.")
    if options.get("freeze") and "init" not in options:
        raise InputError("--freeze fixes the layers that --init carries over. Pass --init too.")
    return options


def adapts(options: Options) -> bool:
    return options.get("adapt", "none") != "none"


def data_settings(options: Options) -> Settings:
    """The options that decide which windows there are."""

    def of(kind: type) -> dict[str, Any]:
        names = {each.name for each in fields(kind)}
        return {name: value for name, value in options.items() if name in names}

    values = of(Settings)
    if patient := options.get("patient"):
        values["patients"] = patient if isinstance(patient, str) else tuple(patient)
    if adapts(options):
        values.setdefault("held_out", "later")
    if adapts(options) or "leave_out" in options:
        split = values.setdefault("split", "leave-one-patient-out")
        possible = ("leave-one-patient-out",) if "leave_out" in options else NEW_PEOPLE_SPLITS
        if split not in possible:
            raise InputError(
                f"--adapt and --leave-out are about a patient who is left out, and a {split} split has none. "
                f"Use --split {' or '.join(possible)}."
            )
    return Settings(**values, labels=LabelRules(**of(LabelRules)))
