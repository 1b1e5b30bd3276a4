"""Profiling a network alone, on a board or its emulator: instructions, cycles, MACs and memory by layer."""

import io
import os
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..boards.board import Board
from ..compiler.codegen.network import Network, compile_network
from ..compiler.image import Image, board_name_bytes, build_image
from ..core.arrays import Array, Bools, Int8
from ..core.errors import CheckFailed, InputError
from ..core.graph.operators import Graph
from ..core.graph.reference import run_graph
from ..core.outputs import Output
from ..core.progress import step
from ..core.run import Run
from ..core.tflite.reader import load_tflite, names_tflite
from ..export.bundle import board_for
from .cycles.estimate import time_network
from .emulation.emulators import check_emulator
from .endpoints import DAMAGED_IMAGE, Endpoint, check_holds, connect
from .flashing.flasher import RESTART_S
from .flashing.programmers import writer_for
from .link.device import Device
from .link.ports import choose_port
from .profile_inputs import Feed, network_feed, raw_feed
from .validation.diagnosis import HISTORY, first_difference, network_stages

RAM_PADDING_BYTES = 16
"""Two builds of one network may differ by this much in RAM, since a linker aligns its sections."""
_OUTPUTS = Output("an array")


@dataclass(frozen=True)
class LayerProfile:
    """For one decision. `flash_bytes` is its constants; `ram_bytes` the room for its output, which may be shared.

    `cycles` are a real board's own count, and `estimated_cycles` the layer's share of the network's estimate.
    """

    name: str
    operator: str
    kernel: str
    streamed: bool
    macs: int
    instructions: int | None
    flash_bytes: int
    ram_bytes: int
    cycles: int | None = None
    estimated_cycles: int | None = None


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The network alone: `instructions` and `macs` for one decision (with a hop, one after the first), flash for
    kernels and weights, RAM for input, activations, state and scratch. `native` counts no instructions.

    A real board counts `cycles` in their place. An emulated Cortex-M4 has `estimated_cycles`, by `cycle_method`.
    """

    passed: bool
    failures: tuple[str, ...]
    board: str
    ran_on: str
    decisions: int
    mismatches: int
    instructions: int | None
    macs: int
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int | None
    hop: int | None
    streams: bool
    blocker: str | None
    layers: tuple[LayerProfile, ...]
    cycles: int | None = None
    estimated_cycles: int | None = None
    cycle_method: str | None = None


@dataclass(frozen=True, eq=False)
class _Trial:
    """A network, the input that it gets, and the hop that the user chose."""

    graph: Graph
    network: Network
    feed: Feed
    hop: int | None


def profile(
    model: str | Path | Run,
    *,
    board: str | Path | Board | None = None,
    hop: int | None = None,
    time_axis: int | None = None,
    inputs: str | Path | Int8 | None = None,
    outputs: str | Path | None = None,
    cc: str | None = None,
    port: str | None = None,
    baud: int | None = None,
    flash: bool = False,
    check: bool = True,
) -> Profile:
    """Run a network on a board or its emulator, against the reference, and count its work.

    Args:
        model: A run, or a full-integer `.tflite` file.
        board: A board's name or folder; by default the one that the run was compressed for, or `qemu-m4`.
        hop: Steps along time between decisions. Without `inputs`, a run has its own.
        time_axis: The input's axis of time: a run's own, else 2.
        inputs: An int8 stack of the model's inputs, or its `.npy` file; with a `hop`, one input that is longer
            along `time_axis`. By default they are random.
        outputs: A `.npy` file that receives the device's outputs, a row for each decision.
        cc: A C compiler in place of the built-in one.
        port: A real board's serial device, a pyserial URL, or "auto". The board must hold the network's own
            image, or the run's whole one.
        baud: The port's speed, if it is not the one in `board.toml`.
        flash: First write the network's image to the board, in place of what it holds.
        check: Raise `CheckFailed` unless the profile has passed.
    """
    run = Run.open(model) if isinstance(model, Run) or not names_tflite(model) else None
    pipeline = run.pipeline() if run else None
    graph = pipeline.graph if pipeline else load_tflite(str(model))
    front = pipeline.front_end if pipeline else None
    if time_axis is None:
        time_axis = front.time_axis if front else 2
    if front and hop is None and inputs is None:
        hop = front.hop_rows
    board = board_for(run, board)
    _check_port_options(board, port, baud, flash)
    _check_outputs(outputs, inputs)
    network = compile_network(graph, time_axis=time_axis, hop=hop)
    trial = _Trial(graph, network, network_feed(graph, inputs, hop, time_axis), hop)

    with tempfile.TemporaryDirectory() as folder:
        image = build_image(network.files, board, folder, application="network", cc=cc)
        if flash:
            _write_image(image, board)
        target = _endpoint(board, image, port, baud)
        with connect(target, graph) as device:
            if run and pipeline and device.identity.model_hash:
                check_holds(device, target, run, pipeline.hash)
                trial = replace(trial, feed=raw_feed(pipeline.front_end, inputs, hop))
            elif port:
                _check_holds_network(device, board, image, graph)
            result, logits = _measure(device, target, trial)
        result = replace(result, flash_bytes=image.library_flash_bytes, ram_bytes=image.library_ram_bytes)
        result = _with_estimate(result, image, board, network)
    if outputs:
        content = io.BytesIO()
        np.save(content, logits)
        _OUTPUTS.write(Path(outputs), content.getvalue())
    if run and pipeline and hop == pipeline.front_end.hop_rows and os.access(run.path, os.W_OK):
        run.save_result(f"profile-{board.name}", result, pipeline.hash)
    if check and not result.passed:
        raise CheckFailed("\n".join(result.failures))
    return result


def _check_port_options(board: Board, port: str | None, baud: int | None, flash: bool) -> None:
    if port is not None:
        return
    if flash or baud:
        raise InputError("--flash and --baud are for a real board. Pass --port too, such as --port auto.")
    check_emulator(board)


def _check_outputs(outputs: str | Path | None, inputs: object) -> None:
    if isinstance(inputs, str | Path) and outputs and Path(inputs).resolve() == Path(outputs).resolve():
        raise InputError(f"--outputs would replace the inputs, {inputs}. Choose another name.")
    _OUTPUTS.check(outputs)


def _endpoint(board: Board, image: Image, port: str | None, baud: int | None) -> Endpoint:
    if port is None:
        return Endpoint(board, elf=image.elf)
    return Endpoint(board, choose_port(board) if port == "auto" else port, baud)


def _write_image(image: Image, board: Board) -> None:
    if board.programmer is None:
        raise InputError(f"{board.name} has no [programmer] in its board.toml, so it cannot be flashed.")
    writer = writer_for(board, image.elf)
    devices = writer.find()
    if not devices:
        raise InputError(f"No {board.name} was found. {writer.absent}")
    if len(devices) > 1:
        raise InputError(
            f"Several devices could be the {board.name}: {', '.join(devices)}. Unplug the others."
        )
    with step(f"Writing to {board.name}"):
        writer.write(next(iter(devices)))
        time.sleep(RESTART_S)


def _check_holds_network(device: Device, board: Board, image: Image, graph: Graph) -> None:
    """A network's image has no hash. Other sizes show another network here, and other weights fail later."""
    identity = device.identity
    alike = (
        not identity.model_hash
        and identity.board == board_name_bytes(board).decode(errors="replace")
        and identity.outputs == graph.tensors[graph.output].size
        and abs(identity.library_ram_bytes - image.library_ram_bytes) <= RAM_PADDING_BYTES
    )
    if not alike:
        raise CheckFailed(
            f"The image on {device.link.line.name} is not that of this network and hop for {board.name}. "
            "Add --flash to write it there."
        )


def _with_estimate(result: Profile, image: Image, board: Board, network: Network) -> Profile:
    """With estimated cycles, if instructions were counted and the core has a timing model."""
    if not result.instructions:
        return result
    estimate = time_network(image.elf, board, network)
    if estimate is None:
        return result
    total = estimate.cycles(result.instructions)
    layers = result.layers
    if estimate.shares:
        by_tensor = {tensor: round(total * share) for tensor, share in estimate.shares.items()}
        layers = tuple(
            replace(layer, estimated_cycles=cycles)
            for layer, cycles in zip(layers, _by_layer(network, by_tensor), strict=True)
        )
    return replace(result, layers=layers, estimated_cycles=total, cycle_method=estimate.method)


def _by_layer(network: Network, by_tensor: dict[int, int]) -> list[int]:
    """Each tensor's amount goes to the first layer that makes it."""
    unclaimed = dict(by_tensor)
    return [unclaimed.pop(layer.tensor, 0) for layer in network.layers]


def _measure(device: Device, target: Endpoint, trial: _Trial) -> tuple[Profile, Int8]:
    """The profile, and the device's outputs."""
    identity, network = device.identity, trial.network
    records = _decisions(device, target.board, trial.feed)
    differs = (records["logits"] != run_graph(trial.graph, trial.feed.windows)).any(axis=1)
    stack_bytes = device.status().stack_bytes
    work, layer_work = _work(device, trial, records)

    failures = []
    if not identity.intact:
        failures.append(DAMAGED_IMAGE)
    if identity.unit and not work:
        failures.append(f"The device says that it counts {identity.unit}, but it counted none.")
    if differs.any():
        failures.append(_describe_difference(device, trial, differs))

    layers = tuple(
        LayerProfile(
            name=layer.name,
            operator=layer.operator,
            kernel=layer.kernel,
            streamed=layer.streamed,
            macs=layer.macs_per_decision,
            instructions=spent if identity.unit == "instructions" else None,
            flash_bytes=layer.flash_bytes,
            ram_bytes=layer.ram_bytes,
            cycles=spent if identity.unit == "cycles" else None,
        )
        for layer, spent in zip(network.layers, layer_work, strict=True)
    )
    result = Profile(
        passed=not failures,
        failures=tuple(failures),
        board=target.board.name,
        ran_on=target.name,
        decisions=len(records),
        mismatches=int(differs.sum()),
        instructions=work if identity.unit == "instructions" else None,
        cycles=work if identity.unit == "cycles" else None,
        macs=sum(layer.macs for layer in layers),
        flash_bytes=identity.library_flash_bytes,
        ram_bytes=identity.library_ram_bytes,
        stack_bytes=stack_bytes,
        hop=trial.hop,
        streams=network.streams,
        blocker=network.blocker,
        layers=layers,
    )
    return result, records["logits"]


def _decisions(device: Device, board: Board, feed: Feed) -> Array:
    """The device's record of each decision."""
    due = len(feed.windows)
    parts = []
    device.start()
    with step(f"Running on {board.name}", due) as advance:
        for part in device.send(feed.used_rows.tobytes()):
            parts.append(part)
            advance(len(part))
    records = np.concatenate(parts)
    if len(records) != due:
        raise CheckFailed(f"The device made {len(records):,} decisions where {due:,} were due.")
    return records


def _work(device: Device, trial: _Trial, records: Array) -> tuple[int, list[int]]:
    """For one decision, in the device's unit: the network's, and each layer's. All is 0 if it counts nothing."""
    if not device.identity.unit:
        return 0, [0] * len(trial.network.layers)
    # The first decision on a long input is a whole window's work, and no measure of the later ones.
    if trial.hop is None:
        steady = records
    elif len(records) > 1:
        steady = records[1:]
    else:
        steady = device.push(trial.feed.one_more_hop)
    layer_work = _by_layer(trial.network, _work_by_tensor(device, trial.network, trial.feed.one_more_hop))
    if device.identity.model_hash:  # the decision's work includes the front end's
        return sum(layer_work), layer_work
    return round(steady["work"].mean()), layer_work


def _describe_difference(device: Device, trial: _Trial, differs: Bools) -> str:
    first = int(differs.argmax())
    if device.identity.model_hash:
        stage = "one that validate can name"
    else:
        stages = network_stages(trial.network, trial.feed.windows[first])
        stage = first_difference(device, stages, device.start, trial.feed.rows_for(first)) or HISTORY
    return (
        f"{differs.sum():,} of {len(differs):,} outputs differ from the reference. The first is decision {first}, "
        f"and the first stage that differs is {stage}."
    )


def _work_by_tensor(device: Device, network: Network, rows: Array) -> dict[int, int]:
    """One probe reports on several tensors, from the one that it names on."""
    spent: dict[int, int] = {}
    for tensor in sorted(layer.tensor for layer in network.layers if layer.tensor >= 0):
        if tensor not in spent:
            device.probe(tensor)
            device.push(rows)
            spent |= dict(enumerate(device.stages()["work"].tolist(), tensor))
    return spent
