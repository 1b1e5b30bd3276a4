"""Warnings that know their kind, so that one which repeats does not hide those that matter.

Inside this stage a warning is a `Notice`. What users get is text.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum


class Topic(IntEnum):
    """What a warning bears on, in the order in which warnings are shown."""

    LABELS = 0
    CHANNELS = 1
    OTHER = 2


MAX_SUBJECTS = {Topic.LABELS: 20, Topic.CHANNELS: 20, Topic.OTHER: 15}
"""A folded warning names so many subjects, and counts the others."""


@dataclass(frozen=True)
class Notice:
    """A warning. Those of one `kind` differ in their `subject`, such as a file or a patient.

    Without a kind, it is alike only to those with the same text.
    """

    text: str
    kind: str = ""
    subject: str = ""
    topic: Topic = Topic.OTHER

    def __str__(self) -> str:
        return self.text

    def prefixed(self, prefix: str) -> "Notice":
        """The warning, of the same kind, with `prefix` before its text and its subject."""
        kind = self.kind or self.text
        return replace(self, text=prefix + self.text, kind=kind, subject=prefix + self.subject)


def on_labels(text: str, kind: str = "", subject: object = "") -> Notice:
    """A warning that some EEG may have another label than the user expects."""
    return Notice(text, kind, str(subject), Topic.LABELS)


def on_channels(text: str, kind: str = "", subject: object = "") -> Notice:
    """A warning that a model may get other channels than the user expects."""
    return Notice(text, kind, str(subject), Topic.CHANNELS)


def listed(names: Iterable[str], limit: int, separator: str = ", ") -> str:
    """The first `limit` names, and the number of the others."""
    all_names = list(names)
    text = separator.join(all_names[:limit])
    if len(all_names) > limit:
        text += f" and {len(all_names) - limit:,} more"
    return text


def _subjects(first: Notice, others: Sequence[Notice]) -> str:
    """The subjects of the others. Paths lose the folder that they share with the first, which shows it."""
    shared_folder = ""
    if os.path.isabs(first.subject):
        folders = [os.path.dirname(notice.subject) for notice in (first, *others)]
        with suppress(ValueError):  # they are on two drives, or not all are paths
            shared_folder = os.path.join(os.path.commonpath(folders), "")
    counts = Counter(notice.subject.removeprefix(shared_folder) for notice in others)
    names = [name if count == 1 else f"{name} ({count:,} times)" for name, count in counts.items()]
    return listed(names, MAX_SUBJECTS[first.topic], "; ")


def _folded(alike: Sequence[Notice]) -> str:
    first, *others = alike
    if not others:
        return first.text
    return (
        f"{first.text} There are {len(alike):,} such warnings. The rest concern {_subjects(first, others)}."
    )


def grouped(warnings: Iterable[Notice | str]) -> tuple[str, ...]:
    """One text for each kind, with the count and the subjects of all. Those that bear on labels come first."""
    by_kind_and_text: dict[str, dict[str, Notice]] = defaultdict(dict)
    for warning in warnings:
        notice = Notice(warning) if isinstance(warning, str) else warning
        by_kind_and_text[notice.kind or notice.text].setdefault(notice.text, notice)
    groups = [list(by_text.values()) for by_text in by_kind_and_text.values()]
    groups.sort(key=lambda alike: alike[0].topic)
    return tuple(_folded(alike) for alike in groups)
