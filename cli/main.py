"""The `preictal` command: its sub-commands, and how errors become messages and exit statuses."""

import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from ..core.errors import PreictalError
from .help import HeadedCommand
from .terminal import print_json, progress_bars, say

COMMANDS = (
    "demo",
    "doctor",
    "detect",
    "inspect",
    "download",
    "simulate",
    "pretrained",
    "train",
    "evaluate",
    "study",
    "compress",
    "export",
    "report",
    "boards",
    "flash",
    "validate",
    "log",
    "stream",
    "profile",
)
"""Each is the function `command` in the module of that name in `commands/`, which may have a `Parser` of its own."""


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"preictal {version('preictal')}")
        raise typer.Exit


def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Seizure detection and prediction, from EEG recordings to a validated Cortex-M image.

    A research tool, not a medical device.

    Example: preictal demo
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_about,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        module = import_module(f".commands.{name}", __package__)
        app.command(name, cls=getattr(module, "Parser", HeadedCommand))(module.command)
    return app


def execute(arguments: Sequence[str]) -> None:
    """Run one command line. It ends in `SystemExit`, with the exit status."""
    try:
        with progress_bars():
            build_app()(arguments, prog_name="preictal")
    except (PreictalError, OSError) as error:
        say(f"Error: {error}", "red", stderr=True)
        if "--json" in arguments:
            print_json({"error": str(error)})
        sys.exit(error.exit_status if isinstance(error, PreictalError) else 2)


def main() -> None:
    # As an exception, a request to end unwinds the stack, and so stops any emulator on the way.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # in an ASCII locale, × and µ must not end a command
        sys.stdout.reconfigure(errors="backslashreplace")
    execute(sys.argv[1:])
