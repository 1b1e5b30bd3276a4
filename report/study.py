"""The page of a study."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from ..core.text import printable
from ..eeg.scoring.chance import SIGNIFICANCE
from ..train.studies.results import Comparison, Fold, Study, Summary
from .answers import SIMULATED
from .chance import against_chance
from .charts import BLUE, GREY, INK, ORANGE, SHARE_LIMITS, chart
from .page import Answer, Figure, Page, Section, Table
from .scores import score_title
from .wording import counted

MAX_ROWS = 500
MAX_LABEL = 36
_UNBOUNDED = "_per_hour", "uncertainty.right", "uncertainty.wrong"
"""How the names of the metrics end that are no shares."""


def _name(row: Summary | Fold) -> str:
    return ", ".join(filter(None, (row.method, row.protocol)))


def _folds_of(study: Study, row: Summary) -> list[Fold]:
    return [
        fold
        for fold in study.folds
        if fold.test and (fold.method, fold.protocol) == (row.method, row.protocol)
    ]


def _values(folds: Iterable[Fold], metric: str) -> list[float]:
    values = [fold.value(metric) for fold in folds]
    return [value for value in values if value is not None]


def _honest(study: Study) -> list[Summary]:
    """The leak-free rows of the leading metric."""
    rows = [row for row in study.summary if row.metric == study.metrics[0]]
    return [row for row in rows if row.mean is not None and not row.leaky]


def _scores(study: Study) -> Answer:
    question = "How good, without leaks?"
    rows = _honest(study)
    if not rows:
        return Answer(question, "Unknown", "No leak-free protocol has a result.", "open")
    means = [row.mean or 0 for row in rows]
    low, high = f"{min(means):.3f}", f"{max(means):.3f}"
    which = f"of {_name(rows[0])}" if len(rows) == 1 else f"across {len(rows)} methods and protocols"
    detail = f"Mean {score_title(study.metrics[0])} {which}."
    return Answer(question, low if low == high else f"{low} to {high}", detail, "plain")


def _chance(study: Study) -> Answer:
    question = "Better than chance?"
    answers = [against_chance(fold.scores) for fold in study.folds if fold.scores and not fold.scores.leaky]
    if not answers:
        return Answer(question, "Unknown", "Every training was tested on signal that it had seen.", "open")
    better = sum(answer.tone == "good" for answer in answers)
    detail = "Leak-free trainings whose own test data shows it. One fold may hold too few seizures to do so."
    return Answer(
        question, f"{better} of {len(answers)}", detail, "good" if better == len(answers) else "open"
    )


def _differences(study: Study) -> Answer:
    question = "Do the methods differ?"
    tests = study.comparisons
    if not tests:
        return Answer(question, "Not compared", "No two methods share a protocol and a task.", "plain")
    least = min(tests, key=lambda test: test.p_value)
    corrected = min(least.p_value * len(tests), 1)  # which is Holm's for the least
    differ = corrected < SIGNIFICANCE
    detail = (
        f"The clearest of {counted(len(tests), 'paired Wilcoxon test')} is {least.second} against {least.first}: "
        f"{least.difference:+.3f} over {counted(least.pairs, 'pair')}, p = {least.p_value:.3g}, and "
        f"{corrected:.3g} after Holm's correction."
    )
    return Answer(question, "Yes" if differ else "Not shown", detail, "good" if differ else "open")


def _data(study: Study) -> Answer:
    done = len(study.folds) - len(study.failed)
    names = ", ".join(f"“{Path(path).name}”" for path in study.corpora or [study.data])
    detail = f"From {names}. {done:,} of {counted(len(study.folds), 'training')} finished."
    answer = "Simulated EEG" if study.simulated else "Recorded EEG"
    return Answer("On what data?", answer, detail, "open" if study.simulated or study.failed else "plain")


def _within_shares(axes: Axes) -> None:
    """Matplotlib pads an axis on both sides of its values, also past 0 and 1."""
    low, high = axes.get_xlim()
    low, high = max(low, 0), min(high, 1)
    axes.set_xticks([tick for tick in axes.get_xticks() if low <= round(tick, 9) <= high])
    room = (SHARE_LIMITS[1] - 1) * (high - low)
    axes.set_xlim(low - room, high + room)


def _figure(study: Study, metric: str, rows: Sequence[Summary]) -> Figure:
    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        for y, row in enumerate(rows):
            values = _values(_folds_of(study, row), metric)
            axes.plot(values, y + np.linspace(-0.2, 0.2, len(values) + 2)[1:-1], ".", color=GREY, ms=4)
            color, label = (ORANGE, "mean, leaky") if row.leaky else (BLUE, "mean")
            axes.plot(row.mean or 0, y, "o", color=color, ms=7, label=label)
            if row.published is not None:
                axes.plot(row.published, y, "|", color=INK, ms=16, mew=2, label="published")
        axes.set_yticks(range(len(rows)), [printable(_name(row))[:MAX_LABEL] for row in rows], fontsize=9)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        if not metric.endswith(_UNBOUNDED):
            _within_shares(axes)
        entries = {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        canvas.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=3)

    return chart(score_title(metric), draw, "A small dot is one training.", 1.1 + 0.32 * len(rows))


def _means(rows: Sequence[Summary]) -> Table:
    header = ["method", "protocol", "score", "mean", "deviation", "units", "published", "leaky"]
    lines = [
        [
            row.method,
            row.protocol,
            score_title(row.metric),
            row.mean,
            row.deviation,
            row.units,
            row.published,
            row.leaky,
        ]
        for row in rows
    ]
    note = "Seeds are averaged first. A published figure is the paper's, on the paper's corpus and protocol."
    return Table("Means", header, lines, note, labels=3, wide=True)


def comparison_row(test: Comparison) -> list[object]:
    return [
        f"{test.second} against {test.first}",
        test.protocol,
        f"{test.difference:+.4f}",
        None if test.low is None else f"{test.low:+.3f} to {test.high:+.3f}",
        f"{test.wins} of {test.pairs}",
        test.p_value,
        test.p_holm,
    ]


def _paired_tests(study: Study) -> Table:
    header = ["methods", "protocol", "difference", "95% interval", "higher in", "p", "Holm p"]
    note = (
        "Two-sided Wilcoxon signed-rank tests, each by itself and with Holm's correction for all of them. A pair "
        "is a patient and a fold, or a new person."
    )
    title = f"Paired tests of {score_title(study.metrics[0])}"
    return Table(
        title, header, [comparison_row(test) for test in study.comparisons], note, labels=2, wide=True
    )


def _results(study: Study) -> Section:
    known = [row for row in study.summary if row.mean is not None]
    blocks: list[Figure | Table] = []
    for metric in study.metrics:
        rows = [row for row in known if row.metric == metric]
        if rows:
            blocks.append(_figure(study, metric, rows))
    blocks.append(_means(known))
    if study.comparisons:
        blocks.append(_paired_tests(study))
    return Section("Results", blocks)


def _by_patient(study: Study, patients: Sequence[str]) -> Table:
    metric = study.metrics[0]
    arms = [row for row in study.summary if row.metric == metric and row.mean is not None]
    by_arm = [_folds_of(study, arm) for arm in arms]

    def mean(folds: Sequence[Fold], patient: str) -> float | None:
        values = _values((fold for fold in folds if fold.patient == patient), metric)
        return float(np.mean(values)) if values else None

    rows = [[patient, *(mean(folds, patient) for folds in by_arm)] for patient in patients]
    return Table(f"By patient: {score_title(metric)}", ["", *map(_name, arms)], rows, wide=True)


def _details(study: Study) -> Section:
    patients = list(dict.fromkeys(fold.patient for fold in study.folds if fold.patient))
    blocks = [_by_patient(study, patients)] if patients else []
    header = ["method", "patient and fold", "run", "seed", *map(score_title, study.metrics)]
    lines = [
        [_name(fold), f"{fold.patient} {fold.fold}", fold.run, fold.seed, *map(fold.value, study.metrics)]
        for fold in study.folds[:MAX_ROWS]
    ]
    note = "Each run can be compressed, exported and reported on by itself. All rows are in results.csv."
    blocks.append(Table("Every training", header, lines, note, labels=3, folded=True))
    return Section("Folds", blocks)


def study_page(study: Study) -> Page:
    failures = [
        f"{_name(fold)} {fold.patient} {fold.fold} failed: {fold.error}" for fold in study.failed[:MAX_ROWS]
    ]
    return Page(
        title=study.title,
        subtitle="A study of float models. Whether a model fits and is exact is in the report of its run.",
        flags=[SIMULATED] if study.simulated else [],
        verdict=[_scores(study), _chance(study), _differences(study), _data(study)],
        sections=[_results(study), _details(study)],
        warnings=[*failures, *study.warnings],
    )
