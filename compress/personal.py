"""Compressing a run that started from a compressed detector, and has kept its convolutions."""

from dataclasses import replace

from ..core.decision import Policy
from ..core.graph.montage import with_channels
from ..core.run import Run
from ..train.notes import TrainingNotes
from ..train.personal.change import tally
from ..train.personal.memory import Memory, inherited_graph
from ..train.personal.personalising import personalising_of, places
from ..train.policy import Assessed
from .quantization.inheritance import has_same_layers, with_dense_layers
from .student import Quantized, Student

METHOD = "the int8 convolutions of the detector that it started from"
RECALIBRATED = (
    "The model was rounded anew on this person's EEG alone, and not as the detector that it started from was. It may "
    "have forgotten other seizures, and ring more often. To keep what it knew, compress that detector first, and "
    "allow this one its full size and all of its channels, without --qat."
)


def inheriting(student: Student) -> Quantized | None:
    """None unless the student's run has an int8 model to inherit."""
    run = student.teacher.run
    graph = inherited_graph(run)
    if graph is None:
        return None
    graph = with_channels(graph, student.channels)
    if TrainingNotes.of(run).history:
        memory = Memory.of(run)
        if memory is None or not has_same_layers(graph, student.graph):
            return None
        graph = with_dense_layers(graph, student.graph, memory.rows().numpy())
    return replace(student.rounded_as(graph), methods=(METHOD,))


def personal_warnings(run: Run, result: Quantized, validated: Assessed, policy: Policy) -> list[str]:
    """What int8 has undone of the personalising, as its decisions on the validation part show."""
    done = personalising_of(run)
    if done is None:
        return []
    warnings = [] if METHOD in result.methods else [RECALIBRATED]
    false_alarms = tally(validated.windows, validated.decisions, policy).false_alarms
    if done.cross_validated and len(false_alarms) > len(done.taught.after.false_alarms):
        warnings.append(
            f"In int8, some alarms that it was taught are false ring again: {places(false_alarms)}."
        )
    return warnings
