import mne
import numpy as np
import pytest
from scipy.signal import welch

from preictal.core.errors import InputError
from preictal.eeg import inspect, simulate
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.settings import Settings

TINY = {"patients": 1, "hours": 0.05, "channels": 1, "rate_hz": 64}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def power(windows, rows, low_hz, high_hz):
    hz, density = welch(windows.filtered(np.flatnonzero(rows)), windows.rate_hz, nperseg=64, axis=1)
    return np.median(density[:, (low_hz <= hz) & (hz <= high_hz)].mean(axis=(1, 2)))


def test_a_seed_gives_the_same_files_and_patients_differ(tmp_path):
    first, again, other = (
        contents(simulate(tmp_path / name, **TINY | {"patients": 2}, seed=seed).path)
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    signals = [
        content[512:] for files in (first, other) for path, content in files.items() if path.suffix == ".edf"
    ]
    assert first == again
    assert len(set(signals)) == len(signals) == 12


def test_a_file_is_marked_as_simulated_wherever_it_is_moved(tmp_path):
    found = simulate(tmp_path / "sim", **TINY)
    moved = (found.path / "sim01/sim01_001.edf").rename(tmp_path / "patient.edf")
    assert (found.simulated, found.continuous, found.warnings) == (True, True, ())
    assert inspect(moved).simulated
    assert mne.io.read_raw_edf(moved, verbose="error").ch_names == ["F7-T7"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("task", "hours"), [("detect", 0.05), ("detect", 1), ("predict", 3), ("predict", 7)])
def test_small_simulations_can_be_split_with_the_default_rules(tmp_path, task, hours, seed):
    data = prepare(load(simulate(tmp_path, **TINY | {"hours": hours}, seed=seed).path), Settings(task=task))
    assert [len(part.seizures) for part in (data.train, data.validation, data.test)] == [1, 1, 1]


def test_the_effect_sets_the_size_of_the_change_before_a_seizure(tmp_path):
    ratios = []
    for effect in (0, 0.3, 1):
        folder = simulate(tmp_path / str(effect), **TINY | {"hours": 4}, effect=effect, drift=0).path
        test = prepare(load(folder), Settings(task="predict")).test
        ratios.append(power(test, test.labels == 1, 16, 24) / power(test, test.labels == 0, 16, 24))
    assert ratios[0] == pytest.approx(1, abs=0.15)
    assert 1.3 < ratios[1] < ratios[2] / 1.3


def test_the_background_falls_with_frequency_and_has_mains_and_seizures_stand_out(tmp_path):
    corpus = load(simulate(tmp_path, **TINY | {"hours": 1, "rate_hz": 256}).path)
    density = welch(corpus.recordings[0].source.read([0], 0, 256 * 600)[0], 256, nperseg=256)[1]
    assert density[2] > 3 * density[15] > 9 * density[90]
    assert density[50] > 2 * density[46]
    test = prepare(corpus, Settings()).test
    assert power(test, test.labels == 1, 2, 12) > 10 * power(test, test.labels == 0, 2, 12)


def test_sleep_brings_slow_waves(tmp_path):
    folder = simulate(tmp_path, **TINY | {"hours": 24}).path
    windows = prepare(load(folder), Settings(split="shuffled", window_s=30, hop_s=30)).train
    hour = windows.clock_s // 3600
    assert power(windows, np.isin(hour, (2, 3)), 1, 2) > 2 * power(windows, np.isin(hour, (14, 15)), 1, 2)


def test_seizures_cluster_by_time_of_day(tmp_path):
    def concentration(clustering):
        options = TINY | {"hours": 60, "seizures": 12, "clustering": clustering}
        (patient,) = simulate(tmp_path / str(clustering), **options).patients
        return abs(np.mean([np.exp(2j * np.pi * int(s.time_of_day[:2]) / 24) for s in patient.seizures]))

    assert concentration(0) < 0.5 < 0.7 < concentration(8)


def test_nothing_is_overwritten_but_an_earlier_simulation_and_that_only_by_force(tmp_path):
    simulate(tmp_path, **TINY)
    with pytest.raises(InputError, match="pass --force"):
        simulate(tmp_path, **TINY, seed=1)
    first = contents(tmp_path)
    assert contents(simulate(tmp_path, **TINY, seed=1, force=True).path) != first
    (tmp_path / "sim01/notes.txt").write_text("mine")
    kept = contents(tmp_path)
    with pytest.raises(InputError, match=r"notes.txt was not written by the simulator"):
        simulate(tmp_path, **TINY, force=True)
    with pytest.raises(InputError, match="is no simulated corpus"):
        simulate(tmp_path / "sim01", **TINY, force=True)
    assert contents(tmp_path) == kept


@pytest.mark.parametrize(
    "wrong",
    [
        {"patients": 0},
        {"hours": 1e9},
        {"hours": float("nan")},
        {"effect": -1},
        {"seizures": 99},
        {"channels": 19},
    ],
)
def test_sizes_past_the_limits_are_refused_before_anything_is_written(tmp_path, wrong):
    with pytest.raises(InputError, match="Cannot simulate"):
        simulate(tmp_path / "sim", **TINY | wrong)
    assert not list(tmp_path.iterdir())
