"""Scores with only those figures that a test is about."""

from preictal.eeg.scoring.records import DetectionScores, Scores


def scores(**figures):
    counts = {"windows": 0, "positives": 0, "no_signal": 0, "uncertain": 0}
    return Scores(**counts | {"intervals": {}, "simulated": False, "leaky": False, "events": None} | figures)


def detection(**figures):
    shares = "sensitivity", "precision", "f1", "false_alarms_per_hour", "false_alarms_per_day", "latency_s"
    return DetectionScores(**dict.fromkeys(shares) | {"intervals": {}} | figures)
