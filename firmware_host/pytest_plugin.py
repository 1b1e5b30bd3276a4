"""The `device` fixture. Every pytest session loads this file, so it imports nothing heavy."""

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from .bench import Bench

SETTINGS = {
    "run": "The run folder that the device fixture tests.",
    "board": "A board's name or folder. By default the one that the run was compressed for.",
    "port": "A serial device, a pyserial URL, or auto. Without it the board is emulated.",
}


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("preictal")
    for name, meaning in SETTINGS.items():
        group.addoption(f"--preictal-{name}", metavar=name.upper(), help=meaning)
        parser.addini(f"preictal_{name}", meaning)


@pytest.fixture(scope="session")
def device(pytestconfig: pytest.Config) -> "Bench":
    """The run that --preictal-run names, on its board: emulated, or at --preictal-port."""
    run = _setting(pytestconfig, "run")
    if run is None:  # a skip would let CI pass with nothing tested
        pytest.fail(
            "The device fixture needs a run: pass --preictal-run=RUN, or set preictal_run.", pytrace=False
        )
    from .bench import Bench

    # A path on the command line starts where pytest was called, and one in its settings at the project's root.
    on_command_line = pytestconfig.getoption("preictal_run")
    base = pytestconfig.invocation_params.dir if on_command_line else pytestconfig.rootpath
    return Bench(base / run, _setting(pytestconfig, "board"), _setting(pytestconfig, "port"))


def _setting(config: pytest.Config, name: str) -> str | None:
    """The command line goes before pytest's settings file."""
    key = f"preictal_{name}"
    value: str = config.getoption(key) or config.getini(key)
    return value or None
