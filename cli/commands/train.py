"""`preictal train`. Most of its flags come from the table in `train/option_table.py`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...report.wording import counted
from ...train.option_table import GENERAL, LABELS, MODEL
from ..scores import chance_answer, score_table, show_chance
from ..terminal import JsonOption, next_step, print_json, say, table, warn
from ..training_flags import add_training_flags, headed, with_pairs

if TYPE_CHECKING:
    from ...core.run import Run
    from ...train import Training
    from ...train.personal.personalising import Personalising


def command(
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA", help="One or more corpora, as downloaded or in the plain layout."),
    ],
    out: Annotated[Path, headed(GENERAL, "The run folder to write.", "RUN")],
    force: Annotated[bool, headed(GENERAL, "Replace the run in --out.", None, "--force")] = False,
    seizures: Annotated[
        Path | None, headed(LABELS, "Labels from a table that lies anywhere, such as a review.", "FILE")
    ] = None,
    model: Annotated[
        str | None,
        headed(
            MODEL,
            "wrist (default), any-montage, spertl, bayesian-cnn, plain-cnn, interpretable-cnn, bilstm, "
            "or a trained FILE.onnx.",
            "NAME",
        ),
    ] = None,
    json: JsonOption = False,
    **options: Any,
) -> None:
    """Train a float model, and score it on held-out data.

    With --init pretrained and one person, it personalises the shipped detector.
    Repeat an interrupted command to resume it.

    Example: preictal train chbmit --patient chb01 --task predict --out run
    """
    from ...train import train

    result = train(data, out=out, model=model, seizures=seizures, force=force, **with_pairs(options))
    if json:
        print_json(_summary(result))
        return
    warn(result.warnings)
    if result.personalising:
        _show_personalising(result.personalising, result.run)
        next_step(result.run.command("compress"))
    else:
        _show_training(result)
        next_step(result.run.command("compress", "--board", "qemu-m4"))


add_training_flags(command)


def _summary(result: "Training") -> dict[str, object]:
    from ...core.decision import SCORE_ONE
    from ...eeg.dataset.record import data_record
    from ...train.notes import TrainingNotes, spec_of

    manifest, data = result.run.manifest, data_record(result.run)
    front_end = manifest.front_end
    return {
        "run": result.run.path,
        "task": manifest.task,
        "model": spec_of(result.run).name,
        "parameters": result.parameters,
        "channels": front_end.channels,
        "rate_hz": front_end.rate_hz,
        "window_s": front_end.window_s,
        "hop_s": front_end.hop_s,
        "split": data.settings.split,
        "fold": data.fold_name,
        "threshold": manifest.policy.threshold / SCORE_ONE,
        "smoothing": [manifest.policy.k, manifest.policy.n],
        "epochs": len(TrainingNotes.of(result.run).history),
        "simulated": data.simulated,
        "leaky": data.leaky,
        "validation": result.validation,
        "test": result.test,
        "warnings": result.warnings,
        "personalising": result.personalising,
    }


def _alarm_rule(run: "Run") -> str:
    from ...core.decision import SCORE_ONE
    from ...eeg.dataset.record import data_record
    from ...eeg.scoring.alarm_rate import ENOUGH_ALARMS
    from ...train.policy import ThresholdRule

    policy, rule = run.manifest.policy, ThresholdRule.of(run)
    text = f"An alarm needs {policy.k} of {policy.n} scores of {policy.threshold / SCORE_ONE:.4g} or more."
    if rule.least_threshold is not None and round(rule.least_threshold * SCORE_ONE) == policy.threshold:
        return f"{text} That is the threshold which it had: there is too little background to lower it."
    if not rule.false_alarms_per_day:
        return text
    text += f" That aims at {rule.false_alarms_per_day:g} false alarms a day"
    needed_h = 24 * ENOUGH_ALARMS / rule.false_alarms_per_day
    if (data_record(run).parts["validation"].background_hours or 0) < needed_h:
        text += f", by extrapolation: it takes {needed_h:.3g} h of validation data to show such a rate"
    return f"{text}."


def _show_personalising(done: "Personalising", run: "Run") -> None:
    from ...eeg.dataset.record import data_record
    from ...report.personalising import HEADER, change_rows, held_out_sentences, held_out_title
    from ...train.notes import TrainingNotes

    front_end = run.manifest.front_end
    if TrainingNotes.of(run).history:
        say("Personalised the detector, which rehearsed what it knew.", "bold")
    else:
        say("There is no seizure or false alarm to learn from, so the detector is as it was.", "bold")
    say(f"It takes {', '.join(front_end.channels)} at {front_end.rate_hz:g} Hz. {_alarm_rule(run)}")
    if data_record(run).simulated:
        say("This EEG is simulated.", "yellow")
    say()
    table(HEADER, change_rows(done.taught), "On the EEG that it learned from")
    say(held_out_title(done), "bold")
    for sentence in held_out_sentences(done):
        say(sentence)


def _show_training(result: "Training") -> None:
    from ...eeg.dataset.record import data_record
    from ...report.settings import split_name
    from ...train.notes import TrainingNotes, spec_of

    manifest, notes = result.run.manifest, TrainingNotes.of(result.run)
    front_end = manifest.front_end
    what = f"{spec_of(result.run).name} to {manifest.task}: {result.parameters:,} parameters"
    if notes.history:
        say(f"Trained {what}, epoch {notes.best_epoch} of {len(notes.history)}.", "bold")
    else:
        say(f"Calibrated {what}, with the weights that it had.", "bold")
    say(
        f"{counted(len(front_end.channels), 'channel')} at {front_end.rate_hz:g} Hz; a decision on "
        f"{front_end.window_s:.3g} s every {front_end.hop_s:.3g} s. Split: {split_name(data_record(result.run))}."
    )
    say(f"{_alarm_rule(result.run)}\n")
    score_table({"validation": result.validation, "test": result.test})
    show_chance(chance_answer(result.test))
