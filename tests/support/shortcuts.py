"""Slow work that few tests look at is cut short for all. Those few ask for the fixture that brings it back."""

import pytest


@pytest.fixture(scope="session", autouse=True)
def few_windows():
    """Compression teaches and calibrates on a few hundred windows, where it would take thousands."""
    from preictal.compress import student

    usual = {name: getattr(student, name) for name in ("TRAINING_WINDOWS", "MAX_CALIBRATION_WINDOWS")}
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(student, "TRAINING_WINDOWS", 256)
        monkeypatch.setattr(student, "MAX_CALIBRATION_WINDOWS", student.MIN_CALIBRATION_WINDOWS)
        yield usual


@pytest.fixture
def all_windows(few_windows, monkeypatch):
    for name, count in few_windows.items():
        monkeypatch.setattr(f"preictal.compress.student.{name}", count)


@pytest.fixture(scope="session", autouse=True)
def unrendered_charts():
    """A report's charts are plotted, but not laid out and written as SVG."""
    from matplotlib.figure import Figure

    usual = Figure.savefig
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
        yield usual


@pytest.fixture
def rendered_charts(unrendered_charts, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", unrendered_charts)
