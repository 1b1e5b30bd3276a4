import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..help import HeadedCommand
from ..terminal import AnnotationOption, InputsOption, JsonOption, next_step, print_json, say, table, warn

if TYPE_CHECKING:
    from ...eeg.inspection import Inspection, PatientSummary

MAX_CHANNELS_SHOWN = 40
MAX_TEXTS_SHOWN = 60


class Parser(HeadedCommand):
    """`--seizures` may stand alone, also before DATA, and Typer has no option whose value may be left out."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        valued = {name for each in self.params if not getattr(each, "is_flag", True) for name in each.opts}
        taken = {place + 1 for place, word in enumerate(args) if word in valued and word != "--seizures"}
        free = [place for place, word in enumerate(args) if place not in taken and not word.startswith("-")]
        words = []
        for place, word in enumerate(args):
            has_table = place + 1 in free and len(free) > 1
            words.append("--seizures=" if word == "--seizures" and not has_table else word)
        remaining: list[str] = super().parse_args(ctx, words)
        return remaining


def command(
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A corpus, a patient's folder or one recording.")
    ],
    patient: Annotated[
        str | None, typer.Option(metavar="ID", help="Show this patient alone, with each seizure.")
    ] = None,
    seizures: Annotated[
        str | None,
        typer.Option(
            "--seizures",
            metavar="[FILE]",
            help="List each seizure; with a FILE, take the labels from that table.",
        ),
    ] = None,
    electrodes: InputsOption = None,
    lead_gap: Annotated[
        str, typer.Option(metavar="TIME", help="A lead seizure comes at least this long after the last.")
    ] = "30min",
    annotations: AnnotationOption = None,
    signal: Annotated[
        bool,
        typer.Option("--signal", help="Read every sample, and show each channel's clipped and flat time."),
    ] = False,
    everything: Annotated[
        bool, typer.Option("--all", help="List every annotation text, and every warning by itself.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Show the patients, channels and seizures of a corpus.

    Annotations alone are enough. Each distinct text among them is listed, with how it was read.

    Example: preictal inspect chbmit --patient chb01
    """
    from ...eeg import inspect
    from ...eeg.dataset.settings import parse_duration

    found = inspect(
        data,
        patient=patient,
        lead_gap_s=parse_duration(lead_gap),
        annotations=annotations,
        signal=signal,
        seizures=seizures or None,
        electrodes=electrodes,
    )
    if json:
        print_json(found)
        return
    _show_patients(found)
    if seizures is not None or patient:
        _show_seizures(found)
    if found.annotations:
        _show_annotations(found, None if everything else MAX_TEXTS_SHOWN)
    if signal:
        _show_quality(found)
    channels = list(dict.fromkeys(name for item in found.patients for name in item.channels))
    if channels:
        more = len(channels) - MAX_CHANNELS_SHOWN
        say(f"Channels: {', '.join(channels[:MAX_CHANNELS_SHOWN])}{f' and {more} more' if more > 0 else ''}")
    if everything:
        for warning in found.all_warnings:
            warn([warning])
    else:
        warn(found.warnings)
    chosen = ["--patient", found.patients[0].id] if patient else []
    chosen += ["--seizures", seizures] if seizures else []
    chosen += ["--electrodes", electrodes] if electrodes else []
    next_step(
        _next(
            found, data, [*chosen, *(word for rule in annotations or () for word in ("--annotation", rule))]
        )
    )


def _show_patients(found: "Inspection") -> None:
    from ...eeg.corpus import KINDS

    def counts(patients: Sequence["PatientSummary"]) -> tuple[object, ...]:
        return (
            sum(patient.recordings for patient in patients),
            sum(patient.signals for patient in patients),
            f"{sum(patient.hours for patient in patients):,.2f}",
            sum(len(patient.seizures) for patient in patients),
            sum(patient.lead_seizures for patient in patients) if found.continuous else None,
        )

    rows = [
        (p.id, *counts([p]), len(p.channels) or None, ", ".join(f"{hz:g}" for hz in p.rates_hz) or None)
        for p in found.patients
    ]
    if len(rows) > 1:
        rows.append(("all", *counts(found.patients), "", ""))
    form = "Continuous recordings" if found.continuous else "Clips without a timeline"
    table(
        ("patient", "recordings", "with signal", "hours", "seizures", "lead", "channels", "Hz"),
        rows,
        f"{form}{', simulated' if found.simulated else ''}, read as {KINDS[found.kind]}",
    )


def _show_seizures(found: "Inspection") -> None:
    table(
        ("recording", "onset (s)", "duration (s)", "time of day", "lead"),
        [
            (s.recording, f"{s.onset_s:.10g}", f"{s.duration_s:g}", s.time_of_day, s.lead)
            for patient in found.patients
            for s in patient.seizures
        ],
    )


def _show_annotations(found: "Inspection", limit: int | None) -> None:
    shown = found.annotations[:limit]
    table(
        ("annotation", "count", "read as", "doubtful"),
        [(each.text, each.count, each.read_as, "yes" if each.doubtful else "") for each in shown],
    )
    if more := len(found.annotations) - len(shown):
        say(f"There are {more:,} more texts, which --all lists.\n")


def _show_quality(found: "Inspection") -> None:
    table(
        ("patient", "channel", "clipped (s)", "clipped", "flat (s)", "flat"),
        [
            (
                patient.id,
                each.channel,
                *(
                    cell
                    for time_s in (each.clipped_s, each.flat_s)
                    for cell in (f"{time_s:,.1f}", f"{time_s / each.recorded_s:.1%}")
                ),
            )
            for patient in found.patients
            for each in patient.quality
        ],
    )


def _next(found: "Inspection", data: Path, chosen: list[str]) -> str:
    if not any(patient.signals for patient in found.patients):
        if found.kind in ("chbmit", "siena"):
            one = ["--patient", found.patients[0].id] if len(found.patients) == 1 else []
            # A download makes the patients' folders itself, so it is not sent into one.
            folder = data.parent if one and data.name == one[1] else data
            return shlex.join(["preictal", "download", found.kind, str(folder), *one])
        return f"put the recordings into {data}, and then preictal train"
    if not any(patient.seizures for patient in found.patients):
        looking = shlex.join(["preictal", "detect", str(data), "--out", "review"])
        return f"{looking}; or list the seizures in a seizures.csv, and then preictal train"
    return shlex.join(["preictal", "train", str(data), *chosen, "--task", "detect", "--out", "run"])
