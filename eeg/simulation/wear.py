"""The faults and artefacts of a day of wear: when each happens, and what it does to the stored channels.

A recording is divided into calm stretches of three minutes, away from its seizures. Each condition has an episode in
every such stretch, and one before or in every seizure. An activity ends before the onset, since an alarm that it
raised would otherwise count as a catch.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Floats
from ...core.errors import unknown
from ...core.frontend.contact import HIGHEST_LINE, MAINS_HZ
from . import artefacts
from .artefacts import LOOSE_RAIL_UV, Artefact, Scene

Period = tuple[float, float]
"""A start and an end, in seconds."""

STRETCH_S = 180
SHORTEST_STRETCH_S = 120
MINUTE = 60, 120
"""The part of a calm stretch in which most things happen."""
MEAL_S = 480
SETTLED_S = 30
"""A recording starts with this much usual signal, unless the condition is about its start."""
BEFORE_ONSET_S = 20
AFTER_SEIZURE_S = 60
"""SzCORE credits an alarm to a seizure for this long."""
PACKET_FRAMES = 12
"""As a Muse sends them."""
LOST_SHARE = 0.01
RAIL_S = 0.02
RAIL_EVERY_S = 5
RAIL_UV = 187_500
"""An ADS1299's at its usual gain. A file with a narrower range clips sooner."""
OFF_S = 12
QUIET_S = 25
QUIET_GAIN = 0.15
FADE_S = 0.5

Change = Callable[[Scene], tuple[Floats | float, Floats | float]]
"""For one stored channel, a factor on its signal and microvolts to add."""


@dataclass(frozen=True)
class Condition:
    """`calm` is its episode within a calm stretch, and `seizure` gives the one for a seizure's onset and end.

    Without them it lasts throughout. It affects `one_electrode`, or all. Beyond ±`rail_uv` the signal clips.
    """

    name: str
    description: str
    change: Change
    calm: Period | None = None
    seizure: Callable[[float, float], Period] | None = None
    one_electrode: bool = False
    rail_uv: float = np.inf


def _lose_packets(scene: Scene) -> tuple[float, Floats]:
    lost = scene.shared.random(scene.frames // PACKET_FRAMES + 1) < LOST_SHARE
    return 1, np.where(lost.repeat(PACKET_FRAMES)[: scene.frames], np.nan, 0)


def _hit_rails(scene: Scene) -> tuple[float, Floats]:
    turn, since = np.divmod(np.arange(scene.frames), round(RAIL_EVERY_S * scene.rate_hz))
    signs = scene.local.choice([-1, 1], turn[-1] + 1)[turn]
    return 1, np.where(since < max(round(RAIL_S * scene.rate_hz), 1), signs * 2.0 * RAIL_UV, 0)


def _come_loose(scene: Scene) -> tuple[float, Floats]:
    """An amplifier too slow to pass the mains shows a loose electrode as a flat line."""
    if max(MAINS_HZ) >= HIGHEST_LINE * scene.rate_hz:
        return 0, np.zeros(scene.frames)
    return 1, artefacts.hum(scene)


def _adding(artefact: Artefact) -> Change:
    """Each electrode gets a share of its own, of either sign, so that a pair does not cancel it."""

    def change(scene: Scene) -> tuple[float, Floats]:
        weight = scene.local.choice([-1, 1]) * scene.local.uniform(0.4, 1)
        fade = np.minimum(np.minimum(scene.time_s, scene.time_s[::-1]) / FADE_S, 1)
        return 1, weight * fade * artefact(scene)

    return change


def _throughout(onset_s: float, end_s: float) -> Period:
    return onset_s, end_s


def _beforehand(length_s: float) -> Callable[[float, float], Period]:
    return lambda onset_s, _: (max(onset_s - BEFORE_ONSET_S - length_s, SETTLED_S), onset_s - BEFORE_ONSET_S)


_MINUTE_BEFORE = _beforehand(MINUTE[1] - MINUTE[0])
_ALL = (
    Condition("lost-packets", "1% of packets of 12 frames lost", _lose_packets),
    Condition("rails", "20 ms at the rail every 5 s", _hit_rails, MINUTE, _throughout, rail_uv=RAIL_UV),
    Condition(
        "returning",
        "all electrodes off for 12 s, also round each onset",
        lambda scene: (0, 0),
        (MINUTE[0], MINUTE[0] + OFF_S),
        lambda onset_s, _: (onset_s - OFF_S / 2, onset_s + OFF_S / 2),
    ),
    Condition(
        "loose",
        "clipped mains on one electrode",
        _come_loose,
        MINUTE,
        lambda onset_s, end_s: (onset_s - BEFORE_ONSET_S, end_s),
        one_electrode=True,
        rail_uv=LOOSE_RAIL_UV,
    ),
    Condition(
        "quiet",
        "one electrode at 0.15 of its gain for 25 s",
        lambda scene: (QUIET_GAIN, 0),
        (0, QUIET_S),
        lambda onset_s, _: (onset_s - BEFORE_ONSET_S - QUIET_S, onset_s - BEFORE_ONSET_S),
        one_electrode=True,
    ),
    Condition(
        "chewing",
        "chewing, for up to 8 min before a seizure",
        _adding(artefacts.chewing),
        MINUTE,
        _beforehand(MEAL_S),
    ),
    Condition("blinking", "fast blinking", _adding(artefacts.blinking), MINUTE, _MINUTE_BEFORE),
    Condition("walking", "walking", _adding(artefacts.walking), MINUTE, _MINUTE_BEFORE),
    Condition("brushing", "tooth brushing", _adding(artefacts.brushing), MINUTE, _MINUTE_BEFORE),
    Condition(
        "muscle",
        "steady muscle, also through each seizure",
        _adding(artefacts.straining),
        MINUTE,
        _throughout,
    ),
)
CONDITIONS = {condition.name: condition for condition in _ALL}


def conditions_named(names: bool | str | Iterable[str]) -> tuple[Condition, ...]:
    """All for True or "all", none for False, or those of a list or of text with commas."""
    if isinstance(names, bool):
        return _ALL if names else ()
    if isinstance(names, str):
        names = names.split(",")
    chosen = [name.strip().lower() for name in names]
    for name in chosen:
        if name != "all" and name not in CONDITIONS:
            raise unknown("condition of wear", name, ["all", *CONDITIONS])
    return tuple(condition for condition in _ALL if condition.name in chosen or "all" in chosen)


def calm_stretches(duration_s: float, seizures: Sequence[Period]) -> list[Period]:
    """Those of an unbroken signal. They keep clear of the episodes that belong to its `seizures`.

    A calm signal that is too short for one is one all the same, and its episodes shrink with it.
    """
    if not seizures and duration_s < SHORTEST_STRETCH_S:
        return [(0, duration_s)]
    busy = [(onset_s - (BEFORE_ONSET_S + MEAL_S), end_s + AFTER_SEIZURE_S) for onset_s, end_s in seizures]
    stretches: list[Period] = []
    for start_s in range(0, int(duration_s), STRETCH_S):
        stop_s = min(start_s + STRETCH_S, duration_s)
        is_calm = not any(from_s < stop_s and start_s < to_s for from_s, to_s in busy)
        if is_calm and stop_s - start_s >= SHORTEST_STRETCH_S:
            stretches.append((start_s, stop_s))
    return stretches


@dataclass(frozen=True)
class Episode:
    condition: Condition
    start_s: float
    stop_s: float
    seed: tuple[int, ...] = ()


def _taking_turns(
    conditions: Sequence[Condition], duration_s: float, seizures: Sequence[Period], seed: Sequence[int]
) -> Iterator[Episode]:
    """An episode in each calm stretch and at each seizure, of each of these conditions in turn."""
    first_turn = int(np.random.default_rng(seed).integers(len(conditions)))
    scale = min(duration_s / SHORTEST_STRETCH_S, 1)
    for turn, (stretch_s, _) in enumerate(calm_stretches(duration_s, seizures), first_turn):
        condition = conditions[turn % len(conditions)]
        assert condition.calm
        start_s, stop_s = condition.calm
        yield Episode(condition, stretch_s + scale * start_s, stretch_s + scale * stop_s)
    free_s = 0.0  # what comes before a seizure must not run through the one before it
    for turn, (onset_s, end_s) in enumerate(seizures, first_turn):
        condition = conditions[turn % len(conditions)]
        assert condition.seizure
        start_s, stop_s = condition.seizure(onset_s, end_s)
        yield Episode(condition, max(start_s, min(free_s, onset_s)), stop_s)
        free_s = end_s + AFTER_SEIZURE_S


def episodes(
    conditions: Sequence[Condition], duration_s: float, seizures: Sequence[Period], seed: Sequence[int]
) -> list[Episode]:
    """Those of an unbroken signal. Several `conditions` take turns, but for any that lasts throughout."""
    placed = []
    for condition in conditions:
        if condition.calm is None:
            for start_s in range(0, int(duration_s) + 1, STRETCH_S):
                placed.append(Episode(condition, start_s, start_s + STRETCH_S))
    passing = [condition for condition in conditions if condition.calm and condition.seizure]
    if passing:
        placed += _taking_turns(passing, duration_s, seizures, seed)
    return [
        replace(episode, seed=(*seed, number))
        for number, episode in enumerate(placed)
        if episode.start_s < episode.stop_s
    ]


def wear(
    samples: Floats, first: int, rate_hz: float, index: int, used: Sequence[int], plan: Iterable[Episode]
) -> None:
    """Change the `samples` of the stored channel `index` in place. They begin `first` frames into the signal.

    A fault of one electrode falls on one of those that are `used`. The result does not depend on how the signal is cut.
    """
    for episode in plan:
        start, stop = round(episode.start_s * rate_hz), round(episode.stop_s * rate_hz)
        low, high = max(start, first), min(stop, first + len(samples))
        if low >= high:
            continue
        condition = episode.condition
        shared = np.random.default_rng(episode.seed)
        if condition.one_electrode and index != shared.choice(used):
            continue
        scene = Scene(stop - start, rate_hz, shared, local=np.random.default_rng([*episode.seed, index + 1]))
        factor, added = condition.change(scene)
        in_episode = slice(low - start, high - start)
        factors = np.broadcast_to(factor, scene.frames)[in_episode]
        added_uv = np.broadcast_to(added, scene.frames)[in_episode]
        part = samples[low - first : high - first]
        part[:] = (part * factors + added_uv).clip(-condition.rail_uv, condition.rail_uv)
