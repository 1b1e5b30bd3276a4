"""The EEG round an event, filtered for the eye and packed for the review page."""

import base64
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage, signal

from ..core.arrays import Array, Floats
from ..core.frontend.contact import BRIDGE_S, MAINS_HZ
from ..core.frontend.filtering import NOTCH_QUALITY
from ..eeg.corpus import Recording, Span
from ..eeg.dataset.sampling import Sampling, microvolt_frames
from ..eeg.events import Event

RATE_HZ = 128
BAND_HZ = 0.5, 45
UV_PER_COUNT = 0.5
LOST = -32768
MAX_COUNT = 32767
BEFORE_S = 60
"""An alarm can come the better part of a minute after the onset."""
AFTER_S = 20
LONGEST_EVENT_S = 300
"""Of a longer event, the page holds the beginning."""
SETTLING_S = 3
"""The filter's, at either end."""


def excerpt_span(event: Event, recording: Recording) -> tuple[int, int]:
    """The whole seconds of the recording at which the event's excerpt starts and ends."""
    end_s = event.onset_s + min(event.duration_s, LONGEST_EVENT_S) + AFTER_S
    start_s = max(math.floor(event.onset_s - BEFORE_S), 0)
    return start_s, max(math.ceil(min(end_s, recording.duration_s)), start_s + 1)


@cache
def _sections() -> Floats:
    notches = [signal.tf2sos(*signal.iirnotch(line_hz, NOTCH_QUALITY, fs=RATE_HZ)) for line_hz in MAINS_HZ]
    return np.vstack([signal.butter(2, BAND_HZ, "bandpass", fs=RATE_HZ, output="sos"), *notches])


def _filtered(samples: Floats) -> Floats:
    """Without a shift in time. What is lost stays lost, and does not make the filter ring."""
    lost = np.isnan(samples)
    frames = np.arange(len(samples))
    for column in np.flatnonzero(lost.any(axis=0)):
        known = ~lost[:, column]
        samples[:, column] = np.interp(frames, frames[known], samples[known, column]) if known.any() else 0
    padding = min(SETTLING_S * RATE_HZ, len(samples) - 1)
    return np.where(lost, np.nan, signal.sosfiltfilt(_sections(), samples, axis=0, padlen=padding))


def _samples(recording: Recording, span: Span, sampling: Sampling, start: int, stop: int) -> Floats:
    """A brief loss is left empty, as it would fill the page. Longer trouble is what a reviewer must see."""

    def read(judged: bool) -> Floats:
        blocks = microvolt_frames(recording, span, replace(sampling, judged=judged), start, stop)
        return np.concatenate(list(blocks))

    trusted = read(judged=True)
    lasting = ndimage.binary_opening(np.isnan(trusted), np.ones((round(BRIDGE_S * RATE_HZ), 1)))
    return np.where(lasting, read(judged=False), trusted) if lasting.any() else trusted


def microvolts(recording: Recording, channels: Sequence[str], start_s: int, end_s: int) -> Floats:
    """(frames, channels), with NaN where nothing was recorded."""
    sampling = Sampling(tuple(channels), RATE_HZ)
    excerpt = np.full(((end_s - start_s) * RATE_HZ, len(channels)), np.nan)
    for span in recording.spans:
        shift = round((span.offset_s - start_s) * RATE_HZ)  # from a frame of the span to one of the excerpt
        frames = sampling.frames(span.duration_s)
        first, stop = max(-shift, 0), min(len(excerpt) - shift, frames)
        if first >= stop:
            continue
        low, high = max(first - SETTLING_S * RATE_HZ, 0), min(stop + SETTLING_S * RATE_HZ, frames)
        wider = _samples(recording, span, sampling, low, high)
        excerpt[first + shift : stop + shift] = _filtered(wider)[first - low : stop - low]
    return excerpt


def deflated(values: Array) -> str:
    return base64.b64encode(zlib.compress(values.tobytes(), level=1)).decode()


def packed(excerpt: Floats) -> str:
    """The steps from sample to sample, channel by channel, as int16: all the low bytes, and then all the high ones."""
    # Packed so, it deflates better, since the high bytes of small steps are all alike.
    counts = np.clip(np.rint(excerpt.T / UV_PER_COUNT), -MAX_COUNT, MAX_COUNT)
    steps = np.diff(np.nan_to_num(counts, nan=LOST).astype("<i2").ravel(), prepend=np.int16(0))
    low_and_high_bytes = steps.astype("<i2").view(np.uint8).reshape(-1, 2)
    return deflated(low_and_high_bytes.T)
