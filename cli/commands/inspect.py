"""`preictal inspect`."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...eeg.notices import listed
from ..help import HeadedCommand
from ..terminal import (
    AnnotationOption,
    InputsOption,
    JsonOption,
    flags,
    next_step,
    print_json,
    say,
    table,
    warn,
)

if TYPE_CHECKING:
    from ...eeg.inspection import Inspection, PatientSummary

MAX_CHANNELS_SHOWN = 40
MAX_TEXTS_SHOWN = 60


class Parser(HeadedCommand):
    """`--seizures` may stand alone, also before DATA, and Typer has no option whose value may be left out."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        valued = {
            name for option in self.params if not getattr(option, "is_flag", True) for name in option.opts
        }
        valued.discard("--seizures")
        values = {place + 1 for place, word in enumerate(args) if word in valued}
        paths = [place for place, word in enumerate(args) if place not in values and not word.startswith("-")]
        words = []
        for place, word in enumerate(args):
            has_table = place + 1 in paths and len(paths) > 1  # a single path is DATA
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

    inspection = inspect(
        data,
        patient=patient,
        lead_gap_s=parse_duration(lead_gap),
        annotations=annotations,
        signal=signal,
        seizures=seizures or None,
        electrodes=electrodes,
    )
    if json:
        print_json(inspection)
        return
    _show_patients(inspection)
    if seizures is not None or patient:
        _show_seizures(inspection)
    if inspection.annotations:
        _show_annotations(inspection, None if everything else MAX_TEXTS_SHOWN)
    if signal:
        _show_quality(inspection)
    channels = dict.fromkeys(name for summary in inspection.patients for name in summary.channels)
    if channels:
        say(f"Channels: {listed(channels, MAX_CHANNELS_SHOWN)}")
    if everything:
        for warning in inspection.all_warnings:
            warn([warning])
    else:
        warn(inspection.warnings)
    chosen = flags(
        patient=inspection.patients[0].id if patient else None,
        seizures=seizures or None,
        electrodes=electrodes,
    )
    for rule in annotations or ():
        chosen += ["--annotation", rule]
    next_step(_next(inspection, data, chosen))


def _show_patients(inspection: "Inspection") -> None:
    from ...eeg.corpus import KINDS

    def counts(patients: Sequence["PatientSummary"]) -> tuple[object, ...]:
        return (
            sum(patient.recordings for patient in patients),
            sum(patient.signals for patient in patients),
            f"{sum(patient.hours for patient in patients):,.2f}",
            sum(len(patient.seizures) for patient in patients),
            sum(patient.lead_seizures for patient in patients) if inspection.continuous else None,
        )

    rows = []
    for patient in inspection.patients:
        rates = ", ".join(f"{hz:g}" for hz in patient.rates_hz)
        rows.append((patient.id, *counts([patient]), len(patient.channels) or None, rates or None))
    if len(rows) > 1:
        rows.append(("all", *counts(inspection.patients), "", ""))
    form = "Continuous recordings" if inspection.continuous else "Clips without a timeline"
    table(
        ("patient", "recordings", "with signal", "hours", "seizures", "lead", "channels", "Hz"),
        rows,
        f"{form}{', simulated' if inspection.simulated else ''}, read as {KINDS[inspection.kind]}",
    )


def _show_seizures(inspection: "Inspection") -> None:
    table(
        ("recording", "onset (s)", "duration (s)", "time of day", "lead"),
        [
            (
                seizure.recording,
                f"{seizure.onset_s:.10g}",
                f"{seizure.duration_s:g}",
                seizure.time_of_day,
                seizure.lead,
            )
            for patient in inspection.patients
            for seizure in patient.seizures
        ],
    )


def _show_annotations(inspection: "Inspection", limit: int | None) -> None:
    shown = inspection.annotations[:limit]
    table(
        ("annotation", "count", "read as", "doubtful"),
        [(text.text, text.count, text.read_as, "yes" if text.doubtful else "") for text in shown],
    )
    if more := len(inspection.annotations) - len(shown):
        say(f"There are {more:,} more texts, which --all lists.\n")


def _show_quality(inspection: "Inspection") -> None:
    rows = []
    for patient in inspection.patients:
        for quality in patient.quality:
            row = [patient.id, quality.channel]
            for time_s in (quality.clipped_s, quality.flat_s):
                row += [f"{time_s:,.1f}", f"{time_s / quality.recorded_s:.1%}"]
            rows.append(row)
    table(("patient", "channel", "clipped (s)", "clipped", "flat (s)", "flat"), rows)


def _next(inspection: "Inspection", data: Path, chosen: list[str]) -> str:
    if not any(patient.signals for patient in inspection.patients):
        if inspection.kind in ("chbmit", "siena"):
            one = ["--patient", inspection.patients[0].id] if len(inspection.patients) == 1 else []
            # A download makes the patients' folders itself, so it is not sent into one.
            folder = data.parent if one and data.name == one[1] else data
            return shlex.join(["preictal", "download", inspection.kind, str(folder), *one])
        return f"put the recordings into {data}, and then preictal train"
    if not any(patient.seizures for patient in inspection.patients):
        looking = shlex.join(["preictal", "detect", str(data), "--out", "review"])
        return f"{looking}; or list the seizures in a seizures.csv, and then preictal train"
    return shlex.join(["preictal", "train", str(data), *chosen, "--task", "detect", "--out", "run"])
