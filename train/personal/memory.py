"""What a detector keeps of its training, to rehearse while it learns a person. It is features, and no EEG."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Array, thinning
from ...core.errors import InputError
from ...core.frontend.front_end import FrontEnd
from ...core.graph.operators import Graph
from ...core.run import Run
from ...core.tflite.reader import read_tflite
from ...eeg.dataset.windows import Windows
from ...eeg.scoring.detection import outside_tolerances
from ..artefacts import Artefacts
from ..augmentation import regained, remontaged
from ..checkpoint import BESIDE_WEIGHTS
from ..inference import Inputs
from ..models import AnyMontage
from .features import channel_features
from .scorer import Scorer

HARDEST, RANDOM, SEIZURES, ARTEFACTS = 1500, 1000, 600, 600
"""Rows of each kind. Together they take 350 KB."""
SPACING = 3
"""Neighbouring windows are nearly the same, so of the hardest background every third is kept."""
ARTEFACTS_TRIED = 5
"""For each one that is kept."""
ARTEFACT_BATCH = 200
MOST_OF_THE_PERSON = 1000
"""Rows of each kind that personalising adds, over all its rounds."""
INHERITED = BESIDE_WEIGHTS + "int8"
"""The `.tflite` of the detector that a run started from, as long as their convolutions are the same."""


@dataclass(frozen=True, eq=False)
class Memory:
    """Each is (rows, features), of single channels. `rejected` are the false alarms that it has been taught."""

    background: Tensor
    artefacts: Tensor
    seizures: Tensor
    rejected: Tensor

    @classmethod
    def of(cls, run: Run) -> Self | None:
        """None for a run of another model, or from before memories were kept."""
        stored = run.weights()
        names = [BESIDE_WEIGHTS + kind.name for kind in fields(cls)]
        if not all(name in stored for name in names):
            return None
        width = stored["hidden.weight"].shape[1:] if "hidden.weight" in stored else None
        if any(stored[name].shape[1:] != width for name in names):
            raise InputError(f"{run.path} is damaged: its memory does not fit its model.")
        return cls(*(torch.tensor(stored[name], dtype=torch.float32) for name in names))

    def rows(self) -> Tensor:
        """Of all kinds."""
        return torch.cat([self.background, self.artefacts, self.seizures, self.rejected])

    def arrays(self) -> dict[str, Array]:
        return {BESIDE_WEIGHTS + name: rows.half().numpy() for name, rows in vars(self).items()}

    def with_person(self, seizures: Tensor, rejected: Tensor) -> Self:
        """So that a later round of personalising keeps what this one has taught."""
        earlier, kept = self.seizures[:SEIZURES], self.seizures[SEIZURES:]
        return replace(
            self,
            seizures=torch.cat([earlier, _thinned(torch.cat([kept, seizures]), MOST_OF_THE_PERSON)]),
            rejected=_thinned(torch.cat([self.rejected, rejected]), MOST_OF_THE_PERSON),
        )


def inherited_graph(run: Run) -> Graph | None:
    stored = run.weights()
    return read_tflite(stored[INHERITED].tobytes(), str(run.path)) if INHERITED in stored else None


def _thinned(rows: Tensor, most: int) -> Tensor:
    return rows[thinning(len(rows), most)]


def _highest(rows: Tensor, scorer: Scorer, most: int) -> Tensor:
    return rows[scorer(rows).argsort(descending=True, stable=True)[:most]]


def _artefacts(model: AnyMontage, front_end: FrontEnd, windows: Windows, background: Array) -> Tensor:
    """Made-up artefacts on the training background, as training itself adds them."""
    rng = np.random.default_rng(0)
    inputs = Inputs(front_end, windows, model)
    maker = Artefacts(1.0, front_end.window, front_end.rate_hz)
    drawn = rng.permutation(background)[: ARTEFACTS * ARTEFACTS_TRIED]
    parts = []
    for start in range(0, len(drawn), ARTEFACT_BATCH):
        samples = remontaged(windows, drawn[start : start + ARTEFACT_BATCH], rng)[:, :, :1].copy()
        maker.disturb(samples, np.zeros(len(samples), bool), rng)
        batch = inputs.as_batch(front_end.features.apply(regained(samples, True, rng)))
        parts.append(model.features_of(batch)[:, 0].cpu())
    return torch.cat(parts)


@torch.no_grad()
def remember(model: AnyMontage, front_end: FrontEnd, windows: Windows) -> Memory | None:
    """From one pass over a model's training windows. None if they lack seizures, or background away from those."""
    away = outside_tolerances(windows)
    background = np.flatnonzero(away & windows.usable & (windows.labels != windows.positive))
    ictal = np.flatnonzero(windows.usable & (windows.labels == windows.positive))
    if not (len(background) and len(ictal)):
        return None
    rng = np.random.default_rng(0)
    scorer = Scorer.of(model)
    is_background, is_random, is_seizure = np.zeros((3, len(windows)), bool)
    is_background[background] = True
    is_random[rng.permutation(background)[:RANDOM]] = True
    is_seizure[rng.permutation(ictal)[:SEIZURES]] = True
    nothing = torch.empty((0, model.hidden.in_features))
    hardest, random, seizures = nothing, [nothing], [nothing]
    for indices, features in channel_features(model, front_end, windows):
        candidates = torch.cat([hardest, features[is_background[indices]].flatten(0, 1)])
        hardest = _highest(candidates, scorer, HARDEST * SPACING)
        drawn = features[is_random[indices]]
        random.append(drawn[torch.arange(len(drawn)), rng.integers(features.shape[1], size=len(drawn))])
        seizures.append(scorer.highest_channels(features[is_seizure[indices]]))
    artefacts = _highest(_artefacts(model, front_end, windows, background), scorer, ARTEFACTS)
    return Memory(torch.cat([hardest[::SPACING], *random]), artefacts, torch.cat(seizures), nothing)
