"""Refusing a validation that would pass on nothing."""

from collections.abc import Iterator

from ...core.arrays import Array
from ...core.decision import State
from ...core.errors import CheckFailed
from ..endpoints import Endpoint
from ..link.device import Identity, Unit

DEAD_COUNTER = (
    "Disconnect any debugger, then export and flash the image again, or switch the board off and on."
)
NO_ALARM = (
    "No decision raised an alarm, so a device whose alarm is broken would have passed too. Stream more "
    "--decisions, or data with a seizure that the model finds."
)


def check_counter(identity: Identity, target: Endpoint) -> None:
    """Every built-in microcontroller can count its work. Of a user's own board that is not known."""
    board = target.board
    if identity.unit is None and board.built_in and not board.native:
        raise CheckFailed(
            f"The counter of {board.name} does not run, so no latency can be measured. {DEAD_COUNTER}"
        )


def gaps(records: Array, unit: Unit | None) -> Iterator[str]:
    """What the device's decisions fail to show, although they equal the reference's."""
    idle = int((records["work"] == 0).sum())
    if unit and idle:
        yield (
            f"The device counts {unit}, but reports no work for {idle:,} of {len(records):,} decisions: its counter "
            f"stands still. {DEAD_COUNTER}"
        )
    if len(records) and (records["state"] == State.NO_SIGNAL).all():
        yield (
            "No decision had a signal, so neither the threshold nor the alarm was tried. The data is flat, lost or "
            "out of range: choose other data, or more --decisions."
        )
