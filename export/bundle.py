"""Exporting a model for a target, and finding the export that a run already has."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..boards.amplifier import Amplifier, load_amplifier
from ..boards.board import DEFAULT_BOARD, Board, load_board
from ..boards.converter import USUAL_CONVERTER
from ..compiler.codegen.network import compile_network
from ..compiler.raw_stage import RawCost, raw_cost
from ..compiler.rendering import check_name
from ..core.errors import CheckFailed, InputError, unknown
from ..core.files import sha256
from ..core.frontend.resampling import CUTOFF
from ..core.progress import step
from ..core.records import parse
from ..core.run import Run
from ..core.tflite.reader import load_tflite, names_tflite
from .manifest import MANIFEST, read_manifest, replacing_export, write_manifest
from .targets import arduino, cortex_m, onnx, tflite_micro, wearable, zephyr
from .targets.request import Facts, Request

_WRITERS: dict[str, Callable[[Path, Request], Facts]] = {
    "cortex-m": cortex_m.write,
    "tflite-micro": tflite_micro.write,
    "onnx": onnx.write,
    "arduino": arduino.write,
    "zephyr": zephyr.write,
    "wearable": wearable.write,
}
TARGETS = tuple(_WRITERS)
IMAGE_TARGETS = ("cortex-m", "wearable")
"""Those that link an image for a board, which can be flashed and validated."""
MONITORED_TARGETS = ("arduino", "zephyr", "wearable")
"""Those that hold the monitor, which cannot do without an amplifier."""
SLOW_AMPLIFIER = 0.75
"""An amplifier that runs at less than this share of the model's rate gets a warning. The share is a judgement."""


@dataclass(frozen=True, kw_only=True)
class Export:
    """What was written. Sizes are the linked image's, and the library's share of it; None without an image.

    `amplifier_cost` is what the stage for the `amplifier` adds. It is part of the library's sizes.
    """

    folder: Path
    files: tuple[Path, ...]
    target: str
    name: str
    model_hash: str
    board: str | None = None
    board_hash: str | None = None
    compiler: str | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    library_flash_bytes: int | None = None
    library_ram_bytes: int | None = None
    streams: bool | None = None
    blocker: str | None = None
    arena_bytes: int | None = None
    onnx_int8_lsb: int | None = None
    amplifier: Amplifier | None = None
    amplifier_cost: RawCost | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def elf(self) -> Path:
        """The board's image. Its other forms have the suffixes .bin, .hex and, for a UF2 board, .uf2."""
        return self.folder / "firmware.elf"


def export(
    model: str | Path | Run,
    *,
    target: str = "cortex-m",
    board: str | Path | None = None,
    out: str | Path | None = None,
    name: str = "preictal",
    cc: str | None = None,
    hop: int | None = None,
    time_axis: int = 2,
    amplifier: str | Path | Amplifier | None = None,
    electrodes: str | Sequence[str] | None = None,
) -> Export:
    """Export `model`, which is a run, or for `cortex-m` also a quantized `.tflite` file.

    The `target` "cortex-m" writes the C library, the image for `board`, and the TFLite Micro and ONNX files.
    "tflite-micro" and "onnx" write their part alone, "arduino" a library and "zephyr" a module. "wearable" is the
    standalone monitor for `board`. `out` is by default a folder under the run's `export`. `name` is the prefix of
    the C symbols, and `cc` a compiler in place of zig.
    `hop` and `time_axis` tell how the input of a `.tflite` file slides.

    With an `amplifier`, which is a preset's name or a file, the library also takes its counts. `electrodes` names
    its inputs in their order. "arduino", "zephyr" and "wearable" take an ADS1299 unless another is named.
    """
    if target not in TARGETS:
        raise unknown("target", target, TARGETS)
    check_name(name)
    path = model.path if isinstance(model, Run) else Path(model)
    if (amplifier or electrodes) and (target == "onnx" or names_tflite(path)):
        raise InputError(
            "--amplifier is for the C library of a run. ONNX and .tflite files hold a network alone."
        )
    if names_tflite(path):
        if target != "cortex-m":
            raise InputError(f"A .tflite file can be exported for cortex-m only; {target} needs a run.")
        return _export_tflite(
            path, board_for(None, board), out, name=name, cc=cc, hop=hop, time_axis=time_axis
        )
    if hop is not None:
        raise InputError("--hop is for a .tflite file. A run has the hop that it was trained with.")
    run = Run.open(path)
    chosen_board = None
    folder = run.path / "export" / target
    if target in IMAGE_TARGETS:
        chosen_board = board_for(run, board)
        folder = _board_folder(run, chosen_board, target)
    elif board:
        chosen_board = load_board(board)
    if not amplifier:
        amplifier = USUAL_CONVERTER if target in MONITORED_TARGETS else None
    warnings: list[str] = []
    chosen_amplifier = amplifier_for(run, amplifier, electrodes, warnings)
    return _export_run(
        Request(run, name, chosen_board, cc, chosen_amplifier, warnings), target, out or folder
    )


def amplifier_for(
    run: Run,
    amplifier: str | Path | Amplifier | None,
    electrodes: str | Sequence[str] | None,
    warnings: list[str],
) -> Amplifier | None:
    """The `amplifier` with its `electrodes` named, if need be as the `run` wants them, which adds to `warnings`."""
    if amplifier is None:
        if electrodes is not None:
            raise InputError("--electrodes names the inputs of an amplifier. Pass --amplifier too.")
        return None
    chosen = load_amplifier(amplifier, electrodes)
    front = run.pipeline().front_end
    if not chosen.electrodes:
        chosen = chosen.wired_for(front)
        warnings.append(
            f"The inputs of {chosen.name} are taken to be {', '.join(chosen.electrodes)}, in this order. Wire them "
            "so, or name yours with --electrodes."
        )
    chosen.stage(front)  # which refuses a montage that cannot be made
    if chosen.rate_hz < SLOW_AMPLIFIER * front.rate_hz:
        highest_hz = CUTOFF * chosen.rate_hz / 2
        warnings.append(
            f"At {chosen.rate_hz:g} Hz, {chosen.name} gives no EEG above {highest_hz:.0f} Hz, and the model was "
            f"trained at {front.rate_hz:g} Hz."
        )
    return chosen


def board_for(run: Run | None, board: str | Path | Board | None) -> Board:
    """The board that is named, or else the one that the run was compressed for, or else the default."""
    if not board and run:
        board = (run.compression() or {}).get("board")
    return load_board(board or DEFAULT_BOARD)


def stored_export(folder: Path) -> Export | None:
    """The export in `folder`, if there is one."""
    return _open_export(folder) if (folder / MANIFEST).is_file() else None


def board_export(run: Run, board: Board, target: str = "cortex-m") -> Export | None:
    """The export of `run` for `board`, of whichever model, if there is one."""
    return stored_export(_board_folder(run, board, target))


def check_image_target(target: str) -> None:
    if target not in IMAGE_TARGETS:
        raise InputError(
            f"--target must be {' or '.join(IMAGE_TARGETS)}, whose images preictal links; not {target!r}. Build and "
            "flash an Arduino or Zephyr export with its own tools, and check its test protocol with validate --port."
        )


def wearable_amplifier(
    run: Run,
    board: Board,
    amplifier: str | Path | Amplifier | None,
    electrodes: str | Sequence[str] | None,
    warnings: list[str],
) -> Amplifier:
    """The one that is named. What is not named is as in the wearable export for `board`, or else an ADS1299."""
    wearable.wiring_of(board)  # which refuses a board that cannot be worn
    if not amplifier:
        earlier = board_export(run, board, "wearable")
        amplifier = earlier.amplifier if earlier and earlier.amplifier else USUAL_CONVERTER
    chosen = amplifier_for(run, amplifier, electrodes, warnings)
    assert chosen
    return chosen


def current_export(
    run: Run,
    board: Board,
    cc: str | None = None,
    amplifier: Amplifier | None = None,
    *,
    renew: bool = False,
    target: str = "cortex-m",
) -> Export:
    """The export of `run` for `board`. One that is older than the model is refused.

    It is made now if there is none, or if it has another `cc` or `amplifier` than is given. An upgrade of preictal
    may change a built-in board. What was exported for it before still serves, unless `renew` is set.
    """
    folder = _board_folder(run, board, target)
    stored = stored_export(folder)
    model_hash = run.pipeline().hash
    if stored is None:
        return _export_run(Request(run, "preictal", board, cc, amplifier), target, folder)
    _check_serves(stored, model_hash, board, remedy=_export_command(run, board, target, stored.amplifier))
    has_compiler = cc is None or cc == stored.compiler
    has_amplifier = amplifier is None or amplifier == stored.amplifier
    needs_renewal = renew and stored.board_hash != board.fingerprint
    if has_compiler and has_amplifier and not needs_renewal:
        return stored
    request = Request(run, stored.name, board, cc or stored.compiler, amplifier or stored.amplifier)
    return _export_run(request, target, folder)


def _export_command(run: Run, board: Board, target: str, amplifier: Amplifier | None) -> str:
    command = run.command("export", "--target", target, "--board", board.argument)
    if amplifier:
        options = ["--amplifier", amplifier.name, "--electrodes", ",".join(amplifier.electrodes)]
        command += f" {shlex.join(options)}"
    return command


def _check_serves(stored: Export, model_hash: str, board: Board, remedy: str) -> None:
    """Refuse an export of another model or of a user's board that has changed, and one that lacks its image."""
    if stored.model_hash != model_hash:
        raise CheckFailed(
            f"The export in {stored.folder} is older than the model: it holds {stored.model_hash[:12]}, and the run "
            f"now has {model_hash[:12]}. Run: {remedy}"
        )
    if stored.board_hash != board.fingerprint and not board.built_in:
        raise CheckFailed(
            f"The export in {stored.folder} is older than the files of its board. Run: {remedy}"
        )
    for path in stored.files:
        if path.stem == stored.elf.stem and not path.exists():
            raise InputError(f"{path} is missing. Run: {remedy}")


def exports_of(run: Run) -> list[Export]:
    """Those in the run's own folder, of whichever model."""
    manifests = sorted(run.path.glob(f"export/[!.]*/{MANIFEST}"))
    return [_open_export(path.parent) for path in manifests]


def _board_folder(run: Run, board: Board, target: str) -> Path:
    name = f"wearable-{board.name}" if target == "wearable" else board.name
    return run.path / "export" / name


def _export_run(request: Request, target: str, out: str | Path) -> Export:
    request = replace(request, monitored=target in MONITORED_TARGETS)
    float_only = target == "onnx" and request.run.compression() is None
    model_hash = request.run.weights_sha256 if float_only else request.pipeline.hash
    destination = Path(out).resolve()
    with replacing_export(destination) as folder, step("Exporting"):
        facts = _WRITERS[target](folder, request)
        facts["warnings"] = request.warnings
        if request.amplifier and request.stage:
            facts["amplifier"] = request.amplifier
            facts["amplifier_cost"] = raw_cost(request.stage)
        write_manifest(folder, target, request.name, model_hash, facts)
    return _open_export(destination)


def _export_tflite(
    path: Path,
    board: Board,
    out: str | Path | None,
    *,
    name: str,
    cc: str | None,
    hop: int | None,
    time_axis: int,
) -> Export:
    network = compile_network(load_tflite(path), name, time_axis=time_axis, hop=hop)
    destination = Path(out or f"{path.stem}-{board.name}").resolve()
    with replacing_export(destination) as folder:
        facts = cortex_m.write_image(folder, network.files, board, name, cc, "network")
        facts["streams"] = network.streams
        facts["blocker"] = network.blocker
        write_manifest(folder, "cortex-m", name, sha256(path.read_bytes()), facts)
    return _open_export(destination)


def _open_export(folder: Path) -> Export:
    manifest = read_manifest(folder)
    names = parse(dict[str, Any], manifest.get("files"), folder / MANIFEST)
    files = [folder / name for name in (*names, MANIFEST)]
    return parse(Export, manifest | {"folder": folder, "files": files}, folder / MANIFEST)
