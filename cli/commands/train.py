"""`preictal train`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...report.wording import counted, split_name
from ..scores import score_table, show_chance
from ..terminal import JsonOption, next_step, print_json, say, table, warn

if TYPE_CHECKING:
    from ...core.run import Manifest
    from ...train.personal.personalising import Personalising


def _group(heading: str) -> Callable[..., Any]:
    """Makes the options under one heading. Those without a `metavar` are switches."""

    def option(help: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(*names, help=help, metavar=metavar, show_default=False, rich_help_panel=heading)

    return option


_main, _signal, _labels, _split, _model, _schedule, _alarm = map(
    _group, ("Options", "Signal", "Labels", "Split", "Model", "Schedule", "Alarm")
)


def _pair(text: str | None, separator: str, example: str) -> list[str] | None:
    if text is not None and text.count(separator) != 1:
        raise typer.BadParameter(f"{text!r} is not written as {example}.")
    return None if text is None else text.split(separator)


def _alarm_rule(manifest: "Manifest") -> str:
    from ...core.decision import SCORE_ONE
    from ...eeg.scoring.alarm_rate import ENOUGH_ALARMS

    policy, per_day = manifest.policy, manifest.training.get("false_alarms_per_day")
    text = f"An alarm needs {policy.k} of {policy.n} scores of {policy.threshold / SCORE_ONE:.4g} or more."
    if round(manifest.training.get("least_threshold", -1) * SCORE_ONE) == policy.threshold:
        text += " That is the threshold which it had: there is too little background to lower it."
    elif per_day:
        text += f" That aims at {per_day:g} false alarms a day"
        needed_h = 24 * ENOUGH_ALARMS / per_day
        few = manifest.data["parts"]["validation"]["background_hours"] < needed_h
        text += (
            f", by extrapolation: it takes {needed_h:.3g} h of validation data to show such a rate."
            if few
            else "."
        )
    return text


def _show_personalising(done: "Personalising", manifest: "Manifest") -> None:
    from ...report.personalising import HEADER, change_rows, held_out_sentences, held_out_title

    front_end = manifest.front_end
    if manifest.training["history"]:
        say("Personalised the detector, which rehearsed what it knew.", "bold")
    else:
        say("There is no seizure or false alarm to learn from, so the detector is as it was.", "bold")
    say(f"It takes {', '.join(front_end.channels)} at {front_end.rate_hz:g} Hz. {_alarm_rule(manifest)}")
    if manifest.data["simulated"]:
        say("This EEG is simulated.", "yellow")
    say()
    table(HEADER, change_rows(done.taught), "On the EEG that it learned from")
    say(held_out_title(done), "bold")
    for sentence in held_out_sentences(done):
        say(sentence)


def command(
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA", help="One or more corpora, as downloaded or in the plain layout."),
    ],
    out: Annotated[Path, _main("The run folder to write.", "RUN")],
    task: Annotated[str | None, _main("detect (default) or predict.", "TASK")] = None,
    seed: Annotated[int | None, _main("The same seed gives the same run. Default: 0.", "S")] = None,
    force: Annotated[bool, _main("Replace the run in --out.", None, "--force")] = False,
    patient: Annotated[str | None, _signal("Only this patient, or these, with commas.", "ID")] = None,
    channels: Annotated[
        str | None, _signal("Channel names with commas, or a preset such as temporal.", "A,B")
    ] = None,
    electrodes: Annotated[
        str | None,
        _signal("Name a file's EEG inputs in their order, with - for an unused one; or cyton.", "A,B"),
    ] = None,
    rate_hz: Annotated[
        float | None, _signal("Resample to this rate. Default: the corpus's, at most 256.", "HZ", "--rate")
    ] = None,
    band: Annotated[str | None, _signal("The band-pass in Hz. Default: the model's.", "LOW-HIGH")] = None,
    mains_hz: Annotated[
        float | None, _signal("The notch: 50, 60, or 0 for none. Default: measured.", "HZ", "--mains")
    ] = None,
    features: Annotated[
        str | None,
        _signal("scale by a fixed gain, standardize each window, or relative to a running baseline.", "NAME"),
    ] = None,
    input_scale: Annotated[
        str | None, _signal("What 1 stands for at the input of an ONNX model: V, mV, uV or 50uV.", "UNIT")
    ] = None,
    window_s: Annotated[
        str | None, _signal("The signal that a decision sees, such as 4s.", "TIME", "--window")
    ] = None,
    hop_s: Annotated[
        str | None,
        _signal("The time between decisions. Both are rounded to suit the model.", "TIME", "--hop"),
    ] = None,
    seizures: Annotated[
        Path | None, _labels("Labels from a table that lies anywhere, such as a review.", "FILE")
    ] = None,
    annotations: Annotated[
        list[str] | None,
        _labels(
            "Read this annotation as seizure, onset, end or other. Repeatable.",
            "TEXT=MEANING",
            "--annotation",
        ),
    ] = None,
    horizon_s: Annotated[
        str | None, _labels("The least warning of a prediction (SPH). Default: 5min.", "TIME", "--horizon")
    ] = None,
    occurrence_s: Annotated[
        str | None,
        _labels(
            "The time after that in which the seizure must start (SOP). Default: 30min.",
            "TIME",
            "--occurrence",
        ),
    ] = None,
    lead_gap_s: Annotated[
        str | None, _labels("The quiet time before a lead seizure. Default: 30min.", "TIME", "--lead-gap")
    ] = None,
    postictal_s: Annotated[
        str | None,
        _labels("The time left out after a seizure. Default: 10min to predict.", "TIME", "--postictal"),
    ] = None,
    interictal_s: Annotated[
        str | None,
        _labels("The least distance of a negative window from any seizure.", "TIME", "--interictal"),
    ] = None,
    onset_margin_s: Annotated[
        str | None,
        _labels("Do not train on windows that come this near to an onset.", "TIME", "--onset-margin"),
    ] = None,
    classes: Annotated[
        str | None, _labels("seizure (default); on Bonn also five-sets or three-sets.", "NAME")
    ] = None,
    split: Annotated[
        str | None,
        _split(
            "chronological, pooled, by-person or by-file, of which one is the default; walk-forward, "
            "leave-one-seizure-out, first-seizure, leave-one-patient-out or by-corpus; shuffled or none, which leak.",
            "NAME",
        ),
    ] = None,
    leave_out: Annotated[
        str | None, _split("Train on the other patients, and test on this one.", "ID")
    ] = None,
    fold: Annotated[int | None, _split("The fold of the split, from 0.", "N")] = None,
    folds: Annotated[
        int | None, _split("The folds of a split by person, by file or shuffled. Default: 5.", "N")
    ] = None,
    held_out: Annotated[
        str | None,
        _split(
            "Test on a left-out patient's whole data, or the later half (the default with --adapt).",
            "whole|later",
        ),
    ] = None,
    model: Annotated[
        str | None,
        _model(
            "wrist (default), any-montage, spertl, bayesian-cnn, plain-cnn, interpretable-cnn, bilstm, "
            "or a trained FILE.onnx.",
            "NAME",
        ),
    ] = None,
    preset: Annotated[str | None, _model("Its size: small (default), and paper or large.", "NAME")] = None,
    width: Annotated[float | None, _model("A factor on the width of every layer.", "X")] = None,
    init: Annotated[
        str | None, _model("Start from pretrained, from a run, or from Ribeiro's Keras checkpoint.", "PATH")
    ] = None,
    freeze: Annotated[bool, _model("Fix the layers that --init carries over.", None, "--freeze")] = False,
    rehearsal: Annotated[
        bool,
        _model(
            "With --init and one person, teach the dense layers alone, and keep what they knew (default)."
        ),
    ] = True,
    adapt: Annotated[
        str | None, _model("Adapt to the people who are left out by dann, cdan or cdan+e.", "METHOD")
    ] = None,
    epochs: Annotated[
        int | None, _schedule("At most this many epochs; 0 keeps the weights. Default: the model's.", "N")
    ] = None,
    epoch_windows: Annotated[
        int | None,
        _schedule("The windows drawn in an epoch; 0 for all. By default it grows with the data.", "N"),
    ] = None,
    batch_size: Annotated[int | None, _schedule("The windows in a step. Default: the model's.", "N")] = None,
    learning_rate: Annotated[
        float | None, _schedule("Adam's highest rate. Default: the model's.", "X")
    ] = None,
    weight_decay: Annotated[float | None, _schedule("AdamW's decay. Default: the model's.", "X")] = None,
    schedule: Annotated[
        str | None,
        _schedule("The rate warms up and falls as a cosine (default), or is constant.", "cosine|constant"),
    ] = None,
    patience: Annotated[
        int | None, _schedule("Stop after this many epochs without a better one. Default: 10.", "N")
    ] = None,
    keep: Annotated[
        str | None, _schedule("The epoch of the lowest validation loss, or the last.", "best|last")
    ] = None,
    balance: Annotated[bool, _schedule("Draw classes, corpora and people evenly (default).")] = True,
    augment: Annotated[bool, _schedule("Train on random crops, polarities and gains (default).")] = True,
    hard_negatives: Annotated[
        float | None,
        _schedule("The share of background drawn from the hardest. Default: 0.15 to detect.", "X"),
    ] = None,
    artefacts: Annotated[
        float | None,
        _schedule(
            "The share of background that gets a made-up artefact. Default: 0.33 for any-montage.", "X"
        ),
    ] = None,
    device: Annotated[
        str | None, _schedule("auto (a GPU if there is one), cpu, or one such as cuda:0.", "NAME")
    ] = None,
    false_alarms: Annotated[
        str | None,
        _alarm("Choose threshold and smoothing for this rate. Default: 4/day, except on clips.", "RATE"),
    ] = None,
    threshold: Annotated[
        str | None,
        _alarm(
            "Or the best f1 (the default on clips), the best balanced accuracy, half, or a number.", "RULE"
        ),
    ] = None,
    smoothing: Annotated[
        str | None, _alarm("Raise an alarm when K of the last N decisions are positive.", "K/N")
    ] = None,
    refractory_s: Annotated[
        str | None, _alarm("The least time between alarms.", "TIME", "--refractory")
    ] = None,
    samples: Annotated[int | None, _alarm("The weight samples of bayesian-cnn. Default: 16.", "N")] = None,
    max_uncertainty: Annotated[
        float | None, _alarm("Discard its decisions above this level. Default: 1; 10 keeps all.", "X")
    ] = None,
    time_of_day: Annotated[
        bool, _alarm("Fuse the time of day of training seizures.", None, "--time-of-day")
    ] = False,
    auxiliary: Annotated[
        Path | None, _alarm("Fuse the signals of this table: file,time,heart_rate.", "CSV")
    ] = None,
    fusion: Annotated[
        str | None,
        _alarm("Add the log ratio (default), or multiply the logits as in the paper.", "add|multiply"),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Train a float model, and score it on held-out data.

    With --init pretrained and one person, it personalises the shipped detector.
    Repeat an interrupted command to resume it.

    Example: preictal train chbmit --patient chb01 --task predict --out run
    """
    options = dict(locals())
    from ...core.decision import SCORE_ONE
    from ...report.chance import against_chance
    from ...train import train

    del options["json"], options["band"]
    options |= {"band_hz": _pair(band, "-", "0.5-40"), "smoothing": _pair(smoothing, "/", "3/4")}
    result = train(**options)
    manifest = result.run.manifest
    front_end, notes = manifest.front_end, manifest.training
    if json:
        print_json(
            {
                "run": result.run.path,
                "task": manifest.task,
                "model": manifest.model["name"],
                "parameters": result.parameters,
                "channels": front_end.channels,
                "rate_hz": front_end.rate_hz,
                "window_s": front_end.window_s,
                "hop_s": front_end.hop_s,
                "split": manifest.data["settings"]["split"],
                "fold": manifest.data["fold_name"],
                "threshold": manifest.policy.threshold / SCORE_ONE,
                "smoothing": [manifest.policy.k, manifest.policy.n],
                "epochs": len(notes["history"]),
                "simulated": manifest.data["simulated"],
                "leaky": manifest.data["leaky"],
                "validation": result.validation,
                "test": result.test,
                "warnings": result.warnings,
                "personalising": result.personalising,
            }
        )
        return
    warn(result.warnings)
    if result.personalising:
        _show_personalising(result.personalising, manifest)
        next_step(result.run.command("compress"))
        return
    what = f"{manifest.model['name']} to {manifest.task}: {result.parameters:,} parameters"
    if notes["history"]:
        say(f"Trained {what}, epoch {notes['best_epoch']} of {len(notes['history'])}.", "bold")
    else:
        say(f"Calibrated {what}, with the weights that it had.", "bold")
    say(
        f"{counted(len(front_end.channels), 'channel')} at {front_end.rate_hz:g} Hz; a decision on "
        f"{front_end.window_s:.3g} s every {front_end.hop_s:.3g} s. Split: {split_name(manifest.data)}."
    )
    say(f"{_alarm_rule(manifest)}\n")
    score_table({"validation": result.validation, "test": result.test})
    show_chance(against_chance(result.test))
    next_step(result.run.command("compress", "--board", "qemu-m4"))
