"""The numbers and switches of one training, from the options and the model's own defaults."""

from dataclasses import dataclass

from ..eeg.dataset.windows import Windows
from .batches import EPOCH_WINDOWS, epoch_size
from .models import Model
from .notes import FromTraining
from .option_table import DEFAULTS, Options, filled
from .schedule import Keep, Schedule, Shape

FINE_TUNING = 0.2
"""The factor on the learning rate of a model that starts from a run with the same input."""


@dataclass(frozen=True, kw_only=True)
class Hyperparameters(FromTraining):
    """An epoch draws as many windows as there are, but at most `epoch_windows`.

    With `balance` it draws as many of each class, corpus and person. `hard_negatives` is the share of the background
    that is drawn from the windows that the model gets most wrong, and `artefacts` the share that gets one.
    """

    epochs: int
    epoch_windows: int = EPOCH_WINDOWS
    batch_size: int = Model.batch_size
    learning_rate: float = Model.learning_rate
    weight_decay: float = Model.weight_decay
    schedule: Shape = DEFAULTS["schedule"]
    patience: int = DEFAULTS["patience"]
    keep: Keep = Model.keep
    balance: bool = DEFAULTS["balance"]
    augment: bool = False
    hard_negatives: float = 0
    seed: int = DEFAULTS["seed"]
    artefacts: float = 0

    def timetable(self, adapts: bool) -> Schedule:
        return Schedule(self.epochs, self.patience, self.keep, self.schedule, adapts)


def choose_hyperparameters(
    model: Model, train: Windows, options: Options, fine_tunes: bool
) -> Hyperparameters:
    """All but the share of `artefacts`, which depends on the front end too."""
    count = int(train.usable.sum())
    chosen = filled(options)
    learning_rate = model.learning_rate * FINE_TUNING if fine_tunes else model.learning_rate
    mines = "hard_negatives" in options or (train.task == "detect" and train.continuous)
    return Hyperparameters(
        epochs=options.get("epochs", model.epochs),
        epoch_windows=options.get("epoch_windows", epoch_size(count)) or count,
        batch_size=options.get("batch_size", model.batch_size),
        learning_rate=options.get("learning_rate", learning_rate),
        weight_decay=options.get("weight_decay", model.weight_decay),
        schedule=chosen["schedule"],
        patience=chosen["patience"],
        keep=options.get("keep", "best" if fine_tunes else model.keep),
        balance=chosen["balance"],
        augment=chosen["augment"],
        hard_negatives=chosen["hard_negatives"] if mines else 0,
        seed=chosen["seed"],
    )
