"""A trained detector of any montage, as a run for the user's own channels and rate. It needs no data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..boards.board import DEFAULT_BOARD, load_board
from ..core.errors import InputError
from ..core.locking import sole_writer
from ..core.pipeline import Pipeline
from ..core.records import plain
from ..core.run import Manifest, Run, commit_run
from ..eeg.channels import check_not_mistyped_preset, expand
from ..eeg.dataset.record import data_record
from ..train.notes import spec_of
from ..train.retargeting import SHIPPED_RUN, retargeted
from .budget import Budget, Deployment
from .record import Compression, recosted


@dataclass(frozen=True)
class Pretrained:
    """The new run, and what its int8 model will cost."""

    run: Run
    compression: Compression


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
    folder = Path(out).expanduser().resolve()
    origin = Run.open(source or SHIPPED_RUN)
    if folder == origin.path:
        raise InputError(f"{folder} is the source. Choose another --out.")
    names = expand(channels)
    check_not_mistyped_preset(names)
    with sole_writer(folder):
        Run.check_free(folder, force)
        pipeline = retargeted(origin, names, float(rate_hz))
        manifest, record = _records(origin, pipeline)
        return Pretrained(commit_run(folder, manifest, origin.weights(), force, (pipeline, record)), record)


def _records(origin: Run, pipeline: Pipeline) -> tuple[Manifest, Compression]:
    front_end = pipeline.front_end
    data = data_record(origin)
    settings = replace(
        data.settings,
        patients=(),
        channels=front_end.channels,
        rate_hz=front_end.rate_hz,
        window_s=front_end.window_s,
        hop_s=front_end.hop_s,
    )
    data = replace(
        data,
        path="",
        relative_path="",
        corpora=(),
        leaky=False,
        patients=(),
        settings=settings,
        warnings=(),
        parts={},
    )
    old, spec = origin.manifest, spec_of(origin)
    spec = replace(spec, shape=(len(front_end.channels), *spec.shape[1:]), rate_hz=front_end.rate_hz)
    manifest = replace(
        old,
        front_end=front_end,
        data=plain(data),
        model=plain(spec),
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
    return manifest, record
