"""A Zephyr module, with two samples."""

from pathlib import Path

from ...boards.board import load_board, pin_number
from ...compiler.rendering import render
from ..cmake import TEMPLATES
from .examples import MonitorExample, monitor_example, protocol_example
from .request import Facts, Request, inside, write_files

BOARDS = {"nrf52840dk_nrf52840": "nrf52840-dk", "xiao_ble": "xiao-nrf52840"}
"""Zephyr's names of the boards that have an overlay with the standalone image's wiring and log."""


def write(folder: Path, request: Request) -> Facts:
    protocol_sources = protocol_example(request, '"zephyr/" CONFIG_BOARD')
    files = _module(request) | inside("test-protocol", _sample(request, "protocol", protocol_sources))
    if monitor := monitor_example(request):
        files |= inside("sample", _monitor_sample(request, monitor))
    write_files(folder, files)
    return request.library_facts


def _template(request: Request, file: str, **values: object) -> str:
    return render(f"zephyr/{file}", request.name, TEMPLATES, **values)


def _c_files(files: dict[str, str]) -> list[str]:
    return sorted(file for file in files if file.endswith(".c"))


def _module(request: Request) -> dict[str, str]:
    library = request.library.files
    return inside("src", library) | {
        "zephyr/module.yml": _template(request, "module.yml"),
        "CMakeLists.txt": _template(request, "CMakeLists.txt", sources=_c_files(library)),
        "Kconfig": _template(request, "Kconfig"),
    }


def _sample(request: Request, kind: str, sources: dict[str, str]) -> dict[str, str]:
    """An application of these `sources`. Its main file and its settings are the templates called `kind`."""
    sources = sources | {
        "main.c": _template(request, f"{kind}.c"),
        "serial.c": _template(request, "serial.c"),
        "serial.h": _template(request, "serial.h"),
    }
    return inside("src", sources) | {
        "CMakeLists.txt": _template(request, "sample-CMakeLists.txt", sample=kind, sources=_c_files(sources)),
        "prj.conf": _template(request, f"{kind}.conf"),
    }


def _monitor_sample(request: Request, monitor: MonitorExample) -> dict[str, str]:
    port = {"phone.c": _template(request, "phone.c"), "log.c": _template(request, "log.c")}
    files = _sample(request, "monitor", monitor.files | port)
    files["Kconfig"] = _template(request, "monitor-Kconfig")
    files["ble.conf"] = _template(request, "ble.conf")
    files["app.overlay"] = _template(request, "app.overlay", chips=monitor.chips)
    for zephyr_name, our_name in BOARDS.items():
        files[f"boards/{zephyr_name}.overlay"] = _template(
            request, "board.overlay", board=load_board(our_name), chips=monitor.chips, pin_number=pin_number
        )
        files[f"boards/{zephyr_name}.conf"] = _template(request, "board.conf")
    return files
