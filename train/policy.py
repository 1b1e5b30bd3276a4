"""From a model's log-odds to the alarm policy, and to its scores."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array, Int8, Int16, Int64
from ..core.decision import (
    LEVEL_ONE,
    MAX_UNCERTAINTY,
    MAX_VOTES,
    SCORE_ONE,
    UNKNOWN,
    Decisions,
    Modulator,
    Policy,
)
from ..core.errors import InputError
from ..core.records import ADDED
from ..core.run import Run
from ..eeg.dataset.auxiliary import Auxiliary, auxiliary_values, to_counts
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.alarm_rate import ENOUGH_ALARMS, for_alarm_rate
from ..eeg.scoring.curves import choose_threshold
from ..eeg.scoring.records import Scores
from ..eeg.scoring.scores import decide, score
from .methods.fusion import Fusion, clock_modulator, signal_modulator
from .methods.uncertainty import uncertainty_scores
from .notes import FromTraining
from .option_table import Options, filled

FOR_A_RATE = "false-alarms"
DETECTION_REFRACTORY_S = 30
AUXILIARY_COUNTS = 1 << 14
"""The largest training value of an auxiliary signal takes at most half of int16, which leaves room for later ones."""


@dataclass(frozen=True)
class ThresholdRule(FromTraining):
    """How the threshold is chosen: by a rule's name, as a probability, or `FOR_A_RATE` of false alarms.

    For a rate, it may be kept from falling below the probability `least_threshold`.
    """

    threshold: str | float = "f1"
    false_alarms_per_day: float | None = field(default=None, metadata=ADDED)
    least_threshold: float | None = field(default=None, metadata=ADDED)


@dataclass(frozen=True, eq=False)
class Assessed:
    """A model's decisions on some windows, and their scores."""

    windows: Windows
    decisions: Decisions
    scores: Scores


@dataclass(frozen=True)
class _Alarm:
    """An alarm needs `share` of the decisions of the last `span_s` to be positive.

    For a rate of false alarms, the span is chosen among `choices_s`.
    """

    span_s: float
    share: float
    choices_s: tuple[float, ...]

    def smoothing(self, span_s: float, hop_s: float) -> tuple[int, int]:
        n = int(np.clip(round(span_s / hop_s), 1, MAX_VOTES))
        return math.ceil(self.share * n), n

    def choices(self, hop_s: float) -> list[tuple[int, int]]:
        """The distinct k and n of `choices_s`."""
        return list(dict.fromkeys(self.smoothing(span_s, hop_s) for span_s in self.choices_s))


_ALARMS = {"detect": _Alarm(5, 0.75, (5, 8, 10)), "predict": _Alarm(180, 0.6, (180, 300, 600))}


def _clock(train: Windows, fusion: Fusion) -> Modulator:
    onsets_s = np.array([seizure.clock_s for seizure in train.seizures if seizure.clock_s != UNKNOWN])
    if not len(onsets_s):
        raise InputError("No training seizure has a known time of day. Leave out --time-of-day.")
    return clock_modulator(onsets_s, fusion)


def _signals(train: Windows, auxiliary: Auxiliary, fusion: Fusion) -> tuple[Modulator, ...]:
    modulators = []
    for name, values in zip(auxiliary.names, auxiliary.at(train).T, strict=True):
        known = train.usable & ~np.isnan(values)
        positive = known & (train.labels == train.positive)
        if not positive.any() or positive.sum() == known.sum():
            raise InputError(
                f"{auxiliary.path} does not give {name!r} for training windows of both classes. Its files must be "
                f"named as in the corpus, such as {train.segments[0].recording.name}, or its dates be theirs."
            )
        # A power of ten, so that firmware can scale its sensor's value by eye.
        largest = max(np.abs(values[known]).max(), 1e-9)
        counts_per_unit = 10.0 ** math.floor(math.log10(AUXILIARY_COUNTS / largest))
        inside = to_counts(values[positive], counts_per_unit)
        overall = to_counts(values[known], counts_per_unit)
        seizures = max(len(train.seizures), 1)
        modulators.append(signal_modulator(name, inside, overall, seizures, counts_per_unit, fusion))
    return tuple(modulators)


def first_policy(train: Windows, options: Options, auxiliary: Auxiliary | None, bayesian: bool) -> Policy:
    """All of the policy but its threshold. The modulators are fitted here, on training data alone."""
    chosen = filled(options)
    fusion = chosen["fusion"]
    alarm = _ALARMS[train.task]
    k, n = options.get("smoothing", alarm.smoothing(alarm.span_s, train.hop_s))
    usual_s: float = DETECTION_REFRACTORY_S
    if train.task == "predict":
        usual_s = train.rules.horizon_s + train.rules.occurrence_s
    return Policy(
        k=k,
        n=n,
        refractory=round(float(options.get("refractory_s", usual_s)) / train.hop_s),
        max_uncertainty=round(chosen["max_uncertainty"] * LEVEL_ONE) if bayesian else MAX_UNCERTAINTY,
        level_centre="threshold" if bayesian else "half",
        fusion=fusion,
        clock=_clock(train, fusion) if chosen["time_of_day"] else None,
        auxiliary=_signals(train, auxiliary, fusion) if auxiliary else (),
    )


def threshold_rule(options: Options, validation: Windows) -> ThresholdRule:
    has_events = validation.continuous and validation.complete
    if "false_alarms" in options and not has_events:
        raise InputError(
            "--false-alarms needs continuous recordings, and a split that keeps them whole. For clips or a shuffled "
            "split, use --threshold f1."
        )
    if "threshold" in options or not has_events:
        return ThresholdRule(options.get("threshold", "f1"))
    return ThresholdRule(FOR_A_RATE, float(filled(options)["false_alarms"]))


def shows_rate(per_day: float, validation: Windows) -> bool:
    """Whether there is enough background to see this rate of false alarms, and so to lower a threshold."""
    return bool(per_day * validation.background_h / 24 >= ENOUGH_ALARMS)


def at_threshold(policy: Policy, probability: float) -> Policy:
    """A score of 1 has only been rounded to that, so it does not reach a threshold of 1."""
    if probability == 1:
        return replace(policy, threshold=SCORE_ONE + 1)
    return replace(policy, threshold=round(probability * SCORE_ONE))


def with_threshold(
    policy: Policy,
    rule: ThresholdRule,
    windows: Windows,
    odds: Int64,
    auxiliary: Int16 | None,
    choose_smoothing: bool = False,
) -> Policy:
    """The policy with the threshold that the rule gives on these validation log-odds."""
    if not isinstance(rule.threshold, str):
        return at_threshold(policy, rule.threshold)
    if rule.threshold == "half":
        return at_threshold(policy, 0.5)
    if rule.false_alarms_per_day is None:
        scores = decide(policy, windows, odds, auxiliary).score
        return replace(policy, threshold=choose_threshold(windows, scores, rule.threshold))

    # A level about the threshold is not known before the threshold is. Its limit then only takes alarms away.
    unlimited = policy if policy.level_centre == "half" else replace(policy, max_uncertainty=MAX_UNCERTAINTY)
    candidates = [unlimited]
    if choose_smoothing:
        candidates = [replace(unlimited, k=k, n=n) for k, n in _ALARMS[windows.task].choices(windows.hop_s)]
    chosen = for_alarm_rate(candidates, windows, odds, auxiliary, rule.false_alarms_per_day)
    threshold = max(chosen.threshold, round((rule.least_threshold or 0) * SCORE_ONE))
    return replace(chosen, threshold=threshold, max_uncertainty=policy.max_uncertainty)


def choose_policy(run: Run, windows: Windows, odds: Int64) -> Policy:
    """The run's policy, with its threshold chosen again by the run's own rule on these validation log-odds."""
    auxiliary = auxiliary_values(run, windows)
    return with_threshold(run.manifest.policy, ThresholdRule.of(run), windows, odds, auxiliary)


def scored(
    policy: Policy, windows: Windows, odds: Int64, auxiliary: Int16 | None, logits: Array | None
) -> Assessed:
    """`logits`, float or int8, add the scores over all classes where there are more than two."""
    integers: Int8 | None = logits if logits is not None and logits.dtype == np.int8 else None
    decisions = decide(policy, windows, odds, auxiliary, integers)
    predicted = None
    if logits is not None and len(windows.classes) > 2:
        predicted = logits.reshape(len(windows), -1, len(windows.classes)).mean(axis=1).argmax(axis=1)
    scores = score(windows, decisions, predicted, policy)
    if odds.shape[1] > 1:
        scores = replace(scores, uncertainty=uncertainty_scores(windows, decisions, policy))
    return Assessed(windows, decisions, scores)


def assess(
    run: Run,
    policy: Policy,
    windows: Windows,
    odds: Int64,
    *,
    logits: Array | None = None,
    auxiliary: str | Path | None = None,
) -> Assessed:
    """The device's decisions on log-odds of shape (windows, samples), and their scores."""
    return scored(policy, windows, odds, auxiliary_values(run, windows, auxiliary), logits)
