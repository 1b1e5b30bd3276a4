"""`preictal study`."""

import shlex
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..terminal import JsonOption, next_step, print_json, say, table, warn

if TYPE_CHECKING:
    from ...train.studies.results import Study, Summary


def _change(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise typer.BadParameter(f"{text!r} is not written as NAME=VALUE, such as epochs=5.")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:  # a path or a name needs no quotation marks
        return name.strip(), value


def _figure(row: "Summary") -> str | None:
    if row.mean is None:
        return None
    text = f"{row.mean:.4f}"
    if row.deviation:
        text += f" ± {row.deviation:.3f}"
    return f"{text} (leaky)" if row.leaky else text


def _show_metric(study: "Study", metric: str) -> None:
    """A line for each method: the paper's figure, and ours under each protocol."""
    rows = [row for row in study.summary if row.metric == metric]
    cited = any(row.published is not None for row in rows)
    lines = []
    for method in dict.fromkeys(row.method for row in rows):
        by_protocol = [row for row in rows if row.method == method]
        if all(row.mean is None for row in by_protocol):
            continue
        line: list[str | None] = [method]
        if cited:
            published = by_protocol[0].published
            line.append(None if published is None else f"{published:.4f}")
        lines.append([*line, *map(_figure, by_protocol)])
    header = [metric, "published"] if cited else [metric]
    if lines:
        table([*header, *dict.fromkeys(row.protocol for row in rows)], lines)


def _show(study: "Study", out: Path) -> None:
    from ...report.study import comparison_row

    warn(study.warnings)
    say(f"{study.title} (simulated EEG)" if study.simulated else study.title, "bold")
    for metric in study.metrics:
        _show_metric(study, metric)
    if study.comparisons:
        header = "protocol", "difference", "95% interval", "higher in", "Wilcoxon p", "Holm p"
        table([study.metrics[0], *header], map(comparison_row, study.comparisons))
    failures = []
    for fold in study.failed:
        name = ", ".join(filter(None, (fold.method, fold.protocol, fold.patient, fold.fold)))
        failures.append(f"{name} failed: {fold.error}")
    warn(list(dict.fromkeys(failures)))
    say(f"{len(study.folds) - len(study.failed)} of {len(study.folds)} folds are done, in {out}.")
    next_step(shlex.join(["preictal", "report", str(out)]))


def command(
    recipe: Annotated[
        str,
        typer.Argument(
            metavar="RECIPE",
            help="A TOML file, a paper's (spertl, bayesian-cnn, interpretable-cnn, bilstm), or a trial on new "
            "patients (models, adaptation, transfer).",
        ),
    ],
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="One or more corpora.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results and runs.")],
    jobs: Annotated[int, typer.Option(metavar="N", help="Run this many folds at a time.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the folds on this Dask scheduler.")
    ] = None,
    only: Annotated[str, typer.Option(metavar="A,B", help="Only these methods and protocols.")] = "",
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="Change an option, such as epochs=5 or seeds=[0,1,2]."
        ),
    ] = None,
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="auto (a GPU if there is one), cpu, cuda:0, ...")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Compare methods over folds, patients and seeds.

    Repeat the command to resume it, or to try failed folds again.

    Example: preictal study bilstm uci.csv --out study --jobs 2
    """
    from ...train import study

    changed = dict(map(_change, changes or ()))
    if device:
        changed["device"] = device
    names = [name.strip() for name in only.split(",") if name.strip()]
    result = study(recipe, data, out=out, jobs=jobs, scheduler=scheduler, only=names, changes=changed)
    if json:
        print_json(result)
    else:
        _show(result, out)
    if result.failed:
        raise typer.Exit(1)
