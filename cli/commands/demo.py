"""`preictal demo`."""

from pathlib import Path
from typing import Annotated

import typer

from ..terminal import JsonOption, next_step, print_json, say
from .report import show_verdict


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the data and the run go.")] = Path("demo"),
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier demo there.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Run the whole chain on a simulated patient.

    Example: preictal demo --out demo
    """
    say("This demo's EEG is simulated and its device emulated.", "yellow", stderr=as_json)
    from .. import demo

    def tell(line: str) -> None:
        is_result = line.startswith(" ")
        say(line, None if is_result else "bold", stderr=as_json)

    done = demo(out, force=force, tell=tell)
    if as_json:
        print_json(done)
        return
    say()
    show_verdict(done.report)
    say(f"The report: {done.report.file.as_uri()}")
    next_step("preictal inspect DATA, on your own recordings")
