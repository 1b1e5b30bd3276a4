"""Every option of training, once: its type, its default, its limits and its help.

`train` in Python, the command line and a study's recipes all follow this table. It imports no library that is slow
to load, since `--help` reads it.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, cast, get_args

from typing_extensions import TypedDict

HEADINGS = "Options", "Signal", "Labels", "Split", "Model", "Schedule", "Alarm"
GENERAL, SIGNAL, LABELS, SPLIT, MODEL, SCHEDULE, ALARM = HEADINGS


@dataclass(frozen=True)
class Option:
    """Without a `default`, the data or the model decides. Without a `metavar`, it is a switch."""

    heading: str
    help: str
    metavar: str | None = None
    default: str | float | None = None
    limits: tuple[float, float] | None = None

    @property
    def description(self) -> str:
        if self.default is None or self.default is False:
            return self.help
        if self.default is True:
            return f"{self.help} This is the default."
        shown = self.default if isinstance(self.default, str) else f"{self.default:g}"
        return f"{self.help} Default: {shown}."


Duration = float | str
Names = str | Sequence[str]


class Options(TypedDict, total=False):
    """`help(train)` describes each. One that is left out, or None, takes its default.

    A name that ends in `_s` takes seconds, or text such as "5min".
    """

    task: Annotated[str, Option(GENERAL, "detect or predict.", "TASK", default="detect")]
    seed: Annotated[int, Option(GENERAL, "The same seed gives the same run.", "S", default=0)]

    patient: Annotated[Names, Option(SIGNAL, "Only this patient, or these, with commas.", "ID")]
    channels: Annotated[
        Names, Option(SIGNAL, "Channel names or pairs with commas, or a preset such as temporal.", "A,B")
    ]
    electrodes: Annotated[
        Names,
        Option(
            SIGNAL,
            "Name a file's EEG inputs in their order, with - for an unused one; or muse or cyton.",
            "A,B",
        ),
    ]
    rate_hz: Annotated[
        float, Option(SIGNAL, "Resample to this rate. Default: the corpus's, at most 256.", "HZ")
    ]
    band_hz: Annotated[
        tuple[float, float],
        Option(SIGNAL, "The edges of the band-pass in Hz. Default: the model's.", "LOW-HIGH"),
    ]
    mains_hz: Annotated[float, Option(SIGNAL, "The notch: 50, 60, or 0 for none. Default: measured.", "HZ")]
    features: Annotated[
        Literal["scale", "standardize", "relative"],
        Option(
            SIGNAL,
            "scale by a fixed gain, standardize each window, or relative to a running baseline.",
            "NAME",
        ),
    ]
    input_scale: Annotated[
        str | float,
        Option(
            SIGNAL,
            "What 1 stands for at the input of a model that was trained elsewhere: V, mV, uV or 50uV.",
            "UNIT",
        ),
    ]
    window_s: Annotated[Duration, Option(SIGNAL, "The signal that a decision sees, such as 4s.", "TIME")]
    hop_s: Annotated[
        Duration, Option(SIGNAL, "The time between decisions. Both are rounded to suit the model.", "TIME")
    ]

    annotations: Annotated[
        Names | Mapping[str, str],
        Option(
            LABELS, "Read an annotation's text as seizure, onset, end or other. Repeatable.", "TEXT=MEANING"
        ),
    ]
    horizon_s: Annotated[
        Duration, Option(LABELS, "The least warning of a prediction (SPH). Default: 5min.", "TIME")
    ]
    occurrence_s: Annotated[
        Duration,
        Option(LABELS, "The time after that in which the seizure must start (SOP). Default: 30min.", "TIME"),
    ]
    lead_gap_s: Annotated[
        Duration, Option(LABELS, "The quiet time before a lead seizure. Default: 30min.", "TIME")
    ]
    postictal_s: Annotated[
        Duration, Option(LABELS, "The time left out after a seizure. Default: 10min to predict.", "TIME")
    ]
    interictal_s: Annotated[
        Duration, Option(LABELS, "The least distance of a negative window from any seizure.", "TIME")
    ]
    onset_margin_s: Annotated[
        Duration,
        Option(LABELS, "Do not train on windows that come this near to an onset.", "TIME", limits=(0, 3600)),
    ]
    classes: Annotated[
        str, Option(LABELS, "seizure (default); on Bonn also five-sets or three-sets.", "NAME")
    ]

    split: Annotated[
        str,
        Option(
            SPLIT,
            "chronological, pooled, by-person or by-file, of which one is the default; walk-forward, "
            "leave-one-seizure-out, first-seizure, leave-one-patient-out or by-corpus; shuffled or none, which leak.",
            "NAME",
        ),
    ]
    leave_out: Annotated[str, Option(SPLIT, "Train on the other patients, and test on this one.", "ID")]
    fold: Annotated[int, Option(SPLIT, "The fold of the split, from 0.", "N")]
    folds: Annotated[
        int, Option(SPLIT, "The folds of a split by person, by file or shuffled. Default: 5.", "N")
    ]
    held_out: Annotated[
        str,
        Option(
            SPLIT,
            "Test on a left-out patient's whole data, or the later half (the default with --adapt).",
            "whole|later",
        ),
    ]

    preset: Annotated[
        str, Option(MODEL, "The model's size: small, and paper or large.", "NAME", default="small")
    ]
    width: Annotated[
        float, Option(MODEL, "A factor on the width of every layer.", "X", default=1, limits=(0.01, 64))
    ]
    init: Annotated[
        str | Path,
        Option(MODEL, "Start from pretrained, from a run, or from Ribeiro's Keras checkpoint.", "PATH"),
    ]
    freeze: Annotated[bool, Option(MODEL, "Fix the layers that --init carries over.", default=False)]
    rehearsal: Annotated[
        bool,
        Option(
            MODEL,
            "With --init and one person, teach the dense layers alone, and keep what they knew.",
            default=True,
        ),
    ]
    adapt: Annotated[
        Literal["none", "dann", "cdan", "cdan+e"],
        Option(
            MODEL, "Adapt to the people who are left out by dann, cdan or cdan+e.", "METHOD", default="none"
        ),
    ]

    epochs: Annotated[
        int,
        Option(
            SCHEDULE,
            "At most this many epochs; 0 keeps the weights. Default: the model's.",
            "N",
            limits=(0, 100_000),
        ),
    ]
    epoch_windows: Annotated[
        int,
        Option(
            SCHEDULE,
            "The windows drawn in an epoch; 0 for all. By default it grows with the data.",
            "N",
            limits=(0, math.inf),
        ),
    ]
    batch_size: Annotated[
        int, Option(SCHEDULE, "The windows in a step. Default: the model's.", "N", limits=(2, 4096))
    ]
    learning_rate: Annotated[
        float, Option(SCHEDULE, "Adam's highest rate. Default: the model's.", "X", limits=(1e-9, 10))
    ]
    weight_decay: Annotated[
        float, Option(SCHEDULE, "AdamW's decay. Default: the model's.", "X", limits=(0, 10))
    ]
    schedule: Annotated[
        Literal["cosine", "constant"],
        Option(
            SCHEDULE,
            "The rate warms up and falls as a cosine, or is constant.",
            "cosine|constant",
            default="cosine",
        ),
    ]
    patience: Annotated[
        int,
        Option(
            SCHEDULE,
            "Stop after this many epochs without a better one.",
            "N",
            default=10,
            limits=(1, math.inf),
        ),
    ]
    keep: Annotated[
        Literal["best", "last"],
        Option(SCHEDULE, "The epoch of the lowest validation loss, or the last.", "best|last"),
    ]
    balance: Annotated[bool, Option(SCHEDULE, "Draw classes, corpora and people evenly.", default=True)]
    augment: Annotated[bool, Option(SCHEDULE, "Train on random crops, polarities and gains.", default=True)]
    hard_negatives: Annotated[
        float,
        Option(
            SCHEDULE,
            "The share of background drawn from the hardest, to detect in continuous EEG.",
            "X",
            default=0.15,
            limits=(0, 0.9),
        ),
    ]
    artefacts: Annotated[
        float,
        Option(
            SCHEDULE,
            "The share of background that gets a made-up artefact, with relative features. Default: the model's.",
            "X",
            limits=(0, 0.9),
        ),
    ]
    device: Annotated[
        str,
        Option(SCHEDULE, "auto (a GPU if there is one), cpu, or one such as cuda:0.", "NAME", default="auto"),
    ]

    false_alarms: Annotated[
        str | float,
        Option(
            ALARM,
            "Choose threshold and smoothing for so many a day, or for a rate such as 0.15/h.",
            "RATE",
            default=4.0,
        ),
    ]
    threshold: Annotated[
        str | float,
        Option(
            ALARM,
            "Or the best f1 (the default on clips), the best balanced accuracy, half, or a probability.",
            "RULE",
        ),
    ]
    smoothing: Annotated[
        tuple[int, int], Option(ALARM, "Raise an alarm when K of the last N decisions are positive.", "K/N")
    ]
    refractory_s: Annotated[
        Duration, Option(ALARM, "The least time between alarms.", "TIME", limits=(0, 7 * 86400))
    ]
    samples: Annotated[
        int, Option(ALARM, "The weight samples of bayesian-cnn.", "N", default=16, limits=(2, 1000))
    ]
    max_uncertainty: Annotated[
        float,
        Option(
            ALARM, "Discard its decisions above this level; 10 keeps all.", "X", default=1, limits=(0, 10)
        ),
    ]
    time_of_day: Annotated[
        bool, Option(ALARM, "Fuse the time of day of the training seizures.", default=False)
    ]
    auxiliary: Annotated[
        str | Path, Option(ALARM, "Fuse the signals of this table: file,time,heart_rate.", "CSV")
    ]
    fusion: Annotated[
        Literal["add", "multiply"],
        Option(
            ALARM,
            "add the log ratio of such evidence, or multiply the logits as in the paper.",
            "add|multiply",
            default="add",
        ),
    ]


TYPES: dict[str, Any] = {name: get_args(hint)[0] for name, hint in Options.__annotations__.items()}
TABLE: dict[str, Option] = {name: get_args(hint)[1] for name, hint in Options.__annotations__.items()}
DEFAULTS = cast(
    Options, {name: option.default for name, option in TABLE.items() if option.default is not None}
)


def filled(options: Options) -> Options:
    """With the table's default for each that is left out and has one."""
    return DEFAULTS | options


def docstring_sections() -> str:
    """Every option under its heading, as `help(train)` shows them."""
    lines = []
    for heading in HEADINGS:
        lines += ["", "    Options:" if heading == GENERAL else f"    {heading} options:"]
        for name, option in TABLE.items():
            if option.heading == heading:
                text = f"{name}: {option.description}"
                lines += textwrap.wrap(text, 116, initial_indent=" " * 8, subsequent_indent=" " * 12)
    return "\n".join(lines)
