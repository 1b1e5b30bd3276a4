"""The shipped detector, or another of any montage, on other channels and at another rate. This needs no torch."""

from dataclasses import replace
from pathlib import Path

from ..core.errors import InputError
from ..core.frontend.features import Relative
from ..core.frontend.former_baseline import FormerBaseline
from ..core.frontend.front_end import FrontEnd
from ..core.graph.montage import with_channels
from ..core.pipeline import Pipeline
from ..core.run import Run
from ..eeg.dataset.defaults import MAX_MONTAGE
from ..eeg.dataset.preparation import filter_for
from ..eeg.dataset.stored import run_settings

SHIPPED_RUN = Path(__file__).with_name("shipped")
LEAST_RATE_HZ, MAX_RATE_HZ = 64, 2048
"""The lower is the rate of the network's own input."""


def _front_end(source: Run, channels: tuple[str, ...], rate_hz: float) -> FrontEnd:
    front = source.manifest.front_end
    if not front.any_montage or not isinstance(front.features, Relative):
        raise InputError(
            f"{source.path} is tied to its channels. Only a run of --model any-montage can take others."
        )
    old_features = front.features
    rows_hz = round(front.rate_hz) * old_features.rows // old_features.frames
    if not 1 <= len(channels) <= MAX_MONTAGE:
        raise InputError(f"There are {len(channels)} channels; the detector takes 1 to {MAX_MONTAGE}.")
    if not rows_hz <= rate_hz <= MAX_RATE_HZ:
        raise InputError(f"The rate is {rate_hz:g} Hz; the detector takes {rows_hz} to {MAX_RATE_HZ:,} Hz.")
    features = Relative.between(rate_hz, rows_hz)

    def at_new_rate(frames: int) -> int:
        rows = frames * old_features.rows // old_features.frames
        if rows % features.rows:
            raise InputError(
                f"The window and hop of {source.path} are not whole seconds, as {rate_hz:g} Hz needs."
            )
        return rows * features.frames // features.rows

    window, hop = at_new_rate(front.window), at_new_rate(front.hop)
    filter = filter_for(replace(run_settings(source), rate_hz=rate_hz), front.uv_per_count)
    if not front.filter.contact:  # a source of format 2 keeps its arithmetic
        filter = replace(
            filter, contact=None, baseline=FormerBaseline.design(rate_hz, front.uv_per_count, True)
        )
    return FrontEnd(channels, front.uv_per_count, filter, window, hop, features)


def retargeted(source: Run, channels: tuple[str, ...], rate_hz: float) -> Pipeline:
    """The source's int8 weights and alarm policy, behind a front end for these channels."""
    front_end, pipeline = _front_end(source, channels, rate_hz), source.pipeline()
    return replace(pipeline, front_end=front_end, graph=with_channels(pipeline.graph, len(channels)))
