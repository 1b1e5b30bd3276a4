"""From the network's log-odds to scores and alarms, in integers.

Float and int8 models are scored by this same logic, which is the device's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Literal, Self

import numpy as np

from .arrays import Array, Bools, Int8, Int64
from .errors import InputError
from .fixedpoint import isqrt
from .records import ADDED

ODDS_ONE = 256
"""A natural log-odds of 1, and a ratio of 1."""
SCORE_ONE = 32768
"""A probability of 1."""
LEVEL_ONE = 4096
"""An uncertainty level of 1. Most levels are below 0.01, and must still differ."""
MAX_UNCERTAINTY = 10 * LEVEL_ONE
MAX_ODDS = 32767
UNKNOWN = -32768
"""A clock or auxiliary value that has not been set. It leaves the score alone."""
DAY_S = 86400
FAULT_S = 30
"""A detector that is blind for this long could miss the whole of a usual seizure."""
MAX_VOTES = 1024
LOGISTIC_STEP = 32
_TABULATED_ODDS = np.arange(0, 12 * ODDS_ONE + 1, LOGISTIC_STEP)
"""At log-odds of 12 the probability has rounded to 1."""
LOGISTIC = np.round(SCORE_ONE / (1 + np.exp(-_TABULATED_ODDS / ODDS_ONE))).astype(np.int64)


class State(IntEnum):
    NEGATIVE = 0
    POSITIVE = 1
    UNCERTAIN = 2
    NO_SIGNAL = 3

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Modulator:
    """Evidence from outside the EEG: value v selects `table[(v - low) // bin_width]`, clamped to the table.

    Entries are log likelihood ratios (`add` fusion) or ratios (`multiply`), times `ODDS_ONE`. An auxiliary
    value is the int16 nearest to the measurement times `counts_per_unit`.
    """

    name: str
    low: int
    bin_width: int
    table: tuple[int, ...]
    counts_per_unit: float = 1.0

    def __post_init__(self) -> None:
        if self.bin_width < 1 or not self.table or max(map(abs, self.table)) > MAX_ODDS:
            raise InputError(f"The table of {self.name!r} needs bins of width 1 or more, with int16 entries.")

    def entries(self, values: Array) -> Int64:
        bins = (values.astype(np.int64) - self.low) // self.bin_width
        return np.array(self.table, np.int64).take(bins, mode="clip")


@dataclass(frozen=True)
class Policy:
    """A decision is positive if its score reaches `threshold` and its uncertainty does not pass
    `max_uncertainty`. An alarm is raised when `k` of the last `n` are positive, and the next no sooner than
    `refractory` decisions later. `clock` takes the second of the day.

    The uncertainty level is the deviation of the sampled probabilities over their mean's distance from the
    `level_centre`. About the threshold it says how firm the decision is; runs of format 1 have it about a half.
    """

    threshold: int = SCORE_ONE // 2
    k: int = 1
    n: int = 1
    refractory: int = 0
    max_uncertainty: int = MAX_UNCERTAINTY
    fusion: Literal["add", "multiply"] = "add"
    clock: Modulator | None = None
    auxiliary: tuple[Modulator, ...] = ()
    level_centre: Literal["half", "threshold"] = field(default="half", metadata=ADDED)

    def __post_init__(self) -> None:
        if not 1 <= self.k <= self.n <= MAX_VOTES:
            raise InputError(f"Smoothing of {self.k} in {self.n} is not possible: 1 ≤ k ≤ n ≤ {MAX_VOTES}.")
        if not (0 <= self.threshold <= SCORE_ONE + 1 and 0 <= self.refractory < 2**31):
            raise InputError("The threshold must be a probability, and the refractory time not negative.")

    @property
    def centre(self) -> int:
        """The score from which the uncertainty level measures its distance."""
        return self.threshold if self.level_centre == "threshold" else SCORE_ONE // 2

    def evidence(self, clock_s: Array | None, auxiliary: Array | None) -> list[tuple[Modulator, Array]]:
        """The modulators in the order in which they are fused, each with its values."""
        evidence = []
        if self.clock and clock_s is not None:
            evidence.append((self.clock, clock_s))
        if auxiliary is not None:
            evidence.extend(zip(self.auxiliary, auxiliary.T, strict=True))
        return evidence


@dataclass(frozen=True, eq=False)
class Decisions:
    """A row for each decision. `active` is the k-of-n condition; `alarm` marks where an alarm is raised.

    `fault` holds while the detector has been blind too long. `muted` has a column for each channel, and none for a
    run of format 1 or 2.
    """

    logits: Int8
    score: Int64
    uncertainty: Int64
    state: Int64
    active: Bools
    alarm: Bools
    fault: Bools = field(default_factory=lambda: np.empty(0, bool))
    muted: Bools = field(default_factory=lambda: np.empty((0, 0), bool))

    def __post_init__(self) -> None:
        if not len(self.fault):
            object.__setattr__(self, "fault", np.zeros(len(self), bool))
        if not self.muted.shape[1]:
            object.__setattr__(self, "muted", np.zeros((len(self), 0), bool))

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: slice | Array) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = [column.name for column in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def margins(logits: Array, positive: int) -> Array:
    """The positive class's logit less the largest of the others, over the last axis."""
    result: Array = logits[..., positive] - np.delete(logits, positive, axis=-1).max(axis=-1)
    return result


def float_odds(logits: Array, positive: int) -> Int64:
    """A float model's logits, (count, samples, classes), as the log-odds that `Decider` takes."""
    rounded = np.round(margins(logits, positive) * ODDS_ONE)
    odds: Int64 = np.clip(rounded, -MAX_ODDS, MAX_ODDS).astype(np.int64)
    return odds


def clock_after(start_s: int, frames: Array, rate_hz: float) -> Int64:
    """The device's second of the day, `frames` frames after it was set to `start_s`."""
    if start_s == UNKNOWN:
        return np.full(len(frames), UNKNOWN)
    rate_millihertz = round(rate_hz * 1000)
    clock: Int64 = (start_s + frames.astype(np.int64) * 1000 // rate_millihertz) % DAY_S
    return clock


def score(policy: Policy, odds: Int64, clock_s: Array | None, auxiliary: Array | None) -> tuple[Int64, Int64]:
    """Mean probability and uncertainty level of log-odds (count, samples), after fusion.

    `clock_s` is (count,) and `auxiliary` (count, signals); None stands for values that are all `UNKNOWN`.
    """
    for modulator, values in policy.evidence(clock_s, auxiliary):
        entry = modulator.entries(values)[:, None]
        fused = odds + entry if policy.fusion == "add" else odds * entry // ODDS_ONE
        odds = np.where(values[:, None] == UNKNOWN, odds, np.clip(fused, -MAX_ODDS, MAX_ODDS))

    index, part = np.divmod(np.minimum(abs(odds), (len(LOGISTIC) - 1) * LOGISTIC_STEP - 1), LOGISTIC_STEP)
    upper = LOGISTIC[index] + (LOGISTIC[index + 1] - LOGISTIC[index]) * part // LOGISTIC_STEP
    chances = np.where(odds < 0, SCORE_ONE - upper, upper)
    samples = odds.shape[1]
    total = chances.sum(axis=1)
    # Both are `samples` times their usual value, which cancels in the ratio.
    spread = isqrt(samples * (chances * chances).sum(axis=1) - total * total)
    distance = np.maximum(abs(total - samples * policy.centre), 1)
    level = (spread * LEVEL_ONE + distance - 1) // distance  # rounded up, so that no spread shows as none
    return total // samples, np.minimum(level, MAX_UNCERTAINTY)


def fault_decisions(hop_s: float) -> int:
    """How many blind decisions in a row raise the fault."""
    return math.ceil(FAULT_S / hop_s - 1e-9)  # a hop that divides the time must not round up


class Decider:
    """Decides on one unbroken signal, in chunks of any size, once every `hop_s`."""

    def __init__(self, policy: Policy, hop_s: float = 1.0) -> None:
        self._policy = policy
        self._fault_decisions = fault_decisions(hop_s)
        self._recent = np.zeros(policy.n, bool)
        self._wait = self._blindness = 0
        self._fault = False

    def _faults(self, no_signal: Bools) -> Bools:
        """A decision with a signal makes up for one without, so a detector that is mostly blind is at fault too.

        The fault ends when half of the blindness is made up for.
        """
        faults = np.zeros(len(no_signal), bool)
        most = self._fault_decisions
        if not self._blindness and not no_signal.any():
            return faults
        for index, blind in enumerate(no_signal.tolist()):
            self._blindness = min(self._blindness + 1, most) if blind else max(self._blindness - 1, 0)
            self._fault = self._blindness == most or (self._fault and 2 * self._blindness > most)
            faults[index] = self._fault
        return faults

    def push(
        self,
        odds: Int64,
        no_signal: Bools,
        clock_s: Array | None = None,
        auxiliary: Array | None = None,
        logits: Int8 | None = None,
        muted: Bools | None = None,
    ) -> Decisions:
        """Decide on log-odds (count, samples). `logits` and `muted` are only passed through."""
        policy = self._policy
        mean, level = score(policy, odds, clock_s, auxiliary)
        state = np.select(
            [no_signal, level > policy.max_uncertainty, mean >= policy.threshold],
            [State.NO_SIGNAL, State.UNCERTAIN, State.POSITIVE],
            State.NEGATIVE,
        )
        votes = np.concatenate([self._recent, state == State.POSITIVE])
        self._recent = votes[-policy.n :]
        running = np.cumsum(votes)
        active = (running[policy.n :] - running[: -policy.n] >= policy.k) & ~no_signal
        alarm = np.zeros(len(odds), bool)
        for index in np.flatnonzero(active).tolist():
            if index >= self._wait:
                alarm[index] = True
                self._wait = index + policy.refractory
        self._wait = max(0, self._wait - len(odds))
        if logits is None:
            logits = np.zeros((len(odds), 0), np.int8)
        if muted is None:
            muted = np.zeros((len(odds), 0), bool)
        return Decisions(logits, mean, level, state, active, alarm, self._faults(no_signal), muted)
