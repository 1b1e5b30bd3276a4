"""When `train --init` personalises, with which defaults, and what it then reports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.decision import Policy
from ...core.frontend.front_end import FrontEnd
from ...core.progress import step
from ...core.run import Run
from ...eeg.corpus import Corpus
from ...eeg.dataset.blocks import seizure_blocks
from ...eeg.dataset.defaults import detector_channels, supplied, with_signal
from ...eeg.dataset.preparation import Dataset
from ...eeg.dataset.settings import Settings
from ...eeg.dataset.stored import has_data
from ...eeg.dataset.windows import Windows
from ...eeg.events import Event
from ...eeg.notices import listed
from ..building import Design
from ..models import AnyMontage
from ..notes import FromTraining
from ..option_table import Options, filled
from ..options import adapts, data_settings
from ..retargeting import SHIPPED_RUN
from .change import PARTS, Change, change_on, cross_validated
from .features import all_features
from .learning import EPOCHS, LEARNING_RATE, Course, learn
from .lesson import Lesson
from .memory import INHERITED, Memory
from .scorer import Scorer, can_be_taught

OTHER_INPUT = "band_hz", "features", "window_s", "hop_s"
_WHOLE_NETWORK = (
    "epoch_windows",
    "batch_size",
    "weight_decay",
    "schedule",
    "patience",
    "keep",
    "hard_negatives",
    "artefacts",
    "auxiliary",
)
SEIZURES_FOR_A_SPLIT = 3
NOTABLE_LOSS = 0.05
"""Of the remembered seizures' windows that reached the threshold."""
MOST_NAMED = 5
MAY_FORGET = (
    "All layers learn from this one person, and nothing is rehearsed, so the detector may forget what it knew and ring "
    "far more often on other EEG. {cause}"
)


@dataclass(frozen=True)
class Personalising:
    """`taught` is on the EEG that was learned from, and `held_out` on EEG that was not.

    That is the test part, or if it is `cross_validated`, each third of the data in turn. `seizures_kept` is the share
    of the remembered seizures' windows that still reach the threshold, of those that did.
    """

    taught: Change
    held_out: Change
    cross_validated: bool
    seizures_kept: float


@dataclass(frozen=True)
class _Stored(FromTraining):
    personalising: Personalising | None = None


def is_one_person(design: Design, corpus: Corpus, options: Options) -> bool:
    """Whether a detector of any montage is to learn to detect the seizures of a single person.

    Their recordings may lie in a folder for each day, which pass for patients. So a review is taken for one person's,
    and so is background that is to be learned from.
    """
    source = design.source_run
    if source is None or design.kind is not AnyMontage:
        return False
    if source.manifest.task != "detect" or filled(options)["task"] != "detect":
        return False
    chosen = corpus.select(data_settings(options).patients)
    calm = not any(recording.seizures for recording in chosen.recordings)
    people = {patient.person for patient in chosen.patients}
    return len(people) == 1 or corpus.reviewed or (calm and options.get("epochs") != 0)


def obstacle(design: Design, corpus: Corpus, options: Options) -> str | None:
    """Why `is_one_person` cannot be learned with rehearsal, as a sentence; None if it can."""
    assert design.source_run
    others = [name for name in (*OTHER_INPUT, *_WHOLE_NETWORK) if name in options]
    others += [name for name in ("balance", "augment", "rehearsal") if not options.get(name, True)]
    if adapts(options):
        others.append("adapt")
    if options.get("time_of_day"):
        others.append("time_of_day")
    if others:
        return f"Personalising with rehearsal does not take the option {others[0]}."
    if corpus.labelled and not corpus.continuous:
        return "Personalising with rehearsal needs recordings with background before their seizures, and not clips."
    if not (can_be_taught(design.source) and Memory.of(design.source_run)):
        return f"{options['init']} has no memory to rehearse. Start from --init pretrained."
    return None


def with_defaults(options: Options, source: Run, corpus: Corpus) -> Options:
    """The channels on which `detect` would run the source."""
    front_end, chosen = source.manifest.front_end, options.copy()
    recordings = with_signal(corpus.select(data_settings(options).patients))
    present = tuple(name for name in front_end.channels if supplied(name, recordings))
    if present and source.path != SHIPPED_RUN.resolve():
        chosen.setdefault("rate_hz", front_end.rate_hz)
        chosen.setdefault("channels", present)
    elif "channels" not in chosen:
        chosen["channels"] = detector_channels(recordings)
    return chosen


def with_split(settings: Settings, corpus: Corpus, options: Options) -> Settings:
    """A review is learned from as a whole, and so are seizures that are too few to hold any out."""
    patients = corpus.select(settings.patients).patients
    rejected = any(recording.rejected for patient in patients for recording in patient.recordings)
    few = max(len(seizure_blocks(patient, settings)) for patient in patients) < SEIZURES_FOR_A_SPLIT
    if "split" not in options and (few or rejected or corpus.reviewed):
        return replace(settings, split="none")
    return settings


def policy_of(source: Run) -> Policy:
    """The one with which the source runs on a device, if it has been compressed."""
    return source.manifest.policy if source.compression() is None else source.pipeline().policy


def inheritance(source: Run, changed: bool) -> dict[str, Array]:
    """What a run with the source's convolutions keeps of it: its int8 model, and unless that `changed`, its memory."""
    memory = None if changed else Memory.of(source)
    kept = memory.arrays() if memory else {}
    if source.compression() is not None:
        kept[INHERITED] = np.frombuffer(source.pipeline().tflite, np.uint8)
    return kept


def _lesson(model: AnyMontage, front_end: FrontEnd, windows: Windows, policy: Policy) -> Lesson:
    return Lesson(windows, all_features(model, front_end, windows), policy, np.ones(len(windows), bool))


def personalise(
    model: AnyMontage, source: Run, front_end: FrontEnd, dataset: Dataset, policy: Policy, options: Options
) -> tuple[Personalising, list[float], dict[str, Array]]:
    """Teach the model in place. Returns what changed, each epoch's loss, and what the run keeps beside its weights."""
    start, memory = Scorer.of(model), Memory.of(source)
    assert memory
    course = Course(
        options.get("epochs", EPOCHS), options.get("learning_rate", LEARNING_RATE), dataset.settings.seed
    )
    lesson = _lesson(model, front_end, dataset.train, policy)
    whole = dataset.settings.split == "none"
    with step("Personalising", 1 + PARTS if whole else 1) as advance:
        learned = learn(start, memory, lesson, course)
        advance()

        def on_others(others: Lesson) -> Scorer:
            scorer = learn(start, memory, others, course).scorer
            advance()
            return scorer

        def change(on: Lesson) -> Change:
            return change_on(on, start.of_windows(on.features), learned.scorer.of_windows(on.features))

        if whole:
            held_out = cross_validated(lesson, start, on_others)
        else:
            held_out = change(_lesson(model, front_end, dataset.test, policy))
    reached = memory.seizures[start(memory.seizures) >= lesson.threshold]
    kept = float((learned.scorer(reached) >= lesson.threshold).float().mean()) if len(reached) else 1.0
    if learned.losses:
        learned.scorer.put_into(model)
    beside = learned.memory.arrays() | inheritance(source, changed=True)
    return Personalising(change(lesson), held_out, whole, kept), learned.losses, beside


def places(events: Sequence[Event]) -> str:
    return listed((f"{event.recording} at {event.onset_s:g} s" for event in events), MOST_NAMED, "; ")


def _was_rejected(event: Event, corpus: Corpus) -> bool:
    for recording in corpus.recordings:
        if recording.name == event.recording:
            return any(
                stretch.onset_s <= event.end_s and event.onset_s <= stretch.end_s
                for stretch in recording.rejected
            )
    return False


def personal_warnings(done: Personalising, corpus: Corpus) -> list[str]:
    taught = done.taught
    warnings = []
    if unjudged := [event for event in taught.before.false_alarms if not _was_rejected(event, corpus)]:
        warnings.append(
            f"Alarms that no table marks were taught as false ones: {places(unjudged)}. If one is a seizure, mark it "
            "and train again."
        )
    if taught.after.false_alarms:
        warnings.append(
            f"Some false alarms could not be told from seizures, and still ring: {places(taught.after.false_alarms)}."
        )
    if missed := taught.seizures - taught.after.caught:
        warnings.append(
            f"Of the {taught.seizures} seizures that it was taught, it still misses {missed}. On these channels they "
            "are too short, or too like background to ring without many false alarms."
        )
    if done.seizures_kept < 1 - NOTABLE_LOSS:
        warnings.append(
            f"The false alarms look like seizures. To quieten them, the detector has given up "
            f"{1 - done.seizures_kept:.0%} of the windows of other people's seizures that it knew. Check those "
            "verdicts, or mark them as doubt."
        )
    return warnings


def personalising_of(run: Run) -> Personalising | None:
    """None unless the run was personalised on its own data."""
    return _Stored.of(run).personalising if has_data(run) else None
