"""All that a program can depend on, a line each. Run this file to add what is new to tests/surface.txt."""

import dataclasses
import inspect
import json
import re
import shutil
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import typer
from commands import call

from preictal.cli.main import build_app

TESTS = Path(__file__).resolve().parents[1]
LIST = TESTS / "surface.txt"
MODULES = (
    "core eeg boards train train.models compress export export.network review firmware_host report cli "
    "cli.report"
)
COMMAND_LINES = """
    boards
    inspect eeg
    detect eeg --run run
    simulate new --patients 1 --hours 0.2 --rate 64
    train eeg --epochs 1 --out trained
    evaluate run
    export run
    validate run --save-baseline now.json
    validate run --baseline now.json
    stream run eeg/sim01/sim01_003.edf --board native
    profile run
    report run
    study recipe.toml eeg --out study
    compress run --epochs 0
"""


def parameters(title, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"position {title} {place} {each.name}"
        yield f"parameter {title} {each.name}"
        if each.default is not each.empty:
            yield f"optional {title} {each.name}"


def members(title, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("preictal")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    names |= {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(name for name in names if not name.startswith("_")):
        yield f"member {title}.{name}"
        if inspect.isfunction(member := getattr(kind, name, None)) or inspect.ismethod(member):
            yield from parameters(f"{title}.{name}", member)


def python_names(modules=MODULES):
    for module in (import_module(f"preictal.{name}") for name in modules.split()):
        for name in module.__all__:
            title, value = f"{module.__name__}.{name}", getattr(module, name)
            yield f"name {title}"
            if inspect.isclass(value):
                yield from members(title, value)
            elif inspect.isfunction(value):
                yield from parameters(title, value)


def flags():
    for name, command in typer.main.get_command(build_app()).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield from (f"argument {name} {place}" for place in range(len(arguments)))
        options = [each for each in command.params if each not in arguments]
        yield from (f"flag {name} {flag}" for each in options for flag in (*each.opts, *each.secondary_opts))


def keys(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")


def outputs(folder):
    """The JSON keys and the exported header, from commands on a copy of the first fixture."""
    with chdir(shutil.copytree(TESTS / "fixtures/format-1", Path(folder, "stored"))):
        for line in COMMAND_LINES.strip().splitlines():
            name, *arguments = line.split()
            yield from keys(json.loads(call(name, *arguments, "--json")[0]), f"json {name}")
        header = re.sub(r"(?s)/\*.*?\*/", "", Path("run/export/qemu-m4/library/preictal.h").read_text())
    yield from (f"header {name}" for name in re.findall(r"\bPREICTAL_\w+(?: = \d+)?", header))
    yield from (
        f"header {text}" for text in re.findall(r"(?m)^ *((?:u?int\d+_t|bool|void|size_t) .*);", header)
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        listed = LIST.read_text().splitlines()
        new = {*python_names(), *flags(), *outputs(scratch)} - set(listed)
    LIST.write_text("\n".join([*listed, *sorted(new)]) + "\n")
