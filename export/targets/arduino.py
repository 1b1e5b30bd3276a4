"""An Arduino library with two examples, as a folder and as the ZIP file that the IDE installs."""

import io
import zipfile
from pathlib import Path

from ...boards.board import load_board
from ...compiler.rendering import render
from ..cmake import TEMPLATES
from .examples import monitor_example, protocol_example
from .request import Facts, Request, write_files

MONITOR_EXAMPLE, PROTOCOL_EXAMPLE = "Ads1299Alarm", "TestProtocol"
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
    name = request.name

    def template(file: str, **values: object) -> str:
        return render(f"arduino/{file}", name, TEMPLATES, **values)

    files = {
        f"src/{file}": SOURCE_PREAMBLE + text if file.endswith(".c") else text
        for file, text in request.library.files.items()
    }
    files[f"src/{name}_probe.c"] = template("probe.c")
    files["library.properties"] = template("library.properties", hash=request.pipeline.hash)
    examples = {
        PROTOCOL_EXAMPLE: protocol_example(request, '"arduino/" CORE_NAME', template("core.h") + PROBES)
    }
    examples[PROTOCOL_EXAMPLE][f"{PROTOCOL_EXAMPLE}.ino"] = template("protocol.ino")
    if monitor := monitor_example(request):
        setup, sources = monitor
        examples[MONITOR_EXAMPLE] = sources | {
            f"{MONITOR_EXAMPLE}.ino": template("monitor.ino", chips=len(setup.chips)),
            "chip.h": template("chip.h"),
            "chip_nrf52.h": template("chip_nrf52.h", wiring=load_board("xiao-nrf52840").wearable),
            "phone.h": template("phone.h"),
        }
    for example, sources in examples.items():
        files |= {f"examples/{example}/{file}": text for file, text in sources.items()}
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for file, text in sorted(files.items()):
            entry = zipfile.ZipInfo(f"{name}/{file}")  # which has no date, so that an export can be repeated
            entry.external_attr = 0o100644 << 16
            packed.writestr(entry, text, zipfile.ZIP_DEFLATED)
    write_files(folder, {**files, f"{name}.zip": archive.getvalue()})
    return request.library_facts
