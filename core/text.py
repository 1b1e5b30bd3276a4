"""Users' text: read in whichever encoding an editor or a spreadsheet saved it, and made safe to show."""

import codecs
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from .errors import InputError
from .files import read_limited

MAX_TEXT_BYTES = 64 << 20
MAX_TOML_BYTES = 1 << 20
_SAMPLE_BYTES = 400
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CODE_PAGES = (
    "utf-8",
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gbk",
    "cp949",
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(opening: bytes) -> str:
    """The form of Unicode that a file's first bytes show. It is UTF-8 unless they show another."""
    for mark, encoding in _MARKS:
        if opening.startswith(mark):
            return encoding
    # In UTF-16 every second byte of a Latin letter is zero, and UTF-8 has no zeros.
    sample = opening[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) / 4:
        return "utf-8"
    return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"


def opening_text(path: Path, size_bytes: int = 4096) -> str:
    """The start of a file, to tell what it holds. It is empty if the file cannot be read."""
    try:
        if not path.is_file():  # opening a pipe would wait for ever
            return ""
        with path.open("rb") as file:
            content = file.read(size_bytes)
    except OSError:
        return ""
    return content.decode(encoding_of(content), "replace").replace("\ufeff", "").replace("\r", "\n")


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> tuple[str, bool]:
    """The text with plain line ends, and whether it was in a legacy code page, which is read as Latin-1."""
    content = read_limited(path, limit_bytes)
    if content.startswith((_ZIP, _OLD_OFFICE)):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    encoding = encoding_of(content)
    try:
        text, legacy = content.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is damaged: it is not valid {encoding.upper()} text.") from error
        text, legacy = content.removeprefix(codecs.BOM_UTF8).decode("latin-1"), True
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # with which DOS and some editors end a file
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), legacy


def read_toml(path: Path) -> dict[str, Any]:
    text, legacy = read_text(path, MAX_TOML_BYTES)
    if legacy:
        raise InputError(
            f"{path} is in a legacy code page, which leaves its letters in doubt. Save it as UTF-8."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def readings(legacy_text: str) -> list[str]:
    """What text from a legacy file may say, the likeliest first. Such a file does not tell its code page."""
    texts = []
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            texts.append(legacy_text.encode("latin-1").decode(page))
    return list(dict.fromkeys([*texts, legacy_text]))


def printable(text: str) -> str:
    """Control characters in users' text are shown as escapes, so that they cannot act."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
