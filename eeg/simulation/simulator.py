"""A simulated corpus in the plain layout, marked as simulated in every file."""

import math
import shutil
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import edfio
import numpy as np
from numpy.random import Generator

from ...core.arrays import Floats
from ...core.decision import DAY_S
from ...core.errors import InputError
from ...core.files import file_sha256, replacing_folder
from ...core.outputs import check_folder_replaceable
from ...core.progress import step
from ...core.records import parse, read_versioned, write_json, write_table
from ..channels import PRESETS, expand
from ..formats.edf import SIMULATOR
from ..inspection import Inspection, inspect
from .synthesis import Course, Event, Synthesizer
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
UV_PER_COUNT = 0.1


def _channel_names(channels: int | str | tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(channels, int) or (isinstance(channels, str) and channels.strip().isdecimal()):
        order = tuple(dict.fromkeys(PRESETS["temporal"] + PRESETS["double-banana"]))
        if not 1 <= int(channels) <= len(order):
            raise InputError(f"Cannot simulate {channels} channels: give 1 to {len(order)}, or their names.")
        return tuple(name for name in PRESETS["double-banana"] if name in order[: int(channels)])
    names = expand(channels)
    if not 1 <= len(names) <= MAX_CHANNELS or not all(
        0 < len(n) <= 16 and n.isascii() and n.isprintable() for n in names
    ):
        raise InputError(
            f"Give 1 to {MAX_CHANNELS} channel names of up to 16 ASCII characters, a count or a preset."
        )
    return names


def _seizures(random: Generator, count: int, total_s: int, clock_s: int, clustering: float) -> list[Event]:
    """Onsets whose times of day have a von Mises density, as far as the spacing between them allows."""
    if not count:
        return []
    spacing_s = int(min(SPACING_S, 0.95 * total_s / count))
    tail_s = min(300, spacing_s // 2)
    grid_s = np.arange(spacing_s - tail_s, total_s - tail_s, max(spacing_s // 100, 1))
    weight = np.exp(
        clustering * (np.cos(2 * np.pi * (clock_s + grid_s - random.uniform(0, DAY_S)) / DAY_S) - 1)
    )
    onsets_s = grid_s[0] + spacing_s * np.arange(count)
    # Gibbs sampling: each onset in turn moves to any place that the others leave free.
    for index in list(range(count))[::-1] * min(20, 1 + 2000 // count):
        others_s = np.sort(np.delete(onsets_s, index))
        free = np.searchsorted(others_s, grid_s - spacing_s, "right") == np.searchsorted(
            others_s, grid_s + spacing_s
        )
        if free.any():
            onsets_s[index] = random.choice(grid_s[free], p=weight[free] / weight[free].sum())
    usual_s = random.uniform(40, 80)
    durations_s = np.clip(usual_s * random.lognormal(0, 0.25, count), 10, max(0.6 * tail_s, 10)).round()
    return list(zip(np.sort(onsets_s).astype(float).tolist(), durations_s.tolist(), strict=True))


def _file_edges(seizures: list[Event], total_s: int, longest_s: int) -> list[int]:
    """A file ends a while after each seizure, and long stretches are divided where there is none."""
    edges = [0]
    for (onset_s, duration_s), (next_s, _) in pairwise(seizures):
        edges.append(int(onset_s + duration_s + min(600, (next_s - onset_s - duration_s) / 4)))
    inner = [
        int(edge)
        for first, last in pairwise([*edges, total_s])
        for edge in np.linspace(first, last, math.ceil((last - first) / longest_s) + 1)[1:-1]
        if not any(onset_s - 10 <= edge <= onset_s + duration_s + 10 for onset_s, duration_s in seizures)
    ]
    return sorted({*edges, *inner, total_s})


def _add_wear(
    microvolts: Floats,
    rate_hz: int,
    conditions: Sequence[Condition],
    seizures: list[Event],
    seed: Sequence[int],
) -> None:
    """EDF cannot mark a sample as lost, so such a one is put at the file's rail."""
    periods = [(onset_s, onset_s + duration_s) for onset_s, duration_s in seizures]
    plan = episodes(conditions, microvolts.shape[1] / rate_hz, periods, seed)
    for index, row in enumerate(microvolts if plan else ()):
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
    written = {name: digests.get(name) for name in (NOTES, *map(str, notes.get("files") or ()))}
    if not digests:  # earlier releases kept none, and wrote the notes last
        written_ns = (out / NOTES).stat().st_mtime_ns
        newer = {
            name for name in written if (out / name).exists() and (out / name).stat().st_mtime_ns > written_ns
        }
        written = {name: None for name in written if name not in newer}
    check_folder_replaceable(out, written, "was not written by the simulator")


def _check_sizes(out: Path, options: dict[str, Any]) -> None:
    limits = {
        "patients": (1, 99),
        "hours": (0.05, 1000),
        "effect": (0, 100),
        "seed": (0, 2**32 - 1),
        "rate_hz": (64, 1024),
        "clustering": (0, 50),
        "drift": (0, 10),
        "seizures": (0, min(1000, options["hours"] * 3600 / MIN_SPACING_S)),
    }
    for name, (low, high) in limits.items():
        if options[name] is not None and not low <= options[name] <= high:
            raise InputError(
                f"Cannot simulate with {name} {options[name]:g}: it must be from {low:g} to {high:g}."
            )
    size = (
        2 * 3600 * len(options["channels"]) * math.prod(options[n] for n in ("patients", "hours", "rate_hz"))
    )
    free = shutil.disk_usage(next(folder for folder in out.parents if folder.exists())).free
    if size > free:
        raise InputError(f"This corpus would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free.")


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
    out, names = Path(out).expanduser().resolve(), _channel_names(channels)
    options = {"patients": patients, "hours": hours, "effect": effect, "seed": seed, "channels": names}
    options |= {"rate_hz": rate_hz, "seizures": seizures, "clustering": clustering, "drift": drift}
    conditions = conditions_named(wear)
    options |= {"wear": [each.name for each in conditions]}
    _check_free(out, force)
    _check_sizes(out, options)
    total_s, rate_hz = round(hours * 3600), int(rate_hz)
    count = max(3, round(hours / HOURS_A_SEIZURE)) if seizures is None else seizures
    longest_s = min(MAX_FILE_S, MAX_FILE_SAMPLES // (rate_hz * len(names)))
    files, rows = ["seizures.csv"], []
    with replacing_folder(out) as folder, step("Simulating EEG", patients * total_s) as advance:
        for number in range(1, patients + 1):
            # Apart, so that the seizures of a seed stay the same with other channels or another rate.
            timing, signal = np.random.default_rng([seed, number]).spawn(2)
            clock_s = int(timing.integers(7 * 3600, 20 * 3600))
            events = _seizures(timing, count, total_s, clock_s, clustering)
            synthesizer = Synthesizer(signal, names, rate_hz, Course(clock_s, events, effect, drift))
            started = datetime(2021, 3, 1) + timedelta(days=number, seconds=clock_s)
            for index, (start_s, stop_s) in enumerate(pairwise(_file_edges(events, total_s, longest_s)), 1):
                name = f"sim{number:02}/sim{number:02}_{index:03}.edf"
                microvolts = synthesizer.microvolts(start_s, stop_s - start_s, MAINS_HZ)
                inside = [(t - start_s, length) for t, length in events if start_s <= t < stop_s]
                _add_wear(microvolts, rate_hz, conditions, inside, (seed, number, index))
                _write_edf(folder / name, microvolts, names, rate_hz, started)
                files.append(name)
                rows += [(name, int(onset_s), int(length)) for onset_s, length in inside]
                started += timedelta(seconds=stop_s - start_s + int(timing.integers(2, 9)))
                advance(stop_s - start_s)
        write_table(folder / "seizures.csv", ("file", "onset", "duration"), rows)
        listing = {"files": files, "sha256": {name: file_sha256(folder / name) for name in files}}
        write_json(folder / NOTES, {"format": FORMAT, "simulated": True, **options, **listing})
        _check_free(out, force)
    return inspect(out)
