"""The model and the front end that suit a corpus and the options."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import nn

from ..core.arrays import thinning
from ..core.errors import InputError, unknown
from ..core.frontend.features import Features, Relative, Scale, Spectrogram, Standardize
from ..core.frontend.front_end import FrontEnd
from ..core.run import Run
from ..eeg.corpus import Corpus
from ..eeg.dataset.defaults import resolve, shared_channels, with_signal
from ..eeg.dataset.pooling import Pool
from ..eeg.dataset.preparation import Dataset, fold_names
from ..eeg.dataset.settings import Settings
from ..eeg.dataset.stored import run_settings
from .checkpoint import model_class
from .inference import input_shape
from .methods.transfer import load_source
from .models import MODELS, AnyMontage, Model, Size, Spec, traced
from .options import Options, data_settings
from .own_model import checked_windows, input_gains, onnx_named, unclipped_scale

if TYPE_CHECKING:
    from .capture.onnx_model import OnnxModel

FULL_SCALE = 5
"""The input saturates at this many times its median magnitude, which is 3.4 deviations of Gaussian noise.
A preset may have a `full_scale` of its own."""
FITTED_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class Design:
    """What is to be trained: a kind of model and its size, or a user's `module`; and where it starts from."""

    name: str
    size: Size | None
    module: "nn.Module | OnnxModel | None" = None
    source: Model | None = None
    source_run: Run | None = None
    chosen_features: str | None = None
    uv_per_unit: float | None = None
    """What an input of 1 stands for, if the model was trained on a scale of its own."""
    unchanged: bool = False
    """Whether the source's weights are kept. Its gains are then kept too, since the weights are made for them."""

    @property
    def is_onnx(self) -> bool:
        return not isinstance(self.module, nn.Module | None)

    @property
    def kind(self) -> type[Model]:
        return model_class(self.name)

    @property
    def features(self) -> str:
        """What is done to the filtered samples. For a model of spectrograms, it is what comes before those."""
        if self.chosen_features:
            return self.chosen_features
        if self.source_run:
            front_end = self.source_run.manifest.front_end
            return "relative" if front_end.filter.baseline else front_end.features.kind
        return str((self.size.options if self.size else {}).get("features", self.kind.features))


def choose_design(
    model: str | Path | nn.Module | None, options: Options, corpus: Corpus | None = None
) -> Design:
    """Unless one is named, the model is `wrist`, or `any-montage` for corpora that have no channel in common."""
    several = isinstance(corpus, Pool) and not options.keys() & {"init", "channels"}
    if model is None and corpus and several and not shared_channels(corpus):
        model = "any-montage"
    design = replace(_design(model, options), chosen_features=options.get("features"))
    if design.kind.features == "spectrogram" and design.features == "standardize":
        raise InputError(f"{design.name} reads a spectrogram. Its --features can be scale or relative.")
    return design


def _design(model: str | Path | nn.Module | None, options: Options) -> Design:
    sized = "preset" in options or "width" in options
    if (own := model if isinstance(model, nn.Module) else onnx_named(model)) is not None:
        if sized or "init" in options:
            raise InputError(
                "A model of your own has its size and weights: leave out preset, width and init."
            )
        scale = float(options["input_scale"]) if "input_scale" in options else None
        return Design(traced.NAME, None, own, uv_per_unit=scale)
    if not isinstance(model, str | None):
        raise InputError(
            f"The model is {model!r}. Name one or an ONNX file, or pass an instance of torch.nn.Module."
        )
    if "input_scale" in options:
        raise InputError(
            "--input-scale is for a model that was trained elsewhere: a module, or --model FILE.onnx."
        )
    if options.get("epochs") == 0 and "init" not in options:
        raise InputError(
            "--epochs 0 keeps a model's weights, and a new one has none. Pass --init or --model FILE.onnx."
        )
    if model is not None and model not in MODELS:
        raise unknown("model", model, MODELS)
    if "init" in options:
        source, run = load_source(Path(options["init"]))
        if model not in (None, source.spec.name):
            raise InputError(
                f"{options['init']} holds a {source.spec.name} model, which cannot start a {model}."
            )
        scale = run.manifest.training.get("input_scale_uv") if run else None
        design = Design(
            source.spec.name, source.spec.size, None, source, run, None, scale, options.get("epochs") == 0
        )
        if sized and (
            design.name == traced.NAME or _size(design.name, options).widths != source.spec.size.widths
        ):
            raise InputError(
                f"The model takes its size from {options['init']}. Leave out --preset and --width."
            )
        return design
    return Design(model or "wrist", _size(model or "wrist", options))


def _size(name: str, options: Options) -> Size:
    presets, preset = MODELS[name].presets, options.get("preset", "small")
    if preset not in presets:
        raise unknown(f"preset of {name} named", preset, presets)
    return presets[preset].scaled(options.get("width", 1))


def choose_settings(corpus: Corpus, design: Design, options: Options) -> Settings:
    """The data's settings, with a window and a hop that the model can take.

    What the options leave open comes from the run that it starts from, then the model, then the corpus.
    """
    relative = design.features == "relative"
    asked = replace(
        data_settings(options), relative=relative, any_montage=relative and design.kind is AnyMontage
    )
    preferred, band_hz = design.kind.timing_s.get(asked.task), design.kind.band_hz
    if run := design.source_run:
        front_end = run.manifest.front_end
        asked = asked if asked.any_montage else replace(asked, rate_hz=asked.rate_hz or front_end.rate_hz)
        preferred, band_hz = (front_end.window_s, front_end.hop_s), run_settings(run).band_hz
    asked = replace(asked, band_hz=options.get("band_hz", band_hz or asked.band_hz))
    durations_s = [recording.duration_s for recording in with_signal(corpus.select(asked.patients))]
    own_hop = not asked.hop_s and not design.source_run
    if preferred and not asked.window_s and (asked.hop_s or 0) <= preferred[0] <= np.median(durations_s):
        asked = replace(asked, window_s=preferred[0], hop_s=asked.hop_s or preferred[1])
    settings = resolve(corpus, asked)
    if design.is_onnx and not asked.window_s and (samples := getattr(design.module, "samples", None)):
        assert settings.rate_hz
        settings = resolve(corpus, replace(asked, window_s=samples / settings.rate_hz))
    assert settings.rate_hz and settings.window_s and settings.hop_s
    window, hop = design.kind.timing(settings.rate_hz, settings.window_s, settings.hop_s)
    if own_hop:
        hop = design.kind.streaming_hop(settings.rate_hz, window, hop)
    if window > max(durations_s) * settings.rate_hz + 1e-3:
        raise InputError(
            f"The nearest window that {design.name} can take is {window / settings.rate_hz:.3g} s, and the longest "
            f"recording has {max(durations_s):.3g} s. Choose a shorter --window, or another --model."
        )
    settings = replace(
        settings, window_s=window / settings.rate_hz, hop_s=min(hop, window) / settings.rate_hz
    )
    if "leave_out" in options:
        patient = corpus.select(settings.patients).select([options["leave_out"]])
        with_signal(patient)
        settings = replace(settings, fold=_fold_of(patient.patients[0].id, fold_names(corpus, settings)))
    return settings


def _fold_of(patient: str, names: tuple[str, ...]) -> int:
    """A fold is named after the ids of the person whom it leaves out, as in chb01+chb21."""
    for number, name in enumerate(names):
        if f"+{patient}+" in f"+{name}+":
            return number
    raise InputError(f"{patient} has no recording with the chosen channels, so cannot be tested on.")


def fit_front_end(dataset: Dataset, design: Design) -> FrontEnd:
    """Fitted on training windows that are spread evenly in time."""
    rows = np.flatnonzero(dataset.train.usable)
    count = max(1, FITTED_VALUES // (dataset.window * len(dataset.channels)))
    windows = dataset.train.filtered(rows[thinning(len(rows), count)])
    features: Features = Standardize()
    kind, rate_hz = design.kind, dataset.filter.rate_hz
    kept = design.source_run.manifest.front_end if design.source_run and design.unchanged else None
    if kept and isinstance(kept.features, Spectrogram) and kept.rate_hz == rate_hz:
        features = kept.features
    elif kind.features == "spectrogram":
        features = Spectrogram.fit(windows, rate_hz)
    elif design.features == "relative":
        features = Relative.between(rate_hz, kind.rows_hz) if kind.rows_hz else Relative()
    elif design.features == "scale" and (design.uv_per_unit or kept):
        features = unclipped_scale(windows, dataset.uv_per_count, design.source_run)
    elif design.features == "scale":
        # The median, because artefacts and seizures set the high percentiles, and would leave the
        # background a few steps of the 255.
        full_scale = design.size.options.get("full_scale", FULL_SCALE) if design.size else FULL_SCALE
        features = Scale.fit(
            np.minimum(np.abs(windows, dtype=np.int32) * full_scale, 32767).astype(np.int16), 50
        )
    return FrontEnd(
        dataset.channels, dataset.uv_per_count, dataset.filter, dataset.window, dataset.hop, features
    )


def build_model(
    design: Design, front_end: FrontEnd, dataset: Dataset, trains: bool
) -> tuple[Model, nn.Module]:
    """The model as a run stores it, and as it is trained. The two differ only for a user's module."""
    classes, rate_hz = len(dataset.classes), front_end.rate_hz
    if design.module is not None:
        windows, gains = checked_windows(front_end, dataset.train), input_gains(front_end, design.uv_per_unit)
        return traced.trainable(design.module, windows, classes, rate_hz, gains, trains)
    assert design.size
    if design.source and design.name == traced.NAME:
        model = traced.continued(design.source, checked_windows(front_end, dataset.train), classes, rate_hz)
    else:
        model = design.kind(Spec(design.name, input_shape(front_end), classes, rate_hz, design.size))
    return model, model
