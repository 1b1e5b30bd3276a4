"""A Zephyr module, with two samples."""

from pathlib import Path

from ...boards.board import load_board, pin_number
from ...compiler.rendering import render
from ..cmake import TEMPLATES
from .examples import monitor_example, protocol_example
from .request import Facts, Request, write_files

BOARDS = {"nrf52840dk_nrf52840": "nrf52840-dk", "xiao_ble": "xiao-nrf52840"}
"""Zephyr's names of the boards that have an overlay with the standalone image's wiring and log."""


def write(folder: Path, request: Request) -> Facts:
    def template(file: str, **values: object) -> str:
        return render(f"zephyr/{file}", request.name, TEMPLATES, **values)

    def sample(place: str, main: str, sources: dict[str, str]) -> dict[str, str]:
        sources = sources | {"main.c": template(f"{main}.c"), "serial.c": template("serial.c")}
        sources["serial.h"] = template("serial.h")
        listed = sorted(file for file in sources if file.endswith(".c"))
        return {
            f"{place}/CMakeLists.txt": template("sample-CMakeLists.txt", sample=main, sources=listed),
            f"{place}/prj.conf": template(f"{main}.conf"),
            **{f"{place}/src/{file}": text for file, text in sources.items()},
        }

    library = request.library.files
    files = {f"src/{file}": text for file, text in library.items()} | {
        "zephyr/module.yml": template("module.yml"),
        "CMakeLists.txt": template("CMakeLists.txt", sources=sorted(f for f in library if f.endswith(".c"))),
        "Kconfig": template("Kconfig"),
    }
    files |= sample("test-protocol", "protocol", protocol_example(request, '"zephyr/" CONFIG_BOARD'))
    if monitor := monitor_example(request):
        setup, sources = monitor
        chips = len(setup.chips)
        files |= sample(
            "sample", "monitor", sources | {file: template(file) for file in ("phone.c", "log.c")}
        )
        files |= {
            "sample/Kconfig": template("monitor-Kconfig"),
            "sample/ble.conf": template("ble.conf"),
            "sample/app.overlay": template("app.overlay", chips=chips),
        }
        for known_as, board in ((known_as, load_board(name)) for known_as, name in BOARDS.items()):
            overlay = template("board.overlay", board=board, chips=chips, pin_number=pin_number)
            files[f"sample/boards/{known_as}.overlay"] = overlay
            files[f"sample/boards/{known_as}.conf"] = template("board.conf")
    write_files(folder, files)
    return request.library_facts
