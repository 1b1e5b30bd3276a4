"""What exists only so that the images, files and programs of earlier releases keep working.

A baseline of format 1 needs no code. It lacks only `amplifier`, whose default stands for int16 samples.
"""

from dataclasses import replace

from ..core.decision import Decisions
from .streamed_decision import StreamedDecision

Moment = StreamedDecision
"""The name that the first release gave it."""

TABLE_MARK = b"recording,time_s,score,uncertainty,state,active,alarm,mismatch"
"""How a table of decisions begins in every release. Earlier ones had no further columns."""

JUDGED_CHANNELS = 0
"""Of an image of an earlier release, which refuses the request TROUBLE and judges no channel's contact."""


def with_untold_fault(decided: Decisions, expected: Decisions) -> Decisions:
    """The device's decisions, with the reference's fault where the device may be unable to tell of one.

    Only a run of format 1 or 2 judges no contact, and an earlier release may have built its image.
    """
    judges_contact = decided.muted.shape[1] > 0
    return decided if judges_contact else replace(decided, fault=expected.fault)
