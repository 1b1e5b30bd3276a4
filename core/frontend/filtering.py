"""Band-pass and notch in fixed point, on samples whose contact has been judged, and then the running baseline."""

import ctypes
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array, Bools, Int16
from ..cc import load_shared
from ..errors import InputError
from ..records import ADDED
from . import former_baseline, former_filtering
from .baseline import STATE_WORDS as LEVEL_WORDS
from .baseline import Baseline, baseline_reference
from .contact import FLAT_S, HIGHEST_LINE, MAINS_HZ, Contact, Trust, contact_reference, design_contact
from .contact import STATE_WORDS as CONTACT_WORDS
from .former_baseline import FormerBaseline

MISSING = -32768
"""The raw value of a sample that was lost."""
RAIL = 32767
"""A value this far from zero is saturated."""
COEFFICIENT_BITS = 29
GUARD_BITS = 12
"""Of fraction, in the values between the biquads."""
NOTCH_QUALITY = 15
HIGHEST_EDGE = 0.45
"""Of the rate. An upper edge from here on is left out, since little lies between it and Nyquist."""

Section = tuple[int, int, int, int, int]


@dataclass(frozen=True)
class Filter:
    """Biquads as (b0, b1, b2, -a1, -a2), after the check of `contact`.

    Runs of formats 1 and 2 have no such check. There a channel is dead while it is missing or saturated, and once
    a value has repeated `flat_samples` times.
    """

    rate_hz: float
    sections: tuple[Section, ...]
    flat_samples: int
    baseline: Baseline | FormerBaseline | None = field(default=None, metadata=ADDED)
    contact: Contact | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        if self.baseline and isinstance(self.baseline, Baseline) != bool(self.contact):
            raise InputError(
                "The filter's running baseline and its check of contact are of different formats."
            )

    @property
    def interchangeable(self) -> bool:
        return self.baseline is not None and self.baseline.interchangeable

    @property
    def baseline_words(self) -> tuple[int, ...]:
        """The C's `pi_baseline`, or its `pi_former_baseline`."""
        if isinstance(self.baseline, FormerBaseline):
            return (*self.baseline.words, self.flat_samples)
        return (self.baseline.second, self.baseline.floor) if self.baseline else ()

    @property
    def level_words(self) -> int:
        """The int32 values that the baseline's C keeps for each channel."""
        return LEVEL_WORDS if self.contact else former_baseline.STATE_WORDS

    @property
    def state_words(self) -> int:
        """Likewise the filter's: two delays around each section, and without a check of contact its own watch."""
        delays = 2 * (len(self.sections) + 1)
        return delays if self.contact else delays + former_filtering.WATCH_WORDS

    def judging(self, uv_per_count: float) -> Self:
        """With the check of contact, for samples of this size."""
        return replace(self, contact=design_contact(self.rate_hz, uv_per_count, RAIL, electrode=False))

    def fewest_gone(self, channels: int) -> int:
        """A frame is dead if this many of its channels are gone."""
        return channels if self.interchangeable else (channels + 1) // 2

    def most_dead(self, window: int) -> int:
        """A window with more dead frames than this has no signal."""
        return window // 4 if self.contact else 0


class FilterOutput(NamedTuple):
    """`dead` is of each frame. `muted` is of each sample, and has no columns without a check of contact."""

    samples: Int16
    dead: Bools
    muted: Bools


def design_filter(
    rate_hz: float, band_hz: tuple[float, float], mains_hz: float | None, steep: bool = False
) -> Filter:
    """Second-order Butterworth edges, and a notch. An edge or notch near or past Nyquist is left out.

    A `steep` filter is for a signal whose rate is lowered next. It has an upper edge of the fourth order, and
    notches at both 50 and 60 Hz, since either would fold into the band.
    """
    from scipy import signal

    low, high = band_hz
    if not (rate_hz / 4000 <= low < high and low < rate_hz / 4):
        raise InputError(
            f"Cannot filter {low:g} to {high:g} Hz at {rate_hz:g} Hz: the lower edge must be below the upper, "
            f"and between {rate_hz / 4000:g} and {rate_hz / 4:g} Hz."
        )
    designs = [signal.butter(2, low, "highpass", fs=rate_hz)]
    has_upper_edge = high < HIGHEST_EDGE * rate_hz
    if has_upper_edge and steep:
        sections = signal.butter(4, high, "lowpass", fs=rate_hz, output="sos").reshape(2, 2, 3)
        # SciPy puts the whole gain in the first section, where it would round to few bits.
        designs += [(b * a.sum() / b.sum(), a) for b, a in sections]
    elif has_upper_edge:
        designs.append(signal.butter(2, high, "lowpass", fs=rate_hz))
    notches_hz = MAINS_HZ if steep else [mains_hz]
    for line_hz in notches_hz:
        if line_hz and line_hz < HIGHEST_LINE * rate_hz:
            designs.append(signal.iirnotch(line_hz, NOTCH_QUALITY, fs=rate_hz))
    taps = np.round([np.r_[b, -a[1:]] * 2**COEFFICIENT_BITS for b, a in designs]).astype(np.int64)
    taps[0, 1] = -2 * taps[0, 0]  # rounding must not let a constant offset through
    return Filter(rate_hz, tuple(map(tuple, taps.tolist())), max(2, round(FLAT_S * rate_hz)))


def _cascade_reference(sections: tuple[Section, ...], samples: Array) -> Int16:
    out = np.empty(samples.shape, np.int16)
    for channel, column in enumerate(samples.T.tolist()):
        values = [sample << GUARD_BITS for sample in column]
        before = values[0] if values else 0  # as if the first sample had always been there
        for section in sections:
            values = _biquad_reference(section, values, before)
            before = 0
        rounded = (np.array(values, np.int64) + (1 << (GUARD_BITS - 1))) >> GUARD_BITS
        out[:, channel] = np.clip(rounded, -32768, 32767)
    return out


def _biquad_reference(section: Section, inputs: list[int], before: int) -> list[int]:
    """`before` stands for the inputs before the first."""
    b0, b1, b2, minus_a1, minus_a2 = section
    x1 = x2 = before
    y1 = y2 = 0
    outputs = []
    for x in inputs:
        total = b0 * x + b1 * x1 + b2 * x2 + minus_a1 * y1 + minus_a2 * y2
        y = (total + (1 << (COEFFICIENT_BITS - 1))) >> COEFFICIENT_BITS
        outputs.append(y)
        x1, x2 = x, x1
        y1, y2 = y, y1
    return outputs


def filter_reference(spec: Filter, raw: Int16) -> FilterOutput:
    """The definition of what `FilterState` computes. It is plain Python, and slow."""
    if spec.contact is None:
        return _former_reference(spec, raw)
    gone, trust, held = contact_reference(spec.contact, raw)
    muted = trust == Trust.MUTED
    out = _cascade_reference(spec.sections, np.where(gone, held, raw))
    if isinstance(spec.baseline, Baseline):
        out = baseline_reference(spec.baseline, out, trust)
    else:
        out[muted] = 0
    gone_channels = (trust != Trust.GOOD).sum(axis=1)
    return FilterOutput(out, gone_channels >= spec.fewest_gone(raw.shape[1]), muted)


def _former_reference(spec: Filter, raw: Int16) -> FilterOutput:
    samples, dead = former_filtering.watch_reference(raw, spec.flat_samples)
    out = _cascade_reference(spec.sections, samples)
    if isinstance(spec.baseline, FormerBaseline):
        out, dead_frames = former_baseline.former_baseline_reference(spec.baseline, out, dead)
    else:
        dead_frames = dead.sum(axis=1) >= spec.fewest_gone(raw.shape[1])
    return FilterOutput(out, dead_frames, np.empty((len(raw), 0), bool))


@cache
def _compiled() -> Any:
    function = load_shared(Path(__file__).with_name("filter_host.c")).guarded_frames
    array = np.ctypeslib.ndpointer(flags="C")
    plans: list[Any] = [array, ctypes.c_int32, array, ctypes.c_void_p, ctypes.c_bool]
    state: list[Any] = [ctypes.c_int32, ctypes.c_int64, array, array, array]
    signal: list[Any] = [array, ctypes.c_int64, array, array, array]
    function.argtypes = [*plans, *state, *signal]
    function.restype = None
    return function


class FilterState:
    """Filters one unbroken signal, in chunks of any size, with the device's own C."""

    def __init__(self, spec: Filter, channels: int) -> None:
        self._spec = spec
        self._channels = channels
        self._taken = 0
        self._taps = np.array(spec.sections, np.int32)
        self._baseline = np.array(spec.baseline_words, np.int32)
        self._delays = np.zeros((channels, spec.state_words), np.int32)
        self._contacts = np.zeros((channels, CONTACT_WORDS), np.int32)
        self._levels = np.zeros((channels, spec.level_words), np.int32)

    def push(self, raw: Int16) -> FilterOutput:
        """Filter (frames, channels)."""
        if raw.dtype != np.int16 or raw.shape[1:] != (self._channels,):
            raise InputError(
                f"Samples must be int16 of shape (frames, {self._channels}), not {raw.dtype} {raw.shape}."
            )
        raw = np.ascontiguousarray(raw)
        contact = self._spec.contact
        output = self._guarded(contact, raw) if contact else self._former(raw)
        self._taken += len(raw)
        return output

    def _guarded(self, contact: Contact, raw: Int16) -> FilterOutput:
        spec = self._spec
        out = np.empty_like(raw)
        gone = np.zeros(len(raw), np.uint16)
        muted = np.zeros(raw.shape, bool)
        baseline = self._baseline.ctypes.data if spec.baseline else None
        plans = self._taps, len(self._taps), np.array(contact.words, np.int32), baseline, spec.interchangeable
        state = self._channels, self._taken, self._delays, self._contacts, self._levels
        _compiled()(*plans, *state, raw, len(raw), out, gone, muted)
        return FilterOutput(out, gone >= spec.fewest_gone(self._channels), muted)

    def _former(self, raw: Int16) -> FilterOutput:
        out, dead = former_filtering.filter_frames(
            raw, self._taps, self._spec.flat_samples, self._delays, first=not self._taken
        )
        if self._spec.baseline:
            former_filtering.apply_baseline(raw, self._baseline, self._levels, out, dead)
        return FilterOutput(out, dead, np.empty((len(raw), 0), bool))
