"""The way from float to int8: the pruning curve, and the quantization error by layer."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..compress.quantization.quantizer import LayerError
from ..compress.record import Compression
from ..compress.search import Point
from .charts import BLUE, GREY, RED, chart
from .page import Bar, Figure, Section, Table


def _curve(points: Sequence[Point], limit_bytes: int | None) -> Figure:
    sizes = [point.flash_bytes / 1024 for point in points]
    areas = [point.auc for point in points]

    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        axes.plot(sizes, areas, color=GREY, lw=1, zorder=1)
        for fits, color, label in ((False, RED, "over the budget"), (True, BLUE, "fits")):
            chosen = [point for point in points if point.fits == fits]
            if chosen:
                kibibytes = [point.flash_bytes / 1024 for point in chosen]
                axes.scatter(kibibytes, [point.auc for point in chosen], color=color, label=label)
        if limit_bytes and limit_bytes / 1024 < 2 * max(sizes):
            axes.axvline(limit_bytes / 1024, color=GREY, ls="--", label="flash budget")
        if max(sizes) > 5 * min(sizes):
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        margin = max(0.025, 0.2 * (max(areas) - min(areas)))
        limits = min(areas) - margin, min(max(areas) + margin, 1.005)
        axes.set(xlabel="flash as int8, KiB (estimate)", ylabel="validation ROC area", ylim=limits)
        axes.legend()

    return chart("Pruning curve", draw, "The search chooses on validation data.")


def _errors(layers: Sequence[LayerError]) -> Table:
    worst = max((layer.relative_error for layer in layers), default=0) or 1
    rows = [
        [
            layer.name,
            layer.operator,
            f"{layer.scale:.3g}",
            Bar(f"{layer.relative_error:.1%}", layer.relative_error / worst),
            f"{layer.clipped:.2%}",
        ]
        for layer in layers
    ]
    header = ["layer", "operator", "step size", "error", "clipped"]
    note = "The root mean square difference from float, relative to the layer's output, with earlier layers' errors."
    return Table("Quantization error by layer", header, rows, note, labels=2, folded=True)


def compression_section(record: Compression) -> Section:
    points = record.curve
    blocks: list[Figure | Table] = []
    was_pruned = len({point.weights for point in points}) > 1
    if was_pruned and not any(math.isnan(point.auc) for point in points):
        blocks.append(_curve(points, record.budget.flash_bytes))
    if points:
        header = ["step", "channels", "weights", "fits", "validation ROC area"]
        steps = [[point.step, point.channels, point.weights, point.fits, point.auc] for point in points]
        blocks.append(Table("Steps", header, steps, wide=not blocks))
    if record.pruned:
        rows = [
            [layer.name, layer.before, Bar(layer.after, layer.after / layer.before)]
            for layer in record.pruned
        ]
        blocks.append(Table("Filters and units by layer", ["layer", "before", "after"], rows, folded=True))
    blocks.append(_errors(record.layers))
    return Section("Compression", blocks, f"Used: {', '.join(record.methods)}.")
