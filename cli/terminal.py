"""What every command prints: progress and messages to standard error, results to standard output."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..core.progress import Advance, shown_on
from ..core.records import plain
from ..core.text import printable
from ..eeg.notices import grouped
from ..report.wording import cell

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, made by train.")]
AnnotationOption = Annotated[
    list[str] | None,
    typer.Option(
        "--annotation",
        metavar="TEXT=MEANING",
        help="Settle what a text means: seizure, onset, end or other. A * stands for any characters. Repeatable.",
        show_default=False,
    ),
]
SeizuresOption = Annotated[
    Path | None,
    typer.Option(
        "--seizures", metavar="FILE", help="Labels from a table that lies anywhere, such as a review."
    ),
]
InputsOption = Annotated[
    str | None,
    typer.Option(
        "--electrodes",
        metavar="A,B",
        help="Name a file's EEG inputs in their order, with - for an unused one; or muse or cyton.",
        show_default=False,
    ),
]

MAX_WARNINGS = 20
LOG_COLUMNS = 200


def console(stderr: bool = False) -> Console:
    """Users' text is never markup. In a log, lines are not folded."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else LOG_COLUMNS
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def say(text: str = "", style: str | None = None, stderr: bool = False) -> None:
    console(stderr).print(printable(text), style=style, soft_wrap=True)


def warn(warnings: Sequence[str]) -> None:
    warnings = grouped(warnings)
    for warning in warnings[:MAX_WARNINGS]:
        say(f"Warning: {warning}", "yellow", stderr=True)
    if len(warnings) > MAX_WARNINGS:
        say(
            f"... and {len(warnings) - MAX_WARNINGS} more warnings; --json has them all.",
            "yellow",
            stderr=True,
        )


def table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table whose first column is on the left and the others on the right."""
    if title:
        say(title, "bold")
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(header))
    for index, name in enumerate(header):
        grid.add_column(Text(printable(name)), justify="right" if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(cell(value)) for value in row))
    console().print(grid)
    say()


def print_json(result: Any) -> None:
    typer.echo(json.dumps(plain(result), indent=1))


def flags(**values: object) -> list[str]:
    """The words of a command line for those options that have a value, as in `flags(time_axis=2)`."""
    words = []
    for name, value in values.items():
        if value is not None:
            words += [f"--{name.replace('_', '-')}", str(value)]
    return words


def next_step(command: str) -> None:
    say(f"Next: {command}", "cyan")


@contextmanager
def progress_bars() -> Iterator[None]:
    """Show the steps inside this block, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    title = TextColumn("{task.description}", markup=False)
    remark = TextColumn("{task.fields[note]}", markup=False)
    columns = SpinnerColumn(), title, BarColumn(), TimeElapsedColumn(), remark
    bars = Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False)

    @contextmanager
    def display(name: str, total: float | None) -> Iterator[Advance]:
        bars.start()
        task = bars.add_task(name, total=total, note="")

        def advance(amount: float = 1, note: str = "") -> None:
            bars.update(task, advance=amount)
            if note:
                bars.update(task, note=note)

        try:
            yield advance
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()

    with shown_on(display):
        yield
