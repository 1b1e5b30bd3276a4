"""A trained detector of any montage, as a run for the user's own channels and rate. It needs no data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..boards.board import DEFAULT_BOARD, load_board
from ..core.errors import InputError
from ..core.frontend.features import Relative
from ..core.frontend.former_baseline import FormerBaseline
from ..core.frontend.front_end import FrontEnd
from ..core.graph.montage import with_channels
from ..core.locking import sole_writer
from ..core.pipeline import Pipeline
from ..core.records import plain
from ..core.run import Manifest, Run, commit_run
from ..eeg.channels import expand
from ..eeg.dataset.defaults import MAX_MONTAGE
from ..eeg.dataset.preparation import filter_for
from ..eeg.dataset.stored import run_settings
from ..train.options import SHIPPED_RUN
from .budget import Budget, Deployment
from .record import Compression, recosted

MAX_RATE_HZ = 2048


@dataclass(frozen=True)
class Pretrained:
    """The new run, and what its int8 model will cost."""

    run: Run
    compression: Compression


def _front_end(source: Run, channels: tuple[str, ...], rate_hz: float) -> FrontEnd:
    front = source.manifest.front_end
    if not front.any_montage or not isinstance(front.features, Relative):
        raise InputError(
            f"{source.path} is tied to its channels. Only a run of --model any-montage can take others."
        )
    rows_hz = round(front.rate_hz) * front.features.rows // front.features.frames
    if not 1 <= len(channels) <= MAX_MONTAGE:
        raise InputError(f"There are {len(channels)} channels; the detector takes 1 to {MAX_MONTAGE}.")
    if not rows_hz <= rate_hz <= MAX_RATE_HZ:
        raise InputError(f"The rate is {rate_hz:g} Hz; the detector takes {rows_hz} to {MAX_RATE_HZ:,} Hz.")
    features = Relative.between(rate_hz, rows_hz)
    lengths = [frames * front.features.rows // front.features.frames for frames in (front.window, front.hop)]
    if any(rows % features.rows for rows in lengths):
        raise InputError(
            f"The window and hop of {source.path} are not whole seconds, as {rate_hz:g} Hz needs."
        )
    window, hop = (rows * features.frames // features.rows for rows in lengths)
    filter = filter_for(replace(run_settings(source), rate_hz=rate_hz), front.uv_per_count)
    if not front.filter.contact:  # a source of format 2 keeps its arithmetic
        filter = replace(
            filter, contact=None, baseline=FormerBaseline.design(rate_hz, front.uv_per_count, True)
        )
    return FrontEnd(channels, front.uv_per_count, filter, window, hop, features)


def pretrained(
    channels: str | Sequence[str],
    rate_hz: float,
    *,
    out: str | Path,
    source: str | Path | Run | None = None,
    force: bool = False,
) -> Pretrained:
    """Write a run of the shipped seizure detector, with its int8 model, ready to evaluate, export and validate.

    Args:
        channels: 1 to 32 names, pairs such as "F7-T7", or a preset such as "temporal"; a list, or text with commas.
        rate_hz: The rate at which the device gets its samples, from 64 to 2,048 Hz.
        out: The run folder to write.
        source: A compressed run of the `any-montage` model, to use in place of the shipped detector.
        force: Replace a run that is already in `out`.
    """
    folder, origin = Path(out).expanduser().resolve(), Run.open(source or SHIPPED_RUN)
    if folder == origin.path:
        raise InputError(f"{folder} is the source. Choose another --out.")
    with sole_writer(folder):
        Run.check_free(folder, force)
        manifest, pipeline, record = _retargeted(origin, _front_end(origin, expand(channels), float(rate_hz)))
        return Pretrained(commit_run(folder, manifest, origin.weights(), force, (pipeline, record)), record)


def _retargeted(origin: Run, front_end: FrontEnd) -> tuple[Manifest, Pipeline, Compression]:
    before = origin.pipeline()
    pipeline = replace(
        before, front_end=front_end, graph=with_channels(before.graph, len(front_end.channels))
    )
    timing = {"rate_hz": front_end.rate_hz, "window_s": front_end.window_s, "hop_s": front_end.hop_s}
    settings = plain(run_settings(origin)) | timing | {"channels": front_end.channels, "patients": []}
    nowhere = {"path": "", "relative_path": "", "corpora": [], "parts": {}, "patients": [], "warnings": []}
    old, spec = origin.manifest, origin.manifest.model
    manifest = replace(
        old,
        front_end=front_end,
        data=old.data | nowhere | {"settings": settings, "leaky": False},
        model=spec | {"shape": [len(front_end.channels), *spec["shape"][1:]], "rate_hz": front_end.rate_hz},
        training=old.training | {"history": []},
        scores={},
    )
    # The source's scores were on other channels, and perhaps on what it had learned from.
    target = Deployment(load_board(DEFAULT_BOARD), Budget(None, None, None))
    record = replace(
        recosted(origin, pipeline, target, None),
        float={},
        int8={},
        validation={},
        curve=(),
        leaky=False,
        warnings=(),
    )
    return manifest, pipeline, record
