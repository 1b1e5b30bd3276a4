"""`preictal report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..terminal import JsonOption, next_step, print_json, say

if TYPE_CHECKING:
    from ...report import Report

_STYLES = {"good": "bold green", "bad": "bold red", "open": "bold yellow", "plain": "bold"}


def command(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run's or a study's folder.")],
    other: Annotated[
        Path | None, typer.Argument(metavar="[OTHER_RUN]", help="A second run, to set beside the first.")
    ] = None,
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="Score on this EEG. Default: the run's test part.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="X", help="Score a run at this probability, and not at its threshold."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page to write. By default RUN/report.html.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write one HTML page about a run, a study or two runs.

    Example: preictal report run
    """
    from ...core.run import MANIFEST
    from ...report import report

    if other and data is None and not (other / MANIFEST).is_file():
        other, data = None, other
    done = report(folder, out=out, data=data, threshold=threshold, other=other)
    if as_json:
        print_json(done)
    else:
        show_verdict(done)
        next_step(f"open {done.file.as_uri()}")


def show_verdict(done: "Report") -> None:
    for item in done.verdict:
        say(f"{item.question} {item.answer}", _STYLES[item.tone])
        say(f"  {item.detail}")
    say()
