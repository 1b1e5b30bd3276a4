import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..devices import AmplifierOption, CompilerOption, ElectrodesOption
from ..terminal import JsonOption, next_step, print_json, say, table, warn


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
    """Write a model as C, TFLite Micro, ONNX, Arduino, Zephyr or a wearable.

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
    warn(done.warnings)
    parts = {path.relative_to(done.folder).parts[0] for path in done.files}
    say(f"Wrote {done.folder}", "bold")
    say("  " + "  ".join(part + "/" * (done.folder / part).is_dir() for part in sorted(parts)) + "\n")
    if done.board:
        sizes = [
            ("library", done.library_flash_bytes, done.library_ram_bytes),
            ("whole image", done.flash_bytes, done.ram_bytes),
        ]
        table([f"Linked for {done.board}", "flash, bytes", "RAM, bytes"], sizes)
        if done.streams:
            say("The network streams: it computes each activation once.")
        else:
            say(f"The network runs on whole windows{f': {done.blocker}' if done.blocker else ''}.")
    if (source := done.amplifier) and (cost := done.amplifier_cost):
        say(
            f"{done.name}_push_raw takes the counts of {source.name} at {source.rate_hz:g} Hz: "
            f"{', '.join(source.electrodes)}."
        )
        say(
            f"That stage is part of the library. It takes {cost.ram_bytes:,} bytes of RAM, and an estimated "
            f"{cost.flash_bytes:,} of flash and {cost.instructions_per_s:,} instructions a second."
        )
    if target == "arduino":
        say(f"Install {done.folder / done.name}.zip with Sketch > Include Library > Add .ZIP Library.")
    if target == "zephyr":
        say(f"Add {done.folder} to EXTRA_ZEPHYR_MODULES.")
    if done.arena_bytes:
        say(f"TFLite Micro's arena: {done.arena_bytes:,} bytes.")
    if done.onnx_int8_lsb is not None:
        say(f"The int8 ONNX model is within {done.onnx_int8_lsb} LSB of the reference in onnxruntime.")
    check = ["profile" if model.is_file() else "validate", str(model), "--board", board or done.board or ""]
    if target == "wearable":
        check += ["--target", target]
    next_step(shlex.join(["preictal", *(check if done.board else ["report", str(model)])]))
