"""`preictal detect`."""

import shlex
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...report.wording import clock, counted
from ..scores import event_table
from ..terminal import InputsOption, JsonOption, flags, next_step, print_json, say, warn

if TYPE_CHECKING:
    from ...review import Detection

MOST_BLIND_SHOWN = 5


def command(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A recording, or a folder of recordings.")],
    run: Annotated[
        Path | None,
        typer.Option("--run", metavar="RUN", help="Your own compressed run. Default: the shipped detector."),
    ] = None,
    channels: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Names, pairs, or a preset such as double-banana, muse or cyton."),
    ] = None,
    electrodes: InputsOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a review page and the table of events here.")
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(metavar="FILE.tsv", help="Write SzCORE's table; for a folder of EEG, name a folder."),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Find the seizures in recordings. It needs no run or labels.

    The alarms are those that a device would raise, by the same C library.

    Example: preictal detect night.edf --out review
    """
    from ...review import detect

    result = detect(data, run=run, channels=channels, electrodes=electrodes, out=out, events=events)
    if json:
        print_json(result)
        return
    warn(result.warnings)
    _show(result)
    if events:
        say(f"Wrote SzCORE's events to {events}.")
    wiring = flags(channels=channels, electrodes=electrodes)
    if out is None:
        next_step(shlex.join(["preictal", "detect", str(data), *flags(run=run), *wiring, "--out", "review"]))
        return
    from ...review.page import PAGE, TABLE

    say(f"Wrote {out / PAGE} and {out / TABLE}.")
    learning = ["--init", str(run or "pretrained"), "--seizures", "verdicts.csv", *wiring]
    again = f"{run.resolve().name}-2" if run else "personal"
    next_step(
        f"open {out / PAGE}, judge the events and save the verdicts. Then: "
        f"{shlex.join(['preictal', 'train', str(data), *learning, '--out', again])}"
    )


def _show(result: "Detection") -> None:
    from ...eeg.dataset.preparation import duration_text

    montages = Counter((scanned.channels, scanned.rate_hz) for scanned in result.recordings)
    for (names, rate_hz), count in montages.items():
        say(f"Scanned {counted(count, 'recording')} on {', '.join(names)}, at {rate_hz:g} Hz.")
    if result.simulated:
        say("This EEG is simulated.", "yellow")
    say(f"{counted(len(result.events), 'alarm')} in {duration_text(result.duration_s / 3600)}.", "bold")
    event_table(result.events)
    if not result.blind_s:
        say("It was never without a signal.")
        return
    blind = [(scanned, stretch) for scanned in result.recordings for stretch in scanned.blind]
    blind.sort(key=lambda pair: -pair[1].duration_s)
    share = result.blind_s / result.duration_s
    say(f"It could not see for {duration_text(result.blind_s / 3600)}, or {share:.1%} of the time.", "yellow")
    for scanned, stretch in blind[:MOST_BLIND_SHOWN]:
        say(
            f"  {scanned.recording}: {clock(stretch.onset_s)} to {clock(stretch.onset_s + stretch.duration_s)}"
        )
    if len(blind) > MOST_BLIND_SHOWN:
        say(f"  ... and {len(blind) - MOST_BLIND_SHOWN:,} shorter stretches; --json has them all.")
