"""`preictal compress`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ...report.wording import size
from ..devices import AmplifierOption, ElectrodesOption
from ..scores import score_table
from ..terminal import JsonOption, RunArgument, next_step, print_json, say, table, warn

if TYPE_CHECKING:
    from ...compress import Compression


def command(
    run: RunArgument,
    board: Annotated[
        str | None,
        typer.Option(help="A board's name or folder. The model gets 3/4 of its memory and half of its time."),
    ] = None,
    flash: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Most flash for the library: 64KiB.")
    ] = None,
    ram: Annotated[str | None, typer.Option(metavar="SIZE", help="Most RAM for the library: 16KiB.")] = None,
    latency: Annotated[
        str | None, typer.Option(metavar="TIME", help="Most processor time for each decision: 50ms.")
    ] = None,
    max_channels: Annotated[int | None, typer.Option(help="Keep at most this many electrodes.")] = None,
    max_loss: Annotated[
        float,
        typer.Option(
            help="Fail if validation AUC falls by more than this, or the share of seizures caught by 5 times this."
        ),
    ] = 0.02,
    epochs: Annotated[int, typer.Option(help="Epochs of fine-tuning after each step of pruning.")] = 4,
    qat: Annotated[
        bool | None,
        typer.Option(
            "--qat/--no-qat", help="Try quantization-aware training. By default, if int8 loses AUC."
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(help="Seed of fine-tuning and of a Bayesian model's weight samples.")
    ] = 0,
    amplifier: AmplifierOption = None,
    electrodes: ElectrodesOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make the int8 model, pruned until it fits.

    Example: preictal compress run --board nrf52840-dk
    """
    from ...compress import compress
    from ...core.run import Run

    result = compress(
        run,
        board=board,
        flash=flash,
        ram=ram,
        latency=latency,
        max_channels=max_channels,
        max_loss=max_loss,
        epochs=epochs,
        qat=qat,
        seed=seed,
        amplifier=amplifier,
        electrodes=electrodes,
    )
    warn(result.warnings)
    if as_json:
        print_json(result)
        return
    _show(result)
    next_step(
        Run.open(run).command("export", "--target", "cortex-m", "--board", result.board or result.costed_on)
    )


def _show(result: "Compression") -> None:
    errors = [
        (row.name, row.operator, f"{row.scale:.4g}", f"{row.relative_error:.1%}", f"{row.clipped:.2%}")
        for row in result.layers
    ]
    if errors:
        header = ["layer", "operator", "step", "error", "clipped"]
        table(header, errors, "Error against float, up to each layer")
    if result.pruned:
        widths = [(layer.name, layer.before, layer.after) for layer in result.pruned]
        table(["layer", "before", "after"], widths, "Filters and units")
    if result.curve:
        _show_curve(result)
    _show_costs(result)
    if result.int8:
        score_table({"float, on test data": result.float, "int8": result.int8})
    say(f"Used: {', '.join(result.methods)}.")
    if result.curve and len(result.channels) < result.curve[0].channels:
        say(
            f"Kept {len(result.channels)} of {result.curve[0].channels} channels: {', '.join(result.channels)}."
        )
    if result.blocker:
        say(f"The network does not stream throughout: {result.blocker}.")


def _show_curve(result: "Compression") -> None:
    rows = [
        (
            point.step,
            point.weights,
            size(point.flash_bytes),
            size(point.ram_bytes),
            point.instructions_per_decision,
            point.fits,
            f"{point.auc:.4f}",
        )
        for point in result.curve
    ]
    header = ["step", "weights", "flash", "RAM", "instructions", "fits", "AUC"]
    table(header, rows, "Size as int8, against AUC on validation data")


def _show_costs(result: "Compression") -> None:
    budget = result.budget
    allowed_ms = budget.latency_s * 1e3 if budget.latency_s else None
    rows = [
        ("flash, bytes (estimate)", result.flash_bytes, budget.flash_bytes),
        ("RAM, bytes", result.ram_bytes, budget.ram_bytes),
        ("ms a decision (estimate)", result.latency_s * 1e3, allowed_ms),
    ]
    table(["", "library", "limit"], rows, f"On {result.costed_on}")
