"""Running a C compiler. The default is the one in the ziglang wheel, so pip alone can build firmware."""

import ctypes
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from .errors import InputError
from .files import cache_folder, can_write_in, sha256

KERNELS = Path(__file__).parents[1] / "compiler" / "kernels"
"""The host computes with the very files that the device does."""
_SYSTEMS = {"win32": "windows", "darwin": "macos"}
_SUFFIXES = {"windows": ".dll", "macos": ".dylib"}
# Windows calls this as it loads a library. Zig's own comes with a C library that takes a minute to build.
_DLL_ENTRY = """
int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
int _DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
"""
_BUILDING = threading.Lock()
SHOWN_CHARACTERS = 3000
"""Of a failed compiler's output, whose end has the error."""


def zig() -> Path:
    """The zig executable; `[zig(), "cc", ...]` takes clang's arguments."""
    spec = find_spec("ziglang")
    if spec is None or spec.origin is None:
        raise InputError("The C compiler is missing. Install it with: pip install ziglang==0.17.1")
    return Path(spec.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")


def _global_cache() -> dict[str, str]:
    """Zig keeps its run-time libraries under the home folder, and fails for a user who has none."""
    if "ZIG_GLOBAL_CACHE_DIR" in os.environ or sys.platform == "win32":
        return {}
    usual = os.environ.get("XDG_CACHE_HOME")
    if not usual and os.environ.get("HOME"):
        usual = os.path.join(os.environ["HOME"], ".cache")
    if usual and can_write_in(Path(usual, "zig")):
        return {}
    return {"ZIG_GLOBAL_CACHE_DIR": str(cache_folder("zig").absolute())}


def run_compiler(command: Sequence[str | Path], folder: Path | None = None) -> None:
    """Run a compiler or linker in `folder`. A failure carries the end of its output."""
    try:
        # Zig's object cache ignores the working folder, so builds that shared it could get each other's headers.
        with tempfile.TemporaryDirectory() as objects:
            variables = os.environ | _global_cache() | {"ZIG_LOCAL_CACHE_DIR": objects}
            done = subprocess.run(
                command, cwd=folder, env=variables, capture_output=True, text=True, errors="replace"
            )
    except OSError as error:
        raise InputError(f"Cannot run the compiler {command[0]}: {error.strerror}.") from error
    if done.returncode:
        raise InputError(f"The compiler failed:\n{done.stderr.strip()[-SHOWN_CHARACTERS:]}")


def system(target: str | None = None) -> str:
    """Zig's name for the operating system of `target`, such as `aarch64-macos`, or else of this computer."""
    if target:
        return target.split("-")[1]
    return _SYSTEMS.get(sys.platform, sys.platform)


@cache
def _processor() -> str:
    """Zig's name for the level of this computer's instructions. With AVX2 a network takes a third of the time."""
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    return "x86_64_v3" if {"AVX2", "X86_V3"} & set(extensions.get("found", ())) else "baseline"


def build_shared(source: Path, folder: Path, target: str | None = None) -> Path:
    """Build `source` as a shared library in `folder`, for zig's `target` or else for this computer.

    The source may include the kernels, must not use the C library, and marks its functions `PI_EXPORT`.
    """
    kind = system(target)
    library = folder / (source.stem + _SUFFIXES.get(kind, ".so"))
    machine = ("-target", target, "-mcpu=baseline") if target else (f"-mcpu={_processor()}",)
    command: list[str | Path] = [zig(), "cc", *machine]
    command += ["-O2", "-g0", "-shared", "-ffreestanding", "-fno-stack-protector", "-I", KERNELS, source]
    if kind == "windows":
        (folder / "entry.c").write_text(_DLL_ENTRY, encoding="utf-8")
        command += ["-DPI_EXPORT=__declspec(dllexport)", "-nostdlib", "entry.c"]
    else:
        command += ["-DPI_EXPORT=", "-fPIC"]
        if kind != "macos":  # which loads no library that is not linked with its own
            command.append("-nostdlib")
    run_compiler([*command, "-o", library], folder)
    return library


def _cannot_load(library: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot load {library}: {error}. Delete it, or set PREICTAL_CACHE to a folder where programs may run."
    )


def _built(sources: Mapping[str, str], main: str) -> Path:
    """The shared library of the file `main` among these. It is built once, and kept in the cache."""
    key = sha256("".join(sources.values()).encode())[:16]
    name = f"{Path(main).stem}-{system()}-{platform.machine()}-{_processor()}-{key}"
    library = cache_folder("native").absolute() / (name + _SUFFIXES.get(system(), ".so"))
    with _BUILDING:
        if library.exists():
            return library
        try:
            with tempfile.TemporaryDirectory(dir=library.parent) as folder:
                for file, text in sources.items():
                    Path(folder, file).write_text(text, encoding="utf-8")
                draft = build_shared(Path(folder, main), Path(folder))
                if not library.exists():  # Windows cannot replace one that another process has loaded
                    draft.replace(library)
        except OSError as error:
            raise _cannot_load(library, error) from error
    return library


def load_shared(source: Path) -> ctypes.CDLL:
    """`source`, which may include any of the kernels and keeps no state of its own, built and loaded."""
    files = source, *sorted(KERNELS.glob("*.h"))
    library = _built({path.name: path.read_text(encoding="utf-8") for path in files}, source.name)
    try:
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise _cannot_load(library, error) from error


def load_sources(sources: Mapping[str, str], main: str) -> ctypes.CDLL:
    """The file `main` among these, built and loaded as a copy that shares its static memory with no other."""
    library = _built(sources, main)
    try:
        folder = tempfile.mkdtemp(dir=library.parent if can_write_in(library.parent) else None)
        loaded = ctypes.CDLL(shutil.copy(library, folder))
    except OSError as error:
        raise _cannot_load(library, error) from error
    if sys.platform == "win32":  # which removes no file that is loaded
        weakref.finalize(loaded, shutil.rmtree, folder, ignore_errors=True)
    else:
        shutil.rmtree(folder)
    return loaded
