"""The CMake project round an exported library."""

from collections.abc import Iterable
from pathlib import Path

from ..compiler import rendering

TEMPLATES = Path(__file__).with_name("templates")


def cmake_lists(name: str, files: Iterable[str], tflite_micro: bool = False) -> str:
    """For the library `name` of these `files`. With `tflite_micro` it is linked with that interpreter."""
    sources = sorted(file for file in files if file.endswith((".c", ".cc")))
    target_check = rendering.render("target_check.h", name, rendering.TEMPLATES)
    return rendering.render(
        "CMakeLists.txt",
        name,
        TEMPLATES,
        sources=sources,
        tflite_micro=tflite_micro,
        target_check=target_check,
    )
