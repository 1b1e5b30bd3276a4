"""Which channels of each recording the detector takes, and at which rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

from ..core.errors import InputError
from ..core.pipeline import Pipeline
from ..core.run import Run
from ..eeg.channels import derivation
from ..eeg.corpus import Recording
from ..eeg.dataset.defaults import check_some_channels, detector_channels, usual_rate_hz
from ..eeg.dataset.reopening import sampling_for
from ..eeg.dataset.sampling import Sampling
from ..eeg.dataset.stored import run_settings, wiring_for
from ..eeg.montage import MAX_NAMED, choose_channels
from ..eeg.notices import Notice, listed, on_labels
from ..eeg.wiring import wired
from ..train.retargeting import LEAST_RATE_HZ, SHIPPED_RUN, retargeted


@dataclass(frozen=True, eq=False)
class Plan:
    """A recording, the pipeline that scans it, and how its samples are made."""

    recording: Recording
    pipeline: Pipeline
    sampling: Sampling

    @property
    def present(self) -> list[int]:
        """The places of the pipeline's channels that the recording has."""
        names = self.sampling.channels
        return [place for place, name in enumerate(names) if derivation(name, self.recording.channels)]


class Planner:
    """For a user's `run`, or else the shipped detector. Without `channels`, a run keeps its own."""

    def __init__(self, run: Run | None, channels: Sequence[str], electrodes: Sequence[str]) -> None:
        self._source = run or Run.open(SHIPPED_RUN)
        self._settings = run_settings(self._source)
        self._stored_pipeline = run.pipeline() if run and not channels else None
        self._keeps_rate = run is not None
        self._channels = channels
        self._electrodes = electrodes
        self._retargeted = cache(partial(retargeted, self._source))

    def _check_supplied(self, pipeline: Pipeline, recording: Recording) -> None:
        front_end = pipeline.front_end
        lacking = recording.lacking(front_end.channels)
        if not lacking or (front_end.any_montage and len(lacking) < len(front_end.channels)):
            return
        names = listed((channel.name for channel in recording.channels if channel.eeg), MAX_NAMED) or "no EEG"
        remedy = "Choose others with --channels" if front_end.any_montage else "Leave out --run"
        raise InputError(
            f"{recording.name} cannot supply the run's {listed(lacking, MAX_NAMED)}. It has {names}. {remedy}, or "
            "name its inputs with --electrodes."
        )

    def _pipeline(self, recording: Recording) -> Pipeline:
        if self._stored_pipeline:
            self._check_supplied(self._stored_pipeline, recording)
            return self._stored_pipeline
        if self._channels:
            check_some_channels(self._channels, [recording])
            wanted = [name for name in self._channels if derivation(name, recording.channels)]
            names = choose_channels(wanted, [recording])
        else:
            names = detector_channels([recording])
        if self._keeps_rate:
            rate_hz = self._source.manifest.front_end.rate_hz
        else:
            rate_hz = float(max(usual_rate_hz(names, [recording]), LEAST_RATE_HZ))
        return self._retargeted(names, rate_hz)

    def _plan(self, recording: Recording) -> Plan:
        recording = wired(recording, wiring_for(self._settings, [recording], self._electrodes))
        pipeline = self._pipeline(recording)
        return Plan(recording, pipeline, sampling_for(pipeline.front_end, self._settings))

    def plans(self, recordings: Sequence[Recording], notices: list[Notice]) -> list[Plan]:
        """A recording that the detector cannot take is warned of, unless there is no other."""
        plans, failures = [], []
        for recording in recordings:
            try:
                plans.append(self._plan(recording))
            except InputError as error:
                failures.append(error)
                notices.append(
                    on_labels(f"{recording.name} was not scanned. {error}", "unfit", recording.name)
                )
        if not plans:
            raise failures[0] if failures else InputError("There is no recording with a signal to scan.")
        for plan in plans:
            name = plan.recording.name
            if lacking := plan.recording.lacking(self._channels or plan.sampling.channels):
                text = f"{name} has no channel {', '.join(lacking)}. It is scanned on the others."
                notices.append(on_labels(text, "fewer channels", name))
        return plans
