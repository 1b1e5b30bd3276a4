"""From filtered windows to a model's input, and to its logits."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from ..compiler.host import HostLibrary
from ..core.arrays import Floats, Int8, Int64
from ..core.errors import InputError
from ..core.frontend.features import INPUT_SCALE, Spectrogram
from ..core.frontend.front_end import FrontEnd
from ..core.graph.montage import run_overlapping
from ..core.graph.reference import run_graph
from ..core.pipeline import Pipeline
from ..core.progress import step
from ..eeg.dataset.windows import Windows
from .artefacts import Artefacts
from .augmentation import regained, remontaged
from .models import AnyMontage, BayesianCnn
from .overlapping import stretches

BATCH_VALUES = 1 << 19
KEPT_BYTES = 512 << 20
ONE_THREAD_PARAMETERS = 200_000
COMPILED_FROM = 30_000
"""Windows times channels. With fewer, the reference is done before the compiler would be."""


def input_shape(front_end: FrontEnd) -> tuple[int, ...]:
    """One input of a torch model: (channels, samples), or (channels, frames, bins)."""
    _, height, width, channels = front_end.input_shape
    return (channels, height, width) if isinstance(front_end.features, Spectrogram) else (channels, width)


def choose_device(name: str) -> torch.device:
    """`auto` is a GPU if there is one."""
    if name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.ones(1, device=name).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise InputError(
            f"Torch cannot use the device {name!r} here. Pass --device auto or cpu, or a GPU that this machine "
            "has, such as cuda:0 or mps."
        ) from error
    return torch.device(name)


@contextmanager
def threads_for(parameters: int) -> Iterator[None]:
    """A small model gains nothing from threads, stalls when they share a core, and its sums depend on them."""
    before = torch.get_num_threads()
    torch.set_num_threads(1 if parameters < ONE_THREAD_PARAMETERS else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def seeded(*seed: int) -> Iterator[np.random.Generator]:
    """Seed torch inside the block, and leave the caller's random numbers as they were."""
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(int(rng.integers(1 << 63)))
        yield rng


class Inputs:
    """Batches of a model's input: the device's int8 features, as floats.

    A spectrogram costs more than the network that reads it, so with `keep` each is made once, while they fit
    in `KEPT_BYTES`.
    """

    def __init__(self, front_end: FrontEnd, windows: Windows, model: nn.Module, keep: bool = False) -> None:
        self.front_end = front_end
        self.windows = windows
        self._device = device_of(model)
        self._any_width = front_end.any_montage and isinstance(model, AnyMontage)
        keep = keep and isinstance(front_end.features, Spectrogram)
        self._room = KEPT_BYTES // math.prod(front_end.input_shape) if keep else 0
        self._kept: dict[int, Int8] = {}

    def augmented(
        self, indices: Int64, rng: np.random.Generator, artefacts: Artefacts | None = None
    ) -> tuple[Tensor, Floats | None]:
        """Changed at random before the features saturate. With `artefacts`, also each one's part at their bar."""
        windows = self.windows
        if self._any_width:
            samples = remontaged(windows, indices, rng)
        else:
            samples = windows.filtered(indices).astype(np.float32)
        at_bar = None
        if artefacts:
            at_bar = artefacts.disturb(samples, windows.labels[indices] == windows.positive, rng)
        features = self.front_end.features.apply(regained(samples, self._any_width, rng))
        return self.as_batch(features), at_bar

    def _kept_features(self, indices: list[int]) -> Int8:
        new = sorted(set(indices) - self._kept.keys())
        features = self.front_end.features.apply(self.windows.filtered(np.array(new, np.int64)))
        made = dict(zip(new, features, strict=True))
        batch = np.stack([made[index] if index in made else self._kept[index] for index in indices])
        if len(self._kept) < self._room:
            self._kept |= made
        return batch

    def __call__(self, indices: Int64) -> Tensor:
        if self._room:
            return self.as_batch(self._kept_features(indices.tolist()))
        width = int(self.windows.widths[indices].max()) if self._any_width else None
        return self.as_batch(self.front_end.features.apply(self.windows.filtered(indices, width)))

    def as_batch(self, features: Int8) -> Tensor:
        batch = torch.from_numpy(features).to(self._device).movedim(3, 1)
        return batch.reshape(len(features), -1, *input_shape(self.front_end)[1:]) * INPUT_SCALE


def batches(indices: Int64, front_end: FrontEnd) -> list[Int64]:
    size = max(1, BATCH_VALUES // math.prod(front_end.input_shape))
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def device_of(model: nn.Module) -> torch.device:
    return next(model.parameters()).device


def _predict_overlapping(model: AnyMontage, front_end: FrontEnd, windows: Windows) -> Floats:
    logits = np.empty((len(windows), 1, model.spec.classes), np.float32)
    with step("Classifying windows", len(windows)) as advance:
        for indices, signal, starts in stretches(front_end, windows):
            x = torch.from_numpy(signal).to(device_of(model)).T * INPUT_SCALE
            logits[indices, 0] = model.overlapping(x, torch.from_numpy(starts)).cpu().numpy()
            advance(len(indices))
    return logits


@torch.no_grad()
def predict(model: nn.Module, front_end: FrontEnd, windows: Windows, samples: int = 1) -> Floats:
    """Logits for every window, (windows, samples, classes), in eval mode.

    Only a Bayesian model has more than one sample. Its k-th has the same weights for every window and in
    every call; asked for one, it uses its means.
    """
    model.eval()
    if front_end.any_montage and isinstance(model, AnyMontage):
        return _predict_overlapping(model, front_end, windows)
    draws = []
    if isinstance(model, BayesianCnn) and samples > 1:
        generator = torch.Generator().manual_seed(0)
        draws = [model.draw(generator) for _ in range(samples)]
    inputs = Inputs(front_end, windows, model)
    logits = []
    with step("Classifying windows", len(windows)) as advance:
        for indices in batches(np.arange(len(windows)), front_end):
            x = inputs(indices)
            by_sample = [model(x, weights) for weights in draws] if draws else [model(x)]
            logits.append(torch.stack(by_sample, dim=1).cpu())
            advance(len(indices))
    return torch.cat(logits).numpy()


def _streamed_logits(pipeline: Pipeline, windows: Windows) -> Iterator[tuple[Int64, Int8]]:
    """By the compiled library, which computes each row once. It is built for all of the pipeline's channels."""
    library, front_end = HostLibrary(pipeline), pipeline.front_end
    assert front_end.hop_rows
    for indices, signal, starts in stretches(front_end, windows):
        columns = windows.segments[windows.segment[indices[0]]].columns
        yield indices, library.logits(signal[:, columns])[starts // front_end.hop_rows]


def _reference_logits(pipeline: Pipeline, windows: Windows) -> Iterator[tuple[Int64, Int8]]:
    front_end = pipeline.front_end
    if front_end.any_montage:
        for indices, signal, starts in stretches(front_end, windows):
            yield indices, run_overlapping(pipeline.graph, signal, starts)
        return
    for indices in batches(np.arange(len(windows)), front_end):
        yield indices, run_graph(pipeline.graph, front_end.features.apply(windows.filtered(indices)))


def _is_worth_compiling(front_end: FrontEnd, windows: Windows) -> bool:
    """The library needs unbroken windows whose features do not depend on where a window starts."""
    streams = front_end.time_axis == 2 and front_end.hop_rows is not None
    unbroken = windows.complete and (windows.hop, windows.channels) == (front_end.hop, front_end.channels)
    mostly_present = 2 * windows.widths.sum() >= len(windows) * len(front_end.channels)
    return bool(streams and unbroken and mostly_present and windows.widths.sum() >= COMPILED_FROM)


def graph_logits(pipeline: Pipeline, windows: Windows) -> Int8:
    """The int8 network's output for every window, as the device computes it."""
    logits = np.empty((len(windows), pipeline.logits), np.int8)
    compute = _streamed_logits if _is_worth_compiling(pipeline.front_end, windows) else _reference_logits
    with step("Classifying windows in int8", len(windows)) as advance:
        for indices, outputs in compute(pipeline, windows):
            logits[indices] = outputs
            advance(len(indices))
    return logits
