"""The portable C of the two examples that the Arduino and Zephyr targets each wrap in a thin port."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...compiler.image import FIRMWARE, PAYLOAD_BYTES, library_macros, settings_header
from ...compiler.monitor import LOGGED_RATE_HZ, MONITOR, configure_monitor
from ...core.errors import InputError
from .request import Request

LINK = ("board.h", "link.c", "link.h")
SERVER = ("serve.c", "pipeline_app.h", "platform.h", "meter.h")


@dataclass(frozen=True)
class MonitorExample:
    """The monitor's `files`, for this many `chips` of its converter."""

    chips: int
    files: dict[str, str]


def _read(paths: Iterable[Path]) -> dict[str, str]:
    return {path.name: path.read_text(encoding="utf-8") for path in paths}


def monitor_example(request: Request) -> MonitorExample | None:
    """None, with a warning, if the monitor cannot read this amplifier."""
    try:
        setup = request.converter_setup()
        monitor = configure_monitor(request.pipeline, setup, request.name)
    except InputError as error:
        request.warnings.append(f"The monitor's example is left out. {error}")
        return None
    may_log = setup.rate_hz == LOGGED_RATE_HZ
    if not may_log:
        request.warnings.append(
            f"At {setup.rate_hz} Hz the monitor keeps no log, because erasing flash would lose frames. It does at "
            f"{LOGGED_RATE_HZ} Hz."
        )
    request.warn_of_auxiliary()
    macros = library_macros(request.name, f"{request.name}.h") | monitor.macros
    macros["MONITOR_MAY_LOG"] = int(may_log)
    files = _read(sorted(MONITOR.glob("*.[ch]"))) | _read(FIRMWARE / file for file in LINK)
    files["ads1299.h"] = monitor.converter_header
    files["settings.h"] = settings_header(macros)
    return MonitorExample(len(setup.chips), files)


def protocol_example(request: Request, board_name: str, preamble: str = "") -> dict[str, str]:
    """The files that serve the test protocol. `board_name` is a C string, which the `preamble` may help define."""
    macros = library_macros(request.name, f"{request.name}.h") | {
        "LINKED_BY_OTHERS": 1,
        "BOARD_NAME": board_name,
        "BOARD_CLOCK_HZ": "meter_clock_hz()",
        "LINK_PAYLOAD_BYTES": PAYLOAD_BYTES,
        "APPLICATION_HEADER": '"pipeline_app.h"',
    }
    files = _read(FIRMWARE / file for file in (*LINK, *SERVER))
    return files | {"settings.h": preamble + settings_header(macros)}
