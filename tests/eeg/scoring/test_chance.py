"""The whole chain, from simulated EEG to a p-value, finds a preictal change only where there is one.

benchmarks/chance.py does the same over several seeds.
"""

from preictal.eeg import simulate
from preictal.train import train


def p_value(folder, effect):
    data = simulate(folder / "sim", patients=1, hours=30, channels=2, rate_hz=64, effect=effect)
    # One long epoch, since validating after each of several would cost a quarter of the time.
    test = train(data.path, out=folder / "run", task="predict", hop_s=8, epochs=1, epoch_windows=8192).test
    assert test["simulated"] and not test["leaky"]
    return test["events"]["p_value"]


def test_a_clear_effect_is_predicted_better_than_chance(tmp_path):
    assert p_value(tmp_path, effect=1) < 0.05


def test_no_effect_is_not(tmp_path):
    assert p_value(tmp_path, effect=0) > 0.2
