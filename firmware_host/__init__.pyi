from .bench import Bench
from .decision_table import StreamedDecision
from .flashing.flasher import Flash, flash
from .prerequisites import Finding, doctor
from .profiling import Profile, profile
from .streaming import Moment, Stream, stream
from .validation.validator import Validation, validate
from .wearable.fetching import Log, log

__all__ = [
    "Bench",
    "Finding",
    "Flash",
    "Log",
    "Moment",
    "Profile",
    "Stream",
    "StreamedDecision",
    "Validation",
    "doctor",
    "flash",
    "log",
    "profile",
    "stream",
    "validate",
]
