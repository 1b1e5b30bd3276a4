"""Studies: folds × patients × methods × seeds, from a recipe."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.locking import sole_writer
from ...core.outputs import contents
from ...core.progress import step
from ...core.records import plain, read_versioned, write_json
from ...eeg.dataset.pooling import named_roots
from .comparison import compare, summarize
from .jobs import Job, JobResult, finished, run_locally, run_on_cluster
from .planning import Planned, Planner
from .recipe import Recipe, read_recipe
from .results import FORMAT, RESULTS, Fold, Study, check_tables, write_results

MAX_PROCESSES = 1024


def _check_folder(out: Path) -> None:
    entries = contents(out)
    if RESULTS in entries:
        Study.open(out)
        check_tables(out)
    elif entries - {"runs", "folds"}:
        raise InputError(f"{out} is not empty, and holds no study. Choose another --out.")


def _kept(job: Job, out: Path) -> Path:
    """Where a job's result is kept. A cluster's runs may lie on disks that this machine does not see."""
    return out / "folds" / f"{Path(job.out).name}.json"


def _earlier(job: Job, out: Path) -> JobResult | None:
    try:
        record = read_versioned(_kept(job, out), FORMAT)
        return JobResult(record["parameters"], record["test"])
    except (InputError, KeyError):
        return finished(job)


def _keep(job: Job, result: JobResult, out: Path) -> None:
    record = {"format": FORMAT, "options": job.options, "parameters": result.parameters, "test": result.test}
    write_json(_kept(job, out), record)


def _results(jobs: dict[str, Job], out: Path, processes: int, scheduler: str | None) -> dict[str, JobResult]:
    """By each job's folder."""
    results = {}
    for name, job in jobs.items():
        if result := _earlier(job, out):
            results[name] = result
    waiting = [job for name, job in jobs.items() if name not in results]
    if not waiting:
        return results
    outcomes = run_on_cluster(waiting, scheduler) if scheduler else run_locally(waiting, processes)
    with step("Running folds", len(jobs)) as advance:
        advance(len(results))
        for job, result in outcomes:
            results[job.out] = result
            if result.error is None:
                _keep(job, result, out)
            advance(note=f"{len(results)} of {len(jobs)}")
    return results


def _run(planned: list[Planned], out: Path, processes: int, scheduler: str | None) -> tuple[Fold, ...]:
    results = _results({job.out: job for _, job in planned if job}, out, processes, scheduler)
    folds = []
    for fold, job in planned:
        if job:
            result = results[job.out]
            fold = replace(fold, parameters=result.parameters, test=plain(result.test), error=result.error)
        folds.append(fold)
    return tuple(folds)


def study(
    recipe: str | Path,
    data: str | Path | Sequence[str | Path],
    *,
    out: str | Path,
    jobs: int = 1,
    scheduler: str | None = None,
    only: Sequence[str] = (),
    changes: Mapping[str, Any] | None = None,
) -> Study:
    """Run a recipe, and write its results into `out`. One fold that fails does not stop the others.

    Args:
        recipe: A TOML file, or the name of a shipped recipe.
        data: The path of a corpus, or a list of such paths.
        out: The folder for results and runs. Folds that it already has are not run again.
        jobs: The folds to run at a time. Above 1, a script must guard its top level with
            `if __name__ == "__main__"`.
        scheduler: Or the address of a Dask scheduler to run them on.
        only: The methods and protocols to run.
        changes: Entries and options that replace those of the recipe.
    """
    if not 1 <= jobs <= MAX_PROCESSES or (jobs > 1 and scheduler):
        raise InputError(f"Pass --jobs from 1 to {MAX_PROCESSES}, or --scheduler, but not both.")
    names = (only,) if isinstance(only, str) else tuple(only)
    plan = read_recipe(recipe, changes or {}, names)
    folder = Path(out).expanduser().resolve()
    with sole_writer(folder):
        _check_folder(folder)
        return _study(plan, [data] if isinstance(data, str | os.PathLike) else data, folder, jobs, scheduler)


def _study(plan: Recipe, data: Sequence[str | Path], folder: Path, jobs: int, scheduler: str | None) -> Study:
    planner = Planner(plan, data, folder)
    sources = _run(planner.sources(), folder, jobs, scheduler)
    if sources and all(fold.error for fold in sources):
        raise InputError(f"The source cannot be trained: {sources[0].error}")
    folds = sources + _run(planner.methods(sources), folder, jobs, scheduler)
    roots = tuple(str(root) for _, root in named_roots(planner.corpus))
    outcome = Study(
        title=plan.title,
        data=roots[0],
        simulated=planner.corpus.simulated,
        metrics=plan.metrics,
        summary=summarize(plan, folds),
        comparisons=compare(plan, folds),
        folds=folds,
        warnings=tuple(dict.fromkeys(planner.warnings)),
        corpora=roots if len(roots) > 1 else (),
    )
    write_results(outcome, folder)
    return outcome
