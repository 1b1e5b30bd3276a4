"""A float graph that learns from the run's float model, and the data on which it learns and is judged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from sklearn.metrics import roc_auc_score

from ..core.arrays import Array, Bools, Floats, Int8, Int64
from ..core.decision import Policy, float_odds, score
from ..core.frontend.features import Spectrogram
from ..core.frontend.front_end import FrontEnd
from ..core.graph import operators as g
from ..core.graph.montage import with_channels
from ..core.pipeline import Pipeline
from ..core.run import Run
from ..eeg.dataset.stored import open_part
from ..eeg.dataset.windows import Windows
from ..train.batches import EPOCH_WINDOWS
from ..train.capture.graph_module import GraphModule
from ..train.capture.lowering import lower
from ..train.checkpoint import load_model
from ..train.fitting import fit
from ..train.hyperparameters import Hyperparameters
from ..train.inference import graph_logits, predict
from ..train.losses import Guidance
from ..train.models import BayesianCnn, deployable
from .float_network import Tunable, count_macs
from .pruning.units import Moments, Units, remove
from .quantization.equalization import equalized
from .quantization.head import centred, head_of, with_head
from .quantization.posterior import DRAWS, SAMPLES, with_samples
from .quantization.quantizer import outline, quantize
from .quantization.rescaling import rescaled

TRAINING_WINDOWS = 16384
TEACHING_MACS = 2e12
"""Few training windows are made more by overlapping them, until the teacher has this much to compute."""
VALIDATION_WINDOWS = 4096
MIN_CALIBRATION_WINDOWS = 48
MAX_CALIBRATION_WINDOWS = 512
CALIBRATION_MACS = 2e10
"""A large model is calibrated on fewer windows, so that a pass over them computes about this much."""
TUNING_RATE = 2e-3
ROUNDED_RATE = 2e-4
"""The learning rates after pruning, and through int8's rounding."""
TUNING_BATCH = 32


class Calibration(NamedTuple):
    """Some training windows of each class."""

    features: Int8
    labels: Array


def balanced(windows: Windows, count: int) -> Int64:
    """About `count` usable windows, spread evenly in time, with as many of each class as it has to give."""
    classes = sorted(windows.by_class(), key=len)  # what a rare class cannot give falls to the larger ones
    chosen = []
    for number, members in enumerate(classes):
        classes_left = len(classes) - number
        share = min(len(members), math.ceil(count / classes_left))
        chosen.append(members[np.linspace(0, len(members) - 1, share).astype(int)])
        count -= share
    return np.sort(np.concatenate(chosen))


class Teacher:
    """The run's float model. It sees training and validation data only."""

    def __init__(self, run: Run, seed: int) -> None:
        self.run = run
        self.seed = seed
        self.model = load_model(run)
        self.classes = len(run.manifest.classes)
        self.samples = SAMPLES if isinstance(self.model, BayesianCnn) else 1
        """How many heads the device runs."""
        self.graph = centred(lower(deployable(self.model), run.manifest.front_end.input_shape), self.classes)
        self.hyperparameters = Hyperparameters.of(run)
        self._chosen: dict[str, Int64] = {}
        """The windows that are taken from each part."""
        self._parts: dict[tuple[str, tuple[str, ...]], Windows] = {}
        """By the part's name and the channels."""

    def part(self, name: str, front_end: FrontEnd) -> Windows:
        """A bounded sample of a part: the same windows, whichever channels the front end has."""
        key = name, front_end.channels
        if key not in self._parts:
            windows = self._all_windows(name, front_end)
            if name not in self._chosen:
                limit = TRAINING_WINDOWS if name == "train" else VALIDATION_WINDOWS
                self._chosen[name] = balanced(windows, limit)
            self._parts[key] = windows.subset(self._chosen[name])
        return self._parts[key]

    def _all_windows(self, name: str, front_end: FrontEnd) -> Windows:
        windows = open_part(self.run, name, front_end)
        can_overlap = (
            name == "train"
            and self.hyperparameters.augment
            and not isinstance(front_end.features, Spectrogram)
        )
        if not can_overlap:
            return windows
        affordable = min(TRAINING_WINDOWS, TEACHING_MACS / count_macs(self.graph))
        affordable_hop = math.ceil(windows.hop * len(windows) / affordable)
        return windows.with_hop(min(windows.hop, affordable_hop))

    @cached_property
    def logits(self) -> Floats:
        """For each training window, on all of the run's channels."""
        front_end = self.run.manifest.front_end
        return predict(self.model, front_end, self.part("train", front_end))[:, 0]

    def draws(self, indices: Int64) -> Floats:
        """A Bayesian model's logits for these training windows, as (windows, draws, classes)."""
        front_end = self.run.manifest.front_end
        return predict(self.model, front_end, self.part("train", front_end).subset(indices), DRAWS)


@dataclass(frozen=True, eq=False)
class Quantized:
    """A student's int8 pipeline, the float graph that it rounds, and its validation AUC."""

    student: "Student"
    pipeline: Pipeline
    floats: g.Graph
    auc: float
    methods: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Student:
    """`methods` are those that made it from the teacher."""

    teacher: Teacher
    front_end: FrontEnd
    graph: g.Graph
    methods: tuple[str, ...] = ()

    @property
    def channels(self) -> int:
        return len(self.front_end.channels)

    def after(self, method: str) -> Self:
        methods = self.methods if method in self.methods else (*self.methods, method)
        return replace(self, methods=methods)

    def keeping(self, units: Units, keep: Bools, moments: Mapping[int, Moments] | None = None) -> Self:
        """With only these units, electrodes among them."""
        kept_channels = np.flatnonzero(keep[units.of[self.graph.input]])
        front_end = self.front_end.select(kept_channels.tolist())
        return replace(self, front_end=front_end, graph=remove(self.graph, units, keep, moments))

    def on_channels(self, indices: Sequence[int]) -> Self:
        """A model of any montage, with the same weights on some of its channels."""
        return replace(
            self, front_end=self.front_end.select(indices), graph=with_channels(self.graph, len(indices))
        )

    @cached_property
    def _calibration_indices(self) -> Int64:
        count = np.clip(
            CALIBRATION_MACS / count_macs(self.graph), MIN_CALIBRATION_WINDOWS, MAX_CALIBRATION_WINDOWS
        )
        return balanced(self.teacher.part("train", self.front_end), int(count))

    @cached_property
    def calibration(self) -> Calibration:
        windows = self.teacher.part("train", self.front_end)
        indices = self._calibration_indices
        return Calibration(self.front_end.features.apply(windows.filtered(indices)), windows.labels[indices])

    @property
    def _validation(self) -> Windows:
        return self.teacher.part("validation", self.front_end)

    @cached_property
    def auc(self) -> float:
        logits = predict(GraphModule(self.graph), self.front_end, self._validation)
        return self._auc_of(float_odds(logits, self.teacher.run.manifest.positive))

    def _auc_of(self, odds: Int64) -> float:
        """From the device's scores, without fusion."""
        is_seizure = self._validation.labels == self.teacher.run.manifest.positive
        if is_seizure.all() or not is_seizure.any():  # a run whose threshold was set on background alone
            return math.nan
        scores = score(Policy(), odds, None, None)[0]
        return float(roc_auc_score(is_seizure, scores))

    def rescaled(self) -> Self:
        return replace(self, graph=rescaled(self.graph, self.calibration.features))

    def equalized(self) -> Self:
        return replace(self, graph=equalized(self.graph, self.calibration.features))

    def tuned(self, epochs: int, rounding: g.Graph | None = None) -> Self:
        """After learning from the labels and the teacher's logits; with `rounding`, through int8's rounding."""
        network = Tunable(self.graph, rounding)
        original = self.teacher.hyperparameters
        hyperparameters = Hyperparameters(
            epochs=epochs,
            epoch_windows=min(EPOCH_WINDOWS, original.epoch_windows),
            batch_size=TUNING_BATCH,
            learning_rate=ROUNDED_RATE if rounding else TUNING_RATE,
            augment=original.augment,
            seed=self.teacher.seed,
            artefacts=original.artefacts,
        )
        train = self.teacher.part("train", self.front_end)
        fit(
            network,
            self.front_end,
            train,
            self._validation,
            hyperparameters,
            Guidance(teacher=self.teacher.logits),
        )
        return replace(self, graph=centred(network.graph(), self.teacher.classes)).after("distillation")

    def _pipeline(self, graph: g.Graph) -> Pipeline:
        manifest = self.teacher.run.manifest
        return Pipeline(self.front_end, graph, manifest.classes, manifest.positive, manifest.policy)

    def full_sized(self) -> g.Graph:
        """The float graph with a head as large as the device's."""
        head = head_of(self.graph)
        samples = self.teacher.samples
        weights = np.tile(head.weights.reshape(len(head.bias), -1), (samples, 1, 1))
        return with_head(self.graph, weights, np.tile(head.bias, (samples, 1)))

    def outline(self) -> Pipeline:
        """A pipeline with blank weights, to tell the costs."""
        return self._pipeline(outline(self.full_sized()))

    def quantized(self, rounding: g.Graph | None = None) -> Quantized:
        teacher = self.teacher
        features, labels = self.calibration
        floats = self.graph
        if teacher.samples > 1:
            draws = teacher.draws(self._calibration_indices)
            floats = with_samples(floats, features, draws, teacher.run.manifest.positive, teacher.seed)
        result = self.rounded_as(quantize(floats, features, labels, teacher.classes, rounding))
        method = "quantization-aware training" if rounding else "post-training quantization"
        return replace(result, floats=floats, methods=(*self.methods, method))

    def rounded_as(self, integers: g.Graph) -> Quantized:
        pipeline = self._pipeline(integers)
        odds = pipeline.odds(graph_logits(pipeline, self._validation))
        return Quantized(self, pipeline, self.graph, self._auc_of(odds), self.methods)
