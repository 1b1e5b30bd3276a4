"""The whole chain on one simulated patient."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..boards import load_board
from ..compress import compress
from ..core.errors import InputError
from ..core.locking import sole_writer
from ..core.run import Run
from ..eeg import simulate
from ..export import export
from ..firmware_host import profile, validate
from ..firmware_host.emulation.emulators import check_emulator
from ..report import Report, report
from ..train import train

BOARD = "qemu-m4"
HOURS, SEIZURES = 36, 16
"""Enough seizures that the test part can tell a predictor from chance."""
FLASH = "20KiB"
"""Too little for the large model, so that there is something to prune."""


@dataclass(frozen=True)
class Demo:
    data: Path
    run: Path
    report: Report
    decisions: int
    mismatches: int
    simulated: bool = True


def demo(
    out: str | Path = "demo", *, force: bool = False, tell: Callable[[str], None] = lambda _: None
) -> Demo:
    """Simulate, train a predictor, prune it, validate it on an emulated Cortex-M4 and write its report.

    Args:
        out: The folder in which `simulated` and `run` are written.
        force: Replace those of an earlier demo.
        tell: A function that gets a line as each step starts and ends.
    """
    folder = Path(out).resolve()
    data, run = folder / "simulated", folder / "run"
    if not force and (data.exists() or run.exists()):
        taken = data if data.exists() else run
        raise InputError(f"{taken} exists. Choose another --out, or pass --force to replace it.")
    with sole_writer(run):
        Run.check_free(run, force)
        check_emulator(load_board(BOARD))
        return _demonstrate(data, run, force, tell)


def _demonstrate(data: Path, run: Path, force: bool, tell: Callable[[str], None]) -> Demo:
    tell(f"1/6 Simulating {HOURS} hours of a patient's EEG, with {SEIZURES} seizures")
    simulate(data, patients=1, hours=HOURS, seizures=SEIZURES, rate_hz=128, force=force)

    tell("2/6 Training a predictor on the earlier seizures")
    trained = train(data, out=run, task="predict", preset="large", window_s=4, hop_s=4, epochs=5, force=force)
    tell(f"    {trained.parameters:,} parameters; ROC area {trained.test['auc']:.3f} on the later ones")

    tell(f"3/6 Pruning it into {FLASH} of flash, in int8")
    small = compress(run, board=BOARD, flash=FLASH, epochs=2)
    tell(f"    {small.curve[0].weights:,} weights became {small.weights:,}; ROC area {small.int8['auc']:.3f}")

    tell("4/6 Exporting C, TFLite Micro and ONNX, and linking a Cortex-M4 image")
    image = export(run, board=BOARD)
    tell(
        f"    the library takes {image.library_flash_bytes:,} bytes of flash and {image.library_ram_bytes:,} of RAM"
    )

    tell("5/6 Streaming raw samples to that image in an emulator")
    checked = validate(run, board=BOARD, decisions=200)
    profile(run, board=BOARD)
    tell(
        f"    {checked.decisions:,} decisions, {checked.mismatches} mismatches, "
        f"{checked.instructions_per_decision:,} instructions each"
    )

    tell("6/6 Writing the report")
    return Demo(data, run, report(run), checked.decisions, checked.mismatches)
