"""An amplifier: what its counts mean, which electrodes they come from, and how a model's channels are made of them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ..core.errors import InputError, unknown
from ..core.frontend.front_end import FrontEnd
from ..core.frontend.raw import RawStage, Terms, design_raw, rail_of
from ..core.records import ADDED, check_format, parse
from ..core.text import read_toml
from ..eeg.channels import Channel, channel, derivation

FORMAT = 1
PRESETS = Path(__file__).resolve().with_name("amplifiers")
MAX_ELECTRODES = 256
"""A frame of this many fills one request on the serial line."""
UNUSED_INPUT = "-"
Number = Annotated[float, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]


@dataclass(frozen=True, kw_only=True)
class Amplifier:
    """A frame is one sign-extended count of each of `electrodes`, in their order.

    An electrode is a name such as `F7`, a pair such as `F7-T7` for a differential input, or `-` for an input that
    is not used. `reference` names the electrode that the others are measured against, where a model needs it.

    The monitor sets a `converter` up to give these counts, with the reference electrode on its `reference_pin`.
    `milliwatts` is what the whole amplifier draws, if that is not its converters' typical figure.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid", "allow_inf_nan": False}
    name: str
    rate_hz: Number
    bits: Whole
    microvolts_per_count: Number
    electrodes: tuple[str, ...] = ()
    reference: str = ""
    inputs: Whole = MAX_ELECTRODES
    description: str = ""
    source: str = ""
    converter: Literal["ads1299", "ads1298", "ads1294"] | None = field(default=None, metadata=ADDED)
    reference_pin: Literal["SRB1", "SRB2"] = field(default="SRB1", metadata=ADDED)
    milliwatts: Number | None = field(default=None, metadata=ADDED)

    @property
    def rail_uv(self) -> float:
        """Half a count short of the converter's rail, so that a clipped sample reaches it however it was rounded."""
        return (rail_of(self.bits) - 0.5) * self.microvolts_per_count

    def terms(self, wanted: str) -> Terms:
        """How the channel `wanted` is made of the electrodes; empty if it cannot be."""
        terms = derivation(wanted, _inputs_and_reference(self))
        if terms is None:
            return ()
        # The reference has no count. Measured against itself it is zero, so its term is left out.
        return tuple((place, sign) for place, sign in terms if place < len(self.electrodes))

    def stage(self, front: FrontEnd) -> RawStage:
        """What turns this amplifier's counts into the samples of the model with this `front` end."""
        if problem := _problem(self):
            raise InputError(f"{self.name}: {problem}.")
        channels = [self.terms(name) for name in front.channels]
        lacking = [name for name, terms in zip(front.channels, channels, strict=True) if not terms]
        if lacking:
            raise InputError(
                f"The model's {', '.join(lacking)} cannot be made from {self.name}, which has "
                f"{', '.join(self.electrodes) or 'no named electrodes'}. {self._why_lacking(lacking)}. Name its "
                "electrodes with --electrodes, or use a model for these."
            )
        return design_raw(
            front, self.electrodes, channels, self.rate_hz, self.bits, self.microvolts_per_count
        )

    def wired_for(self, front: FrontEnd) -> "Amplifier":
        """With the electrodes that the model with this `front` end needs, or if those are too many its pairs."""
        names = electrodes_of(front.channels)
        if len(names) > self.inputs:
            names = front.channels
        if len(names) > self.inputs:
            raise InputError(
                f"{self.name} has {self.inputs} inputs, and the model needs {len(names)}: {', '.join(names)}."
            )
        return replace(self, electrodes=names)

    def _why_lacking(self, channels: Sequence[str]) -> str:
        present = set()
        for wired in _inputs_and_reference(self):
            present |= {wired.plus, wired.minus}
        absent = [name for name in electrodes_of(channels) if name not in present]
        return f"It lacks {', '.join(absent)}" if absent else "Its inputs have no reference in common"


def electrodes_of(channels: Sequence[str]) -> tuple[str, ...]:
    """The electrodes that these `channels` need, in the order in which they first come."""
    electrodes: list[str] = []
    for name in channels:
        parsed = channel(name)
        is_one_electrode = parsed.name == parsed.plus
        ends = [parsed.plus] if is_one_electrode else [parsed.plus, parsed.minus]
        for electrode in ends:
            if electrode not in electrodes:
                electrodes.append(electrode)
    return tuple(electrodes)


def split_names(electrodes: str | Sequence[str]) -> tuple[str, ...]:
    """The names in `electrodes`, which is a list or has commas between them."""
    names = electrodes.split(",") if isinstance(electrodes, str) else electrodes
    return tuple(name.strip() for name in names)


def list_amplifiers() -> list[Amplifier]:
    """The presets that come with preictal."""
    return [_read(path, path.stem) for path in sorted(PRESETS.glob("*.toml"))]


def load_amplifier(
    amplifier: str | Path | Amplifier, electrodes: str | Sequence[str] | None = None
) -> Amplifier:
    """`amplifier` is a preset's name or the path of a TOML file. `electrodes` names its inputs, in their order."""
    if not isinstance(amplifier, Amplifier):
        amplifier = _preset_or_file(amplifier, needs_electrodes=not electrodes)
    if electrodes is not None:
        amplifier = replace(amplifier, electrodes=split_names(electrodes))
    if problem := _problem(amplifier):
        raise InputError(f"{amplifier.name}: {problem}.")
    return amplifier


def _preset_or_file(name: str | Path, needs_electrodes: bool) -> Amplifier:
    """A preset goes before a file of its name. Only a file must name its electrodes, if nothing else does."""
    presets = {preset.name: preset for preset in list_amplifiers()}
    if isinstance(name, str) and name.lower() in presets:
        return presets[name.lower()]
    path = Path(name).expanduser()
    is_meant_as_path = os.path.exists(path) or path.suffix or len(path.parts) > 1
    if not is_meant_as_path:
        raise unknown("amplifier", str(name), presets)
    amplifier = _read(path, path.name)
    if needs_electrodes and not amplifier.electrodes:
        raise InputError(f'{path} names no electrodes. Add a line such as: electrodes = ["F7", "T7"]')
    return amplifier


def _read(path: Path, name: str) -> Amplifier:
    data = check_format({"format": FORMAT} | read_toml(path), FORMAT, path)
    del data["format"]
    return parse(Amplifier, {"name": name} | data, path)


def _inputs_and_reference(amplifier: Amplifier) -> tuple[Channel, ...]:
    return tuple(channel(label) for label in (*amplifier.electrodes, amplifier.reference))


def _problem(amplifier: Amplifier) -> str | None:
    """The first rule that it breaks."""
    if not 16 <= amplifier.rate_hz <= 32000:
        return "rate_hz must be from 16 to 32,000"
    if not 8 <= amplifier.bits <= 32:
        return "bits must be from 8 to 32"
    if not 1e-5 <= amplifier.microvolts_per_count <= 100:
        return "microvolts_per_count must be from 0.00001 to 100"
    if amplifier.milliwatts is not None and not amplifier.milliwatts > 0:
        return "milliwatts must be above 0"
    inputs = min(amplifier.inputs, MAX_ELECTRODES)
    if len(amplifier.electrodes) > inputs:
        return f"it has {inputs} inputs, and {len(amplifier.electrodes)} electrodes are named"
    named = set()
    for wired in _inputs_and_reference(amplifier):
        if wired.name and wired.name in named:
            return f"the electrode {wired.name} is named twice"
        named.add(wired.name)
    return None
