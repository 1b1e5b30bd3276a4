"""Where a model goes wrong: seizures against false alarms, and the EEG round its misses and false alarms."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import NullLocator, StrMethodFormatter

from ..core.arrays import Floats
from ..core.decision import SCORE_ONE, Decisions, Policy
from ..core.frontend.filtering import FilterState
from ..core.text import printable
from ..eeg.dataset.sampling import raw_frames
from ..eeg.dataset.windows import Segment, Windows
from ..eeg.scoring.alarm_rate import peaks
from ..eeg.scoring.detection import early_alarms
from ..eeg.scoring.szcore import Detected, by_recording
from .charts import BLUE, INK, RED, SHARE_LIMITS, chart
from .page import Figure, Section
from .wording import clock, counted

MAX_MISSED = 12
MAX_FALSE = 4
MAX_TRACES = 8
SHOWN_S = 20
BEFORE_ONSET_S, BEFORE_ALARM_S = 5, 15
"""A seizure follows its onset, and what raised an alarm comes before it."""
SETTLING_S = 5
"""The filter runs for this long before what is shown."""
POINTS = 1300
"""Of a trace, at most about one for each pixel."""


@dataclass(frozen=True)
class _Excerpt:
    """`at_s` is an onset or an alarm, from the start of the recording; `lead_s` are shown before it."""

    detected: Detected
    at_s: float
    lead_s: float

    @property
    def segment(self) -> Segment:
        segments = self.detected.segments
        return next((segment for segment in reversed(segments) if segment.offset_s <= self.at_s), segments[0])


def _trade_off(windows: Windows, decisions: Decisions, policy: Policy) -> list[Figure]:
    heights = peaks(windows, decisions, policy)
    if not (len(heights.seizures) and heights.hours):
        return []

    def point(threshold: int) -> tuple[float, float]:
        false = int(np.sum(heights.background >= threshold))
        return false * 24 / heights.hours, float(np.mean(heights.seizures >= threshold))

    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        levels = [SCORE_ONE + 1, *heights.seizures[heights.seizures > 0].tolist(), 0]
        axes.step(*zip(*map(point, levels), strict=True), where="post", color=BLUE, lw=1.5)
        axes.plot(*point(policy.threshold), "o", color=BLUE, clip_on=False)
        axes.set_xscale("symlog", linthresh=10, linscale=1.5)
        axes.set_xticks([0, 2, 5, 10, 30, 100, 300, 1000])
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlabel="false alarms a day", ylabel="seizures caught", ylim=SHARE_LIMITS)
        axes.set_xlim(-0.2, max(point(0)[0], 12))

    note = (
        f"Each threshold gives one point, and the dot is the one in use. In {heights.hours:,.1f} h of background, one "
        f"false alarm counts as {24 / heights.hours:,.1f} a day. An alarm that does not end counts once."
    )
    return [chart("Sensitivity against false alarms", draw, note)]


def _microvolts(excerpt: _Excerpt, windows: Windows) -> tuple[Floats, Floats, tuple[str, ...]]:
    """The times, the band-passed EEG without its running baseline, and the channels' names."""
    segment, rate_hz = excerpt.segment, windows.rate_hz
    sampling = replace(
        segment.sampling, channels=tuple(windows.channels[i] for i in segment.present[:MAX_TRACES])
    )
    last = segment.first_frame + segment.frames
    stop = int(np.clip((excerpt.at_s - excerpt.lead_s + SHOWN_S - segment.span.offset_s) * rate_hz, 1, last))
    shown = max(stop - round(SHOWN_S * rate_hz), 0)
    start = max(shown - round(SETTLING_S * rate_hz), 0)
    raw = np.concatenate(list(raw_frames(segment.recording, segment.span, sampling, start, stop)))
    filtered = FilterState(replace(windows.context.filter, baseline=None), raw.shape[1]).push(raw)[0]
    frames = np.arange(shown, stop, max(1, (stop - shown) // POINTS))
    times_s = segment.span.offset_s + frames / rate_hz - excerpt.at_s
    return times_s, filtered[frames - start] * sampling.uv_per_count, sampling.channels


def _traces(title: str, mark: str, excerpt: _Excerpt, windows: Windows) -> Figure:
    times_s, samples, names = _microvolts(excerpt, windows)
    spacing = float(f"{max(2 * np.percentile(abs(samples), 99), 10):.1g}")

    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        places = -spacing * np.arange(len(names))
        axes.plot(times_s, samples + places, color=INK, lw=0.5)
        axes.axvline(0, color=RED, lw=1)
        axes.set_yticks(places, map(printable, names), fontsize=8)
        axes.set(xlabel=f"seconds from the {mark}", ylim=(places[-1] - spacing, spacing))
        axes.margins(x=0)

    note = f"{excerpt.detected.recording.name}, at {clock(excerpt.at_s)}. Filtered; traces are {spacing:,.0f} µV apart."
    return chart(title, draw, note, height=1.5 + 0.3 * len(names))


def _confidence(excerpt: _Excerpt) -> float:
    detected = excerpt.detected
    distances_s = [abs(start_s - excerpt.at_s) for start_s, _ in detected.detections]
    return detected.confidences[int(np.argmin(distances_s))]


def errors_section(windows: Windows, decisions: Decisions, policy: Policy) -> Section:
    title = "Misses and false alarms"
    if not (windows.continuous and windows.complete):
        return Section(title, [])
    figures = _trade_off(windows, decisions, policy)
    if windows.task != "detect":
        return Section(title, figures)
    recordings = list(by_recording(windows, decisions))
    missed, false = [], []
    for detected in recordings:
        missed += [_Excerpt(detected, onset_s, BEFORE_ONSET_S) for onset_s, _ in detected.missed]
        alarms_s = [start_s for start_s, _ in detected.false_alarms] + early_alarms(detected)
        false += [_Excerpt(detected, alarm_s, BEFORE_ALARM_S) for alarm_s in alarms_s]
    worst = sorted(false, key=_confidence, reverse=True)[:MAX_FALSE]
    figures += [_traces("Missed seizure", "onset", excerpt, windows) for excerpt in missed[:MAX_MISSED]]
    figures += [_traces("False alarm", "alarm", excerpt, windows) for excerpt in worst]
    lead = f"{counted(len(missed), 'missed seizure')}, and {counted(len(false), 'false or early alarm')}."
    if len(missed) > MAX_MISSED:
        lead += f" The first {MAX_MISSED} misses are drawn."
    if len(false) > MAX_FALSE:
        lead += f" The {MAX_FALSE} alarms with the highest scores are drawn."
    return Section(title, figures, lead)
