"""Where a run is tried: a port, or an image in its emulator. And whether the device there holds that run."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..boards.amplifier import Amplifier
from ..boards.board import Board
from ..boards.formats import MAX_ELF_BYTES
from ..compiler.image import board_name_bytes
from ..core.errors import CheckFailed, InputError
from ..core.files import read_limited, sha256
from ..core.frontend.front_end import FrontEnd
from ..core.frontend.raw import RawStage
from ..core.graph.operators import Graph
from ..core.run import Run
from ..core.text import printable
from ..export import bundle
from ..export.manifest import listed_hashes
from .emulation.emulators import UNICORN, check_emulator, emulate, emulator_name
from .link.device import Device, Unit
from .link.ports import choose_port, open_port
from .link.requests import PATIENCE_S, Link

SLOWEST_MACS_PER_S = 1e6
"""An emulator on a busy computer gets as long as this speed needs, before it counts as silent."""

PLATFORMS = ("arduino", "zephyr")
"""The test protocol's examples call their board PLATFORM/BOARD, which no board's folder can be called."""

DAMAGED_IMAGE = (
    "The image is damaged: its checksum is not the one that it was built with, so a weight or an instruction "
    "has changed. Export it again."
)


@dataclass(frozen=True)
class Endpoint:
    """It has a `port` or an `elf`. `faults` are the reasons not to trust the export that `elf` belongs to.

    The device must take the counts of the `amplifier`, unless that is only `presumed` from an export.
    """

    board: Board
    port: str | None = None
    baud: int | None = None
    elf: Path | None = None
    faults: tuple[str, ...] = ()
    amplifier: Amplifier | None = None
    presumed: bool = False

    @property
    def name(self) -> str:
        return self.port or emulator_name(self.board)


def find_target(
    run: Run,
    board: Board,
    port: str | None = None,
    baud: int | None = None,
    cc: str | None = None,
    image: str | Path | None = None,
    amplifier: Amplifier | None = None,
) -> Endpoint:
    """Without a port or an image, the run's export for the board, which is made if there is none."""
    if port is not None and (cc or image):
        raise InputError("With --port the device runs what was flashed. Leave out --cc and --image.")
    _refuse_building_an_image(image, cc)
    if port is None:
        check_emulator(board)
    if port is None and image is None:
        export = bundle.current_export(run, board, cc, amplifier)
        return Endpoint(
            board, baud=baud, elf=export.elf, faults=changed_images(export), amplifier=export.amplifier
        )
    elf = None if image is None else Path(image).absolute()
    presumed = amplifier is None
    if presumed:
        amplifier = _presumed_amplifier(run, board, elf)
    if port == "auto":
        port = choose_port(board)
    return Endpoint(board, port=port, baud=baud, elf=elf, amplifier=amplifier, presumed=presumed)


def _refuse_building_an_image(image: str | Path | None, cc: str | None) -> None:
    if image is not None and cc:
        raise InputError("--image is built already. Leave out --cc.")


def _presumed_amplifier(run: Run, board: Board, elf: Path | None) -> Amplifier | None:
    """That of the export which `elf` lies in, or else of the run's export for the board, if it has the run's model."""
    with suppress(InputError):  # the manifest beside an image need not be ours
        export = bundle.stored_export(elf.parent) if elf else None
        if export is None:
            export = bundle.board_export(run, board)
        if export and export.model_hash == run.pipeline().hash:
            return export.amplifier
    return None


def find_wearable(
    run: Run, board: Board, amplifier: Amplifier, cc: str | None, image: str | Path | None
) -> Endpoint:
    """The ELF `image`, or the run's standalone image for the board, which is made if there is none."""
    _refuse_building_an_image(image, cc)
    if image is not None:
        return Endpoint(board, elf=Path(image).absolute(), amplifier=amplifier)
    export = bundle.current_export(run, board, cc, amplifier, target="wearable")
    return Endpoint(board, elf=export.elf, faults=changed_images(export), amplifier=export.amplifier)


def platform_of(device: Device) -> str | None:
    """Arduino or Zephyr, if the device runs an example of those exports."""
    platform, slash, _ = device.identity.board.partition("/")
    return platform if slash and platform in PLATFORMS else None


def as_identified(target: Endpoint, device: Device, run: Run) -> Endpoint:
    """An Arduino or Zephyr build names its own board, and has the amplifier of that platform's export."""
    platform = platform_of(device)
    if platform is None:
        return target
    board = replace(target.board, name=printable(device.identity.board), folder=Path(), timing=None)
    amplifier = target.amplifier
    if target.presumed:
        with suppress(InputError):
            export = bundle.stored_export(run.path / "export" / platform)
            if export and export.model_hash == run.pipeline().hash:
                amplifier = export.amplifier
    return replace(target, board=board, amplifier=amplifier)


def changed_images(export: bundle.Export) -> tuple[str, ...]:
    """A complaint for each form of the image that no longer has its hash in the manifest."""
    hashes = listed_hashes(export.folder)
    images = [path for path in export.files if path.with_suffix(".elf") == export.elf]
    return tuple(
        f"{path} has changed since export wrote it. Export it again."
        for path in images
        if hashes[path.name] != sha256(read_limited(path, MAX_ELF_BYTES))
    )


@contextmanager
def connect(target: Endpoint, graph: Graph) -> Iterator[Device]:
    if target.port is not None:
        with open_port(target.port, target.board, target.baud) as port:
            yield Device(Link(port))
        return
    assert target.elf
    patience_s = PATIENCE_S + sum(graph.macs(op) for op in graph.ops) / SLOWEST_MACS_PER_S
    # Under Unicorn the cycle counter is a model, which steps once for each instruction.
    counts_as: Unit | None = "instructions" if target.name == UNICORN else None
    with emulate(target.elf, target.board) as line:
        yield Device(Link(line, patience_s), counts_as)


def check_holds(device: Device, target: Endpoint, run: Run, model_hash: str) -> None:
    """Refuse a device with another model, or with firmware for another board."""
    identity = device.identity
    board = target.board
    platform = platform_of(device)
    if platform:
        remedy = (
            f"{run.command('export', '--target', platform)}, and build and flash its test protocol again."
        )
    else:
        remedy = run.command("flash" if target.port else "export", "--board", board.argument)
    if identity.model_hash != model_hash:
        held = "a bare network"
        if identity.model_hash:
            held = f"another model: its hash is {identity.model_hash[:12]}"
        raise CheckFailed(
            f"The image on {device.link.line.name} holds {held}, and the run's model hash is {model_hash[:12]}. "
            f"Run: {remedy}"
        )
    if not platform and identity.board != board_name_bytes(board).decode(errors="replace"):
        raise CheckFailed(
            f"The image on {device.link.line.name} was built for {identity.board}, not for {board.name}. "
            f"Pass that board, or run: {remedy}"
        )


def stage_of(device: Device, target: Endpoint, front: FrontEnd, warnings: list[str]) -> RawStage | None:
    """The device's stage for an amplifier's counts. If that cannot be checked, this adds to `warnings`."""
    stage = target.amplifier.stage(front) if target.amplifier else None
    wanted_hash = stage.hash if stage else None
    held_hash = device.raw_input.hash if device.raw_input else None
    if held_hash == wanted_hash:
        return stage
    built = "for another amplifier or other electrodes" if device.raw_input else "without an amplifier"
    cause = f"The image on {device.link.line.name} was built {built}"
    if target.amplifier and not target.presumed:
        raise CheckFailed(
            f"The counts of {target.amplifier.name} were to be checked. {cause}. Export and "
            "flash it with the same --amplifier and --electrodes."
        )
    warnings.append(
        f"Only int16 samples were checked, and no counts. {cause}. Flash the run's export, or name the image's own "
        "with --amplifier."
    )
    return None
