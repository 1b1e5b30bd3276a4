"""The table of training options, as parameters that Typer turns into flags."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

import typer

from ..train.option_table import HEADINGS, TABLE, TYPES

_REPEATED = {"annotations": "--annotation"}
_PAIRS = {"band_hz": ("-", "0.5-40"), "smoothing": ("/", "3/4")}
"""The separator of each, and an example."""


def headed(heading: str, help: str, metavar: str | None = None, *names: str) -> Any:
    """An option that `--help` shows under this heading."""
    return typer.Option(*names, help=help, metavar=metavar, show_default=False, rich_help_panel=heading)


def _parameter(name: str) -> inspect.Parameter:
    option = TABLE[name]
    flag = "--" + name.removesuffix("_s").removesuffix("_hz").replace("_", "-")
    kind: Any = str | None
    default = None
    if name in _REPEATED:
        flag, kind = _REPEATED[name], list[str] | None
    elif TYPES[name] in (int, float):
        kind = TYPES[name] | None
    elif TYPES[name] is bool:
        kind, default = bool, option.default
        if default:
            flag += f"/--no-{flag.removeprefix('--')}"
    hint = Annotated[kind, headed(option.heading, option.description, option.metavar, flag)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)


def _place(parameter: inspect.Parameter) -> int:
    heading = get_args(parameter.annotation)[1].rich_help_panel
    return HEADINGS.index(heading) if heading else 0


def add_training_flags(command: Callable[..., None]) -> None:
    """Give a command that takes `**options` a flag for each, in the order of the headings."""
    declared = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(command).parameters.values()
        if parameter.kind is not inspect.Parameter.VAR_KEYWORD
    ]
    parameters = sorted([*declared, *map(_parameter, TABLE)], key=_place)
    command.__dict__["__signature__"] = inspect.Signature(parameters)


def with_pairs(options: dict[str, Any]) -> dict[str, Any]:
    """The options as `train` takes them, with those that are written as two numbers split."""
    split = dict(options)
    for name, (separator, example) in _PAIRS.items():
        text = options[name]
        if text is None:
            continue
        if text.count(separator) != 1:
            raise typer.BadParameter(f"{text!r} is not written as {example}.")
        split[name] = text.split(separator)
    return split
