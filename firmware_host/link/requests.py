"""Requests that take effect exactly once, over a line that loses, flips and repeats bytes.

One request is under way at a time, which is all the flow control that a device needs. When its reply is
late or something arrives damaged, the host does not send it again blindly, as the device may only be busy.
It pings. The line keeps order, so a ping that is answered before the request proves a loss.
"""

import secrets
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Protocol

from ...core.errors import CheckFailed
from .frames import REPLY, SEQUENCES, Frame, FrameReader, Kind

PATIENCE_S = 6.0
"""A request without a reply is given up after this long."""

# The first ping goes out after a few times the usual delay of a reply, and each further one waits twice as long.
# These figures are judgements. They decide how soon a loss is noticed, and never whether it is mended.
USUAL_DELAYS_BEFORE_PING = 3
SHORTEST_WAIT_S = 0.02
LONGEST_WAIT_S = 0.5
FIRST_USUAL_DELAY_S = 0.05
AVERAGED_REPLIES = 8

PING_REPLY = REPLY | Kind.PING


class LinkLost(CheckFailed):
    """The device is gone, silent or broken."""


class DeviceReset(LinkLost):
    """The device has forgotten the session, and with it the signal so far."""


class Refused(LinkLost):
    """The device does not know this request, or not with this length."""


class Line(Protocol):
    """Bytes to and from a device. Both methods raise `LinkLost` once it is gone."""

    @property
    def name(self) -> str: ...

    def write(self, data: bytes) -> None: ...

    def read(self, timeout_s: float) -> bytes:
        """What has come, waiting for the first byte for about `timeout_s` at most."""


@dataclass
class Health:
    """Counts since the link was opened. `damaged` frames are those of both directions."""

    requests: int = 0
    retries: int = 0
    damaged: int = 0
    resets: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0


@dataclass
class _Attempt:
    """One sending of a request. `pings` has the sequence numbers of those that were sent after it."""

    sent_at: float
    wait_s: float
    next_ping_at: float
    pings: set[int] = field(default_factory=set)


class Link:
    def __init__(self, line: Line, patience_s: float = PATIENCE_S) -> None:
        self.line = line
        self.health = Health()
        self._patience_s = patience_s
        self._reader = FrameReader()
        self._arrived: deque[Frame | None] = deque()
        self._sequence = secrets.randbelow(SEQUENCES)  # so that no earlier session's reply is taken for ours
        self._ping = 0
        self._usual_delay_s = FIRST_USUAL_DELAY_S

    def request(self, kind: Kind, payload: bytes = b"") -> bytes:
        """The payload of the device's reply."""
        self._sequence = (self._sequence + 1) % SEQUENCES
        self.health.requests += 1
        request = Frame(kind, self._sequence, payload).encode()
        deadline = time.monotonic() + self._patience_s
        received_before = self.health.bytes_received
        attempt = self._attempt(request)
        while True:
            now = time.monotonic()
            if now >= deadline and not self._receive_late():
                raise LinkLost(self._why_no_answer(heard=self.health.bytes_received > received_before))
            if not self._arrived:
                self._ping_if_due(attempt, now)
                self._receive(attempt.next_ping_at - now)
                continue
            frame = self._arrived.popleft()
            if frame is None or frame.kind == Kind.DAMAGED:
                self.health.damaged += 1
                if not attempt.pings:
                    attempt.next_ping_at = now
            elif frame.kind == PING_REPLY:
                if frame.sequence in attempt.pings:
                    self.health.retries += 1
                    attempt = self._attempt(request)
            elif self._answers(frame, kind):
                delay_s = now - attempt.sent_at
                self._usual_delay_s += (delay_s - self._usual_delay_s) / AVERAGED_REPLIES
                return frame.payload

    def _attempt(self, request: bytes) -> _Attempt:
        self._send(request)
        sent_at = time.monotonic()
        wait_s = min(max(USUAL_DELAYS_BEFORE_PING * self._usual_delay_s, SHORTEST_WAIT_S), LONGEST_WAIT_S)
        return _Attempt(sent_at, wait_s, next_ping_at=sent_at + wait_s)

    def _ping_if_due(self, attempt: _Attempt, now: float) -> None:
        if now < attempt.next_ping_at:
            return
        self._ping = (self._ping + 1) % SEQUENCES
        self._send(Frame(Kind.PING, self._ping).encode())
        attempt.pings.add(self._ping)
        attempt.wait_s = min(2 * attempt.wait_s, LONGEST_WAIT_S)
        attempt.next_ping_at = now + attempt.wait_s

    def _send(self, data: bytes) -> None:
        self.line.write(data)
        self.health.bytes_sent += len(data)

    def _receive(self, timeout_s: float) -> None:
        data = self.line.read(timeout_s)
        self.health.bytes_received += len(data)
        self._arrived.extend(self._reader.push(data))

    def _receive_late(self) -> bool:
        """Whether the reply is there after all, as it is when this process was the one that stood still."""
        if not self._arrived:
            self._receive(0)
        while self._arrived:
            frame = self._arrived[0]
            if frame is not None and frame.sequence == self._sequence:
                return REPLY < frame.kind < Kind.DAMAGED and frame.kind != PING_REPLY
            self._arrived.popleft()
        return False

    def _answers(self, frame: Frame, kind: Kind) -> bool:
        """Whether `frame` is the reply to the request under way. One that tells of a failure is raised."""
        if frame.kind == Kind.CRASHED:
            address = int.from_bytes(frame.payload[:4], "little")
            raise LinkLost(
                f"The firmware on {self.line.name} crashed at address {address:#010x}. "
                "The image may be damaged, or built for another board."
            )
        if frame.sequence != self._sequence or frame.kind < REPLY:
            return False
        if frame.kind == Kind.UNEXPECTED:
            raise DeviceReset(f"The device on {self.line.name} was reset.")
        if frame.kind != REPLY | kind:
            raise Refused(f"The device on {self.line.name} refused a {kind.name} request.")
        return True

    def _why_no_answer(self, heard: bool) -> str:
        if heard:
            cause = (
                "Bytes came, but no reply among them: check the baud rate and the cable, and that the board runs "
                "preictal's firmware."
            )
        else:
            cause = "It is silent: it may be unplugged, halted or not flashed."
        return f"No answer from {self.line.name} in {self._patience_s:.0f} s. {cause}"
