"""Band-pass and notch in fixed point, on samples whose contact has been judged, and then the running baseline."""

import ctypes
from dataclasses import astuple, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array, Bools, Int16
from ..cc import load_shared
from ..errors import InputError
from ..records import ADDED
from . import baseline as levels
from . import contact as contacts
from . import former_baseline as former_levels
from .baseline import Baseline, baseline_reference
from .contact import FLAT_S, HIGHEST_LINE, MAINS_HZ, Contact, Trust, contact_reference, design_contact
from .former_baseline import FormerBaseline, former_baseline_reference

MISSING = -32768
"""The raw value of a sample that was lost."""
RAIL = 32767
"""A value this far from zero is saturated."""
COEFFICIENT_BITS = 29
GUARD_BITS = 12
NOTCH_QUALITY = 15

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
            return (*map(int, astuple(self.baseline)), self.flat_samples)
        return (self.baseline.second, self.baseline.floor) if self.baseline else ()

    @property
    def level_words(self) -> int:
        """The int32 values that the baseline's C keeps for each channel."""
        return levels.STATE_WORDS if self.contact else former_levels.STATE_WORDS

    @property
    def state_words(self) -> int:
        """Likewise the filter's: two delays around each section, and without a check of contact its own watch."""
        return 2 * len(self.sections) + (2 if self.contact else 4)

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
    if high < 0.45 * rate_hz:
        sections = signal.butter(4, high, "lowpass", fs=rate_hz, output="sos").reshape(2, 2, 3)
        # SciPy puts the whole gain in the first section, where it would round to few bits.
        level = [(b * a.sum() / b.sum(), a) for b, a in sections]
        designs += level if steep else [signal.butter(2, high, "lowpass", fs=rate_hz)]
    for line_hz in MAINS_HZ if steep else (mains_hz,):
        if line_hz and line_hz < HIGHEST_LINE * rate_hz:
            designs.append(signal.iirnotch(line_hz, NOTCH_QUALITY, fs=rate_hz))
    taps = np.round([np.r_[b, -a[1:]] * 2**COEFFICIENT_BITS for b, a in designs]).astype(np.int64)
    taps[0, 1] = -2 * taps[0, 0]  # rounding must not let a constant offset through
    return Filter(rate_hz, tuple(map(tuple, taps.tolist())), max(2, round(FLAT_S * rate_hz)))


def _cascade_reference(sections: tuple[Section, ...], samples: Array) -> Int16:
    delays = np.zeros((len(sections) + 1, 2, samples.shape[1]), np.int64)
    out = np.empty(samples.shape, np.int16)
    for index, frame in enumerate(samples.astype(np.int64)):
        values = [frame << GUARD_BITS]
        if index == 0:
            delays[0] = values[0]
        for taps, before, after in zip(sections, delays, delays[1:], strict=False):
            total = np.dot(taps, [values[-1], *before, *after])
            values.append((total + (1 << COEFFICIENT_BITS - 1)) >> COEFFICIENT_BITS)
        delays = np.stack([np.array(values), delays[:, 0]], axis=1)
        out[index] = np.clip((values[-1] + (1 << GUARD_BITS - 1)) >> GUARD_BITS, -32768, 32767)
    return out


def _former_reference(spec: Filter, raw: Int16) -> FilterOutput:
    last, repeats = np.zeros((2, raw.shape[1]), np.int64)
    samples, dead = np.empty_like(raw), np.empty(raw.shape, bool)
    for index, frame in enumerate(raw.astype(np.int64)):
        sample = np.where(frame == MISSING, last, frame)
        repeats, last = np.where(sample == last, repeats + 1, 0), sample
        samples[index], dead[index] = sample, (abs(frame) >= RAIL) | (repeats >= spec.flat_samples)
    out, unjudged = _cascade_reference(spec.sections, samples), dead[:, :0]
    if isinstance(spec.baseline, FormerBaseline):
        return FilterOutput(*former_baseline_reference(spec.baseline, out, dead), unjudged)
    return FilterOutput(out, dead.sum(axis=1) >= spec.fewest_gone(raw.shape[1]), unjudged)


def filter_reference(spec: Filter, raw: Int16) -> FilterOutput:
    """The definition of what `FilterState` computes. It takes a NumPy call for each sample, so it is slow."""
    if spec.contact is None:
        return _former_reference(spec, raw)
    gone, trust, held = contact_reference(spec.contact, raw)
    out, muted = _cascade_reference(spec.sections, np.where(gone, held, raw)), trust == Trust.MUTED
    if isinstance(spec.baseline, Baseline):
        out = baseline_reference(spec.baseline, out, trust)
    else:
        out[muted] = 0
    return FilterOutput(out, (trust != Trust.GOOD).sum(axis=1) >= spec.fewest_gone(raw.shape[1]), muted)


@cache
def _compiled() -> Any:
    loaded = load_shared(Path(__file__).with_name("filter_host.c"))
    array, number, count, flag = (
        np.ctypeslib.ndpointer(flags="C"),
        ctypes.c_int32,
        ctypes.c_int64,
        ctypes.c_bool,
    )
    signatures = {
        "guarded_frames": [
            array,
            number,
            array,
            ctypes.c_void_p,
            flag,
            number,
            count,
            *[array] * 4,
            count,
            array,
        ],
        "filter_frames": [array, *[number] * 3, flag, array, array, count],
        "former_baseline_frames": [array, number, array, array, count],
    }
    for name, leading in signatures.items():
        function = getattr(loaded, name)
        function.argtypes, function.restype = [*leading, array, array], None
    return loaded


class FilterState:
    """Filters one unbroken signal, in chunks of any size, with the device's own C."""

    def __init__(self, spec: Filter, channels: int) -> None:
        self._spec, self._channels, self._taken = spec, channels, 0
        self._taps = np.array(spec.sections, np.int32)
        self._baseline = np.array(spec.baseline_words, np.int32)
        self._delays = np.zeros((channels, spec.state_words), np.int32)
        self._contacts = np.zeros((channels, contacts.STATE_WORDS), np.int32)
        self._levels = np.zeros((channels, spec.level_words), np.int32)

    def push(self, raw: Int16) -> FilterOutput:
        """Filter (frames, channels)."""
        if raw.dtype != np.int16 or raw.shape[1:] != (self._channels,):
            raise InputError(
                f"Samples must be int16 of shape (frames, {self._channels}), not {raw.dtype} {raw.shape}."
            )
        raw, contact = np.ascontiguousarray(raw), self._spec.contact
        output = self._guarded(contact, raw) if contact else self._former(raw)
        self._taken += len(raw)
        return output

    def _guarded(self, contact: Contact, raw: Int16) -> FilterOutput:
        spec = self._spec
        out, gone, muted = np.empty_like(raw), np.zeros(len(raw), np.uint16), np.zeros(raw.shape, bool)
        baseline = self._baseline.ctypes.data if spec.baseline else None
        plans = self._taps, len(self._taps), np.array(contact.words, np.int32), baseline, spec.interchangeable
        state = self._channels, self._taken, self._delays, self._contacts, self._levels
        _compiled().guarded_frames(*plans, *state, raw, len(raw), out, gone, muted)
        return FilterOutput(out, gone >= spec.fewest_gone(self._channels), muted)

    def _former(self, raw: Int16) -> FilterOutput:
        out, dead = np.empty_like(raw), np.empty(len(raw), bool)
        settings = self._taps, len(self._taps), self._spec.flat_samples, self._channels, not self._taken
        signal = raw, len(raw), out, dead
        _compiled().filter_frames(*settings, self._delays, *signal)
        if self._spec.baseline:
            _compiled().former_baseline_frames(self._baseline, self._channels, self._levels, *signal)
        return FilterOutput(out, dead, np.empty((len(raw), 0), bool))
