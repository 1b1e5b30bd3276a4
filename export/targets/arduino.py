"""An Arduino library with two examples, as a folder and as the ZIP file that the IDE installs."""

import io
import stat
import zipfile
from pathlib import Path

from ...boards.board import load_board
from ...compiler.rendering import render
from ..cmake import TEMPLATES
from .examples import MonitorExample, monitor_example, protocol_example
from .request import Facts, Request, inside, write_files

MONITOR_EXAMPLE = "Ads1299Alarm"
PROTOCOL_EXAMPLE = "TestProtocol"
ZIP_FILE_MODE = (stat.S_IFREG | 0o644) << 16
"""A plain file that all may read. ZIP keeps a Unix mode in the upper half of an entry's attributes."""
PROBES = """\
#ifndef PI_PROBE
#define PI_PROBE
#endif
"""
SOURCE_PREAMBLE = f"""\
/* Arduino compiles for size, and a library cannot set flags. The probes are for the example {PROTOCOL_EXAMPLE}. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("O2")
#endif
{PROBES}"""


def write(folder: Path, request: Request) -> Facts:
    files = _library(request) | inside(f"examples/{PROTOCOL_EXAMPLE}", _protocol_sketch(request))
    if monitor := monitor_example(request):
        files |= inside(f"examples/{MONITOR_EXAMPLE}", _monitor_sketch(request, monitor))
    write_files(folder, files)
    write_files(folder, {f"{request.name}.zip": _zipped(inside(request.name, files))})
    return request.library_facts


def _template(request: Request, file: str, **values: object) -> str:
    return render(f"arduino/{file}", request.name, TEMPLATES, **values)


def _library(request: Request) -> dict[str, str]:
    files = {}
    for file, text in request.library.files.items():
        preamble = SOURCE_PREAMBLE if file.endswith(".c") else ""
        files[f"src/{file}"] = preamble + text
    files[f"src/{request.name}_probe.c"] = _template(request, "probe.c")
    files["library.properties"] = _template(request, "library.properties", hash=request.pipeline.hash)
    return files


def _protocol_sketch(request: Request) -> dict[str, str]:
    files = protocol_example(request, '"arduino/" CORE_NAME', preamble=_template(request, "core.h") + PROBES)
    return files | {f"{PROTOCOL_EXAMPLE}.ino": _template(request, "protocol.ino")}


def _monitor_sketch(request: Request, monitor: MonitorExample) -> dict[str, str]:
    return monitor.files | {
        f"{MONITOR_EXAMPLE}.ino": _template(request, "monitor.ino", chips=monitor.chips),
        "chip.h": _template(request, "chip.h"),
        "chip_nrf52.h": _template(request, "chip_nrf52.h", wiring=load_board("xiao-nrf52840").wearable),
        "phone.h": _template(request, "phone.h"),
    }


def _zipped(files: dict[str, str]) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for file, text in sorted(files.items()):
            entry = zipfile.ZipInfo(file)  # which has no date, so that an export can be repeated
            entry.external_attr = ZIP_FILE_MODE
            packed.writestr(entry, text, zipfile.ZIP_DEFLATED)
    return archive.getvalue()
