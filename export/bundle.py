"""An export: a folder of files with a manifest, which appears whole or not at all."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..boards.amplifier import Amplifier, load_amplifier
from ..boards.board import DEFAULT_BOARD, Board, load_board
from ..compiler.codegen.network import compile_network
from ..compiler.raw_stage import RawCost, raw_cost
from ..compiler.rendering import check_name
from ..core.errors import CheckFailed, InputError, unknown
from ..core.files import file_sha256, replacing_folder, sha256
from ..core.locking import sole_writer
from ..core.outputs import check_folder_replaceable, check_replaceable
from ..core.progress import step
from ..core.records import parse, plain, read_versioned, write_json
from ..core.run import Run
from ..core.tflite.reader import load_tflite, names_tflite
from .targets import arduino, cortex_m, onnx, tflite_micro, wearable, zephyr
from .targets.request import Facts, Request

FORMAT = 1
MANIFEST = "manifest.json"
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


@dataclass(frozen=True)
class _File:
    """An entry of the manifest."""

    bytes: int
    sha256: str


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
        return _export_tflite(path, board_for(None, board), out, name, cc, hop, time_axis)
    if hop is not None:
        raise InputError("--hop is for a .tflite file. A run has the hop that it was trained with.")
    run = Run.open(path)
    device = board_for(run, board) if board or target in IMAGE_TARGETS else None
    request = Request(run, name, device, cc)
    amplifier = amplifier or ("ads1299" if target in MONITORED_TARGETS else None)
    request = replace(request, amplifier=amplifier_for(run, amplifier, electrodes, request.warnings))
    folder = run.path / "export" / target
    if device and target in IMAGE_TARGETS:
        folder = _board_folder(run, device, target)
    return _export_run(request, target, out or folder)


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
    chosen, front = load_amplifier(amplifier, electrodes), run.pipeline().front_end
    if not chosen.electrodes:
        chosen = chosen.wired_for(front)
        warnings.append(
            f"The inputs of {chosen.name} are taken to be {', '.join(chosen.electrodes)}, in this order. Wire them "
            "so, or name yours with --electrodes."
        )
    chosen.stage(front)
    if chosen.rate_hz < 0.75 * front.rate_hz:
        warnings.append(
            f"At {chosen.rate_hz:g} Hz, {chosen.name} gives no EEG above {0.43 * chosen.rate_hz:.0f} Hz, and the "
            f"model was trained at {front.rate_hz:g} Hz."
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
    wearable.wiring_of(board)
    earlier = None if amplifier else board_export(run, board, "wearable")
    chosen = amplifier_for(
        run, amplifier or (earlier and earlier.amplifier) or "ads1299", electrodes, warnings
    )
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
    folder, found = _board_folder(run, board, target), board_export(run, board, target)
    model_hash = run.pipeline().hash
    if found is None:
        return _export_run(Request(run, "preictal", board, cc, amplifier), target, folder)
    again = run.command("export", "--target", target, "--board", board.argument)
    if found.amplifier:
        again += " " + shlex.join(
            ["--amplifier", found.amplifier.name, "--electrodes", ",".join(found.amplifier.electrodes)]
        )
    if found.model_hash != model_hash:
        raise CheckFailed(
            f"The export in {folder} is older than the model: it holds {found.model_hash[:12]}, and the run now "
            f"has {model_hash[:12]}. Run: {again}"
        )
    outdated = found.board_hash != board.fingerprint
    if outdated and not board.built_in:
        raise CheckFailed(f"The export in {folder} is older than the files of its board. Run: {again}")
    if missing := [path for path in found.files if path.stem == "firmware" and not path.exists()]:
        raise InputError(f"{missing[0]} is missing. Run: {again}")
    if cc in (None, found.compiler) and amplifier in (None, found.amplifier) and not (outdated and renew):
        return found
    request = Request(run, found.name, board, cc or found.compiler, amplifier or found.amplifier)
    return _export_run(request, target, folder)


def exports_of(run: Run) -> list[Export]:
    """Those in the run's own folder, of whichever model."""
    manifests = sorted(run.path.glob(f"export/[!.]*/{MANIFEST}"))
    return [_open_export(path.parent) for path in manifests]


def _board_folder(run: Run, board: Board, target: str) -> Path:
    return run.path / "export" / (f"wearable-{board.name}" if target == "wearable" else board.name)


def _check_replaceable(folder: Path) -> None:
    """The folder may hold nothing but the files of an earlier export, as they were written."""
    written: dict[str, str | None] = {}
    if (folder / MANIFEST).is_file():
        check_replaceable(folder / MANIFEST, b'"model_hash"', "that of an export")
        listed = read_versioned(folder / MANIFEST, FORMAT).get("files")
        files = parse(dict[str, _File], listed, folder / MANIFEST)
        written = {MANIFEST: None, **{name: file.sha256 for name, file in files.items()}}
    check_folder_replaceable(folder, written, "in it is not part of an export")


@contextmanager
def _replacing(destination: Path) -> Iterator[Path]:
    with sole_writer(destination, replaced=True):
        _check_replaceable(destination)
        with replacing_folder(destination) as folder:
            yield folder
            _check_replaceable(destination)  # an editor may have saved a file meanwhile


def _export_run(request: Request, target: str, out: str | Path) -> Export:
    request = replace(request, monitored=target in MONITORED_TARGETS)
    float_only = target == "onnx" and request.run.compression() is None
    model_hash = request.run.weights_sha256 if float_only else request.pipeline.hash
    destination = Path(out).resolve()
    with _replacing(destination) as folder, step("Exporting"):
        facts = _WRITERS[target](folder, request) | {"warnings": request.warnings}
        if request.stage:
            facts |= {"amplifier": request.amplifier, "amplifier_cost": raw_cost(request.stage)}
        _write_manifest(folder, facts, target, request.name, model_hash)
    return _open_export(destination)


def _export_tflite(
    path: Path,
    board: Board,
    out: str | Path | None,
    name: str,
    cc: str | None,
    hop: int | None,
    time_axis: int,
) -> Export:
    network = compile_network(load_tflite(path), name, time_axis=time_axis, hop=hop)
    destination = Path(out or f"{path.stem}-{board.name}").resolve()
    with _replacing(destination) as folder:
        facts = cortex_m.write_image(folder, network.files, board, name, cc, "network")
        facts |= {"streams": network.streams, "blocker": network.blocker}
        _write_manifest(folder, facts, "cortex-m", name, sha256(path.read_bytes()))
    return _open_export(destination)


def _write_manifest(folder: Path, facts: Facts, target: str, name: str, model_hash: str) -> None:
    files = {
        path.relative_to(folder).as_posix(): _File(path.stat().st_size, file_sha256(path))
        for path in sorted(folder.rglob("*"))
        if path.is_file()
    }
    heading = {"format": FORMAT, "target": target, "name": name, "model_hash": model_hash}
    write_json(folder / MANIFEST, heading | plain(facts) | {"files": files})


def _open_export(folder: Path) -> Export:
    data = read_versioned(folder / MANIFEST, FORMAT)
    names = parse(dict[str, Any], data.get("files"), folder / MANIFEST)
    files = [folder / name for name in (*names, MANIFEST)]
    return parse(Export, data | {"folder": folder, "files": files}, folder / MANIFEST)
