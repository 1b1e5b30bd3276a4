"""The model and the front end that suit a corpus and the options."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import nn

from ..core.arrays import Int16, thinning
from ..core.errors import InputError, unknown
from ..core.frontend.features import Features, Relative, Scale, Spectrogram, Standardize
from ..core.frontend.front_end import FrontEnd
from ..core.run import Run
from ..eeg.corpus import Corpus
from ..eeg.dataset.defaults import resolve, shared_channels, with_signal
from ..eeg.dataset.pooling import PooledCorpus
from ..eeg.dataset.preparation import Dataset, fold_names
from ..eeg.dataset.settings import Settings
from ..eeg.dataset.stored import run_settings
from .checkpoint import model_class
from .inference import input_shape
from .methods.transfer import load_source
from .models import MODELS, AnyMontage, Model, Size, Spec, traced
from .notes import TrainingNotes
from .option_table import Options, filled
from .options import data_settings
from .own_model import checked_windows, input_gains, onnx_named, unclipped_scale

if TYPE_CHECKING:
    from .capture.onnx_model import OnnxModel

DEFAULT_MODEL = "wrist"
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
    def fixed_samples(self) -> int | None:
        """The length of window that an ONNX file demands, if it does."""
        return None if isinstance(self.module, nn.Module | None) else self.module.samples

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
        if self.size and "features" in self.size.options:
            return str(self.size.options["features"])
        return self.kind.features


def choose_design(
    model: str | Path | nn.Module | None, options: Options, corpus: Corpus | None = None
) -> Design:
    """Unless one is named, the model is `wrist`, or `any-montage` for corpora that have no channel in common."""
    several = isinstance(corpus, PooledCorpus) and not options.keys() & {"init", "channels"}
    if model is None and corpus and several and not shared_channels(corpus):
        model = "any-montage"
    design = replace(_design(model, options), chosen_features=options.get("features"))
    if design.kind.features == "spectrogram" and design.features == "standardize":
        raise InputError(f"{design.name} reads a spectrogram. Its --features can be scale or relative.")
    return design


def _is_sized(options: Options) -> bool:
    return "preset" in options or "width" in options


def _users_design(module: "nn.Module | OnnxModel", options: Options) -> Design:
    if _is_sized(options) or "init" in options:
        raise InputError("A model of your own has its size and weights: leave out preset, width and init.")
    scale = float(options["input_scale"]) if "input_scale" in options else None
    return Design(traced.NAME, None, module, uv_per_unit=scale)


def _continued_design(model: str | None, options: Options) -> Design:
    """The model that `init` holds."""
    source, run = load_source(Path(options["init"]))
    name, size = source.spec.name, source.spec.size
    if model not in (None, name):
        raise InputError(f"{options['init']} holds a {name} model, which cannot start a {model}.")
    if _is_sized(options) and (name == traced.NAME or _size(name, options).widths != size.widths):
        raise InputError(f"The model takes its size from {options['init']}. Leave out --preset and --width.")
    return Design(
        name,
        size,
        source=source,
        source_run=run,
        uv_per_unit=TrainingNotes.of(run).input_scale_uv if run else None,
        unchanged=options.get("epochs") == 0,
    )


def _design(model: str | Path | nn.Module | None, options: Options) -> Design:
    module = model if isinstance(model, nn.Module) else onnx_named(model)
    if module is not None:
        return _users_design(module, options)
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
        return _continued_design(model, options)
    name = model or DEFAULT_MODEL
    return Design(name, _size(name, options))


def _size(name: str, options: Options) -> Size:
    presets, chosen = MODELS[name].presets, filled(options)
    if chosen["preset"] not in presets:
        raise unknown(f"preset of {name} named", chosen["preset"], presets)
    return presets[chosen["preset"]].scaled(chosen["width"])


def _asked_settings(design: Design, options: Options) -> Settings:
    """The options' settings, with the rate and the band of the run that it starts from, or the model's band."""
    relative = design.features == "relative"
    settings = replace(
        data_settings(options), relative=relative, any_montage=relative and design.kind is AnyMontage
    )
    band_hz = design.kind.band_hz or settings.band_hz
    if design.source_run:
        band_hz = run_settings(design.source_run).band_hz
        if not (settings.any_montage or settings.rate_hz):
            settings = replace(settings, rate_hz=design.source_run.manifest.front_end.rate_hz)
    return replace(settings, band_hz=options.get("band_hz", band_hz))


def _with_preferred_timing(settings: Settings, design: Design, usual_length_s: float) -> Settings:
    """Unless a window was asked for, that of the source or the model, if the recordings are long enough for it."""
    preferred = design.kind.timing_s.get(settings.task)
    if design.source_run:
        front_end = design.source_run.manifest.front_end
        preferred = front_end.window_s, front_end.hop_s
    if settings.window_s or not preferred:
        return settings
    window_s, hop_s = preferred
    if not (settings.hop_s or 0) <= window_s <= usual_length_s:
        return settings
    return replace(settings, window_s=window_s, hop_s=settings.hop_s or hop_s)


def choose_settings(corpus: Corpus, design: Design, options: Options) -> Settings:
    """The data's settings, with a window and a hop that the model can take.

    What the options leave open comes from the run that it starts from, then the model, then the corpus.
    """
    asked = _asked_settings(design, options)
    durations_s = [recording.duration_s for recording in with_signal(corpus.select(asked.patients))]
    hop_is_free = not asked.hop_s and not design.source_run
    asked = _with_preferred_timing(asked, design, float(np.median(durations_s)))
    settings = resolve(corpus, asked)
    if design.fixed_samples and not asked.window_s:
        assert settings.rate_hz
        settings = resolve(corpus, replace(asked, window_s=design.fixed_samples / settings.rate_hz))
    assert settings.rate_hz and settings.window_s and settings.hop_s
    window, hop = design.kind.timing(settings.rate_hz, settings.window_s, settings.hop_s)
    if hop_is_free:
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


def _features(windows: Int16, dataset: Dataset, design: Design) -> Features:
    kind, rate_hz = design.kind, dataset.filter.rate_hz
    kept = design.source_run.manifest.front_end if design.source_run and design.unchanged else None
    if kept and isinstance(kept.features, Spectrogram) and kept.rate_hz == rate_hz:
        return kept.features
    if kind.features == "spectrogram":
        return Spectrogram.fit(windows, rate_hz)
    if design.features == "relative":
        return Relative.between(rate_hz, kind.rows_hz) if kind.rows_hz else Relative()
    if design.features != "scale":
        return Standardize()
    if design.uv_per_unit or kept:
        return unclipped_scale(windows, dataset.uv_per_count, design.source_run)
    # The median, because artefacts and seizures set the high percentiles, and would leave the
    # background a few steps of the 255.
    full_scale = design.size.options.get("full_scale", FULL_SCALE) if design.size else FULL_SCALE
    magnified = np.minimum(np.abs(windows, dtype=np.int32) * full_scale, np.iinfo(np.int16).max)
    return Scale.fit(magnified.astype(np.int16), 50)


def fit_front_end(dataset: Dataset, design: Design) -> FrontEnd:
    """Fitted on training windows that are spread evenly in time."""
    rows = np.flatnonzero(dataset.train.usable)
    count = max(1, FITTED_VALUES // (dataset.window * len(dataset.channels)))
    features = _features(dataset.train.filtered(rows[thinning(len(rows), count)]), dataset, design)
    return FrontEnd(
        dataset.channels, dataset.uv_per_count, dataset.filter, dataset.window, dataset.hop, features
    )


def build_model(
    design: Design, front_end: FrontEnd, dataset: Dataset, trains: bool
) -> tuple[Model, nn.Module]:
    """The model as a run stores it, and as it is trained. The two differ only for a user's module."""
    classes, rate_hz = len(dataset.classes), front_end.rate_hz
    if design.module is not None:
        windows = checked_windows(front_end, dataset.train)
        gains = input_gains(front_end, design.uv_per_unit)
        return traced.trainable(design.module, windows, classes, rate_hz, gains, trains)
    assert design.size
    if design.source and design.name == traced.NAME:
        model = traced.continued(design.source, checked_windows(front_end, dataset.train), classes, rate_hz)
    else:
        model = design.kind(Spec(design.name, input_shape(front_end), classes, rate_hz, design.size))
    return model, model
