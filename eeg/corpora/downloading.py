"""Fetching CHB-MIT and Siena from PhysioNet. A download that is broken off resumes where it stopped."""

import re
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

from filelock import FileLock, Timeout

from ...core.errors import CheckFailed, InputError, unknown
from ...core.files import file_sha256, write_atomically
from ...core.progress import step

CORPORA = {
    "chbmit": "https://physionet.org/files/chbmit/1.0.0/",
    "siena": "https://physionet.org/files/siena-scalp-eeg/1.0.0/",
}
MIRRORS = {
    "chbmit": "https://physionet-open.s3.amazonaws.com/chbmit/1.0.0/",
    "siena": "https://physionet-open.s3.amazonaws.com/siena-scalp-eeg/1.0.0/",
}
"""PhysioNet's own copies on Amazon S3. They are tried first, as its own host is often very slow."""
CREDITS = {
    "chbmit": "CHB-MIT Scalp EEG Database (Shoeb 2009, PhysioNet), under the ODC Attribution licence.",
    "siena": "Siena Scalp EEG Database (Detti 2020, PhysioNet), under CC BY 4.0.",
}
CHECKSUMS = "SHA256SUMS.txt"
MAX_LIST_BYTES = 4 << 20
MAX_FILE_BYTES = 16 << 30
TIMEOUT_S = 60
RETRY_WAITS_S = (0.0, 1.0, 4.0)
"""The pauses before further tries. A try that gets more of a file does not count."""
_BLOCK_BYTES = 1 << 16

T = TypeVar("T")


@dataclass(frozen=True)
class Download:
    """`fetched` files came from the server now, and `kept` ones were there already with the right checksum.

    `warnings` say where the preferred host failed.
    """

    folder: Path
    fetched: tuple[str, ...]
    kept: tuple[str, ...]
    bytes_fetched: int
    credit: str
    warnings: tuple[str, ...] = ()


class _Interrupted(CheckFailed):
    """A file could not be fetched whole. What there is of it is kept."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} Repeat the command to resume."


def _reason(error: Exception) -> str:
    if isinstance(error, HTTPError):
        return f"HTTP {error.code} {error.reason}"
    return str(getattr(error, "reason", error))


def _checksums(url: str) -> tuple[bytes, dict[str, str]]:
    try:
        with urlopen(url + CHECKSUMS, timeout=TIMEOUT_S) as response:
            content = response.read(MAX_LIST_BYTES + 1)
            if response.length and len(content) <= MAX_LIST_BYTES:
                raise HTTPException("the connection closed early")
    except (OSError, HTTPException, ValueError) as error:
        raise CheckFailed(f"Cannot fetch {url}{CHECKSUMS}: {_reason(error)}.") from error
    lines = [line for line in content.decode("latin-1").splitlines() if line.strip()]
    entries = [re.fullmatch(r"([0-9a-f]{64}) [ *]?(\S.*?)\s*", line) for line in lines]
    if len(content) > MAX_LIST_BYTES or not entries or not all(entries):
        raise CheckFailed(f"{url}{CHECKSUMS} is not a list of checksums.")
    digests = {entry[2].removeprefix("./"): entry[1] for entry in entries if entry}
    for name in digests:
        if not re.fullmatch(r"[\w+][\w+. -]*(/[\w+][\w+. -]*)*", name):
            raise CheckFailed(
                f"{url}{CHECKSUMS} names {name!r}, which is not a plain path inside the corpus."
            )
    return content, digests


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _receive(response: HTTPResponse, draft: Path, title: str) -> None:
    resumed = response.status == HTTPStatus.PARTIAL_CONTENT
    if resumed and not response.headers.get("Content-Range", "").startswith(f"bytes {_size(draft)}-"):
        draft.unlink(missing_ok=True)
        raise HTTPException("the server sent another part than was asked for")
    expected = response.length
    if (expected or 0) > min(shutil.disk_usage(draft.parent).free, MAX_FILE_BYTES):
        raise InputError(
            f"{title} has {expected:,} bytes: more than is free, or than the limit of 16 GiB a file."
        )
    with draft.open("ab" if resumed else "wb") as file, step(title, expected) as advance:
        while block := response.read1(_BLOCK_BYTES):
            file.write(block)
            advance(len(block), f"{file.tell() / 1e6:,.0f} MB")
            if file.tell() > MAX_FILE_BYTES:
                raise InputError(f"{title} is larger than the limit of 16 GiB a file.")
    if response.length:
        raise HTTPException("the connection closed early")


def _may_pass(error: Exception) -> bool:
    """Whether another try can help. It cannot where the server has refused the request itself."""
    if not isinstance(error, HTTPError):
        return True
    return error.code >= HTTPStatus.INTERNAL_SERVER_ERROR or error.code == HTTPStatus.TOO_MANY_REQUESTS


def _complete(url: str, draft: Path, title: str) -> None:
    """Fetch what `draft` still lacks."""
    waits_s = list(RETRY_WAITS_S)
    most_bytes = _size(draft)
    while True:
        headers = {"Range": f"bytes={_size(draft)}-"} if _size(draft) else {}
        try:
            with urlopen(Request(url, headers=headers), timeout=TIMEOUT_S) as response:
                _receive(response, draft, title)
            return
        except (OSError, HTTPException) as error:
            past_end = (
                isinstance(error, HTTPError) and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
            )
            if past_end and headers:  # the draft is whole already
                return
            if _size(draft) > most_bytes:
                waits_s = list(RETRY_WAITS_S)
                most_bytes = _size(draft)
            if not (waits_s and _may_pass(error)):
                raise _Interrupted(f"Cannot fetch {url}: {_reason(error)}.") from error
            time.sleep(waits_s.pop(0))


def _fetch(name: str, path: Path, digest: str, host: str) -> None:
    url = host + quote(name)
    draft = path.with_name(f".{path.name}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(2):  # what an earlier download left may be wrong, so the second try starts afresh
        _complete(url, draft, name)
        if file_sha256(draft) == digest:
            draft.replace(path)
            return
        draft.unlink()
    raise CheckFailed(f"{url} does not have the checksum in {CHECKSUMS}, twice over. It was not kept.")


class _Hosts:
    """The same corpus in several places. One that has failed goes to the back, so that it costs its waits once."""

    def __init__(self, urls: Sequence[str]) -> None:
        self._urls = list(urls)
        self.warnings: list[str] = []

    def ask(self, attempt: Callable[[str], T]) -> T:
        failures: list[CheckFailed] = []
        for url in list(self._urls):
            try:
                result = attempt(url)
            except CheckFailed as error:
                failures.append(error)
                self._urls.append(self._urls.pop(0))
                continue
            for failure in failures:
                cause = failure.cause if isinstance(failure, _Interrupted) else str(failure)
                self.warnings.append(f"{cause} {url} was used instead.")
            return result
        raise CheckFailed("\n".join(str(failure) for failure in failures))


def _folder_of(name: str) -> str | None:
    """The patient's folder in which a file lies; None for one of the whole corpus."""
    return name.partition("/")[0] if "/" in name else None


def _wanted(digests: dict[str, str], patients: Sequence[str], annotations_only: bool) -> list[str]:
    """Annotations come first, so that `inspect` works while the signals are on their way."""
    folders = {folder.lower(): folder for folder in map(_folder_of, digests) if folder}
    for patient in patients:
        if patient.lower() not in folders:
            raise unknown("patient", patient, folders.values())
    chosen = {folders[patient.lower()] for patient in patients} or set(folders.values())
    annotations, signals = [], []
    for name in digests:
        folder = _folder_of(name)
        if name == CHECKSUMS or (folder and folder not in chosen):
            continue
        if PurePosixPath(name).suffix.lower() == ".edf":
            signals.append(name)
        else:
            annotations.append(name)
    return annotations if annotations_only else annotations + signals


def _is_there(path: Path, digest: str, force: bool) -> bool:
    """Whether the published file is there already. Another in its place is refused, unless `force` is set."""
    if not path.exists():
        return False
    if file_sha256(path) == digest:
        return True
    if not force:
        raise InputError(
            f"{path} differs from the published file. Move it away, or pass --force to replace it."
        )
    return False


def download(
    corpus: str,
    folder: str | Path,
    *,
    patients: Sequence[str] = (),
    annotations_only: bool = False,
    url: str | None = None,
    force: bool = False,
) -> Download:
    """Fetch the `corpus` "chbmit" or "siena" into `folder`, checking each file's SHA-256.

    `patients` chooses some of them, and `annotations_only` leaves out the signals. Files come from PhysioNet's S3
    mirror, and from its own host where that fails. With a `url`, they come from that mirror alone.

    A file that is there already is kept if it is right. If it differs, it is replaced only with `force`.
    """
    if corpus not in CORPORA:
        raise unknown("corpus", corpus, CORPORA)
    if url and not url.startswith(("http://", "https://")):
        raise InputError(f"The mirror {url} is not an http or https address.")
    hosts = _Hosts([url.rstrip("/") + "/"] if url else [MIRRORS[corpus], CORPORA[corpus]])
    folder = Path(folder).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to download into.")
    checksum_file, digests = hosts.ask(_checksums)
    names = _wanted(digests, [patients] if isinstance(patients, str) else patients, annotations_only)
    fetched, kept = [], []
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with (
            FileLock(folder / ".download.lock", timeout=0),
            step(f"Downloading {corpus}", len(names)) as advance,
        ):
            for name in names:
                path = folder / name
                if _is_there(path, digests[name], force):
                    kept.append(name)
                else:
                    hosts.ask(partial(_fetch, name, path, digests[name]))
                    fetched.append(name)
                advance()
    except Timeout:
        raise InputError(f"Another download into {folder} is running.") from None
    if force or not (folder / CHECKSUMS).exists():
        write_atomically(folder / CHECKSUMS, checksum_file)
    size = sum(_size(folder / name) for name in fetched)
    return Download(folder, tuple(fetched), tuple(kept), size, CREDITS[corpus], tuple(hosts.warnings))
