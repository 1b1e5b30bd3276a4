"""Compressing on little data, for tests that must do so many times."""

from preictal.compress import student
from preictal.eeg import simulate


def few_windows(monkeypatch):
    """The search teaches and calibrates on a few hundred windows, where it would take thousands."""
    monkeypatch.setattr(student, "TRAINING_WINDOWS", 256)
    monkeypatch.setattr(student, "MAX_CALIBRATION_WINDOWS", student.MIN_CALIBRATION_WINDOWS)


def short_corpus(folder):
    """One simulated patient with four channels, and just enough seizures to train, validate and test on."""
    simulate(folder, patients=1, hours=0.2, seizures=4, rate_hz=128)
    return folder
