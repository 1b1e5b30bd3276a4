"""From an amplifier's counts to a model's samples, in integers: what `preictal_push_raw` does."""

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Int16, Int32
from ..cc import load_shared
from ..errors import InputError
from ..files import sha256
from .contact import Contact, ContactState, contact_reference, design_contact
from .drift import LOST, MAX_LEVEL, STATE_WORDS, Drift, design_drift, drift_reference
from .front_end import FrontEnd
from .resampling import Resampler, design_resampler, resample_reference

VERSION = 2
"""Of the arithmetic. It is part of the hash, so that a device with another is never taken for this one."""
FORMER_VERSION = 1
"""That of the stage for runs of formats 1 and 2, which has no check of contact."""
WEIGHT_BITS = 22
"""The significant bits of the gain from counts to the model's samples."""

Terms = tuple[tuple[int, int], ...]
"""A channel as a sum of electrodes, each with its place in the frame and its sign."""


@dataclass(frozen=True, eq=False)
class RawStage:
    """A frame has a count of each of `electrodes`. One at or beyond ±`rail` is lost, and its channels with it.
    So is one that the check of `contact` finds gone.

    A channel is the sum of its terms times `weight`, less `gain_bits`. Then its offset is followed, and it is
    resampled.
    """

    electrodes: tuple[str, ...]
    rate_hz: float
    uv_per_count: float
    rail: int
    channels: tuple[Terms, ...]
    weight: int
    gain_bits: int
    drift: Drift
    resampler: Resampler
    contact: Contact | None = None

    @property
    def terms(self) -> list[tuple[int, int]]:
        """As the C has them: a sign and an electrode, as many for each channel. Those that fill up have sign 0."""
        width = max(map(len, self.channels))
        flat = []
        for terms in self.channels:
            first_electrode, _ = terms[0]
            flat += [(sign, electrode) for electrode, sign in terms]
            flat += [(0, first_electrode)] * (width - len(terms))
        return flat

    @property
    def used(self) -> list[int]:
        """The electrodes that any channel is made of."""
        return sorted({electrode for terms in self.channels for electrode, _ in terms})

    @property
    def plan(self) -> dict[str, int]:
        """The numbers of the C's `pi_raw_plan`, in its order."""
        resampler = self.resampler
        return {
            "channels": len(self.channels),
            "width": len(self.terms) // len(self.channels),
            "rail": self.rail,
            "weight": self.weight,
            "gain_bits": self.gain_bits,
            "drift_gain": self.drift.gain,
            "smoothing": self.drift.smoothing,
            "patience": self.drift.patience,
            "delay": resampler.delay,
            "tap_bits": resampler.tap_bits,
            "up": resampler.up,
            "down": resampler.down,
            "phases": len(resampler.taps),
        }

    @property
    def history_samples(self) -> int:
        return len(self.channels) * max(4 * self.resampler.delay, 1)

    @property
    def lost_flags(self) -> int:
        return len(self.channels) * (self.resampler.delay + 2)

    @cached_property
    def hash(self) -> str:
        """SHA-256, in hex, of all that decides the stage's output."""
        sizes = len(self.electrodes), self.terms, self.plan
        numbers = (VERSION, *sizes, self.contact.words) if self.contact else (FORMER_VERSION, *sizes)
        return sha256(ascii(numbers).encode() + self.resampler.taps.astype("<i2").tobytes())

    def counts(self, microvolts: Array) -> Int32:
        """`microvolts` as this amplifier would deliver them: clipped at its rails, and `LOST` for NaN."""
        counts = np.clip(np.rint(microvolts / self.uv_per_count), -self.rail, self.rail)
        return np.ascontiguousarray(np.where(np.isfinite(microvolts), counts, LOST), np.int32)


def rail_of(bits: int) -> int:
    """A converter that saturates does not always reach its very last count."""
    top = 1 << (bits - 1)
    return top - 1 - (top >> 12)


def design_raw(
    front: FrontEnd,
    electrodes: Sequence[str],
    channels: Sequence[Terms],
    rate_hz: float,
    bits: int,
    uv_per_count: float,
) -> RawStage:
    """The stage for the model with this `front` end. `channels` say how each of its own is made of `electrodes`.

    The amplifier gives counts of `bits` bits and `uv_per_count` microvolts, at `rate_hz`.
    """
    resampler = design_resampler(rate_hz, front.rate_hz)
    if resampler.up > front.hop * resampler.down:
        raise InputError(
            f"The model decides {1 / front.hop_s:g} times a second, and the amplifier gives only {rate_hz:g} frames."
        )
    gain = uv_per_count / front.uv_per_count
    gain_bits = WEIGHT_BITS - math.frexp(gain)[1]
    # Neither a channel's sum nor its level may pass 32 bits.
    most_terms = max(map(len, channels))
    rail = min(rail_of(bits), int(0.99 * MAX_LEVEL / (max(gain, 0.25) * most_terms)))
    contact = design_contact(rate_hz, uv_per_count, rail, electrode=True) if front.filter.contact else None
    return RawStage(
        electrodes=tuple(electrodes),
        rate_hz=rate_hz,
        uv_per_count=uv_per_count,
        rail=rail,
        channels=tuple(channels),
        weight=round(gain * 2**gain_bits),
        gain_bits=gain_bits,
        drift=design_drift(rate_hz),
        resampler=resampler,
        contact=contact,
    )


def raw_reference(stage: RawStage, counts: Int32) -> Int16:
    """The definition of what `stage` makes of `counts`, (frames, electrodes). It is slow."""
    if stage.contact:
        gone, _, _ = contact_reference(stage.contact, counts)
        counts = np.where(gone, np.int32(LOST), counts)
    levels = np.empty((len(counts), len(stage.channels)), np.int64)
    half = 1 << (stage.gain_bits - 1)
    for channel, terms in enumerate(stage.channels):
        term_counts = counts[:, [electrode for electrode, _ in terms]].astype(np.int64)
        total: Array = term_counts @ np.array([sign for _, sign in terms], np.int64)
        lost = (abs(term_counts) >= stage.rail).any(axis=1)
        levels[:, channel] = np.where(lost, LOST, (total * stage.weight + half) >> stage.gain_bits)
    return resample_reference(stage.resampler, drift_reference(stage.drift, levels))


class _Plan(ctypes.Structure):
    """The C's `pi_raw_plan`."""

    _fields_ = (("terms", ctypes.c_void_p), ("taps", ctypes.c_void_p), ("numbers", ctypes.c_int32 * 13))


@cache
def _compiled() -> Any:
    function = load_shared(Path(__file__).with_name("raw_host.c")).convert_frames
    array = np.ctypeslib.ndpointer(flags="C")
    state = [array, array, array, array]
    function.argtypes = [ctypes.POINTER(_Plan), *state, array, ctypes.c_int64, ctypes.c_int32, array]
    function.restype = None
    return function


class RawState:
    """Takes one unbroken signal through `stage`, in chunks of any size, with the device's own C."""

    def __init__(self, stage: RawStage) -> None:
        self._stage = stage
        self._taken = 0
        self._contact = ContactState(stage.contact, len(stage.electrodes)) if stage.contact else None
        self._terms = np.array(stage.terms, np.int16)
        self._taps = np.ascontiguousarray(stage.resampler.taps)
        self._plan = _Plan(self._terms.ctypes.data, self._taps.ctypes.data, tuple(stage.plan.values()))
        self._clock = np.zeros(4, np.uint32)
        self._drift = np.zeros((len(stage.channels), STATE_WORDS), np.int32)
        self._history = np.zeros(stage.history_samples, np.int16)
        self._lost = np.zeros(stage.lost_flags, np.uint8)

    def push(self, counts: Int32) -> Int16:
        """The model's samples, (frames, channels), that these `counts`, (frames, electrodes), complete."""
        stage = self._stage
        electrodes = len(stage.electrodes)
        if counts.dtype != np.int32 or counts.shape[1:] != (electrodes,):
            raise InputError(
                f"Counts must be int32 of shape (frames, {electrodes}), not {counts.dtype} {counts.shape}."
            )
        if self._contact:
            counts = np.where(self._contact.push(counts), np.int32(LOST), counts)
        given_frames = stage.resampler.outputs(self._taken)
        self._taken += len(counts)
        frames = stage.resampler.outputs(self._taken) - given_frames
        out = np.empty((frames, len(stage.channels)), np.int16)
        state = self._clock, self._drift, self._history, self._lost
        _compiled()(self._plan, *state, np.ascontiguousarray(counts), len(counts), electrodes, out)
        return out
