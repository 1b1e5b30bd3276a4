"""A float graph that learns from the run's float model, and the data on which it learns and is judged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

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
from ..train.inference import graph_logits, predict
from ..train.models import BayesianCnn, deployable
from .float_network import Tunable, count_macs
from .pruning.units import Moments, Units, remove
from .quantization.equalization import equalized
from .quantization.posterior import DRAWS, SAMPLES, with_samples
from .quantization.quantizer import centred, head_of, outline, quantize, with_head
from .quantization.rescaling import rescaled

TRAINING_WINDOWS = 16384
TEACHING_MACS = 2e12
"""Few training windows are made more by overlapping them, until the teacher has this much to compute."""
VALIDATION_WINDOWS = 4096
CALIBRATION_WINDOWS = 48, 512
CALIBRATION_MACS = 2e10
"""A large model is calibrated on fewer windows."""
TUNING_RATE = 2e-3
ROUNDED_RATE = 2e-4


def balanced(windows: Windows, count: int) -> Int64:
    """About `count` usable windows, spread evenly in time, with as many of each class as it has to give."""
    groups = sorted(windows.by_class(), key=len)
    chosen = []
    for number, group in enumerate(groups):
        share = min(len(group), -(-count // (len(groups) - number)))
        chosen.append(group[np.linspace(0, len(group) - 1, share).astype(int)])
        count -= share
    return np.sort(np.concatenate(chosen))


class Teacher:
    """The run's float model. It sees training and validation data only."""

    def __init__(self, run: Run, seed: int) -> None:
        self.run, self.seed = run, seed
        self.model = load_model(run)
        self.classes = len(run.manifest.classes)
        self.samples = SAMPLES if isinstance(self.model, BayesianCnn) else 1
        self.graph = centred(lower(deployable(self.model), run.manifest.front_end.input_shape), self.classes)
        self.augment = bool(run.manifest.training.get("augment"))
        self._chosen: dict[str, Int64] = {}
        self._parts: dict[tuple[str, tuple[str, ...]], Windows] = {}

    def part(self, name: str, front_end: FrontEnd) -> Windows:
        """A bounded sample of a part: the same windows, whichever channels the front end has."""
        if (key := (name, front_end.channels)) not in self._parts:
            windows = open_part(self.run, name, front_end)
            if name == "train" and self.augment and not isinstance(front_end.features, Spectrogram):
                affordable = min(TRAINING_WINDOWS, TEACHING_MACS / count_macs(self.graph))
                windows = windows.with_hop(
                    min(windows.hop, math.ceil(windows.hop * len(windows) / affordable))
                )
            if name not in self._chosen:
                self._chosen[name] = balanced(
                    windows, TRAINING_WINDOWS if name == "train" else VALIDATION_WINDOWS
                )
            self._parts[key] = windows.subset(self._chosen[name])
        return self._parts[key]

    @cached_property
    def logits(self) -> Floats:
        front_end = self.run.manifest.front_end
        return predict(self.model, front_end, self.part("train", front_end))[:, 0]

    def draws(self, indices: Int64) -> Floats:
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
        return replace(self, methods=tuple(dict.fromkeys([*self.methods, method])))

    def keeping(self, units: Units, keep: Bools, moments: Mapping[int, Moments] | None = None) -> Self:
        """With only these units, electrodes among them."""
        front_end = self.front_end.select(np.flatnonzero(keep[units.of[self.graph.input]]).tolist())
        return replace(self, front_end=front_end, graph=remove(self.graph, units, keep, moments))

    def on_channels(self, indices: Sequence[int]) -> Self:
        """A model of any montage, with the same weights on some of its channels."""
        return replace(
            self, front_end=self.front_end.select(indices), graph=with_channels(self.graph, len(indices))
        )

    @cached_property
    def _calibration_indices(self) -> Int64:
        count = np.clip(CALIBRATION_MACS / count_macs(self.graph), *CALIBRATION_WINDOWS)
        return balanced(self.teacher.part("train", self.front_end), int(count))

    @cached_property
    def calibration(self) -> tuple[Int8, Array]:
        """The features and labels of some training windows of each class."""
        windows, indices = self.teacher.part("train", self.front_end), self._calibration_indices
        return self.front_end.features.apply(windows.filtered(indices)), windows.labels[indices]

    @cached_property
    def auc(self) -> float:
        logits = predict(
            GraphModule(self.graph), self.front_end, self.teacher.part("validation", self.front_end)
        )
        return self._auc_of(float_odds(logits, self.teacher.run.manifest.positive))

    def _auc_of(self, odds: Int64) -> float:
        """From the device's scores, without fusion."""
        truth = self.teacher.part("validation", self.front_end).labels == self.teacher.run.manifest.positive
        if len(set(truth.tolist())) < 2:  # a run whose threshold was set on background alone
            return math.nan
        return float(roc_auc_score(truth, score(Policy(), odds, None, None)[0]))

    def rescaled(self) -> Self:
        return replace(self, graph=rescaled(self.graph, self.calibration[0]))

    def equalized(self) -> Self:
        return replace(self, graph=equalized(self.graph, self.calibration[0]))

    def tuned(self, epochs: int, rounding: g.Graph | None = None) -> Self:
        """After learning from the labels and the teacher's logits; with `rounding`, through int8's rounding."""
        network = Tunable(self.graph, rounding)
        fit(
            network,
            self.front_end,
            self.teacher.part("train", self.front_end),
            self.teacher.part("validation", self.front_end),
            epochs=epochs,
            learning_rate=ROUNDED_RATE if rounding else TUNING_RATE,
            seed=self.teacher.seed,
            batch_size=32,
            epoch_windows=min(EPOCH_WINDOWS, self.teacher.run.manifest.training["epoch_windows"]),
            augment=self.teacher.augment,
            artefacts=self.teacher.run.manifest.training.get("artefacts", 0),
            teacher=self.teacher.logits,
        )
        return replace(self, graph=centred(network.graph(), self.teacher.classes)).after("distillation")

    def _pipeline(self, graph: g.Graph) -> Pipeline:
        manifest = self.teacher.run.manifest
        return Pipeline(self.front_end, graph, manifest.classes, manifest.positive, manifest.policy)

    def full_sized(self) -> g.Graph:
        """The float graph with a head as large as the device's."""
        head, samples = head_of(self.graph), self.teacher.samples
        weights = np.tile(head.weights.reshape(len(head.bias), -1), (samples, 1, 1))
        return with_head(self.graph, weights, np.tile(head.bias, (samples, 1)))

    def outline(self) -> Pipeline:
        """A pipeline with blank weights, to tell the costs."""
        return self._pipeline(outline(self.full_sized()))

    def quantized(self, rounding: g.Graph | None = None) -> Quantized:
        teacher, floats, (features, labels) = self.teacher, self.graph, self.calibration
        if teacher.samples > 1:
            draws = teacher.draws(self._calibration_indices)
            floats = with_samples(floats, features, draws, teacher.run.manifest.positive, teacher.seed)
        result = self.rounded_as(quantize(floats, features, labels, teacher.classes, rounding))
        method = "quantization-aware training" if rounding else "post-training quantization"
        return replace(result, floats=floats, methods=(*self.methods, method))

    def rounded_as(self, integers: g.Graph) -> Quantized:
        pipeline = self._pipeline(integers)
        odds = pipeline.odds(graph_logits(pipeline, self.teacher.part("validation", self.front_end)))
        return Quantized(self, pipeline, self.graph, self._auc_of(odds), self.methods)
