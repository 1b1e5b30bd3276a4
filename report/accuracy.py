"""How well a run does on its test data: curves, float against int8, and each patient."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from ..core.decision import Decisions
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.curves import Curves, curves
from ..eeg.scoring.records import ClassScores, Scores
from ..train.notes import TrainingNotes
from .charts import BLUE, GREY, ORANGE, SHARE_LIMITS, chart
from .page import Figure, Section, Table
from .scores import score_entry, score_rows, score_title

_COLORS = {"float": ORANGE, "int8": BLUE}
_WINDOW_COLUMNS = "sensitivity", "specificity", "windows"
_PATIENT_COLUMNS = (
    "auc",
    *_WINDOW_COLUMNS,
    "events.seizures",
    "events.sensitivity",
    "events.false_alarms_per_hour",
    "events.time_in_alarm",
    "events.p_value",
)
_INTERVALS = (
    "In brackets: 95% intervals, which count seizures or recordings as the evidence, and not windows."
)


def _roc(points: Mapping[str, Curves], scores: Mapping[str, Scores]) -> Figure:
    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        for model, curve in points.items():
            score, color = scores[model], _COLORS[model]
            label = f"{model}: area {score.auc:.3f}"
            axes.plot(
                [0, *curve.false_positive_rate], [0, *curve.sensitivity], color=color, lw=1.5, label=label
            )
            axes.plot(1 - (score.specificity or 0), score.sensitivity or 0, "o", color=color)
        axes.plot([0, 1], [0, 1], color=GREY, ls=":", label="chance")
        axes.set(xlabel="false positive rate", ylabel="sensitivity", xlim=SHARE_LIMITS, ylim=SHARE_LIMITS)
        axes.legend(loc="lower right")

    return chart("ROC", draw, "A dot marks the threshold, which was chosen without the test data.")


def _precision_recall(points: Mapping[str, Curves], scores: Mapping[str, Scores]) -> Figure:
    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        for model, curve in points.items():
            score, color = scores[model], _COLORS[model]
            label = f"{model}: area {score.pr_auc:.3f}"
            axes.step(
                [0, *curve.sensitivity],
                [curve.precision[0], *curve.precision],
                color=color,
                lw=1.5,
                label=label,
            )
            axes.plot(score.sensitivity or 0, score.precision or 0, "o", color=color)
        prevalence = scores["float"].positives / scores["float"].windows
        axes.axhline(prevalence, color=GREY, ls=":", label="chance")
        axes.set(xlabel="recall (sensitivity)", ylabel="precision", xlim=SHARE_LIMITS, ylim=SHARE_LIMITS)
        axes.legend(loc="best")

    return chart("Precision and recall", draw)


def _curves(
    windows: Windows, decisions: Mapping[str, Decisions], scores: Mapping[str, Scores]
) -> list[Figure]:
    points = {}
    for model in decisions:
        curve = curves(windows, decisions[model])
        if curve is None:
            return []
        points[model] = curve
    return [_roc(points, scores), _precision_recall(points, scores)]


def _history(notes: TrainingNotes) -> Figure:
    epochs = range(1, len(notes.history) + 1)
    training = [epoch.train_loss for epoch in notes.history]
    validation = np.array([epoch.validation_loss for epoch in notes.history], float)

    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        axes.plot(epochs, training, ".-", c=ORANGE, label="training")
        axes.plot(epochs, validation, ".-", c=BLUE, label="validation")
        axes.axvline(notes.best_epoch, color=GREY, ls=":", label="kept")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        axes.set(xlabel="epoch", ylabel="loss", ylim=(0, None))
        axes.legend()

    bayesian = notes.samples > 1
    note = "The training loss includes the weights' divergence from their prior." if bayesian else ""
    return chart("Training of the float model", draw, note, height=4.2)


def _by_patient(model: str, patients: Mapping[str, Scores], has_events: bool) -> Table:
    keys = [key for key in _PATIENT_COLUMNS if any(score_entry(scores, key) for scores in patients.values())]
    if has_events:
        keys = [key for key in keys if key not in _WINDOW_COLUMNS]
    rows = [[patient, *(score_entry(scores, key) for key in keys)] for patient, scores in patients.items()]
    return Table(f"By patient, {model}", ["", *map(score_title, keys)], rows, wide=True)


def _confusion(model: str, classes: ClassScores) -> Table:
    rows = [[label, *row] for label, row in zip(classes.names, classes.confusion, strict=True)]
    return Table(f"Classes, {model}", ["", *classes.names], rows, "Rows are the truth, columns the answer.")


def accuracy_section(
    scores: Mapping[str, Scores],
    notes: TrainingNotes,
    windows: Windows | None,
    decisions: Mapping[str, Decisions],
) -> Section:
    """`scores` and `decisions` have "float" and perhaps "int8". Without `windows` there are no curves."""
    blocks: list[Figure | Table] = []
    if windows:
        blocks += _curves(windows, decisions, scores)
    title = "Float against int8" if "int8" in scores else "Scores"
    blocks.append(Table(title, ["", *scores], score_rows(scores), _INTERVALS))
    if notes.history:
        blocks.append(_history(notes))
    model = "int8" if "int8" in scores else "float"
    deployed = scores[model]
    if deployed.patients:
        blocks.append(_by_patient(model, deployed.patients, deployed.events is not None))
    if deployed.classes:
        blocks.append(_confusion(model, deployed.classes))
    return Section("Accuracy", blocks)
