"""Profiling a network alone, on a board or its emulator: instructions, cycles, MACs and memory by layer."""

import io
import math
import os
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..boards.board import Board
from ..compiler.codegen.network import Network, compile_network
from ..compiler.image import Image, board_name_bytes, build_image
from ..core.arrays import Array, Int8
from ..core.errors import CheckFailed, InputError
from ..core.frontend.filtering import FilterState
from ..core.frontend.front_end import FrontEnd
from ..core.graph.operators import Graph
from ..core.graph.reference import run_graph
from ..core.outputs import Output
from ..core.progress import step
from ..core.run import Run
from ..core.tflite.reader import load_tflite, names_tflite
from ..export.bundle import board_for
from .cycles.estimate import NOISE_COUNTS, CycleEstimate, time_network
from .emulation.emulators import check_emulator
from .endpoints import DAMAGED_IMAGE, Endpoint, check_holds, connect
from .flashing.flasher import RESTART_S
from .flashing.programmers import writer_for
from .link.device import Device
from .link.ports import choose_port
from .validation.diagnosis import HISTORY, first_difference, network_stages

RANDOM_DECISIONS = 3
MAX_INPUT_BYTES = 256 << 20
RAM_PADDING_BYTES = 16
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
class _Feed:
    """The device takes `rows`, and decides after `first` of them and then after every `hop`, on `windows`."""

    rows: Array
    first: int
    hop: int
    windows: Int8

    def rows_for(self, decision: int) -> Array:
        return self.rows[decision * self.hop :][: self.first]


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
    if port is None:
        if flash or baud:
            raise InputError("--flash and --baud are for a real board. Pass --port too, such as --port auto.")
        check_emulator(board)
    if isinstance(inputs, str | Path) and outputs and Path(inputs).resolve() == Path(outputs).resolve():
        raise InputError(f"--outputs would replace the inputs, {inputs}. Choose another name.")
    _OUTPUTS.check(outputs)
    network = compile_network(graph, time_axis=time_axis, hop=hop)
    feed = _feed(graph, inputs, hop, time_axis)

    with tempfile.TemporaryDirectory() as folder:
        image = build_image(network.files, board, folder, application="network", cc=cc)
        if flash:
            _write_image(image, board)
        if port is None:
            target = Endpoint(board, elf=image.elf)
        else:
            target = Endpoint(board, choose_port(board) if port == "auto" else port, baud)
        with connect(target, graph) as device:
            if run and pipeline and device.identity.model_hash:
                check_holds(device, target, run, pipeline.hash)
                feed = _raw_feed(pipeline.front_end, inputs, hop)
            elif port:
                _check_holds_network(device, board, image, graph)
            result, found = _measure(device, target, graph, network, feed, hop)
        result = replace(result, flash_bytes=image.library_flash_bytes, ram_bytes=image.library_ram_bytes)
        if result.instructions and (estimate := time_network(image.elf, board, network)):
            result = _with_estimate(result, estimate, network)
    if outputs:
        np.save(content := io.BytesIO(), found)
        _OUTPUTS.write(Path(outputs), content.getvalue())
    if run and pipeline and hop == pipeline.front_end.hop_rows and os.access(run.path, os.W_OK):
        run.save_result(f"profile-{board.name}", result, pipeline.hash)
    if check and not result.passed:
        raise CheckFailed("\n".join(result.failures))
    return result


def _write_image(image: Image, board: Board) -> None:
    if board.programmer is None:
        raise InputError(f"{board.name} has no [programmer] in its board.toml, so it cannot be flashed.")
    writer = writer_for(board, image.elf)
    if not (found := writer.find()):
        raise InputError(f"No {board.name} was found. {writer.absent}")
    if len(found) > 1:
        raise InputError(f"Several devices could be the {board.name}: {', '.join(found)}. Unplug the others.")
    with step(f"Writing to {board.name}"):
        writer.write(next(iter(found)))
        time.sleep(RESTART_S)


def _check_holds_network(device: Device, board: Board, image: Image, graph: Graph) -> None:
    """A network's image has no hash. Other sizes show another network here, and other weights fail later."""
    identity = device.identity
    expected = "", board_name_bytes(board).decode(errors="replace"), graph.tensors[graph.output].size
    alike = (identity.model_hash, identity.board, identity.outputs) == expected
    if not alike or abs(identity.library_ram_bytes - image.library_ram_bytes) > RAM_PADDING_BYTES:
        raise CheckFailed(
            f"The image on {device.link.line.name} is not that of this network and hop for {board.name}. "
            "Add --flash to write it there."
        )


def _with_estimate(result: Profile, estimate: CycleEstimate, network: Network) -> Profile:
    total, shares = estimate.cycles(result.instructions or 0), dict(estimate.shares)
    layers = tuple(
        replace(row, estimated_cycles=round(total * shares.pop(layer.tensor, 0)) if estimate.shares else None)
        for row, layer in zip(result.layers, network.layers, strict=True)
    )
    return replace(result, layers=layers, estimated_cycles=total, cycle_method=estimate.method)


def _raw_feed(front: FrontEnd, inputs: object, hop: int | None) -> _Feed:
    """Noise for a run's whole image, whose front end makes the network's input."""
    if inputs is not None or hop != front.hop_rows:
        raise InputError(
            "The board holds the run's whole image, which takes raw samples at the run's own hop. Leave out "
            "--inputs and --hop, or add --flash to write the network's own image."
        )
    shape = front.window + RANDOM_DECISIONS * front.hop, len(front.channels)
    raw = np.random.default_rng(0).normal(0, NOISE_COUNTS, shape).astype("<i2")
    filtered = FilterState(front.filter, shape[1]).push(raw)[0]
    windows = sliding_window_view(filtered, front.window, axis=0)[:: front.hop].swapaxes(1, 2)
    return _Feed(raw, front.window, front.hop, front.features.apply(windows))


def _read_inputs(inputs: str | Path | Int8) -> Int8:
    values = inputs
    if not isinstance(values, np.ndarray):
        try:
            values = np.lib.format.open_memmap(values, mode="r")
        except OSError as error:
            raise InputError(f"Cannot read {inputs}: {error.strerror}.") from error
        except (ValueError, SyntaxError, OverflowError) as error:
            raise InputError(f"{inputs} is not an array of numbers that numpy.save wrote: {error}") from error
    if values.dtype != np.int8:
        raise InputError(
            f"The inputs are {values.dtype}. They must be int8, quantized as the model's input is."
        )
    if values.size > MAX_INPUT_BYTES:
        raise InputError(f"The inputs have {values.size:,} values; the limit is {MAX_INPUT_BYTES:,}.")
    return values


def _feed(graph: Graph, inputs: str | Path | Int8 | None, hop: int | None, time_axis: int) -> _Feed:
    shape = graph.tensors[graph.input].shape
    wanted = [RANDOM_DECISIONS, *shape] if hop is None else list(shape)
    if hop is not None:
        wanted[time_axis] += RANDOM_DECISIONS * hop
    values = (
        np.random.default_rng(0).integers(-128, 128, wanted, np.int8)
        if inputs is None
        else _read_inputs(inputs)
    )
    if hop is None:
        lengths = [[n for n in each if n != 1] for each in (shape, values.shape, values.shape[1:])]
        if not values.size or lengths[0] not in lengths[1:]:
            raise InputError(
                f"The inputs have shape {values.shape}, which is no stack of the model's input {shape}. For one "
                "long input, pass --hop."
            )
        stack = values.reshape(-1, *shape)
        return _Feed(stack, 1, 1, stack)
    window, given = shape[time_axis], values.shape
    values = values.reshape((1,) * (len(shape) - values.ndim) + given)
    others = [[n for axis, n in enumerate(each) if axis != time_axis] for each in (shape, values.shape)]
    if others[0] != others[1] or values.shape[time_axis] < window:
        raise InputError(
            f"With --hop the input must be like the model's {shape}, and at least as long along axis {time_axis}. "
            f"It has shape {given}."
        )
    rows = np.moveaxis(values, time_axis, 0)
    windows = np.moveaxis(sliding_window_view(rows, window, axis=0)[::hop], -1, time_axis + 1)
    return _Feed(rows, window, hop, windows)


def _measure(
    device: Device, target: Endpoint, graph: Graph, network: Network, feed: _Feed, hop: int | None
) -> tuple[Profile, Int8]:
    identity, count, parts = device.identity, len(feed.windows), []
    device.start()
    with step(f"Running on {target.board.name}", count) as advance:
        for records in device.send(feed.rows[: feed.first + (count - 1) * feed.hop].tobytes()):
            parts.append(records)
            advance(len(records))
    records = np.concatenate(parts)
    if len(records) != count:
        raise CheckFailed(f"The device made {len(records):,} decisions where {count:,} were due.")
    differs = (records["logits"] != run_graph(graph, feed.windows)).any(axis=1)
    stack_bytes, work, spent = device.status().stack_bytes, None, {}
    if identity.unit:
        # The first decision on a long input is a whole window's work, and no measure of the later ones.
        steady = records if hop is None else records[1:] if count > 1 else device.push(_more(feed))
        work, spent = round(steady["work"].mean()), _work_by_tensor(device, network, _more(feed))
        if identity.model_hash:  # the decision's work includes the front end's
            work = sum(spent.get(tensor, 0) for tensor in {layer.tensor for layer in network.layers})
    failures = [] if identity.intact else [DAMAGED_IMAGE]
    if identity.unit and not work:
        failures.append(f"The device says that it counts {identity.unit}, but it counted none.")
    if differs.any():
        first = int(differs.argmax())
        stages = network_stages(network, feed.windows[first])
        stage = "one that validate can name"
        if not identity.model_hash:
            stage = first_difference(device, stages, device.start, feed.rows_for(first)) or HISTORY
        failures.append(
            f"{differs.sum():,} of {count:,} outputs differ from the reference. The first is decision {first}, "
            f"and the first stage that differs is {stage}."
        )
    layers = tuple(
        LayerProfile(
            *(layer.name, layer.operator, layer.kernel, layer.streamed, layer.macs_per_decision),
            spent.pop(layer.tensor, 0) if identity.unit == "instructions" else None,
            *(layer.flash_bytes, layer.ram_bytes),
            spent.pop(layer.tensor, 0) if identity.unit == "cycles" else None,
        )
        for layer in network.layers
    )
    result = Profile(
        passed=not failures,
        failures=tuple(failures),
        board=target.board.name,
        ran_on=target.name,
        decisions=count,
        mismatches=int(differs.sum()),
        instructions=work if identity.unit == "instructions" else None,
        cycles=work if identity.unit == "cycles" else None,
        macs=sum(layer.macs for layer in layers),
        flash_bytes=identity.library_flash_bytes,
        ram_bytes=identity.library_ram_bytes,
        stack_bytes=stack_bytes,
        hop=hop,
        streams=network.streams,
        blocker=network.blocker,
        layers=layers,
    )
    return result, records["logits"]


def _more(feed: _Feed) -> Array:
    """Input for one more decision."""
    return np.resize(feed.rows[: feed.hop], feed.hop * math.prod(feed.rows.shape[1:]))


def _work_by_tensor(device: Device, network: Network, rows: Array) -> dict[int, int]:
    spent: dict[int, int] = {}
    for tensor in sorted(layer.tensor for layer in network.layers if layer.tensor >= 0):
        if tensor not in spent:
            device.probe(tensor)
            device.push(rows)
            spent |= dict(enumerate(device.stages()["work"].tolist(), tensor))
    return spent
