"""What the model costs on a board, in all and by layer, and what the devices answered."""

from dataclasses import dataclass

from ..firmware_host.energy import busy_s
from .findings import Findings, Record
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


def usage(found: Findings, hop_s: float) -> tuple[Use, Use, Use]:
    """Flash, RAM and time: the image's where there is one, or else the library's by estimate."""
    board, linked, share = found.board, found.linked, found.validation.get("real_time_share")
    sizes = linked or vars(found.cost)
    estimate_s = busy_s(found.cost.instructions_per_decision, "instructions", board.clock_hz)
    return (
        Use(sizes["flash_bytes"], board.flash_bytes, bool(linked)),
        Use(sizes["ram_bytes"], board.ram_bytes, bool(linked)),
        Use(
            share * hop_s if share else estimate_s,
            hop_s,
            found.validation.get("unit") == "cycles",
        ),
    )


def _rounded(value: float | None) -> str | None:
    """Three digits are all that an estimate has, and zeros after the point say nothing."""
    if value is None:
        return None
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _of(used: float, limit: float | None) -> Bar | None:
    return (
        Bar(
            f"{used / limit:.1%} of {cell(limit) if isinstance(limit, int) else _rounded(limit)}",
            used / limit,
        )
        if limit
        else None
    )


def _budget(found: Findings, hop_s: float) -> Table:
    (flash, ram, time), linked, limits = usage(found, hop_s), found.linked, found.compression["budget"]
    rows: list[list[object]] = []
    for name, key, whole in (("flash", "flash_bytes", flash), ("RAM", "ram_bytes", ram)):
        own = linked[f"library_{key}"] if linked else getattr(found.cost, key)
        rows.append([f"{name}, bytes", own, _of(own, limits[key]), _of(whole.used, whole.available)])
    allowed_ms = limits["latency_s"] and limits["latency_s"] * 1e3
    rows.append(
        [
            "ms a decision",
            _rounded(time.used * 1e3),
            _of(time.used * 1e3, allowed_ms),
            _of(time.used * 1e3, hop_s * 1e3),
        ]
    )
    note = (
        "Sizes are from the linked image; the board's share includes the firmware and the stack. "
        if linked
        else "Flash is an estimate. "
    ) + ("Time is from the board's cycle counter." if time.measured else "Time is an estimate.")
    header = ["", "library", "of its budget", "of the board"]
    return Table(f"Against the budget on {found.board.name}", header, rows, note, wide=True)


def _layers(found: Findings) -> Table:
    profile = found.profiles.get(found.board.name, {})
    counted = profile.get("instructions") is not None
    if counted:
        keys = "name", "operator", "macs", "instructions", "flash_bytes", "ram_bytes"
        rows = [[layer[key] for key in keys] for layer in profile["layers"]]
    else:
        rows = [
            [x.name, x.operator, x.macs_per_decision, x.instructions_per_decision, x.flash_bytes, x.ram_bytes]
            for x in found.cost.layers
        ]
    rows = [
        [f"{name} ({operator.replace('+', ', ').replace('_', ' ').lower()})", *rest]
        for name, operator, *rest in rows
    ]
    for column in (2, 3, 4):
        most = max(row[column] for row in rows) or 1
        for row in rows:
            row[column] = Bar(row[column], row[column] / most)
    how = (
        f"counted on {found.board.name} ({profile['ran_on']})"
        if counted
        else "an estimate; profile counts them"
    )
    note = (
        f"For one decision. Instructions are {how}. Flash is a layer's constants, and RAM the room for its output, "
        "which layers may share."
    )
    header = ["layer", "MACs", "instructions", "flash, bytes", "RAM, bytes"]
    return Table("By layer", header, rows, note, wide=True, folded=len(rows) > MAX_OPEN_LAYERS)


def _validation_rows(result: Record) -> dict[str, object]:
    unit, energy, scores = result["unit"] or "work", result["energy"] or {}, result["scores"] or {}
    counted = "with the amplifier" if energy.get("parts") else "processor alone"
    return {
        "ran on": result["ran_on"],
        "passed": result["passed"],
        "decisions compared": f"{result['decisions']:,} of {result['available_decisions']:,}",
        "mismatches": result["mismatches"],
        "accuracy of those decisions": scores.get("accuracy"),
        f"{unit} a decision, mean": result.get(f"{unit}_per_decision"),
        f"{unit} a decision, worst": result["worst_per_decision"],
        "cycles a decision (estimate)": result.get("estimated_cycles_per_decision"),
        "peak stack, bytes": result["stack_bytes"],
        "µJ a decision (estimate, processor alone)": _rounded(energy.get("microjoules_per_decision")),
        f"days on the battery (estimate, {counted})": _rounded(energy.get("battery_days")),
        **{
            f"share of the battery: {part['name']}": f"{part['share']:.1%}"
            for part in energy.get("parts", ())
        },
        "battery, mAh": _rounded(energy.get("battery_mah")),
    }


def _validations(found: Findings) -> Table:
    columns = [_validation_rows(result) for result in found.validations.values()]
    names = dict.fromkeys(name for column in columns for name, value in column.items() if value is not None)
    rows = [[name, *(column.get(name) for column in columns)] for name in names]
    note = "Work includes the front end. An emulator counts instructions, which are not cycles."
    if any(result.get("estimated_cycles_per_decision") for result in found.validations.values()):
        note += " Cycles are estimated from the executed code, by the core's manual and the board's flash."
    return Table("Validation", ["", *found.validations], rows, note, wide=True)


def device_section(found: Findings, hop_s: float) -> Section:
    blocks = [_budget(found, hop_s), _layers(found), *([_validations(found)] if found.validations else [])]
    if found.cost.streams:
        return Section("On the device", blocks, "The network streams: it computes each activation once.")
    reason = f": {found.cost.blocker}" if found.cost.blocker else ""
    return Section("On the device", blocks, f"The network runs on whole windows{reason.rstrip('.')}.")
