"""The search for the most accurate int8 model within a budget. It chooses on validation data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..compiler.cost import Cost
from ..core.arrays import Bools
from ..core.errors import CheckFailed, InputError
from ..core.progress import step
from ..eeg.dataset.record import data_record
from ..eeg.dataset.stored import open_part
from .budget import Deployment, Loads
from .float_network import count_macs, count_weights
from .pruning.ranking import choose_units, narrowest
from .pruning.units import Units, find_units, left_whole, survey
from .student import Quantized, Student

NEGLIGIBLE_LOSS = 0.003
"""Of validation AUC. Where pruning or rounding loses more, training tries to win it back."""
STEPS = 3
MIN_STEP = 1.5
"""A model is pruned to its budget in at most `STEPS` steps, each by at least this factor but for the last."""
STEP_MARGIN = 1.001
"""Each step is a shade larger than it has to be, so that rounding leaves no further one."""
RECOVERY = 3
"""A pruned model that has lost AUC is trained once more, for this many times the epochs."""
CROWDING = 0.02
"""RAM is a peak over layers, and where two share it, narrowing either seems to gain nothing. So while RAM is
short, the size of all tensors together counts too, with this weight."""


@dataclass(frozen=True)
class Point:
    """A model on the way: its estimated costs, and its AUC on validation data."""

    step: str
    channels: int
    weights: int
    macs: int
    flash_bytes: int
    ram_bytes: int
    instructions_per_decision: int
    auc: float
    fits: bool


def _best_channels(student: Student, count: int) -> Student:
    """No weight of a model of any montage belongs to a channel, so each is judged by how well it does alone."""
    if count == student.channels:
        return student
    run = student.teacher.run
    parts = data_record(run).parts
    if any(open_part(run, name).widths.min() < student.channels for name in parts):
        raise InputError(
            "--max-channels needs recordings that all have every channel. Compress without it, and then choose the "
            "channels with: preictal pretrained --source RUN --channels A,B --rate HZ --out NEW"
        )
    aucs = [student.on_channels([index]).auc for index in range(student.channels)]
    best = sorted(np.argsort(aucs)[-count:].tolist())
    return student.on_channels(best).after("electrode selection")


class Search:
    """`qat` is None to use quantization-aware training only where it is needed."""

    def __init__(self, target: Deployment, max_loss: float, epochs: int, qat: bool | None) -> None:
        self._target = target
        self._max_loss = max_loss
        self._epochs = epochs
        self._qat = qat
        self._too_large: Cost | None = None
        """The cost of the latest model that did not fit, by which a failure is explained."""
        self.curve: list[Point] = []
        """Every model on the way. The first is the float model, and the last the result."""

    def run(self, student: Student, max_channels: int | None) -> Quantized:
        """First electrodes are dropped, then units, and then the model is rounded."""
        channels = min(max_channels or student.channels, student.channels)
        chosen = _best_channels(student, channels) if student.front_end.any_montage else student
        self._check_possible(chosen, channels)
        self._note("float", student)
        if chosen is not student:
            student = self._tuned("fewer electrodes", chosen, epochs=0)
        while student.channels > channels:  # at most half go at a time
            student = self._fewer_electrodes(student, max(channels, student.channels // 2))
        result = self._fitted(student)
        if self._loss(result.auc) > self._max_loss:
            raise CheckFailed(self._lost_too_much(result))
        return result

    def _fitted(self, student: Student) -> Quantized:
        """Pruning goes by costs from shapes alone. Where the real library then needs more, its goal is lowered."""
        goals = dict.fromkeys(self._loads(student), 1.0)
        while True:
            result = self._best_int8(self._pruned_to(student, goals))
            student = result.student
            cost = self._target.confirmed_cost(result.pipeline)
            if self._target.fits(cost):
                return result
            self.curve[-1] = replace(self.curve[-1], flash_bytes=cost.flash_bytes, fits=False)
            self._too_large = cost
            estimated_loads = self._loads(student)
            for resource, real_load in self._target.loads(cost).items():
                if real_load > 1:
                    goals[resource] = estimated_loads[resource] / real_load

    def accepts(self, result: Quantized, max_channels: int | None) -> bool:
        """Whether an int8 model that is already there will do, so that nothing need be searched for."""
        if self._qat or result.student.channels > (max_channels or math.inf):
            return False
        if not self._target.fits(self._target.confirmed_cost(result.pipeline)):
            return False
        self._note("float", result.student)
        self._note("int8", result)
        return True

    def _cost(self, student: Student) -> Cost:
        return self._target.cost(student.outline())

    def _loads(self, student: Student) -> Loads:
        return self._target.loads(self._cost(student))

    def _loss(self, auc: float) -> float:
        return self.curve[0].auc - auc

    def _note(self, name: str, model: Student | Quantized) -> None:
        """Add the model to the curve."""
        if isinstance(model, Student):
            student = model
            cost = self._cost(student)
        else:
            student = model.student
            cost = self._target.cost(model.pipeline)
        graph = student.full_sized()
        point = Point(
            step=name,
            channels=student.channels,
            weights=count_weights(graph),
            macs=count_macs(graph),
            flash_bytes=cost.flash_bytes,
            ram_bytes=cost.ram_bytes,
            instructions_per_decision=cost.instructions_per_decision,
            auc=model.auc,
            fits=self._target.fits(cost),
        )
        self.curve.append(point)
        if not point.fits:
            self._too_large = cost

    def _tuned(self, name: str, student: Student, epochs: int) -> Student:
        """The student after training, unless that has made it clearly worse."""
        tuned = student.tuned(epochs) if epochs else student
        best = student if student.auc - tuned.auc > NEGLIGIBLE_LOSS else tuned
        self._note(name, best)
        return best

    def _fewer_electrodes(self, student: Student, count: int) -> Student:
        with step(f"Choosing {count} of {student.channels} electrodes"):
            units = find_units(student.graph)
            assert units.electrodes is not None
            importance, moments = survey(student.graph, units, *student.calibration)
            keep = np.ones(units.count, bool)
            least_important_first = units.electrodes[np.argsort(importance[units.electrodes])]
            keep[least_important_first[:-count]] = False
            fewer = student.keeping(units, keep, moments).after("electrode selection")
            return self._tuned("fewer electrodes", fewer, self._epochs)

    def _pruned_to(self, student: Student, goals: Loads) -> Student:
        loads = self._loads(student)
        whole_factor = max(loads[resource] / goal for resource, goal in goals.items())
        step_factor = max(MIN_STEP, whole_factor ** (1 / STEPS) * STEP_MARGIN)
        while any(loads[resource] > goal for resource, goal in goals.items()):
            step_goals = {
                resource: max(goal, loads[resource] / step_factor) for resource, goal in goals.items()
            }
            student = self._pruned(student, step_goals)
            loads = self._loads(student)
        return student

    def _pruned(self, student: Student, goals: Loads) -> Student:
        """One step, to no more than these shares of the budget."""
        units = find_units(student.graph)

        def excess(keep: Bools) -> float:
            """How far a model of these units is over its goals, in logarithms. It is 0 if it meets them all."""
            trial = student.keeping(units, keep)
            loads = self._loads(trial)
            total = sum(math.log(max(loads[resource] / goal, 1)) for resource, goal in goals.items())
            if loads["RAM"] > goals["RAM"]:
                total += CROWDING * math.log(sum(tensor.size for tensor in trial.graph.tensors))
            return total

        with step(f"Pruning {count_weights(student.graph):,} weights"):
            importance, moments = survey(student.graph, units, *student.calibration)
            keep = choose_units(units, importance, excess)
            if keep.all():
                raise self._cannot_fit(student, self._too_large or self._cost(student))
            pruned = student.keeping(units, keep, moments).after("structured pruning")
            return self._tuned("pruned", pruned, self._epochs)

    def _best_int8(self, student: Student) -> Quantized:
        """The best of this model's int8 forms. The curve ends with it."""
        was_pruned = bool(student.methods)
        if self._epochs and was_pruned and self._loss(student.auc) > min(NEGLIGIBLE_LOSS, self._max_loss):
            with step("Winning back accuracy"):
                student = self._tuned("trained longer", student, RECOVERY * self._epochs)
        with step("Quantizing"):
            result = student.equalized().quantized()
        if not self._tries_qat(student, result):
            self._note("int8", result)
            return result
        with step("Training through int8 rounding"):
            rounding = result.pipeline.graph
            trained = result.student.tuned(self._epochs, rounding).quantized(rounding)
        if self._qat or trained.auc >= result.auc:
            self._note("int8", result)
            self._note("int8, trained", trained)
            return trained
        self._note("int8, trained", trained)
        self._note("int8", result)
        return result

    def _tries_qat(self, student: Student, rounded: Quantized) -> bool:
        rounding_loses = student.auc - rounded.auc > NEGLIGIBLE_LOSS
        is_needed = rounding_loses or self._loss(rounded.auc) > self._max_loss
        is_wanted = is_needed if self._qat is None else self._qat
        return self._epochs > 0 and is_wanted

    def _check_possible(self, student: Student, channels: int) -> None:
        """Refuse, before any training, a budget that the narrowest network would miss."""
        units = find_units(student.graph)
        if channels < student.channels and units.electrodes is None:
            raise InputError(
                "--max-channels needs a model whose first layer takes the electrodes as its input channels. "
                "Train this one again with --channels."
            )
        cost = self._least_cost(student, units, channels)
        if not self._target.fits(cost):
            raise self._cannot_fit(student, cost, self._channels_that_fit(student, units, channels))

    def _channels_that_fit(self, student: Student, units: Units, too_many: int) -> int | None:
        """The most electrodes with which the narrowest network fits, if it can do without any."""
        if units.electrodes is None:
            return None
        for channels in reversed(range(1, too_many)):
            if self._target.fits(self._least_cost(student, units, channels)):
                return channels
        return None

    def _least_cost(self, student: Student, units: Units, channels: int) -> Cost:
        keep = narrowest(units)
        if units.electrodes is not None:
            keep[units.electrodes[channels:]] = False
        return self._cost(student.keeping(units, keep))

    def _cannot_fit(self, student: Student, cost: Cost, channels: int | None = None) -> CheckFailed:
        remedy = f"pass --max-channels {channels} or fewer" if channels else "train another model or window"
        verdict = (
            f"The model does not fit, even with every layer at its narrowest. Then {self._target.binding(cost)}. "
            f"Allow more, or {remedy}."
        )
        return CheckFailed(" ".join([verdict, *left_whole(student.graph)]))

    def _lost_too_much(self, result: Quantized) -> str:
        if self._too_large:
            cause = f"For the next larger one, {self._target.binding(self._too_large)}."
        elif result.student.channels < self.curve[0].channels:
            cause = f"What binds is --max-channels {result.student.channels}."
        else:
            cause = "The budget does not bind: rounding to int8 loses that much."
        steps = "".join(
            f"\n  {point.step}: AUC {point.auc:.4f}, flash {point.flash_bytes:,} bytes, RAM {point.ram_bytes:,} bytes"
            for point in self.curve
        )
        return (
            f"Nothing fits within --max-loss {self._max_loss:g}: the best model that fits has a validation AUC of "
            f"{result.auc:.4f}, where the float model has {self.curve[0].auc:.4f}. {cause} Raise the limit, "
            f"--epochs or --max-loss. The run is unchanged. The search went:{steps}"
        )
