"""Comparing and sorting the names of files and patients, which people and programs spell in many ways."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def distinct(items: Iterable[T]) -> tuple[T, ...]:
    """The items without repeats, in the order in which they first occur."""
    return tuple(dict.fromkeys(items))


def natural(name: str) -> list[tuple[str, int]]:
    """A sort key under which `run-2` comes before `run-10`."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name.lower())]


def name_key(name: str) -> str:
    """The same for any case, either slash, and accents composed or not, as macOS has them."""
    return unicodedata.normalize("NFKC", name).casefold().replace("\\", "/").strip()


def patient_key(id: str) -> str:
    """The same with `sub-` or `pat_` and without, and for `007` and the `7` or `7.0` that a spreadsheet makes of it."""
    key = re.sub(r"^(sub-|pat_)", "", name_key(id))
    with suppress(ValueError):
        if re.fullmatch(r"[\d.]{1,15}(e\+\d+)?", key):
            return repr(float(key))
    return key
