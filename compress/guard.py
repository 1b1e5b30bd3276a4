"""Whether the int8 model's alarms are as good as the float model's, on validation data."""

from collections.abc import Mapping
from typing import Any

from ..core.errors import CheckFailed

SENSITIVITY_FACTOR = 5
"""The share of seizures that may be lost, in units of the AUC that may be."""
ALARM_RISE = 0.5
SPARE_SEIZURES, SPARE_ALARMS = 1, 2
"""A count this small moves with any change of the model. It is no excuse for losing half of the seizures."""


def _counts(events: Mapping[str, Any]) -> tuple[int, int]:
    caught = events["detected"] if "detected" in events else events["predicted"]
    return caught, events["false_alarms"] + events.get("early_alarms", 0)


def check_alarms(
    floats: Mapping[str, Any], integers: Mapping[str, Any], training: Mapping[str, Any], max_loss: float
) -> dict[str, float]:
    """The counts of both models' scores, or `CheckFailed` if the int8 model's are too much worse."""
    before, after = floats.get("events"), integers.get("events")
    if not before or not after:
        return {}
    after = {key: value for key, value in after.items() if key in before}  # an older run has fewer scores
    (caught, false), (still_caught, now_false) = _counts(before), _counts(after)
    share = SENSITIVITY_FACTOR * max_loss
    asked_for = training.get("false_alarms_per_day", 0) * after["hours"] / 24
    halved = caught > 0 and 2 * still_caught <= caught
    lost = halved or caught - still_caught > max(share * after["seizures"], SPARE_SEIZURES)
    noisier = now_false > max(false + max(ALARM_RISE * false, SPARE_ALARMS), asked_for)
    if share < 1 and (lost or noisier):
        raise CheckFailed(
            f"The int8 model raises worse alarms on validation data. It catches {still_caught} of "
            f"{after['seizures']} seizures with {now_false} false alarms, where the float model catches {caught} with "
            f"{false}. Allow more room or --epochs, or pass --max-loss {1 / SENSITIVITY_FACTOR:g} to accept it. The "
            "run is unchanged."
        )
    return {
        "float_caught": caught,
        "int8_caught": still_caught,
        "float_false": false,
        "int8_false": now_false,
    }
