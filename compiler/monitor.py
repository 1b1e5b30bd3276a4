"""What the monitor in `boards/monitor/` must know of a model, of its converter and of a board."""

import struct
from dataclasses import dataclass

from ..boards.board import FOLDER, Wearable, pin_number
from ..boards.converter import Setup
from ..core.errors import InputError
from ..core.pipeline import Pipeline
from .rendering import TEMPLATES, c_list, render

MONITOR = FOLDER / "monitor"
REQUEST_BYTES = 16
"""The host asks the monitor only short questions."""
LOGGED_RATE_HZ = 250
"""A slice of an erase halts the core for 2 ms, so a faster converter would lose frames."""
DESCRIPTION = struct.Struct("<IIH6s")
"""Of a session in the log: the rate in mHz, nV a count, a block's frames and the model hash's start. The channels'
names follow, a line each."""
MOST_BLOCK_FRAMES, MOST_BLOCK_SAMPLES = 64, 512
MOST_DESCRIPTION_BYTES = 1024


@dataclass(frozen=True)
class Monitor:
    """`macros` go into `settings.h`, and `converter_header` is `ads1299.h`."""

    macros: dict[str, object]
    converter_header: str


def configure_monitor(pipeline: Pipeline, setup: Setup, name: str) -> Monitor:
    if (MONITOR / f"{name}.h").exists():
        raise InputError(f"The monitor has a {name}.h of its own. Choose another --name.")
    front = pipeline.front_end
    channels = len(front.channels)
    block_frames = MOST_BLOCK_FRAMES
    while block_frames * channels > MOST_BLOCK_SAMPLES:
        block_frames //= 2
    millihertz, nanovolts = round(front.rate_hz * 1000), round(front.uv_per_count * 1000)
    description = DESCRIPTION.pack(millihertz, nanovolts, block_frames, bytes.fromhex(pipeline.hash))
    one_line_names = [" ".join(channel.split()) for channel in front.channels]
    description += "\n".join(one_line_names).encode(errors="replace")
    if len(description) > MOST_DESCRIPTION_BYTES:
        raise InputError(
            f"The names of the model's {channels} channels are too long for the monitor's log, which has "
            f"{MOST_DESCRIPTION_BYTES - DESCRIPTION.size:,} bytes for them."
        )
    macros: dict[str, object] = {
        "LINK_PAYLOAD_BYTES": REQUEST_BYTES,
        "MONITOR_RATE_HZ": round(front.rate_hz),
        "MONITOR_FEWEST_GONE": front.filter.fewest_gone(channels),
        "MONITOR_BLOCK_FRAMES": block_frames,
        "MONITOR_DESCRIPTION": c_list(description),
    }
    return Monitor(macros, render("ads1299.h", name, TEMPLATES, setup=setup))


def wiring_macros(wiring: Wearable, chips: int) -> dict[str, object]:
    """For the port of a standalone image."""
    pins = {f"WEARABLE_{role.upper()}": pin_number(pin) for role, pin in wiring.single_pins.items()}
    return pins | {
        "WEARABLE": 1,
        "WEARABLE_SELECT": c_list(pin_number(pin) for pin in wiring.select[:chips]),
        "WEARABLE_LOG_ORIGIN": f"{wiring.log_origin:#x}u",
        "WEARABLE_LOG_BYTES": f"{wiring.log_bytes:#x}u",
    }
