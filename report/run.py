"""The page of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.frontend.filtering import Filter
from ..core.run import Run
from ..eeg.dataset.stored import has_data
from ..eeg.scoring.blindness import Blindness
from ..train.evaluation import Evaluation, evaluate, kept_evaluations, kept_wear_trials
from ..train.personal.personalising import personalising_of
from ..train.policy import at_threshold
from . import verdict
from .accuracy import accuracy_section
from .chance import IN_WORDS, against_chance
from .compression import compression_section
from .device import device_section
from .errors import errors_section
from .findings import Findings
from .learning import learning_section
from .page import Page, Section, Table
from .personalising import personalising_section
from .risk import timeline_section
from .scores import score_entry, score_title
from .wear import wear_section
from .wording import counted, split_name

_TASKS = {"detect": "Seizure detection", "predict": "Seizure prediction"}
_EVALUATION_COLUMNS = (
    "auc",
    "events.seizures",
    "events.sensitivity",
    "events.false_alarms",
    "events.time_in_alarm",
    "blind_share",
)


def _signal(filter: Filter, settings: Mapping[str, Any]) -> str:
    """What the filter does, which leaves out an upper edge that lies near or past half the rate."""
    low, high = settings["band_hz"]
    band = (
        f"filtered to {low:g} to {high:g} Hz"
        if high < 0.45 * filter.rate_hz
        else f"high-passed at {low:g} Hz"
    )
    lines = (50, 60) if settings.get("any_montage") else (settings["mains_hz"],)
    notched = " and ".join(f"{hz:g}" for hz in lines if hz and hz < 0.48 * filter.rate_hz)
    parts = f"{filter.rate_hz:g} Hz", band, notched and f"notched at {notched} Hz"
    return ", ".join(part for part in parts if part) + ", over its running baseline" * bool(filter.baseline)


def _method(run: Run, found: Findings | None) -> Section:
    manifest = run.manifest
    data, front = manifest.data, run.pipeline().front_end if found else manifest.front_end
    settings, rules = data["settings"], data["settings"]["labels"]
    facts = {
        "patients": ", ".join(data["patients"]),
        "channels": ", ".join(front.channels),
        "signal": _signal(front.filter, settings),
        "window": f"{front.window_s:.3g} s, every {front.hop_s:.3g} s",
        "split": data["parts"] and split_name(data),
        "seed": str(settings["seed"]),
        "preictal": manifest.task == "predict"
        and f"{rules['horizon_s'] / 60:g} to {(rules['horizon_s'] + rules['occurrence_s']) / 60:g} min before an onset",
        "model hash": found and found.compression["model_hash"][:12],
    }
    blocks = [
        Table("Settings", ["", ""], [[name, value] for name, value in facts.items() if value], labels=2)
    ]
    parts = [[name, part["hours"], part["windows"], part["seizures"]] for name, part in data["parts"].items()]
    blocks += [Table("Data", ["", "hours", "windows", "seizures"], parts)] if parts else []
    return Section("Data and settings", blocks)


def _data_name(kept: Mapping[str, Any]) -> str:
    return " ".join(filter(None, [Path(kept["data"] or "the test part").name, kept["patient"]]))


def _wear(run: Run) -> Section:
    trials = []
    for kept in kept_wear_trials(run):
        threshold = "" if kept["threshold"] is None else f", at a threshold of {kept['threshold']:g}"
        trials.append((f"On {_data_name(kept)}{threshold}", kept["scores"]))
    return wear_section(trials)


def _evaluations(kept: list[dict[str, Any]]) -> Section:
    rows = [
        [
            _data_name(each),
            "the run's" if each["threshold"] is None else f"{each['threshold']:g}",
            IN_WORDS[against_chance(each["scores"]).answer],
            *(score_entry(each["scores"], key) for key in _EVALUATION_COLUMNS),
        ]
        for each in kept
    ]
    header = ["data", "threshold", "result", *map(score_title, _EVALUATION_COLUMNS)]
    note = "What evaluate has found on other data, or at other thresholds."
    return Section(
        "Evaluations", [Table("With evaluate", header, rows, note, labels=3, wide=True)] if rows else []
    )


def _tested(run: Run, found: Findings | None, tested: Evaluation, threshold: float | None) -> list[Section]:
    model, policy = ("int8", run.pipeline().policy) if found else ("float", run.manifest.policy)
    policy = policy if threshold is None else at_threshold(policy, threshold)
    return [
        timeline_section(tested.windows, tested.decisions[model], policy, model),
        errors_section(tested.windows, tested.decisions[model], policy),
    ]


def run_page(run: Run, data: str | Path | None, threshold: float | None) -> Page:
    """Its scores are on `data`, or else on the run's test part, or else those of the last evaluation."""
    manifest, found, kept = run.manifest, Findings.of(run), kept_evaluations(run)
    run.weights()  # A damaged model is an error. Below, missing data is not.
    asked: dict[str, Any] = {"data": data, "threshold": threshold}
    scores, flags, sections, tested = {}, [], [], None
    if has_data(run):
        scores = {"float": manifest.scores["test"]} | ({"int8": found.compression["int8"]} if found else {})
    elif kept and data is None:
        asked = {key: value for key, value in kept[-1].items() if key != "scores"}
        asked["threshold"], scores = (
            asked["threshold"] if threshold is None else threshold,
            {"int8": kept[-1]["scores"]},
        )
    try:
        tested = evaluate(run, **asked) if scores or data else None
    except InputError as error:
        if data is not None or threshold is not None:
            raise
        flags.append(f"The scores are the stored ones, and their charts are left out. {error}")
    if tested:
        scores = {"float": tested.float} | ({"int8": tested.int8} if tested.int8 else {})
        flags += Blindness.of(tested.windows, tested.decisions["float"]).warnings()
        sections += _tested(run, found, tested, asked["threshold"])
    deployed = list(scores.values())[-1] if scores else None
    if deployed:
        flags += [verdict.SIMULATED] * deployed["simulated"] + [verdict.LEAKY] * deployed["leaky"]
        windows, decisions = (tested.windows, tested.decisions) if tested else (None, {})
        sections.append(accuracy_section(scores, manifest.training, windows, decisions))
    if asked["threshold"] is not None:
        flags.append(f"The scores are at a threshold of {asked['threshold']:g}, which is not the device's.")
    sections += [
        personalising_section(personalising_of(run)),
        _wear(run),
        _evaluations(kept),
        learning_section(run, with_data=bool(tested) and asked["data"] is None),
    ]
    warnings = [*manifest.data["warnings"], *(tested.warnings if tested and asked["data"] else ())]
    warnings = [warning for warning in warnings if warning not in flags]
    if found:
        sections += [compression_section(found.compression), device_section(found, manifest.front_end.hop_s)]
        warnings += [*found.compression["warnings"], *found.warnings]
        warnings += [failure for result in found.validations.values() for failure in result["failures"]]
    size = counted(manifest.training["parameters"], "parameter")
    return Page(
        title=f"{_TASKS[manifest.task]}: {run.path.name}",
        subtitle=f"Model {manifest.model['name']}, {size}"
        + (f" in float and {found.compression['weights']:,} weights in int8." if found else "."),
        flags=flags,
        verdict=[
            verdict.fits(run, found),
            verdict.exact(run, found),
            verdict.chance(run, deployed),
            verdict.on_what_data(run, asked["data"], tested.windows if tested else None),
        ],
        sections=[*sections, _method(run, found)],
        warnings=warnings,
    )
