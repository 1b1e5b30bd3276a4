"""Whether the int8 model's alarms are as good as the float model's, on validation data."""

from ..core.errors import CheckFailed
from ..eeg.scoring.records import DetectionScores, Scores
from ..train.policy import ThresholdRule

SENSITIVITY_FACTOR = 5
"""The share of seizures that may be lost, in units of the AUC that may be."""
ALARM_RISE = 0.5
SPARE_SEIZURES, SPARE_ALARMS = 1, 2
"""A count this small moves with any change of the model. It is no excuse for losing half of the seizures."""


def check_alarms(floats: Scores, integers: Scores, rule: ThresholdRule, max_loss: float) -> dict[str, float]:
    """The counts of both models' scores, or `CheckFailed` if the int8 model's are too much worse."""
    before, after = floats.events, integers.events
    if not before or not after:
        return {}
    false_before, false_after = before.wrong_alarms, after.wrong_alarms
    if isinstance(before, DetectionScores) and before.early_alarms is None:  # format 1 did not count them
        false_after = after.false_alarms

    share = SENSITIVITY_FACTOR * max_loss
    halved = before.caught > 0 and 2 * after.caught <= before.caught
    lost = halved or before.caught - after.caught > max(share * after.seizures, SPARE_SEIZURES)
    tolerated = false_before + max(ALARM_RISE * false_before, SPARE_ALARMS)
    asked_for = (rule.false_alarms_per_day or 0) * after.hours / 24
    noisier = false_after > max(tolerated, asked_for)
    if share < 1 and (lost or noisier):
        raise CheckFailed(
            f"The int8 model raises worse alarms on validation data. It catches {after.caught} of {after.seizures} "
            f"seizures with {false_after} false alarms, where the float model catches {before.caught} with "
            f"{false_before}. Allow more room or --epochs, or pass --max-loss {1 / SENSITIVITY_FACTOR:g} to accept it. "
            "The run is unchanged."
        )
    return {
        "float_caught": before.caught,
        "int8_caught": after.caught,
        "float_false": false_before,
        "int8_false": false_after,
    }
