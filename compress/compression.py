"""From a run's float model to its int8 pipeline: search, set the threshold again, score once, and save."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..boards import load_amplifier
from ..boards.board import DEFAULT_BOARD, Board, load_board
from ..core.errors import CheckFailed, InputError
from ..core.graph.montage import with_channels
from ..core.locking import sole_writer
from ..core.pipeline import Pipeline
from ..core.run import Run
from ..eeg.dataset.stored import has_data, open_part
from ..eeg.scoring.records import Scores
from ..train.inference import graph_logits, threads_for
from ..train.notes import stored_scores
from ..train.policy import Assessed, ThresholdRule, assess, choose_policy
from .budget import Budget, Deployment
from .float_network import count_weights
from .guard import check_alarms
from .personal import inheriting, personal_warnings
from .pruning.units import left_whole, pruned_layers
from .quantization.quantizer import LayerError, layer_errors
from .record import Compression, costs, recosted
from .search import NEGLIGIBLE_LOSS, Point, Search
from .student import Quantized, Student, Teacher, balanced

MAX_EPOCHS = 10_000
ERROR_WINDOWS = 128


def compress(
    run: str | Path | Run,
    *,
    board: str | Path | Board | None = None,
    flash: int | str | None = None,
    ram: int | str | None = None,
    latency: float | str | None = None,
    max_channels: int | None = None,
    max_loss: float = 0.02,
    epochs: int = 4,
    qat: bool | None = None,
    seed: int = 0,
    amplifier: str | Path | None = None,
    electrodes: str | Sequence[str] | None = None,
) -> Compression:
    """Give the run an int8 pipeline that fits, pruned no more than it takes. The float model stays as it is.

    Args:
        run: A run, or its folder.
        board: A board's name or folder. The library gets three quarters of its memory and half of its time.
            With no board and no limits, nothing is pruned.
        flash: The most flash for the library, in bytes or as text such as "64KiB".
        ram: The most RAM for the library, likewise.
        latency: The most processor time for a decision, in seconds or as text such as "50ms".
        max_channels: Keep at most this many electrodes.
        max_loss: The most that the validation AUC may fall. The share of validation seizures that are caught may
            fall by five times as much, and false alarms may rise by half. From 0.2 up, only the AUC is held.
        epochs: The epochs of fine-tuning after each step of pruning.
        qat: Whether to train through int8's rounding. By default that is tried where rounding loses AUC.
        seed: The seed of fine-tuning, and of a Bayesian model's weight samples.
        amplifier: A preset's name or an amplifier's file, whose input stage then counts against the budget.
        electrodes: The electrode on each of the amplifier's inputs, in their order.

    Raises:
        CheckFailed: Nothing fits within `max_loss`. The run is left as it was.
    """
    _check(max_channels, max_loss, epochs, qat, seed)
    run = Run.open(run)
    costed_on = load_board(DEFAULT_BOARD if board is None else board)
    named = None if board is None else costed_on
    if electrodes is not None and amplifier is None:
        raise InputError("--electrodes names the inputs of an amplifier. Pass --amplifier too.")
    budget = Budget.of(named, run.manifest.front_end.hop_s, flash, ram, latency)
    target = Deployment(costed_on, budget, load_amplifier(amplifier, electrodes) if amplifier else None)
    with sole_writer(run.path):
        if Run.open(run).identity != run.identity:
            raise InputError(f"{run.path} was trained again meanwhile. Run: {run.command('compress')}")
        if not has_data(run):
            return _as_it_is(run, target, named, max_channels)
        search = Search(target, max_loss, epochs, qat)
        result, layers = _searched(search, Teacher(run, seed), max_channels)
        return _saved(result, layers, search.curve, target, named, max_loss)


def _searched(
    search: Search, teacher: Teacher, max_channels: int | None
) -> tuple[Quantized, list[LayerError]]:
    """The int8 model, and unless it is inherited, its error by layer."""
    with threads_for(count_weights(teacher.graph)):
        student = Student(teacher, teacher.run.manifest.front_end, teacher.graph)
        result = inheriting(student)
        layers = []
        if not (result and search.accepts(result, max_channels)):
            result = search.run(student.rescaled(), max_channels)
            layers = _layer_errors(result)
    was_pruned = len({(point.weights, point.channels) for point in search.curve}) > 1
    if was_pruned and math.isnan(result.auc):
        raise CheckFailed(
            "The model would have to be pruned, and its data has no seizure to show what that loses. Raise the "
            "limits, or train it with fewer --channels."
        )
    return result, layers


def _saved(
    result: Quantized,
    layers: Sequence[LayerError],
    curve: Sequence[Point],
    target: Deployment,
    board: Board | None,
    max_loss: float,
) -> Compression:
    """Set the threshold again, check the alarms, score on the test part, and store the model with its record."""
    teacher = result.student.teacher
    run = teacher.run
    pipeline, validated = _with_threshold(run, result.pipeline)
    alarms = check_alarms(stored_scores(run, "validation"), validated.scores, ThresholdRule.of(run), max_loss)
    scores = _test_scores(run, pipeline)

    unpruned = teacher.graph
    if pipeline.front_end.any_montage:
        unpruned = with_channels(unpruned, len(pipeline.front_end.channels))
    warnings = _loss_warnings(stored_scores(run, "test"), scores, max_loss)
    if "structured pruning" in result.methods:
        warnings += left_whole(unpruned)
    warnings += personal_warnings(run, result, validated, pipeline.policy)
    record = Compression(
        float=run.manifest.scores["test"],
        int8=scores.as_dict(),
        validation={"float_auc": curve[0].auc, "int8_auc": result.auc, **alarms},
        weights=count_weights(pipeline.graph),
        methods=result.methods,
        curve=tuple(curve),
        pruned=pruned_layers(unpruned, result.student.graph),
        layers=tuple(layers),
        simulated=scores.simulated,
        leaky=scores.leaky,
        warnings=tuple(warnings),
        **costs(pipeline, target, board),
    )
    run.save_pipeline(pipeline, record)
    return record


def _check(max_channels: int | None, max_loss: float, epochs: int, qat: bool | None, seed: int) -> None:
    if max_channels is not None and max_channels < 1:
        raise InputError(f"--max-channels must be 1 or more, not {max_channels}.")
    if not 0 <= max_loss <= 1:
        raise InputError(f"--max-loss is a fall in AUC, from 0 to 1, not {max_loss}.")
    if not 0 <= epochs <= MAX_EPOCHS:
        raise InputError(f"--epochs must be from 0 to {MAX_EPOCHS:,}, not {epochs}.")
    if seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}.")
    if qat and not epochs:
        raise InputError("--qat needs --epochs of 1 or more.")


def _layer_errors(result: Quantized) -> list[LayerError]:
    teacher, front_end = result.student.teacher, result.pipeline.front_end
    windows = teacher.part("validation", front_end)
    features = front_end.features.apply(windows.filtered(balanced(windows, ERROR_WINDOWS)))
    return layer_errors(result.floats, result.pipeline.graph, features, teacher.classes)


def _as_it_is(run: Run, target: Deployment, board: Board | None, max_channels: int | None) -> Compression:
    """Without data nothing can be pruned. The int8 model is only held against the budget."""
    pipeline = run.pipeline()
    remedy = "This run came trained, and has no data to prune with. Make one with fewer --channels"
    if max_channels and max_channels < len(pipeline.front_end.channels):
        raise InputError(f"{remedy}.")
    cost = target.confirmed_cost(pipeline)
    if not target.fits(cost):
        raise CheckFailed(
            f"The model does not fit: {target.binding(cost)}. {remedy}, or train on your EEG with --init pretrained."
        )
    record = recosted(run, pipeline, target, board)
    run.save_pipeline(pipeline, record)
    return record


def _with_threshold(run: Run, pipeline: Pipeline) -> tuple[Pipeline, Assessed]:
    """The pipeline with a threshold of its own, and what it then makes of the validation part."""
    windows = open_part(run, "validation", pipeline.front_end)
    odds = pipeline.odds(graph_logits(pipeline, windows))
    policy = choose_policy(run, windows, odds)
    return replace(pipeline, policy=policy), assess(run, policy, windows, odds)


def _test_scores(run: Run, pipeline: Pipeline) -> Scores:
    windows = open_part(run, "test", pipeline.front_end)
    logits = graph_logits(pipeline, windows)
    return assess(run, pipeline.policy, windows, pipeline.odds(logits), logits=logits).scores


def _loss_warnings(before: Scores, after: Scores, max_loss: float) -> list[str]:
    """Test data decides nothing, but a loss that shows only there should not pass in silence."""
    if before.auc is None or after.auc is None or before.auc - after.auc <= max(max_loss, NEGLIGIBLE_LOSS):
        return []
    return [
        f"On test data the AUC falls from {before.auc:.3f} to {after.auc:.3f}. That is more than --max-loss, "
        "which is held on validation data only."
    ]
