"""Choosing the page for a folder, and writing it."""

from dataclasses import dataclass
from pathlib import Path

from ..core.errors import InputError
from ..core.outputs import Output
from ..core.progress import step
from ..core.run import MANIFEST, Run
from ..train.studies.results import RESULTS, Study
from .comparison import comparison_page
from .page import GENERATOR, Answer, render
from .run import run_page
from .study import study_page

NAME = "report.html"
_PAGE = Output("a report", GENERATOR.encode())


@dataclass(frozen=True)
class Report:
    """The page's path, and the four answers that it opens with."""

    file: Path
    verdict: tuple[Answer, ...]
    warnings: tuple[str, ...]


def report(
    folder: str | Path | Run,
    *,
    out: str | Path | None = None,
    data: str | Path | None = None,
    threshold: float | None = None,
    other: str | Path | Run | None = None,
) -> Report:
    """Write the report of a run or a study, or set two runs side by side.

    It shows what `compress`, `export`, `validate` and `profile` have found so far, and runs none of them.

    Args:
        folder: A run, or the folder of a run or a study.
        out: The page to write. The default is `report.html` in that folder.
        data: Score a run on this corpus or recording. The default is its test part, and for a run that came
            trained, the data of its last evaluation.
        threshold: Score a run at this probability, in place of its own threshold.
        other: A second run. Both are scored on `data`, or else on the test part of the first that has one. The default
            page is then `against-OTHER.html`.
    """
    path = folder.path if isinstance(folder, Run) else Path(folder)
    file = Path(path if out is None else out).resolve()
    second = None if other is None else Run.open(other)
    name = f"against-{second.path.name}.html" if second else NAME
    if out is None or file.is_dir():
        file /= name
    _PAGE.check(file)
    with step("Writing the report"):
        is_study = (path / RESULTS).is_file() and not (path / MANIFEST).exists()
        if is_study and (data, threshold, other) != (None, None, None):
            raise InputError(
                f"{path} is a study. DATA, another run and --threshold are for the report of a run."
            )
        if is_study:
            page = study_page(Study.open(path))
        elif second:
            page = comparison_page(Run.open(path), second, data, threshold)
        else:
            page = run_page(Run.open(path), data, threshold)
        _PAGE.write(file, render(page))
    return Report(file, tuple(page.verdict), tuple(page.warnings))
