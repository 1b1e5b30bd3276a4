"""`preictal download`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..terminal import JsonOption, next_step, print_json, say, warn


def command(
    corpus: Annotated[str, typer.Argument(metavar="CORPUS", help="chbmit (43 GB) or siena (20 GB).")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to download into.")],
    patient: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Fetch this patient alone. May be repeated.")
    ] = None,
    annotations_only: Annotated[
        bool, typer.Option("--annotations-only", help="Leave out the signals: enough for inspect.")
    ] = False,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="A mirror's folder with SHA256SUMS.txt.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace files that differ from the published ones.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Fetch a public corpus, and check every file.

    Repeat the command to resume.

    Example: preictal download chbmit chbmit --patient chb01
    """
    from ...eeg import download

    patients = [id.strip() for ids in patient or () for id in ids.split(",")]
    done = download(
        corpus, folder, patients=patients, annotations_only=annotations_only, url=url, force=force
    )
    if json:
        print_json(done)
        return
    warn(done.warnings)
    say(
        f"Fetched {len(done.fetched)} files ({done.bytes_fetched / 1e6:,.1f} MB); {len(done.kept)} were there "
        "already. All match their checksums."
    )
    say(f"Please cite: {done.credit}")
    next_step(shlex.join(["preictal", "inspect", str(folder)]))
