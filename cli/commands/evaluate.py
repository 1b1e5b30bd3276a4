"""`preictal evaluate`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...report.wording import counted
from ..scores import chance_answer, event_table, score_table, show_chance
from ..terminal import (
    AnnotationOption,
    InputsOption,
    JsonOption,
    RunArgument,
    SeizuresOption,
    next_step,
    print_json,
    say,
    table,
    warn,
)

if TYPE_CHECKING:
    from ...report.page import Answer
    from ...train import Evaluation


def _show(result: "Evaluation", chance: "Answer") -> None:
    from ...report.wear import HEADER, NOTE, wear_row

    warn(result.warnings)
    if result.labelled:
        score_table({"float": result.float, "int8": result.int8} if result.int8 else {"float": result.float})
        show_chance(chance)
    else:
        say(
            f"Without labels there are no scores. The model raises {counted(len(result.events), 'alarm')}.",
            "bold",
        )
        event_table(result.events)
    if result.wear:
        say(f"The {'int8' if result.int8 else 'float'} model under simulated wear", "bold")
        table(HEADER, map(wear_row, result.wear))
        say(NOTE, "yellow")


def command(
    run: RunArgument,
    data: Annotated[
        Path | None,
        typer.Argument(metavar="[DATA]", help="A corpus or a recording. Default: the run's test part."),
    ] = None,
    patient: Annotated[str | None, typer.Option(metavar="ID", help="Only this patient.")] = None,
    auxiliary: Annotated[
        Path | None, typer.Option(metavar="CSV", help="The signals that the run fuses, for DATA.")
    ] = None,
    events: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where SzCORE event tables go. Default: in RUN/events.")
    ] = None,
    decisions: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write each decision's score, uncertainty and risk.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="X", help="Decide at this probability, and not at the run's threshold."),
    ] = None,
    annotations: AnnotationOption = None,
    wear: Annotated[
        bool, typer.Option("--wear", help="Score again under simulated faults and artefacts of daily wear.")
    ] = False,
    seizures: SeizuresOption = None,
    electrodes: InputsOption = None,
    json: JsonOption = False,
) -> None:
    """Score a run's models, and write their events.

    Both the float and the int8 model are scored by the device's own alarm logic.

    Example: preictal evaluate run
    """
    from ...core.run import Run
    from ...train import evaluate

    opened = Run.open(run)
    name = data.resolve().name if data else "test"
    if threshold is not None:
        name += f"-at-{threshold:g}"
    folder = events or opened.path / "events" / name
    result = evaluate(
        opened,
        data,
        patient=patient,
        auxiliary=auxiliary,
        events=folder,
        decisions=decisions,
        threshold=threshold,
        annotations=annotations or (),
        keep=True,
        wear=wear,
        seizures=seizures,
        electrodes=electrodes,
    )
    chance = chance_answer(result.int8 or result.float)
    if json:
        print_json(
            {
                "float": result.float,
                "int8": result.int8,
                "files": result.files,
                "warnings": result.warnings,
                "better_than_chance": chance.answer,
                "wear": result.wear,
                "events": result.events,
                "labelled": result.labelled,
            }
        )
        return
    _show(result, chance)
    event_tables = len(result.files) if decisions is None else len(result.files) - 1
    if event_tables:
        say(f"Wrote {counted(event_tables, 'event table')} in {folder}.")
    if decisions:
        say(f"Wrote the decisions to {decisions}.")
    if not result.int8:
        next_step(opened.command("compress", "--board", "qemu-m4"))
    elif result.labelled:
        next_step(opened.command("report"))
    else:
        next_step(shlex.join(["preictal", "detect", str(data), "--run", str(run), "--out", "review"]))
