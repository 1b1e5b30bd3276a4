"""Risk and uncertainty over time, with seizures, alarms and gaps."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from ..core.arrays import Array, Bools, Floats
from ..core.decision import LEVEL_ONE, MAX_UNCERTAINTY, SCORE_ONE, Decisions, Policy, State
from ..eeg.dataset.windows import Windows
from ..train.methods.uncertainty import risk_curve
from .charts import BLUE, GREY, INK, ORANGE, PURPLE, RED, WIDE_INCHES, wide_chart
from .page import Figure, Section

COLUMNS = 600
"""However long the recording, it is drawn in this many columns."""
MAX_PATIENTS = 8
MAX_GAP_SHARE = 0.03
"""A gap is drawn at most this long, as a share of the recorded time."""
ALARM_ROW = 1.09
"""Alarms are marked above the highest score."""


@dataclass(frozen=True)
class _Axis:
    """One patient's segments side by side. `column` has the place of each decision."""

    length_s: float
    columns: int
    column: Array
    seizures: Bools
    gaps: Bools
    shortened: bool

    def any(self, marked: Bools) -> Bools:
        return np.bincount(self.column[marked], minlength=self.columns) > 0

    def reduce(self, how: np.ufunc, values: Floats) -> Floats:
        """`np.fmin` or `np.fmax` in each column. One without a value is NaN, where a line breaks."""
        result = np.full(self.columns, np.nan)
        how.at(result, self.column, values)
        return result

    def mean(self, values: Floats) -> Floats:
        known = ~np.isnan(values)
        sums = np.bincount(self.column[known], values[known], self.columns)
        counts = np.bincount(self.column[known], minlength=self.columns)
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _lay_out(windows: Windows) -> _Axis:
    segments = windows.segments
    starts_s, lengths_s = np.array([(segment.start_s, segment.duration_s) for segment in segments]).T
    true_gaps_s = np.maximum(np.diff(starts_s) - lengths_s[:-1], 0)
    if not windows.continuous:  # clips stand end to end
        true_gaps_s[:] = 0
    gaps_s = np.minimum(true_gaps_s, MAX_GAP_SHARE * lengths_s.sum())
    origins_s = np.r_[0, np.cumsum(lengths_s[:-1] + gaps_s)]
    length_s = origins_s[-1] + lengths_s[-1]
    columns = int(np.clip(length_s / windows.hop_s, 1, COLUMNS))

    def place(times_s: Array) -> Array:
        return np.array(np.minimum(times_s / length_s * columns, columns - 1), int)

    def covered(spans_s: list[tuple[float, float]]) -> Bools:
        mask = np.zeros(columns, bool)
        for first, last in place(np.array(spans_s).reshape(-1, 2)):
            mask[max(first, 0) : last + 1] = True
        return mask

    seizures = [
        (origin_s + max(onset_s, 0), origin_s + min(end_s, segment.duration_s - 1e-6))
        for origin_s, segment in zip(origins_s, segments, strict=True)
        for onset_s, end_s in segment.seizures
    ]
    gaps = [(end_s - gap_s, end_s) for end_s, gap_s in zip(origins_s[1:], gaps_s, strict=True) if gap_s > 0]
    decided_s = origins_s[windows.segment] + (windows.start + windows.window - 1) / windows.rate_hz
    shortened = bool(np.any(gaps_s < true_gaps_s))
    return _Axis(length_s, columns, place(decided_s), covered(seizures), covered(gaps), shortened)


def _shade(axes: Axes, edges: Floats, mask: Bools, color: str, alpha: float, label: str) -> None:
    runs = edges[np.flatnonzero(np.diff(np.r_[False, mask, False]))].reshape(-1, 2)
    if len(runs):
        spans = [(first, last - first) for first, last in runs]
        place = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=place, color=color, alpha=alpha, lw=0, label=label)


def _figure(name: str, windows: Windows, decisions: Decisions, policy: Policy) -> Figure:
    axis = _lay_out(windows)
    uncertain = bool(decisions.uncertainty.any())
    unit, unit_s = ("hours", 3600) if axis.length_s > 7200 else ("minutes", 60)
    label = unit
    if not windows.continuous:
        label += ", clips end to end"
    elif axis.shortened:
        label += ", long gaps shortened"
    edges = np.linspace(0, axis.length_s / unit_s, axis.columns + 1)
    x = (edges[1:] + edges[:-1]) / 2
    no_signal = decisions.state == State.NO_SIGNAL
    scores = np.where(no_signal, np.nan, decisions.score / SCORE_ONE)
    positive = axis.any(windows.labels == windows.positive)
    risk = axis.mean(risk_curve(windows, decisions, policy.n))

    def draw(canvas: Canvas) -> None:
        heights = [3, 1] if uncertain else [1]
        rows = canvas.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        top = rows[0]
        if windows.task == "predict":
            _shade(top, edges, positive, ORANGE, 0.22, "preictal")
        _shade(top, edges, axis.seizures, RED, 0.75 if windows.task == "predict" else 0.25, "seizure")
        _shade(top, edges, axis.gaps | axis.any(no_signal), GREY, 0.55, "gap or no signal")
        low, high = axis.reduce(np.fmin, scores), axis.reduce(np.fmax, scores)
        top.fill_between(x, low, high, color=BLUE, alpha=0.2, lw=0, label="scores")
        top.plot(x, risk, color=BLUE, lw=1.2, label="smoothed risk")
        top.axhline(policy.threshold / SCORE_ONE, color=INK, lw=0.8, ls="--", label="threshold")
        alarms = x[axis.any(decisions.alarm)]
        top.plot(alarms, np.full(len(alarms), ALARM_ROW), "v", color=INK, ms=6, label="alarm")
        top.set(xlim=(0, edges[-1]), ylim=(-0.02, ALARM_ROW + 0.06), yticks=[0, 0.5, 1], ylabel="risk")
        if uncertain:
            levels = axis.mean(np.where(no_signal, np.nan, decisions.uncertainty / LEVEL_ONE))
            rows[1].fill_between(x, levels, color=PURPLE, alpha=0.6, lw=0)
            if policy.max_uncertainty < MAX_UNCERTAINTY:
                rows[1].axhline(policy.max_uncertainty / LEVEL_ONE, color=INK, lw=0.8, ls="--")
            rows[1].set(ylabel="uncertainty", ylim=(0, None))
        rows[-1].set_xlabel(label)
        canvas.legend(loc="outside upper center", ncols=7 if canvas.get_figwidth() >= WIDE_INCHES else 2)

    return wide_chart(name, draw, height=3.3 if uncertain else 2.6)


def timeline_section(windows: Windows, decisions: Decisions, policy: Policy, model: str) -> Section:
    figures = []
    for index, name in enumerate(windows.patients[:MAX_PATIENTS]):
        rows = windows.patient == index
        figures.append(_figure(name, windows.subset(rows), decisions[rows], policy))
    wait_s = policy.refractory * windows.hop_s
    wait = f"{wait_s / 60:,.0f} min" if wait_s >= 120 else f"{wait_s:.0f} s"
    lead = (
        f"The {model} model on the test data. An alarm needs {policy.k} of the last {policy.n} decisions at or "
        f"above the threshold, and the next comes no sooner than {wait} later."
    )
    if len(windows.patients) > MAX_PATIENTS:
        lead += f" These are the first {MAX_PATIENTS} of {len(windows.patients)} patients."
    return Section("Risk over time", figures, lead)
