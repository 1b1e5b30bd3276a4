"""Reading and checking the options of training."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from ..core.decision import DAY_S
from ..core.errors import InputError, unknown
from ..core.run import MANIFEST
from ..eeg.dataset.settings import NEW_PEOPLE_SPLITS, LabelRules, Settings, parse_duration
from ..eeg.formats.meanings import settled
from .option_table import TABLE, TYPES, Options, filled
from .own_model import microvolts_per_unit
from .retargeting import SHIPPED_RUN

PATH_OPTIONS = "init", "auxiliary"
THRESHOLD_RULES = "f1", "balanced", "half"
PRETRAINED = "pretrained"
_PER_DAY = {"day": 1, "d": 1, "24h": 1, "h": 24, "hour": 24, "week": 1 / 7}


def path_option(name: str, value: str | Path, folder: Path = Path()) -> Path:
    """`--init pretrained` means the shipped detector, unless a run of that name lies in `folder`."""
    path = folder / Path(value).expanduser()
    if name == "init" and str(value) == PRETRAINED and not (path / MANIFEST).exists():
        return SHIPPED_RUN
    return path


def parse_threshold(value: object) -> str | float:
    """A rule's name, or a probability."""
    if value in THRESHOLD_RULES:
        return str(value)
    with suppress(ValueError):
        number = float(str(value))
        if 0 <= number <= 1:
            return number
    raise InputError(
        f"The threshold is {value!r}. Give a number from 0 to 1, or one of {', '.join(THRESHOLD_RULES)}."
    )


def parse_alarm_rate(value: object) -> float:
    """False alarms a day, from that number or from text such as 4/day or 0.15/h."""
    number, _, unit = str(value).lower().replace(" ", "").partition("/")
    with suppress(ValueError):
        per_day = float(number) * _PER_DAY.get(unit or "day", 0)
        if 0 < per_day <= DAY_S:  # at most one a second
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


def _converted(name: str, value: Any) -> object:
    """A value as a user may give it, in the form that training takes."""
    if name not in TABLE:
        raise unknown("option", name, TABLE)
    if get_origin(TYPES[name]) is Literal and value not in get_args(TYPES[name]):
        raise unknown(f"choice for {name} named", str(value), get_args(TYPES[name]))
    if name.endswith("_s") and isinstance(value, str):
        return parse_duration(value)
    if name in PATH_OPTIONS and isinstance(value, str | Path):
        return path_option(name, value)
    if name in _PARSERS:
        return _PARSERS[name](value)
    return value


def _check_limits(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if limits := TABLE[name].limits:
            low, high = limits
            if not low <= value <= high:
                raise InputError(f"The option {name} is {value:g}; it must be from {low:g} to {high:g}.")


def _check_together(options: Options) -> None:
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


def checked(values: Mapping[str, Any]) -> Options:
    """The options that are set, each of its type and in its range, and with durations in seconds."""
    from pydantic import TypeAdapter, ValidationError

    converted = {name: _converted(name, value) for name, value in values.items() if value is not None}
    try:
        options = TypeAdapter(Options).validate_python(converted)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        raise InputError(f"The option {name} cannot be {converted[name]!r}: {first['msg']}.") from error
    _check_limits(options)
    _check_together(options)
    return options


def adapts(options: Options) -> bool:
    return filled(options)["adapt"] != "none"


def data_settings(options: Options) -> Settings:
    """The options that decide which windows there are."""

    def of(kind: type) -> dict[str, Any]:
        names = {field.name for field in fields(kind)}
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
