"""One fold of a study, and the ways to run many: here, in processes, or on a Dask cluster."""

import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing import get_context, parent_process
from pathlib import Path
from typing import Any

import torch

from ...core.errors import InputError, PreictalError
from ...core.run import MANIFEST, Run
from ..notes import TrainingNotes
from ..training import train

CONNECT_S = 10
WORKERS_S = 120


@dataclass(frozen=True)
class Job:
    """One training. `out` is named after all that decides its result, so a run that is there is its result."""

    data: tuple[str, ...]
    out: str
    options: dict[str, Any]


@dataclass(frozen=True)
class JobResult:
    """A training's size and its `test` scores, or else its `error`."""

    parameters: int | None = None
    test: dict[str, Any] | None = None
    error: str | None = None


Outcome = tuple[Job, JobResult]


def finished(job: Job) -> JobResult | None:
    """None unless the job's run is there."""
    try:
        run = Run.open(job.out)
        return JobResult(TrainingNotes.of(run).parameters, run.manifest.scores["test"])
    except (InputError, KeyError):
        return None


def run_job(job: Job) -> JobResult:
    try:
        if result := finished(job):  # its worker was lost before it could say so
            return result
        training = train(job.data, out=job.out, force=Path(job.out, MANIFEST).exists(), **job.options)
        return JobResult(training.parameters, training.test)
    except Exception as error:  # whatever it is, the other folds go on
        return JobResult(error=str(error) if isinstance(error, PreictalError) else repr(error))


def _start_worker(threads: int) -> None:
    def end_with_parent() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    torch.set_num_threads(threads)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _in_pool(jobs: Sequence[Job], processes: int) -> Iterator[tuple[Job, JobResult | None]]:
    """A job whose process died has no result."""
    threads = max(1, torch.get_num_threads() // processes)
    pool = ProcessPoolExecutor(min(processes, len(jobs)), get_context("spawn"), _start_worker, (threads,))
    try:
        futures = {pool.submit(run_job, job): job for job in jobs}
        for future in as_completed(futures):
            died = isinstance(future.exception(), BrokenProcessPool)
            yield futures[future], None if died else future.result()
    finally:
        # Python 3.14 has a public way. Without this, Ctrl-C would wait for the folds that are under way.
        for process in list((pool._processes or {}).values()):
            process.terminate()
        pool.shutdown(cancel_futures=True)


def run_locally(jobs: Sequence[Job], processes: int) -> Iterator[Outcome]:
    if processes == 1:
        yield from ((job, run_job(job)) for job in jobs)
        return
    lost = []
    for job, result in _in_pool(jobs, processes):
        if result is None:
            lost.append(job)
        else:
            yield job, result
    for job in lost:  # one death breaks a whole pool; alone, a job can only take itself down
        for _, result in _in_pool([job], 1):
            yield job, result or JobResult(error="Its process died, perhaps for want of memory.")


_ONE_AT_A_TIME = threading.Lock()


def _run_on_worker(job: Job) -> JobResult:
    with _ONE_AT_A_TIME:  # a worker's threads share torch's random numbers
        return run_job(job)


def run_on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Outcome]:
    """Dask gives the jobs of a worker that dies to the others, which resume them from their checkpoints."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'preictal[cluster]'"
        ) from error
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}.") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKERS_S)
        except TimeoutError as error:
            raise InputError(
                f"The scheduler has no workers. Start some with: dask worker {address}"
            ) from error
        futures = {client.submit(_run_on_worker, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # workers died under it, or lack this package
                result = JobResult(error=f"The cluster lost it: {type(error).__name__}: {error}")
            yield futures[future], result
