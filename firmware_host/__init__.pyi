from .bench import Bench
from .flashing.flasher import Flash, flash
from .former import Moment
from .prerequisites import Finding, doctor
from .profiling import Profile, profile
from .streamed_decision import StreamedDecision
from .streaming import Stream, stream
from .validation.summary import Validation
from .validation.validator import validate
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
