"""Runs a grid on local processes or a Dask cluster, and records each run as it finishes."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import joblib
from filelock import FileLock
from tqdm import tqdm

from sb3_rws.core.checkpoints import checkpoint_of, steps_in
from sb3_rws.data.loading import load_dataset
from sb3_rws.experiments.evaluation import NO_TIME_LIMIT
from sb3_rws.experiments.grid import Run
from sb3_rws.experiments.results import Result, read_results, write_results
from sb3_rws.experiments.run import job_of, result_of
from sb3_rws.files import atomic_write
from sb3_rws.tasks.datasets import is_built_in

CONNECT_SECONDS = 20


def unfinished(runs: Sequence[Run], results: Path) -> list[Run]:
    """The runs that have no row in ``results`` yet."""
    rows = defaultdict(list)
    for row in read_results(results, to_rewrite=True) if results.exists() else []:
        rows[row.cell].append(row)
    return [run for run in runs if not any(map(run.is_finished_by, rows[run.cell]))]


def check_datasets(runs: Sequence[Run]) -> None:
    """Raise if this machine lacks the data of one of ``runs``."""
    for run in runs:
        if run.content is None and not is_built_in(run.dataset):
            load_dataset(run.dataset, **run.hyperparams.get("dataset_kwargs") or {})


def sweep(
    runs: Sequence[Run], results: Path, n_workers: int | None = None, scheduler: str | None = None, device: str = "auto"
) -> list[Run]:
    """
    Do the unfinished runs, and return those that failed. A failed run's output goes to ``<results>.failed/``.

    :param n_workers: Local runs at a time, by default one per core.
    :param scheduler: The address of a Dask scheduler, in place of local processes.
    :param device: Where each run trains. It is no part of what identifies a run.
    """
    waiting, failed = unfinished(runs, results), []
    for run in waiting:
        if not scheduler and (step := steps_in(checkpoint_of(run.key))):
            tqdm.write(f"{run}: goes on from its checkpoint at step {step}")
    outcomes = (
        _on_dask(waiting, scheduler, device) if scheduler else _locally(waiting, n_workers or joblib.cpu_count(), device)
    )
    for run, outcome in tqdm(outcomes, "Sweep", total=len(runs), initial=len(runs) - len(waiting), unit="run"):
        log = results.with_suffix(".failed") / f"{run.key}.log"
        try:
            if math.isnan((result := result_of(run, outcome.result())).score):
                raise ValueError(NO_TIME_LIMIT)
        except Exception as error:
            failed.append(run)
            with atomic_write(log) as file:
                file.write(f"{run}\n{_without_folders(str(error))}\n".encode())
            tqdm.write(f"{run}: failed: {(str(error).splitlines() or [repr(error)])[-1]} (see {log})")
        else:
            record(results, result)
            log.unlink(missing_ok=True)
            tqdm.write(f"{run}: score {result.score:.2f}")
    return failed


def _without_folders(output: str) -> str:
    """A failed run's log lies beside the results, and is passed on with them."""
    for folder, short in {Path.cwd(): "", Path.home(): f"~{os.sep}"}.items():
        if folder != folder.parent:
            output = output.replace(f"{folder}{os.sep}", short)
    return output


def record(path: Path, result: Result) -> None:
    """A row of the same cell under other settings is superseded, and moves to ``<results>.superseded.csv``."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):  # several sweeps may share a file
        rows = read_results(path) if path.exists() else []
        if old := [row for row in rows if row.cell == result.cell]:
            archive = path.with_suffix(".superseded.csv")
            write_results(archive, (read_results(archive) if archive.exists() else []) + old)
        write_results(path, [*(row for row in rows if row.cell != result.cell), result])


def _locally(runs: Sequence[Run], n_workers: int, device: str) -> Iterator[tuple[Run, Any]]:
    pool = futures.ThreadPoolExecutor(n_workers)  # each thread only waits for its process
    try:
        submitted = {pool.submit(job_of(run, device)): run for run in runs}
        yield from ((submitted[future], future) for future in futures.as_completed(submitted))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_dask(runs: Sequence[Run], scheduler: str, device: str) -> Iterator[tuple[Run, Any]]:
    try:
        import distributed
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "sb3-rws[dask]"') from None
    with distributed.Client(scheduler, timeout=CONNECT_SECONDS) as client:
        # The scheduler gives a lost worker's run to another.
        submitted = {
            client.submit(job_of(run, device), key=f"run-{run.key}", priority=-rank): run for rank, run in enumerate(runs)
        }
        yield from ((submitted[future], future) for future in distributed.as_completed(submitted))
