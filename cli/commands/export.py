"""`preictal export`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..devices import AmplifierOption, CompilerOption, ElectrodesOption
from ..terminal import JsonOption, flags, next_step, print_json, say, table, warn

if TYPE_CHECKING:
    from ...export import Export


def command(
    model: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, or a quantized .tflite file.")],
    target: Annotated[
        str, typer.Option(help="cortex-m (everything), tflite-micro, onnx, arduino, zephyr or wearable.")
    ] = "cortex-m",
    board: Annotated[
        str | None, typer.Option(help="A board's name or folder. By default compress's, or qemu-m4.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write. By default under RUN/export.")
    ] = None,
    name: Annotated[str, typer.Option(help="The prefix of the C files and symbols.")] = "preictal",
    amplifier: AmplifierOption = None,
    electrodes: ElectrodesOption = None,
    cc: CompilerOption = None,
    hop: Annotated[
        int | None, typer.Option(help="For a .tflite: steps along time between decisions.")
    ] = None,
    time_axis: Annotated[int, typer.Option(help="For a .tflite: the input's axis of time.")] = 2,
    as_json: JsonOption = False,
) -> None:
    """Write a model as C, TFLite Micro or ONNX, for your firmware.

    Example: preictal export run --target cortex-m --board nrf52840-dk
    """
    from ...export import export

    done = export(
        model,
        target=target,
        board=board,
        out=out,
        name=name,
        cc=cc,
        hop=hop,
        time_axis=time_axis,
        amplifier=amplifier,
        electrodes=electrodes,
    )
    if as_json:
        print_json(done)
        return
    _show(done)
    if not done.board:
        next_step(shlex.join(["preictal", "report", str(model)]))
        return
    check = "profile" if model.is_file() else "validate"
    words = flags(board=board or done.board, target=target if target == "wearable" else None)
    next_step(shlex.join(["preictal", check, str(model), *words]))


def _show_image(done: "Export") -> None:
    sizes = [
        ("library", done.library_flash_bytes, done.library_ram_bytes),
        ("whole image", done.flash_bytes, done.ram_bytes),
    ]
    table([f"Linked for {done.board}", "flash, bytes", "RAM, bytes"], sizes)
    if done.streams:
        say("The network streams: it computes each activation once.")
    elif done.blocker:
        say(f"The network runs on whole windows: {done.blocker}.")
    else:
        say("The network runs on whole windows.")


def _show(done: "Export") -> None:
    warn(done.warnings)
    entries = sorted({path.relative_to(done.folder).parts[0] for path in done.files})
    names = [f"{name}/" if (done.folder / name).is_dir() else name for name in entries]
    say(f"Wrote {done.folder}", "bold")
    say(f"  {'  '.join(names)}\n")
    if done.board:
        _show_image(done)
    amplifier, cost = done.amplifier, done.amplifier_cost
    if amplifier and cost:
        say(
            f"{done.name}_push_raw takes the counts of {amplifier.name} at {amplifier.rate_hz:g} Hz: "
            f"{', '.join(amplifier.electrodes)}."
        )
        say(
            f"That stage is part of the library. It takes {cost.ram_bytes:,} bytes of RAM, and an estimated "
            f"{cost.flash_bytes:,} of flash and {cost.instructions_per_s:,} instructions a second."
        )
    if done.target == "arduino":
        say(f"Install {done.folder / done.name}.zip with Sketch > Include Library > Add .ZIP Library.")
    if done.target == "zephyr":
        say(f"Add {done.folder} to EXTRA_ZEPHYR_MODULES.")
    if done.arena_bytes:
        say(f"TFLite Micro's arena: {done.arena_bytes:,} bytes.")
    if done.onnx_int8_lsb is not None:
        say(f"The int8 ONNX model is within {done.onnx_int8_lsb} LSB of the reference in onnxruntime.")
