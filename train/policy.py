"""From a model's log-odds to the alarm policy, and to its scores."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, Int8, Int16, Int64
from ..core.decision import LEVEL_ONE, MAX_UNCERTAINTY, SCORE_ONE, UNKNOWN, Decisions, Modulator, Policy
from ..core.errors import InputError
from ..core.run import Run
from ..eeg.dataset.auxiliary import Auxiliary, auxiliary_values, to_counts
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.alarm_rate import ENOUGH_ALARMS, for_alarm_rate
from ..eeg.scoring.scores import choose_threshold, decide, score
from .methods.fusion import Fusion, clock_modulator, signal_modulator
from .methods.uncertainty import uncertainty_scores
from .options import Options


@dataclass(frozen=True)
class _Alarm:
    """An alarm needs `share` of the decisions of the last `span_s` to be positive.

    For a rate of false alarms, the span is chosen among `choices_s`.
    """

    span_s: float
    share: float
    choices_s: tuple[float, ...]

    def smoothing(self, span_s: float, hop_s: float) -> tuple[int, int]:
        n = int(np.clip(round(span_s / hop_s), 1, 1024))
        return math.ceil(self.share * n), n


_ALARMS = {"detect": _Alarm(5, 0.75, (5, 8, 10)), "predict": _Alarm(180, 0.6, (180, 300, 600))}
FALSE_ALARMS_PER_DAY = 4.0
DETECTION_REFRACTORY_S = 30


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
        counts_per_unit = 10.0 ** math.floor(math.log10(16384 / max(np.abs(values[known]).max(), 1e-9)))
        inside, overall = (to_counts(values[rows], counts_per_unit) for rows in (positive, known))
        seizures = max(len(train.seizures), 1)
        modulators.append(signal_modulator(name, inside, overall, seizures, counts_per_unit, fusion))
    return tuple(modulators)


def first_policy(train: Windows, options: Options, auxiliary: Auxiliary | None, bayesian: bool) -> Policy:
    """All of the policy but its threshold. The modulators are fitted here, on training data alone."""
    alarm, rules, fusion = _ALARMS[train.task], train.rules, options.get("fusion", "add")
    k, n = options.get("smoothing", alarm.smoothing(alarm.span_s, train.hop_s))
    usual_s = rules.horizon_s + rules.occurrence_s if train.task == "predict" else DETECTION_REFRACTORY_S
    return Policy(
        k=k,
        n=n,
        refractory=round(float(options.get("refractory_s", usual_s)) / train.hop_s),
        max_uncertainty=round(options.get("max_uncertainty", 1) * LEVEL_ONE) if bayesian else MAX_UNCERTAINTY,
        level_centre="threshold" if bayesian else "half",
        fusion=fusion,
        clock=_clock(train, fusion) if options.get("time_of_day") else None,
        auxiliary=_signals(train, auxiliary, fusion) if auxiliary else (),
    )


def threshold_rule(options: Options, validation: Windows) -> dict[str, Any]:
    """How the threshold is chosen, as a run records it: by a rule's name, as a number, or for a rate of alarms."""
    has_events = validation.continuous and validation.complete
    if "false_alarms" in options and not has_events:
        raise InputError(
            "--false-alarms needs continuous recordings, and a split that keeps them whole. For clips or a shuffled "
            "split, use --threshold f1."
        )
    if "threshold" in options or not has_events:
        return {"threshold": options.get("threshold", "f1")}
    return {
        "threshold": "false-alarms",
        "false_alarms_per_day": options.get("false_alarms", FALSE_ALARMS_PER_DAY),
    }


def shows_rate(rule: Mapping[str, Any], validation: Windows) -> bool:
    """Whether there is enough background to see the rule's rate of false alarms, and so to lower a threshold."""
    return bool(rule["false_alarms_per_day"] * validation.background_h / 24 >= ENOUGH_ALARMS)


def at_threshold(policy: Policy, probability: float) -> Policy:
    """A score of 1 has only been rounded to that, so it does not reach a threshold of 1."""
    return replace(policy, threshold=round(probability * SCORE_ONE) + (probability == 1))


def with_threshold(
    policy: Policy,
    rule: Mapping[str, Any],
    windows: Windows,
    odds: Int64,
    auxiliary: Int16 | None,
    choose_smoothing: bool = False,
) -> Policy:
    """The policy with the threshold that a `threshold_rule` gives on these validation log-odds."""
    name, alarm = rule.get("threshold", "f1"), _ALARMS[windows.task]
    if name == "half" or not isinstance(name, str):
        return at_threshold(policy, 0.5 if name == "half" else name)
    if name == "false-alarms":
        pairs = dict.fromkeys(alarm.smoothing(span_s, windows.hop_s) for span_s in alarm.choices_s)
        # A level about the threshold is not known before the threshold is. Its limit then only takes alarms away.
        free = policy if policy.level_centre == "half" else replace(policy, max_uncertainty=MAX_UNCERTAINTY)
        candidates = [replace(free, k=k, n=n) for k, n in pairs] if choose_smoothing else [free]
        chosen = for_alarm_rate(candidates, windows, odds, auxiliary, rule["false_alarms_per_day"])
        threshold = max(chosen.threshold, round(rule.get("least_threshold", 0) * SCORE_ONE))
        return replace(chosen, threshold=threshold, max_uncertainty=policy.max_uncertainty)
    scores = decide(policy, windows, odds, auxiliary).score
    return replace(policy, threshold=choose_threshold(windows, scores, name))


def choose_policy(run: Run, windows: Windows, odds: Int64) -> Policy:
    """The run's policy, with its threshold chosen again by the run's own rule on these validation log-odds."""
    manifest = run.manifest
    return with_threshold(manifest.policy, manifest.training, windows, odds, auxiliary_values(run, windows))


def scored(
    policy: Policy, windows: Windows, odds: Int64, auxiliary: Int16 | None, logits: Array | None
) -> tuple[Decisions, dict[str, Any]]:
    """`logits`, float or int8, add the scores over all classes where there are more than two."""
    integers: Int8 | None = logits if logits is not None and logits.dtype == np.int8 else None
    decisions, predicted = decide(policy, windows, odds, auxiliary, integers), None
    if logits is not None and len(windows.classes) > 2:
        predicted = logits.reshape(len(windows), -1, len(windows.classes)).mean(axis=1).argmax(axis=1)
    scores = score(windows, decisions, predicted, policy)
    if odds.shape[1] > 1:
        scores["uncertainty"] = uncertainty_scores(windows, decisions, policy)
    return decisions, scores


def assess(
    run: Run,
    policy: Policy,
    windows: Windows,
    odds: Int64,
    *,
    logits: Array | None = None,
    auxiliary: str | Path | None = None,
) -> tuple[Decisions, dict[str, Any]]:
    """The device's decisions on log-odds of shape (windows, samples), and their scores."""
    return scored(policy, windows, odds, auxiliary_values(run, windows, auxiliary), logits)
