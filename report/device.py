"""What the model costs on a board, in all and by layer, and what the devices answered."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..compiler.cost import LayerCost
from ..eeg.scoring.records import Scores
from ..firmware_host import Validation
from ..firmware_host.energy import Energy, busy_s
from ..firmware_host.profiling import LayerProfile
from .findings import Findings
from .page import Bar, Section, Table
from .wording import cell

MAX_OPEN_LAYERS = 30


@dataclass(frozen=True)
class Use:
    """How much of one of a board's resources is used: bytes, or seconds for each decision."""

    used: float
    available: float
    measured: bool

    @property
    def share(self) -> float:
        return self.used / self.available


def usage(findings: Findings, hop_s: float) -> tuple[Use, Use, Use]:
    """Flash, RAM and time: the image's where there is one, or else the library's by estimate."""
    board, validation = findings.board, findings.validation
    sizes = findings.linked or findings.cost
    is_linked = findings.linked is not None
    time_s = busy_s(findings.cost.instructions_per_decision, "instructions", board.clock_hz)
    if validation and validation.real_time_share:
        time_s = validation.real_time_share * hop_s
    return (
        Use(sizes.flash_bytes or 0, board.flash_bytes, is_linked),
        Use(sizes.ram_bytes or 0, board.ram_bytes, is_linked),
        Use(time_s, hop_s, validation is not None and validation.unit == "cycles"),
    )


def _rounded(value: float | None) -> str | None:
    """Three digits are all that an estimate has, and zeros after the point say nothing."""
    if value is None:
        return None
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _of(used: float | None, limit: float | None) -> Bar | None:
    if used is None or not limit:
        return None
    shown = cell(limit) if isinstance(limit, int) else _rounded(limit)
    return Bar(f"{used / limit:.1%} of {shown}", used / limit)


def _budget(findings: Findings, hop_s: float) -> Table:
    flash, ram, time = usage(findings, hop_s)
    linked, limits = findings.linked, findings.compression.budget
    library_flash = linked.library_flash_bytes if linked else findings.cost.flash_bytes
    library_ram = linked.library_ram_bytes if linked else findings.cost.ram_bytes
    used_ms = time.used * 1e3
    allowed_ms = limits.latency_s * 1e3 if limits.latency_s else None
    rows: list[list[object]] = [
        [
            "flash, bytes",
            library_flash,
            _of(library_flash, limits.flash_bytes),
            _of(flash.used, flash.available),
        ],
        ["RAM, bytes", library_ram, _of(library_ram, limits.ram_bytes), _of(ram.used, ram.available)],
        ["ms a decision", _rounded(used_ms), _of(used_ms, allowed_ms), _of(used_ms, hop_s * 1e3)],
    ]
    sizes = "Flash is an estimate."
    if linked:
        sizes = "Sizes are from the linked image; the board's share includes the firmware and the stack."
    times = "Time is from the board's cycle counter." if time.measured else "Time is an estimate."
    header = ["", "library", "of its budget", "of the board"]
    return Table(f"Against the budget on {findings.board.name}", header, rows, f"{sizes} {times}", wide=True)


def _bars(values: list[int]) -> list[Bar]:
    most = max(values, default=0) or 1
    return [Bar(value, value / most) for value in values]


def _layers(findings: Findings) -> Table:
    profile = findings.profiles.get(findings.board.name)
    layers: Sequence[LayerProfile | LayerCost]
    if profile and profile.instructions is not None:
        layers = profile.layers
        macs = [layer.macs for layer in profile.layers]
        instructions = [layer.instructions or 0 for layer in profile.layers]
        how = f"counted on {findings.board.name} ({profile.ran_on})"
    else:
        layers = findings.cost.layers
        macs = [layer.macs_per_decision for layer in findings.cost.layers]
        instructions = [layer.instructions_per_decision for layer in findings.cost.layers]
        how = "an estimate; profile counts them"
    names = [
        f"{layer.name} ({layer.operator.replace('+', ', ').replace('_', ' ').lower()})" for layer in layers
    ]
    flash = _bars([layer.flash_bytes for layer in layers])
    ram = _bars([layer.ram_bytes for layer in layers])
    rows = list(zip(names, macs, _bars(instructions), flash, ram, strict=True))
    note = (
        f"For one decision. Instructions are {how}. Flash is a layer's constants, and RAM the room for its output, "
        "which layers may share."
    )
    header = ["layer", "MACs", "instructions", "flash, bytes", "RAM, bytes"]
    return Table("By layer", header, rows, note, wide=True, folded=len(rows) > MAX_OPEN_LAYERS)


def _energy_rows(energy: Energy) -> dict[str, object]:
    counted = "with the amplifier" if energy.parts else "processor alone"
    rows: dict[str, object] = {
        "µJ a decision (estimate, processor alone)": _rounded(energy.microjoules_per_decision),
        f"days on the battery (estimate, {counted})": _rounded(energy.battery_days),
    }
    for part in energy.parts:
        rows[f"share of the battery: {part.name}"] = f"{part.share:.1%}"
    rows["battery, mAh"] = _rounded(energy.battery_mah)
    return rows


def _validation_rows(result: Validation) -> dict[str, object]:
    unit = result.unit or "work"
    rows: dict[str, object] = {
        "ran on": result.ran_on,
        "passed": result.passed,
        "decisions compared": f"{result.decisions:,} of {result.available_decisions:,}",
        "mismatches": result.mismatches,
        "accuracy of those decisions": Scores.from_dict(result.scores).accuracy if result.scores else None,
        f"{unit} a decision, mean": result.instructions_per_decision or result.cycles_per_decision,
        f"{unit} a decision, worst": result.worst_per_decision,
        "cycles a decision (estimate)": result.estimated_cycles_per_decision,
        "peak stack, bytes": result.stack_bytes,
    }
    return rows | _energy_rows(result.energy) if result.energy else rows


def _validations(findings: Findings) -> Table:
    results = findings.validations.values()
    columns = [_validation_rows(result) for result in results]
    names = dict.fromkeys(name for column in columns for name, value in column.items() if value is not None)
    rows = [[name, *(column.get(name) for column in columns)] for name in names]
    note = "Work includes the front end. An emulator counts instructions, which are not cycles."
    if any(result.estimated_cycles_per_decision for result in results):
        note += " Cycles are estimated from the executed code, by the core's manual and the board's flash."
    return Table("Validation", ["", *findings.validations], rows, note, wide=True)


def device_section(findings: Findings, hop_s: float) -> Section:
    blocks = [_budget(findings, hop_s), _layers(findings)]
    if findings.validations:
        blocks.append(_validations(findings))
    if findings.cost.streams:
        return Section("On the device", blocks, "The network streams: it computes each activation once.")
    reason = f": {findings.cost.blocker}" if findings.cost.blocker else ""
    return Section("On the device", blocks, f"The network runs on whole windows{reason.rstrip('.')}.")
