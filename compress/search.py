"""The search for the most accurate int8 model within a budget. It chooses on validation data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..compiler.cost import Cost
from ..core.arrays import Bools
from ..core.errors import CheckFailed, InputError
from ..core.progress import step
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
    parts = student.teacher.run.manifest.data["parts"]
    if any(open_part(student.teacher.run, name).widths.min() < student.channels for name in parts):
        raise InputError(
            "--max-channels needs recordings that all have every channel. Compress without it, and then choose the "
            "channels with: preictal pretrained --source RUN --channels A,B --rate HZ --out NEW"
        )
    alone = [student.on_channels([index]).auc for index in range(student.channels)]
    return student.on_channels(sorted(np.argsort(alone)[-count:].tolist())).after("electrode selection")


class Search:
    """`qat` is None to use quantization-aware training only where it is needed."""

    def __init__(self, target: Deployment, max_loss: float, epochs: int, qat: bool | None) -> None:
        self._target, self._max_loss, self._epochs, self._qat = target, max_loss, epochs, qat
        self._too_large: Cost | None = None
        self.curve: list[Point] = []

    def run(self, student: Student, max_channels: int | None) -> Quantized:
        channels = min(max_channels or student.channels, student.channels)
        chosen = _best_channels(student, channels) if student.front_end.any_montage else student
        self._check_possible(chosen, channels)
        self._note("float", student)
        if chosen is not student:
            student = self._tuned("fewer electrodes", chosen, 0)
        while student.channels > channels:
            student = self._fewer_electrodes(student, max(channels, student.channels // 2))

        # Pruning goes by costs from shapes alone. Where the real library then needs more, its goal is lowered.
        goals = dict.fromkeys(self._loads(student), 1.0)
        while True:
            result = self._best_int8(self._pruned_to(student, goals))
            student, cost = result.student, self._target.confirmed_cost(result.pipeline)
            if self._target.fits(cost):
                break
            self.curve[-1] = replace(self.curve[-1], flash_bytes=cost.flash_bytes, fits=False)
            self._too_large, real = cost, self._target.loads(cost)
            goals |= {key: load / real[key] for key, load in self._loads(student).items() if real[key] > 1}
        if self._loss(result.auc) > self._max_loss:
            raise CheckFailed(self._lost_too_much(result))
        return result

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
        student = model if isinstance(model, Student) else model.student
        cost = self._cost(model) if isinstance(model, Student) else self._target.cost(model.pipeline)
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
            keep[units.electrodes[np.argsort(importance[units.electrodes])[:-count]]] = False
            fewer = student.keeping(units, keep, moments).after("electrode selection")
            return self._tuned("fewer electrodes", fewer, self._epochs)

    def _pruned_to(self, student: Student, goals: Loads) -> Student:
        loads = self._loads(student)
        # The factor is a shade more than the root, so that rounding leaves no further step.
        factor = max(MIN_STEP, max(loads[key] / goals[key] for key in goals) ** (1 / STEPS) * 1.001)
        while any(loads[key] > goals[key] for key in goals):
            student = self._pruned(student, {key: max(goals[key], loads[key] / factor) for key in goals})
            loads = self._loads(student)
        return student

    def _pruned(self, student: Student, goals: Loads) -> Student:
        """One step, to no more than these shares of the budget."""
        units = find_units(student.graph)

        def excess(keep: Bools) -> float:
            trial = student.keeping(units, keep)
            loads = self._loads(trial)
            over = sum(math.log(max(loads[key] / goals[key], 1)) for key in goals)
            values = sum(tensor.size for tensor in trial.graph.tensors)
            return over + CROWDING * math.log(values) * (loads["RAM"] > goals["RAM"])

        with step(f"Pruning {count_weights(student.graph):,} weights"):
            importance, moments = survey(student.graph, units, *student.calibration)
            keep = choose_units(units, importance, excess)
            if keep.all():
                raise self._cannot_fit(student, self._too_large or self._cost(student))
            pruned = student.keeping(units, keep, moments).after("structured pruning")
            return self._tuned("pruned", pruned, self._epochs)

    def _best_int8(self, student: Student) -> Quantized:
        """The best of this model's int8 forms. The curve ends with it."""
        worth_training = min(NEGLIGIBLE_LOSS, self._max_loss)
        if self._epochs and student.methods and self._loss(student.auc) > worth_training:
            with step("Winning back accuracy"):
                student = self._tuned("trained longer", student, RECOVERY * self._epochs)
        with step("Quantizing"):
            result = student.equalized().quantized()
        needed = student.auc - result.auc > NEGLIGIBLE_LOSS or self._loss(result.auc) > self._max_loss
        if self._epochs and (needed if self._qat is None else self._qat):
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
            fewer = range(channels - 1, 0, -1) if units.electrodes is not None else ()
            fitting = (n for n in fewer if self._target.fits(self._least_cost(student, units, n)))
            raise self._cannot_fit(student, cost, next(fitting, None))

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
