"""A study's recipe: the TOML file that names its methods, protocols and seeds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, Literal

from ...core.errors import InputError, unknown
from ...core.records import check_format
from ...core.text import read_toml
from ...eeg.dataset.settings import NEW_PEOPLE_SPLITS
from ..models import MODELS
from ..options import PATH_OPTIONS, checked, data_settings, path_option
from .results import METRICS

FORMAT = 1
SHIPPED = Path(__file__).with_name("recipes")
SOURCE = "source"
"""The table of a model that is trained on other people, and the `init` of the methods that start from it."""
_ENTRIES = "seeds", "max_folds", "patients", "metrics", "controls", "min_seizures"


@dataclass(frozen=True)
class _File:
    format: int
    methods: dict[str, dict[str, Any]]
    title: str = ""
    metrics: tuple[str, ...] = ("auc",)
    seeds: tuple[int, ...] = (0,)
    patients: Literal["together", "each"] = "together"
    max_folds: int | None = None
    controls: tuple[str, ...] = ()
    min_seizures: int = 0
    source: dict[str, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    protocols: dict[str, dict[str, Any]] = field(default_factory=lambda: {"default": {}})


@dataclass(frozen=True)
class Arm:
    """A method under a protocol, with the options of `train` and the figures that its paper gives.

    With `each_corpus` it runs on every corpus by itself. With `from_source` it starts from the recipe's source.
    """

    method: str
    protocol: str
    model: str | None
    options: dict[str, Any]
    published: dict[str, float]
    each_corpus: bool = False
    from_source: bool = False


@dataclass(frozen=True)
class Recipe:
    """Methods are compared on the first of `metrics`, with the `controls` or else all with all.

    With `each_patient`, every patient who has `min_seizures` gets their own models.
    """

    title: str
    metrics: tuple[str, ...]
    seeds: tuple[int, ...]
    each_patient: bool
    max_folds: int | None
    arms: tuple[Arm, ...]
    controls: tuple[str, ...] = ()
    min_seizures: int = 0
    source: Arm | None = None


def shipped_recipes() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def _find(recipe: str | Path) -> Path:
    if Path(recipe).is_file():
        return Path(recipe)
    if str(recipe).removesuffix(".toml") not in shipped_recipes():
        raise unknown("recipe file or shipped recipe", str(recipe), shipped_recipes())
    return SHIPPED / f"{str(recipe).removesuffix('.toml')}.toml"


def _parse(path: Path, changes: Mapping[str, Any]) -> _File:
    from pydantic import TypeAdapter, ValidationError

    data = check_format({"format": FORMAT} | read_toml(path), FORMAT, path)
    for key in data:
        if key not in _File.__annotations__:
            raise unknown(f"entry of {path} named", key, _File.__annotations__)
    try:
        return TypeAdapter(_File).validate_python(data | dict(changes))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}.") from error


def _arm(file: _File, method: str, protocol: str, folder: Path, changes: Mapping[str, Any]) -> Arm:
    entries = dict(file.methods[method])
    published = entries.pop("published", {})
    tables = {name: entries.pop(name, {}) for name in file.protocols}
    if not all(isinstance(table, dict) for table in (published, *tables.values())):
        raise InputError("`published`, and an entry that is named after a protocol, must be tables.")
    for metric, value in published.items():
        if metric not in file.metrics or not isinstance(value, int | float):
            raise InputError(f"The published {metric} must be a number, and one of the recipe's metrics.")
    options = file.options | file.protocols[protocol] | entries | tables[protocol]
    from_source = file.source is not None and options.get("init") == SOURCE and "init" not in changes
    arm = _checked_arm(Arm(method, protocol, None, options, published), file, folder, changes)
    return replace(arm, from_source=from_source)


def _source(file: _File, folder: Path, changes: Mapping[str, Any]) -> Arm:
    options = file.options | {"split": "by-person"} | (file.source or {})
    arm = _checked_arm(Arm(SOURCE, "", None, options, {}), file, folder, changes)
    if file.patients != "each" or arm.options["split"] not in NEW_PEOPLE_SPLITS:
        raise InputError(
            f'A source is trained without the patient who starts from it. It needs patients = "each", and one of '
            f"the splits {', '.join(NEW_PEOPLE_SPLITS)}."
        )
    return arm


def _checked_arm(arm: Arm, file: _File, folder: Path, changes: Mapping[str, Any]) -> Arm:
    options = dict(arm.options)
    # A change of path is for the methods that have one: the others are their control.
    paths = {
        key: path_option(key, str(options[key]), folder).resolve() for key in PATH_OPTIONS if key in options
    }
    paths |= {key: path_option(key, str(changes[key])).resolve() for key in paths if key in changes}
    others = {key: value for key, value in changes.items() if key not in PATH_OPTIONS}
    options |= others | paths
    model = options.pop("model", None)
    if model is not None and str(model) not in MODELS:
        raise unknown("model", str(model), MODELS)
    corpora = options.pop("corpora", "together")
    if corpora not in ("together", "each"):
        raise unknown("choice for corpora named", str(corpora), ("together", "each"))
    if "seed" in options:
        raise InputError("A study takes a list of seeds, such as seeds = [0, 1, 2].")
    for seed in min(file.seeds), max(file.seeds):  # errors should come now, and not once for each fold
        data_settings(checked(options | {"seed": seed}))
    return replace(arm, model=model, options=dict(checked(options)), each_corpus=corpora == "each")


def _check_names(file: _File, path: Path, only: tuple[str, ...]) -> None:
    for metric in file.metrics:
        if metric not in METRICS:
            raise unknown("metric", metric, METRICS)
    has_folds = file.max_folds is None or file.max_folds > 0
    if not all([file.methods, file.protocols, file.seeds, file.metrics, has_folds]):
        raise InputError(f"{path} needs at least one method, protocol, seed, metric and fold.")
    for name in file.controls:
        if name not in file.methods:
            raise unknown("control", name, file.methods)
    for name in only:
        if name not in file.methods | file.protocols:
            raise unknown("method or protocol", name, file.methods | file.protocols)


def _chosen(names: Iterable[str], only: tuple[str, ...]) -> list[str]:
    """All of them, if `only` names none."""
    return [name for name in names if name in only] or list(names)


def read_recipe(recipe: str | Path, changes: Mapping[str, Any], only: tuple[str, ...] = ()) -> Recipe:
    """Read a file, or a shipped recipe by its name.

    `changes` replace the recipe's entries, or options in every method. `only` names the methods and protocols
    to keep. Paths in a file count from its folder, and in a shipped recipe from the current one.
    """
    path = _find(recipe)
    entries = {key: changes[key] for key in _ENTRIES if key in changes}
    file = _parse(path, entries)
    changes = {key: changes[key] for key in changes if key not in entries}
    _check_names(file, path, only)
    methods, protocols = _chosen(file.methods, only), _chosen(file.protocols, only)
    arms = []
    folder = Path() if path.parent == SHIPPED else path.parent
    for protocol, method in product(protocols, methods):
        try:
            arms.append(_arm(file, method, protocol, folder, changes))
        except InputError as error:
            raise InputError(f"{path.name}, method {method}: {error}") from error
    try:
        source = _source(file, folder, changes) if any(arm.from_source for arm in arms) else None
    except InputError as error:
        raise InputError(f"{path.name}, {SOURCE}: {error}") from error
    for key in changes.keys() & set(PATH_OPTIONS):
        if not any(key in arm.options for arm in arms):
            raise InputError(f"No method of {path.name} has the option {key}, so there is none to change.")
    return Recipe(
        title=file.title or path.stem,
        metrics=file.metrics,
        seeds=tuple(dict.fromkeys(file.seeds)),
        each_patient=file.patients == "each",
        max_folds=file.max_folds,
        arms=tuple(arms),
        controls=tuple(name for name in file.controls if name in methods),
        min_seizures=file.min_seizures,
        source=source,
    )
