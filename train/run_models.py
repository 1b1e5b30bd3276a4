"""A run's float and int8 models, ready to be assessed on any windows."""

from pathlib import Path

from ..core.arrays import Array, Int64
from ..core.decision import Policy, float_odds
from ..core.errors import InputError
from ..core.frontend.front_end import FrontEnd
from ..core.run import Run
from ..eeg.dataset.windows import Windows
from .checkpoint import load_model
from .inference import graph_logits, predict, threads_for
from .models import count_parameters
from .notes import TrainingNotes
from .policy import Assessed, assess, at_threshold


class RunModels:
    """At the run's own threshold or another. The deployed model is the int8 one, or until there is one the float."""

    def __init__(self, run: Run, threshold: float | None, auxiliary: str | Path | None) -> None:
        if threshold is not None and not 0 <= threshold <= 1:
            raise InputError(f"The threshold is {threshold:g}. It is a probability, from 0 to 1.")
        self._run = run
        self._threshold = threshold
        self._auxiliary = auxiliary
        self._model = load_model(run)
        self.pipeline = run.pipeline() if run.compression() is not None else None

    @property
    def front_end(self) -> FrontEnd:
        """The deployed model's."""
        return (self.pipeline or self._run.manifest).front_end

    @property
    def policy(self) -> Policy:
        """The deployed model's, at the threshold that was asked for."""
        return self._at_threshold((self.pipeline or self._run.manifest).policy)

    def _at_threshold(self, policy: Policy) -> Policy:
        return policy if self._threshold is None else at_threshold(policy, self._threshold)

    def _assessed(self, policy: Policy, windows: Windows, odds: Int64, logits: Array) -> Assessed:
        policy = self._at_threshold(policy)
        return assess(self._run, policy, windows, odds, logits=logits, auxiliary=self._auxiliary)

    def in_float(self, windows: Windows) -> Assessed:
        manifest = self._run.manifest
        with threads_for(count_parameters(self._model)):
            logits = predict(self._model, manifest.front_end, windows, TrainingNotes.of(self._run).samples)
        return self._assessed(manifest.policy, windows, float_odds(logits, manifest.positive), logits)

    def deployed(self, windows: Windows) -> Assessed:
        if self.pipeline is None:
            return self.in_float(windows)
        logits = graph_logits(self.pipeline, windows)
        return self._assessed(self.pipeline.policy, windows, self.pipeline.odds(logits), logits)
