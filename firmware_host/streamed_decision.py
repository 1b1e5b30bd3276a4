"""What a stream tells of each decision."""

from dataclasses import dataclass

from .link.requests import Health


@dataclass(frozen=True)
class StreamedDecision:
    """One decision of the device. `score` is a probability, and `uncertainty` a level of which 1 is high.

    `state` is "negative", "positive", "uncertain" or "no signal". `active` holds for as long as the alarm's
    condition does, and `alarm` marks where one is raised. It is the `number`-th of `total`, which is 0 for a live
    source. `behind_s` is how late the stream is for its speed. `fault` holds while the detector has been blind too
    long, and `muted` names the channels that are in trouble. `warning` says why a file is no longer written.
    """

    recording: str
    time_s: float
    score: float
    uncertainty: float
    state: str
    active: bool
    alarm: bool
    mismatch: bool
    number: int
    total: int
    behind_s: float
    link: Health
    fault: bool = False
    muted: tuple[str, ...] = ()
    warning: str | None = None
