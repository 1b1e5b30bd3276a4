"""What the float model learned: its filters, electrodes and attention."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from ..core.arrays import ceil_div
from ..core.frontend.features import Spectrogram
from ..core.run import Run
from ..core.text import printable
from ..train.methods.explanation import Explanation, explanation_of
from .charts import chart
from .page import Figure, Section

MAX_NAMES = 24


def _map(
    title: str, note: str, values: Any, x: Sequence[float], names: Sequence[str], labels: tuple[str, str]
) -> Figure:
    """A heat map with a row for each of `names`, or for each filter if there are none."""
    grid = np.array(values)
    signed = grid.min() < 0

    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
        image = axes.imshow(
            grid,
            cmap="RdBu_r" if signed else "Blues",
            vmin=-1 if signed else 0,
            vmax=1,
            aspect="auto",
            interpolation="none",
            extent=(x[0] - half, x[-1] + half, len(grid) + 0.5, 0.5),
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        if names:
            every = ceil_div(len(names), MAX_NAMES)
            axes.set_yticks(range(1, len(names) + 1, every), map(printable, names[::every]), fontsize=8)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        canvas.colorbar(image)

    return chart(title, draw, note, height=max(3.3, 0.16 * min(len(names), MAX_NAMES) + 0.8))


def learning_section(run: Run, with_data: bool) -> Section:
    """A spectrogram model's attention is measured on test windows, and so needs the run's data."""
    needs_data = isinstance(run.manifest.front_end.features, Spectrogram)
    explanation = Explanation() if needs_data and not with_data else explanation_of(run)
    filters, electrodes, attention = explanation.filters, explanation.electrodes, explanation.attention
    figures = []
    if filters:
        note = "The first layer's frequency responses, each scaled to its own peak."
        figures.append(_map("Learned filters", note, filters.gains, filters.hz, (), ("Hz", "filter")))
    if electrodes and len(electrodes.channels) > 1:
        note = "How much each first-layer filter draws on each electrode, scaled to its largest weight."
        weights = np.transpose(electrodes.weights)
        numbers = range(1, weights.shape[1] + 1)
        figures.append(_map("Electrode weights", note, weights, numbers, electrodes.channels, ("filter", "")))
    if attention:
        note = (
            f"The first layer's activity over {attention.windows:,} positive test windows of which the model is "
            "sure. It shows where the model looks, which need not be a biomarker."
        )
        figures.append(
            _map("Attention", note, attention.values, attention.hz, attention.channels, ("Hz", ""))
        )
    return Section("What it learned", figures)
