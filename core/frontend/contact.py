"""Whether each sample of an electrode or a channel can be trusted, in integers.

A sample is *gone* if it is lost, clipped or flat, or if the mains drowns it. A few gone samples are bridged. An
input that has too many is *muted* until it has been well for a while.
"""

import ctypes
import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Int32
from ..cc import load_shared
from ..errors import InputError

BRIDGE_S = 0.5
"""A longer loss mutes the input."""
GONE_WEIGHT = 3
"""A gone sample adds this much doubt and a good one takes 1 off, so doubt grows where over a quarter is gone."""
JUMP_UV = 3000
"""No EEG moves this far at once, not even under the muscle of a convulsion."""
CLIP_UV = 400
"""No EEG stands still this far from where it just was. Nor does an electrode stand still this far from zero."""
FLAT_S = 0.5
"""A channel that stands still for this long is flat."""
STUCK_S = 0.1
"""So is an electrode that stands still for this long, far from zero."""
MAINS_HZ = 50, 60
MAINS_UV = 400
"""From this amplitude on, the mains is near the rails of a headband. Under 1% of real Muse EEG has more."""
LISTENING_S = 0.3
"""Whole cycles of both 50 and 60 Hz, and enough of them to tell the mains from muscle."""
HIGHEST_LINE = 0.48
"""Of the rate. Nearer to Nyquist, the mains cannot be measured or notched."""
HOLD_S = 0.016
"""A gap is bridged at the mean of about a cycle of the mains, since the last sample may lie on a crest of it."""
FINEST_UV = 0.25
"""Finer counts lose their lowest bits before they are judged."""
LINE_BITS = 29
"""Of fraction, in a resonator's coefficient."""
NEVER_LOUD = 2**31 - 1
STATE_WORDS = 11
"""Of the C's `pi_contact`."""


class Trust(IntEnum):
    GOOD = 0
    BRIDGED = 1
    MUTED = 2


@dataclass(frozen=True)
class Contact:
    """A count at or beyond ±`rail` is lost. The others lose `shift` bits, and all sizes are in those units.

    A sample is gone if it is over `jump` from the held level, or repeats over `clip` from it. So is one that has
    repeated `flat` times, at least `far` from zero. The held level follows over 2 ** `smoothing` samples. Doubt
    that reaches `limit` mutes.

    The steps from sample to sample, cut to ±`reach`, pass two of Goertzel's resonators for `period` samples at a
    time. `lines` are their coefficients. The next period is gone if one of them has reached its size in `loud`,
    and accounts for most of the steps.
    """

    rail: int
    shift: int
    jump: int
    clip: int
    flat: int
    far: int
    smoothing: int
    limit: int
    period: int
    reach: int
    lines: tuple[int, int]
    loud: tuple[int, int]

    def __post_init__(self) -> None:
        sizes = self.rail, self.jump, self.clip, self.flat, self.limit, self.period, self.reach, *self.loud
        if not (
            all(1 <= size < 2**31 for size in sizes)
            and all(0 <= bits < 31 for bits in (self.shift, self.smoothing))
            and all(abs(value) <= 2**30 for value in (self.far, *self.lines))
        ):
            raise InputError(f"The check of contact cannot have these settings: {self}.")

    @property
    def numbers(self) -> tuple[int, ...]:
        """The members of the C's `pi_contact_plan` before its two arrays."""
        return (
            self.rail,
            self.shift,
            self.jump,
            self.clip,
            self.flat,
            self.far,
            self.smoothing,
            self.limit,
            self.period,
            self.reach,
        )

    @cached_property
    def words(self) -> tuple[int, ...]:
        """The C's `pi_contact_plan`."""
        return (*self.numbers, *self.lines, *self.loud)


def design_contact(rate_hz: float, uv_per_count: float, rail: int, *, electrode: bool) -> Contact:
    """For an `electrode` before pairs are made, or else for a channel.

    A flat channel is dead. An electrode may be flat at zero, as the reference is.
    """
    shift = max(math.ceil(math.log2(FINEST_UV / uv_per_count)), 0)
    unit_uv = uv_per_count * 2**shift
    period = max(round(LISTENING_S * rate_hz), 1)
    jump, clip = math.ceil(JUMP_UV / unit_uv), math.ceil(CLIP_UV / unit_uv)
    lines, loud = [], []
    reach = jump
    for line_hz in MAINS_HZ:
        heard = line_hz < HIGHEST_LINE * rate_hz
        angle = 2 * math.pi * line_hz / rate_hz if heard else math.pi / 2
        lines.append(round(2 * math.cos(angle) * 2**LINE_BITS))
        loud.append(math.ceil(MAINS_UV / unit_uv * math.sin(angle / 2) * period) if heard else NEVER_LOUD)
        reach = min(reach, int(2**26 * math.sin(angle) / period))  # so that a resonator stays within 28 bits
    return Contact(
        rail=rail,
        shift=shift,
        jump=jump,
        clip=clip,
        flat=max(round((STUCK_S if electrode else FLAT_S) * rate_hz), 2),
        far=clip if electrode else 0,
        smoothing=max(round(math.log2(HOLD_S * rate_hz)), 0),
        limit=GONE_WEIGHT * max(round(BRIDGE_S * rate_hz), 1),
        period=period,
        reach=reach,
        lines=(lines[0], lines[1]),
        loud=(loud[0], loud[1]),
    )


class _Input:
    """As `pi_contact` in pi_contact.h."""

    def __init__(self, spec: Contact) -> None:
        self.spec = spec
        self.started = self.muted = self.loud = False
        self.previous = self.held = self.repeats = self.doubt = self.heard = self.steps = 0
        self.tones = [(0, 0), (0, 0)]

    def is_gone(self, count: int) -> bool:
        spec = self.spec
        gone = True
        step = 0
        if abs(count) < spec.rail:
            sample = count >> spec.shift
            if not self.started:
                self.started = True
                self.previous = self.held = sample
            step = sample - self.previous
            self.previous = sample
            self.repeats = 0 if step else self.repeats + 1
            flat = self.repeats >= spec.flat and abs(sample) >= spec.far
            gone = self.loud or flat or abs(sample - self.held) > (spec.jump if step else spec.clip)
            if self.muted or not gone:
                self.held += (sample - self.held) >> spec.smoothing
        self._listen(min(max(step, -spec.reach), spec.reach))
        self.doubt = min(self.doubt + GONE_WEIGHT, spec.limit) if gone else max(self.doubt - 1, 0)
        if self.doubt in (0, spec.limit):
            self.muted = self.doubt == spec.limit
        return gone

    def _listen(self, step: int) -> None:
        spec = self.spec
        self.tones = [
            (step + (line * last >> LINE_BITS) - earlier, last)
            for line, (last, earlier) in zip(spec.lines, self.tones, strict=True)
        ]
        self.heard += 1
        self.steps += abs(step)
        if self.heard < spec.period:
            return
        self.loud = False
        for line, loud, (last, earlier) in zip(spec.lines, spec.loud, self.tones, strict=True):
            power = last**2 + earlier**2 - (line * last >> LINE_BITS) * earlier
            self.loud |= power >= max(loud, self.steps // 2) ** 2
        self.heard = self.steps = 0
        self.tones = [(0, 0), (0, 0)]


def contact_reference(spec: Contact, counts: Array) -> tuple[Array, Array, Array]:
    """The definition of what the C makes of `counts`, (frames, inputs). It is plain Python, and slow.

    Returns whether each sample is gone, its `Trust`, and the level that is held in its place.
    """
    gone, trust, held = np.zeros((3, *counts.shape), np.int64)
    for column, values in enumerate(counts.T.tolist()):
        state = _Input(spec)
        for row, count in enumerate(values):
            gone[row, column] = state.is_gone(count)
            trust[row, column] = Trust.MUTED if state.muted else gone[row, column]
            held[row, column] = state.held
    return gone.astype(bool), trust, held


@cache
def _compiled() -> Any:
    function = load_shared(Path(__file__).with_name("contact_host.c")).judge_frames
    array = np.ctypeslib.ndpointer(flags="C")
    function.argtypes = [array, ctypes.c_int32, array, array, ctypes.c_int64, array]
    function.restype = None
    return function


class ContactState:
    """Judges one unbroken signal of `electrodes`, in chunks of any size, with the device's own C."""

    def __init__(self, spec: Contact, electrodes: int) -> None:
        self._words = np.array(spec.words, np.int32)
        self._state = np.zeros((electrodes, STATE_WORDS), np.int32)

    def push(self, counts: Int32) -> Array:
        """Which of these `counts`, (frames, electrodes), are gone."""
        gone = np.empty(counts.shape, bool)
        _compiled()(self._words, len(self._state), self._state, np.ascontiguousarray(counts), len(gone), gone)
        return gone
