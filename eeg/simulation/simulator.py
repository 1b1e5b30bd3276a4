"""A simulated corpus in the plain layout, marked as simulated in every file."""

import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import edfio
import numpy as np
from numpy.random import Generator

from ...core.arrays import Floats
from ...core.decision import DAY_S
from ...core.errors import InputError
from ...core.files import file_sha256, replacing_folder
from ...core.outputs import check_folder_replaceable
from ...core.progress import step
from ...core.records import parse, plain, read_versioned, write_json, write_table
from ..channels import PRESETS, expand
from ..formats.edf import SIMULATOR
from ..former.reading import unchanged_simulation_files
from ..inspection import Inspection, inspect
from ..names import distinct
from .synthesis import Course, PlannedSeizure, Synthesizer
from .wear import Condition, conditions_named, episodes
from .wear import wear as apply_wear

FORMAT = 1
NOTES = "simulation.json"
MAINS_HZ = 50
HOURS_A_SEIZURE = 2.4
SPACING_S = 70 * 60
"""Seizures are this far apart where there is room, so that each is a lead seizure with quiet time before it."""
MIN_SPACING_S = 60
MAX_FILE_S = 2 * 3600
MAX_FILE_SAMPLES = 1 << 24
MAX_CHANNELS = 32
MAX_LABEL_CHARACTERS = 16
"""EDF's limit."""
UV_PER_COUNT = 0.1
TABLE = "seizures.csv"
FIRST_DAY = datetime(2021, 3, 1)
GIBBS_MOVES = 2000
MOST_GIBBS_SWEEPS = 20
"""Onsets are moved about so many times in all, and each no more often than this."""
CLEARANCE_S = 10
"""No file ends this near a seizure."""


@dataclass(frozen=True)
class _Options:
    """What `simulate` was asked for, as the notes keep it."""

    patients: int
    hours: float
    effect: float
    seed: int
    channels: tuple[str, ...]
    rate_hz: int
    seizures: int | None
    clustering: float
    drift: float
    wear: tuple[str, ...]

    @property
    def total_s(self) -> int:
        return round(self.hours * 3600)

    @property
    def seizure_count(self) -> int:
        if self.seizures is None:
            return max(3, round(self.hours / HOURS_A_SEIZURE))  # one each to train, validate and test on
        return self.seizures


def _fits_edf(name: str) -> bool:
    return 0 < len(name) <= MAX_LABEL_CHARACTERS and name.isascii() and name.isprintable()


def _channel_names(channels: int | str | tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(channels, int) or (isinstance(channels, str) and channels.strip().isdecimal()):
        by_preference = distinct(PRESETS["temporal"] + PRESETS["double-banana"])
        if not 1 <= int(channels) <= len(by_preference):
            raise InputError(
                f"Cannot simulate {channels} channels: give 1 to {len(by_preference)}, or their names."
            )
        return tuple(name for name in PRESETS["double-banana"] if name in by_preference[: int(channels)])
    names = expand(channels)
    if not (1 <= len(names) <= MAX_CHANNELS and all(_fits_edf(name) for name in names)):
        raise InputError(
            f"Give 1 to {MAX_CHANNELS} channel names of up to {MAX_LABEL_CHARACTERS} ASCII characters, a count or a "
            "preset."
        )
    return names


def _seizures(random: Generator, options: _Options, clock_s: int) -> list[PlannedSeizure]:
    """Onsets whose times of day have a von Mises density, as far as the spacing between them allows."""
    count, total_s = options.seizure_count, options.total_s
    if not count:
        return []
    spacing_s = int(min(SPACING_S, 0.95 * total_s / count))  # which leaves them some room to move
    tail_s = min(300, spacing_s // 2)  # what is recorded after the last onset
    grid_s = np.arange(spacing_s - tail_s, total_s - tail_s, max(spacing_s // 100, 1))
    usual_clock_s = random.uniform(0, DAY_S)
    weight = np.exp(options.clustering * (np.cos(2 * np.pi * (clock_s + grid_s - usual_clock_s) / DAY_S) - 1))
    onsets_s = grid_s[0] + spacing_s * np.arange(count)
    # Gibbs sampling: each onset in turn moves to any place that the others leave free.
    for _ in range(min(MOST_GIBBS_SWEEPS, 1 + GIBBS_MOVES // count)):
        for index in reversed(range(count)):
            others_s = np.sort(np.delete(onsets_s, index))
            well_before = np.searchsorted(others_s, grid_s - spacing_s, "right")
            not_well_after = np.searchsorted(others_s, grid_s + spacing_s)
            free = well_before == not_well_after
            if free.any():
                onsets_s[index] = random.choice(grid_s[free], p=weight[free] / weight[free].sum())
    usual_s = random.uniform(40, 80)
    durations_s = np.clip(usual_s * random.lognormal(0, 0.25, count), 10, max(0.6 * tail_s, 10)).round()
    return [
        PlannedSeizure(float(onset_s), float(duration_s))
        for onset_s, duration_s in zip(np.sort(onsets_s), durations_s, strict=True)
    ]


def _is_near(time_s: float, seizures: Sequence[PlannedSeizure]) -> bool:
    return any(seizure.onset_s - CLEARANCE_S <= time_s <= seizure.end_s + CLEARANCE_S for seizure in seizures)


def _file_edges(seizures: list[PlannedSeizure], total_s: int, longest_s: int) -> list[int]:
    """A file ends a while after each seizure, and long stretches are divided where there is none."""
    after_seizures = []
    for seizure, following in pairwise(seizures):
        after_seizures.append(int(seizure.end_s + min(600, (following.onset_s - seizure.end_s) / 4)))
    edges = {0, *after_seizures, total_s}
    for first_s, last_s in pairwise([0, *after_seizures, total_s]):
        files = math.ceil((last_s - first_s) / longest_s)
        for edge_s in np.linspace(first_s, last_s, files + 1)[1:-1]:
            if not _is_near(edge_s, seizures):
                edges.add(int(edge_s))
    return sorted(edges)


def _add_wear(
    microvolts: Floats,
    rate_hz: int,
    conditions: Sequence[Condition],
    seizures: list[PlannedSeizure],
    seed: Sequence[int],
) -> None:
    """EDF cannot mark a sample as lost, so such a one is put at the file's rail."""
    periods = [(seizure.onset_s, seizure.end_s) for seizure in seizures]
    plan = episodes(conditions, microvolts.shape[1] / rate_hz, periods, seed)
    if not plan:
        return
    for index, row in enumerate(microvolts):
        apply_wear(row, 0, rate_hz, index, range(len(microvolts)), plan)
        row[np.isnan(row)] = -np.inf


def _write_edf(
    path: Path, microvolts: Floats, names: tuple[str, ...], rate_hz: int, started: datetime
) -> None:
    microvolts *= 1 / UV_PER_COUNT
    counts = np.clip(np.rint(microvolts, out=microvolts), -32768, 32767, out=microvolts).astype(np.int16)
    signals = [
        edfio.EdfSignal.from_digital(
            row,
            rate_hz,
            label=name,
            physical_dimension="uV",
            physical_range=(-3276.8, 3276.7),
            digital_range=(-32768, 32767),
        )
        for name, row in zip(names, counts, strict=True)
    ]
    recording = edfio.Recording(startdate=started.date(), equipment_code=SIMULATOR)
    path.parent.mkdir(exist_ok=True)
    edfio.Edf(signals, recording=recording, starttime=started.time()).write(path)


@dataclass(frozen=True)
class _File:
    """A recording that has been written. Its `seizures` count from its start."""

    name: str
    duration_s: int
    seizures: list[PlannedSeizure]


def _write_patient(folder: Path, number: int, options: _Options) -> Iterator[_File]:
    rate_hz = int(options.rate_hz)
    # Apart, so that the seizures of a seed stay the same with other channels or another rate.
    timing, signal = np.random.default_rng([options.seed, number]).spawn(2)
    clock_s = int(timing.integers(7 * 3600, 20 * 3600))
    seizures = _seizures(timing, options, clock_s)
    course = Course(clock_s, seizures, options.effect, options.drift)
    synthesizer = Synthesizer(signal, options.channels, rate_hz, course)
    longest_s = min(MAX_FILE_S, MAX_FILE_SAMPLES // (rate_hz * len(options.channels)))
    started = FIRST_DAY + timedelta(days=number, seconds=clock_s)
    for index, (start_s, stop_s) in enumerate(pairwise(_file_edges(seizures, options.total_s, longest_s)), 1):
        inside = [
            PlannedSeizure(onset_s - start_s, duration_s)
            for onset_s, duration_s in seizures
            if start_s <= onset_s < stop_s
        ]
        file = _File(f"sim{number:02}/sim{number:02}_{index:03}.edf", stop_s - start_s, inside)
        microvolts = synthesizer.microvolts(start_s, file.duration_s, MAINS_HZ)
        _add_wear(microvolts, rate_hz, conditions_named(options.wear), inside, (options.seed, number, index))
        _write_edf(folder / file.name, microvolts, options.channels, rate_hz, started)
        pause_s = int(timing.integers(2, 9))
        started += timedelta(seconds=file.duration_s + pause_s)
        yield file


def _write_table_and_notes(folder: Path, files: Sequence[_File], options: _Options) -> None:
    rows = [
        (file.name, int(onset_s), int(duration_s)) for file in files for onset_s, duration_s in file.seizures
    ]
    write_table(folder / TABLE, ("file", "onset", "duration"), rows)
    names = [TABLE, *(file.name for file in files)]
    digests = {name: file_sha256(folder / name) for name in names}
    notes = {"format": FORMAT, "simulated": True, **plain(options), "files": names, "sha256": digests}
    write_json(folder / NOTES, notes)


def _check_free(out: Path, force: bool) -> None:
    """Only what the simulator wrote is ever replaced."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a new or empty folder.")
    if out == Path.cwd():
        raise InputError(
            "The corpus takes the place of its folder, so name one other than the current folder."
        )
    if not out.exists() or not any(out.iterdir()):
        return
    if not (out / NOTES).is_file():
        raise InputError(f"{out} is not empty, and is no simulated corpus. Name a new or empty folder.")
    if not force:
        raise InputError(f"{out} already holds a simulated corpus. Name another folder, or pass --force.")
    notes = read_versioned(out / NOTES, FORMAT)
    digests = parse(dict[str, str], notes.get("sha256", {}), out / NOTES)
    names = [NOTES, *(str(name) for name in notes.get("files") or ())]
    if not digests:
        names = unchanged_simulation_files(out / NOTES, names)
    written = {name: digests.get(name) for name in names}
    check_folder_replaceable(out, written, "was not written by the simulator")


def _check_sizes(out: Path, options: _Options) -> None:
    limits = {
        "patients": (1, 99),
        "hours": (0.05, 1000),
        "effect": (0, 100),
        "seed": (0, 2**32 - 1),
        "rate_hz": (64, 1024),
        "clustering": (0, 50),
        "drift": (0, 10),
        "seizures": (0, min(1000, options.hours * 3600 / MIN_SPACING_S)),
    }
    for name, (low, high) in limits.items():
        value = getattr(options, name)
        if value is not None and not low <= value <= high:
            raise InputError(f"Cannot simulate with {name} {value:g}: it must be from {low:g} to {high:g}.")
    samples = options.patients * options.hours * 3600 * options.rate_hz * len(options.channels)
    size_bytes = 2 * samples
    free_bytes = shutil.disk_usage(next(folder for folder in out.parents if folder.exists())).free
    if size_bytes > free_bytes:
        raise InputError(
            f"This corpus would take {size_bytes / 1e9:,.1f} GB, and {free_bytes / 1e9:,.1f} GB are free."
        )


def simulate(
    out: str | Path,
    *,
    patients: int = 2,
    hours: float = 12.0,
    effect: float = 1.0,
    seed: int = 0,
    channels: int | str | tuple[str, ...] = "temporal",
    rate_hz: int = 256,
    seizures: int | None = None,
    clustering: float = 1.0,
    drift: float = 1.0,
    force: bool = False,
    wear: bool | str | Sequence[str] = False,
) -> Inspection:
    """Write `hours` of simulated EEG for each patient to the folder `out`, and return what it holds.

    Args:
        out: The folder to write.
        patients: How many patients there are.
        hours: The length of each patient's EEG.
        effect: The strength of the change before a seizure: 0 is none and 1 is clear.
        seed: The same seed gives the same EEG.
        channels: A count, a preset or names.
        rate_hz: The sampling rate.
        seizures: The number for each patient. The default is one for each 2.4 hours, and at least 3.
        clustering: How closely seizures keep to one time of day; 0 is not at all.
        drift: A factor on the slow wander of the rhythms; 0 turns it off.
        force: Replace an earlier simulation in `out`, and nothing else.
        wear: Add the faults and artefacts of daily wear, which take turns: all, or those that are named.
    """
    out = Path(out).expanduser().resolve()
    options = _Options(
        patients=patients,
        hours=hours,
        effect=effect,
        seed=seed,
        channels=_channel_names(channels),
        rate_hz=rate_hz,
        seizures=seizures,
        clustering=clustering,
        drift=drift,
        wear=tuple(condition.name for condition in conditions_named(wear)),
    )
    _check_free(out, force)
    _check_sizes(out, options)
    files = []
    with replacing_folder(out) as folder, step("Simulating EEG", patients * options.total_s) as advance:
        for number in range(1, patients + 1):
            for file in _write_patient(folder, number, options):
                files.append(file)
                advance(file.duration_s)
        _write_table_and_notes(folder, files, options)
        _check_free(out, force)  # the user may have put something there meanwhile
    return inspect(out)
