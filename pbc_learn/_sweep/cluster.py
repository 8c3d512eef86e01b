"""Runs jobs on a Dask cluster. Its workers need not share a file system with us."""

from __future__ import annotations

import logging
import os
import tempfile
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pbc_symbolic import ModelError
from pbc_symbolic._interface import brief

from .job import Job
from .local import Outcomes, Trainer

_log = logging.getLogger("pbc")

_IDLE_SECONDS = 10.0
_kept = threading.local()


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """Give a client for an address, a scheduler file or a cluster. A client is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("a scheduler needs Dask: pip install distributed") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    written = isinstance(scheduler, str | os.PathLike)
    if written and os.path.isfile(scheduler):
        place = {"scheduler_file": os.fspath(scheduler)}
    elif (isinstance(scheduler, str) and ":" in scheduler) or hasattr(
        scheduler, "scheduler_address"
    ):
        place = {"address": scheduler}
    else:
        raise ModelError(
            "scheduler: expected an address such as tcp://HOST:8786, a scheduler file, or a Dask "
            f"client or cluster, not {brief(scheduler)}"
        )
    try:
        client = Client(**place, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"scheduler: cannot reach {brief(scheduler)} ({error}); is `dask scheduler` running?"
        ) from None
    with client:
        yield client


def run_on_cluster(client: Any, jobs: Sequence[Job], folder: Path, threads: int) -> Outcomes:
    """Train each job, and write its files into the folder of its name.

    Dask gives the job of a worker that dies to another.
    """
    from distributed import as_completed

    if not client.nthreads():
        _log.warning("the scheduler has no workers yet; waiting for one")
    pending = {
        client.submit(_train, job, threads, key=f"pbc-{job.name}-{uuid.uuid4().hex}"): job
        for job in jobs
    }
    try:
        for future in as_completed(pending, loop=client.loop):
            job = pending.pop(future)
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:
                outcome = f"the cluster lost it ({type(error).__name__}: {error})"
            future.release()
            if not isinstance(outcome, str):
                _store(outcome, folder / job.name)
            yield job, outcome if isinstance(outcome, str) else None
    finally:
        for future in pending:
            future.release()


def _train(job: Job, threads: int) -> str | dict[str, bytes]:
    """Return a run's files, or why it failed.

    It trains in a process of its own, because the threads of a Dask worker would share one GIL
    and torch's thread count, and a crash would end them all.
    """
    from distributed import get_worker

    local = get_worker().local_directory
    with tempfile.TemporaryDirectory(dir=local, ignore_cleanup_errors=True) as scratch:
        run = Path(scratch) / "run"
        with _borrowed_trainer(threads) as trainer:
            error = trainer.train(job, run)
        return {path.name: path.read_bytes() for path in run.iterdir()} if error is None else error


@contextmanager
def _borrowed_trainer(threads: int) -> Iterator[Trainer]:
    """Give this thread's last process again, which saves importing torch, unless it has retired."""
    trainer, retirement = getattr(_kept, "idle", (None, None))
    if retirement is not None:
        retirement.cancel()
        retirement.join()
    if trainer is None or trainer.stopped:
        trainer = Trainer(threads)
    trainer.threads = threads
    try:
        yield trainer
    finally:
        retirement = threading.Timer(_IDLE_SECONDS, trainer.stop)
        retirement.daemon = True
        retirement.start()
        _kept.idle = trainer, retirement


def _store(files: Mapping[str, bytes], place: Path) -> None:
    from .._storage.destination import drafting
    from .._storage.files import write_durably

    with drafting(place, force=True) as draft:
        for name, contents in files.items():
            write_durably(draft / Path(name).name, contents)
