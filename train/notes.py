"""What a run's manifest says of its model and its training, as records.

`manifest.training` is one flat JSON object. It has the fields of `TrainingNotes`, of `Hyperparameters` and of
`ThresholdRule`, and each of them reads its own. Defaults are for the runs of earlier releases.
"""

from dataclasses import dataclass, field
from typing import Any, Self

from ..core.records import ADDED, parse
from ..core.run import MANIFEST, Run
from ..eeg.scoring.records import Scores
from .models import Spec


class FromTraining:
    """A record whose fields stand in `manifest.training`."""

    @classmethod
    def of(cls, run: Run) -> Self:
        return parse(cls, run.manifest.training, run.path / MANIFEST)


@dataclass(frozen=True)
class Epoch:
    """Personalising has no validation loss."""

    train_loss: float
    validation_loss: float | None


@dataclass(frozen=True, kw_only=True)
class TrainingNotes(FromTraining):
    """`options` are those that were given. `history` is empty if the weights were kept, and `best_epoch` counts from 1.

    `carried_over` counts the weights that came from `init`, and `samples` those of a Bayesian model.
    """

    options: dict[str, Any] = field(default_factory=dict)
    parameters: int = 0
    input_scale_uv: float | None = field(default=None, metadata=ADDED)
    carried_over: int | None = field(default=None, metadata=ADDED)
    history: tuple[Epoch, ...] = ()
    best_epoch: int = 0
    samples: int = 1
    adapt: str = "none"
    device: str = "cpu"


def spec_of(run: Run) -> Spec:
    return parse(Spec, run.manifest.model, run.path / MANIFEST)


def stored_scores(run: Run, part: str) -> Scores:
    """The float model's, on the "validation" or the "test" part. A run that came trained has none."""
    return Scores.from_dict(run.manifest.scores[part], run.path / MANIFEST)
